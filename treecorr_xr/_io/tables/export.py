"""A dataset as a table, and such a table as the dataset again."""

import copy
from collections.abc import Callable, Hashable, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._model.notes import notes_of
from ..._model.renumbering import marked
from ..._model.schema import FIELDS, check_layout, in_time_order, series_lengths
from ..._model.topology import parent_positions
from ..._typing import Array, Ints
from .frames import text_array, with_columns
from .options import Options
from .times import read_times
from .values import counts, numbers

LAYOUT = "treecorr_xr"
"""The key of `DataFrame.attrs` under which `to_table` notes what columns cannot hold."""

_FIRST = ("node", "parent", "time", "node_generation")
_COUNTS = {"n_obs": 0, "source_node": 0, "source_parent": -1, "source_time": 0}


def to_table(ds: xr.Dataset) -> pd.DataFrame:
    """Give one row per node, or per observation, with what columns cannot hold in its `attrs`.

    >>> import treecorr_xr as tc
    >>> tc.from_parents([-1, 0], {"size": [[1.0, 2.0], [1.1]]}).treecorr.to_table()
       node  parent  time  node_generation  size
    0     0      -1     0                1   1.0
    1     0      -1     1                1   2.0
    2     1       0     0                2   1.1
    """
    check_layout(ds)
    ds = in_time_order(ds)
    ids, above = ds.get_index("node").to_numpy(), parent_positions(ds)
    index: dict[Hashable, Ints] = {"node": np.arange(len(ids))}
    layout: dict[str, Any] = {"variables": {}, "others": {}, "attrs": dict(ds.attrs)}
    if "time" in ds.dims:
        if not ds.sizes["time"]:
            raise TreeDataError("The dataset has no times left. Select at least one.")
        lengths = series_lengths(ds)
        layout["empty"] = ids[lengths == 0].tolist()
        lengths = np.maximum(lengths, 1)  # A node without observations still needs its row.
        index["node"] = np.repeat(index["node"], lengths)
        index["time"] = np.arange(lengths.sum()) - (np.cumsum(lengths) - lengths)[index["node"]]
    columns = {"node": ids[index["node"]]}
    # Sisters keep the id of a mother who is absent, so that they stay sisters.
    parent = ds.variables["parent"].values
    named = (above >= 0) | pd.Index(parent).duplicated(keep=False)
    columns["parent"] = np.where(named, parent, -1)[index["node"]]
    if "time" in index:
        columns["time"] = index["time"]
    generations = ds.variables["node_generation"].values
    columns["node_generation"] = generations[index["node"]]
    layout["uncounted"] = np.setdiff1d(generations, ds.variables["generation"].values).tolist()

    for name in (*ds.coords, *ds.data_vars):
        variable = ds.variables[name]
        if name in (*_FIRST, "generation") or (name == "n_obs" and "time" in index):
            continue
        about = {"dims": list(variable.dims), "coord": name in ds.coords, "attrs": variable.attrs}
        if not index.keys() & set(variable.dims):
            if "generation" not in variable.dims:
                layout["others"][str(name)] = about | {"values": variable.values.tolist()}
            continue
        wide = _columns(ds, name, index)
        if taken := wide.keys() & columns.keys():
            raise TreeDataError(
                f"Two variables would give the column {listing(taken)}. Rename one."
            )
        columns |= wide
        shape = [size for dim, size in variable.sizes.items() if dim not in index]
        about |= {"columns": list(wide), "shape": shape, "text": variable.dtype.kind in "OUST"}
        ids_of_rows = about["coord"] and variable.dims == ("node", "time") and name not in FIELDS
        about["ids"] = bool(
            ids_of_rows and variable.dtype.kind == "i" and (wide[str(name)] >= 0).all()
        )
        layout["variables"][str(name)] = about
    frame = pd.DataFrame(columns)
    frame.attrs[LAYOUT] = copy.deepcopy(layout)
    return frame


def _columns(ds: xr.Dataset, name: Hashable, index: dict[Hashable, Ints]) -> dict[str, Array]:
    """Give a variable's columns by name, such as "size", or "expr[a]" and "expr[b]".

    `index` gives each row's position along `node`, and along `time` if there are series.
    """
    variable = ds.variables[name]
    along = [dim for dim in index if dim in variable.dims]
    further = [dim for dim in variable.dims if dim not in index]
    values = variable.transpose(*along, *further).values[tuple(index[dim] for dim in along)]
    if not further:
        return {str(name): values}
    labels = [ds.get_index(dim) for dim in further]
    labels = [found if found.is_unique else pd.RangeIndex(len(found)) for found in labels]
    keys = [f"{name}[{','.join(map(str, label))}]" for label in product(*labels)]
    return dict(zip(keys, values.reshape(len(values), len(keys)).T, strict=True))


def row_links(frame: pd.DataFrame) -> Ints:
    """Give, for each row of `to_table`, the position of the observation before it, or -1."""
    node = frame["node"].to_numpy()
    order = np.lexsort((frame["time"], node) if "time" in frame else (node,))
    starts = np.diff(node[order], prepend=-1) != 0
    last = order[np.roll(starts, -1)]
    above = pd.Index(node[last]).get_indexer(pd.Index(frame["parent"]))
    previous = np.where(above < 0, -1, last[above])
    previous[order[~starts]] = np.roll(order, 1)[~starts]
    return previous


