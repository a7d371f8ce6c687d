"""Least squares on independent rows, its robust covariances, and Wald's tests."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._errors import TreeDataError, listing
from ..._messages import Call
from ..._typing import Bools, Floats, Ints
from .design import Settings, Term

EXACT = 1 - 1e-7
"""Rows with this leverage are fitted exactly, so that their residuals say nothing."""

MOST_LEVERAGE = 0.7
"""A polytomy's leverage counts up to this, since without a huge one hardly any data are left."""

Fit = dict[str, Any]
"""The variables of one result, by name."""


def triangle(*rows: Floats) -> Floats:
    """Give the square R of the QR decomposition of the stacked rows A, so that R'R = A'A."""
    r = np.asarray(np.linalg.qr(np.vstack(rows), mode="r"))
    return np.vstack([r, np.zeros((r.shape[1] - len(r), r.shape[1]))])


def gaussian_loglik(squares: float, n: int, logdet: float = 0.0) -> float:
    """Give the log-likelihood at the best σ², from the residual sum of squares and log |V|."""
    return float(-(n * (np.log(2 * np.pi * squares / n) + 1) + logdet) / 2)


class LeastSquares:
    """The least-squares fit of y on X, from the `triangle` r of n rows [X, y].

    The covariance starts as the classical one. The residual `variance` is estimated, unless it is
    known, as in a logistic regression.
    """

    def __init__(self, r: Floats, n: int, variance: float | None = None) -> None:
        self.inverse, self.effects = np.linalg.inv(r[:-1, :-1]), r[:-1, -1]
        self.coefficient, self.squares = self.inverse @ self.effects, float(r[-1, -1] ** 2)
        self.df_residual = n - len(self.effects)
        self.variance = variance or self.squares / self.df_residual
        self.df = np.full(len(self.effects), np.inf if variance else float(self.df_residual))
        self.covariance = self.variance * self.inverse @ self.inverse.T

    def split(self, rows: Floats) -> tuple[Floats, Floats]:
        """Give Q of X = QR, and the residuals, for some rows [X, y]."""
        return rows[:, :-1] @ self.inverse, rows[:, -1] - rows[:, :-1] @ self.coefficient

    def use_hc3(self, rows: Floats, share: Any = 1.0, cluster: Ints | None = None) -> None:
        """Set the covariance to the HC3 sandwich, which lets each row [X, y] have its own variance.

        A row that is fitted exactly gets the pooled variance. A contrast may have only a `share` of
        a degree of freedom. If the rows of a `cluster` may depend on each other, the covariance is
        raised to that of leaving out whole clusters.
        """
        q, residual = self.split(rows)
        with np.errstate(divide="ignore", invalid="ignore"):
            leverage = np.einsum("ij,ij->i", q, q) / share
            variance = (residual / (1 - leverage)) ** 2 / share
        meat = q.T * np.where(leverage < EXACT, variance, self.variance) @ q
        if cluster is not None:
            meat += at_least(self.jackknife_sums(rows, cluster, MOST_LEVERAGE)[1] - meat, 0)
        self.use_sandwich(meat)

    def use_sandwich(self, meat: Floats) -> None:
        """Set the covariance from `meat`, that of Q'y, but nowhere below the classical one."""
        self.covariance = self.inverse @ at_least(meat, self.variance) @ self.inverse.T

    def jackknife_sums(self, rows: Floats, cluster: Ints, most: float = EXACT) -> tuple[Any, ...]:
        """Leave out each cluster g of some rows, and give the sums that `use_jackknife` takes.

        The shift of Q'y is (I - Q_g'Q_g)⁻¹ Q_g'e_g, so that nothing is fitted anew. For a term's
        degrees of freedom, a cluster is as large as its part in that term's classical variance.
        Its leverage counts up to `most`.
        """
        (q, residual), p = self.split(rows), len(self.effects)
        count, meat, sizes = 0, np.zeros((p, p)), np.zeros((2, p))
        for members in _equally_large(cluster):
            u, s, directions = np.linalg.svd(q[members], full_matrices=False)
            exact = s**2 >= EXACT
            gain = np.where(exact, 0, s / np.maximum(1 - s**2, 1 - most))
            along = gain * np.einsum("gik,gi->gk", u, residual[members])
            shifts = np.einsum("gk,gkp->gp", along, directions)
            parts = (s[..., None] * directions @ self.inverse.T) ** 2
            parts /= (self.inverse**2).sum(1)
            count, meat = count + len(shifts), meat + shifts.T @ shifts
            sizes += (parts.sum(1) ** 2).sum(0), parts[exact].sum(0)
        return count, meat, *sizes

    def use_jackknife(self, count: int, meat: Floats, size_squared: Floats, exact: Floats) -> Bools:
        """Set the covariance and the degrees of freedom from the totals of `jackknife_sums`.

        Returns a mask of the terms that cannot be estimated once some single cluster is left out.
        """
        self.df = np.clip(1 / size_squared - 1, 1, self.df_residual)
        self.use_sandwich(meat * (1 - 1 / count))
        return exact > 1e-6

    def estimates(self, terms: Sequence[Term], loglik: float, n_parameters: int) -> Fit:
        """Give the terms' coefficients and covariance, and the summary figures of the fit.

        The terms are the first columns of X. `n_parameters` counts the parameters besides the
        coefficients, such as σ².
        """
        p, explained = len(terms), np.sum(self.effects[0 if terms[0].parts else 1 :] ** 2)
        return {
            "coefficient": self.coefficient[:p],
            "covariance": self.covariance[:p, :p],
            "df": self.df[:p],
            "r_squared": explained / (explained + self.squares),
            "sigma": np.sqrt(self.variance),
            "df_residual": self.df_residual,
            "loglik": loglik,
            "n_parameters": len(self.effects) + n_parameters,
            "aic": 2 * (len(self.effects) + n_parameters - loglik),
            "n_used": self.df_residual + len(self.effects),
        }


