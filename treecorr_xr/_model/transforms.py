"""Reshape a dataset: one node per observation and back."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._messages import Call
from .._typing import Array, Ints
from .chunking import chunked_like
from .renumbering import marked
from .schema import FIELDS, blank, check_padding, in_time_order, series_lengths
from .topology import locate

_SOURCES = ("source_node", "source_parent", "source_time")


def flatten(ds: xr.Dataset) -> xr.Dataset:
    """Turn every observation into a node: the paper's SPGM becomes a DSPGM with the same Δθ.

    Each new node keeps the generation and labels of its source, which `source_node`,
    `source_parent` and `source_time` identify. A source's branch length goes to its first
    observation. A dataset without series is returned as it is. Dask arrays stay lazy.

    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0], {"x": [[1.0, 2.0], [3.0]]})
    >>> flat = ds.treecorr.flatten()
    >>> flat.parent.values, flat.node_generation.values
    (array([-1,  0,  1]), array([1, 1, 2]))
    >>> flat.treecorr.collapse().identical(ds)
    True
    """
    if "time" not in ds.dims:
        return ds
    ds = in_time_order(ds)
    times = np.asarray(ds.get_index("time"))
    parent, n_obs = ds.variables["parent"], ds.variables["n_obs"]
    lengths = series_lengths(ds)
    ends = np.append(0, np.cumsum(_counts(lengths)))
    unroll = partial(_unroll, n_obs=n_obs, times=times, ends=ends)
    rest = ds.drop_vars(["node", "parent", "n_obs", "time"], errors="ignore")
    per_node = [str(name) for name, v in rest.variables.items() if "time" not in v.dims]
    flat = {name: unroll(v, gaps=not lengths.all()) for name, v in rest.variables.items()}
    when = unroll(xr.Variable("time", times).where(n_obs > times[0], -1))
    first = when <= times[0]
    if (length := flat.get("branch_length")) is not None:
        flat["branch_length"] = length.copy(data=length.where(first, 0).data)
    ids, new_ids = chunked_like(ds.get_index("node"), parent), pd.RangeIndex(ends[-1])
    above = unroll(_last_of_parents(ids, parent, n_obs, times))
    coords: dict[Hashable, Any] = {name: flat.pop(name) for name in rest.coords}
    coords |= {
        "node": new_ids,
        "parent": ("node", above.where(first, chunked_like(new_ids, above) - 1).data),
        "source_node": ("node", unroll(ids).data, {"per_node": per_node}),
        "source_parent": ("node", unroll(parent).data),
        "source_time": ("node", when.data, {"times": times.tolist()}),
    }
    return marked(xr.Dataset(flat, coords, ds.attrs))


def _counts(lengths: Ints) -> Ints:
    """Count each node's rows. A node without observations gets one, to keep its links."""
    return np.maximum(lengths, 1)


def _last_of_parents(
    ids: xr.Variable, parent: xr.Variable, n_obs: xr.Variable, times: Ints
) -> xr.Variable:
    """Give the new id of the last observation of each node's parent, which may be in any chunk."""

    def last(ids: Ints, parent: Ints, n_obs: Ints) -> Ints:
        ends = np.cumsum(_counts(np.searchsorted(times, n_obs)))
        return np.append(ends - 1, -1)[locate(pd.Index(ids), parent)]

    whole = [v if v.chunks is None else v.chunk(-1) for v in (ids, parent, n_obs)]
    found: xr.Variable = xr.apply_ufunc(last, *whole, dask="parallelized", output_dtypes=[np.int64])
    return found if parent.chunks is None else found.chunk(parent.chunksizes)


def _unroll(
    variable: xr.Variable, n_obs: xr.Variable, times: Ints, ends: Ints, *, gaps: bool = False
) -> xr.Variable:
    """Flatten one variable, so that it has an entry along `node` for each observation.

    `ends` holds the offsets of the old nodes among the new. `gaps` says that some nodes have no
    observation. A dask array stays lazy, and is flattened chunk by chunk.
    """
    series = "time" in variable.dims
    if not series and "node" not in variable.dims:
        return variable
    order = dict.fromkeys("node" if dim == "time" else dim for dim in variable.dims)
    laid = variable.to_base_variable().set_dims({"node": len(n_obs), **variable.sizes})
    laid = laid.transpose("node", "time", ..., missing_dims="ignore")
    dims = [dim for dim in laid.dims if dim != "time"]
    fill = blank((), variable.dtype)[()] if gaps and series else None
    rows = partial(_rows, times=times, series=series, fill=fill)
    if laid.chunks is None:
        data = rows(laid.values, n_obs.values)
    else:
        import dask.array as da

        sizes = laid.chunks[0]
        empty = np.empty([len(times) * (dim == "time") for dim in laid.dims], laid.dtype)
        data = da.blockwise(
            *(rows, dims, laid.data, laid.dims, n_obs.chunk({"node": sizes}).data, ["node"]),
            adjust_chunks={"node": tuple(np.diff(ends[np.cumsum([0, *sizes])]).tolist())},
            concatenate=True,
            meta=rows(empty, np.empty(0, np.int64)),
        )
    return xr.Variable(dims, data, variable.attrs).transpose(*order)


