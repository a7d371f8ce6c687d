"""Work on whole trees of a lazy dataset, a chunk at a time."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .topology import locate


def chunked_like(values: "pd.Index[Any]", other: xr.Variable) -> xr.Variable:
    """Give values in the chunks of another variable. A range takes no room in the graph."""
    if other.chunks is None or not isinstance(values, pd.RangeIndex):
        return xr.Variable("node", values.to_numpy())
    import dask.array as da

    lazy = da.arange(values.start, values.stop, values.step, chunks=other.chunks)
    return xr.Variable("node", lazy)


def tree_borders(ds: xr.Dataset) -> list[int]:
    """Give positions that no tree reaches across: both ends, and one in each chunk that has any."""
    chunks = [v.chunksizes["node"] for v in ds.variables.values() if "node" in v.chunksizes]
    edges, rows = np.unique(np.cumsum([0, *max(chunks, key=len, default=[])])), []
    for start, stop in itertools.pairwise(edges):
        node = np.arange(start, stop)
        parent = locate(ds.get_index("node"), ds.variables["parent"][start:stop].values)
        low, high = np.sort([node, np.where(parent < 0, node, parent)], 0)
        free = node[_uncrossed(node, low, high) & (low == node)]
        rows.append((free[len(free) // 2] if free.size else 0, low.min(), high.max()))
    cuts, low, high = np.reshape(rows, (-1, 3)).T
    return sorted({0, *cuts[_uncrossed(cuts, low, high)].tolist(), ds.sizes["node"]})


def _uncrossed(cuts: Any, low: Any, high: Any) -> Any:
    """Mark each row's cut if all earlier rows end before it, and no later row starts before it."""
    before = np.maximum.accumulate(np.append(-1, high))[:-1]
    after = np.minimum.accumulate(np.append(low, np.inf)[::-1])[::-1][1:]
    return (before < cuts) & (cuts <= after)


def map_trees(
    function: Callable[..., Any], columns: list[xr.Variable], borders: list[int], dtypes: list[Any]
) -> Any:
    """Apply a function of columns to each stretch between borders. It gives one array per dtype."""
    if any(column.chunks for column in columns):
        columns = [column.chunk({"node": tuple(np.diff(borders).tolist())}) for column in columns]
    results: list[list[str]] = [[]] * len(dtypes)
    return xr.apply_ufunc(
        function, *columns, output_core_dims=results, dask="parallelized", output_dtypes=dtypes
    )
