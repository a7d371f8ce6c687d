"""Pearson's r over pairs of related observations, for `relatives` and `correlogram`.

Both reduce their pairs to six sums for each cluster: those of 1, x, y, x², y² and xy.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._gaussian.jackknife import ENOUGH_TREES, Jackknife
from .._increments.selection import Forest
from .._typing import Floats
from .cell_trees import Trees, for_each_group, result_dataset
from .dask import Blocks
from .residuals import NEED_ALL_TREES
from .run import in_own_order

FIELDS = ("r", "ci_low", "ci_high", "n")

BIAS_MARGIN = 3
"""With very few clusters, the interval allows for this many times the estimated bias."""

PairSums = Callable[[Trees], Trees]
"""Turns each forest into its sums (cluster, batch, ..., 6)."""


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

    def compute() -> dict[str, Floats]:
        analyse = partial(_correlate, pair_sums, confidence, times_counted)
        streams = NEED_ALL_TREES.isdisjoint(blocks.selection.options.given)
        found = for_each_group(blocks, analyse, 1 if streams else np.inf)
        return {name: np.array([group[k] for group in found]) for k, name in enumerate(FIELDS)}

    dims = dict.fromkeys(FIELDS, tuple(inner))
    result = result_dataset(blocks, compute, dims, inner, blocks.lazy)
    return in_own_order(result, blocks.selection.ds, blocks.groups)


def _correlate(
    pair_sums: PairSums, confidence: float, times_counted: Any, trees: Trees
) -> tuple[Floats, ...]:
    """Give the `FIELDS` of one group. The interval comes from leaving out each cluster."""
    from scipy.special import ndtri, stdtrit

    totals, counts = trees.total(_totals)
    sums = pair_sums(trees.map(partial(_centred, totals / np.maximum(counts, 1))))
    total = sums.total(partial(np.sum, axis=0))
    jackknife = Jackknife(*sums.total(partial(_leave_out_each, total)))
    r, n, level = pearson(total), np.rint(total[..., 0] / times_counted), (1 + confidence) / 2
    with np.errstate(divide="ignore", invalid="ignore"):
        t = stdtrit(jackknife.effective_count - 1, level)
        # Skewed values often make the jackknife too sure, so it may only widen Fisher's interval.
        reach = np.maximum(t * np.sqrt(jackknife.weighted_variance), ndtri(level) / np.sqrt(n - 3))
        # Very few clusters miss much of the variance between trees, which biases r. The sum of the
        # shifts estimates that bias, but falls short for clades, since they share their root.
        few = jackknife.effective_count < ENOUGH_TREES - 0.5
        z, bias = np.arctanh(r), BIAS_MARGIN * jackknife.shifts * few
        return r, np.tanh(z - bias.clip(0) - reach), np.tanh(z - bias.clip(max=0) + reach), n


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
def _leave_out_each(total: Floats, sums: Floats) -> Jackknife:
    shift = np.arctanh(pearson(total - sums)) - np.arctanh(pearson(total))
    return Jackknife.of(shift, sums[..., 0])


@np.errstate(divide="ignore", invalid="ignore")
def pearson(sums: Floats) -> Floats:
    """Give r from the six sums along the last axis, or NaN where x or y does not vary."""
    n, x, y, xx, yy, xy = np.moveaxis(sums, -1, 0)
    spread_x, spread_y = xx - x * x / n, yy - y * y / n
    varies = (n > 2) & (spread_x > 1e-12 * xx) & (spread_y > 1e-12 * yy)
    r = (xy - x * y / n) / np.sqrt(spread_x) / np.sqrt(spread_y)
    return np.where(varies, np.clip(r, -1, 1), np.nan)
