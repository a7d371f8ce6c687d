"""`cycles`: sum up each cell's series in one value."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, check_choice, listing, nearest, warn
from .._messages import Option
from .._typing import Floats
from . import lifetimes
from .lifetimes import first, last, median
from .schema import FIELDS, check_lengths, describer, in_time_order, numeric_variables, tree_shaped
from .transforms import collapse


def _mean(values: Floats) -> Floats:
    mean = np.nansum(values, -1) / np.count_nonzero(~np.isnan(values), axis=-1)
    # Rounding must not move a constant, such as a dose, that `by=` will group by.
    return np.asarray(np.clip(mean, np.fmin.reduce(values, -1), np.fmax.reduce(values, -1)))


def _change(values: Floats) -> Floats:
    enough = np.count_nonzero(~np.isnan(values), axis=-1) > 1
    return np.where(enough, last(values) - first(values), np.nan)


def _linear_rate(values: Floats, times: Floats) -> Floats:
    lacking = np.isnan(values) | np.isnan(times)
    v, t = (np.where(lacking, np.nan, own) for own in (values, times))
    v, t = (own - _mean(own)[..., None] for own in (v, t))
    return _mean(v * t) / _mean(t * t)


def _exponential_rate(values: Floats, times: Floats) -> Floats:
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

    Padding, and values that are missing or infinite, are skipped. Dask arrays stay lazy.

    Parameters
    ----------
    summary
        What to take of every series, unless results are named: "mean", "median", "first", "last",
        "change" (last minus first), "linear_rate" or "exponential_rate" (the least-squares slope
        of the values, or of their logarithms, against `clock`), or "duration".
    whole
        Leave missing the cells whose birth or division was not seen, such as the first and last
        of a movie, or the pieces of a broken track. Their values cover only part of a cycle.
    **named
        Each result as `name=(variable, summary)`, or `name="duration"`. A duration runs from a
        cell's first frame to her daughters' first, in the units of `clock` or else in frames.

    Returns
    -------
    The same nodes without `time`. What had one value per cell already stays as it is, and so does
    text that never changes within a cell.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0, 1], {"size": [[3.0, 4.0], [2.0, 3.0, 4.5], [2.2]]})
    >>> ds.treecorr.cycles(added=("size", "change")).added.values
    array([nan, 2.5, nan])
    """
    check_choice("summary", summary, SUMMARIES)
    check_choice("whole", whole, (True, False))
    ds = in_time_order(collapse(tree_shaped(ds)))
    if not ds.sizes.get("time"):
        raise TreeDataError(
            "Cycles are made from series, but the dataset has none. If a cell has several rows, "
            f"read the table with {Option('time')} naming its time column."
        )
    if named and summary != "mean":
        raise ValueError("Give one summary for all series, or name each result, but not both.")
    series = [name for name in numeric_variables(ds) if "time" in ds.variables[name].dims]
    wanted: dict[Hashable, tuple[Hashable, str]]
    if named or summary == "duration":
        requests = named or {"duration": "duration"}
        wanted = {key: _request(key, value, ds, series) for key, value in requests.items()}
    else:
        wanted = {name: (name, summary) for name in series}

    used = {name: None for name, how in wanted.values() if how != "duration"}
    check_lengths(ds, used)
    lives = lifetimes.lifetimes(ds)
    if whole and (pieces := np.flatnonzero(lives.pieces)).size:
        some = listing([describer(ds)(k) for k in pieces[:3]])
        warn(
            f"{pieces.size:,} cells, such as {some}, are left missing: each is an only daughter or "
            "her mother, and the two seem to be pieces of one track. If the tracker lost a cell "
            f"and found it again, read the file with {Option('only_child', 'gap')} to join them."
        )
    if whole and not lives.whole.any():
        parts = Option("whole", False)
        warn(
            "No cell was seen from its birth to its division, so every value is missing."
            + f" Use {parts} to take the parts that were seen." * parts.offered
        )
    result = ds.drop_dims("time")
    for name, label in _labels(ds).items():
        result = result.assign_coords({name: label})
    for key, (name, how) in wanted.items():
        cells = xr.Variable("node", lives.duration) if how == "duration" else _reduce(ds, name, how)
        cells = cells.where(xr.Variable("node", lives.whole)) if whole else cells
        cells.attrs = _attrs(ds, name, how, renamed=key != name)
        result = result.drop_vars([key], errors="ignore").assign({key: cells})
    return result


def _request(
    key: str, request: object, ds: xr.Dataset, series: list[Hashable]
) -> tuple[Hashable, str]:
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
    values = ds.variables[name].to_base_variable().astype(np.float64)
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


def _attrs(ds: xr.Dataset, name: Hashable, how: str, *, renamed: bool) -> dict[str, Any]:
    own = {} if how == "duration" else dict(ds.variables[name].attrs)
    unit, tick = own.pop("units", None), lifetimes.time_unit(ds)
    if how == "duration":
        unit = tick
    elif how in _RATES:
        above = unit if how == "linear_rate" else "1"
        unit = f"{above}/{tick}" if above and tick else None
    if renamed:
        own = {}
    elif how != "mean":
        own["long_name"] = f"{own.get('long_name', name)} ({how.replace('_', ' ')})"
    return own | ({"units": unit} if unit else {})


def _labels(ds: xr.Dataset) -> dict[Hashable, xr.Variable]:
    """Give the text series that never change within a cell, so that `by=` can still use them."""
    labels = {}
    for name, variable in ds.variables.items():
        if set(variable.dims) == {"node", "time"} and variable.dtype.kind in "OUT":
            text = variable.transpose("node", "time").values.astype(object)
            text[pd.isna(text) | ~lifetimes.observed(ds).values] = ""
            label = text[np.arange(len(text)), (text != "").argmax(1)]
            if ((text == label[:, None]) | (text == "")).all():
                labels[name] = xr.Variable("node", label)
    return labels
