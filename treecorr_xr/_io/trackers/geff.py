"""Read and write GEFF, the exchange format of cell trackers: a zarr group of nodes and edges."""

import json
import math
import os
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, check_choice, listing
from ..._messages import Option
from ..._model.names import free_name
from ..._model.topology import depths_and_roots
from ..._typing import Array, Bools
from .. import outputs
from ..containers import MAX_COMPONENTS, check_shapes, components, is_zarr, zarr_attributes
from ..notes import note, records_notes
from ..refusals import if_damaged
from ..tables.export import LAYOUT, row_links, to_table
from ..tables.frames import error, find_column, new_frame, text_array, with_columns
from ..tables.ids import positions, read_ids
from ..tables.options import Options, RowOptions
from ..tables.read import to_dataset
from ..text import FilePath, location
from .detections import from_detections, linked_spots, visible_edges

_VERSION = "1.1"
# An axis should spell its unit as OME-Zarr does.
_TIME_UNITS = {"ms": "millisecond", "s": "second", "sec": "second", "min": "minute", "h": "hour"}


def graphs_in(folder: str) -> list[str]:
    """Give the folder if it is a GEFF group, and otherwise those directly inside it."""
    if "geff" in zarr_attributes(folder):
        return [folder]
    inside = os.scandir(folder) if is_zarr(folder) else ()
    return sorted(entry.path for entry in inside if "geff" in zarr_attributes(entry.path))


@records_notes
def read_geff(
    path: FilePath,
    *,
    time: str | None = None,
    all_tracks: bool = False,
    merges: Literal["error", "cut", "longest"] = "error",
    root_generation: int | None = None,
) -> xr.Dataset:
    """Read a GEFF graph, on zarr v2 or v3. An unbranched run of detections is one node.

    Node properties become variables, missing where they are masked. One with several values per
    detection becomes "name_0", "name_1" and so on. The axes of space and time get the scale, offset
    and unit that the file gives them. Contours and edge properties are not read. A graph that
    `to_geff` wrote gives its dataset back.

    Parameters
    ----------
    path
        The GEFF folder, or a zarr folder that holds one.
    time
        The property that becomes `clock`. By default the time axis.
    all_tracks
        In a graph converted from a TrackMate session, whether to keep the tracks that the
        session's filters hide. By default they are left out, as they are from the XML.
    merges, root_generation
        As in `read_table`.
    """
    options = Options.checked(RowOptions, {"merges": merges, "root_generation": root_generation})
    os.stat(folder := location(path))
    if len(found := graphs_in(folder)) != 1:
        graphs = listing(found) or "none"
        raise TreeDataError(f"Give the path of one GEFF graph. {path} holds {graphs}.")
    fault = f"{path} is damaged, or does not follow the GEFF specification"
    with if_damaged(fault), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="zarr")  # about stray files and data types
        meta = zarr_attributes(found[0])["geff"]
        extra = meta.get("extra") or {}
        nodes, edges, key = _tables(found[0], str(path), meta, extra.get(LAYOUT) or {})
        if not len(nodes):
            raise error(nodes, "The graph has no nodes.")
        exported = extra.get(LAYOUT) if time is None else None
        if exported and (frame := _as_exported(nodes, edges, key, exported)) is not None:
            return to_dataset(frame, options.replace(exported=exported["layout"]))
        axes = meta.get("axes") or ()
        for axis in axes:
            nodes = _scaled(nodes, axis)
        time = time or next((axis["name"] for axis in axes if axis.get("type") == "time"), None)
        if time is None and not meta["directed"]:
            remedy = f"Name one with {Option('time')}."
            raise error(nodes, f"The graph is undirected and has no time axis. {remedy}")
        lineage = (meta.get("track_node_props") or {}).get("lineage")
        lineage = lineage if lineage in nodes.columns else None
        left_out: dict[str, int] = {}
        if session := extra.get("other_trackmate_metadata"):
            if session.get("settings") and not all_tracks:
                edges = visible_edges(nodes, edges, key, session["settings"])
            nodes, _, left_out["spots_left_out"] = linked_spots(nodes, edges, key)
    time = time and find_column(nodes, time, "time")
    text = [k for k in ("name", "cell_name") if k in nodes.columns and nodes[k].dtype == "category"]
    name = next((k for k in text if k != time), None)
    lineage = lineage if lineage not in (time, name) else None
    options = options.replace(node=key, time=time, name=name, lineage=lineage)
    return from_detections(nodes, edges, options).assign_attrs(left_out)


