"""Move ape's trees between R and treecorr-xr.

`from_phylo` and `to_phylo` need R and rpy2 (the extra `r`), and start R on first use. Importing the
module does neither, because the R package `treecorrxr` also reaches Python through it.
"""

from ._convert import from_phylo, read_rds, to_phylo

__all__ = ["from_phylo", "read_rds", "to_phylo"]
