"""Plots in matplotlib, which loads only when one is drawn."""

from .correlations import correlogram, generations, relatives
from .heatmap import screen
from .lineage import tree
from .regression import regression
from .wedge import angle

__all__ = ["angle", "correlogram", "generations", "regression", "relatives", "screen", "tree"]
