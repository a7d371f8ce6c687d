"""Felsenstein's pruning pass: the independent contrasts of many columns, in linear time.

Sisters join their parent one at a time. At join k, one with mean a and variance v meets those
before her, with mean b and variance w. Their contrast is (a - b) / √(v + w), and they go on as one,
with mean (w a + v b) / (v + w) and variance v w / (v + w).

`weigh` finds the variances, which all columns share, and `whiten` the means. A clade's mean is
kept in the row of one of its tips. `rows[k]` holds the rows of a and b, and `variances[k]` holds v
and w. Joins are numbered from the roots down. An infinite variance stands for no value.
"""

import math

import numpy as np

from .._compiling import inline_kernel, kernel
from .._typing import Array, Bools, Floats, Ints


@kernel
def weigh(
    parent: Ints,
    order: Ints,
    length: Floats,
    seen: Bools,
    noise: Floats,
    of_nodes: tuple[Array, Floats],
    of_joins: tuple[Ints, Array, Floats],
) -> None:
    """Compute the variances of the pruning pass, which do not depend on the values.

    Fills `of_nodes` with the row that holds each node's mean, and that mean's variance. The rows
    must start as -1. Fills `of_joins` with the child that each join adds, and with `rows` and
    `variances`. `noise` is the variance of every tip, or of each. An empty `order` takes the nodes
    as they stand.
    """
    (row, variance), (newcomer, rows, variances) = of_nodes, of_joins
    k = np.uint64(newcomer.size)
    for place in range(parent.size - 1, -1, -1):
        node = np.uint64(order[place] if order.size else place)
        if row[node] < 0:
            tip_noise = noise[node] if noise.size > 1 else noise[0]
            row[node], variance[node] = node, tip_noise if seen[node] else np.inf
        if parent[node] < 0:
            continue
        above, a, v = np.uint64(parent[node]), row[node], variance[node] + length[node]
        if row[above] >= 0:
            k -= np.uint64(1)
            b, w = row[above], variance[above]
            newcomer[k], rows[k, 0], rows[k, 1], variances[k, 0], variances[k, 1] = node, a, b, v, w
            if v == np.inf:
                continue
            if w < np.inf:
                a, v = b, v * _shares(v, w)[0]
        row[above], variance[above] = a, v


@kernel
def _shares(v: float, w: float) -> tuple[float, float]:
    """Give the weights of a and b in their joint mean. Neither is found by a subtraction."""
    if 0 < v + w < np.inf:
        return w / (v + w), v / (v + w)
    return (0.5, 0.5) if v + w == 0 else (0.0, 1.0) if v == np.inf else (1.0, 0.0)


@kernel
def whiten(rows: Array, variances: Floats, means: Floats, absent: float, out: Floats) -> None:
    """Write the contrasts into `out` (join, column), with `absent` where one is not defined.

    `means` (row, column) holds the tips' values at first, and is overwritten with clades' means.
    """
    if means.shape[1] == 1:  # The compiler then drops the inner loops, which halves the time.
        _whiten(rows, variances, means, absent, out, 1)
    else:
        _whiten(rows, variances, means, absent, out, means.shape[1])


@inline_kernel
def _whiten(
    rows: Array, variances: Floats, means: Floats, absent: float, out: Floats, width: int
) -> None:
    """Do the work of `whiten` for `width` columns."""
    for k in range(len(rows) - 1, -1, -1):
        a, b, v, w = np.uint64(rows[k, 0]), np.uint64(rows[k, 1]), variances[k, 0], variances[k, 1]
        if v + w < np.inf:
            (share, rest), scale = _shares(v, w), 1 / math.sqrt(v + w)
            surer, step = (a, -rest) if share > 0.5 else (b, share)  # So no digits cancel.
            for g in range(width):
                gap = means[a, g] - means[b, g]
                out[k, g] = scale * gap
                means[b, g] = means[surer, g] + step * gap
        if not 0 < v + w < np.inf:
            for g in range(width):
                out[k, g] = absent


