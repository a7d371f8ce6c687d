"""The cluster jackknife, the clusters that it leaves out, and the interval of Pearson's r.

An estimate is made anew without each cluster g of related observations, which shifts it by d_g.
The spread of the shifts gives its variance, however the members of a cluster depend on each other.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from .._model.topology import depths_and_roots, top_down
from .._typing import Array, Bools, Floats, Ints

ENOUGH_TREES = 5
"""With this many trees, counted as if equally large, the jackknife leaves out whole ones."""

CLADES = 12
"""Fewer trees are cut into clades that each hold at least one in this many cells."""

LASTING = 0.4
"""Where grandmothers correlate more than this, the clades of one tree are far from independent."""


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
        other: Floats | None = None,
        total: Callable[[Array], Floats] = _over_first_axis,
    ) -> Self:
        """Sum over the clusters, by default along the first axis. One of size 0 does not count.

        With the shifts of an `other` estimate, `weighted_variance` is the covariance of the two.
        """
        shift = np.where(size > 0, shift, 0)
        squares = shift * (shift if other is None else np.where(size > 0, other, 0))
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


def clades(parent: Ints, valued: Bools) -> Ints:
    """Give the top node of the tree, or else of the clade, that each node is left out with."""
    root = depths_and_roots(parent)[1]
    sizes = np.bincount(root, valued & (parent >= 0))
    if sizes.sum() ** 2 >= ENOUGH_TREES * (sizes**2).sum():
        return root
    order, above = top_down(parent).tolist(), parent.tolist()
    least, own = sizes.sum() / CLADES, valued.tolist()
    held, top = [0] * len(above), list(range(len(above)))
    for node in reversed(order):
        if above[node] >= 0:
            held[above[node]] += own[node]
            if held[node] < least:
                held[above[node]] += held[node]
                top[node] = above[node]
    for node in order:
        top[node] = top[top[node]]
    return np.array(top)


class Correlations(NamedTuple):
    """Pearson's r over pairs of related observations, its interval, and the number of pairs."""

    r: Floats
    ci_low: Floats
    ci_high: Floats
    n: Ints


def powers(values: Floats) -> Floats:
    """Give 1, v and v² as (observation, batch, 3), with zeros where v is missing."""
    present = np.isfinite(values)
    values = np.where(present, values, 0).astype(np.float64)
    mean = values.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    centred = (values - mean) * present
    centred /= np.maximum(np.abs(centred).max(1, keepdims=True), np.finfo(float).tiny)
    return np.stack([present.T, centred.T, centred.T**2], -1)


def products(a: Floats, b: Floats) -> Floats:
    """Give the sums of 1, x, y, x², y² and xy over every pair of one from `a` and one from `b`."""
    return np.asarray(a[..., [0, 1, 0, 2, 0, 1]] * b[..., [0, 0, 1, 0, 2, 1]])


def _pearson(sums: Floats) -> Floats:
    n, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = xx - x * x / n, yy - y * y / n
    varies = (n > 2) & (spread_x > 1e-12 * xx) & (spread_y > 1e-12 * yy)
    return np.where(varies, np.clip((xy - x * y / n) / np.sqrt(spread_x * spread_y), -1, 1), np.nan)


def jackknifed(sums: Floats, n: Array, confidence: float) -> Correlations:
    """Give r and its interval, leaving out each cluster of `products` (cluster, ..., 6)."""
    from scipy.special import ndtri, stdtrit

    total = sums.sum(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        r = _pearson(total)
        jackknife = Jackknife.of(np.arctanh(_pearson(total - sums)) - np.arctanh(r), sums[..., 0])
        variance, freedom = jackknife.weighted_variance, jackknife.effective_count - 1
        level = (1 + confidence) / 2
        # Skewed values often make the jackknife too sure, so it may only widen Fisher's interval.
        reach = np.maximum(
            stdtrit(freedom, level) * np.sqrt(variance), ndtri(level) / np.sqrt(n - 3)
        )
        low, high = (np.tanh(np.arctanh(r) + side * reach) for side in (-1, 1))
    return Correlations(r, low, high, n.astype(np.int64))
