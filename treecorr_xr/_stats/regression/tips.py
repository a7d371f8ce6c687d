"""Generalised least squares on tips. Each model is the same tree with other branch lengths."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._compiling import read_only
from ..._errors import TreeDataError
from ..._gaussian import contrast_kernels
from ..._gaussian.whitening import Whitening, pruned
from ..._messages import Message, Option
from ..._model.topology import child_counts, descendants, sum_down, top_down
from ..._typing import Bools, Floats, Ints
from .design import Design
from .least_squares import LeastSquares, loglik

LAMBDAS = (0, 0.03, 0.15, 0.4, 0.7, 0.9, 0.98, 0.998, 1 - 1e-4, 1 - 1e-6, 1)
"""The search for λ starts from these. Close relatives can make a sharp peak just below 1."""

PULLS = np.log(np.geomspace(1e-4, 1e4, 13))
"""The search for log α starts from these, on a tree whose tips have a mean depth of 1."""

ZERO = 1e-12
"""A shorter branch, on that tree, is one of length 0."""


class Phylogeny:
    """The tree of some tips, from their last common ancestor, with a mean depth of 1.

    Inner branches of length 0 make polytomies, and several trees start from one point.
    """

    def __init__(self, parent: Ints, length: Floats, tips: Ints) -> None:
        flat = (length == 0) & (child_counts(parent) > 0) & (parent >= 0)
        above = contrast_kernels.families(read_only(parent), top_down(parent), flat)
        above = np.append(np.where(parent < 0, len(parent), above), -1)
        tree = pruned(above, np.append(length, 0), tips)
        self.n, self.joins = len(tips), tree.joins
        length = np.append(tree.length[:-1], 0)  # The root comes last.
        depth = sum_down(self.joins.parent, length)
        self.unit = float(depth[: self.n].mean()) or 1.0
        self.length, self.depth = length / self.unit, depth / self.unit

    def twins(self) -> Ints:
        """Give the tips that are at no distance from another, as individuals of a species are."""
        tips = np.flatnonzero(self.length[: self.n] < ZERO)
        above = self.joins.parent[tips]
        return np.asarray(tips[np.bincount(above)[above] > 1])

    def whiten(
        self, rows: Floats, pagel: float, alpha: float, order_free: bool = False
    ) -> tuple[Floats, Floats, float]:
        """Give the contrasts and then the root's row, their shares of a df, and log |V|.

        Unless `order_free`, polytomies are split, which leaves the likelihood as it is.
        With a pull, V = exp(-α distance) is a Brownian motion's in which depth d has become
        exp(2α(d - T)), once each tip's values are multiplied by exp(α(its d - T)).
        """
        n, length, depth, stem, logdet = self.n, self.length, self.depth, 0.0, 0.0
        if alpha:
            log_scale = alpha * (depth - depth.max())
            depth = np.exp(2 * log_scale)
            length, stem = -depth * np.expm1(-2 * alpha * length), depth[-1]
            rows, logdet = rows * np.exp(log_scale[:n, None]), -2 * log_scale[:n].sum()
        length = pagel * length
        length[:n] = np.maximum(length[:n] + (1 - pagel) * depth[:n], ZERO * depth[:n])
        whitening = Whitening(self.joins, length)
        variance = whitening.root_variance + pagel * stem
        root = whitening.root_mean(rows) / np.sqrt(variance)
        logdet += whitening.log_determinant + np.log(variance)
        if order_free and child_counts(self.joins.parent).max() > 2:
            share = np.append(whitening.row_variance, 0)  # The root's row has no residual.
            return np.vstack([whitening.departures(rows), root]), share, logdet
        return np.vstack([whitening.contrasts(rows), root]), np.append(np.ones(n - 1), 0), logdet


def phylogeny_of(
    parent: Ints, length: Floats, tips: Ints, model: str, design: Design, said: list[Message]
) -> tuple[Phylogeny, Ints]:
    """Give the tree of the tips that the model can take, and those. Add to what is to be `said`."""
    tree, describe = Phylogeny(parent, length, tips), design.forest.describe
    if (at_root := tree.depth[: tree.n] < ZERO).all():
        raise TreeDataError(
            f"The tips' branches have no length. Use {Option('model', 'independent')}."
        )
    if at_root.any() and model != "ou":
        text = "The tips {rows} are left out: at the root, this model allows them no scatter."
        said.append(Message("at_root", text, rows=describe(tips[at_root])))
        return phylogeny_of(parent, length, tips[~at_root], model, design, said)
    if model != "lambda" and (twins := tree.twins()).size:
        text = (
            "The tips {rows} are at no distance from others, as individuals of a species are. "
            "This model would not let them differ, so Pagel's λ is fitted too."
        )
        said.append(Message("individuals", text, rows=describe(tips[twins])))
    return tree, tips


def fit_tips(
    tree: Phylogeny, rows: Floats, model: str, confidence: float
) -> tuple[LeastSquares, dict[str, float]]:
    """Fit the last column of `rows` (tip, column). Tips at no distance need λ in every model."""
    from scipy.optimize import brentq
    from scipy.special import chdtri

    @cache
    def height(pagel: float, alpha: float) -> float:
        contrasts, _, logdet = tree.whiten(rows, pagel, alpha)
        return loglik(np.asarray(np.linalg.qr(contrasts, mode="r"))[-1, -1] ** 2, tree.n, logdet)

    free = model == "lambda" or tree.twins().size > 0

    def best_lambda(alpha: float) -> float:
        return _peak(lambda pagel: height(pagel, alpha), LAMBDAS) if free else 1.0

    def best_height(alpha: float) -> float:
        return height(best_lambda(alpha), alpha)

    alpha, figures = 0.0, {}
    if model == "ou":
        most = np.log(200 / max(np.ptp(tree.depth[: tree.n]), ZERO))  # Beyond it, exp overflows.
        pulls = np.unique(np.minimum(PULLS, most)).tolist()
        alpha = float(np.exp(_peak(lambda log: best_height(np.exp(log)), pulls)))
        figures = {"alpha": alpha / tree.unit, "half_life": np.log(2) * tree.unit / alpha}
    figures["pagel_lambda"] = pagel = best_lambda(alpha)
    if model == "lambda":
        level = height(pagel, 0.0) - chdtri(1, 1 - confidence) / 2
        for name, end in ("pagel_lambda_low", 0.0), ("pagel_lambda_high", 1.0):
            figures[name] = end
            if height(end, 0.0) < level:
                figures[name] = brentq(lambda at: height(at, 0.0) - level, pagel, end, xtol=1e-8)
    contrasts, share, logdet = tree.whiten(rows, pagel, alpha, order_free=True)
    return LeastSquares(contrasts, tree.n, share, logdet, free + (model == "ou")), figures


def _peak(height: Callable[[float], float], grid: Sequence[float]) -> float:
    """Find the highest point of a grid, and refine it between its neighbours."""
    from scipy.optimize import minimize_scalar

    k = int(np.argmax([height(at) for at in grid]))
    low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    found = minimize_scalar(
        lambda at: -height(at),
        bounds=(low, high),
        method="bounded",
        options={"xatol": 1e-6 * (high - low)},
    )
    return float(max(grid[k], found.x, key=height))


SUSPECTS, LEAST_LEVERAGE = 3, 0.05
"""The branches of this many contrasts are tried, if the greatest leverage is at least this."""

CLEAR = 2.7
"""The t of an added term must exceed this."""


class Shift(NamedTuple):
    clade: Bools  # its tips
    change: Floats  # of the coefficients, when it gets an intercept


def shift_of(fit: LeastSquares, tree: Phylogeny, pagel: float, alpha: float) -> Shift | None:
    """Give the clade at a contrast of high leverage that departs most from the fit, if clearly.

    This is Felsenstein's worst case. HC3 leaves out one contrast at a time, but a jump on a branch
    enters several, from there to the root, and these vouch for each other.
    """
    leverage = np.einsum("ij,ij->i", fit.q[:-1], fit.q[:-1])  # The last row is the root's.
    if fit.df_residual < 5 or leverage.max() < LEAST_LEVERAGE:
        return None
    joins, rows = tree.joins, np.argsort(leverage)[-SUSPECTS:]
    family = joins.family[rows]
    nodes = np.unique([joins.row_node[rows], joins.first_child[family], family])
    every = np.arange(len(joins.parent))
    clades = np.array([descendants(joins.parent, every == node)[: tree.n] for node in nodes]).T
    several = np.where(clades.sum(0) > 1, clades, 0.0)  # One tip is HC3's matter.
    found = _best_added(fit, tree.whiten(several, pagel, alpha, order_free=True)[0])
    return found and Shift(clades[:, found[0]], found[1])


def between_species(
    fit: LeastSquares, tree: Phylogeny, matrix: Floats, pagel: float, alpha: float
) -> Floats | None:
    """Give the change of the coefficients if individuals get a slope of their own, if clearly."""
    if fit.df_residual < 5 or not (twins := tree.twins()).size:
        return None
    own, within = pd.DataFrame(matrix[twins]), np.zeros_like(matrix)
    within[twins] = own - own.groupby(tree.joins.parent[twins]).transform("mean")
    within[abs(within) < 1e-12 * abs(matrix)] = 0
    found = _best_added(fit, tree.whiten(within, pagel, alpha, order_free=True)[0])
    return found and found[1]


def _best_added(fit: LeastSquares, steps: Floats) -> tuple[int, Floats] | None:
    """Give the whitened column that adds most to the fit, if clearly, and how that changes β."""
    along = fit.q.T @ steps
    sizes = (steps**2).sum(0)
    free = sizes - (along**2).sum(0)
    free[free <= 1e-8 * sizes] = np.inf  # The terms hold it already.
    scores = fit.residual @ steps
    best = int(np.argmax(gains := scores**2 / free))
    if gains[best] <= CLEAR**2 * (fit.squares - gains[best]) / (fit.df_residual - 1):
        return None
    return best, -fit.inverse @ along[:, best] * scores[best] / free[best]
