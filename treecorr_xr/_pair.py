"""Not built yet."""

from typing import Any


def pair(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
