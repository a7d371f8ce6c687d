"""When each cell lived, and whether the movie shows its whole cycle."""

import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._typing import Array, Bools, Floats, Ints
from .schema import FIELDS, numeric_variables, series_lengths
from .topology import child_counts, parent_positions, roots, sum_down

LEEWAY = 2.5
"""A birth is seen if it lies within this many frames of the one after the mother's last."""

TWO_CYCLES = 1.5
"""A mother and her only daughter are two cells if they span at least this many usual lives."""

FINISHED = 0.99
"""A cell counts if she was born early enough for this share of all cycles to end in the movie."""

MARGIN = 1.4
"""A movie is too short unless it could show a cycle of this many times the lives' 95% quantile."""


class Lives(NamedTuple):
    """One value for each cell. Times are NaN where they are not known."""

    start: Floats  # when she was first seen
    duration: Floats  # until she divided, or else was last seen
    born: Bools  # whether her birth was seen
    whole: Bools  # whether her division was seen too
    pieces: Bools  # those that would be whole, but seem to be parts of one track


def observed(ds: xr.Dataset) -> xr.Variable:
    """Mark what is not padding, as (node, time). It is lazy if the dataset is."""
    lengths = xr.Variable("node", series_lengths(ds))
    for variable in ds.variables.values():
        if "time" in variable.dims and "node" in variable.chunksizes:
            lengths = lengths.chunk({"node": variable.chunksizes["node"]})
            break
    return lengths > xr.Variable("time", np.arange(ds.sizes["time"]))


def frame_times(ds: xr.Dataset) -> xr.Variable:
    """Give the time of each observation: `clock`, with dates in seconds, or else its frame."""
    clock = ds.variables.get("clock")
    if clock is None or "time" not in clock.dims:
        clock = xr.Variable("time", np.asarray(ds.get_index("time")))
    times: xr.Variable = _as_numbers(clock).where(observed(ds))
    return times.transpose("node", "time")


