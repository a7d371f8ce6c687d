"""Contrasts for data on tips alone: the rules for groups, polytomies and branch lengths."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ... import _kernels as kernels
from ..._errors import TreeDataError, warn
from ..._kernels import read_only
from ..._model.topology import child_counts, top_down
from ..._typing import Bools, Floats, Ints
from .design import Design, design_of
from .forest import Forest
from .options import IncrementOptions

MOST_LABELS = 200
"""On tips, each label of a `given=` coordinate becomes a covariate, and the work is quadratic."""


def only_tips_have_values(forest: Forest, parent: Ints) -> bool:
    """Tell whether there are inner nodes, and none of them has all the variables."""
    if forest.times is not None:
        return False
    x, y = (read_only(forest.values[k], np.float64) for k in (0, -1))
    return not kernels.contrasts.has_inner_value(read_only(parent), x, y) and bool(
        (parent >= 0).any()
    )


def contrasts_of(
    forest: Forest, parent: Ints, options: IncrementOptions
) -> tuple[Forest, list[Floats], Ints, Design]:
    """Give the forest that the contrasts lie on, their values, their nodes, and their design.

    With groups, that forest has each group's own tree, pruned to its tips.
    """
    group = forest.columns.get("group")
    if group is not None and ((group != group[parent]) & (parent >= 0)).any():
        length = _lengths(forest, parent)
        top_down(parent)  # The climb below would not end on a cycle.
        tips = np.flatnonzero((child_counts(parent) == 0) & (group >= 0))
        tips = tips[np.argsort(group[tips], kind="stable")]
        source, parent, group = kernels.contrasts.prune_by_group(
            read_only(parent), tips, read_only(group)
        )
        forest = forest.take(source)
        forest = replace(
            forest, columns=forest.columns | {"group": group, "branch_length": length[source]}
        )

    parent, n_children = read_only(parent), np.zeros(len(parent), np.int64)
    stated = forest.columns.get("branch_length")
    length = read_only(_lengths(forest, parent) if stated is None else stated, np.float64)
    n, polytomy, in_order, sound = kernels.contrasts.survey(parent, length, n_children)
    if not sound:
        length = read_only(_lengths(forest, parent), np.float64)
    by_name = polytomy and "name" in forest.columns
    order = np.empty(0, np.int64)
    if by_name or not (in_order and forest.ids.is_monotonic_increasing):
        order = _order(forest, parent, n_children, by_name)
    x, y = (read_only(forest.values[k], np.float64) for k in (0, -1))
    holder = np.zeros(n, np.int64)

    def contrasts(a: Floats, b: Floats) -> list[Floats]:
        a, b = (read_only(np.broadcast_to(v, x.shape), np.float64) for v in (a, b))
        ca, cb = np.empty((2, len(x), n))
        kernels.contrasts.contrasts(
            parent, read_only(order), n_children, length, a, b, ca, cb, holder
        )
        return [ca, cb]

    covariates = _covariates(design_of(forest, options), n_children == 0)
    for values in covariates.values():  # All must rest on the same tips.
        x = np.where(np.isfinite(values) & np.isfinite(y), x, np.nan)
    design = Design({}, {name: contrasts(x, values)[1] for name, values in covariates.items()})
    forest = replace(forest, columns=forest.columns | {"branch_length": length, "above": parent})
    return forest, contrasts(x, y)[: len(forest.values)], holder, design


def _covariates(design: Design, tips: Bools) -> dict[str, Floats]:
    """Add an indicator for each label, whose contrasts take that label's mean out of the tips."""
    covariates = dict(design.covariates)
    for name, codes in design.factors.items():
        labels = np.unique(codes[tips & (codes >= 0)])
        if len(labels) > MOST_LABELS:
            raise TreeDataError(
                f"On tips, given= takes up to {MOST_LABELS} labels, but {name!r} has "
                f"{len(labels):,}. Merge the rare ones."
            )
        for code in labels.tolist() or [0]:
            covariates[f"{name}:{code}"] = np.where(codes < 0, np.nan, codes == code)[None]
    return covariates


def _lengths(forest: Forest, parent: Ints) -> Floats:
    length = forest.columns.get("branch_length")
    if length is None or np.isnan(length[parent >= 0]).all():  # A root's own does not count.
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
        kernels.contrasts.least_below(parent, top_down(parent), first)
        ranked = ranked[np.argsort(first[ranked], kind="stable")]
    order = kernels.contrasts.breadth_first(parent, ranked, n_children)
    if len(order) < len(parent):
        top_down(parent)  # names the cycle
    return order
