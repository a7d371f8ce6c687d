"""R's vectors and data frames as variables of a dataset, and back."""

from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from treecorr_xr import TreeDataError
from treecorr_xr._errors import listing
from treecorr_xr._typing import Array

from ._wire import NA_DOUBLE, NA_INTEGER, RValue

_SECONDS = {"Date": 86400, "POSIXct": 1}
_DIFFTIME = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def text_of(value: RValue) -> Array:
    """Give the elements of a vector as text, with "" for NA."""
    values = _elements(value, "A label")[0]
    if values.dtype.kind == "O":
        return values
    return np.array(["" if pd.isna(v) else _spell(v) for v in values.tolist()], object)


def _spell(number: object) -> str:
    return str(int(number) if isinstance(number, float) and number.is_integer() else number)


def to_variable(name: str, value: RValue) -> xr.Variable:
    """Turn a vector or a matrix into a variable along `node`.

    What NumPy's types cannot say goes into `attrs`: `r_type`, and a factor's `levels`.
    """
    values, attrs = _elements(value, repr(name))
    shape = value.attr("dim")
    if len(shape) < 2:
        return xr.Variable("node", values, attrs)
    if len(shape) > 2:
        raise TreeDataError(f"{name!r} has {len(shape)} dimensions. Give a vector or a matrix.")
    return xr.Variable(("node", _column_dim(value)), values.reshape(shape, order="F"), attrs)


def _column_dim(matrix: RValue) -> str:
    names = matrix.attrs.get("dimnames", RValue("NULL")).attr("names")
    return str(names[1]) if names and names[1] else "column"


def column_labels(frame: RValue) -> dict[str, Array]:
    """Give the column names of the matrices in a data frame, by the dim that they label."""
    labels: dict[str, Array] = {}
    for name, value in frame.items():
        dimnames = value.attr("dimnames")
        if len(dimnames) == 2 and len(dimnames[1]):
            own = text_of(dimnames[1])
            if not np.array_equal(labels.setdefault(_column_dim(value), own), own):
                raise TreeDataError(
                    f"The matrix {name!r} has other column names than the one before it. "
                    "Give both the same columns in the same order."
                )
    return labels


def _elements(value: RValue, what: str) -> tuple[Array, dict[str, Any]]:
    values = value.values
    if value.kind == "character":
        return np.where(pd.isna(values), "", values), {}
    if value.kind not in ("logical", "integer", "double"):
        raise TreeDataError(f"{what} must hold numbers, text or a factor, not R's {value.kind}.")
    if value.inherits("factor"):
        levels = [level or "" for level in value.attr("levels")]
        text = np.array(["", *levels], object)[np.maximum(values, 0)]
        return text, {"r_type": value.attr("class")[0], "levels": levels}
    if value.inherits("integer64"):
        values = values.view(np.int64)
        missing = values == np.iinfo(np.int64).min
        if not missing.any():
            return values, {}
        if np.abs(values[~missing]).max(initial=0) > 2**53:
            return np.where(missing, "", values.astype(str)).astype(object), {}
        return np.where(missing, np.nan, values), {}
    missing = np.isnan(values) if value.kind == "double" else values == NA_INTEGER
    numbers = np.where(missing, np.nan, values)  # R's NA is a NaN that signals; this one is quiet.
    for name, unit in _SECONDS.items():
        if value.inherits(name):
            zone = {"tzone": value.attr("tzone")[0]} if value.attr("tzone") else {}
            return np.round(numbers * unit * 1e6).astype("M8[us]"), {"r_type": name, **zone}
    if value.inherits("difftime"):
        return np.round(numbers * _DIFFTIME[value.attr("units")[0]] * 1e6).astype("m8[us]"), {}
    if value.kind == "double":
        return numbers, {}
    if missing.any():
        return numbers, {"r_type": value.kind}
    return values.astype(bool if value.kind == "logical" else np.int64), {"r_type": value.kind}


def columns_of(frame: RValue) -> dict[str, xr.Variable]:
    """Give the columns of a data frame. Those that hold lists, which no node can, are left out."""
    names = [name for name, _ in frame.items()]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise TreeDataError(f"Several columns are called {listing(repeated)}. Rename them.")
    return {
        name: to_variable(name, value)
        for name, value in frame.items()
        if value.kind not in ("list", "other", "raw")
    }


def from_array(values: Any, attrs: Mapping[Hashable, Any] | None = None) -> RValue:
    """Turn a flat array into an R vector, of the R type that it had if its values still fit."""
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
    levels = list(dict.fromkeys([*levels, *filter(None, text)]))
    codes: dict[str | None, int] = {level: k for k, level in enumerate(levels, 1)}
    classes = list(dict.fromkeys([r_type, "factor"]))
    attrs = {"levels": strings(*levels), "class": strings(*classes)}
    return RValue("integer", [codes.get(label, NA_INTEGER) for label in text], attrs)


def _times(seconds: Array, kind: str, attrs: Mapping[Hashable, Any]) -> RValue:
    if kind == "m":
        return RValue("double", seconds, {"class": strings("difftime"), "units": strings("secs")})
    if attrs.get("r_type") == "Date":
        days = np.where(np.isnan(seconds), NA_DOUBLE, np.nan_to_num(seconds) / _SECONDS["Date"])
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


def strings(*values: str) -> RValue:
    """Make a character vector."""
    return RValue("character", values)


def named_list(elements: Mapping[str, RValue], *classes: str) -> RValue:
    """Make a list, of some S3 classes."""
    attrs = {"names": strings(*elements)} | ({"class": strings(*classes)} if classes else {})
    return RValue("list", list(elements.values()), attrs)


def data_frame(columns: Mapping[str, RValue], n_rows: int, *classes: str) -> RValue:
    """Make a data frame with automatic row names."""
    frame = named_list(columns, *classes, "data.frame")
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
    values = _elements(value, "An option")[0]
    # R writes 999 as a double, where Python needs an integer.
    if values.dtype.kind == "f" and ((values == np.round(values)) & (abs(values) < 2**53)).all():
        values = values.astype(np.int64)
    if shape := value.attr("dim"):
        return values.reshape(shape, order="F")
    if names := value.attr("names"):
        return dict(zip(names, values.tolist(), strict=True)) if len(names) > 1 else values.item()
    return values.item() if len(values) == 1 else values.tolist()
