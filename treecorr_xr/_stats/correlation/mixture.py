"""Mix the fits of a sample of trees, so that more trees do not narrow the interval."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..._typing import Floats

_MEDIANS = (
    "noise_rho",
    "noise_share_x",
    "noise_share_y",
    "half_life_x",
    "half_life_y",
    "inheritance",
)
_EDGE = 1 - 1e-12
_HALVINGS = 60


def mixed(fits: xr.Dataset, over: Hashable, confidence: float) -> xr.Dataset:
    """Combine the results of `fit` along the dim `over`, whose entries are alternative trees.

    ρ, its interval and its p-value come from `mix`. The noise, the inheritance and the counts are
    medians.
    """
    counts = ["n_used", "n_dropped"]
    like = fits["rho"].drop_vars(counts).isel({over: 0}, drop=True)
    ends = (fits[name].transpose(over, *like.dims).values for name in ("rho", "ci_low", "ci_high"))
    rho, low, high = ends
    found = mix(rho, low, high, fits["pvalue"].transpose(over, *like.dims).values, confidence)
    result = xr.Dataset({k: (like.dims, v) for k, v in found.items()}, like.coords, fits.attrs)
    result["n_trees"] = fits["rho"].notnull().variable.sum([over])
    for name in (name for name in _MEDIANS if name in fits):
        result[name] = fits[name].reset_coords(drop=True).median([over])
    for name in counts:
        typical = fits.variables[name].where(fits.variables["n_used"] > 0).median([over])
        result.coords[name] = typical.fillna(0).astype(np.int64)
    result.attrs["description"] = fits.attrs["description"][:-1] + "; a sample of trees is mixed."
    return result


def mix(
    rho: Floats, low: Floats, high: Floats, pvalue: Floats, confidence: float
) -> dict[str, Floats]:
    """Mix equally likely fits along the first axis. A fit whose `rho` is NaN is left out.

    Each fit becomes a distribution of Fisher's z. Its normal score is a broken line through all
    that the fit states: the estimate, the ends of the interval, and the p-value at 0. So equal fits
    give themselves back, and the mixture's p-value agrees with its interval. Unlike a mean and a
    variance, the mixture's quantiles are not carried off by one fit that lies at -1 or 1.
    """
    from scipy.special import ndtr, ndtri

    fitted = ~np.isnan(rho)

    def mean(values: Floats) -> Floats:
        return np.asarray(np.where(fitted, values, 0).sum(0) / fitted.sum(0))

    # A fit without an interval rules nothing out.
    ends = (rho, np.nan_to_num(low, nan=-1), np.nan_to_num(high, nan=1))
    z, below, above = (np.arctanh(np.clip(end, -_EDGE, _EDGE)) for end in ends)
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
        """Give the ρ below which the mixture has this `share` of its weight, by bisection."""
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
