"""How far the likelihood ratio of two trees exceeds χ² when ρ is 0.

There ρ, ρ², ρ³, ... each take over in turn, so each tree's likelihood has several peaks by chance.
The excess follows from the generations' sizes: on Fisher's scale their correlations are close to
independent Gaussians, and a fixed set of evenly spread points stands in for those.
"""

from statistics import NormalDist

import numpy as np

from ..._typing import Bools, Floats
from .damping import damped
from .likelihood import Likelihood

_POINTS = 2**12
_GENERATIONS = 32  # Later ones add no peak that the earlier ones would allow.
_HALF = np.concatenate([np.geomspace(1e-4, 0.2, 70), np.linspace(0.21, 0.99, 79)])
_GRID = np.concatenate([-_HALF, [0], _HALF])


def excess(a: Likelihood, b: Likelihood, marked: Bools) -> Floats:
    """Give the factor, at least 1, to divide the ratio by: at ρ = 0 if marked, and else 1."""
    factors = np.ones(len(marked))
    known: dict[bytes, float] = {}
    for k in np.flatnonzero(marked).tolist():
        key = a.n[k].tobytes() + b.n[k].tobytes()
        if key not in known:
            known[key] = _factor(_curve(a, k), _curve(b, k))
        factors[k] = known[key]
    return factors


def _curve(likelihood: Likelihood, k: int) -> Floats:
    """Give the standardised mean of each generation's correlation as (generation, ρ)."""
    used = np.flatnonzero(likelihood.n[k] > 0)[:_GENERATIONS]
    generations = likelihood.generations[used, None]
    f = damped(_GRID, generations, likelihood.damping, likelihood.last[k])
    weights = np.sqrt(np.maximum(likelihood.n[k, used, None] - 1, 0.5))
    return np.asarray(weights * np.arctanh(np.clip(f, -0.999, 0.999)))


def _factor(a: Floats, b: Floats) -> float:
    from scipy import special
    from scipy.stats import qmc

    points = qmc.Sobol(len(a) + len(b), scramble=False).random(_POINTS) + 0.5 / _POINTS
    noise = np.split(special.ndtri(points), [len(a)], axis=1)
    first, second = (z @ c - (c * c).sum(0) / 2 for z, c in zip(noise, (a, b), strict=True))
    ratio = 2 * (first.max(1) + second.max(1) - (first + second).max(1))
    return max(float(np.quantile(ratio, 0.95)) / NormalDist().inv_cdf(0.975) ** 2, 1.0)