def _as_numbers(times: xr.Variable) -> xr.Variable:
    if times.dtype.kind in "mM":
        times = (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")
    return times.astype(np.float64)


def time_unit(ds: xr.Dataset) -> str | None:
    """Give the unit of `frame_times`, if it is known."""
    clock = ds.variables.get("clock")
    if clock is None or "time" not in clock.dims:
        return "frame" if "time" in ds.dims else None
    return "second" if clock.dtype.kind in "mM" else clock.attrs.get("units")


def along_time(reduce: Callable[..., Floats], *series: xr.Variable) -> xr.Variable:
    """Reduce each series, which `reduce` gets along its last axis. Dask arrays stay lazy."""
    reduced: xr.Variable = xr.apply_ufunc(
        reduce,
        *(v if v.chunks is None else v.chunk({"time": -1}) for v in series),
        input_core_dims=[["time"]] * len(series),
        dask="parallelized",
        output_dtypes=[np.float64],
        keep_attrs=False,
    )
    return reduced


def first(values: Floats) -> Floats:
    """Give the first value along the last axis that is not missing."""
    return _at(values, (~np.isnan(values)).argmax(-1))


def last(values: Floats) -> Floats:
    """Give the last value along the last axis that is not missing."""
    return first(values[..., ::-1])


def median(values: Floats) -> Floats:
    """Give the median along the last axis of what is not missing."""
    ordered, n = np.sort(values), np.count_nonzero(~np.isnan(values), axis=-1)
    return (_at(ordered, (n - 1) // 2) + _at(ordered, n // 2)) / 2


def _at(values: Floats, position: Array) -> Floats:
    return np.take_along_axis(values, np.expand_dims(position, -1), -1)[..., 0]


def _interval(times: Floats) -> Floats:
    return median(np.diff(times, append=np.nan))


def lives_of(ds: xr.Dataset) -> Lives:
    """Find when each cell lived, from her series or her row. `time` must be in order."""
    parent = parent_positions(ds)
    if "time" in ds.dims:
        return _lives_in_series(ds, parent)
    start, end = table_times(ds) or np.full((2, len(parent)), np.nan)
    whole = (parent >= 0) & (child_counts(parent) > 0)
    return Lives(start, end - start, parent >= 0, whole, np.zeros_like(whole))


def _lives_in_series(ds: xr.Dataset, parent: Ints) -> Lives:
    times, timed = frame_times(ds), "clock" in ds.variables
    in_view = xr.Variable((), not timed)  # Readers put empty frames before a late daughter.
    for name in numeric_variables(ds) if timed else ():
        if "time" in (series := ds.variables[name]).dims:
            in_view = in_view | series.notnull().any(set(series.dims) - {"node", "time"})
    spans = [along_time(f, times) for f in (first, last, _interval)]
    spans.append(along_time(first, times.where(in_view)))
    start, end, frame, seen = (
        v.values for v in xr.Dataset(dict(enumerate(spans))).compute().values()
    )
    if (known := frame > 0).any():
        frame = np.where(known, frame, np.median(frame[known]))
    present = series_lengths(ds) > 0
    born = np.flatnonzero((parent >= 0) & present & present[parent])
    mother, budded = parent[born], np.empty(0, np.int64)
    duration = np.where(present, end - start + frame if timed else ds["n_obs"].values, np.nan)
    if (start[born] > start[mother]).any():
        gap = (np.fmax(seen, start)[born] - end[mother]) / np.maximum(
            frame[born], frame[mother]
        ) - 1
        budded = mother[gap < -LEEWAY]  # She lived on, so her series holds more than one cycle.
        born, mother = (nodes[~(gap > LEEWAY)] for nodes in (born, mother))
        division = np.full(len(parent), np.nan)
        np.fmin.at(division, mother, start[born])
        division[budded] = np.nan
        duration = np.where(np.isnan(division), duration, division - start)
    else:  # Frames, or a clock that starts anew in each cell, count from the root.
        start = sum_down(parent, np.nan_to_num(duration)) - duration
    is_born, divided, is_budded = (
        np.isin(np.arange(len(parent)), k) for k in (born, mother, budded)
    )
    whole = is_born & divided & ~is_budded
    pieces = _pieces(parent, born[~is_budded[mother]], whole, duration)
    return Lives(start, duration, is_born, whole & ~pieces, pieces)


def _pieces(parent: Ints, born: Ints, whole: Bools, duration: Floats) -> Bools:
    """Mark mothers and their only daughters that seem to be one cell, which a tracker lost.

    Together they live too briefly for two cycles, by the cells that have a sister and two
    daughters. Without such cells it is enough that most mothers have two daughters.
    """
    daughters = child_counts(parent)
    only = born[daughters[parent[born]] == 1]
    usual = np.count_nonzero(daughters > 1) < len(only)  # as in a mother machine
    if (sure := whole & (daughters > 1) & (daughters[parent] > 1)).any():
        brief = duration[only] + duration[parent[only]] < TWO_CYCLES * np.median(duration[sure])
        only = only[brief & (whole[only] & whole[parent[only]] if usual else True)]
    elif usual:
        only = only[:0]
    return whole & np.isin(np.arange(len(parent)), [only, parent[only]])


def table_times(ds: xr.Dataset) -> tuple[Floats, Floats] | None:
    """Give each cell's times of birth and of her end, if a table with one row per cell has them.

    The columns are known by their values. A time of birth rises from mother to daughter, and either
    its name says what it is, or another column agrees as the mother's time of division or her
    lifetime. Without such a column a cell ends at her daughters' birth, and a leaf at NaN.
    """
    parent = parent_positions(ds)
    daughters = np.flatnonzero(parent >= 0)
    some = daughters[:: len(daughters) // 2000 + 1]
    columns = {
        name: _as_numbers(variable.to_base_variable())
        for name, variable in ds.variables.items()
        if variable.dims == ("node",) and variable.dtype.kind in "iufM"
        if name not in FIELDS or name == "clock"
    }
    of_mothers = {name: column[parent[some]].values for name, column in columns.items()}
    found = None
    for name, column in columns.items():
        life = column[some].values - of_mothers[name]
        if not (known := np.isfinite(life)).any() or np.mean(life[known] > 0) < 0.95:
            continue
        named = bool(re.search("birth|born", str(name), re.IGNORECASE))
        for other, values in of_mothers.items():
            for lifetime, since in (values - of_mothers[name], 0.0), (values, column):
                if other != name and _agree(lifetime, life, named):
                    return column.values, (columns[other] + since).values
        if named and found is None:
            found = column.values, np.full(len(parent), np.nan)
            np.fmin.at(found[1], parent[daughters], found[0][daughters])
    return found


def _agree(stated: Floats, life: Floats, expected: bool) -> bool:
    """Tell whether stated lifetimes are those between the births, but for a frame or so."""
    known = np.isfinite(stated + life)
    if known.sum() < (1 if expected else 5):
        return False
    both = np.array([stated - life, life])[:, known]
    offset, usual = middle = np.median(both, 1)
    error, spread = np.quantile(abs(both - middle[:, None]), 0.9, 1)
    return bool(abs(offset) <= usual / 3 and error <= spread / 4 and (spread > 0 or expected))


def with_birth_time(ds: xr.Dataset) -> xr.Dataset:
    """Add the coordinate `birth_time` to a table that has this time under another name."""
    if "birth_time" in ds.variables or (times := table_times(ds)) is None:
        return ds
    return ds.assign_coords(birth_time=("node", times[0]))


def born_late(lives: Lives, parent: Ints) -> Bools:
    """Mark the cells born so near the end of their lineage that only a short cycle could finish.

    The distribution of lives is Kaplan and Meier's estimate, among the cells that divide at all. If
    the movie does not show where that distribution ends, every cell is late.
    """
    root, end = roots(parent), np.full(len(parent), np.nan)
    np.fmax.at(end, root, lives.start + np.nan_to_num(lives.duration))
    time_left = end[root] - lives.start
    watched = np.where(np.isnan(lives.duration), time_left, lives.duration)
    known = lives.born & ~lives.pieces & np.isfinite(watched)
    if not (known & lives.whole).any():
        return np.zeros(len(parent), bool)
    order = np.lexsort((lives.whole[known], watched[known]))  # A division shows a frame later.
    watched, divided = watched[known][order], lives.whole[known][order]
    undivided = np.cumprod(1 - divided / np.arange(len(order), 0, -1))
    shares = np.array([0.95, FINISHED]) * (1 - undivided[-1])
    long_life, longest_life = watched[np.searchsorted(1 - undivided, shares)]
    too_short = np.nanmax(time_left[known]) < MARGIN * long_life
    return np.asarray((time_left <= longest_life) | too_short)
