"""What can be concluded from the increments: tests, fits and comparisons."""

from .._stats.labelled.compare import compare
from .fitting import fit
from .pearson import pearson
from .testing import test

__all__ = ["compare", "fit", "pearson", "test"]
