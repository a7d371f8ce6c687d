"""Contrasts for data on tips alone: the rules for groups, polytomies and branch lengths."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from .._compiling import read_only
from .._errors import TreeDataError
from .._gaussian import contrast_kernels
from .._gaussian.whitening import Joins, Whitening
from .._messages import Option
from .._model.topology import child_counts, top_down
from .._typing import Array, Bools, Floats, Ints
from .covariates import Design, design_of
from .options import IncrementOptions
from .selection import Forest
from .steps import Polytomies

MOST_LABELS = 200
"""On tips, each label of a `given=` coordinate becomes a covariate, and the work is quadratic."""

_BLOCK = 2**15
_NO_VARIANCE = 1e-200
"""The variance of a tip, which lets several on branches of no length count equally."""


def only_tips_have_values(forest: Forest, parent: Ints) -> bool:
    """Tell whether there are inner nodes, and no more than a handful of them have the variables.

    A handful, such as a few fossils, would turn the contrasts of all tips into a few differences.
    """
    if forest.times is not None:
        return False
    x, y = (read_only(forest.values[k], np.float64) for k in (0, -1))
    if not contrast_kernels.has_inner_value(read_only(parent), x, y):
        return bool((parent >= 0).any())
    some = parent[-1000:][parent[-1000:] >= 0]
    if (np.isfinite(x[0, some]) & np.isfinite(y[0, some])).sum() > 0.9 * len(some) > 0:
        return False  # This spares a large tree of measured cells the count below.
    valued, inner = np.asarray((np.isfinite(x) & np.isfinite(y)).any(0)), child_counts(parent) > 0
    return bool(valued[~inner].mean() > 3 * valued[inner].mean())


@dataclass(frozen=True)
class Contrasts:
    """The contrasts of a forest. With groups, that forest has each group's own pruned tree."""

    forest: Forest
    holder: Ints  # the node of each
    values: list[Floats]
    design: Design
    polytomies: Polytomies | None


def contrasts_of(
    forest: Forest, parent: Ints, options: IncrementOptions, resolved: bool = False
) -> Contrasts:
    """Give the independent contrasts of a forest's variables and of the covariates of `given=`.

    `resolved` splits polytomies into pairs in an arbitrary order, as `ape::pic` needs.
    """
    forest, parent = pruned_by_group(forest, parent)
    parent = read_only(parent)
    n_children: Array = np.zeros(len(parent), np.int32)
    stated = forest.columns.get("branch_length")
    length = read_only(branch_lengths(forest, parent) if stated is None else stated, np.float64)
    n, polytomy, in_order, sound, positive = contrast_kernels.survey(parent, length, n_children)
    if not sound:
        length = read_only(branch_lengths(forest, parent), np.float64)
        if stated is not None and (stated < 0).any():  # Dates add these up.
            forest = replace(forest, columns=forest.columns | {"signed_length": stated})
    forest = replace(forest, columns=forest.columns | {"branch_length": length, "above": parent})
    flat = None if positive else (length == 0) & (n_children > 0) & (parent >= 0)

    covariates = tip_covariates(design_of(forest, options), n_children == 0)
    columns = np.broadcast_arrays(*forest.values, *covariates.values())
    seen = reduce(np.logical_and, map(np.isfinite, columns))  # All must rest on the same tips.
    polytomies = None
    if resolved or not (polytomy or (flat is not None and flat.any())):
        by_name = polytomy and "name" in forest.columns
        order = np.empty(0, np.int64)
        if by_name or not (in_order and forest.ids.is_monotonic_increasing):
            order = _order(forest, parent, n_children, by_name)
        holder, found = _resolved(Joins.of(parent, order, n), length, columns, seen)
    else:
        order = read_only(top_down(parent))
        if flat is not None:
            parent = contrast_kernels.families(parent, order, flat)
        holder, found, polytomies = _departures(Joins.of(parent, order, n), length, columns, seen)
    k = len(forest.values)
    design = Design({}, dict(zip(covariates, found[k:], strict=True)))
    return Contrasts(forest, holder, [*found[:k]], design, polytomies)


