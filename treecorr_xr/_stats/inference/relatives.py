"""Correlations over all pairs of relatives, with a jackknife over families."""

from typing import TYPE_CHECKING

import numpy as np

from ..._model.topology import depths_and_roots, top_down
from ..._typing import Array, Bools, Floats, Ints

if TYPE_CHECKING:
    from scipy.sparse import csr_array

RELATIONS = ("mother-daughter", "sisters", "cousins", "grandmother-granddaughter")

ENOUGH_TREES = 5
"""With this many trees, counted as if equally large, the jackknife leaves out whole ones."""

CLADES = 12
"""Fewer trees are cut into clades that each hold at least one in this many cells."""

LASTING = 0.4
"""Where grandmothers correlate more than this, the clades of one tree are far from independent."""


def correlate(
    parent: Ints, x: Floats, y: Floats, counted: Bools, confidence: float
) -> dict[str, Array]:
    """Give `r`, `ci_low`, `ci_high` and the pairs `n`, each as (batch, relation).

    x and y are (batch, node). y is that of the younger cell, who must be `counted`. `narrow` marks
    the batch elements whose intervals are too narrow.
    """
    valued = (np.isfinite(x) | np.isfinite(y)).any(0)
    top = _families(parent, valued & counted)
    families = _summing(np.unique(top, return_inverse=True)[1])
    daughters = _summing(parent, len(parent))

    def down(terms: Floats, by: "csr_array" = daughters) -> Floats:
        return np.asarray(by @ terms.reshape(len(parent), -1)).reshape(-1, *terms.shape[1:])

    # Pairs are summed at their last common ancestor, so that none has to be listed.
    elder, younger = _powers(x), _powers(y) * counted[:, None, None]
    peer = elder * counted[:, None, None]
    children, grandchildren = down(younger), down(down(younger))
    among_children = _products(down(peer), children)
    pairs = (
        _products(elder, children),
        among_children - down(_products(peer, younger)),
        _products(down(down(peer)), grandchildren) - down(among_children),
        _products(elder, grandchildren),
    )
    sums = np.stack([down(own, families) for own in pairs], 2)
    n = np.rint(sums[..., 0].sum(0)).astype(np.int64)
    if np.array_equal(x, y, equal_nan=True):
        n //= [1, 2, 2, 1]  # Either way round, two sisters or cousins are one pair.
    r, low, high = _jackknife(sums, n, confidence)
    narrow = (parent[top] >= 0).any() & (r[:, -1] > LASTING) & (low[:, -1] > 0)
    return {"r": r, "ci_low": low, "ci_high": high, "n": n, "narrow": narrow}


def _summing(target: Ints, n_targets: int | None = None) -> "csr_array":
    """Give the matrix that adds each node's row to its target's, unless that is -1."""
    from scipy.sparse import csr_array

    source = np.flatnonzero(target >= 0)
    shape = (n_targets or int(target.max()) + 1, len(target))
    return csr_array((np.ones(len(source)), (target[source], source)), shape)


def _powers(values: Floats) -> Floats:
    """Give 1, v and v² as (node, batch, 3), with zeros where v is missing."""
    present = np.isfinite(values)
    values = np.where(present, values, 0).astype(np.float64)
    mean = values.sum(1, keepdims=True) / np.maximum(present.sum(1, keepdims=True), 1)
    centred = (values - mean) * present
    centred /= np.maximum(np.abs(centred).max(1, keepdims=True), np.finfo(float).tiny)
    return np.stack([present.T, centred.T, centred.T**2], -1)


def _products(a: Floats, b: Floats) -> Floats:
    """Give the sums of 1, x, y, x², y² and xy over every pair of one from `a` and one from `b`."""
    return np.asarray(a[..., [0, 1, 0, 2, 0, 1]] * b[..., [0, 0, 1, 0, 2, 1]])


def _families(parent: Ints, valued: Bools) -> Ints:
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


def _pearson(sums: Floats) -> Floats:
    n, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = xx - x * x / n, yy - y * y / n
    varies = (n > 2) & (spread_x > 1e-12 * xx) & (spread_y > 1e-12 * yy)
    return np.where(varies, np.clip((xy - x * y / n) / np.sqrt(spread_x * spread_y), -1, 1), np.nan)


def _jackknife(sums: Floats, n: Ints, confidence: float) -> tuple[Floats, Floats, Floats]:
    """Give r and its interval, leaving out each family of `sums` (family, batch, relation, 6)."""
    from scipy.special import ndtri, stdtrit

    total = sums.sum(0)
    with np.errstate(divide="ignore", invalid="ignore"):
        r, share = _pearson(total), sums[..., 0] / total[..., 0]
        shift = np.where(share > 0, np.arctanh(_pearson(total - sums)) - np.arctanh(r), 0)
        variance = ((1 - share) * shift**2).sum(0)
        freedom = 1 / (share**2).sum(0) - 1
        level = (1 + confidence) / 2
        # Skewed values often make the jackknife too sure, so it may only widen Fisher's interval.
        reach = np.maximum(
            stdtrit(freedom, level) * np.sqrt(variance), ndtri(level) / np.sqrt(n - 3)
        )
        low, high = (np.tanh(np.arctanh(r) + side * reach) for side in (-1, 1))
    return r, low, high
