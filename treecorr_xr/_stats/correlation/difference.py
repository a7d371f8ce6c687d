"""The interval and the p-value of the difference between two independent correlations."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
import xarray as xr

from ..._increments.steps import Moments
from ..._typing import Bools, Floats
from .likelihood import Likelihood, Profile, damped, maximise, threshold
from .model import Model
from .paper import likelihood_of
from .robust import DesignEffect


def by_intervals(a: xr.Dataset, b: xr.Dataset, confidence: float) -> dict[str, Floats]:
    """Give `ci_low`, `ci_high` and `pvalue` of ρ(a) - ρ(b), from two fits with 95% intervals.

    Each fit's variance is recovered from the half of its interval that matters (Zou 2007).
    """
    from scipy.special import ndtr, ndtri

    difference = a["rho"].values - b["rho"].values
    down, up = (
        np.hypot(a["rho"].values - a[i].values, b["rho"].values - b[j].values) / ndtri(0.975)
        for i, j in (("ci_low", "ci_high"), ("ci_high", "ci_low"))
    )
    reach, facing = ndtri((1 + confidence) / 2), np.where(difference > 0, down, up)
    return {
        "ci_low": np.maximum(difference - reach * down, -2),
        "ci_high": np.minimum(difference + reach * up, 2),
        "pvalue": 2 * ndtr(-np.abs(difference) / np.maximum(facing, 1e-300)),
    }


@dataclass(frozen=True)
class Side:
    """One of the two fits that are compared: its profile likelihood and its design effect."""

    profile: Profile
    effect: DesignEffect

    @classmethod
    def of(cls, fits: xr.Dataset, model: Model) -> "Side":
        """Rebuild the likelihoods from the `moments` and `effect` of fits made for comparing."""
        table, size = np.nan_to_num(fits["moments"].values), fits["rho"].size
        *effect, symmetric = np.nan_to_num(fits["effect"].values.reshape(size, 4), posinf=np.inf).T
        table, none = table.reshape(size, *table.shape[-2:]), np.zeros(size, np.int64)
        moments = Moments(table, none, fits["generation"].values, bool(symmetric.any()))
        plain = likelihood_of(moments, model.for_kind(None))
        return cls(Profile(plain), DesignEffect(*(np.where(v > 0, v, 1) for v in effect)))


def by_likelihood(first: Side, second: Side, confidence: float) -> dict[str, Floats]:
    """Give `ci_low`, `ci_high` and `pvalue` of ρ(first) - ρ(second), by the likelihood ratio."""
    a, b = first.profile, second.profile

    def common(rho: Floats) -> Floats:
        return a.likelihood(rho) + b.likelihood(rho)

    lacking = a.likelihood.empty | b.likelihood.empty
    joint = common(maximise(common, len(a.rho))[0])
    near_zero = joint - common(np.zeros(len(joint))) < threshold(0.99)
    variances = np.array([(p.bound(2.0, 1) - p.bound(2.0, -1)) ** 2 for p in (a, b)])
    factor = excess(a.likelihood, b.likelihood, near_zero & ~lacking)
    effect = DesignEffect.of_difference([first.effect, second.effect], variances, factor)
    drop = effect.drop(confidence)
    # The interval holds each difference that can be had for a loss of `drop` between the two.
    shares = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2
    low, high = (
        np.array([a.bound(drop * s, side) - b.bound(drop * (1 - s), -side) for s in shares])
        for side in (-1, 1)
    )
    pvalue = effect.pvalue(a.peak + b.peak - joint)
    both = {"ci_low": low.min(0), "ci_high": high.max(0), "pvalue": pvalue}
    return {name: np.where(lacking, np.nan, values) for name, values in both.items()}


_POINTS = 2**12
_GENERATIONS = 32  # Later ones add no peak that the earlier ones would allow.
_HALF = np.concatenate([np.geomspace(1e-4, 0.2, 70), np.linspace(0.21, 0.99, 79)])
_GRID = np.concatenate([-_HALF, [0], _HALF])


def excess(a: Likelihood, b: Likelihood, marked: Bools) -> Floats:
    """Give, for each result, the factor by which the likelihood ratio of two fits exceeds χ².

    The factor is computed at ρ = 0 for the `marked` results, and is 1 for the others. Near 0, ρ,
    ρ², ρ³, ... each take over in turn, so each likelihood has several peaks by chance. The excess
    follows from the generations' sizes: on Fisher's scale their correlations are close to
    independent Gaussians, and a fixed set of evenly spread points stands in for those.
    """
    factors = np.ones(len(marked))
    known: dict[bytes, float] = {}
    for k in np.flatnonzero(marked).tolist():
        key = a.n[k].tobytes() + b.n[k].tobytes()
        if key not in known:
            known[key] = _factor(_curve(a, k), _curve(b, k))
        factors[k] = known[key]
    return factors


def _curve(likelihood: Likelihood, k: int) -> Floats:
    """Give each generation's expected Fisher's z over its standard error, for result k.

    The shape is (generation, ρ on `_GRID`).
    """
    used = np.flatnonzero(likelihood.n[k] > 0)[:_GENERATIONS]
    generations = likelihood.generations[used, None]
    f = damped(_GRID, generations, likelihood.damping, likelihood.last[k])
    weights = np.sqrt(np.maximum(likelihood.n[k, used, None] - 1, 0.5))
    return np.asarray(weights * np.arctanh(np.clip(f, -0.999, 0.999)))


def _factor(a: Floats, b: Floats) -> float:
    """Give the 95% quantile of the likelihood ratio at ρ = 0 over that of χ², and at least 1.

    `a` and `b` are the `_curve`s of the two fits.
    """
    from scipy import special
    from scipy.stats import qmc

    points = qmc.Sobol(len(a) + len(b), scramble=False).random(_POINTS) + 0.5 / _POINTS
    noise = np.split(special.ndtri(points), [len(a)], axis=1)
    first, second = (z @ c - (c * c).sum(0) / 2 for z, c in zip(noise, (a, b), strict=True))
    ratio = 2 * (first.max(1) + second.max(1) - (first + second).max(1))
    return max(float(np.quantile(ratio, 0.95)) / NormalDist().inv_cdf(0.975) ** 2, 1.0)
