"""The shape of a forest, as an array of parent positions with -1 for each root."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._compiling import read_only
from .._errors import TreeDataError, listing
from .._messages import Phrase
from .._typing import Array, Bools, Floats, Ints
from . import topology_kernels

Describe = Callable[[int], object]
"""Turns a node's position into what a message should call it."""


def first_of_range(ids: "pd.Index[Any]") -> int | None:
    """Give the first id if the distinct `ids` count up by one, and else None. No ids give 0."""
    if not len(ids):
        return 0
    counts_up = ids.is_monotonic_increasing and int(ids[-1]) - int(ids[0]) == len(ids) - 1
    return int(ids[0]) if counts_up else None


def locate(ids: "pd.Index[Any]", wanted: Array) -> Ints:
    """Give the position of each wanted id, or -1 where no node has it."""
    wanted = np.asarray(wanted, np.int64)
    if not ids.is_unique:
        other = "Give each table its own node ids"
        remedy = Phrase("Join datasets with tc.concat, which renumbers the nodes", other, other)
        repeats = listing(ids[ids.duplicated()].unique())
        raise TreeDataError(f"Node ids repeat: {repeats}. {remedy}.")
    first, n = first_of_range(ids), len(ids)
    if first is None:
        return np.asarray(ids.get_indexer(pd.Index(wanted)), np.int64)
    if wanted.max(initial=first) >= first + n:
        wanted = np.where(wanted < first + n, wanted, first - 1)
    if first == 0 and wanted.min(initial=0) >= -1:
        return wanted
    found: Ints = wanted - first
    return np.maximum(found, -1, out=found)


def parent_positions(ds: xr.Dataset) -> Ints:
    """Give the position of each node's parent. Treat it as read-only: it may be `ds`'s own array.

    A node whose parent was selected away gets -1, as a root does.
    """
    return locate(ds.get_index("node"), ds.variables["parent"].values)


def top_down(parent: Ints, describe: Describe = int) -> Ints:
    """Give the positions with every parent before its children, and refuse a cycle."""
    order, on_cycle = topology_kernels.top_down(read_only(parent))
    if on_cycle >= 0:
        cycle = [on_cycle]
        while parent[cycle[-1]] != on_cycle:
            cycle.append(int(parent[cycle[-1]]))
        more = f" and {len(cycle) - 5} more" if len(cycle) > 5 else ""
        raise TreeDataError(
            f"The parents form a cycle through {listing([describe(i) for i in cycle[:5]])}{more}. "
            "No node may be its own ancestor: make one of them a root."
        )
    return order


def depths_and_roots(parent: Ints, describe: Describe = int) -> tuple[Ints, Ints]:
    """Give each node's number of ancestors and the position of its root.

    Each pass doubles how far every node has climbed. Every reader comes here, and with NumPy alone
    none has to wait for the compiler.
    """
    depth = (parent >= 0).astype(np.int64)
    top = np.where(parent >= 0, parent, np.arange(len(parent)))
    for _ in range(len(parent).bit_length()):
        if not (above := depth[top]).any():
            break
        depth, top = depth + above, top[top]
    if (parent[top] >= 0).any():
        top_down(parent, describe)  # This names the cycle.
    return depth, top


def descendants(parent: Ints, marked: Bools) -> Bools:
    """Extend a mask over nodes to everything below the marked ones."""
    return sum_down(parent, marked) > 0


def ancestry(parent: Ints, marked: Bools) -> Bools:
    """Extend a mask over nodes to everything above the marked ones."""
    return sum_up(parent, marked) > 0


def sum_up(parent: Ints, values: Array) -> Floats:
    """Sum `values` (node, ...) over each node and all its descendants."""
    return _summed(topology_kernels.sum_up, parent, values)


def roots(parent: Ints) -> Ints:
    """Give the position of each node's root, in linear time."""
    found = topology_kernels.roots(read_only(parent), np.empty(0, np.int64))  # parents first?
    return found if found.size else topology_kernels.roots(read_only(parent), top_down(parent))


def sum_down(parent: Ints, values: Array) -> Floats:
    """Sum `values` (node, ...) along the path from the root to each node."""
    return _summed(topology_kernels.sum_down, parent, values)


def _summed(add: Callable[[Ints, Ints, Floats], None], parent: Ints, values: Array) -> Floats:
    """Run the kernel `sum_up` or `sum_down` on a copy of the values, as floats."""
    total = np.array(values, np.float64, order="C")
    if total.size:
        add(read_only(parent), top_down(parent), total.reshape(len(parent), -1))
    return total


def child_counts(parent: Ints) -> Ints:
    """Count each node's children."""
    return np.bincount(parent + 1, minlength=len(parent) + 1)[1:]
