"""The experiments of the paper: the simulation study of §5 and the mimic data of §6."""

from ._mimic import mimic
from ._run import run
from ._tables import errors, published, report

__all__ = ["errors", "mimic", "published", "report", "run"]
