"""Not built yet."""

from typing import Any


def simulate(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
