"""`relatives`: how alike mothers and daughters, sisters and cousins are."""

import math
from collections.abc import Hashable
from functools import partial

import numpy as np
import xarray as xr

from .._gaussian.jackknife import clades, is_lasting
from .._increments.choices import without_cut_cells
from .._increments.covariates import Design, design_of, indicators
from .._increments.options import Given, IncrementOptions, check_share, provenance
from .._increments.selection import Forest, select
from .._model.lifetimes import with_birth_time
from .._model.topology import roots
from .._model.two_valued import with_zero_and_one
from .._typing import Bools, Floats, Ints
from .cell_trees import check_single_values, with_absent_mothers
from .dask import Blocks
from .pairs import correlate_pairs, pearson, residuals

RELATIONS = ("mother-daughter", "sisters", "cousins", "grandmother-granddaughter")

CELLS_PER_KNOT, MOST_KNOTS = 200, 8
"""The trend over the time of birth is a cubic spline, with more knots for more cells."""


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
        return [np.pad(values[k], ((0, 0), absent), constant_values=np.nan) for k in (0, -1)]

    x, y = padded([residuals(values, design, counted) for values in forest.values])
    counted = np.pad(counted, absent)
    sums = _sums_at_ancestors(x, y, parent, counted)
    if options.given:
        sums += sums[..., :1] * _lost_to_tree_means(x, y, parent, design)[:, :, None]
        # All mothers share the fate "divided", however their residuals may differ.
        raw_x, raw_y = padded(forest.values)
        constant = np.isnan(pearson(_sums_at_ancestors(raw_x, raw_y, parent, counted).sum(0)))
        sums[:, constant, 1:] = 0
    top = roots(parent)
    if all_trees:
        lasting = is_lasting(x, parent) and is_lasting(y, parent)
        top = clades(parent, np.isfinite(y).any(0) & counted, lasting)
    tops, cluster = np.unique(top, return_inverse=True)
    return _summed(sums, cluster, len(tops))


def _sums_at_ancestors(x: Floats, y: Floats, parent: Ints, counted: Bools) -> Floats:
    """Sum the pairs at their last common ancestor (node, batch, relation, 6), and so list none."""
    to_mother = partial(_summed, target=parent, n_targets=len(parent))
    elder, younger = _powers(x), _powers(y) * counted[:, None, None]
    peer, children = elder * counted[:, None, None], to_mother(younger)
    grandchildren, among_children = to_mother(children), _products(to_mother(peer), children)
    relations = [
        _products(elder, children),
        among_children - to_mother(_products(peer, younger)),
        _products(to_mother(to_mother(peer)), grandchildren) - to_mother(among_children),
        _products(elder, grandchildren),
    ]
    return np.stack(relations, 2)


def _summed(terms: Floats, target: Ints, n_targets: int) -> Floats:
    """Add each node's terms (node, ...) to its target's, unless that is -1."""
    nodes = np.flatnonzero(target >= 0)
    flat = terms.reshape(len(target), math.prod(terms.shape[1:]))[nodes]
    adding = indicators(target[nodes], np.ones(len(nodes)), n_targets).T
    return np.asarray(adding @ flat).reshape(n_targets, *terms.shape[1:])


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


def _powers(values: Floats) -> Floats:
    """Give 1, v and v² as (node, batch, 3), with zeros where v is missing."""
    filled = np.nan_to_num(values.T)
    return np.stack([np.isfinite(values.T), filled, filled**2], -1)


def _products(a: Floats, b: Floats) -> Floats:
    """Give the six sums over every pair of one cell from `a` and one from `b`."""
    return np.asarray(a[..., [0, 1, 0, 2, 0, 1]] * b[..., [0, 0, 1, 0, 2, 1]])
