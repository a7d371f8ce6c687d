"""The difference between the ρ of two independent sets of increments."""

from dataclasses import dataclass, replace

import numpy as np

from ..._errors import warn
from ..._typing import Floats
from ..increments.options import IncrementOptions
from ..increments.steps import Moments
from ..rho.damping import PATTERNS
from ..rho.false_peaks import excess
from ..rho.likelihood import Likelihood, Profile, maximise, threshold
from ..rho.ties import Ties
from .fit import Model

DECISIVE = 7.0
"""A damping that raises the log-likelihood by this much is over 1,000 times as likely."""


@dataclass(frozen=True)
class Side:
    """One of the two."""

    moments: Moments
    plain: Likelihood  # without noise
    profile: Profile
    ties: Ties


def difference(first: Side, second: Side, confidence: float) -> dict[str, Floats]:
    """Give each ρ, and their difference with its interval and p-value."""
    a, b = first.profile, second.profile

    def common(rho: Floats) -> Floats:
        return a.likelihood(rho) + b.likelihood(rho)

    lacking = a.likelihood.empty | b.likelihood.empty
    joint = common(maximise(common, len(a.rho))[0])
    near_zero = joint - common(np.zeros(len(joint))) < threshold(0.99)
    variances = np.array([(p.bound(2.0, 1) - p.bound(2.0, -1)) ** 2 for p in (a, b)])
    factor = excess(first.plain, second.plain, near_zero & ~lacking)
    ties = Ties.of_difference([first.ties, second.ties], variances, factor)
    drop = ties.drop(confidence)
    # The interval holds each difference that can be had for a loss of `drop` between the two.
    shares = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2
    low, high = (
        np.array([a.bound(drop * s, side) - b.bound(drop * (1 - s), -side) for s in shares])
        for side in (-1, 1)
    )
    rho_a, rho_b = (np.where(p.likelihood.empty, np.nan, p.rho) for p in (a, b))
    both = {
        "difference": rho_a - rho_b,
        "ci_low": low.min(0),
        "ci_high": high.max(0),
        "pvalue": ties.pvalue(a.peak + b.peak - joint),
    }
    return {"rho_a": rho_a, "rho_b": rho_b} | {
        name: np.where(lacking, np.nan, values) for name, values in both.items()
    }


def check_damping(model: Model, options: IncrementOptions, sides: list[Side]) -> None:
    """Warn if another pattern is far more likely, since ρ then varies with a tree's depth."""
    gains = dict.fromkeys((pattern for pattern in PATTERNS if pattern != model.damping), 0.0)
    for pattern in gains:
        for side in sides:
            other = Profile(replace(model, damping=pattern).likelihood(side.moments, options))
            gains[pattern] += np.sum((other.peak - side.profile.peak) / side.ties.factor.clip(1))
    best = max(gains, key=gains.__getitem__)
    if gains[best] > DECISIVE * max(len(sides[0].profile.peak), 1):
        warn(
            f"The damping {best!r} fits these data far better, and under the wrong one a "
            f"difference in depth looks like a difference in ρ. Use damping={best!r}."
        )
