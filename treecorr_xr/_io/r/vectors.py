"""R's vectors and data frames as variables of a dataset."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._typing import Array
from .values import NA_INTEGER, RValue

SECONDS = {"Date": 86400, "POSIXct": 1}
_DIFFTIME = {"secs": 1, "mins": 60, "hours": 3600, "days": 86400, "weeks": 604800}


def text_of(value: RValue) -> Array:
    """Give the elements of a vector as text, with "" for NA."""
    values = elements(value, "A label")[0]
    if values.dtype.kind == "O":
        return values
    return np.array(["" if pd.isna(v) else _spell(v) for v in values.tolist()], object)


def _spell(number: object) -> str:
    return str(int(number) if isinstance(number, float) and number.is_integer() else number)


def to_variable(name: str, value: RValue) -> xr.Variable:
    """Turn a vector or a matrix into a variable along `node`.

    What NumPy's types cannot say goes into `attrs`: `r_type`, and a factor's `levels`.
    """
    values, attrs = elements(value, repr(name))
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
            names = text_of(dimnames[1])
            if not np.array_equal(labels.setdefault(_column_dim(value), names), names):
                raise TreeDataError(
                    f"The matrix {name!r} has other column names than the one before it. "
                    "Give both the same columns in the same order."
                )
    return labels


def elements(value: RValue, what: str) -> tuple[Array, dict[str, Any]]:
    """Give a vector as a flat array, and the attributes that keep its R type."""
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
    for name, unit in SECONDS.items():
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
    """Give the columns of a data frame as variables, without those of lists, code or raw bytes."""
    names = [name for name, _ in frame.items()]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise TreeDataError(f"Several columns are called {listing(repeated)}. Rename them.")
    return {
        name: to_variable(name, value)
        for name, value in frame.items()
        if value.kind not in ("list", "other", "raw")
    }
