"""Move ape's trees between R and treecorr-xr.

`from_phylo` and `to_phylo` need R and rpy2 (the extra `r`), and start R on first use.
"""

from r_bridge import from_phylo, read_rds, to_phylo

__all__ = ["from_phylo", "read_rds", "to_phylo"]
