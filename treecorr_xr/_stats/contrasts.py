"""Contrasts for data on tips alone: the rules for groups, polytomies and branch lengths."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._errors import TreeDataError, warn
from .._topology import child_counts, top_down
from .._typing import Bools, Floats, Ints
from .forest import Forest


def only_tips_have_values(forest: Forest, parent: Ints) -> bool:
    """Tell whether there are inner nodes, and none of them has all the variables."""
    from .._kernels import contrasts, frozen

    if forest.times is not None:
        return False
    x, y = (frozen(forest.values[k], np.float64) for k in (0, -1))
    return not contrasts.has_inner_value(frozen(parent), x, y) and bool((parent >= 0).any())


def contrasts_of(forest: Forest, parent: Ints) -> tuple[Forest, list[Floats], Bools]:
    """Give the forest that the contrasts lie on, their values per node, and which nodes hold one.

    With groups, that forest has each group's own tree, pruned to its tips.
    """
    from .._kernels import contrasts, frozen

    length = _lengths(forest, parent)
    n_children = child_counts(parent)
    group = forest.columns.get("group")
    if group is not None and ((group != group[parent]) & (parent >= 0)).any():
        top_down(parent)  # The climb below would not end on a cycle.
        tips = np.flatnonzero((n_children == 0) & (group >= 0))
        tips = tips[np.argsort(group[tips], kind="stable")]
        source, parent, group = contrasts.prune_by_group(frozen(parent), tips, frozen(group))
        forest = forest.take(source)
        forest = replace(forest, columns=forest.columns | {"group": group})
        length, n_children = length[source], child_counts(parent)

    parent = frozen(parent)
    order = frozen(_order(forest, parent, n_children))
    x, y = (frozen(forest.values[k], np.float64) for k in (0, -1))
    cx, cy, holds = np.empty(x.shape), np.empty(x.shape), np.empty(len(parent), bool)
    contrasts.contrasts(parent, order, n_children, frozen(length, np.float64), x, y, cx, cy, holds)
    return forest, [cx, cy][: len(forest.values)], holds


def _lengths(forest: Forest, parent: Ints) -> Floats:
    length = forest.columns.get("branch_length")
    if length is None:
        warn(
            "The tree has no branch lengths, so the contrasts take each as 1. "
            "Add a 'branch_length' coordinate to weigh them."
        )
        return np.ones(len(parent))
    odd = np.flatnonzero(~((length >= 0) & (length < np.inf)) & (parent >= 0))
    if (absent := odd[~np.isfinite(length[odd])]).size:
        raise TreeDataError(
            f"Contrasts need every branch length, but the nodes {forest.describe(absent)} have "
            "none. Fill them in, or remove all lengths to take each as 1."
        )
    if odd.size:
        warn(
            f"The negative branch lengths above the nodes {forest.describe(odd)} count as 0 in "
            "the contrasts. Set them yourself to use another rule."
        )
        return np.maximum(length, 0.0)
    return length


def _order(forest: Forest, parent: Ints, n_children: Ints) -> Ints:
    """Order the nodes with parents first, and sisters by a rule that node order does not change.

    In a polytomy the order of the sisters decides the contrasts, so it follows the first tip name
    below each, which no rotation of the tree changes. Ids settle the rest.
    """
    from .._kernels import contrasts

    positions = np.arange(len(parent))
    by_name = "name" in forest.columns and n_children.max(initial=0) > 2
    if not by_name and forest.ids.is_monotonic_increasing and (parent < positions).all():
        return positions
    ranked = np.argsort(np.asarray(forest.ids), kind="stable")
    if by_name:
        tips = n_children == 0
        first = np.full(len(parent), len(parent))
        first[tips] = pd.factorize(forest.columns["name"][tips], sort=True)[0]
        contrasts.least_below(parent, top_down(parent), first)
        ranked = ranked[np.argsort(first[ranked], kind="stable")]
    order = contrasts.breadth_first(parent, ranked, n_children)
    if len(order) < len(parent):
        top_down(parent)  # names the cycle
    return order
