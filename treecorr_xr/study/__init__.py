"""The experiments of the paper: the simulation study of §5 and the mimic data of §6."""

from ._mimic import mimic
from ._published import errors, published
from ._report import report
from ._run import run

__all__ = ["errors", "mimic", "published", "report", "run"]
