"""The bridge to R. `treecorr_xr.r` has its public functions, and the R package calls `_service`."""

from ._convert import from_phylo, read_rds, to_phylo

__all__ = ["from_phylo", "read_rds", "to_phylo"]
