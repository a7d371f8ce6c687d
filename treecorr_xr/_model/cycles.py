"""`cycles`: one value for each whole cell cycle."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, check_choice, nearest, warn
from .._messages import Option
from .._typing import Array, Floats
from . import lifetimes
from .cleaning import without_codes
from .lifetimes import CUT, LATE, PIECE, WHOLE, first, last, median
from .notes import notes_of
from .schema import FIELDS, check_lengths, in_time_order, numeric_variables, tree_shaped
from .transforms import collapse


def _mean(values: Floats) -> Floats:
    """Give the mean along the last axis, ignoring NaN."""
    mean = np.nansum(values, -1) / np.count_nonzero(~np.isnan(values), axis=-1)
    # Rounding must not move a constant, such as a dose, that `by=` will group by.
    return np.asarray(np.clip(mean, np.fmin.reduce(values, -1), np.fmax.reduce(values, -1)))


def _change(values: Floats) -> Floats:
    """Give the last value less the first along the last axis, or NaN for fewer than two."""
    enough = np.count_nonzero(~np.isnan(values), axis=-1) > 1
    return np.where(enough, last(values) - first(values), np.nan)


def _linear_rate(values: Floats, times: Floats) -> Floats:
    """Give the least-squares slope of values on times along the last axis, ignoring NaN."""
    lacking = np.isnan(values) | np.isnan(times)
    v, t = (np.where(lacking, np.nan, array) for array in (values, times))
    v, t = (array - _mean(array)[..., None] for array in (v, t))
    return _mean(v * t) / _mean(t * t)


def _exponential_rate(values: Floats, times: Floats) -> Floats:
    """Give the slope of log(values) on times, or NaN if any value is 0 or less."""
    # Skipping the values that have no logarithm would bias the rate.
    return np.where((values <= 0).any(-1), np.nan, _linear_rate(np.log(values), times))


_LEVELS = {"mean": _mean, "median": median, "first": first, "last": last, "change": _change}
_RATES = {"linear_rate": _linear_rate, "exponential_rate": _exponential_rate}
SUMMARIES = (*_LEVELS, *_RATES, "duration")


def cycles(
    ds: xr.Dataset,
    /,
    summary: str = "mean",
    *,
    whole: bool = True,
    **named: tuple[Hashable, str] | str,
) -> xr.Dataset:
    """Give each cell one value for its cycle, from its birth to its division.

    A series is summed up in one value. Padding, and values that are missing or infinite, are
    skipped. A table with one row per cell keeps its values. Dask arrays stay lazy.

    Two kinds of cells would mislead, and are left missing. A "cut" cell was not seen from her birth
    to her division, as are founders, dead cells, the last cells of a movie and the pieces of a
    broken track. A "late" cell was born so near the end of her lineage that under 99% of cycles
    would have finished, so that only the quick ones among such cells are whole.

    Parameters
    ----------
    summary
        What to take of every series, unless results are named: "mean", "median", "first", "last",
        "change" (last minus first), "linear_rate" or "exponential_rate" (the least-squares slope
        of the values, or of their logarithms, against `clock`), or "duration".
    whole
        False keeps the values of cut and late cells too.
    **named
        Each result as `name=(variable, summary)`, or `name="duration"`. A duration runs from a
        cell's first frame to her daughters' first, in the units of `clock` or else in frames.

    Returns
    -------
    The same nodes without `time`. Beside series, what had one value per cell already stays as it
    is. So does text that never changes within a cell. The coordinate `cycle_status` is "whole",
    "cut" or "late", and the attributes `cells_whole`, `cells_cut` and `cells_late` count these.
    Where times are known, the coordinate `birth_time` holds each cell's time of birth.

    References
    ----------
    Kaplan, E. L. and Meier, P. (1958). Nonparametric estimation from incomplete observations.
    Journal of the American Statistical Association 53, 457-481.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0, 1], {"size": [[3.0, 4.0], [2.0, 3.0, 4.5], [2.2, 3.1]]})
    >>> ds.treecorr.cycles(added=("size", "change")).added.values
    array([nan, 2.5, nan])
    """
    check_choice("summary", summary, SUMMARIES)
    check_choice("whole", whole, (True, False))
    ds = in_time_order(collapse(tree_shaped(ds)))
    if named and summary != "mean":
        raise ValueError("Give one summary for all series, or name each result, but not both.")
    series = [name for name in numeric_variables(ds) if "time" in ds.variables[name].dims]
    wanted: dict[Hashable, tuple[Hashable, str]] = {name: (name, summary) for name in series}
    if named or summary == "duration":
        requests = named or {"duration": "duration"}
        wanted = {key: _request(key, value, ds, series) for key, value in requests.items()}
    check_lengths(ds, [name for name, how in wanted.values() if how != "duration"])
    is_table = not ds.sizes.get("time")
    lives = lifetimes.lives_of(ds := ds.drop_dims("time", errors="ignore") if is_table else ds)
    if is_table and (wanted or summary != "mean") and not (wanted and lives.timed):
        raise TreeDataError(
            "Summaries are made from series, and durations from times of birth, but the dataset "
            f"has none. If a cell has several rows, read the table with {Option('time')} naming "
            "its time column."
        )

    result = ds.drop_dims("time", errors="ignore").assign_coords(_labels(ds))
    if "cycle_status" in ds.variables:
        kept = ds.variables["cycle_status"] == "whole"
    else:
        status = xr.Variable("node", lives.status)
        status = status.chunk(lives.birth.chunksizes) if lives.birth.chunks else status
        result, kept = _with_status(result, status), status == WHOLE
    if whole and not kept.any():
        raise TreeDataError(_why_no_cell(bool(np.isin(lives.status, [WHOLE, LATE]).any())))
    values = {name: ds.variables[name] for name in numeric_variables(ds)} if is_table else {}
    values = {name: variable for name, variable in values.items() if variable.dtype != bool}
    for key, (name, how) in wanted.items():
        cells = lives.duration if how == "duration" else _reduce(ds, name, how)
        values[key] = xr.Variable(cells.dims, cells.data, _attrs(ds, name, how, key != name))
    values = {key: v.where(_in_chunks_of(v, kept)) if whole else v for key, v in values.items()}
    if is_table and values and not any(v.chunks or v.notnull().any() for v in values.values()):
        raise TreeDataError("No cell that has a mother and a daughter has any value.")
    result = result.drop_vars([key for key in values if key in result.coords]).assign(values)
    if "birth_time" not in result.variables and lives.timed:
        result.coords["birth_time"] = "node", lives.birth.data, _attrs(ds, None, "duration", True)
    return result


def _in_chunks_of(values: xr.Variable, mask: xr.Variable) -> xr.Variable:
    """Give the mask the same chunks of nodes as the values, if those are lazy."""
    return mask.chunk({"node": values.chunksizes["node"]}) if values.chunks else mask


def _with_status(ds: xr.Dataset, status: xr.Variable) -> xr.Dataset:
    """Add the coordinate `cycle_status`, with the counts of whole, cut and late cells in attrs."""
    kinds, code = np.array(["whole", "cut", "late", "cut"], object), status.values
    *counts, n_pieces = (np.count_nonzero(code == kind) for kind in (WHOLE, CUT, LATE, PIECE))
    counts[CUT] += n_pieces
    notes = [
        f"Of {len(code):,} cells, {counts[0]:,} have a whole cycle, {counts[1]:,} were not seen "
        f"from birth to division, and {counts[2]:,} were born too late for a long cycle to finish."
    ]
    if n_pieces:
        notes.append(
            f"{n_pieces:,} of the cut cells are an only daughter or her mother, who seem to be "
            f"pieces of one track. Reading with {Option('only_child', 'gap')} joins such pieces."
        )
    attrs = {f"cells_{kinds[kind]}": int(count) for kind, count in enumerate(counts)}
    labels = xr.apply_ufunc(kinds.take, status, dask="parallelized", output_dtypes=[object])
    ds = ds.assign_coords(cycle_status=labels)
    return ds.assign_attrs(attrs | notes_of([ds], *notes))


def _why_no_cell(some_are_whole: bool) -> str:
    """Give the message for data without a usable cell.

    `some_are_whole` says that some cells were seen from birth to division, but were born too late.
    """
    cause = "No cell was seen from her birth to her division."
    if some_are_whole:
        cause = (
            "The movie is too short: no cell was born early enough for nearly all cycles to "
            "finish, so the cells that did divide are the quick ones."
        )
    everything = Option("whole", False)
    remedy = f" {everything} takes what was seen, and marks each cell in 'cycle_status'."
    return cause + remedy * everything.offered


def _request(
    key: str, request: object, ds: xr.Dataset, series: list[Hashable]
) -> tuple[Hashable, str]:
    """Check one named result of `cycles`, and give its variable and its summary."""
    if key in FIELDS or key in ds.dims:
        raise ValueError(f"{key!r} cannot name a result: the data model uses that name.")
    if isinstance(request, str) and request == "duration":
        return None, request
    if not (isinstance(request, tuple | list) and len(request) == 2):
        raise ValueError(
            f"{key} must be a variable and a summary, as in {Option(key, ('size', 'first'))}, "
            f"not {request!r}."
        )
    name, how = request
    check_choice(f"The summary of {key}", how, SUMMARIES)
    variable = ds.variables.get(name)
    if variable is None:
        raise TreeDataError(f"There is no variable {name!r}. {nearest(name, series)}")
    if how != "duration" and ("time" not in variable.dims or variable.dtype.kind not in "biuf"):
        others = nearest(name, [other for other in series if other != name])
        raise TreeDataError(f"{name!r} is not a series of numbers. {others}")
    return name, how


def _reduce(ds: xr.Dataset, name: Hashable, how: str) -> xr.Variable:
    """Reduce each cell's series of `name` to one value, by the summary `how`."""
    values = without_codes(ds.variables[name].to_base_variable()).astype(np.float64)
    values = values.where(lifetimes.observed(ds) & (abs(values) < np.inf))
    if how in _LEVELS:
        return lifetimes.along_time(partial(_quietly, _LEVELS[how]), values)
    if how == "exponential_rate" and values.chunks is None and (values <= 0).any():
        warn(
            f"{name!r} has values of 0 or less, so those cells have no exponential rate. "
            "Use 'linear_rate', or mask the values."
        )
    return lifetimes.along_time(partial(_quietly, _RATES[how]), values, lifetimes.frame_times(ds))


