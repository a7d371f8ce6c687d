"""Phylogenetic generalised least squares, and its robust covariance."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._gaussian.misplacement import MOST_SHARE, misplaced_share
from ..._model.topology import descendants
from ..._typing import Bools, Floats, Ints
from .design import Settings, Term
from .least_squares import EXACT, Fit, LeastSquares, at_least, gaussian_loglik, triangle
from .phylogeny import LAMBDAS, ZERO, Phylogeny

LOG_ALPHAS = np.log(np.geomspace(1e-4, 1e4, 13))
"""The grid on which log α is sought, on a tree whose tips have a mean depth of 1."""

SUSPECTS, LEAST_LEVERAGE = 3, 0.05
"""A jump is sought at this many contrasts, if the greatest leverage is at least this."""

CLEAR = 2.7
"""A clade's intercept counts if its t exceeds this."""


def fit_tips(
    whole: Phylogeny,
    tips: Ints,
    columns: Floats,
    terms: Sequence[Term],
    settings: Settings,
    describe: Callable[[Ints], str],
) -> Fit:
    """Fit the rows [X, y] of the nodes `tips` by generalised least squares on their tree `whole`.

    `describe` names some nodes, for the notes of the fit.
    """
    notes = []
    if settings.robust and (within := _within_species(whole, columns[:, :-1])).size:
        columns = np.column_stack([columns[:, :-1], within, columns[:, -1]])
        notes.append("Individuals have slopes of their own, so these are those between species.")

    # A tip that a term fits exactly, as a dummy for one species does, says nothing of the other
    # terms. So the contrasts are those of the other tips, and each such tip adds a row of its own.
    q = np.linalg.qr(columns[:, :-1])[0]
    single = np.einsum("ij,ij->i", q, q) >= EXACT
    tree = whole.among(~single) if single.any() else whole
    basis = q[~single] @ np.linalg.svd(q[single])[2][single.sum() :].T
    figures, n_fitted = _search(tree, np.column_stack([basis, columns[~single, -1]]), settings)
    model = figures["pagel_lambda"], figures.get("alpha", 0.0) * tree.unit
    rows, share, logdet, whitening = tree.whiten(columns[~single], *model)
    n_contrasts = len(rows)
    if k := single.sum():
        indicators = np.flatnonzero(single) == np.arange(len(tips))[:, None]
        both, _, logdet, _ = whole.whiten(np.column_stack([indicators, columns]), *model)
        rows = np.vstack([rows, np.linalg.qr(both[:, :k])[0].T @ both[:, k:]])
        share = np.append(share, np.ones(k))
        notes.append(
            f"The tips {describe(tips[single])} each have a term to themselves, whose interval "
            "assumes that they scatter like the rest."
        )
    fit = LeastSquares(triangle(rows), len(tips))

    if settings.robust:
        # A polytomy may hide branches that some of its children share.
        family = np.append(tree.joins.family, len(tree.length) + np.arange(k))
        fit.use_hc3(rows, share, family if tree.joins.in_polytomy.any() else None)
        jump = _jump(fit, rows[:n_contrasts], tree, model)
        slopes = [k for k, term in enumerate(terms) if term.parts]
        moved = (abs(jump.change) / np.sqrt(fit.covariance.diagonal()))[slopes].max(initial=0)
        if moved > 0.5:
            fit.covariance = fit.covariance + np.outer(jump.change, jump.change)
        if moved > 1:
            notes.append(
                f"A jump on one branch, above {describe(tips[~single][jump.clade])}, carries a "
                "slope. One event shows no general rule, so the interval was widened."
            )
        if model[0] < 1:  # Misplaced tips look like noise, which only λ allows for.
            added = _misplacement(fit, columns[~single], tree, whitening.precision[: tree.n].mean())
            if (added.diagonal() > 0.2 * fit.covariance.diagonal())[slopes].any():
                notes.append("Some tips seem misplaced in the tree, so the intervals were widened.")
            fit.covariance = fit.covariance + added
    loglik = gaussian_loglik(fit.squares, len(tips), logdet)
    return fit.estimates(terms, loglik, 1 + n_fitted) | figures | {"notes": notes}


def _search(tree: Phylogeny, columns: Floats, settings: Settings) -> tuple[Fit, int]:
    """Estimate λ and α by maximum likelihood, and count those that were free.

    Individuals at no distance from each other could not differ without λ, so it is then free.
    """
    from scipy.optimize import brentq
    from scipy.special import chdtri

    @cache
    def loglik(pagel: float, alpha: float = 0.0) -> float:
        rows, _, logdet, _ = tree.whiten(columns, pagel, alpha, order_free=False)
        return gaussian_loglik(triangle(rows)[-1, -1] ** 2, tree.n, logdet)

    free = settings.model == "lambda" or tree.twins().size > 0

    def best_lambda(alpha: float) -> float:
        return _maximize(lambda pagel: loglik(pagel, alpha), LAMBDAS) if free else 1.0

    alpha, figures = 0.0, {}
    if settings.model == "ou":
        most = np.log(200 / max(np.ptp(tree.depth[: tree.n]), ZERO))  # Beyond it, exp overflows.
        grid = np.unique(np.minimum(LOG_ALPHAS, most)).tolist()
        alpha = np.exp(_maximize(lambda at: loglik(best_lambda(np.exp(at)), np.exp(at)), grid))
        figures = {"alpha": alpha / tree.unit, "half_life": np.log(2) * tree.unit / alpha}
    figures["pagel_lambda"] = pagel = best_lambda(alpha)
    if settings.model == "lambda":
        level = loglik(pagel) - chdtri(1, 1 - settings.confidence) / 2
        for name, end in ("pagel_lambda_low", 0.0), ("pagel_lambda_high", 1.0):
            figures[name] = end
            if loglik(end) < level:
                figures[name] = brentq(lambda at: loglik(at) - level, pagel, end, xtol=1e-8)
    return figures, free + (settings.model == "ou")