def at_least(matrix: Floats, least: float) -> Floats:
    """Raise the eigenvalues of a symmetric matrix to a least value."""
    values, directions = np.linalg.eigh(matrix)
    return np.asarray(directions * np.maximum(values, least) @ directions.T)


def _equally_large(cluster: Ints) -> Iterator[Ints]:
    """Yield, for each size of cluster, the row numbers of those clusters as (cluster, member)."""
    size = np.bincount(cluster)[cluster]
    order = np.lexsort((cluster, size))
    for rows in np.split(order, np.flatnonzero(np.diff(size[order])) + 1) if len(order) else ():
        yield rows.reshape(-1, size[rows[0]])


def joint_tests(terms: Sequence[Term]) -> Iterator[tuple[Bools, Bools]]:
    """Yield two masks for each predictor: its terms, and the interactions that contain it."""
    for predictor, parts in {term.predictor: set(term.parts) for term in terms}.items():
        if parts:
            tested = np.array([term.predictor == predictor for term in terms])
            yield tested, np.array([set(term.parts) > parts for term in terms])


def wald_tests(fit: Fit, terms: Sequence[Term], confidence: float) -> Fit:
    """Give the standard errors, intervals and t tests of terms, and the F tests of predictors.

    Where the fit has a p-value already, the larger of the two is given.
    """
    from scipy.special import fdtrc, stdtr, stdtrit

    def wald(among: Bools) -> float:
        return float(b[among] @ np.linalg.solve(covariance[np.ix_(among, among)], b[among]))

    b, covariance, df = fit["coefficient"], fit["covariance"], fit["df"]
    error = np.where(np.isnan(df), np.nan, np.sqrt(covariance.diagonal()))
    reach = stdtrit(df, (1 + confidence) / 2) * error
    joint = [
        (wald(tested | higher) - wald(higher), tested.sum(), np.minimum(df[tested].min(), 1e9))
        for tested, higher in joint_tests(terms)
    ]
    chi_squared, count, least_df = np.reshape(joint, (-1, 3)).T
    f = np.maximum(chi_squared, 0) / count
    return {
        "std_error": error,
        "ci_low": b - reach,
        "ci_high": b + reach,
        "pvalue": np.maximum(2 * stdtr(df, -np.abs(b / error)), fit.get("pvalue", 0)),
        "f_value": f,
        "joint_df": count,
        "joint_pvalue": np.maximum(fdtrc(count, least_df, f), fit.get("joint_pvalue", 0)),
    }


def check_rank(r: Floats, n: int, terms: Sequence[Term], settings: Settings) -> None:
    """Refuse too few rows, collinear terms, and a response that is constant or fitted exactly.

    `r` is the `triangle` of the n rows [1, X, y].
    """
    labels, response = [term.label for term in terms], settings.response
    if n <= len(terms):
        raise TreeDataError(
            f"The model has {len(terms):,} terms ({listing(labels)}), but only {n:,} "
            f"{'row is' if n == 1 else 'rows are'} complete. It needs more rows than terms: use "
            "fewer predictors, or merge levels."
        )
    size, spread = np.linalg.norm(r[:, 1:], axis=0), np.linalg.norm(r[1:, 1:], axis=0)
    if spread[-1] <= 1e-12 * size[-1]:
        hint = f" To study fates, keep the cells that do not divide: {Call('cycles', whole=False)}."
        hint *= settings.binomial and settings.data == "cells"
        raise TreeDataError(f"The response {response!r} does not vary in the complete rows.{hint}")
    r, least = triangle(r[:, 1:]), 1e-6 * spread + 1e-12 * size
    if settings.binomial:
        least[-1] = -1  # Two values that follow from the terms are separated, which the fit says.
    if not (dependent := np.flatnonzero(np.abs(r.diagonal()) <= least)).size:
        return
    k = dependent[0]
    parts = np.abs(np.linalg.solve(r[:k, :k], r[:k, k])) * size[:k]
    others = listing([labels[j] for j in np.flatnonzero(parts > 10 * least[k])])
    if k == len(terms):
        raise TreeDataError(
            f"The response {response!r} follows exactly from {others}, so that nothing is left "
            "to estimate. Was one computed from the other?"
        )
    why = f"is collinear with {others}" if others else "is 0 in every complete row"
    raise TreeDataError(
        f"The term {labels[k]!r} {why}, so its coefficient cannot be told. "
        f"Leave out {terms[k].predictor!r}, or merge rare levels."
    )