def _quietly(reduce: Callable[..., Floats], *arrays: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):  # Too few values give NaN.
        return reduce(*arrays)


def _attrs(ds: xr.Dataset, name: Hashable, how: str, renamed: bool) -> dict[str, Any]:
    """Give the attributes, with the units, of the summary `how` of the variable `name`.

    A result that is `renamed` keeps only the units.
    """
    attrs = {} if how == "duration" else dict(ds.variables[name].attrs)
    unit, tick = attrs.pop("units", None), lifetimes.time_unit(ds)
    if how == "duration":
        unit = tick
    elif how in _RATES:
        above = unit if how == "linear_rate" else "1"
        unit = f"{above}/{tick}" if above and tick else None
    if renamed:
        attrs = {}
    elif how != "mean":
        attrs["long_name"] = f"{attrs.get('long_name', name)} ({how.replace('_', ' ')})"
    return attrs | ({"units": unit} if unit else {})


def _labels(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Give one label per cell for each text series that never changes within a cell."""
    labels = {}
    for name, variable in ds.variables.items():
        if set(variable.dims) == {"node", "time"} and variable.dtype.kind in "OUT":
            label = lifetimes.along_time(_label, variable, lifetimes.observed(ds), dtype=object)
            if label.notnull().all():
                labels[name] = label
    return labels


def _label(text: Array, observed: Array) -> Array:
    """Give the one text in each row, and None where there are several."""
    text = np.where(pd.isna(text) | ~observed, "", text.astype(object))
    label = np.take_along_axis(text, (text != "").argmax(-1)[..., None], -1)
    several = ((text != label) & (text != "")).any(-1)
    label[several] = None
    return label[..., 0]
