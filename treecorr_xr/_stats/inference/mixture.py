"""Mix what several equally likely fits of the same data say about ρ.

Each fit becomes a distribution of Fisher's z. Its normal score is a broken line through all that
the fit states: the estimate, the ends of the interval, and the p-value at 0. So equal fits give
themselves back, and the mixture's p-value agrees with its interval. Unlike a mean and a variance,
the mixture's quantiles are not carried off by one fit that lies at -1 or 1.
"""

import numpy as np

from ..._typing import Floats

_EDGE = 1 - 1e-12
_HALVINGS = 60


def mix(
    rho: Floats, low: Floats, high: Floats, pvalue: Floats, confidence: float
) -> dict[str, Floats]:
    """Sum up along the first axis. A fit whose `rho` is NaN is left out."""
    from scipy.special import ndtr, ndtri

    fitted = ~np.isnan(rho)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.where(fitted, values, 0).sum(0) / fitted.sum(0))

    # A fit without an interval rules nothing out.
    ends = (rho, np.nan_to_num(low, nan=-1), np.nan_to_num(high, nan=1))
    z, below, above = (np.arctanh(np.clip(own, -_EDGE, _EDGE)) for own in ends)
    tail = (1 - confidence) / 2
    reach = -ndtri(tail)
    at_zero = np.sign(z) * ndtri(np.maximum(np.nan_to_num(pvalue, nan=1), 1e-300) / 2)
    knots = np.sort(np.broadcast_arrays(below, z, above, 0.0), 0)
    scores = np.sort(np.broadcast_arrays(-reach, 0.0, reach, at_zero), 0)
    rises, widths = np.diff(scores, axis=0), np.maximum(np.diff(knots, axis=0), 1e-12)
    # Beyond its last knots, a fit is as sure as its interval says.
    left, right = (reach / np.maximum(abs(end - z), 1e-12) for end in (below, above))

    def score(at: Floats) -> Floats:
        between = (rises * np.clip((at - knots[:-1]) / widths, 0, 1)).sum(0)
        beyond = left * np.minimum(at - knots[0], 0) + right * np.maximum(at - knots[-1], 0)
        return np.asarray(scores[0] + between + beyond)

    def quantile(share: float) -> Floats:
        at, step = np.zeros(z.shape[1:]), np.arctanh(_EDGE)
        for _ in range(_HALVINGS):
            step /= 2
            at = at + step * np.sign(share - mean(ndtr(score(at))))
        return np.asarray(np.tanh(at).round(10))

    with np.errstate(invalid="ignore"):  # Where no fit is left, all is NaN.
        spread = mean((z - mean(z)) ** 2)
        return {
            "rho": quantile(0.5),
            "ci_low": quantile(tail),
            "ci_high": quantile(1 - tail),
            "pvalue": 2 * np.minimum(mean(ndtr(at_zero)), mean(ndtr(-at_zero))),
            "tree_share": spread / (spread + mean((left**-2 + right**-2) / 2)),
        }