def _scaled(nodes: pd.DataFrame, axis: Mapping[str, Any]) -> pd.DataFrame:
    """Apply an axis's scale and offset to its column, and set the column's unit.

    Where the scale is 1, the unit of the unscaled values still holds.
    """
    key, scale, offset = axis["name"], float(axis.get("scale") or 1), float(axis.get("offset") or 0)
    if not math.isfinite(scale + offset):
        raise ValueError(f"the axis {key!r} has no finite scale and offset")
    if key not in nodes.columns or nodes[key].dtype.kind not in "iuf":
        return nodes
    attrs = dict(nodes.attrs["columns"][key])
    unscaled = axis.get("unit") or attrs.get("units")
    attrs.pop("units", None)
    if unit := axis.get("scaled_unit") or (scale == 1 and unscaled):
        attrs["units"] = str(unit)
    if scale != 1 or offset or axis.get("type") == "time":  # float32 would round.
        nodes = with_columns(nodes, {key: nodes[key].to_numpy(float) * scale + offset})
    nodes.attrs["columns"] = nodes.attrs["columns"] | {key: attrs}
    return nodes


def _load(array: Any, complete: bool) -> Array:
    """Read a zarr array, unless it is pickled or has lost a chunk.

    zarr reads an absent chunk as zeros, and most writers leave out chunks of zeros. So a lost chunk
    can be noticed only in a graph that is known to have been written `complete`.
    """
    if "pickle" in str(array.metadata.to_dict() | {"attributes": None}).lower():
        raise ValueError(f"{array.path} is pickled, and could run code")
    if array.size and array.nchunks_initialized < array.nchunks:
        if complete:
            raise ValueError(f"a chunk of {array.path} is lost")
        note(f"{array.path} has chunks that are not stored, which GEFF reads as zeros.")
    return np.asarray(array[...])


def _tables(
    folder: str, source: str, meta: Mapping[str, Any], exported: Mapping[str, Any]
) -> tuple[pd.DataFrame, pd.DataFrame, str]:
    """Give the detections, the edges, and the name of the column of ids."""
    import zarr

    group: Any = zarr.open_group(folder, mode="r", use_consolidated=False)
    described = meta.get("node_props_metadata") or {}
    present = dict(group["nodes/props"].groups()) if "nodes/props" in group else {}
    wanted, stored = {}, {path: group[path] for path in ("nodes/ids", "edges/ids")}
    for name in [*described, *sorted(present.keys() - described.keys())]:
        prop, about = present[name], described.get(name) or {}
        values = prop["values"]
        if about.get("varlength") or "data" in prop or math.prod(values.shape[1:]) > MAX_COMPONENTS:
            continue
        wanted[name], stored[f"{name}/values"] = about, values
        if name in exported.get("masked", ()) or "missing" in prop:
            stored[f"{name}/missing"] = prop["missing"]
    n_bytes = sum(file.stat().st_size for file in Path(folder).rglob("*") if file.is_file())
    check_shapes(stored, n_bytes, source)
    arrays = {name: _load(array, "masked" in exported) for name, array in stored.items()}

    ids, edges = arrays["nodes/ids"], arrays["edges/ids"]
    if ids.ndim != 1 or (edges.size and edges.shape[1:] != (2,)):
        raise ValueError(f"the ids of nodes and edges have the shapes {ids.shape}, {edges.shape}")
    columns, attrs = {}, {}
    for name, about in wanted.items():
        missing = arrays.get(f"{name}/missing", np.zeros(len(ids))).astype(bool).reshape(len(ids))
        labels = {"long_name": about.get("name"), "units": about.get("unit")}
        for key, values in components(name, arrays[f"{name}/values"]).items():
            key = key if key == name else free_name(key, present)
            columns[key] = _masked(values.reshape(len(ids)), missing)
            attrs[key] = {k: str(v) for k, v in labels.items() if v}
    key = free_name("detection", columns, "_id")
    nodes = new_frame(columns | {key: ids}, ids, "node", source=source, columns=attrs)
    ends = dict(zip(("source", "target"), edges.reshape(-1, 2).T, strict=True))
    return nodes, new_frame(ends, range(edges.size // 2), "edge", source=source), key


def _masked(values: Array, missing: Bools) -> Any:
    if values.dtype.kind not in "biuf":
        return pd.Categorical(text_array(values.tolist(), missing))
    return np.where(missing, np.nan, values) if missing.any() else values


def _as_exported(
    nodes: pd.DataFrame, edges: pd.DataFrame, key: str, exported: Mapping[str, Any]
) -> pd.DataFrame | None:
    """Give the `to_table` table that `to_geff` wrote, or None if its columns or links changed."""
    if not exported["columns"].keys() <= set(nodes.columns):
        return None
    frame = nodes.drop(columns=[key, *exported["added"]], errors="ignore")
    frame = frame.rename(columns=exported["columns"])
    frame.attrs["columns"] = {}
    source, target = (positions(read_ids(nodes, key), read_ids(edges, k)) for k in edges.columns)
    expected, found = row_links(frame), np.full(len(frame), -1)
    found[target] = source
    return frame if len(edges) == (expected >= 0).sum() and (found == expected).all() else None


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
