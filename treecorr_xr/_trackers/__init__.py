"""Not built yet."""

from typing import Any


def read_trackmate(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def read_geff(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def read_ctc(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def read_starrynite(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def to_geff(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
