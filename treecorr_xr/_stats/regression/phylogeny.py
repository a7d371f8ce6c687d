"""The covariance of tips under each model, as the same tree with other branch lengths."""

from typing import NamedTuple

import numpy as np

from ..._compiling import read_only
from ..._gaussian import contrast_kernels
from ..._gaussian.whitening import Whitening, pruned
from ..._model.topology import child_counts, sum_down, top_down
from ..._typing import Bools, Floats, Ints

LAMBDAS = (0, 0.03, 0.15, 0.4, 0.7, 0.9, 0.98, 0.998, 1 - 1e-4, 1 - 1e-6, 1)
"""The grid on which Pagel's λ is sought. Close relatives can make a sharp peak just below 1."""

ZERO = 1e-12
"""A branch that is shorter, in units of the tips' mean depth, counts as one of length 0."""


class Whitened(NamedTuple):
    """Columns of tip values as independent contrasts. The first row is the root's mean."""

    rows: Floats  # (contrast, column)
    share: Floats  # each row's share of a residual degree of freedom
    logdet: float  # the log determinant of the tips' covariance
    whitening: Whitening


class Phylogeny:
    """The tree of some tips below their last common ancestor, in units of their mean depth.

    Inner branches of length 0 make polytomies, and several trees start from one point. One further
    tip with the value 0 lies beside the root, which makes the root's mean a contrast like the rest.
    """

    def __init__(self, parent: Ints, length: Floats, tips: Ints, unit: float = 0.0) -> None:
        """Prune a forest, given as parent positions and branch lengths, to the nodes `tips`.

        A `unit` other than 0 is the unit of length, in place of the tips' mean depth.
        """
        size, self.n = len(parent), len(tips)
        length = np.nan_to_num(length)
        flat = (length == 0) & (child_counts(parent) > 0) & (parent >= 0)
        above = contrast_kernels.families(read_only(parent), top_down(parent), flat)
        # The added nodes are the start of all trees, the further tip, and the parent of these two.
        above = np.append(np.where(parent < 0, size, above), [size + 2, size + 2, -1])
        tree = pruned(above, np.pad(length, (0, 3)), np.append(tips, size + 1))
        self.joins = tree.joins
        length = np.append(tree.length[:-2], [0, 0])  # The common ancestor is last but one.
        depth = sum_down(self.joins.parent, length)
        self.unit = unit or float(depth[: self.n].mean()) or 1.0
        self.length, self.depth = length / self.unit, depth / self.unit

    def among(self, kept: Bools) -> "Phylogeny":
        """Give the tree of some of the tips, in the same units."""
        return Phylogeny(
            self.joins.parent, self.length * self.unit, np.flatnonzero(kept), self.unit
        )

    def twins(self) -> Ints:
        """Give the tips that are at no distance from another, as individuals of a species are."""
        tips = np.flatnonzero(self.length[: self.n] < ZERO)
        above = self.joins.parent[tips]
        return np.asarray(tips[np.bincount(above)[above] > 1])

    def whiten(
        self, columns: Floats, pagel: float, alpha: float = 0.0, *, order_free: bool = True
    ) -> Whitened:
        """Give the contrasts of columns (tip, column) under Pagel's λ and a pull α to the mean.

        Unless `order_free`, polytomies are split, which is quicker and keeps the likelihood.
        With a pull, V = exp(-α distance) is a Brownian motion's in which depth d has become
        exp(2α(d - T)), once each tip's values are multiplied by exp(α(its d - T)).
        """
        n, length, depth, logdet = self.n, self.length, self.depth, 0.0
        if alpha:
            log_scale = alpha * (depth - depth.max())
            depth = np.exp(2 * log_scale)
            length = np.append(-depth[:-2] * np.expm1(-2 * alpha * length[:-2]), depth[-2:])
            columns, logdet = columns * np.exp(log_scale[:n, None]), -2 * log_scale[:n].sum()
        length = pagel * length
        length[:n] = np.maximum(length[:n] + (1 - pagel) * depth[:n], ZERO * depth[:n])
        whitening = Whitening(self.joins, length)
        values = np.vstack([columns, np.zeros(columns.shape[1])])
        rows = whitening.departures(values) if order_free else whitening.contrasts(values)
        share = np.append(0, whitening.row_variance[1:] if len(rows) > n else np.ones(n - 1))
        return Whitened(rows, share, logdet + whitening.log_determinant, whitening)