def is_exported(frame: pd.DataFrame, options: Options) -> bool:
    """Tell whether a table has the columns of `to_table`, and no option gives them other roles."""
    return (
        {"node", "parent", "node_generation"} <= set(frame.columns)
        and all(options.given.get(role, role) == role for role in ("node", "parent", "time"))
        and not options.given.keys() & {"detections", "chain", "paths", "edges"}
    )


def from_exported(
    frame: pd.DataFrame, options: Options, read: Callable[[pd.DataFrame, Options], xr.Dataset]
) -> xr.Dataset:
    """Read a table of `to_table`. Here a column with a reserved name has the reserved meaning."""
    layout = options.exported or {"variables": {}}
    series = "time" in frame.columns
    described = layout["variables"].values()
    text = {"name", *(key for about in described if about["text"] for key in about["columns"])}
    columns: dict[str, Any] = {}
    for key in frame.columns:
        if key in text:
            columns[key] = pd.Categorical(text_array(frame[key], frame[key].isna().to_numpy()))
        elif key in _COUNTS:
            columns[key] = counts(frame, key, _COUNTS[key])
        elif key == "branch_length":
            columns[key] = numbers(frame, key)
        elif key == "clock":
            columns[key] = read_times(frame, key, complete=False)
    frame = with_columns(frame, columns)
    defaults = {
        "time": "time" if series else None,
        "generation": "node_generation" if options.root_generation is None else None,
        "lineage": "lineage" if "lineage" in frame.columns else None,
        "labels": [name for name, about in layout["variables"].items() if about["ids"]],
        "exported": layout,
        "orphans": "root",
        "split_mothers": False,
        "only_child": "division",
        "na": "label",
    }
    ds = read(frame, options := Options(**defaults | options.given))

    if series and _counts_up(ds):
        ds = ds.drop_vars("clock")
    for name, variable in dict(ds.variables).items():
        key = variable.attrs.get("column", "")
        if key not in columns or (key == "n_obs" and series):
            continue
        if key == "clock" and series:
            variable = variable.set_dims({"node": ds.sizes["node"], "time": ds.sizes["time"]})
        elif "time" in variable.dims:
            variable = variable.isel(time=0).astype(frame[key].to_numpy().dtype)
        ds = ds.drop_vars([name]).assign_coords({key: (variable.dims, variable.values.copy())})
    if "name" not in frame.columns and (ds.name.values == ds.node.values.astype(str)).all():
        ds = ds.drop_vars("name")
    if options.lineage is None:
        ds = ds.drop_vars("lineage").sortby("node")
    elif "lineage" in text:
        ds = ds.assign_coords(lineage=("node", text_array(ds.lineage.values)))
    return _restored(ds, frame, layout) if "attrs" in layout else ds


def _counts_up(ds: xr.Dataset) -> bool:
    """Tell whether the time column held only each observation's position."""
    clock = ds.variables["clock"].values
    return clock.dtype.kind in "if" and bool(((clock == ds.time.values) | np.isnan(clock)).all())


def _restored(ds: xr.Dataset, frame: pd.DataFrame, layout: Mapping[str, Any]) -> xr.Dataset:
    """Give variables their dims and attributes back, as far as an edited table still fits them."""
    variables, coords = dict(ds.variables), set(ds.coords)
    for name, about in layout["variables"].items():
        keys, dims = about["columns"], about["dims"]
        if not keys or not all(key in variables and key in frame.columns for key in keys):
            continue
        further = [dim for dim in dims if dim not in ("node", "time")]
        if further and len({(variables[k].dims, variables[k].dtype.kind) for k in keys}) > 1:
            continue
        parts = [variables.pop(key) for key in keys]
        values = np.stack([part.values for part in parts], -1)
        variable = xr.Variable(
            (*parts[0].dims, *further), values.reshape(*parts[0].shape, *about["shape"])
        )
        if "time" in variable.dims and "time" not in dims:
            start = variable.isel(time=0)
            padding = ds.variables["time"].to_base_variable() >= ds.variables["n_obs"]
            if ((variable == start) | (variable.isnull() & start.isnull()) | padding).all():
                variable = start.astype(
                    frame[keys[0]].to_numpy().dtype if not further else start.dtype
                )
        variable.attrs = parts[0].attrs | about["attrs"]
        variables[name] = variable.transpose(*(d for d in dims if d in variable.dims), ...)
        if about["coord"] or name in FIELDS or variable.dtype.kind == "O":
            coords.add(name)
    for name, about in layout["others"].items():
        variables.setdefault(name, xr.Variable(about["dims"], about["values"], about["attrs"]))
        coords |= {name} if about["coord"] else set()
    if "n_obs" in variables and layout.get("empty"):
        n_obs = variables["n_obs"]
        variables["n_obs"] = n_obs.where(~np.isin(ds.node.values, layout["empty"]) | (n_obs > 1), 0)
    attrs = layout["attrs"] | ds.attrs | notes_of([xr.Dataset(attrs=layout["attrs"]), ds])
    ds = xr.Dataset(variables, attrs=attrs).set_coords(coords & variables.keys())
    return marked(ds).drop_sel(generation=layout["uncounted"], errors="ignore")
