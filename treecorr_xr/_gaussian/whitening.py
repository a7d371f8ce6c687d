"""Independent contrasts of many columns, under given branch lengths and variances of the tips.

Under Brownian motion the tips have a covariance V. Contrasts are a linear map W with W V W' = I
that takes out each tree's mean, so least squares on them is generalised least squares on the tips.
The formulas are in `whitening_kernels`.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._compiling import read_only
from .._model.topology import top_down
from .._typing import Bools, Floats, Ints
from . import contrast_kernels, whitening_kernels


@dataclass(frozen=True)
class Joins:
    """A forest, and the order in which sisters are joined into contrasts.

    A parent of k children has k - 1 joins, and the last child in `order` comes first. The rows that
    the properties describe are those of `Whitening.departures`: one for each join, and then one
    more for each polytomy.
    """

    parent: Ints
    order: Ints  # parents first; empty if the nodes stand so
    n: int  # the number of joins, which is that of contrasts

    @classmethod
    def of(cls, parent: Ints, order: Ints, n: int) -> "Joins":
        """Make a `Joins` whose arrays are read-only, as the kernels take them."""
        return cls(read_only(parent), read_only(order), n)

    def copies(self, k: int) -> "Joins":
        """Give k copies of the forest as one. Their nodes, and their joins, follow each other."""
        if k == 1:
            return self
        start = len(self.parent) * np.arange(k)[:, None]
        parent = self.parent + start * (self.parent >= 0)
        return Joins.of(parent.ravel(), (self.order + start).ravel(), k * self.n)

    @cached_property
    def children(self) -> Ints:
        """The nodes that have a parent, in order."""
        order = self.order if self.order.size else np.arange(len(self.parent))
        return np.asarray(order[self.parent[order] >= 0])

    @cached_property
    def first_child(self) -> Ints:
        """Each node's child that is joined first, or -1 for a tip."""
        first = np.full(len(self.parent), -1)
        first[self.parent[self.children]] = self.children
        return first

    @cached_property
    def row_node(self) -> Ints:
        """For each row of departures, the child node that it belongs to."""
        later = self.children[self.first_child[self.parent[self.children]] != self.children]
        return np.concatenate(
            [later, self.first_child[np.flatnonzero(np.bincount(self.parent[later]) > 1)]]
        )

    @cached_property
    def family(self) -> Ints:
        """For each row of departures, the parent of its `row_node`."""
        return self.parent[self.row_node]

    @cached_property
    def spare(self) -> Ints:
        """For each row of departures, the extra row of its polytomy, or -1 outside polytomies."""
        further = np.full(len(self.parent), -1)
        further[self.family[self.n :]] = np.arange(self.n, len(self.family))
        return further[self.family]

    @property
    def in_polytomy(self) -> Bools:
        """Mark the rows of polytomies."""
        return self.spare >= 0


@dataclass(frozen=True)
class Pruned:
    """A forest whose tips are the observations. They come first, and children before parents."""

    joins: Joins
    length: Floats
    n_below: Ints  # the number of tips of each node
    joined: Ints  # for an observation that has descendants, the node where it joins them, or -1


def pruned(parent: Ints, length: Floats, observed: Ints) -> Pruned:
    """Prune a forest to the nodes at the positions `observed`, which need not be tips."""
    n, observation = len(observed), np.full(len(parent), -1)
    observation[observed] = np.arange(n)
    up, length, n_below, joined = contrast_kernels.prune(
        read_only(parent), top_down(parent), read_only(length, np.float64), observation, n
    )
    later = np.ones(len(up), bool)  # An observation joins before its descendants.
    later[:n] = joined < 0
    order = np.lexsort((later, np.where(up < 0, len(up), up)))[::-1]
    joins = Joins.of(up, order, n - int(np.count_nonzero(up < 0)))
    return Pruned(joins, length, n_below, joined)


