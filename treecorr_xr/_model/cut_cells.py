"""Tell whether the cut cells of a table with one row per cell would bias an answer."""

from collections.abc import Hashable, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from .._typing import Bools, Floats, Ints
from .chunking import first_trees
from .lifetimes import CUT, LATE, WHOLE, lives_of
from .topology import parent_positions
from .two_valued import levels_of

LEAST_WHOLE = 50
"""Fewer whole cells show their trend and spread too loosely to set the cut cells against."""

LEFT_OUT = "founders, dead and late cells are left out, since they would mislead"
LEFT_OUT_SENTENCE = f"{LEFT_OUT.capitalize()}."
"""What a result says if `cut_cells_mislead`, as a clause and as a sentence."""


def cut_cells_mislead(ds: xr.Dataset, names: Sequence[Hashable]) -> bool:
    """Tell whether the variables should be taken from `cycles`.

    They should if founders or dead cells lie far from the whole ones, or if there are late cells
    and a variable goes with the length of the cycle. The answer is no if `cycles` was called
    already, or if the whole cells could not answer instead.
    """
    plain = all(name in ds.variables and ds.variables[name].dims == ("node",) for name in names)
    if not plain or {"cycle_status", "source_node", "time"} & ds.variables.keys():
        return False
    ds = ds.isel(node=first_trees(ds))
    parent, (status, _, duration, _) = parent_positions(ds), lives_of(ds)
    whole, founder = status == WHOLE, parent < 0
    columns = [ds.variables[name].compute() for name in names]
    # Only the cut cells can have died, so a fate needs them.
    if not whole[parent[whole]].any() or any(len(levels_of(v[whole])) < 2 for v in columns):
        return False
    numbers = [v.values for v in columns if v.dtype.kind in "iuf" and len(levels_of(v)) > 2]
    if (status == LATE).any() and any(_follows(v[whole], duration.values[whole]) for v in numbers):
        return True
    cuts = founder, (status == CUT) & ~founder
    generation = ds.variables["node_generation"].values
    return any(
        _differ(values, generation, status != CUT, cut) for values in numbers for cut in cuts
    )


def _follows(values: Floats, duration: Floats) -> bool:
    """Tell whether values go with the length of the cycle, by which the movie's end selects."""
    ranks = pd.DataFrame({"values": values, "duration": duration}).dropna().rank()
    return bool(abs(ranks.corr().to_numpy()[0, 1]) > max(0.2, 3 / np.sqrt(len(ranks) + 1)))


def _differ(values: Floats, generation: Ints, whole: Bools, cut: Bools) -> bool:
    """Tell whether some cut cells lie far from the whole ones' trend, as founders' lifetimes do."""
    whole, cut = whole & np.isfinite(values), cut & np.isfinite(values)
    if whole.sum() < LEAST_WHOLE or not np.ptp(generation[whole]) or not cut.any():
        return False
    left = values - generation * np.polyfit(generation[whole], values[whole], 1)[0]
    usual, others = left[whole], left[cut]
    near, far = (np.median(abs(part - np.median(usual))) for part in (usual, others))
    return bool(far > near * (2 + 4 / np.sqrt(others.size)))
