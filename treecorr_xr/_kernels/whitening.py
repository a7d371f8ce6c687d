"""Passes over a tree of merges, for many columns of values at once.

The first slots are the observations, and the others are merges, each after its members. Merge m
joins the slots `member[start[m]:start[m + 1]]`. It has one contrast if they are two, and otherwise
one for each, their distance from the joint mean: so the order of sisters does not matter.
"""

import numpy as np

from .._typing import Bools, Floats, Ints
from .compiling import kernel

_WIDTH = 64
"""Columns are taken this many at a time, so that their messages stay in the cache."""


@kernel
def merge(
    parent: Ints, order: Ints, step: Floats, own: Ints, n: int
) -> tuple[Ints, Floats, Ints, Ints]:
    """Give each slot's merge (or -1), its distance from there, and its number of observations.

    `own` is each point's observation, or -1. Below a point, the children merge first, and its own
    observation then joins them: the last array gives that merge for each observation, or -1.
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
        if own[point] >= 0 and slot >= 0:
            up[slot] = up[own[point]] = joined[own[point]] = free
            count[free] = count[slot] + 1
            slot, free = free, free + 1
        elif own[point] >= 0:
            slot = own[point]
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


@kernel
def weigh(
    start: Ints, member: Ints, length: Floats, seen: Bools, ratio: float
) -> tuple[Floats, Floats, float]:
    """Give each member's precision and its part in the joint mean, and the log-determinant.

    The noise has variance 1, and the walk `ratio` per unit of length. An infinite length is a cut.
    """
    n = len(seen)
    variance = np.full(len(length), np.inf)
    variance[:n] = np.where(seen, 1.0, np.inf)
    precision, pull, logdet = np.zeros(len(member)), np.zeros(len(member)), 0.0
    for m in range(len(start) - 1):
        total = 0.0
        for k in range(start[m], start[m + 1]):
            slot = member[k]
            if variance[slot] < np.inf and length[slot] < np.inf:
                precision[k] = 1 / (variance[slot] + ratio * length[slot])
                total += precision[k]
                logdet -= np.log(precision[k])
        if total > 0:
            for k in range(start[m], start[m + 1]):
                pull[k] = precision[k] / total
            variance[n + m] = 1 / total
            logdet += np.log(total)
    return precision, pull, logdet


@kernel
def whiten(
    start: Ints, member: Ints, precision: Floats, pull: Floats, values: Floats, out: Floats
) -> None:
    """Fill `out` with the standardised contrasts of values (observation, column)."""
    n, width = values.shape
    means = np.empty((len(start) - 1, min(width, _WIDTH)))
    for low in range(0, width, _WIDTH):
        size, row = min(_WIDTH, width - low), 0
        for m in range(len(start) - 1):
            first, end, mean = start[m], start[m + 1], means[m]
            if end - first == 2:
                i, j = member[first], member[first + 1]
                a = values[i, low:] if i < n else means[i - n]
                b = values[j, low:] if j < n else means[j - n]
                pull_a, pull_b, contrast = pull[first], pull[first + 1], out[row, low:]
                scale = np.sqrt(precision[first] * pull_b)
                for g in range(size):
                    contrast[g] = scale * (a[g] - b[g])
                for g in range(size):
                    mean[g] = pull_a * a[g] + pull_b * b[g]
                row += 1
                continue
            mean[:] = 0.0
            for k in range(first, end):
                a = values[member[k], low:] if member[k] < n else means[member[k] - n]
                pull_a = pull[k]
                for g in range(size):
                    mean[g] += pull_a * a[g]
            for k in range(first, end):
                a = values[member[k], low:] if member[k] < n else means[member[k] - n]
                scale, contrast = np.sqrt(precision[k]), out[row, low:]
                for g in range(size):
                    contrast[g] = scale * (a[g] - mean[g])
                row += 1


@kernel
def hand_down(
    start: Ints, member: Ints, precision: Floats, pull: Floats, contrasts: Floats, n_slots: int
) -> Floats:
    """Apply the transpose of `whiten` to contrasts. A merge gets the sum of its members."""
    n, width = n_slots - (len(start) - 1), contrasts.shape[1]
    out, row, rest = np.zeros((n_slots, width)), len(contrasts), np.empty(width)
    for m in range(len(start) - 2, -1, -1):
        first, end, joint = start[m], start[m + 1], out[n + m]
        if end - first == 2:
            row -= 1
            a, b, contrast = out[member[first]], out[member[first + 1]], contrasts[row]
            pull_a, pull_b = pull[first], pull[first + 1]
            scale = np.sqrt(precision[first] * pull_b)
            for g in range(width):
                a[g] = pull_a * joint[g] + scale * contrast[g]
                b[g] = pull_b * joint[g] - scale * contrast[g]
            continue
        row -= end - first
        rest[:] = joint
        for k in range(first, end):
            a, contrast, scale = out[member[k]], contrasts[row + k - first], np.sqrt(precision[k])
            for g in range(width):
                a[g] = scale * contrast[g]
                rest[g] -= a[g]
        for k in range(first, end):
            a, pull_a = out[member[k]], pull[k]
            for g in range(width):
                a[g] += pull_a * rest[g]
    return out


@kernel
def resemblance(
    start: Ints, member: Ints, precision: Floats, pull: Floats, depth: Floats, values: Floats
) -> tuple[Floats, Floats, float]:
    """Sum the products of sister clades' means, weighted by the `depth` of their merge.

    Also gives the sum of their squares, and its mean if the values are independent with variance 1.
    Two observations meet in one product only, so that two rare counts are one piece of evidence.
    """
    n, width = values.shape
    means, spread = np.zeros((len(start) - 1, width)), np.zeros(len(start) - 1)
    total, squares, expected = np.zeros(width), np.zeros(width), 0.0
    before, before_squared = np.empty(width), np.empty(width)
    for m in range(len(start) - 1):
        before[:], before_squared[:], before_spread, mean = 0.0, 0.0, 0.0, means[m]
        for k in range(start[m], start[m + 1]):
            slot, weight, part = member[k], precision[k] * np.sqrt(depth[m]), pull[k]
            own = values[slot] if slot < n else means[slot - n]
            own_spread = 1.0 if slot < n else spread[slot - n]
            for g in range(width):
                term = weight * own[g]
                total[g] += term * before[g]
                squares[g] += term * term * before_squared[g]
                before[g] += term
                before_squared[g] += term * term
                mean[g] += part * own[g]
            expected += weight**2 * own_spread * before_spread
            before_spread += weight**2 * own_spread
            spread[m] += part**2 * own_spread
    return total, squares, expected
