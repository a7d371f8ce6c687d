"""Phylogenies: tree files, traits joined by label, and ete3."""

from .ete import from_ete3, to_ete3
from .reading import looks_like_tree, read_tree
from .writing import to_newick

__all__ = ["from_ete3", "looks_like_tree", "read_tree", "to_ete3", "to_newick"]
