"""Phylogenetic generalised least squares, and its robust covariance."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
import pandas as pd

from ..._model.topology import descendants
from ..._typing import Floats, Ints
from .design import Settings, Term
from .least_squares import EXACT, Fit, LeastSquares, gaussian_loglik, triangle
from .phylogeny import LAMBDAS, ZERO, Phylogeny

LOG_ALPHAS = np.log(np.geomspace(1e-4, 1e4, 13))
"""The grid on which log α is sought, on a tree whose tips have a mean depth of 1."""

SUSPECTS, LEAST_LEVERAGE = 3, 0.05
"""A jump is sought at this many contrasts, if the greatest leverage is at least this."""

CLEAR = 2.7
"""A column that is added on trial counts if its t exceeds this."""


def fit_tips(
    whole: Phylogeny,
    tips: Ints,
    columns: Floats,
    terms: Sequence[Term],
    settings: Settings,
    describe: Callable[[Ints], str],
) -> Fit:
    """Fit columns [X, y] of the nodes `tips`. Columns of X beyond the terms are not reported."""
    notes = []
    # A tip that a term fits exactly, as a dummy for one species does, says nothing of the other
    # terms. So the contrasts are those of the other tips, and each such tip adds a row of its own.
    q = np.linalg.qr(columns[:, :-1])[0]
    single = np.einsum("ij,ij->i", q, q) >= EXACT
    tree = whole.among(~single) if single.any() else whole
    basis = q[~single] @ np.linalg.svd(q[single])[2][single.sum() :].T
    figures, n_fitted = _search(tree, np.column_stack([basis, columns[~single, -1]]), settings)
    model = figures["pagel_lambda"], figures.get("alpha", 0.0) * tree.unit
    rows, share, logdet = tree.whiten(columns[~single], *model)
    n_contrasts = len(rows)
    if k := single.sum():
        indicators = np.flatnonzero(single) == np.arange(len(tips))[:, None]
        both, _, logdet = whole.whiten(np.column_stack([indicators, columns]), *model)
        rows = np.vstack([rows, np.linalg.qr(both[:, :k])[0].T @ both[:, k:]])
        share = np.append(share, np.ones(k))
        notes.append(
            f"The tips {describe(tips[single])} each have a term to themselves, whose interval "
            "assumes that they scatter like the rest."
        )
    fit = LeastSquares(triangle(rows), len(tips))

    def best_added(candidates: Floats) -> tuple[int, Floats, float]:
        whitened = tree.whiten(candidates, *model).rows
        return _best_added(fit, rows[:n_contrasts], whitened, terms)

    if settings.robust:
        fit.use_hc3(rows, share)
    if settings.robust and (twins := whole.twins()).size:
        within = _within_species(columns[:, : len(terms)], twins, whole.joins.parent[twins])
        best, _, moved = best_added(within[~single])
        if moved > 1:
            columns = np.column_stack([columns[:, :-1], within[:, best], columns[:, -1]])
            found = fit_tips(whole, tips, columns, terms, settings, describe)
            found["notes"].append(
                f"The slope of {terms[best].label!r} is that between species. Among the "
                "individuals of one species it is another."
            )
            return found
    if settings.robust and (clades := _suspects(tree, fit.split(rows[:n_contrasts])[0])).size:
        best, change, moved = best_added(clades)
        if moved > 0.5:
            fit.covariance = fit.covariance + np.outer(change, change)
        if moved > 1:
            notes.append(
                f"A jump on one branch, above {describe(tips[~single][clades[:, best]])}, carries "
                "a slope. One event shows no general rule, so the interval was widened."
            )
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
        rows, _, logdet = tree.whiten(columns, pagel, alpha, order_free=False)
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
    from scipy.optimize import minimize_scalar

    k = int(np.argmax([function(at) for at in grid]))
    low, high = grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]
    options = {"xatol": 1e-6 * (high - low)}
    found = minimize_scalar(lambda at: -function(at), bounds=(low, high), options=options)
    return float(max(grid[k], found.x, key=function))


def _suspects(tree: Phylogeny, q: Floats) -> Floats:
    """Mark the tips (tip, clade) of the clades at the contrasts of highest leverage.

    This is Felsenstein's worst case. HC3 leaves out one contrast at a time, but a jump on a branch
    enters several, from there to the root, and these vouch for each other.
    """
    leverage, joins = np.einsum("ij,ij->i", q, q), tree.joins
    leverage[0] = 0  # This is the root's mean.
    rows = np.argsort(leverage)[-SUSPECTS:]
    family = joins.family[rows]
    nodes = np.unique([joins.row_node[rows], joins.first_child[family], family])
    every = np.arange(len(joins.parent))
    clades = np.array([descendants(joins.parent, every == node)[: tree.n] for node in nodes]).T
    return np.asarray(clades[:, (clades.sum(0) > 1) & (leverage.max() >= LEAST_LEVERAGE)])


def _within_species(matrix: Floats, individuals: Ints, species: Ints) -> Floats:
    """Give each individual's distance from the mean of its species, and 0 for the other tips."""
    table, within = pd.DataFrame(matrix[individuals]), np.zeros_like(matrix)
    within[individuals] = table - table.groupby(species).transform("mean")
    return np.where(abs(within) < 1e-12 * abs(matrix), 0, within)


def _best_added(
    fit: LeastSquares, rows: Floats, candidates: Floats, terms: Sequence[Term]
) -> tuple[int, Floats, float]:
    """Find the whitened column that would add most to the fit.

    Also gives how it changes the coefficients, and by how many standard errors it moves a slope at
    most. That is 0 unless the column is clearly needed.
    """
    q, residual = fit.split(rows)
    along, sizes = q.T @ candidates, (candidates**2).sum(0)
    free = sizes - (along**2).sum(0)
    free[free <= 1e-8 * sizes] = np.inf  # The terms hold it already.
    scores = residual @ candidates
    best = int(np.argmax(gains := scores**2 / free))
    change = -fit.inverse @ along[:, best] * scores[best] / free[best]
    clear = gains[best] * (fit.df_residual - 1) > CLEAR**2 * (fit.squares - gains[best])
    moved = abs(change) / np.sqrt(fit.covariance.diagonal())
    slopes = [moved[k] for k, term in enumerate(terms) if term.parts]
    return best, change, max(slopes, default=0.0) if clear and fit.df_residual >= 5 else 0.0
