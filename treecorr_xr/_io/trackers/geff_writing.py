"""Write GEFF."""

import json
import os
import tempfile
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, check_choice
from ..._messages import Option
from ..._model.names import free_name
from ..._model.topology import depths_and_roots
from ..._typing import Array, Bools
from .. import outputs
from ..containers import zarr_attributes
from ..tables.export import LAYOUT, row_links, to_table
from ..text import FilePath, location

_VERSION = "1.1"
# An axis should spell its unit as OME-Zarr does.
_TIME_UNITS = {"ms": "millisecond", "s": "second", "sec": "second", "min": "minute", "h": "hour"}


def to_geff(
    ds: xr.Dataset, path: FilePath, *, overwrite: bool = False, zarr_format: int = 2
) -> None:
    """Write a GEFF graph with one graph node for each observation. `tc.read_geff` reads it back.

    The properties are the columns of `to_table`. The time axis is `clock` if that is complete and
    rises along every edge, and otherwise "frame", the number of steps from the root.

    Parameters
    ----------
    path
        The folder to create.
    overwrite
        Whether to replace a GEFF graph at `path`. Nothing else is ever replaced.
    zarr_format
        2 or 3.
    """
    check_choice("zarr_format", zarr_format, (2, 3))
    target = os.path.realpath(location(path))
    if os.path.exists(target) and not (overwrite and "geff" in zarr_attributes(target)):
        rule = f"Only a GEFF graph is replaced, and only with {Option('overwrite', True)}"
        raise FileExistsError(f"{path} exists already. {rule}.")
    frame = to_table(ds)
    os.makedirs(os.path.dirname(target), exist_ok=True)
    # The graph takes its place only when whole, so that a failure loses no earlier one.
    with tempfile.TemporaryDirectory(prefix=".geff-", dir=os.path.dirname(target)) as scratch:
        new, old = os.path.join(scratch, "new"), os.path.join(scratch, "old")
        _write(frame, new, zarr_format)
        try:
            if os.path.exists(target):
                outputs.replace(target, old)
            outputs.replace(new, target)
        finally:
            if os.path.exists(old) and not os.path.exists(target):
                outputs.replace(old, target)


def _write(frame: pd.DataFrame, folder: str, zarr_format: Any) -> None:
    """Write the table of a dataset as a GEFF graph, with a node for each row."""
    import zarr

    layout, previous = frame.attrs.pop(LAYOUT), row_links(frame)
    attrs = {key: note["attrs"] for note in layout["variables"].values() for key in note["columns"]}
    later = np.flatnonzero(previous >= 0)
    props = {key: _property(frame[key]) for key in frame.columns}
    depth, root = depths_and_roots(previous)
    tree, time = free_name("tree", props), "clock"
    props[tree] = root, None
    clock, missing = props.get(time, (np.array([""]), None))
    numeric = clock.dtype.kind in "iuf" and missing is None and np.isfinite(clock).all()
    if not (numeric and (clock[later] > clock[previous[later]]).all()):
        props[time := free_name("frame", props)] = depth, None

    folders, described = outputs.folder_names(props), dict[str, Any]()
    arrays: dict[str, Array] = {
        "nodes/ids": np.arange(len(frame), dtype=np.uint64),
        "edges/ids": np.column_stack([previous[later], later]).astype(np.uint64),
    }
    for key, (values, missing) in props.items():
        name, about = folders[key], {k: str(v) for k, v in attrs.get(key, {}).items()}
        dtype = "str" if values.dtype.kind == "U" else values.dtype.name
        described[name] = {"identifier": name, "dtype": dtype, "varlength": False}
        described[name] |= {"unit": about.get("units"), "name": about.get("long_name")}
        arrays[f"nodes/props/{name}/values"] = values
        if missing is not None:
            arrays[f"nodes/props/{name}/missing"] = missing
    exported = {
        "columns": {folders[key]: key for key in frame.columns},
        "added": [folders[key] for key in props if key not in frame.columns],
        "masked": [folders[key] for key, (_, missing) in props.items() if missing is not None],
        "layout": json.loads(json.dumps(layout, default=_plain), parse_constant=str),
    }
    unit = described[folders[time]]["unit"]
    metadata = {
        "geff_version": _VERSION,
        "directed": True,
        "axes": [{"name": folders[time], "type": "time", "unit": _TIME_UNITS.get(unit, unit)}],
        "node_props_metadata": described,
        "edge_props_metadata": {},
        "track_node_props": {"lineage": folders[tree]},
        "extra": {LAYOUT: exported},
    }
    with warnings.catch_warnings():
        # GEFF's own validator asks for fixed-width text, which zarr v3 has yet to specify.
        warnings.filterwarnings("ignore", message=".*does not have a Zarr V3 specification")
        group = zarr.create_group(folder, zarr_format=zarr_format, attributes={"geff": metadata})
        group.create_group("edges/props")
        for name, values in arrays.items():
            # With every chunk stored, a reader can tell that one was lost.
            group.create_array(name, data=values, config={"write_empty_chunks": True})


def _property(column: "pd.Series[Any]") -> tuple[Array, Bools | None]:
    """Give the values of a column, and the mask of the missing ones if there are any."""
    missing, values = column.isna().to_numpy(), column.to_numpy()
    if values.dtype.kind == "c":
        raise TreeDataError(f"GEFF has no complex numbers. Drop or split {column.name!r}.")
    if values.dtype.kind == "f":
        values = values.astype(np.promote_types(values.dtype, np.float32))
    elif values.dtype.kind not in "biu":
        cells = zip(column.tolist(), missing, strict=True)
        values = np.array(["" if gone else str(cell) for cell, gone in cells], str)
        missing = values == ""
    return values, missing if missing.any() else None


def _plain(value: object) -> object:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else str(value)
