"""When each cell lived, and whether the movie shows its whole cycle."""

import re
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._typing import Array, Bools, Floats, Ints
from .chunking import map_trees
from .schema import FIELDS, numeric_variables
from .topology import child_counts, locate, parent_positions, roots, sum_down

LEEWAY = 2.5
"""A birth is seen if it lies within this many frames of the one after the mother's last."""

TWO_CYCLES = 1.5
"""A mother and her only daughter are two cells if they span at least this many usual lives."""

FINISHED = 0.99
"""A cell counts if she was born early enough for this share of all cycles to end in the movie."""

MARGIN = 1.4
"""A movie is too short unless it could show a cycle of this many times the lives' 95% quantile."""

WHOLE, CUT, LATE, PIECE = range(4)
"""The status of a cell. A piece would be whole, but seems to be a part of a broken track."""


class Lives(NamedTuple):
    """One value for each cell. Times are NaN where they are not known."""

    status: Array  # one byte for each cell
    birth: xr.Variable  # lazy on a large store, as is the duration
    duration: xr.Variable  # until she divided, or else was last seen
    timed: bool  # whether any time is known


def observed(ds: xr.Dataset) -> xr.Variable:
    """Mark the observations that are not padding, as (node, time). Lazy if the dataset is."""
    lengths = ds.variables["n_obs"].to_base_variable()
    for variable in ds.variables.values():
        if "time" in variable.dims and "node" in variable.chunksizes:
            lengths = lengths.chunk({"node": variable.chunksizes["node"]})
            break
    return lengths > xr.Variable("time", np.asarray(ds.get_index("time")))


def frame_times(ds: xr.Dataset) -> xr.Variable:
    """Give the time of each observation: `clock`, with dates in seconds, or else its frame."""
    clock = ds.variables.get("clock")
    if clock is None or "time" not in clock.dims:
        clock = xr.Variable("time", np.asarray(ds.get_index("time")))
    times: xr.Variable = _as_numbers(clock).where(observed(ds))
    return times.transpose("node", "time")


def _as_numbers(times: xr.Variable) -> xr.Variable:
    """Convert times to floats, with dates and durations in seconds."""
    if times.dtype.kind in "mM":
        times = (times - np.zeros((), times.dtype)) / np.timedelta64(1, "s")
    return times.astype(np.float64)


def time_unit(ds: xr.Dataset) -> str | None:
    """Give the unit of `frame_times`, if it is known."""
    clock = ds.variables.get("clock")
    if clock is None or "time" not in clock.dims:
        return "frame" if "time" in ds.dims else None
    return "second" if clock.dtype.kind in "mM" else clock.attrs.get("units")


