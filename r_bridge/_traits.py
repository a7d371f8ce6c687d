"""The joining of R's data to a tree."""

from treecorr_xr._io.r.traits import join, read_trees

__all__ = ["join", "read_trees"]
