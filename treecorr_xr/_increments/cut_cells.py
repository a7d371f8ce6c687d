"""Leave out the cells that the movie cuts, where their single values would bias an answer."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._model.chunking import first_trees, map_trees
from .._model.cycles import cycles
from .._model.lifetimes import CUT, LATE, WHOLE, lives_of
from .._model.topology import child_counts, parent_positions
from .._model.two_valued import zero_and_one
from .._typing import Bools, Floats, Ints
from .choices import rests_on_tips
from .covariates import cut_by_movie

LEAST_WHOLE = 50
"""Fewer whole cells show their trend and spread too loosely to set the cut cells against."""

LEFT_OUT = "founders, dead and late cells are left out, since they would mislead"
LEFT_OUT_SENTENCE = f"{LEFT_OUT.capitalize()}."
"""What a result says if `cut_cells_mislead`, as a clause and as a sentence."""


def without_cut_cells(
    ds: xr.Dataset, names: Sequence[Hashable], method: str = "auto"
) -> tuple[xr.Dataset, bool]:
    """Give the dataset with misleading cut cells made missing, and whether `cycles` was applied.

    What `ds.mean("time")` left of a cut cell covers a part of her cycle, which all her variables
    share, and is always blanked. A two-valued variable, such as a fate, is no mean and stays.
    `method` is the option `increments`.
    """
    if "n_obs" in ds.variables and not {"time", "cycle_status"} & {*ds.variables, *ds.dims}:
        (cut,) = map_trees(_cut_short, ds, [ds.variables["n_obs"].to_base_variable()], [bool])
        means = [k for k in names if k in ds.data_vars and ds.variables[k].dtype.kind == "f"]
        ds = ds.assign({k: ds[k].where(~cut) for k in means if not zero_and_one(ds.variables[k])})
    return (cycles(ds), True) if cut_cells_mislead(ds, names, method) else (ds, False)


def _cut_short(parent: Ints, n_obs: Ints) -> Bools:
    return cut_by_movie(n_obs, parent >= 0, child_counts(parent) > 0, 0 * parent)


def cut_cells_mislead(ds: xr.Dataset, names: Sequence[Hashable], method: str = "auto") -> bool:
    """Tell whether the variables should be taken from `cycles`.

    They should if founders or dead cells lie far from the whole ones, or if there are late cells
    and a variable goes with the length of the cycle. The answer is no if `cycles` was called
    already, on a phylogeny, or if the whole cells could not answer instead.
    """
    plain = all(name in ds.variables and ds.variables[name].dims == ("node",) for name in names)
    if not plain or {"cycle_status", "source_node", "time"} & ds.variables.keys():
        return False
    ds = ds.isel(node=first_trees(ds, names))
    parent, values = parent_positions(ds), {name: ds.variables[name].values for name in names}
    if any(pd.isna(column[parent[parent >= 0]]).all() for column in values.values()):
        return False  # No mother has a value, as on a phylogeny.
    status, _, duration, _ = lives_of(ds)
    whole, founder = status == WHOLE, parent < 0
    columns = {name: pd.Series(column) for name, column in values.items()}
    # Only the cut cells can have died, so a fate needs them.
    varied = all(column[whole & (column != "")].nunique() > 1 for column in columns.values())
    if not (varied and whole[parent[whole]].any()):
        return False
    columns = {k: v for k, v in columns.items() if v.dtype.kind in "iuf" and v.nunique() > 2}
    numbers = [column.to_numpy() for column in columns.values()]
    late, generation = LATE in status, ds.variables["node_generation"].values
    uncut, cuts = status != CUT, (founder, (status == CUT) & ~founder)
    mislead = late and any(_follows(v[whole], duration.values[whole]) for v in numbers)
    mislead |= any(_differ(v, generation, uncut, cut) for v in numbers for cut in cuts)
    return mislead and not rests_on_tips(ds, list(columns), method)


def _follows(values: Floats, duration: Floats) -> bool:
    """Tell whether values clearly correlate, by rank, with the duration of the cell cycle."""
    ranks = pd.DataFrame({"values": values, "duration": duration}).dropna().rank()
    return bool(abs(ranks.corr().to_numpy()[0, 1]) > max(0.2, 3 / np.sqrt(len(ranks) + 1)))


def _differ(values: Floats, generation: Ints, whole: Bools, cut: Bools) -> bool:
    """Tell whether `cut` cells lie far from the `whole` cells' linear trend over generations."""
    whole, cut = whole & np.isfinite(values), cut & np.isfinite(values)
    if whole.sum() < LEAST_WHOLE or not np.ptp(generation[whole]) or not cut.any():
        return False
    left = values - generation * np.polyfit(generation[whole], values[whole], 1)[0]
    usual, others = left[whole], left[cut]
    near, far = (np.median(abs(part - np.median(usual))) for part in (usual, others))
    return bool(far > near * (2 + 4 / np.sqrt(others.size)))
