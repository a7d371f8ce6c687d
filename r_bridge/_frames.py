"""A dataset as an R data frame with a row per observation, and back."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from treecorr_xr import TreeDataError
from treecorr_xr._io.r.values import RValue, strings
from treecorr_xr._io.r.vectors import column_labels, columns_of
from treecorr_xr._io.tables.frames import take_rows
from treecorr_xr._model.construct import dataset_of, tree_coords
from treecorr_xr._model.schema import FIELDS, in_time_order, series_lengths, validate
from treecorr_xr._model.transforms import series_grid
from treecorr_xr._typing import Array, Ints

from ._vectors import data_frame, from_array, from_variable

_READING_RECORD = ("layout", "columns_taken", "reading_notes")
_TOPOLOGY = ("node", "parent", "node_generation")


def is_lineages(frame: RValue) -> bool:
    """Tell whether a data frame has the columns that `to_frame` gives."""
    return set(_TOPOLOGY) <= set(frame.attr("names"))


def to_frame(ds: xr.Dataset) -> RValue:
    """Return the rows of `to_table`, with R's types. A further dim makes a column a matrix."""
    ds = in_time_order(ds)
    names = [str(n) for n, v in ds.variables.items() if "node" in v.dims and n not in _TOPOLOGY]
    names = [name for name in names if name != "n_obs" or "time" not in ds.dims]
    names.sort(key=lambda name: list(FIELDS).index(name) if name in FIELDS else len(FIELDS))
    table = ds.drop_vars(names).treecorr.to_table()
    columns = {name: from_array(table[name]) for name in _TOPOLOGY}
    rows = {"node": xr.Variable("row", ds.get_index("node").get_indexer(table["node"]))}
    if "time" in table:  # A node without observations has one row, whose time is NA.
        rows["time"] = xr.Variable("row", table["time"].to_numpy())
        seen = series_lengths(ds)[rows["node"]] > 0
        times = np.where(seen, ds["time"].values[rows["time"]], np.nan)
        columns["time"] = from_array(times, {"r_type": "integer"})
    for name in names:
        variable = ds.variables[name].compute().isel(rows, missing_dims="ignore")
        columns[name] = from_variable(name, variable.transpose("row", ...), ds)
    frame = data_frame(columns, len(table))
    record = [key for key in ds.attrs if key in _READING_RECORD or key.endswith("_left_out")]
    frame.attrs |= {key: from_array([ds.attrs[key]]) for key in record}
    others = [name for name in names if name not in FIELDS]
    if "time" in table and (per_node := [n for n in others if "time" not in ds[n].dims]):
        frame.attrs["per_node"] = strings(*per_node)
    if coords := [n for n in others if n in ds.coords and ds[n].dtype.kind != "O"]:
        frame.attrs["coordinates"] = strings(*coords)
    return frame


def from_frame(frame: RValue, by: object = None) -> xr.Dataset:
    """Undo `to_frame`. The user may have added, dropped or reordered rows and columns."""
    columns = columns_of(frame)
    node, ids = pd.factorize(_integers("node", columns.pop("node").values))
    first = np.unique(node, return_index=True)[1]
    time = columns.pop("time").values if "time" in columns else np.zeros(len(node))
    stamps = np.full(len(node), -1)
    stamps[pd.notna(time)] = _integers("time", time[pd.notna(time)])
    remedy = "Keep one row per node and time. To join tables, give each its own node ids."
    times = range(stamps.max(initial=-1) + 1)
    grid, n_obs = series_grid(node, stamps, ids, times, len(columns), remedy)
    series = "time" in frame.attr("names")
    per_node = {*frame.attr("per_node"), *FIELDS.keys() - {"clock"}, str(by)}
    variables = {}
    for name, column in columns.items():
        values = column.values
        if not series or (
            (name in per_node or values.dtype.kind == "O") and _equal(values[first][node], values)
        ):
            variables[name] = column[first]
        elif name in FIELDS and name != "clock":
            raise TreeDataError(f"{name!r} differs between the rows of one node. Make it constant.")
        else:
            dims = ("node", "time", *column.dims[1:])
            variables[name] = xr.Variable(dims, take_rows(values, grid), column.attrs)
    parent = variables.pop("parent").values
    parent = _integers("parent", np.where(pd.isna(parent), -1, parent), least=-1)
    generations = _integers("node_generation", variables.pop("node_generation").values)
    coords = tree_coords(np.asarray(ids), parent, generations) | column_labels(frame)
    if series:
        coords |= {"time": np.asarray(times, np.int64), "n_obs": ("node", n_obs)}
    labels = {*FIELDS, *frame.attr("coordinates")}
    data = [name for name, v in variables.items() if name not in labels and v.dtype != object]
    return validate(dataset_of(variables | coords, data))


def _equal(a: Array, b: Array) -> bool:
    return bool(((a == b) | (pd.isna(a) & pd.isna(b))).all())


def _integers(name: str, values: Array, least: int = 0) -> Ints:
    """Convert the column `name` to int64, and refuse all but whole numbers from `least` up."""
    try:
        with np.errstate(invalid="ignore"):
            whole = values.astype(np.int64)
        fits = values.dtype.kind == "O" or (whole == values).all()
    except (ValueError, OverflowError):
        fits = False
    if not fits or values.ndim != 1 or (whole < least).any():
        raise TreeDataError(
            f"The column {name!r} must hold whole numbers from {least} up. For another kind of "
            "table, name its columns with `node`, `parent` and `time`."
        )
    return whole


def to_pandas(frame: RValue, as_text: Collection[str | None] = ()) -> pd.DataFrame:
    """Convert a user's table. A factor becomes a Categorical, unless it is named in `as_text`."""
    columns: dict[str, Any] = {}
    for name, column in columns_of(frame).items():
        if "levels" in column.attrs and name not in as_text:
            columns[name] = pd.Categorical(np.where(column.values == "", np.nan, column.values))
        elif column.shape[1:] in ((), (1,)):  # scale() returns a matrix with one column.
            columns[name] = column.values.ravel()
    table = pd.DataFrame(columns)
    table.index += 1  # Messages then count rows as R does.
    return table
