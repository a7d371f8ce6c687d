"""Turn standard normal scores into draws of another distribution: the Gaussian copula."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import check_choice
from .._typing import Floats, Ints

_SCIPY = {
    "gamma": ("gamma", (10,)),
    "f": ("f", (10, 20)),
    "student_t": ("t", (100,)),
    "poisson": ("poisson", (5,)),
}
BINNED = ("equal_width", "equal_frequency")
MARGINALS = ("gaussian", *_SCIPY, *BINNED)


class Marginal(NamedTuple):
    """A distribution, as the increasing map from normal scores to its values."""

    of_scores: Callable[[Floats], Floats]
    mean: float
    std: float

    def draw(self, scores: Floats, mean: Any, std: Any, duration: Floats | None) -> Floats:
        """Turn normal `scores` into draws, moved to `mean` and `std` where those are given.

        With `duration`, the mean and the variance are rates per unit of time.
        """
        draws = self.of_scores(scores)
        if mean is None and std is None and duration is None:
            return draws
        if not np.isfinite([self.mean, 1.0 if std is None else self.std]).all():
            raise ValueError(
                "This marginal has no finite mean or deviation. Use its loc and scale."
            )
        span = 1.0 if duration is None else duration
        draws -= self.mean
        draws *= (1.0 if std is None else std / self.std) * np.sqrt(span)
        draws += (self.mean if mean is None else mean) * span
        return draws


def resolve(marginal: Any) -> Marginal:
    """Give the `Marginal` for a name or a frozen distribution of scipy.stats.

    The binned marginals give the Gaussian, whose draws `binned` then cuts into bins.
    """
    if all(hasattr(marginal, method) for method in ("ppf", "isf", "mean", "std")):
        try:
            moments = float(marginal.mean()), float(marginal.std())
            valid = np.isfinite(marginal.ppf(0.5))
        except TypeError:
            valid = False
        if not valid:
            raise ValueError("marginal needs valid parameters, as in scipy.stats.gamma(2).")
        return Marginal(functools.partial(_quantiles, marginal), *moments)
    check_choice("marginal", marginal, MARGINALS)
    return _named(marginal) if marginal in _SCIPY else Marginal(lambda z: z, 0.0, 1.0)


def binned(values: Floats, tree: Ints, marginal: str, bins: int) -> Floats:
    """Replace values (increment, replicate) by their bin, from 1. Each tree has its own bins."""
    groups = pd.DataFrame(values, copy=False).groupby(tree, sort=False)
    if marginal == "equal_frequency":
        size = np.bincount(tree)[tree, None]
        return np.asarray((groups.rank().to_numpy() - 1) * bins // size + 1)
    low, high = groups.transform("min").to_numpy(), groups.transform("max").to_numpy()
    share = (values - low) / np.where(high > low, high - low, 1)
    return np.asarray(np.minimum(np.floor(share * bins), bins - 1) + 1)


def _quantiles(distribution: Any, z: Floats) -> Floats:
    """Give the distribution's quantiles at the probabilities of normal scores."""
    from scipy.special import ndtr

    # Φ(z) rounds to 1 far out, so the upper half goes through the survival function.
    values, upper = np.empty(z.shape), z > 0
    values[upper] = distribution.isf(ndtr(-z[upper]))
    values[~upper] = distribution.ppf(ndtr(z[~upper]))
    return values


@functools.cache
def _named(name: str) -> Marginal:
    """Give the `Marginal` of a name in `_SCIPY`, from a table, since scipy's quantiles are slow."""
    from scipy import interpolate, special, stats

    family, parameters = _SCIPY[name]
    distribution = getattr(stats, family)(*parameters)
    moments = float(distribution.mean()), float(distribution.std())
    if name == "poisson":
        steps = -special.ndtri(distribution.sf(np.arange(50)))
        return Marginal(lambda z: np.searchsorted(steps, z).astype(np.float64), *moments)
    knots = np.linspace(-7, 7, 1401)
    return Marginal(interpolate.CubicSpline(knots, _quantiles(distribution, knots)), *moments)
