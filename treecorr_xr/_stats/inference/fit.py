"""The maximum-likelihood ρ of the paper's Gaussian model."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ..._codes import NORMALIZE
from ..._errors import check_choice
from ..increments.options import IncrementOptions, Normalize, check_share
from ..increments.statistic import MomentStatistic, Results, counts
from ..increments.steps import Moments
from ..rho.damping import Damping, damped
from ..rho.likelihood import Likelihood, Profile, threshold

Sharing = Literal["auto"] | Normalize


@dataclass(frozen=True)
class Model:
    """What to fit."""

    damping: Damping
    confidence: float
    normalize: Sharing

    def __post_init__(self) -> None:
        check_share("confidence", self.confidence)
        check_choice("normalize", self.normalize, ("auto", *NORMALIZE))
        damped(0.5, 1, self.damping, 1)

    def keywords(self, options: Mapping[str, object]) -> dict[str, object]:
        """Complete a caller's options of the increments."""
        return {
            **options,
            "normalize": "generation" if self.normalize == "auto" else self.normalize,
        }

    def profile(self, moments: Moments, options: IncrementOptions) -> Profile:
        """Fit ρ."""
        # Brownian increments have had each generation's own drift taken out already.
        undecided = self.normalize == "auto" and not options.brownian
        return Profile(Likelihood(moments, self.damping, None if undecided else options.pooled))

    @property
    def attrs(self) -> dict[str, object]:
        """The attributes that say how a result was fitted."""
        damping = "custom" if callable(self.damping) else self.damping
        return {"damping": damping, "confidence": float(self.confidence)}


@dataclass(frozen=True)
class Fit(MomentStatistic):
    """ρ and its interval."""

    options: IncrementOptions
    model: Model

    def finish(self, moments: Moments) -> Results:
        profile = self.model.profile(moments, self.options)
        likelihood, drop = profile.likelihood, threshold(self.model.confidence)
        loglik = profile.peak + likelihood.constant()
        sets = np.where(likelihood.pooled, 1, np.count_nonzero(likelihood.n, axis=-1))
        n_parameters = 1 + sets * (2 if moments.symmetric else 4)
        whole = {
            "rho": profile.rho,
            "ci_low": profile.bound(drop, -1),
            "ci_high": profile.bound(drop, 1),
            "loglik": loglik,
            "aic": 2 * n_parameters - 2 * loglik,
        }
        shape = moments.table.shape[:3]
        results: Results = {
            name: np.where(likelihood.empty, np.nan, values).reshape(shape[:2])
            for name, values in whole.items()
        }
        results["pooled"] = likelihood.pooled.reshape(shape[:2])
        for name, values in vars(likelihood.estimates(profile.rho)).items():
            results[name] = np.where(likelihood.n > 0, values, np.nan).reshape(shape)
        return results | counts(moments, likelihood.n)
