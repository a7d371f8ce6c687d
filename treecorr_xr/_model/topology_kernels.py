"""Walks over a forest given as parent positions, with -1 for a root. All take linear time."""

import numpy as np

from .._compiling import kernel
from .._typing import Floats, Ints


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
def roots(parent: Ints, order: Ints) -> Ints:
    """Give the position of each node's root. `order` lists parents before their children.

    An empty `order` takes the nodes as they stand. The result is then empty if any parent stands
    after its child.
    """
    root = np.empty(parent.size, np.int64)
    for k in range(parent.size):
        node = order[k] if order.size else k
        above = parent[node]
        if above >= node and not order.size:
            return root[:0]
        root[node] = node if above < 0 else root[above]
    return root


@kernel
def same_as_parents(parent: Ints, code: Ints) -> bool:
    """Tell whether every node that is not a root has the same `code` as its parent."""
    same = True
    for node in range(np.uint64(parent.size)):
        same &= parent[node] < 0 or code[node] == code[np.uint64(parent[node])]
    return same


@kernel
def sum_up(parent: Ints, order: Ints, values: Floats) -> None:
    """Add each row of `values` (node, any), in place, to those of all its ancestors."""
    for node in order[::-1]:
        for k in range(values.shape[1] if parent[node] >= 0 else 0):
            values[parent[node], k] += values[node, k]


@kernel
def sum_down(parent: Ints, order: Ints, values: Floats) -> None:
    """Replace each row of `values` (node, any), in place, by its sum from the root down."""
    for node in order:
        above = parent[node]
        if above >= 0:
            for k in range(values.shape[1]):
                values[node, k] += values[above, k]
