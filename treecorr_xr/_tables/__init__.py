"""Not built yet."""

from typing import Any


def from_table(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def read_table(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def to_table(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
