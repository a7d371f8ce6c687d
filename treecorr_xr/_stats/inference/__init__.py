"""What can be concluded from the increments: tests, fits and comparisons."""

from ..labelled.compare import compare
from .angle_test import test
from .fit import fit
from .pearson import pearson

__all__ = ["compare", "fit", "pearson", "test"]
