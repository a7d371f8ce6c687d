"""Plots in matplotlib, which loads only when one is drawn."""

from .by_generation import generations
from .lineage import tree
from .relatives import relatives
from .wedge import angle

__all__ = ["angle", "generations", "relatives", "tree"]