def _maximize(function: Callable[[float], float], grid: Sequence[float]) -> float:
    """Find the highest point of a grid, and refine it between its neighbours."""
    from scipy.optimize import fminbound

    k = int(np.argmax([function(at) for at in grid]))
    low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    found = fminbound(lambda at: -function(at), low, high, xtol=1e-6 * (high - low))
    return max(grid[k], float(found), key=function)


def _misplacement(fit: LeastSquares, columns: Floats, tree: Phylogeny, precision: float) -> Floats:
    """Give the covariance that misplaced tips add to the coefficients.

    Such tips draw a share of each slope towards that of ordinary least squares, whose chance
    variance comes from a few deep splits. `precision` is the mean diagonal of V⁻¹.
    """
    share, plain = misplaced_share(tree.joins.parent, tree.length, np.arange(tree.n), columns)
    if not share:
        return np.zeros(fit.covariance.shape)
    q, residual = fit.split(plain * np.sqrt(precision))
    # In these directions the predictors vary over all tips this many times as much as locally.
    ratios, directions = np.linalg.eigh(q.T @ q)
    gains = np.minimum(share, MOST_SHARE / np.maximum(ratios, 1e-9))
    gains = fit.inverse @ directions * (gains / (1 - gains * ratios)) @ directions.T
    excess = at_least(q.T * residual**2 @ q - fit.variance * np.eye(len(ratios)), 0)
    return np.asarray(gains @ excess @ gains.T)


class Jump(NamedTuple):
    """A clade that departs from the fit."""

    clade: Bools  # marks its tips
    change: Floats  # of the coefficients, if it gets an intercept


def _jump(fit: LeastSquares, rows: Floats, tree: Phylogeny, model: tuple[float, float]) -> Jump:
    """Find the clade at a contrast of high leverage that departs most from the fit, if clearly.

    This is Felsenstein's worst case. HC3 leaves out one contrast at a time, but a jump on a branch
    enters several, from there to the root, and these vouch for each other.
    """
    (q, residual), joins = fit.split(rows), tree.joins
    none = Jump(np.zeros(tree.n, bool), 0 * fit.coefficient)
    leverage = np.einsum("ij,ij->i", q[1:], q[1:])  # The first row is the root's mean.
    if fit.df_residual < 5 or leverage.max() < LEAST_LEVERAGE:
        return none
    suspects = 1 + np.argsort(leverage)[-SUSPECTS:]
    family = joins.family[suspects]
    nodes = np.unique([joins.row_node[suspects], joins.first_child[family], family])
    every = np.arange(len(joins.parent))
    clades = np.array([descendants(joins.parent, every == node)[: tree.n] for node in nodes]).T
    added = tree.whiten(np.where(clades.sum(0) > 1, clades, 0.0), *model).rows  # HC3 has one tip.
    along, sizes = q.T @ added, (added**2).sum(0)
    free = sizes - (along**2).sum(0)
    free[free <= 1e-8 * sizes] = np.inf  # The terms hold this clade already.
    scores = residual @ added
    best = int(np.argmax(gains := scores**2 / free))
    if gains[best] * (fit.df_residual - 1) <= CLEAR**2 * (fit.squares - gains[best]):
        return none
    return Jump(clades[:, best], -fit.inverse @ along[:, best] * scores[best] / free[best])


def _within_species(tree: Phylogeny, matrix: Floats) -> Floats:
    """Give columns that span the individuals' distances from their species' means.

    Error in x flattens the slope within species, and one fit would blend that with the slope
    between them. A predictor that varies mainly within species, such as sex, is left as it is.
    """
    from scipy.linalg import orth

    twins, within = tree.twins(), np.zeros_like(matrix)
    species = tree.joins.parent[twins]
    if not twins.size or tree.n - len(twins) + len(set(species)) <= matrix.shape[1]:
        return within[:, :0]
    table = pd.DataFrame(matrix[twins])
    within[twins] = table - table.groupby(species).transform("mean")
    size, spread = within.std(0), matrix.std(0)
    chosen = (size > 1e-6 * spread + 1e-12 * abs(matrix).max(0)) & (2 * size**2 < spread**2)
    return (
        np.asarray(orth(within[:, chosen] / size[chosen], 1e-6)) if chosen.any() else within[:, :0]
    )
