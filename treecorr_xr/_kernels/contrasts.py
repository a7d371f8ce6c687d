"""Felsenstein's standardised contrasts, on any forest, in linear time."""

import math

import numpy as np

from .._typing import Bools, Floats, Ints
from .compiling import kernel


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
def survey(parent: Ints, length: Floats, n_children: Ints) -> tuple[int, bool, bool, bool, bool]:
    """Count the children into the zeroed `n_children`, and give the number of contrasts.

    Also tells whether there is a polytomy, whether parents come first, whether all lengths are
    finite and not negative, and whether all are positive.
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
def contrasts(
    parent: Ints,
    order: Ints,
    n_children: Ints,
    length: Floats,
    x: Floats,
    y: Floats,
    cx: Floats,
    cy: Floats,
    holder: Ints,
) -> None:
    """Fill `cx` and `cy` (batch, contrast) from the tips that have both x and y.

    Sisters join their parent one at a time. Each but the first to join is the `holder` of a
    contrast with those before her, which is NaN if either side has no values or both have no
    length. An empty `order` takes the nodes as they stand.
    """
    n, unjoined = parent.size, -1.0
    state = np.empty((n, 3))  # x, y and their variance, which is NaN without values
    for b in range(x.shape[0]):
        for tip in range(np.uint64(n)):
            a, c = x[b, tip], y[b, tip]
            state[tip, 0], state[tip, 1] = a, c
            state[tip, 2] = unjoined if n_children[tip] else (a - a) + (c - c)
        k = np.uint64(holder.size)
        for place in range(n - 1, -1, -1):
            node = np.uint64(order[place] if order.size else place)
            if parent[node] < 0:
                continue
            above = np.uint64(parent[node])
            a, c, v = state[node, 0], state[node, 1], state[node, 2] + length[node]
            other = state[above, 2]
            if other != unjoined:
                k -= np.uint64(1)
                holder[k] = node
                gap_x, gap_y, total = a - state[above, 0], c - state[above, 1], v + other
                share, scale = other / total, 1 / math.sqrt(total)
                if not total > 0:
                    share, scale = 0.5, np.nan
                cx[b, k], cy[b, k] = gap_x * scale, gap_y * scale
                if math.isnan(v):
                    continue
                if not math.isnan(other):
                    a, c = state[above, 0] + share * gap_x, state[above, 1] + share * gap_y
                    v *= share
            state[above, 0], state[above, 1], state[above, 2] = a, c, v


@kernel
def families(parent: Ints, order: Ints, flat: Bools) -> Ints:
    """Give each node's parent once the `flat` nodes have merged with theirs, and -1 for those."""
    above = parent.copy()
    for node in order:
        if parent[node] >= 0 and flat[parent[node]]:
            above[node] = above[parent[node]]
    return np.where(flat, -1, above)


@kernel
def departures(
    above: Ints, order: Ints, is_tip: Bools, length: Floats, x: Floats, y: Floats, out: Floats
) -> None:
    """Fill `out` ([x, y, weight, variance], batch, node), which starts as NaN.

    Each child gets its standardised departure from its family's mean. The weight is the share of
    its variance that this mean leaves, so k children weigh k - 1 together. Of two children, one
    gets their contrast. A child of no variance is its family's mean, and gets nothing.

    The child of least variance is kept apart from the rest, so that no digits cancel.
    """
    n = above.size
    own = np.empty((n, 3))  # x, y and their variance, of each node
    best, rest = np.empty((n, 3)), np.empty((n, 3))  # x, y, and variance or total precision
    tally = np.empty((n, 3), np.int64)  # children with values, those of no variance, the best one
    for b in range(x.shape[0]):
        rest[:], tally[:] = 0, 0
        for place in range(n - 1, -1, -1):
            node = order[place]
            a, c, v = x[b, node], y[b, node], 0.0
            if tally[node, 0]:
                odds = best[node, 2] * rest[node, 2]
                a = best[node, 0] + odds / (1 + odds) * (rest[node, 0] - best[node, 0])
                c = best[node, 1] + odds / (1 + odds) * (rest[node, 1] - best[node, 1])
                v = best[node, 2] / (1 + odds)
            elif not (is_tip[node] and math.isfinite(a) and math.isfinite(c)):
                v = np.nan
            own[node, 0], own[node, 1], own[node, 2] = a, c, v
            v, up = v + length[node], above[node]
            if up < 0 or math.isnan(v):
                continue
            tally[up, 0] += 1
            tally[up, 1] += v == 0
            if v == 0 and tally[up, 1] > 1:
                best[up, 0] += (a - best[up, 0]) / tally[up, 1]
                best[up, 1] += (c - best[up, 1]) / tally[up, 1]
                continue
            if tally[up, 0] == 1 or v < best[up, 2]:
                a, best[up, 0] = best[up, 0], a
                c, best[up, 1] = best[up, 1], c
                v, best[up, 2] = best[up, 2], v
                tally[up, 2] = node
            if tally[up, 0] > 1:
                rest[up, 2] += 1 / v
                rest[up, 0] += (a - rest[up, 0]) * (1 / v / rest[up, 2])
                rest[up, 1] += (c - rest[up, 1]) * (1 / v / rest[up, 2])
        for node in range(n):
            v, up = own[node, 2] + length[node], above[node]
            if up < 0 or not v > 0 or tally[up, 0] < 2:
                continue
            if node == tally[up, 2]:
                if tally[up, 0] == 2:
                    continue
                other, spread = rest[up], v + 1 / rest[up, 2]
                weight = v / spread
            elif tally[up, 0] == 2:
                other, spread, weight = best[up], v + best[up, 2], 1.0
            else:
                other, spread = own[up], v - own[up, 2]
                weight = spread / v
            out[0, b, node] = (own[node, 0] - other[0]) / math.sqrt(spread)
            out[1, b, node] = (own[node, 1] - other[1]) / math.sqrt(spread)
            out[2, b, node], out[3, b, node] = weight, v
