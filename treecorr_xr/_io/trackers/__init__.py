"""The output of cell trackers."""

from .ctc import read_ctc
from .geff import read_geff, to_geff
from .starrynite import read_starrynite
from .trackmate import read_trackmate

__all__ = ["read_ctc", "read_geff", "read_starrynite", "read_trackmate", "to_geff"]
