"""Not built yet."""

from typing import Any


def open_zarr(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def to_zarr(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def is_store(*args: Any, **kwargs: Any) -> Any:
    return False
