"""ρ of the paper's Gaussian model, with its interval."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from ..._codes import NORMALIZE
from ..._errors import TreeDataError, check_choice
from ..._increments.options import IncrementOptions, Normalize, check_share
from ..._increments.steps import Moments, Steps
from ..._messages import Option
from ..._typing import Array, Bools, Floats
from ..statistic import (
    BY_GENERATION,
    INNER,
    Pass,
    Results,
    Size,
    Statistic,
    Totals,
    counts,
    map_arrays,
)
from .likelihood import Damping, Likelihood, Profile, damped, log_variances
from .robust import DesignEffect, Residuals

Sharing = Literal["auto"] | Normalize
Interval = Literal["robust", "profile"]
Errors = tuple[Hashable, Hashable] | None

LEAST_REVERTING = 12
"""F takes more contrasts than this, beside the drifts, before its interval means anything."""

_MATRIX = {"dims": ("to", "of")}


@dataclass(frozen=True)
class Model:
    """What to fit."""

    damping: Damping = "exponential"
    confidence: float = 0.95
    normalize: Sharing = "auto"
    interval: Interval = "robust"
    noise: bool = False
    errors: Errors = None
    reverting: bool = False

    def __post_init__(self) -> None:
        check_share("confidence", self.confidence)
        check_choice("normalize", self.normalize, ("auto", *NORMALIZE))
        check_choice("interval", self.interval, ("robust", "profile"))
        check_choice("noise", self.noise, (True, False))
        check_choice("reverting", self.reverting, (True, False))
        damped(0.5, 1, self.damping, 1)
        errors = self.errors
        if errors is not None and not (isinstance(errors, tuple | list) and len(errors) == 2):
            raise ValueError(
                f"{Option('errors')} takes the names of two variables, the standard errors of x "
                "and of y. For one that is measured exactly, name a variable of zeros."
            )

    @property
    def noisy(self) -> bool:
        """Whether the values are seen through noise, be its size known or not."""
        return self.noise or self.errors is not None

    @property
    def state_space(self) -> bool:
        """Whether the increments alone do not do, so that the values must be filtered."""
        return self.noisy or self.reverting

    def keywords(self, options: Mapping[str, object]) -> dict[str, object]:
        """Complete a caller's options of the increments."""
        return {
            **options,
            "normalize": "generation" if self.normalize == "auto" else self.normalize,
        }

    def likelihood(self, moments: Moments, options: IncrementOptions) -> Likelihood:
        """Give the likelihood without noise."""
        # Brownian increments have had each generation's own drift taken out already.
        undecided = self.normalize == "auto" and not options.brownian
        return Likelihood(moments, self.damping, None if undecided else options.pooled)


def conclusions(profile: Profile, effect: DesignEffect, confidence: float) -> dict[str, Floats]:
    """Give ρ, its interval, and the p-value at which that just reaches 0."""
    drop = effect.drop(confidence)
    return {
        "rho": profile.rho,
        "ci_low": profile.bound(drop, -1),
        "ci_high": profile.bound(drop, 1),
        "pvalue": effect.pvalue(profile.loss_of_sign()),
    }


@dataclass(frozen=True)
class Plan:
    """A fit to the moments, and what a second look at the increments needs of it."""

    moments: Moments
    profile: Profile
    likelihood: Likelihood
    residuals: Residuals | None

    @property
    def inflation(self) -> Floats:
        """For each result, by what factor `given=` leaves less than its increments would say."""
        n = self.likelihood.n.sum(-1)
        df = np.broadcast_to(self.moments.df_model, self.moments.table.shape[:3]).sum(-1).ravel()
        return np.asarray(np.maximum(n, 1) / np.maximum(n - df, 1))


@dataclass(frozen=True)
class Comparable:
    """All that `compare` needs of a fit's likelihood."""

    moments: Floats  # the table of `Moments`
    symmetric: Bools
    effect: DesignEffect
    curve: Array | None  # the traced profile of a state-space fit


@dataclass(frozen=True, kw_only=True)
class FitResults(Results):
    rho: Floats
    ci_low: Floats
    ci_high: Floats
    pvalue: Floats
    loglik: Floats
    aic: Floats
    noise_rho: Floats | None = None
    noise_share_x: Floats | None = None
    noise_share_y: Floats | None = None
    half_life_x: Floats | None = None
    half_life_x_low: Floats | None = None
    half_life_x_high: Floats | None = None
    half_life_y: Floats | None = None
    half_life_y_low: Floats | None = None
    half_life_y_high: Floats | None = None
    inheritance: Floats | None = field(default=None, metadata=_MATRIX)
    inheritance_low: Floats | None = field(default=None, metadata=_MATRIX)
    inheritance_high: Floats | None = field(default=None, metadata=_MATRIX)
    pooled: Bools
    correlation: Floats = field(metadata=BY_GENERATION)
    mean_x: Floats = field(metadata=BY_GENERATION)
    mean_y: Floats = field(metadata=BY_GENERATION)
    std_x: Floats = field(metadata=BY_GENERATION)
    std_y: Floats = field(metadata=BY_GENERATION)
    comparable: Comparable | None = field(default=None, metadata=INNER)


