"""Compiled passes that check, order and prune a forest for the contrasts of `whitening`.

A forest is an array `parent`, with the position of each node's parent and -1 for a root. An `order`
lists the nodes with parents before their children.
"""

import math

import numpy as np

from .._compiling import kernel
from .._typing import Bools, Floats, Ints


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
    """Replace each node's value, in place, by the minimum over its subtree."""
    for k in range(order.size - 1, -1, -1):
        node = order[k]
        if parent[node] >= 0:
            values[parent[node]] = min(values[parent[node]], values[node])


@kernel
def prune_by_group(parent: Ints, tips: Ints, group: Ints) -> tuple[Ints, Ints, Ints]:
    """Copy, for each group, the nodes on the paths from its tips to the roots.

    `tips` must be sorted by `group`. Returns three arrays with an entry for each copy: the original
    node, the position of the parent's copy or -1, and the group.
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
def survey(parent: Ints, length: Floats, n_children: Ints) -> tuple[int, bool, bool, bool, bool]:
    """Count each node's children into the zeroed `n_children`, and check the forest.

    Returns the number of contrasts, and whether there is a polytomy, whether parents come first,
    whether all branch lengths are finite and not negative, and whether all are positive.
    """
    n_contrasts, polytomy, in_order, sound, positive = 0, False, True, True, True
    for node in range(parent.size):
        above = parent[node]
        if above >= 0:
            before = n_children[np.uint64(above)]
            n_children[np.uint64(above)] = before + 1
            n_contrasts += before > 0
            polytomy |= before > 1
            in_order &= above < node
            sound &= (length[node] >= 0) & (length[node] < np.inf)
            positive &= length[node] > 0
    return n_contrasts, polytomy, in_order, sound, positive


@kernel
def families(parent: Ints, order: Ints, flat: Bools) -> Ints:
    """Give each node's parent after the `flat` nodes have been merged into their parents.

    The `flat` nodes themselves get -1.
    """
    above = parent.copy()
    for node in order:
        if parent[node] >= 0 and flat[parent[node]]:
            above[node] = above[parent[node]]
    return np.where(flat, -1, above)


@kernel
def prune(
    parent: Ints, order: Ints, step: Floats, observation: Ints, n: int
) -> tuple[Ints, Floats, Ints, Ints]:
    """Reduce a forest to one whose tips are the n observations.

    `step` is the length of the branch above each point, and `observation` is the number of the
    point's observation, or -1. An observed point with observed descendants becomes their sister.

    Returns each new node's parent, branch length and number of tips, and for each observation the
    node where it joins its descendants, or -1. The tips come first, and each other node after its
    children.
    """
    up, length, count = np.full(2 * n, -1), np.zeros(2 * n), np.zeros(2 * n, np.int64)
    joined = np.full(n, -1)
    first, sister = np.full(len(parent), -1), np.full(2 * n, -1)
    count[:n], free = 1, n
    for point in order[::-1]:
        slot = first[point]
        if slot >= 0 and sister[slot] >= 0:
            while slot >= 0:
                up[slot] = free
                count[free] += count[slot]
                slot = sister[slot]
            slot, free = free, free + 1
        if observation[point] >= 0 and slot >= 0:
            up[slot] = up[observation[point]] = joined[observation[point]] = free
            count[free] = count[slot] + 1
            slot, free = free, free + 1
        elif observation[point] >= 0:
            slot = observation[point]
        if slot >= 0 and parent[point] >= 0:
            length[slot] += step[point]
            sister[slot], first[parent[point]] = first[parent[point]], slot
    return up[:free], length[:free], count[:free], joined


@kernel
def nearest_above(parent: Ints, order: Ints, marked: Bools) -> Ints:
    """Give each point's nearest marked ancestor, or -1."""
    found = np.full(len(parent), -1)
    for point in order:
        above = parent[point]
        if above >= 0:
            found[point] = above if marked[above] else found[above]
    return found
