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
    if invalid := [name for name in (*ds.variables, *ds.dims) if not isinstance(name, str)]:
        raise TreeDataError(f"A store needs names that are text. Rename {listing(invalid)}.")
    changed = {
        name: new
        for name, variable in ds.variables.items()
        if name != "node" and (new := _storable(str(name), variable)) is not variable
    }
    ds = ds.assign(changed) if changed else ds.copy()
    ds.attrs = _as_json({key: v for key, v in ds.attrs.items() if key != FORMAT_KEY})
    for variable in ds.variables.values():
        variable.attrs = _as_json(variable.attrs)
    return ds


def _storable(name: str, variable: xr.Variable) -> xr.Variable:
    """Give a variable with one of NumPy's types, which is in memory unless it is along `node`."""
    lazy, kind = variable.chunks is not None and "node" in variable.dims, variable.dtype.kind
    if not isinstance(variable.dtype, np.dtype) or (variable.chunks is not None and not lazy):
        values = np.asarray(variable.values)
        if kind in "iu" and values.dtype.kind == "f" and (abs(values) >= 2**53).any():
            raise TreeDataError(f"{name!r} has gaps, and integers that floats round. Make it text.")
        variable = xr.Variable(variable.dims, values, variable.attrs)
    dtype = variable.dtype
    if dtype.kind == "U" and "node" not in variable.dims:
        return variable
    if dtype.kind in "OUT":
        data, meta = variable.data, np.empty((0,) * variable.ndim, object)
        text = data.map_blocks(_as_text, name, meta=meta) if lazy else _as_text(data, name)
        return variable if text is data else xr.Variable(variable.dims, text, variable.attrs)
    if dtype.kind not in "biufcmM" or dtype.itemsize > (16 if dtype.kind == "c" else 8):
        raise TreeDataError(f"{name!r} has the type {dtype}. Store numbers, times or text.")
    return variable if dtype.isnative else variable.astype(dtype.newbyteorder("="))


def _as_text(values: Array, name: str) -> Array:
    """Give values as an array of str objects, with "" where missing. Refuse other objects."""
    values = np.asarray(values, object)
    if pd.api.types.infer_dtype(values.ravel(), skipna=False) in ("string", "empty"):
        return values
    values = np.where(pd.isna(values), "", values)
    if invalid := [value for value in values.flat if not isinstance(value, str)]:
        found = listing(invalid, 2)
        raise TreeDataError(f"{name!r} holds objects such as {found}. Make it text or numbers.")
    return values


def _as_json(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Give attributes as they will be read back: arrays become lists, and keys text."""

    def plain(value: Any) -> Any:
        """Convert a NumPy value that JSON cannot hold to Python's types, and refuse any other."""
        if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufUTO":
            return value.tolist()
        raise TreeDataError(
            f"An attribute holds {listing([value])}. A store keeps text, numbers, lists and dicts."
        )

    return dict(json.loads(json.dumps(dict(attrs), default=plain)))


def batches(ds: xr.Dataset, names: Sequence[str]) -> Iterator[tuple[int, dict[str, Array]]]:
    """Yield (first position, {name: values}) for successive stretches of nodes, in memory."""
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
    """A summary of a dataset's labels, generations and ids, made before any node is written."""

    entries: Array  # for the index of labels
    generations: set[int]  # that the nodes have
    largest: dict[str, int]  # of each column of ids, and of `n_obs`; at least -1
    absent_mothers: Ints  # the ids that several nodes have as their parent, but no node has


def survey(ds: xr.Dataset) -> Survey:
    """Check the topology and summarise it, in one pass over its coordinates."""
    ids = ds.get_index("node")
    largest = dict.fromkeys(("parent", "n_obs", *SOURCES), -1)
    counts = [name for name in largest if name in ds.variables]
    largest["node"] = int(ids.max()) if len(ids) else -1
    names = [*counts, "node_generation", *({"lineage"} & ds.variables.keys())]
    entries, generations, absent = [], set[int](), [np.empty(0, np.int64)]
    suspect = len(ids) > 0 and ids.min() < 0
    for dim in {"generation", "time"} & ds.sizes.keys():
        suspect |= not ds.get_index(dim).is_unique or bool((ds.get_index(dim) < 0).any())
    with progress("checking", len(ids), " nodes") as advance:
        for start, batch in batches(ds, names):
            parent = locate(ids, batch["parent"])
            absent.append(batch["parent"][(parent < 0) & (batch["parent"] >= 0)].astype(np.int64))
            # Where every parent stands before its children there is no cycle.
            suspect |= bool((parent >= np.arange(start, start + len(parent))).any())
            suspect |= any(batch[name].min() < _LEAST[name] for name in _LEAST if name in batch)
            largest |= {name: max(largest[name], int(batch[name].max())) for name in counts}
            generations |= set(pd.unique(batch["node_generation"]).tolist())
            if "lineage" in batch:
                entries.append(labels.entries_of(batch["lineage"], start))
                if sum(map(len, entries[1:])) > len(entries[0]):
                    entries = [labels.merged(entries)]
            advance(len(parent))
    if suspect:
        validate(ds)
    mothers, daughters = np.unique(np.concatenate(absent), return_counts=True)
    return Survey(labels.merged(entries), generations, largest, mothers[daughters > 1])
