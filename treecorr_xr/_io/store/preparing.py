"""Bring a dataset into the form that is stored, or refuse it. Nothing here writes."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._model.schema import check_layout, validate
from ..._model.topology import locate
from ..._progress import progress
from ..._typing import Array, Ints
from . import labels
from .layout import FORMAT_KEY, values_per_node

SOURCES = ("source_node", "source_parent")
"""The ids from before flattening. An append renumbers these too."""

_LEAST = {"parent": -1, "node_generation": 0, "n_obs": 0}


def prepared(ds: xr.Dataset) -> xr.Dataset:
    """Check names, types and attributes, and turn all per-node text into objects."""
    check_layout(ds)
    if invalid := [name for name in (*ds.variables, *ds.dims) if not _is_utf8(name)]:
        raise TreeDataError(
            f"A store needs names that are text, not {listing(invalid)}. Rename them."
        )
    if stacked := [name for name, i in ds.indexes.items() if isinstance(i, pd.MultiIndex)]:
        raise TreeDataError(f"The MultiIndex {listing(stacked)} cannot be stored. Reset it first.")
    changed = {
        name: new
        for name, variable in ds.variables.items()
        if name != "node" and (new := _storable(str(name), variable)) is not variable
    }
    ds = (ds.assign(changed) if changed else ds).copy()
    ds.attrs = {
        key: v for key, v in _json_attrs(ds.attrs, "the dataset").items() if key != FORMAT_KEY
    }
    for name, variable in ds.variables.items():
        variable.attrs = _json_attrs(variable.attrs, repr(name))
    return ds


def _is_utf8(text: object) -> bool:
    return isinstance(text, str) and text.encode(errors="replace").decode() == text


def _storable(name: str, variable: xr.Variable) -> xr.Variable:
    lazy = variable.chunks is not None and "node" in variable.dims
    if not isinstance(variable.dtype, np.dtype) or (variable.chunks is not None and not lazy):
        values = np.asarray(variable.values)
        if (
            variable.dtype.kind in "iu"
            and values.dtype.kind == "f"
            and (abs(values) >= 2**53).any()
        ):
            raise TreeDataError(
                f"{name!r} has gaps, so it would be stored as floats, which round its integers "
                "beyond 2**53. Fill the gaps, or convert it to text."
            )
        variable = xr.Variable(variable.dims, values, variable.attrs)
    dtype = variable.dtype
    if dtype.kind == "U" and "node" not in variable.dims:
        _as_text(variable.values, name)
        return variable
    if dtype.kind in "OUT":
        if lazy:
            meta = np.empty((0,) * variable.ndim, object)
            data = variable.data.map_blocks(_as_text, name, meta=meta)
        elif (data := _as_text(variable.values, name)) is variable.values:
            return variable
        return xr.Variable(variable.dims, data, variable.attrs)
    if dtype.kind not in "biufcmM" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise TreeDataError(
            f"{name!r} has the type {dtype}, which cannot be stored. "
            "Convert it to numbers, times or text, or drop it."
        )
    return variable if dtype.isnative else variable.astype(dtype.newbyteorder("="))


def _as_text(values: Array, name: str) -> Array:
    values = np.asarray(values, object)
    flat = values.ravel()
    if pd.api.types.infer_dtype(flat, skipna=False) not in ("string", "empty"):
        flat = np.where(pd.isna(flat), "", flat)
        if invalid := [value for value in flat if not isinstance(value, str)]:
            raise TreeDataError(
                f"{name!r} holds objects that are not text, such as {listing(invalid[:2])}. "
                "Convert it to text or numbers, or drop it."
            )
        values = flat.reshape(values.shape)
    heads = flat[np.flatnonzero(np.concatenate([[len(flat) > 0], flat[1:] != flat[:-1]]))]
    if not _is_utf8("".join(heads)):
        raise TreeDataError(
            f"{name!r} holds text that is not valid Unicode: "
            f"{listing([text for text in heads if not _is_utf8(text)])}. Correct it."
        )
    return values


def _json_attrs(attrs: Mapping[Any, Any], owner: str) -> dict[str, Any]:
    def plain(value: Any) -> Any:
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUTO":
            value = value.tolist()
        if isinstance(value, list | tuple):
            return [plain(item) for item in value]
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {key: plain(item) for key, item in value.items()}
        if value is None or isinstance(value, str | int | float):
            return value
        raise TypeError

    found: dict[str, Any] = {}
    for key, value in attrs.items():
        try:
            found |= json.loads(json.dumps(plain({key: value})))
        except TypeError:
            raise TreeDataError(
                f"The attribute {key!r} of {owner} cannot be stored. Attributes need text as keys, "
                "and text, numbers, lists or dicts as values."
            ) from None
    return found


def batches(ds: xr.Dataset, names: Sequence[str]) -> Iterator[tuple[int, dict[str, Array]]]:
    """Give these variables a stretch of nodes at a time, each with its first position."""
    variables = {name: ds.variables[name] for name in names}
    widths = {name: values_per_node(v.sizes) for name, v in variables.items()}
    n, size = ds.sizes["node"], max(min(2**22 // max(widths.values()), 2**20), 1)
    lazy = [name for name, v in variables.items() if v.chunks is not None]
    if lazy:
        # Cutting between the longest chunks computes each chunk at most twice.
        lengths = min((variables[name].chunksizes["node"] for name in lazy), key=len)
        ends = np.cumsum(lengths).tolist()
    else:
        ends = [*range(size, n, size), n]
    start = 0
    for stop in ends:
        if stop - start >= size or stop == n > start:
            part = {name: v.isel(node=slice(start, stop)).data for name, v in variables.items()}
            if lazy:
                from dask.base import compute

                part |= compute({name: part[name] for name in lazy})[0]
            yield start, {name: np.asarray(values) for name, values in part.items()}
            start = stop


@dataclass(frozen=True)
class Survey:
    """What must be known of the nodes before the first is written."""

    entries: Array  # for the index of labels
    generations: Ints  # that the nodes have
    largest: dict[str, int]  # of each column of ids, and of `n_obs`; at least -1
    absent_mothers: Ints  # the ids that several nodes have as their parent, but no node has

    @property
    def largest_source(self) -> int:
        return max(self.largest.get(name, -1) for name in SOURCES)


def survey(ds: xr.Dataset) -> Survey:
    """Check the topology and summarise it, in one pass over its coordinates."""
    ids = ds.get_index("node")
    counts = [n for n in ("parent", "n_obs", *SOURCES) if n in ds.variables]
    largest = dict.fromkeys(counts, -1) | {"node": int(ids.max()) if len(ids) else -1}
    names = [*counts, "node_generation", *({"lineage"} & ds.variables.keys())]
    entries, generations, absent = [], np.empty(0, np.int64), [np.empty(0, np.int64)]
    suspect = len(ids) > 0 and ids.min() < 0
    for dim in {"generation", "time"} & ds.sizes.keys():
        suspect |= not ds.get_index(dim).is_unique or bool((ds.get_index(dim) < 0).any())
    with progress("checking", len(ids), " nodes") as advance:
        for start, batch in batches(ds, names):
            parent = locate(ids, batch["parent"])
            absent.append(batch["parent"][(parent < 0) & (batch["parent"] >= 0)].astype(np.int64))
            # Where every parent stands before its children there is no cycle.
            suspect |= bool((parent >= np.arange(start, start + len(parent))).any())
            suspect |= any(
                batch[name].min() < least for name, least in _LEAST.items() if name in batch
            )
            largest |= {name: max(largest[name], int(batch[name].max())) for name in counts}
            generations = np.union1d(
                generations, pd.unique(batch["node_generation"]).astype(np.int64)
            )
            if "lineage" in batch:
                entries.append(labels.entries_of(batch["lineage"], start))
                if sum(map(len, entries[1:])) > len(entries[0]):
                    entries = [labels.merged(entries)]
            advance(len(parent))
    if suspect:
        validate(ds)
    mothers, daughters = np.unique(np.concatenate(absent), return_counts=True)
    return Survey(labels.merged(entries), generations, largest, mothers[daughters > 1])