def _blocks(
    joins: Joins, length: Floats, seen: Bools, noise: float
) -> Iterator[tuple[slice, Whitening]]:
    """Yield slices of the batch, each with a `Whitening` of one copy of the forest per element.

    Each element needs its own copy, since `seen` (batch, node) differs between them.
    """
    most = max(_BLOCK // max(len(length), 1), 1)
    for low in range(0, len(seen), most):
        block = slice(low, low + most)
        k = len(seen[block])
        lengths = np.broadcast_to(length, (k, len(length))).reshape(-1)
        yield block, Whitening(joins.copies(k), lengths, noise, seen[block].ravel())


def _resolved(
    joins: Joins, length: Floats, columns: Sequence[Floats], seen: Bools
) -> tuple[Ints, Floats]:
    """Take contrasts with polytomies split into pairs.

    Returns the node that holds each contrast, and the contrasts (column, batch, contrast).
    """
    found, holder = np.empty((len(columns), len(seen), joins.n)), None
    for block, whitening in _blocks(joins, length, seen, 0.0):
        holder = whitening.newcomer[: joins.n]
        for out, values in zip(found[:, block], columns, strict=True):
            whitening.sweep(values[block].reshape(-1, 1), out.reshape(-1, 1), np.nan)
    return joins.row_node[: joins.n] if holder is None else holder, found


def _departures(
    joins: Joins, length: Floats, columns: Sequence[Floats], seen: Bools
) -> tuple[Ints, Floats, Polytomies]:
    """Take contrasts as each child's standardised departure from the mean of its family.

    Returns the nodes that have sisters, their departures (column, batch, node), and their
    `Polytomies`.
    """
    size = np.where(joins.parent < 0, 0, child_counts(joins.parent)[joins.parent])
    holder = np.flatnonzero(size > 1)
    found = np.empty((len(columns) + 2, len(seen), len(holder)))
    for block, whitening in _blocks(joins, length, seen, _NO_VARIANCE) if holder.size else ():
        by_child: Sequence[Array] = _by_child(whitening)
        row, scale, weight, variance = (
            array.reshape(-1, len(length))[:, holder] for array in by_child
        )
        for out, values in zip(found[:-2, block], columns, strict=True):
            out[:] = whitening.departures(values[block].reshape(-1, 1))[row, 0] * scale
        found[-2, block], found[-1, block] = weight, variance
    return holder, found[:-2], Polytomies(joins.parent[holder], size[holder], *found[-2:])


def _by_child(whitening: Whitening) -> tuple[Ints, Floats, Floats, Floats]:
    """Give each node's row in `departures`, the factor that standardises it, weight and variance.

    The weight is the share of the node's variance that remains once its family's mean is removed,
    so k children weigh k - 1 together. Of two children, the one of larger variance has their
    contrast. A child of no variance is its family's mean, and has the weight 0.
    """
    joins, variance = whitening.joins, whitening.node_variance + whitening.length
    parent, two = joins.parent, np.flatnonzero(~joins.in_polytomy)
    row, sign = np.zeros(len(parent), np.int64), np.ones(len(parent))
    first = joins.first_child[joins.family[two]]
    row[joins.row_node], row[first], sign[first] = np.arange(len(joins.family)), two, -1
    left = whitening.row_variance[row]
    weight = np.where(variance > 1e10 * _NO_VARIANCE, left, 0)

    there = joins.children[variance[joins.children] < np.inf]
    paired = there[np.bincount(parent[there])[parent[there]] == 2]
    a, b = paired[np.argsort(parent[paired], kind="stable")].reshape(-1, 2).T
    weight[paired] = weight[paired] > 0
    weight[np.where(variance[a] < variance[b], a, b)] = 0
    scale = sign / np.sqrt(np.where(weight > 0, left, np.nan))
    return row, scale, weight, np.where(weight > 0, variance, np.nan)


def pruned_by_group(forest: Forest, parent: Ints) -> tuple[Forest, Ints]:
    """Give a forest with a pruned copy of the tree for each group's tips, and its parent positions.

    If no tree holds two groups, the arguments are returned as they are.
    """
    group = forest.columns.get("group")
    if group is None or not ((group != group[parent]) & (parent >= 0)).any():
        return forest, parent
    top_down(parent)  # The climb below would not end on a cycle.
    tips = np.flatnonzero((child_counts(parent) == 0) & (group >= 0))
    tips = tips[np.argsort(group[tips], kind="stable")]
    source, parent, group = contrast_kernels.prune_by_group(
        read_only(parent), tips, read_only(group)
    )
    forest = forest.take(source)
    return replace(forest, columns=forest.columns | {"group": group}), parent


def tip_covariates(design: Design, tips: Bools) -> dict[str, Floats]:
    """Give the design's covariates by name, with an indicator for each level of each factor.

    Regressing on an indicator's contrasts takes that level's mean out of the tips.
    """
    covariates = dict(design.covariates)
    for name, codes in design.factors.items():
        for code in tip_labels(name, codes[tips]).tolist() or [0]:
            covariates[f"{name}:{code}"] = np.where(codes < 0, np.nan, codes == code)[None]
    return covariates


def tip_labels(name: str, codes: Ints) -> Ints:
    """Give the distinct codes of the factor `name`, and refuse more than `MOST_LABELS`."""
    labels = np.unique(codes[codes >= 0])
    if len(labels) > MOST_LABELS:
        raise TreeDataError(
            f"On tips, {Option('given')} takes up to {MOST_LABELS} labels, but {name!r} has "
            f"{len(labels):,}. Merge the rare ones."
        )
    return labels


def branch_lengths(forest: Forest, parent: Ints) -> Floats:
    """Give the lengths that contrasts use, or say what is wrong with them.

    A tree without lengths has each of 1. A negative length, as distance methods and summaries of
    tree samples write for a split that is too close to call, counts as 0.
    """
    length = forest.columns.get("branch_length")
    if length is None or np.isnan(length[parent >= 0]).all():  # A root's own does not count.
        return np.ones(len(parent))
    if (absent := np.flatnonzero(~np.isfinite(length) & (parent >= 0))).size:
        raise TreeDataError(
            f"Contrasts need every branch length, but the nodes {forest.describe(absent)} have "
            "none. Fill them in, or remove all lengths to take each as 1."
        )
    return np.maximum(length, 0.0)


def _order(forest: Forest, parent: Ints, n_children: Ints, by_name: bool) -> Ints:
    """Order the nodes with parents first, and sisters by a rule that node order does not change.

    In a polytomy the order of the sisters decides the contrasts, so it follows the first tip name
    below each, which no rotation of the tree changes. Ids settle the rest.
    """
    ranked = np.argsort(np.asarray(forest.ids), kind="stable")
    if by_name:
        tips = n_children == 0
        first = np.full(len(parent), len(parent))
        first[tips] = pd.factorize(forest.columns["name"][tips], sort=True)[0]
        contrast_kernels.least_below(parent, top_down(parent), first)
        ranked = ranked[np.argsort(first[ranked], kind="stable")]
    order = contrast_kernels.breadth_first(parent, ranked, n_children)
    if len(order) < len(parent):
        top_down(parent)  # names the cycle
    return order
