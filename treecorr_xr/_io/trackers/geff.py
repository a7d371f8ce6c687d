"""Read GEFF, the graph exchange format of cell trackers: a zarr group of nodes and edges."""

import math
import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._model.names import free_name
from ..._typing import Array, Bools
from ..containers import MAX_COMPONENTS, check_shapes, components, is_zarr, zarr_attributes
from ..notes import note, records_notes
from ..refusals import if_damaged
from ..tables.export import LAYOUT, row_links
from ..tables.frames import error, find_column, new_frame, text_array, with_columns
from ..tables.ids import positions, read_ids
from ..tables.options import Options, RowOptions
from ..tables.read import to_dataset
from ..text import FilePath, location
from .detections import check_visible, from_detections, linked_spots
from .trackmate_filters import visible_edges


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
            check_visible(edges)
            nodes, _, left_out["spots_left_out"] = linked_spots(nodes, edges, key)
    time = time and find_column(nodes, time, "time")
    text = [k for k in ("name", "cell_name") if k in nodes.columns and nodes[k].dtype == "category"]
    name = next((k for k in text if k != time), None)
    lineage = lineage if lineage not in (time, name) else None
    options = options.replace(node=key, time=time, name=name, lineage=lineage)
    return from_detections(nodes, edges, options).assign_attrs(left_out)


def _scaled(nodes: pd.DataFrame, axis: Mapping[str, Any]) -> pd.DataFrame:
    """Give a property the scale, offset and unit of its axis. Unscaled, it may keep its unit."""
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
    """Give the table that `to_geff` wrote, unless another program has since changed its links."""
    if not exported["columns"].keys() <= set(nodes.columns):
        return None
    frame = nodes.drop(columns=[key, *exported["added"]], errors="ignore")
    frame = frame.rename(columns=exported["columns"])
    frame.attrs["columns"] = {}
    source, target = (positions(read_ids(nodes, key), read_ids(edges, k)) for k in edges.columns)
    expected, found = row_links(frame), np.full(len(frame), -1)
    found[target] = source
    return frame if len(edges) == (expected >= 0).sum() and (found == expected).all() else None
