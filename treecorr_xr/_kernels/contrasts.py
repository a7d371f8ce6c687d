"""Felsenstein's standardised contrasts, on any forest, in linear time."""

import math

import numpy as np

from .._typing import Bools, Floats, Ints
from . import kernel


@kernel
def has_inner_value(parent: Ints, values: Floats, other: Floats) -> bool:
    """Tell whether any node with a child has a value in both arrays (batch, node)."""
    for b in range(values.shape[0]):
        for above in parent:
            if above >= 0 and math.isfinite(values[b, above]) and math.isfinite(other[b, above]):
                return True
    return False


@kernel
def breadth_first(parent: Ints, ranked: Ints, n_children: Ints) -> Ints:
    """Order the nodes with parents first and sisters as in `ranked`. Cycles are left out."""
    ends = np.empty(parent.size, np.int64)
    total = 0
    for node in range(parent.size):
        ends[node] = total
        total += n_children[node]
    children, order = np.empty(total, np.int64), np.empty(parent.size, np.int64)
    placed = 0
    for node in ranked:
        if parent[node] < 0:
            order[placed] = node
            placed += 1
        else:
            children[ends[parent[node]]] = node
            ends[parent[node]] += 1
    visited = 0
    while visited < placed:
        node = order[visited]
        for k in range(ends[node] - n_children[node], ends[node]):
            order[placed] = children[k]
            placed += 1
        visited += 1
    return order[:placed]


@kernel
def least_below(parent: Ints, order: Ints, values: Ints) -> None:
    """Replace each value, in place, by the least in its subtree."""
    for k in range(order.size - 1, -1, -1):
        node = order[k]
        if parent[node] >= 0:
            values[parent[node]] = min(values[parent[node]], values[node])


@kernel
def prune_by_group(parent: Ints, tips: Ints, group: Ints) -> tuple[Ints, Ints, Ints]:
    """Give each group its own copy of the paths from its tips, which come group by group.

    Gives, for each copy, its original, the position of its parent's copy, and its group.
    """
    out = np.empty((3, 0), np.int64)
    copy = np.empty(parent.size, np.int64)
    for filling in (False, True):
        owner = np.full(parent.size, -1, np.int64)
        n = 0
        for tip in tips:
            node = tip
            while node >= 0 and owner[node] != group[tip]:
                owner[node], copy[node] = group[tip], n
                above = parent[node]
                if filling:
                    out[0, n], out[2, n] = node, group[tip]
                    known = above >= 0 and owner[above] == group[tip]
                    out[1, n] = copy[above] if known else (n + 1 if above >= 0 else -1)
                n += 1
                node = above
        if not filling:
            out = np.empty((3, n), np.int64)
    return out[0], out[1], out[2]


@kernel
def contrasts(
    parent: Ints,
    order: Ints,
    n_children: Ints,
    length: Floats,
    x: Floats,
    y: Floats,
    cx: Floats,
    cy: Floats,
    holds: Bools,
) -> None:
    """Fill `cx` and `cy` (batch, node) with contrasts between tips that have both x and y.

    Sisters join their parent one at a time. Each but the first to join `holds` a contrast with
    those before her, which is NaN if either side has no values or both have no length.
    """
    state = np.empty((parent.size, 3))  # x, y and their variance, which is NaN without values
    joined = np.empty(parent.size, np.bool_)
    for b in range(x.shape[0]):
        for node in range(parent.size):
            joined[node] = False
            state[node, 2] = np.nan
        for k in range(order.size - 1, -1, -1):
            node = order[k]
            above = parent[node]
            cx[b, node] = cy[b, node] = np.nan
            holds[node] = above >= 0 and joined[above]
            if above < 0:
                continue
            joined[above] = True
            if n_children[node]:
                a, c, v = state[node, 0], state[node, 1], state[node, 2] + length[node]
            else:
                a, c = x[b, node], y[b, node]
                v = length[node] if math.isfinite(a) and math.isfinite(c) else np.nan
            other = state[above, 2]
            if math.isnan(v):
                continue
            if math.isnan(other):
                state[above, 0], state[above, 1], state[above, 2] = a, c, v
                continue
            gap_x, gap_y, share = a - state[above, 0], c - state[above, 1], 0.5
            if v + other > 0:
                cx[b, node] = gap_x / math.sqrt(v + other)
                cy[b, node] = gap_y / math.sqrt(v + other)
                share = other / (v + other)
            state[above, 0] += share * gap_x
            state[above, 1] += share * gap_y
            state[above, 2] = v * share