@dataclass(frozen=True)
class Fit(Statistic[FitResults]):
    """The fit without noise. It takes two passes, so that it can be summed up over chunks."""

    options: IncrementOptions
    model: Model
    for_comparing: bool = False  # whether the results hold the whole likelihood too
    name = "fit"
    kinship = True

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | vars(self.model)

    def compute(self, steps: Steps) -> FitResults:
        plan = self.plan(steps.moments(self.options.pooled))
        return self.finish(plan, self.cluster_sums(steps, plan))[0]

    def n_passes(self, size: Size) -> int | None:
        return None if self.model.state_space else 1

    def stream(self, totals: Totals) -> Pass:
        return _Jackknifing(self, self.plan(totals.moments), totals.drifts)

    def plan(self, moments: Moments) -> Plan:
        """Fit ρ."""
        likelihood = self.model.likelihood(moments, self.options)
        profile, residuals = Profile(likelihood), None
        if self.model.interval == "robust" and not self.model.state_space:
            residuals = Residuals.of(likelihood, profile.rho, moments.dropped.shape)
        return Plan(moments, profile, likelihood, residuals)

    def cluster_sums(self, steps: Steps, plan: Plan, drifts: Floats | None = None) -> Floats:
        """Give the jackknife's sums over some whole trees, and last their `log_variances`."""
        sums = np.zeros((*steps.shape, DesignEffect.N_SUMS + 1))
        if plan.residuals is not None:
            sums[..., :-1] = plan.residuals.cluster_sums(steps, self.options.pooled, drifts)
        if steps.symmetric:
            sums[..., -1] = log_variances(steps, self.options)
        return sums

    def finish(self, plan: Plan, sums: Floats) -> tuple[FitResults, DesignEffect]:
        """Give the results and their design effects, from the sums over all trees."""
        likelihood, profile = plan.likelihood, plan.profile
        effect = DesignEffect.of(sums[..., :-1], plan.inflation)
        loglik = profile.peak + likelihood.constant() - sums[..., -1].ravel()
        sets = np.where(likelihood.pooled, 1, np.count_nonzero(likelihood.n, axis=-1))
        n_parameters = 1 + sets * (4 if likelihood.centred else 2)
        whole = conclusions(profile, effect, self.model.confidence)
        whole |= {"loglik": loglik, "aic": 2 * n_parameters - 2 * loglik}
        found: dict[str, Any] = {k: np.where(likelihood.empty, np.nan, v) for k, v in whole.items()}
        for name, values in vars(likelihood.estimates(profile.rho)).items():
            found[name] = np.where(likelihood.n > 0, values, np.nan)
        found |= {name: own.ravel() for name, own in counts(plan.moments, likelihood.n).items()}
        return self.shaped(plan, effect, FitResults(**found, pooled=likelihood.pooled)), effect

    def review(self, results: FitResults, single: bool) -> None:
        if single and self.model.reverting and results.n_dropped.any() and not results.n_used.any():
            raise TreeDataError(
                f"{Option('reverting', True)} needs at least {LEAST_REVERTING} increments beside "
                "the means, in values that vary and do not follow exactly from those before. Of "
                f"the {results.n_dropped.item():,} here, too few are such. Pool more lineages, or "
                "check the two variables."
            )
        super().review(results, single)

    def shaped(
        self, plan: Plan, effect: DesignEffect, results: FitResults, curve: Array | None = None
    ) -> FitResults:
        """Lay arrays (result, ...) out along batch and group."""
        table = plan.moments.table
        if self.for_comparing:
            symmetric = np.full(len(effect.df), plan.moments.symmetric)
            flat = table.reshape(len(effect.df), *table.shape[2:])
            results = replace(results, comparable=Comparable(flat, symmetric, effect, curve))
        return map_arrays(lambda own: own.reshape(table.shape[:2] + own.shape[1:]), results)


@dataclass(frozen=True)
class _Jackknifing(Pass):
    fit: Fit
    plan: Plan
    drifts: Floats | None
    kinship = True

    def measure(self, steps: Steps) -> Floats:
        return self.fit.cluster_sums(steps, self.plan, self.drifts)

    def end(self, total: Floats) -> FitResults:
        return self.fit.finish(self.plan, total)[0]