@kernel
def log_determinant(variances: Floats) -> float:
    """Sum the logarithms of the contrasts' variances."""
    total = 0.0
    for k in range(len(variances)):
        if 0 < variances[k, 0] + variances[k, 1] < np.inf:
            total += math.log(variances[k, 0] + variances[k, 1])
    return total


@kernel
def transpose(rows: Array, variances: Floats, contrasts: Floats, out: Floats) -> None:
    """Fill the zeroed `out` (row, column) with the transpose of `whiten`, applied to contrasts."""
    for k in range(len(rows)):
        v, w = variances[k, 0], variances[k, 1]
        if 0 < v + w < np.inf:
            (share, rest), scale = _shares(v, w), 1 / math.sqrt(v + w)
            a, b, contrast = out[rows[k, 0]], out[rows[k, 1]], contrasts[k]
            for g in range(len(contrast)):
                a[g] = share * b[g] + scale * contrast[g]
                b[g] = rest * b[g] - scale * contrast[g]


@kernel
def precision(parent: Ints, children: Ints, variance: Floats, length: Floats) -> Floats:
    """Give 1 over the variance of each clade's mean given the other tips, or 0 if it has none.

    `children` come after their parents, and `variance` is that which `weigh` finds for the nodes.
    """
    out = np.zeros(len(parent))
    for node in children:
        total = variance[node] + length[node]
        if total < np.inf:
            weight = min(variance[parent[node]] / total, 1.0)
            out[node] = weight**2 * out[parent[node]] + (1 - weight) / total
    return out


@kernel
def rotate(spare: Ints, variances: Floats, back: bool, values: Floats) -> None:
    """Turn a polytomy's contrasts into its children's departures from their mean, or `back`.

    Join k's row becomes its newcomer's, and the row `spare[k]`, which starts as 0, the first
    child's. These are Givens rotations, so sums of products stay as they are.
    """
    for k in range(len(spare) - 1, -1, -1) if back else range(len(spare)):
        if spare[k] >= 0:
            share, rest = _shares(variances[k, 0], variances[k, 1])
            cos, sin = math.sqrt(rest), math.sqrt(share) * (-1 if back else 1)
            a, b = values[k], values[spare[k]]
            for g in range(len(a)):
                a[g], b[g] = cos * a[g] + sin * b[g], cos * b[g] - sin * a[g]


@kernel
def sister_products(
    family: Ints, rows: Array, variances: Floats, depth: Floats, means: Floats
) -> tuple[Floats, Floats, float]:
    """Sum the products of sister clades' means, weighted by their precisions and parent's depth.

    There is one sum for each column of `means`, which is overwritten.

    Also gives the sum of their squares, and its mean if the tips are independent with variance 1.
    Two tips meet in one product only, so that two rare counts are one piece of evidence. `family`
    is each join's parent, whose joins must be adjacent.
    """
    n, width = means.shape
    total, squares, expected = np.zeros(width), np.zeros(width), 0.0
    before, before_squared, before_spread = np.empty(width), np.empty(width), 0.0
    spread = np.ones(n)  # the variance of each mean, if the tips are independent
    for k in range(len(rows) - 1, -1, -1):
        a, b, v, w = rows[k, 0], rows[k, 1], variances[k, 0], variances[k, 1]
        root = math.sqrt(depth[family[k]])
        if k == len(rows) - 1 or family[k] != family[k + 1]:
            before_spread = (root / w) ** 2 * spread[b]
            for g in range(width):
                before[g] = root / w * means[b, g]
                before_squared[g] = before[g] * before[g]
        (share, rest), joint = _shares(v, w), a if v < w == np.inf else b
        for g in range(width):
            term = root / v * means[a, g]
            total[g] += term * before[g]
            squares[g] += term * term * before_squared[g]
            before[g] += term
            before_squared[g] += term * term
            means[joint, g] = share * means[a, g] + rest * means[b, g]
        expected += (root / v) ** 2 * spread[a] * before_spread
        before_spread += (root / v) ** 2 * spread[a]
        spread[joint] = share**2 * spread[a] + rest**2 * spread[b]
    return total, squares, expected
