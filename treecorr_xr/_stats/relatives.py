"""`relatives`: how alike mothers and daughters, sisters and cousins are."""

from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from .._compiling import kernel
from .._gaussian.jackknife import clades, is_lasting
from .._increments.choices import without_cut_cells
from .._increments.covariates import Design, design_of
from .._increments.options import Given, IncrementOptions, check_share, provenance
from .._increments.selection import Forest, select
from .._model.lifetimes import with_birth_time
from .._model.topology import roots
from .._model.two_valued import with_zero_and_one
from .._typing import Bools, Floats, Ints
from .cell_trees import check_not_text, check_single_values, with_absent_mothers
from .dask import Blocks
from .pairs import correlate_pairs, pearson, residuals

RELATIONS = ("mother-daughter", "sisters", "cousins", "grandmother-granddaughter")

CELLS_PER_KNOT, MOST_KNOTS = 200, 8
"""The trend over the time of birth is a cubic spline, with more knots for more cells."""

_TERMS = ((0, 0, 1), (1, 1, 1), (2, 2, 2), (3, 0, 2), (1, 0, 0), (2, 1, 1))
"""A relation, and the generations below a node that give x and y. The last two are subtracted."""


def relatives(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    given: Given = None,
    confidence: float = 0.95,
    by: Hashable | None = None,
) -> xr.Dataset:
    """Correlate the values of relatives: Pearson's r over every pair that has both values.

    The intervals come from a jackknife that leaves out whole trees, or clades where there are
    fewer than five trees, so they allow for pairs that share a family.

    Parameters
    ----------
    x, y
        Variables with one value per cell, as from `cycles`: numbers, or a trait with two values,
        such as a fate. With two variables, x is taken in the mother or grandmother and y in her
        offspring; sisters and first cousins count both ways round.
    given
        What relatives merely share, which is taken out first: "generation", "birth_time" (a smooth
        trend over the movie), "lineage", the name of any variable, or a list of these.
    confidence
        The level of the intervals.
    by
        A coordinate with one label per cell. A pair belongs to the label of its younger cell, and
        sisters and cousins must both have it. Selecting generations follows the same rule.

    Returns
    -------
    `r`, its interval from `ci_low` to `ci_high`, and the number of pairs `n`. They lie along
    `relation`: "mother-daughter", "sisters", "cousins" and "grandmother-granddaughter". On a
    store the result is lazy.

    Notes
    -----
    The interval is tanh(z ± h), for Fisher's z = artanh r. h is the larger of Student's t times
    the cluster jackknife's error of z, and the normal quantile over √(n - 3). Both are standard;
    taking the larger, cutting few trees into clades, and widening the interval by the bias of very
    few clusters are this project's own.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap.* Chapman and Hall.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> tc.simulate(0.5, 4, seed=0).treecorr.relatives("x").n.values
    array([14,  7, 12, 12])
    """
    check_share("confidence", confidence)
    names = list(dict.fromkeys((x, x if y is None else y)))
    options = IncrementOptions(increments="difference", given=given)
    check_single_values(ds, names)
    ds = with_birth_time(ds) if "birth_time" in options.given else ds
    ds = with_zero_and_one(without_cut_cells(ds, names), names)[0]
    check_not_text(ds, names)
    result = correlate_pairs(
        Blocks(select(ds, names, options), by),
        partial(_pair_sums, options),
        {"relation": list(RELATIONS)},
        confidence,
        [1, 2, 2, 1] if len(names) == 1 else 1,  # Either way round, two sisters are one pair.
    )
    settings = {"given": options.given, "confidence": confidence, "by": by}
    return result.assign_attrs(provenance("relatives", x=x, y=names[-1], **settings))