def along_time(
    reduce: Callable[..., Array], *series: xr.Variable, dtype: type = float
) -> xr.Variable:
    """Reduce each series, which `reduce` gets along its last axis. Dask arrays stay lazy."""
    reduced: xr.Variable = xr.apply_ufunc(
        reduce,
        *(v if v.chunks is None else v.chunk({"time": -1}) for v in series),
        input_core_dims=[["time"]] * len(series),
        dask="parallelized",
        output_dtypes=[dtype],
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
    """Give the median along the last axis, ignoring NaN."""
    ordered, n = np.sort(values), np.count_nonzero(~np.isnan(values), axis=-1)
    return (_at(ordered, (n - 1) // 2) + _at(ordered, n // 2)) / 2


def _at(values: Floats, position: Array) -> Floats:
    return np.take_along_axis(values, np.expand_dims(position, -1), -1)[..., 0]


def _interval(times: Floats) -> Floats:
    """Give the median time between two frames, along the last axis."""
    return median(np.diff(times, append=np.nan))


def lives_of(ds: xr.Dataset) -> Lives:
    """Give each cell's status, time of birth and duration, from her series or her table row.

    `time` must be in order.
    """
    unknown = [ds.variables["parent"].to_base_variable() * np.nan] * 2
    times = _series_times(ds) if "time" in ds.dims else _time_columns(ds) or unknown
    judge = partial(_judge, "clock" in ds.variables)
    status, birth, duration = map_trees(judge, ds, times, [np.int8, float, float])
    codes, timed = _loaded([status, times[0].notnull().any()])
    return Lives(codes, birth, duration, bool(timed))


def _loaded(columns: list[xr.Variable], nodes: Ints | slice = slice(None)) -> list[Array]:
    """Read some nodes of all columns in one pass."""
    table = xr.Dataset(dict(enumerate(columns))).isel(node=nodes).compute()
    return [column.values for column in table.values()]


def _judge(
    clocked: bool, parent: Ints, start: Floats, end: Floats, *more: Array
) -> tuple[Array, Floats, Floats]:
    """Give the status, the time of birth and the duration of the cells of some whole trees.

    For series, `more` holds the further arrays of `_series_times`. For a table it is empty.
    """
    if more:
        start, duration, born, status = _in_series(clocked, parent, start, end, *more)
    else:
        born, duration = parent >= 0, _with_divisions(parent, start, end) - start
        status = np.where(born & (child_counts(parent) > 0), WHOLE, CUT)
    whole, seen = status == WHOLE, born & (status != PIECE)
    status[whole & born_late(parent, start, duration, seen, whole)] = LATE
    return status.astype(np.int8), np.where(born, start, np.nan), duration


def _series_times(ds: xr.Dataset) -> list[xr.Variable]:
    """Summarise each cell's series in the six arrays that `_in_series` takes.

    They are her first time, her last time, her interval between frames, the first time at which she
    has a value (by a clock) or a frame (without one), her `n_obs`, and whether she has any frame.
    """
    times, clocked = frame_times(ds), "clock" in ds.variables
    in_view = xr.Variable((), not clocked)  # Readers put empty frames before a late daughter.
    for name in numeric_variables(ds) if clocked else ():
        if "time" in (series := ds.variables[name]).dims:
            in_view = in_view | series.notnull().any(set(series.dims) - {"node", "time"})
    columns = [along_time(reduce, times) for reduce in (first, last, _interval)]
    n_obs = ds.variables["n_obs"].to_base_variable()
    return [*columns, along_time(first, times.where(in_view)), n_obs, observed(ds)[:, 0]]


def _in_series(
    clocked: bool, parent: Ints, start: Floats, end: Floats, *more: Array
) -> tuple[Floats, Floats, Bools, Ints]:
    """Give each cell's start and duration, whether her birth was seen, and her status.

    The arguments from `start` on are the arrays of `_series_times`. `clocked` says that they come
    from `clock` and not from counting frames.
    """
    frame, seen, n_obs, present = more
    usual = np.median(frame[frame > 0]) if (frame > 0).any() else np.nan
    frame = np.where(frame > 0, frame, usual)
    born = np.flatnonzero((parent >= 0) & present & present[parent])
    mother, budded = parent[born], np.empty(0, np.int64)
    duration = np.where(present, end - start + frame if clocked else n_obs, np.nan)
    if (start[born] > start[mother]).any():
        wait = np.fmax(seen, start)[born] - end[mother]
        gap = wait / np.maximum(frame[born], frame[mother]) - 1
        budded = mother[gap < -LEEWAY]  # She lived on, so her series holds more than one cycle.
        born, mother = (nodes[~(gap > LEEWAY)] for nodes in (born, mother))
        division = np.full(len(parent), np.nan)
        np.fmin.at(division, mother, start[born])
        division[budded] = np.nan
        duration = np.where(np.isnan(division), duration, division - start)
    else:  # Frames, or a clock that starts anew in each cell, count from the root.
        start = sum_down(parent, np.nan_to_num(duration)) - duration
    is_born, divided, is_budded = (
        np.bincount(nodes, minlength=len(parent)) > 0 for nodes in (born, mother, budded)
    )
    whole = is_born & divided & ~is_budded
    pieces = _pieces(parent, born[~is_budded[mother]], whole, duration)
    return start, duration, is_born, np.select([pieces, whole], [PIECE, WHOLE], CUT)


def _pieces(parent: Ints, born: Ints, whole: Bools, duration: Floats) -> Bools:
    """Mark mothers and their only daughters that seem to be one cell, which a tracker lost.

    Together they live too briefly for two cycles, by the cells that have a sister and two
    daughters. Without such cells it is enough that most mothers have two daughters.
    """
    daughters = child_counts(parent)
    only = born[daughters[parent[born]] == 1]
    # Only daughters are the rule in a mother machine.
    usual = np.count_nonzero(daughters > 1) < len(only)
    sure = duration[whole & (daughters > 1) & (daughters[parent] > 1)]
    if sure.size:
        brief = duration[only] + duration[parent[only]] < TWO_CYCLES * np.median(sure)
        only = only[brief & (whole[only] & whole[parent[only]] if usual else True)]
    elif usual:
        only = only[:0]
    return whole & np.isin(np.arange(len(parent)), [only, parent[only]])


def table_times(ds: xr.Dataset) -> tuple[Floats, Floats] | None:
    """Give each cell's times of birth and of her end, if a table with one row per cell has them."""
    if not (columns := _time_columns(ds)):
        return None
    birth, end = _loaded(columns)
    return birth, _with_divisions(parent_positions(ds), birth, end)


def _with_divisions(parent: Ints, birth: Floats, end: Floats) -> Floats:
    """Give each cell's time of end, with her daughters' first birth where `end` is NaN."""
    division = np.full(len(parent) + 1, np.nan)
    np.fmin.at(division, parent, birth)
    return np.where(np.isnan(end), division[:-1], end)


def _time_columns(ds: xr.Dataset) -> list[xr.Variable]:
    """Find a table's times of birth and of each cell's end. Only a few thousand rows are read.

    The columns are known by their values. A time of birth rises from mother to daughter, and either
    its name says what it is, or another column agrees as the mother's time of division or her
    lifetime. Without such a column the ends are NaN.
    """
    columns = {
        name: _as_numbers(variable.to_base_variable())
        for name, variable in ds.variables.items()
        if variable.dims == ("node",) and variable.dtype.kind in "iufM"
        if name not in FIELDS or name == "clock"
    }
    n_nodes = ds.sizes["node"]
    some = np.sort(np.random.default_rng(0).choice(n_nodes, min(n_nodes, 4000), replace=False))
    mothers = locate(ds.get_index("node"), ds.variables["parent"][some].values)
    if not columns or (mothers < 0).all():
        return []
    rows, place = np.unique(np.append(mothers, some)[np.tile(mothers >= 0, 2)], return_inverse=True)
    read = zip(columns, _loaded([*columns.values()], rows), strict=True)
    pairs = {name: values[place].reshape(2, -1) for name, values in read}
    found: list[xr.Variable] = []
    for name, (birth, daughters_birth) in pairs.items():
        life = daughters_birth - birth
        if not (known := np.isfinite(life)).any() or np.mean(life[known] > 0) < 0.95:
            continue
        named = bool(re.search("birth|born", str(name), re.IGNORECASE))
        for other, (values, _) in pairs.items():
            for lifetime, since in (values - birth, 0.0), (values, columns[name]):
                if other != name and _agree(lifetime, life, named):
                    return [columns[name], columns[other] + since]
        if named and not found:
            found = [columns[name], columns[name] * np.nan]
    return found


def _agree(stated: Floats, life: Floats, expected: bool) -> bool:
    """Tell whether `stated` lifetimes match `life`, the times between births, to a frame or so.

    Fewer cells are enough if a match is `expected` from the column's name.
    """
    known = np.isfinite(stated + life)
    if known.sum() < (1 if expected else 5):
        return False
    both = np.array([stated - life, life])[:, known]
    offset, usual = middle = np.median(both, 1)
    error, spread = np.quantile(abs(both - middle[:, None]), 0.9, 1)
    return bool(abs(offset) <= usual / 3 and error <= spread / 4 and (spread > 0 or expected))


def with_birth_time(ds: xr.Dataset) -> xr.Dataset:
    """Add the coordinate `birth_time` to a table that has this time under another name."""
    if "birth_time" in ds.variables or not (columns := _time_columns(ds)):
        return ds
    return ds.assign_coords(birth_time=("node", columns[0].data))


def born_late(parent: Ints, start: Floats, duration: Floats, seen: Bools, whole: Bools) -> Bools:
    """Mark the cells born so near the end of their lineage that only a short cycle could finish.

    The cells whose birth was `seen` tell how long cycles are.
    """
    root, end = roots(parent), np.full(len(parent), np.nan)
    np.fmax.at(end, root, start + np.nan_to_num(duration))
    time_left = end[root] - start
    needed = _time_needed(duration[seen], time_left[seen], whole[seen])
    return np.asarray(np.nan_to_num(time_left, nan=np.inf) <= needed)


def _time_needed(duration: Floats, time_left: Floats, whole: Bools) -> float:
    """Give how long a lineage must go on after a birth, for nearly every cycle to finish.

    The distribution of lives is Kaplan and Meier's estimate, among the cells that divide at all. If
    the movie does not show where that distribution ends, no time is enough.
    """
    watched = np.where(np.isnan(duration), time_left, duration)
    if not whole[known := np.isfinite(watched)].any():
        return -np.inf
    order = np.lexsort((whole[known], watched[known]))  # A division shows a frame later.
    watched, divided = watched[known][order], whole[known][order]
    undivided = np.cumprod(1 - divided / np.arange(len(order), 0, -1))
    shares = np.array([0.95, FINISHED]) * (1 - undivided[-1])
    long_life, longest_life = watched[np.searchsorted(1 - undivided, shares)]
    return np.inf if np.nanmax(time_left[known]) < MARGIN * long_life else float(longest_life)
