"""Pearson's r over pairs of related observations, for `relatives` and `correlogram`.

Both reduce their pairs to six sums for each cluster: those of 1, x, y, x², y² and xy.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from .._gaussian.jackknife import ENOUGH_TREES, Jackknife
from .._increments.selection import Forest
from .._typing import Floats, Ints
from .cell_trees import Trees, for_each_group, result_dataset
from .dask import Blocks

FIELDS = ("r", "ci_low", "ci_high", "n")

PairSums = Callable[[Trees], Trees]
"""Turns each forest into its `Clusters`."""


class Clusters(NamedTuple):
    """The sums of 1, x, y, x², y² and xy over the pairs in each tree or clade."""

    sums: Floats  # (cluster, batch, ..., 6)
    tree: Ints  # the root of each cluster
    of_values: bool = True  # or else of changes, from which a tree's own mean is gone


def correlate_pairs(
    blocks: Blocks,
    pair_sums: PairSums,
    inner: Mapping[str, Any],
    confidence: float,
    times_counted: Any = 1,
) -> xr.Dataset:
    """Give r, its interval and the number of pairs, along the groups, further dims and `inner`.

    `times_counted` says how often the sums hold each pair.
    """
    analyse = partial(_correlate, pair_sums, confidence, times_counted)
    dims = dict.fromkeys(FIELDS, tuple(inner))
    return result_dataset(blocks, partial(for_each_group, blocks, analyse), dims, inner)


def _correlate(
    pair_sums: PairSums, confidence: float, times_counted: Any, trees: Trees
) -> dict[str, Floats]:
    """Give the `FIELDS` of one group. The interval comes from leaving out each cluster."""
    from scipy.special import ndtri, stdtrit

    totals, counts = trees.total(_totals)
    clusters = pair_sums(trees.map(partial(_centred, totals / np.maximum(counts, 1))))
    total = clusters.total(lambda block: block.sums.sum(0))
    left_out, between = clusters.total(lambda block: _spread(total, block.sums))
    jackknife, alpha = Jackknife(*left_out), 1 - confidence
    r, n = pearson(total), np.rint(total[..., 0] / times_counted)
    with np.errstate(divide="ignore", invalid="ignore"):
        df = jackknife.effective_count - 1
        reach = stdtrit(df, 1 - alpha / 2) * np.sqrt(jackknife.weighted_variance)
        # Skewed values often make the jackknife too sure, so it may only widen Fisher's interval.
        reach = np.maximum(reach, ndtri(1 - alpha / 2) / np.sqrt(n - 3))
        reach = np.maximum(reach, _reach_of_unseen_spread(between, df, alpha))
        if trees.at_hand and (by_tree := _by_tree(clusters.parts[0])) is not None:
            # Clades share their root, and so hide more. Three or four trees bound their spread well
            # enough at a lower level. The means of two need the full one: upwards, and downwards
            # too if those of x and y differ in opposite ways.
            of_trees, between_trees = _spread(total, by_tree)
            count, of_values = of_trees.effective_count, clusters.parts[0].of_values
            two = (np.rint(count) == 2) & (between_trees >= between_trees[1]) & of_values
            df_trees, level = np.fmax(count - 1, 2 - two), alpha * (2 - two)
            reach = np.maximum(reach, _reach_of_unseen_spread(between, df, alpha / 2))
            reach = np.maximum(reach, _reach_of_unseen_spread(between_trees, df_trees, level))
        low, high = np.tanh([np.arctanh(r) - reach[0], np.arctanh(r) + reach[1]])
    return dict(zip(FIELDS, (r, low, high, n), strict=True))


def _by_tree(clusters: Clusters) -> Floats | None:
    """Add up the clades of each tree. If the clusters are whole trees already, give None."""
    tops, tree = np.unique(clusters.tree, return_inverse=True)
    if len(tops) == len(tree) >= ENOUGH_TREES:
        return None
    sums = np.zeros((len(tops), *clusters.sums.shape[1:]))
    np.add.at(sums, tree, clusters.sums)
    return sums


def _reach_of_unseen_spread(between: Floats, df: Floats, alpha: float | Floats) -> Floats:
    """Give how far Fisher's z would fall and rise if clusters differed as much as the data allow.

    For standardised x and y, z is half the logarithm of var(x + y) / var(x - y). `between` holds
    the shares of var(x - y) and var(x + y) that lie between the clusters. A few clusters often
    show far less than there is, and the jackknife then shrinks too. So each share is raised to its
    upper limit by χ².
    """
    from scipy.special import chdtri

    growth = np.fmax((df + 1) / chdtri(df, 1 - alpha) - 1, 0)
    return np.nan_to_num(np.log1p(growth * between) / 2)


def _totals(forest: Forest) -> tuple[Floats, Floats]:
    """Give the sum and the count of the finite values, as (variable, batch)."""
    values = np.array([forest.observed(values) for values in forest.values], np.float64)
    finite = np.isfinite(values)
    return values.sum(-1, where=finite), finite.sum(-1)


def _centred(means: Floats, forest: Forest) -> Forest:
    """Subtract the means, so that sums of squares lose no digits. Infinite values become NaN."""
    centred = [(values.T - mean).T for values, mean in zip(forest.values, means, strict=True)]
    return replace(forest, values=[np.where(np.isinf(v), np.nan, v) for v in centred])


@np.errstate(divide="ignore", invalid="ignore")
def _spread(total: Floats, sums: Floats) -> tuple[Jackknife, Floats]:
    """Give the jackknife of Fisher's z, and the shares of variance that lie between clusters.

    `sums` (cluster, ..., 6) are the clusters' sums, and `total` those of the whole group. The
    shares (2, ...) are those of x - y and of x + y, with x and y standardised.
    """
    r, n, size = pearson(total), total[..., :1], sums[..., 0]
    jackknife = Jackknife.of(np.arctanh(pearson(total - sums)) - np.arctanh(r), size)
    mean = total[..., 1:3] / n
    apart = (sums[..., 1:3] - sums[..., :1] * mean) / np.sqrt(total[..., 3:5] - n * mean**2)
    squares = [(apart @ [1, sign]) ** 2 / size.clip(1) / (2 + 2 * sign * r) for sign in (-1, 1)]
    return jackknife, np.sum(squares, 1)


@np.errstate(divide="ignore", invalid="ignore")
def pearson(sums: Floats) -> Floats:
    """Give r from the six sums along the last axis, or NaN where x or y does not vary."""
    n, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = xx - x * x / n, yy - y * y / n
    varies = (n > 2) & (spread_x > 1e-12 * xx) & (spread_y > 1e-12 * yy)
    r = (xy - x * y / n) / np.sqrt(spread_x) / np.sqrt(spread_y)
    return np.where(varies, np.clip(r, -1, 1), np.nan)
