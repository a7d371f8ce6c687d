"""Variables of a dataset as R's vectors and data frames, and R's arguments as Python's."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from treecorr_xr import TreeDataError
from treecorr_xr._errors import listing
from treecorr_xr._io.r.values import NA_DOUBLE, NA_INTEGER, RValue, named_list, strings
from treecorr_xr._io.r.vectors import SECONDS, elements
from treecorr_xr._typing import Array


def from_array(values: Any, attrs: Mapping[Hashable, Any] | None = None) -> RValue:
    """Turn a flat array into an R vector, with NA for missing values.

    `attrs["r_type"]`, such as "factor" or "integer", restores the type that the values had in R, if
    they still fit it.
    """
    values, attrs = np.asarray(values), attrs or {}
    r_type, kind = attrs.get("r_type"), values.dtype.kind
    missing = pd.isna(values)
    if kind in "OUT":
        text = [None if gap else str(v) or None for v, gap in zip(values, missing, strict=True)]
        if r_type in ("factor", "ordered"):
            return _factor(text, list(attrs.get("levels", [])), r_type)
        return RValue("character", text)
    if kind in "mM":
        origin = values.dtype.type(0, "s")
        seconds = np.where(missing, NA_DOUBLE, (values - origin) / np.timedelta64(1, "s"))
        return _times(seconds, kind, attrs)
    if kind not in "biuf":
        raise TreeDataError(f"R cannot take values of the type {values.dtype}. Convert them.")
    present = values[~missing]
    if kind == "b" or (r_type == "logical" and np.isin(present, (0, 1)).all()):
        return RValue("logical", np.where(missing, NA_INTEGER, values.astype(np.float64)))
    if kind in "iu" or (r_type == "integer" and (present == np.round(present)).all()):
        largest = max(abs(present.min(initial=0).item()), present.max(initial=0).item())
        if largest < 2**31:
            return RValue("integer", np.where(missing, NA_INTEGER, values.astype(np.float64)))
        if largest > 2**53 and kind != "f":  # A double would merge neighbouring ids.
            return RValue("character", [str(number) for number in values.tolist()])
    return RValue("double", np.where(missing, NA_DOUBLE, values.astype(np.float64)))


def _factor(text: list[str | None], levels: list[str], r_type: str) -> RValue:
    """Make an R factor of labels, with None for NA. Labels that `levels` lacks are added to it."""
    levels = list(dict.fromkeys([*levels, *filter(None, text)]))
    codes: dict[str | None, int] = {level: k for k, level in enumerate(levels, 1)}
    classes = list(dict.fromkeys([r_type, "factor"]))
    attrs = {"levels": strings(*levels), "class": strings(*classes)}
    return RValue("integer", [codes.get(label, NA_INTEGER) for label in text], attrs)


def _times(seconds: Array, kind: str, attrs: Mapping[Hashable, Any]) -> RValue:
    """Make an R `difftime` of durations (NumPy's kind "m"), and else a `Date` or a `POSIXct`."""
    if kind == "m":
        return RValue("double", seconds, {"class": strings("difftime"), "units": strings("secs")})
    if attrs.get("r_type") == "Date":
        days = np.where(np.isnan(seconds), NA_DOUBLE, np.nan_to_num(seconds) / SECONDS["Date"])
        return RValue("double", days, {"class": strings("Date")})
    zone = strings(attrs.get("tzone", "UTC"))
    return RValue("double", seconds, {"class": strings("POSIXct", "POSIXt"), "tzone": zone})


def from_variable(name: Hashable, variable: xr.Variable, ds: xr.Dataset) -> RValue:
    """Turn a variable into a column: a vector, or a matrix labelled by a further dim of `ds`."""
    if variable.ndim > 2:
        raise TreeDataError(
            f"{name!r} has the further dims {listing(variable.dims[1:])}, and a column of an R "
            "data frame can hold one. Select along the others."
        )
    column = from_array(variable.values.ravel(order="F"), variable.attrs)
    if variable.ndim == 2:
        dim = str(variable.dims[1])
        labels = strings(*map(str, ds[dim].values)) if dim in ds.variables else RValue("NULL")
        column.attrs["dim"] = RValue("integer", variable.shape)
        column.attrs["dimnames"] = named_list({"": RValue("NULL"), dim: labels})
    return column


def data_frame(columns: Mapping[str, RValue], n_rows: int) -> RValue:
    """Make a data frame with automatic row names."""
    frame = named_list(columns, "data.frame")
    frame.attrs["row.names"] = RValue("integer", [NA_INTEGER, -n_rows] if n_rows else [])
    return frame


def to_option(value: RValue) -> Any:
    """Turn an argument of an R function into what a Python caller would pass.

    A vector becomes a scalar or a list, and an R list a tuple or, with names, a dict.
    """
    if value.kind == "NULL":
        return None
    if value.kind == "list":
        items = [(name, to_option(element)) for name, element in value.items()]
        return dict(items) if value.attr("names") else tuple(element for _, element in items)
    if value.kind == "other":
        raise ValueError("An option must be a number, text, a vector or a list, not R code.")
    values = elements(value, "An option")[0]
    # R writes 999 as a double, where Python needs an integer.
    if values.dtype.kind == "f" and ((values == np.round(values)) & (abs(values) < 2**53)).all():
        values = values.astype(np.int64)
    if shape := value.attr("dim"):
        return values.reshape(shape, order="F")
    if names := value.attr("names"):
        return dict(zip(names, values.tolist(), strict=True)) if len(names) > 1 else values.item()
    return values.item() if len(values) == 1 else values.tolist()
