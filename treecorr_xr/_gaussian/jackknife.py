"""The cluster jackknife, and the clusters that it leaves out.

An estimate is made anew without each cluster g of related observations, which shifts it by d_g.
The spread of the shifts gives its variance, however the members of a cluster depend on each other.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .._compiling import kernel, read_only
from .._model.topology import roots, top_down
from .._typing import Array, Bools, Floats, Ints

ENOUGH_TREES = 5
"""With this many trees, counted as if equally large, the jackknife leaves out whole ones."""

CLADES, LARGE_CLADES = 12, 6
"""Fewer trees are cut into clades that each hold at least one in this many observations.

The large clades are for inheritance that lasts."""

LASTING, BETWEEN_TREES = 0.35, 0.08
"""Small clades are not independent where values correlate this much over two generations, or where
this share of their variance lies between trees."""


def _over_first_axis(terms: Array) -> Floats:
    return np.asarray(terms.sum(0), np.float64)


class Jackknife(NamedTuple):
    """Sums over the clusters g, with shifts d and sizes s. They add up over a store's chunks."""

    count: Floats  # type: ignore[assignment]  # G
    shifts: Floats  # Σd
    squares: Floats  # Σd²
    sized_squares: Floats  # Σsd²
    size: Floats  # Σs
    size_squared: Floats  # Σs²

    @classmethod
    def of(
        cls,
        shift: Floats,
        size: Array,
        total: Callable[[Array], Floats] = _over_first_axis,
    ) -> Self:
        """Sum the shifts and sizes of the clusters, by default along the first axis.

        A cluster of size 0 does not count.
        """
        shift = np.where(size > 0, shift, 0)
        squares = shift**2
        return cls(*map(total, (size > 0, shift, squares, size * squares, size, size**2)))

    @property
    def variance(self) -> Floats:
        """Tukey's (G - 1) / G · Σ(d - mean d)², for many clusters of like sizes."""
        return (self.count - 1) / self.count * (self.squares - self.shifts**2 / self.count)

    @property
    def weighted_variance(self) -> Floats:
        """Σ(1 - s / Σs) d², for a few clusters that may differ greatly in size."""
        return self.squares - self.sized_squares / self.size

    @property
    def effective_count(self) -> Floats:
        """Kish's (Σs)² / Σs². One less is the degrees of freedom of the variance."""
        return self.size**2 / self.size_squared


def clades(parent: Ints, valued: Bools, lasting: bool = False) -> Ints:
    """Divide a forest into the jackknife's clusters, and give the top node of each node's cluster.

    The clusters are whole trees if there are enough, and else clades. `valued` marks the nodes that
    count as observations.

    If inheritance is `lasting`, the clades are few and large, so that they meet near the root. The
    interval is then wide, because the data hold few independent parts.
    """
    root = roots(parent)
    sizes = np.bincount(root, valued & (parent >= 0))
    if sizes.sum() ** 2 >= ENOUGH_TREES * (sizes**2).sum():
        return root
    least = sizes.sum() / (LARGE_CLADES if lasting else CLADES)
    return _cut(read_only(parent), top_down(parent), read_only(valued), least)


@kernel
def _cut(parent: Ints, order: Ints, valued: Ints, least: float) -> Ints:
    """Give the top node of each node's clade, cutting off clades of at least `least` observations.

    The cuts are made from the tips up. A clade's top node is not counted among its observations.
    """
    below, top = np.zeros(len(parent)), np.arange(len(parent))
    for node in order[::-1]:
        if parent[node] >= 0:
            below[parent[node]] += valued[node]
            if below[node] < least:
                below[parent[node]] += below[node]
                top[node] = parent[node]
    for node in order:
        top[node] = top[top[node]]
    return top


def is_lasting(values: Floats, parent: Ints, ancestor: Ints | None = None) -> bool:
    """Tell whether inheritance lasts so long that small clades are not independent.

    That is so if any row of `values` (row, node) is clearly correlated over two generations, or
    clearly differs between trees.

    `ancestor` gives the node two generations above each, or -1. By default it is the grandparent.
    """
    ancestor = np.append(parent, -1)[parent] if ancestor is None else ancestor
    root = roots(parent)
    for row in values:
        known = np.isfinite(row)
        if not known.any() or not (spread := row[known].std()):
            continue
        z = np.append((row - row[known].mean()) / spread, np.nan)
        products = z[:-1] * z[ancestor]
        n, sizes = np.isfinite(products).sum(), np.bincount(root[known])
        between = np.bincount(root[known], z[:-1][known])[sizes > 0] ** 2 / sizes[sizes > 0]
        if np.nansum(products) > max(LASTING * n, 2 * np.sqrt(n)):
            return True
        if between.sum() > BETWEEN_TREES * sizes.sum() + 2 * len(between):
            return True
    return False
