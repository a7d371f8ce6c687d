"""`relatives`: how alike mothers and daughters, sisters and cousins are."""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from .._compiling import kernel
from .._gaussian.jackknife import clades, is_lasting
from .._increments.cut_cells import LEFT_OUT_SENTENCE, without_cut_cells
from .._increments.options import Given, IncrementOptions, check_share, provenance
from .._increments.selection import Forest, select
from .._model.lifetimes import with_birth_time
from .._model.topology import locate, roots
from .._model.two_valued import with_zero_and_one
from .._typing import Bools, Floats, Ints
from .cell_trees import Trees, check_not_text, check_single_values, with_absent_mothers
from .dask import Blocks
from .pairs import Clusters, correlate_pairs, pearson
from .residuals import Observations, residuals

RELATIONS = ("mother-daughter", "sisters", "cousins", "grandmother-granddaughter")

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

    A table with one row per cell goes through `cycles` first if its founders or dead cells lie far
    from the others, or if the end of the movie selects on a variable, as on a lifetime.
    `attrs["whole_cells"]` then is 1. To keep all cells, call `cycles(whole=False)` yourself.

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
    The interval lies around Fisher's z = artanh r. It reaches as far as the larger of Student's t
    times the cluster jackknife's error of z, and the normal quantile over √(n - 3). Both are
    standard. It is this project's own choice to take the larger, to cut few trees into clades, and
    to let the interval hold the r of clusters that differ as much as the data allow.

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
    ds, whole = without_cut_cells(ds, names)
    ds = with_birth_time(ds) if "birth_time" in options.given else ds
    ds = with_zero_and_one(ds, names)[0]
    check_not_text(ds, names)
    result = correlate_pairs(
        Blocks(select(ds, names, options), by),
        partial(_pair_sums, options),
        {"relation": list(RELATIONS)},
        confidence,
        [1, 2, 2, 1] if len(names) == 1 else 1,  # Either way round, two sisters are one pair.
    )
    settings = {"given": options.given, "confidence": confidence, "by": by, "whole_cells": whole}
    settings["description"] = LEFT_OUT_SENTENCE if whole else None
    return result.assign_attrs(provenance("relatives", x=x, y=names[-1], **settings))


def _pair_sums(options: IncrementOptions, trees: Trees) -> Trees:
    """Turn each piece into `Clusters`, with sums of the shape (cluster, batch, relation, 6).

    A pair enters only if its younger cell is counted, or both if they are of one generation.
    """
    cells = residuals(trees.map(_observations), options)
    moments, constant = 0, np.array(False)
    if options.given:
        products, df, raw = cells.total(_residual_moments)
        # All mothers share the fate "divided", however their residuals may differ.
        moments, constant = products / max(df, 1), np.isnan(pearson(raw))
    return cells.map(partial(_sums_by_cluster, trees.at_hand, moments, constant))


def _observations(forest: Forest) -> Observations:
    parent = locate(forest.ids, forest.columns["parent"])
    return Observations(forest, np.array([forest.values]), [None], parent, np.arange(len(parent)))


def _padded(cells: Observations, values: Sequence[Floats]) -> tuple[Floats, Floats, Ints, Bools]:
    """Give x, y, the parent positions and the mask of counted cells, with absent mothers appended.

    An absent mother has NaN for x and y, and is not counted.
    """
    parent = with_absent_mothers(cells.forest)
    absent = 0, len(parent) - len(cells.node)
    rows = (np.ascontiguousarray(values[k]) for k in (0, -1))
    x, y = (np.pad(row, ((0, 0), absent), constant_values=np.nan) for row in rows)
    return x, y, parent, np.pad(cells.counted, absent)


def _residual_moments(cells: Observations) -> tuple[Floats, float, Floats]:
    """Give Σx², Σy² and Σxy (batch, 3), their degrees of freedom, and the sums of the raw pairs."""
    x, y = cells.values[0, 0], cells.values[0, -1]
    products = np.stack([np.nansum(v, 1) for v in (x * x, y * y, x * y)], -1)
    df = np.sum((1 - cells.share) * np.isfinite(x + y).any(0))
    raw = _padded(cells, cells.forest.values)
    return products, float(df), _sum_pairs(*raw, 0 * raw[2], 1)[0]


def _sums_by_cluster(
    all_trees: bool, moments: Any, constant: Bools, cells: Observations
) -> Clusters:
    """Give the six sums of each relation's pairs, for each tree or clade.

    `moments` (batch, 3) are the residuals' mean x², y² and xy. `constant` marks the relations whose
    raw values do not vary, which get no r.
    """
    x, y, parent, counted = _padded(cells, cells.values[0])
    top = root = roots(parent)
    if all_trees:
        lasting = is_lasting(x, parent) and is_lasting(y, parent)
        top = clades(parent, np.isfinite(y).any(0) & counted, lasting)
    is_top = top == np.arange(len(top))
    sums = _sum_pairs(x, y, parent, counted, np.cumsum(is_top)[top] - 1, int(is_top.sum()))
    if np.any(cells.share):
        # Residuals from the mean of m independent values have the covariance -σ² / m. Unless that
        # is added back, relatives in small trees seem unlike each other.
        share, valued = np.zeros(len(parent)), np.flatnonzero(np.isfinite(x + y).any(0))
        share[root[valued]] = np.take(cells.share, valued)
        sums[..., 3:] += sums[..., :1] * share[root[is_top], None, None, None] * moments[:, None]
    sums[..., 1:] *= ~constant[..., None]
    return Clusters(sums, root[is_top])


@kernel
def _sum_pairs(
    x: Floats, y: Floats, parent: Ints, counted: Bools, cluster: Ints, n_clusters: int
) -> Floats:
    """Give the sums of 1, x, y, x², y² and xy over relatives, as (cluster, batch, relation, 6).

    Pairs are summed at their last common ancestor, so that none has to be listed.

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
