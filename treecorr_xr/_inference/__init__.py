"""Not built yet."""

from typing import Any


def test(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def fit(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def compare(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def pearson(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
