"""Walks over a forest given as parent positions, with -1 for a root. All take linear time."""

import numpy as np

from .._typing import Bools, Floats, Ints
from . import kernel


@kernel
def top_down(parent: Ints) -> tuple[Ints, int]:
    """Order the nodes with parents first. Also gives a node on a cycle, or -1 if there is none."""
    n = parent.size
    order = np.empty(n, np.int64)
    state = np.zeros(n, np.int8)  # 1: on the path being climbed, 2: placed
    placed = 0
    for first in range(n):
        node, length = first, 0
        while node >= 0 and state[node] == 0:
            state[node] = 1
            length += 1
            node = parent[node]
        if node >= 0 and state[node] == 1:
            return order, node
        node = first
        for k in range(length):
            order[placed + length - 1 - k] = node
            state[node] = 2
            node = parent[node]
        placed += length
    return order, -1


@kernel
def depths_and_roots(parent: Ints, order: Ints) -> tuple[Ints, Ints]:
    """Give each node's number of ancestors and the position of its root."""
    depth = np.empty(parent.size, np.int64)
    root = np.empty(parent.size, np.int64)
    for node in order:
        above = parent[node]
        depth[node] = 0 if above < 0 else depth[above] + 1
        root[node] = node if above < 0 else root[above]
    return depth, root


@kernel
def spread_down(parent: Ints, order: Ints, marked: Bools) -> None:
    """Mark, in place, every descendant of a marked node."""
    for node in order:
        if parent[node] >= 0 and marked[parent[node]]:
            marked[node] = True


@kernel
def sum_down(parent: Ints, order: Ints, values: Floats) -> None:
    """Replace each row of `values` (node, any), in place, by its sum from the root down."""
    for node in order:
        above = parent[node]
        if above >= 0:
            for k in range(values.shape[1]):
                values[node, k] += values[above, k]
