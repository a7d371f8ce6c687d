"""Phylogenies: tree files, traits joined by label, ete3, networkx and TreeData."""

from .ete import from_ete3, to_ete3
from .graphs import from_networkx, from_treedata, read_treedata, to_treedata
from .reading import looks_like_tree, read_tree
from .writing import to_newick

__all__ = [
    "from_ete3",
    "from_networkx",
    "from_treedata",
    "looks_like_tree",
    "read_tree",
    "read_treedata",
    "to_ete3",
    "to_newick",
    "to_treedata",
]