class Whitening:
    """The map from values (node, column) to contrasts. Nodes after the last tip need no row.

    A branch adds its `length` to the variance, and an infinite one cuts the tree. Every tip, or
    each, adds `noise`. The values of tips that are not `seen` are never read.
    """

    def __init__(
        self, joins: Joins, length: Floats, noise: Floats | float = 0.0, seen: Bools | None = None
    ) -> None:
        """Compute the variances of all nodes and contrasts, which every column shares."""
        size, n = len(joins.parent), joins.n
        self.joins, self.length = joins, read_only(length, np.float64)
        self.node_variance = np.empty(size)
        self.newcomer = np.empty(n, np.int64)  # the node of each contrast
        self.rows, self.variances = np.empty((n, 2), np.int32), np.empty((n, 2))
        whitening_kernels.weigh(
            joins.parent,
            joins.order,
            self.length,
            np.ones(size, bool) if seen is None else seen,
            np.array(noise, np.float64, ndmin=1),
            (np.full(size, -1, np.int32), self.node_variance),
            (self.newcomer, self.rows, self.variances),
        )

    def sweep(self, values: Floats, out: Floats, absent: float = 0.0) -> None:
        """Write the contrasts of `values` (node, column) into `out` (join, column).

        A contrast is `absent` if one side has no values, or neither has any variance.
        """
        means = np.array(values, np.float64, order="C")
        whitening_kernels.whiten(self.rows, self.variances, means, absent, out)

    def contrasts(self, values: Floats) -> Floats:
        """Give Felsenstein's contrasts (join, column), with polytomies split in their order."""
        out = np.empty((self.joins.n, values.shape[1]))
        self.sweep(values, out)
        return out

    def departures(self, values: Floats) -> Floats:
        """Give contrasts (row, column) that do not depend on the order of sisters.

        Each child of a polytomy has its distance from the family's mean, over its own deviation.
        """
        joins = self.joins
        out = np.empty((len(joins.family), values.shape[1]))
        self.sweep(values, out[: joins.n])
        if len(out) > joins.n:
            out[joins.n :] = 0
            whitening_kernels.rotate(joins.spare[: joins.n], self.variances, False, out)
        return out

    def transpose(self, departures: Floats, n_rows: int) -> Floats:
        """Apply the transpose of the map `departures`, and give `n_rows` rows, one for each node.

        Applied to the departures of some values, this gives V⁻¹ times their residuals.
        """
        n, turned = self.joins.n, np.ascontiguousarray(departures, np.float64)
        if len(turned) > n:
            turned = turned.copy()
            whitening_kernels.rotate(self.joins.spare[:n], self.variances, True, turned)
        out = np.zeros((n_rows, turned.shape[1]))
        whitening_kernels.transpose(self.rows, self.variances, turned, out)
        return out

    @cached_property
    def row_variance(self) -> Floats:
        """The variance of each departure: 1 less the child's weight in a polytomy, 0 if absent."""
        joins = self.joins
        variance = (self.node_variance + self.length)[joins.row_node]
        with np.errstate(invalid="ignore"):
            weight = np.nan_to_num(self.node_variance[joins.family] / variance)
        # What a child that nearly is the mean leaves is summed, so that no digits cancel.
        others = np.bincount(joins.family, weight * (weight <= 0.75))[joins.family]
        left = np.where(weight > 0.75, others, 1 - weight) * (variance < np.inf)
        two = np.flatnonzero(~joins.in_polytomy)
        left[two] = np.isfinite(self.variances[two]).all(1)
        return np.asarray(left)

    @cached_property
    def precision(self) -> Floats:
        """For each node, 1 over the variance of its clade's mean given the other observations."""
        parent, children = self.joins.parent, self.joins.children
        return whitening_kernels.precision(parent, children, self.node_variance, self.length)

    @property
    def log_determinant(self) -> float:
        """The sum of the contrasts' log variances: log |V| less the roots' log variances."""
        return whitening_kernels.log_determinant(self.variances)
