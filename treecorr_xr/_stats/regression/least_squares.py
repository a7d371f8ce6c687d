"""Least squares on rows that are taken as independent, its sandwich covariances and its tests."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..._gaussian.jackknife import Jackknife
from ..._typing import Bools, Floats, Ints
from .design import Term

WHOLE = 1 - 1e-8
"""Rows with this leverage are fitted exactly, so that their residuals say nothing."""

DIMS: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("coefficient", "std_error", "ci_low", "ci_high", "pvalue", "df"), ("term",)),
    "covariance": ("term", "other_term"),
    **dict.fromkeys(("f_value", "joint_df", "joint_pvalue"), ("predictor",)),
    **dict.fromkeys(("r_squared", "sigma", "df_residual", "loglik", "n_parameters", "aic"), ()),
}
"""The dims of what `LeastSquares.summary` gives."""


class LeastSquares:
    """The fit of the last column of `rows` on the others, X = QR, with the classical covariance.

    The rows may be contrasts of n observations, each with its `share` of a degree of freedom, under
    a covariance σ²V that has this `logdet` and took `n_parameters` to fit.
    """

    def __init__(
        self, rows: Floats, n: int, share: Any = 1.0, logdet: float = 0.0, n_parameters: int = 0
    ) -> None:
        self.q, r = np.linalg.qr(rows[:, :-1])
        self.n, self.share, self.inverse = n, share, np.linalg.inv(r)
        self.effects = self.q.T @ rows[:, -1]
        self.coefficient = self.inverse @ self.effects
        self.residual = rows[:, -1] - self.q @ self.effects
        self.squares = float(self.residual @ self.residual)
        self.loglik, self.n_parameters = loglik(self.squares, n, logdet), len(r) + 1 + n_parameters
        self.df_residual = n - len(r)
        self.variance = self.squares / self.df_residual
        self.df = np.full(len(r), float(self.df_residual))
        self.covariance = self.variance * self.inverse @ self.inverse.T

    def use_hc3(self) -> None:
        """Let each row have its own variance: the pooled one if its residual cannot tell."""
        with np.errstate(divide="ignore", invalid="ignore"):
            leverage = np.einsum("ij,ij->i", self.q, self.q) / self.share
            variance = (self.residual / (1 - leverage)) ** 2 / self.share
        self._sandwich(self.q.T * np.where(leverage < WHOLE, variance, self.variance) @ self.q)

    def use_jackknife(self, cluster: Ints) -> Bools:
        """Leave out each cluster g, and mark the terms that cannot be told without one of them.

        The shift of Q'y is (I - Q_g'Q_g)⁻¹ Q_g'e_g, so that nothing is fitted anew. For a term's
        degrees of freedom, a cluster is as large as its part in that term's classical variance.
        """
        shifts, sizes, alone = [], [], np.zeros(len(self.inverse))
        for rows in _equally_large(cluster):
            u, s, directions = np.linalg.svd(self.q[rows], full_matrices=False)
            exact = s**2 >= WHOLE
            gain = np.where(exact, 0, s / np.maximum(1 - s**2, 1 - WHOLE))
            along = gain * np.einsum("gik,gi->gk", u, self.residual[rows])
            shifts.append(np.einsum("gk,gkp->gp", along, directions))
            parts = (s[..., None] * directions @ self.inverse.T) ** 2
            sizes.append(parts.sum(1))
            alone += parts[exact].sum(0)
        shift, size = np.concatenate(shifts), np.concatenate(sizes)
        self.df = np.clip(Jackknife.of(size, size).effective_count - 1, 1, self.df_residual)
        self._sandwich(shift.T @ shift * (1 - 1 / len(shift)))
        return np.asarray(alone > 1e-6 * size.sum(0))

    def _sandwich(self, meat: Floats) -> None:
        """Start from the covariance of Q'y, raised to the classical one in every direction."""
        variances, directions = np.linalg.eigh(meat)
        half = self.inverse @ directions * np.sqrt(np.maximum(variances, self.variance))
        self.covariance = half @ half.T

    def summary(self, terms: Sequence[Term], kept: Bools, confidence: float) -> dict[str, Any]:
        """Give the intervals and tests, with NaN for the terms that were not `kept`."""
        from scipy.special import fdtrc, stdtr, stdtrit

        def wald(among: Bools) -> float:
            return float(b[among] @ np.linalg.solve(covariance[np.ix_(among, among)], b[among]))

        b, df = np.full((2, len(terms)), np.nan)
        covariance = np.full((len(terms), len(terms)), np.nan)
        b[kept], df[kept] = self.coefficient, self.df
        covariance[np.ix_(kept, kept)] = self.covariance
        error = np.sqrt(covariance.diagonal())
        reach = stdtrit(df, (1 + confidence) / 2) * error
        predictors = {term.predictor: set(term.parts) for term in terms if term.parts}
        f, count, least = np.full((3, len(predictors)), np.nan)
        for k, (predictor, parts) in enumerate(predictors.items()):
            if (tested := kept & [term.predictor == predictor for term in terms]).any():
                higher = kept & [set(term.parts) > parts for term in terms]
                count[k], least[k] = tested.sum(), df[tested].min()
                f[k] = (wald(tested | higher) - wald(higher)) / count[k]
        explained = np.sum(self.effects[0 if terms[0].parts else 1 :] ** 2)
        return {
            "coefficient": b,
            "std_error": error,
            "ci_low": b - reach,
            "ci_high": b + reach,
            "pvalue": 2 * stdtr(df, -np.abs(b / error)),
            "df": df,
            "covariance": covariance,
            "f_value": f,
            "joint_df": count,
            "joint_pvalue": fdtrc(count, least, np.maximum(f, 0)),
            "r_squared": explained / (explained + self.squares),
            "sigma": np.sqrt(self.variance),
            "df_residual": self.df_residual,
            "loglik": self.loglik,
            "n_parameters": self.n_parameters,
            "aic": 2 * self.n_parameters - 2 * self.loglik,
            "n_used": self.n,
        }


def loglik(squares: float, n: int, logdet: float) -> float:
    """Give the Gaussian log-likelihood at the best σ²."""
    return float(-(n * (np.log(2 * np.pi * squares / n) + 1) + logdet) / 2)


def _equally_large(cluster: Ints) -> Iterator[Ints]:
    """Give the rows (cluster, member) of the clusters of each size."""
    size = np.bincount(cluster)[cluster]
    order = np.lexsort((cluster, size))
    for rows in np.split(order, np.flatnonzero(np.diff(size[order])) + 1):
        yield rows.reshape(-1, size[rows[0]])
