"""Not built yet."""

from typing import Any


def read_tree(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def to_newick(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def from_ete3(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def to_ete3(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def looks_like_tree(*args: Any, **kwargs: Any) -> Any:
    return False