def _pair_sums(options: IncrementOptions, forest: Forest, all_trees: bool) -> Floats:
    """Give the sums (cluster, batch, relation, 6). The younger cell of a pair must be counted."""
    parent, counted = with_absent_mothers(forest), forest.columns["counted"]
    design = _with_trend(design_of(forest, options, parent[: len(counted)]))
    absent = 0, len(parent) - len(counted)

    def padded(values: list[Floats]) -> list[Floats]:
        rows = (np.ascontiguousarray(values[k]) for k in (0, -1))
        return [np.pad(row, ((0, 0), absent), constant_values=np.nan) for row in rows]

    x, y = padded([residuals(values, design, counted) for values in forest.values])
    counted = np.pad(counted, absent)
    top = roots(parent)
    if all_trees:
        lasting = is_lasting(x, parent) and is_lasting(y, parent)
        top = clades(parent, np.isfinite(y).any(0) & counted, lasting)
    is_top = top == np.arange(len(top))
    cluster, n_clusters = np.cumsum(is_top)[top] - 1, int(is_top.sum())
    sums = _sum_pairs(x, y, parent, counted, cluster, n_clusters)
    if options.given:
        sums += sums[..., :1] * _lost_to_tree_means(x, y, parent, design)[is_top, :, None]
        # All mothers share the fate "divided", however their residuals may differ.
        raw_x, raw_y = padded(forest.values)
        constant = np.isnan(pearson(_sum_pairs(raw_x, raw_y, parent, counted, 0 * cluster, 1)[0]))
        sums[:, constant, 1:] = 0
    return sums


@kernel
def _sum_pairs(
    x: Floats, y: Floats, parent: Ints, counted: Bools, cluster: Ints, n_clusters: int
) -> Floats:
    """Sum the pairs at their last common ancestor, so that none has to be listed.

    Sisters are all pairs of a mother's daughters, less each with herself. Cousins are all pairs of
    her granddaughters, less those that have the same mother.
    """
    sums = np.zeros((n_clusters, len(x), 4, 6))
    for b in range(len(x)):
        # Sums of 1, x and x², and of 1, y and y², over each node, her daughters and granddaughters.
        powers = np.zeros((len(parent), 3, 6))
        for node in range(len(parent)):
            for k, v in ((0, x[b, node]), (3, y[b, node])):
                above = node
                for level in range(0 if np.isnan(v) else 3 if counted[node] else 1):
                    if above >= 0:
                        powers[above, level, k] += 1
                        powers[above, level, k + 1] += v
                        powers[above, level, k + 2] += v * v
                        above = parent[above]
        for node, mother in enumerate(parent):
            weights = 1.0, 1.0, 1.0, 1.0, -1.0 * (mother >= 0) * counted[node], -1.0 * (mother >= 0)
            for term, (relation, of_x, of_y) in enumerate(_TERMS):
                at = cluster[node] if term < 4 else cluster[mother]
                for k, (i, j) in enumerate(((0, 3), (1, 3), (0, 4), (2, 3), (0, 5), (1, 4))):
                    product = powers[node, of_x, i] * powers[node, of_y, j]
                    sums[at, b, relation, k] += weights[term] * product
    return sums


def _with_trend(design: Design) -> Design:
    """Give a curve to the time of birth, and to generations that are too small for their means."""
    factors, time = dict(design.factors), design.covariates.get("birth_time", np.empty((1, 0)))[0]
    if "generation" in factors and np.median(np.bincount(factors["generation"])) < 2:
        time = time if time.size else factors["generation"].astype(np.float64)
        del factors["generation"]
    known = time[np.isfinite(time)]
    if not known.size or not np.ptp(known):
        return design
    knots = min(len(known) // CELLS_PER_KNOT + 1, MOST_KNOTS)
    return Design(factors, design.covariates, (time - known.min()) / np.ptp(known) * knots)


def _lost_to_tree_means(x: Floats, y: Floats, parent: Ints, design: Design) -> Floats:
    """Give what each pair's sums lost when the mean of its lineage was taken out (node, batch, 6).

    Residuals from the mean of m independent values have the covariance -σ² / m. Without this
    correction, relatives in small trees would seem unlike each other.
    """
    root, lost = roots(parent), np.zeros((len(parent), len(x), 6))
    cells = np.flatnonzero(np.isfinite(x + y).any(0))
    for codes in design.factors.values():
        level = np.full(len(parent), -1)
        level[root[cells]] = codes[cells]
        if cells.size and (level[root[cells]] == codes[cells]).all():  # Each tree has one level.
            sizes = np.bincount(codes[cells])
            df = max(len(cells) - np.count_nonzero(sizes), 1)
            moments = np.stack([np.nansum(v, 1) for v in (x * x, y * y, x * y)], -1) / df
            share = 1 / np.maximum(sizes[level[root]], 1)
            if share.sum() * moments[:, 0].sum() > lost[..., 3].sum():  # The finest factor counts.
                lost[..., 3:] = share[:, None, None] * moments
    return lost
