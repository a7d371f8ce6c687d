"""Not built yet."""

from typing import Any


def angle(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def tree(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def generations(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
