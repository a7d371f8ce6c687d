"""Logistic regression: plain on cells, and with a Brownian effect on tips.

Both repeat a weighted least-squares fit of the working response z = η + (y - p) / w, where η is the
log odds, p the probability and w = p (1 - p).
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np

from ..._errors import TreeDataError, listing
from ..._gaussian.whitening import Whitening
from ..._messages import Call
from ..._typing import Floats
from ..cell_trees import Trees
from .changes import FEW_CHANGES, ScoreTest
from .design import Term
from .least_squares import Fit, LeastSquares, joint_tests, triangle
from .phylogeny import Phylogeny

MOST_STEPS = 25
"""Newton's method needs about six steps. If this many are not enough, the log odds are infinite."""

LEAST_VARIANCE, MOST_VARIANCE = 1e-5, 1e4
"""The range in which the variance of the Brownian effect is sought. Below it, it counts as 0."""


def working_rows(columns: Floats, coefficient: Floats) -> Floats:
    """Give the rows √w [X, z] for columns [X, y]."""
    z, variance = _working_response(columns[:, :-1] @ coefficient, columns[:, -1])
    return np.asarray(np.column_stack([columns[:, :-1], z]) / np.sqrt(variance)[:, None])


def _working_response(eta: Floats, y: Floats) -> tuple[Floats, Floats]:
    """Give z and its variance 1 / w, in forms that lose no digits where p is near 0 or 1."""
    sign, bounded = 2 * y - 1, eta.clip(-60, 60)
    return eta + sign * (1 + np.exp(-sign * bounded)), 2 + 2 * np.cosh(bounded)


def binomial_loglik(columns: Floats, coefficient: Floats) -> float:
    """Give the log-likelihood of columns [X, y]."""
    return float(-np.logaddexp(0, (1 - 2 * columns[:, -1]) * (columns[:, :-1] @ coefficient)).sum())


def fit_logistic(columns: Trees, r: Floats, n: int, terms: Sequence[Term]) -> LeastSquares:
    """Fit a logistic regression to n independent rows [X, y], whose `triangle` is r.

    Returns the last weighted least-squares fit of Newton's method. Refuses separated data.
    """

    def factor(coefficient: Floats, block: Floats) -> Floats:
        return triangle(working_rows(block, coefficient))

    coefficient = np.zeros(len(terms))
    for _ in range(MOST_STEPS):
        fit = LeastSquares(columns.total(partial(factor, coefficient), triangle), n, 1.0)
        step, coefficient = fit.coefficient - coefficient, fit.coefficient
        if np.linalg.norm(r[:-1, :-1] @ step) < 1e-6 * np.sqrt(n):
            return fit
    moved = abs(step) * np.linalg.norm(r[:, :-1], axis=0) * [bool(t.parts) for t in terms]
    names = [t.label for t, size in zip(terms, moved, strict=True) if size > 0.01 * moved.max()]
    raise TreeDataError(
        f"The two values of the response are perfectly separated by {listing(names)}: at one level "
        "or beyond some value, only one of them occurs. The log odds are then infinite. Merge "
        f"that level with another or leave the term out; {Call('fit')} can still test the pair."
    )


def fit_logistic_on_tips(
    tree: Phylogeny, columns: Floats, start: Floats, terms: Sequence[Term], robust: bool
) -> Fit:
    """Fit the mixed model of Ives and Garland by penalised quasi-likelihood, in linear time.

    z has the covariance diag(1 / w) + s² C, where C is Brownian motion's with a greatest variance
    of 1. The estimate of s² is where the restricted likelihood of z has no slope.
    """
    from scipy.optimize import brentq

    n, length, matrix = tree.n, tree.length / tree.depth.max(), columns[:, :-1]
    eta = matrix @ start

    def generalised(s2: float, z: Floats, variance: Floats) -> tuple[Whitening, Floats]:
        """Give the whitening for the variance s², and the whitened rows [X, z]."""
        noise = np.append(variance, np.zeros(len(length) - n))
        whitening = Whitening(tree.joins, s2 * length, noise)
        values = np.vstack([np.column_stack([matrix, z]), np.zeros(columns.shape[1])])
        return whitening, whitening.contrasts(values)

    def converge(s2: float) -> LeastSquares:
        """Update η, with the best linear predictions of the tips' effects, until it settles."""
        for _ in range(4 * MOST_STEPS):
            z, variance = _working_response(eta, columns[:, -1])
            whitening, rows = generalised(s2, z, variance)
            fit = LeastSquares(triangle(rows), n, 1.0)
            weighted = whitening.transpose(fit.split(rows)[1][:, None], n + 1)[:n, 0]
            step = z - variance * weighted - eta
            eta[:] += step / max(abs(step).max() / 4, 1)  # A long step may overshoot.
            if abs(step).max() < 1e-5:
                return fit
        raise TreeDataError("The logistic regression did not converge. Use fewer predictors.")

    @cache
    def slope(log_s2: float) -> float:
        """Give the derivative of -2 log of the restricted likelihood by log s²."""
        converge(np.exp(log_s2))
        working, deviances = _working_response(eta, columns[:, -1]), []
        for side in (-1e-3, 1e-3):
            whitening, rows = generalised(np.exp(log_s2 + side), *working)
            squares = triangle(rows).diagonal() ** 2
            deviances.append(whitening.log_determinant + np.log(squares[:-1]).sum() + squares[-1])
        return float(deviances[1] - deviances[0])

    at, step = 0.0, -1.5 * np.sign(slope(0.0))
    while LEAST_VARIANCE < np.exp(at) < MOST_VARIANCE and slope(at) * slope(at + step) > 0:
        at += step
    if LEAST_VARIANCE < np.exp(at) < MOST_VARIANCE and step:
        at = brentq(slope, at, at + step, xtol=1e-5)
    s2 = np.exp(at) * (np.exp(at) > LEAST_VARIANCE)
    fit = converge(s2).estimates(terms, np.nan, 1) | {"phylogenetic_variance": s2}
    return fit | _guard_against_single_events(fit, ScoreTest(tree, columns), terms, robust)


def _guard_against_single_events(
    fit: Fit, test: ScoreTest, terms: Sequence[Term], robust: bool
) -> Fit:
    """Run the score tests, and give the entries to add to the fit or to replace in it.

    "few_changes" and "notes" name the predictors that rest on one or two changes. If `robust`,
    there are also the score tests' p-values, and a covariance that is widened to agree with them.
    """
    from scipy.special import ndtri

    joint = [test(tested, ~(tested | higher)) for tested, higher in joint_tests(terms)]
    joint_pvalue, few_changes = np.reshape(joint, (-1, 2)).T
    found: Fit = {"few_changes": few_changes}
    predictors = np.array(list(dict.fromkeys(t.predictor for t in terms if t.parts)), object)
    found["notes"] = [f"For {p!r}: {FEW_CHANGES}" for p in predictors[few_changes > 0]]
    if robust:
        each = zip(terms, np.eye(len(terms), dtype=bool), strict=True)
        pvalue = np.array([test(one, ~one)[0] if term.parts else 0.0 for term, one in each])
        # Below a z of 1 the interval holds 0 at every usual level, and need not grow further.
        least = abs(fit["coefficient"]) / np.maximum(-ndtri(pvalue / 2), 1)
        wider = np.maximum(least / np.sqrt(fit["covariance"].diagonal()), 1)
        found |= {"covariance": fit["covariance"] * np.outer(wider, wider)}
        found |= {"pvalue": pvalue, "joint_pvalue": joint_pvalue}
    return found
