"""What kind of data a forest holds. The statistics that draw conclusions all decide it here."""

from collections.abc import Hashable, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr

from .._model.topology import child_counts, locate, roots
from .._typing import Bools, Floats, Ints
from .contrasts import only_tips_have_values
from .options import IncrementOptions
from .selection import Forest, select

Kind = Literal["series", "cells", "tips", "individuals"]


def kind_of(ds: xr.Dataset, names: Sequence[Hashable], forest: Forest, method: str) -> Kind:
    """Tell the kind of data from some whole trees of the dataset. `method` is `increments=`.

    Ancestors that were reconstructed give way to the tips, since they only repeat them.
    """
    if forest.times is not None:
        return "series" if len(forest.times) > 1 else "cells"
    if "source_time" in forest.columns and method != "contrasts":
        return "series"
    parent = locate(forest.ids, forest.columns["parent"])
    on_tips = method == "contrasts"
    if method == "auto":
        # Programs such as BEAST give each estimate a highest posterior density interval.
        intervals = [name for name in map(str, ds.variables) if "HPD" in name]
        estimated = any(name.startswith(tuple(map(str, names))) for name in intervals)
        estimated |= any("reconstructed" in ds.variables[name].attrs for name in names)
        on_tips = estimated or only_tips_have_values(forest, parent) or _averaged(forest, parent)
    if not on_tips:
        return "cells"
    tips = (child_counts(parent) == 0) & (parent >= 0) & valued(forest)
    at_species = (forest.columns.get("branch_length", np.ones(len(parent)))[tips] == 0).all()
    return "individuals" if at_species and len(set(parent[tips])) < tips.sum() else "tips"


def rests_on_tips(ds: xr.Dataset, names: Sequence[Hashable], method: str = "auto") -> bool:
    """Load a dataset's variables, and tell whether the statistics would use only the tips."""
    forest = select(ds, names, IncrementOptions()).load()
    return kind_of(ds, names, forest, method) in ("tips", "individuals")


def valued(forest: Forest) -> Bools:
    """Mark the nodes that have both x and y, where each node has one value."""
    return np.asarray((np.isfinite(forest.values[0]) & np.isfinite(forest.values[-1])).any(0))


def _averaged(forest: Forest, parent: Ints) -> bool:
    """Tell whether the inner nodes lie at averages of their neighbours, as reconstructions do."""
    stated = forest.columns.get("branch_length")
    lengths = np.ones(len(parent)) if stated is None else stated.astype(np.float64)
    lengths = np.where((lengths > 0) & (parent >= 0), lengths, np.nan)
    for values in forest.values if len(forest.values[0]) else ():
        first = np.where(np.isfinite(values[0]), values[0], np.nan)
        around, under, n = _roughness(first - first[parent], lengths, parent)
        # Without lengths these may be cells, whose daughters often split what the mother had.
        smooth = stated is not None and min(around, under) < min(0.4, 1 - 3 / max(n, 1) ** 0.5)
        if n >= 10 and (around < 1e-6 or smooth):
            return True
    return False


def _roughness(change: Floats, lengths: Floats, parent: Ints) -> tuple[float, float, int]:
    """Measure how far inner nodes lie from the weighted mean of their neighbours.

    `change` is each node's value less its parent's. Returns the mean squared distance from the mean
    of parent and children, that from the mean of the children alone, and the number of forks used.
    The first two are about 1 for a Brownian walk. A fork is measured against its own branches,
    since the pace often varies over a tree.
    """
    known = np.isfinite(change + lengths)
    drift = change[known].sum() / max(lengths[known].sum(), 1e-300)
    terms = np.array([change, np.ones(len(change)), (change - drift * lengths) ** 2, lengths])
    terms /= lengths
    below = np.array([np.bincount(parent[known], row[known], len(change)) for row in terms])
    forks = known & (below[3] > 1) & (below[2] > 0)
    if not forks.any():
        return np.nan, np.nan, 0
    terms[0] *= -1  # A fork's own step points away from its parent.
    pull, weight, squares, count = np.stack([below + terms, below], 1)[..., forks]
    around, under = (np.minimum(pull**2 / weight / squares, 1) * count).mean(1)
    return around, under, int(forks.sum())


def is_tree_sample(forest: Forest, parent: Ints) -> bool:
    """Tell whether most trees repeat another tree's tip values, as in a posterior sample."""
    single_values = forest.times is None and len(forest.values[0])
    if not single_values or np.count_nonzero(parent < 0) <= forest.n_groups:
        return False
    tips = np.flatnonzero((child_counts(parent) == 0) & valued(forest))
    x, y = (pd.util.hash_array(forest.values[k][0, tips].astype(np.float64)) for k in (0, -1))
    group = forest.columns["group"][tips] if "group" in forest.columns else 0
    rows = pd.DataFrame({"group": group, "root": roots(parent)[tips]})
    # A sum of hashes does not depend on the order of the tips.
    rows["mark"] = ((x * np.uint64(3) + y) >> np.uint64(1)).astype(np.int64)
    trees = rows.groupby(["group", "root"])["mark"].agg(["sum", "nunique", "size"]).reset_index()
    # Small trees of few distinct values are often equal by chance.
    trees = trees[((trees["nunique"] > 3) | (trees["size"] >= 40)) & (trees["group"] >= 0)]
    trees = trees[trees["nunique"] > 1]
    return bool(2 * trees.duplicated(["group", "sum"], keep=False).sum() > len(trees))