def _rows(values: Array, n_obs: Ints, times: Ints, series: bool, fill: Any) -> Array:
    """Give one row per observation: a series' values, or a node's value repeated."""
    lengths = np.searchsorted(times, n_obs)
    counts = _counts(lengths)
    if not series:
        return np.repeat(values, counts, axis=0)
    rows: Array = values[np.arange(len(times)) < counts[:, None]]
    return rows if fill is None else np.where(np.repeat(lengths > 0, counts), rows.T, fill).T


def collapse(ds: xr.Dataset) -> xr.Dataset:
    """Undo `flatten`. A dataset that is not flattened is returned as it is.

    Observations that were selected away come back as missing values.
    """
    present = [name for name in _SOURCES if name in ds.variables]
    if not present:
        return ds
    if len(present) < len(_SOURCES) or "time" in ds.dims:
        raise TreeDataError(f"collapse needs {listing(_SOURCES)} as flatten left them.")
    source, when = ds.variables["source_node"], ds.variables["source_time"]
    node, ids = pd.factorize(source.values)
    stamp = when.values
    times = np.union1d(when.attrs.get("times", []), stamp[stamp >= 0]).astype(np.int64)
    remedy = f"Join flattened datasets with {Call('concat')}."
    grid, n_obs = series_grid(node, stamp, np.asarray(ids), times, len(ds.variables), remedy)
    order = np.lexsort((stamp, node))
    first = order[np.flatnonzero(np.diff(node[order], prepend=-1))]

    per_node = source.attrs.get("per_node")
    data: dict[Hashable, Any] = {}
    coords: dict[Hashable, Any] = {
        "node": ids,
        "parent": ("node", ds.variables["source_parent"].values[first]),
        "time": times,
        "n_obs": ("node", n_obs),
    }
    for name, variable in ds.variables.items():
        if name in coords or name in _SOURCES:
            continue
        if "node" in variable.dims:
            if name in FIELDS:
                single = name != "clock"
            elif per_node is not None and name in per_node:
                single = True
            else:
                single = name in ds.coords and per_node is None
            variable = variable.isel(node=first) if single else _spread(variable, grid)
        (coords if name in ds.coords else data)[name] = variable
    return marked(xr.Dataset(data, coords, ds.attrs))


def series_grid(
    node: Ints, stamp: Ints, ids: Ints, times: range | Ints, n_variables: int, remedy: str
) -> tuple[Ints, Ints]:
    """Arrange rows of observations as a grid (node, time) of row numbers, with -1 for no row.

    Each row has a `node`, as a position in `ids`, and a `stamp`: one of the `times`, or -1. Returns
    the grid and each node's `n_obs`. `remedy` ends the message if two rows have one place.
    """
    check_padding(len(ids), len(times), len(node), n_variables)
    grid, rows = np.full((len(ids), len(times)), -1), np.flatnonzero(stamp >= 0)
    grid[at := (node[rows], np.searchsorted(times, stamp[rows]))] = rows
    if (repeats := rows[grid[at] != rows]).size:
        twice = listing(ids[np.unique(node[repeats])])
        raise TreeDataError(f"The nodes {twice} have repeated rows for one time. {remedy}")
    n_obs = np.zeros(len(ids), np.int64)
    np.maximum.at(n_obs, node, stamp + 1)
    return grid, n_obs


def _spread(variable: xr.Variable, grid: Ints) -> xr.Variable:
    """Lay observations out as series. `grid` (node, time) holds their positions, or -1."""
    spread = variable.isel(node=xr.Variable(("node", "time"), np.maximum(grid, 0)))
    if (grid >= 0).all():
        return spread
    mask = xr.Variable(("node", "time"), grid >= 0)
    padded: xr.Variable = spread.where(mask, blank((), variable.dtype)[()])
    padded.attrs = variable.attrs
    return padded
