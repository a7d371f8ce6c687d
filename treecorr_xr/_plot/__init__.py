"""Plots in matplotlib, which loads only when one is drawn."""

from typing import Any

from .lineage import tree

__all__ = ["angle", "generations", "tree"]


def angle(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def generations(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
