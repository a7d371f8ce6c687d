"""Warnings about data whose shape makes a result mislead."""

import numpy as np
import pandas as pd

from ..._errors import TreeDataError, warn
from ..._model.series_faults import repeated_values, stale_lengths
from ..._model.topology import child_counts, depths_and_roots, locate
from ..._typing import Array, Bools, Ints
from .forest import Forest


def check_copies(forest: Forest, parent: Ints) -> None:
    """Warn if most trees that are pooled have another's tip values, as in a posterior sample."""
    if np.count_nonzero(parent < 0) <= forest.n_groups or not len(forest.values[0]):
        return
    tips = np.flatnonzero((child_counts(parent) == 0) & _valued(forest))
    x, y = (pd.util.hash_array(forest.values[k][0, tips].astype(np.float64)) for k in (0, -1))
    group = forest.columns["group"][tips] if "group" in forest.columns else 0
    rows = pd.DataFrame({"group": group, "root": depths_and_roots(parent)[1][tips]})
    # A sum of hashes does not depend on the order of the tips.
    rows["mark"] = ((x * np.uint64(3) + y) >> np.uint64(1)).astype(np.int64)
    trees = rows.groupby(["group", "root"])["mark"].agg(["sum", "nunique"]).reset_index()
    trees = trees[(trees["nunique"] > 3) & (trees["group"] >= 0)]
    if 2 * trees.duplicated(["group", "sum"], keep=False).sum() > len(trees):
        warn(
            "The trees that are pooled have the same values on their tips, so each value counts "
            "many times, and p-values and intervals are far too sure. Use fit_trees() for one ρ "
            "from a sample of trees, or by='lineage' for a result per tree."
        )


def check_inner_values(forest: Forest) -> None:
    """Warn if values on a few inner nodes made "auto" take differences of what is tip data."""
    inner = child_counts(locate(forest.ids, forest.columns["parent"])) > 0
    valued = _valued(forest)
    if inner.any() and valued[~inner].mean() > 2 * valued[inner].mean() > 0:
        warn(
            f"Only {valued[inner].sum():,} of {inner.sum():,} inner nodes have values, so most "
            "differences are dropped. Use increments='contrasts' to rest on the tips."
        )


def check_tips(forest: Forest) -> None:
    """Refuse a phylogeny with values on every inner node and on no tip: they are contrasts."""
    if "branch_length" not in forest.columns or (valued := _valued(forest)).all():
        return
    inner = child_counts(locate(forest.ids, forest.columns["parent"])) > 0
    if inner.any() and (valued == inner).all():
        raise TreeDataError(
            "No tip has a value, but every inner node has one, as the contrasts from pic() do. "
            "Give the tips' own values: contrasts are taken here. If these are measured "
            "ancestors, use increments='difference'."
        )


def check_times(forest: Forest, filled: Bools) -> None:
    """Warn if xarray work has made the series disagree with their nodes."""
    assert forest.times is not None
    for values in forest.values:
        stale = stale_lengths(values, forest.times, forest.columns["n_obs"])
        if fault := stale or repeated_values(values, filled):
            warn(fault)
            return


def _valued(forest: Forest) -> Array:
    return np.asarray((np.isfinite(forest.values[0]) & np.isfinite(forest.values[-1])).any(0))
