"""The paper's model: the increments are independent Gaussian pairs, so their moments are enough."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._increments.options import IncrementOptions
from ..._increments.steps import Moments, Steps
from ..._typing import Bools, Floats
from ..statistic import BY_GENERATION, Results, Statistic, Stream, counts, map_arrays
from .likelihood import Likelihood, Profile, log_variances
from .model import Model
from .robust import DesignEffect, Residuals


def likelihood_of(moments: Moments, model: Model) -> Likelihood:
    """Give the likelihood of ρ for these moments, with the model's damping and pooling."""
    # Brownian increments have had each generation's own drift taken out already.
    undecided = model.normalize == "auto" and not model.brownian
    return Likelihood(moments, model.damping, None if undecided else model.options.pooled)


@dataclass(frozen=True)
class Plan:
    """The outcome of the first pass: the fit to the moments, and what the jackknife needs of it."""

    moments: Moments
    profile: Profile
    likelihood: Likelihood
    residuals: Residuals | None

    @property
    def inflation(self) -> Floats:
        """For each result, n / (n - df): how much the df spent on `given=` raise the variance."""
        n = self.likelihood.n.sum(-1)
        df = np.broadcast_to(self.moments.df_model, self.moments.table.shape[:3]).sum(-1).ravel()
        return np.asarray(np.maximum(n, 1) / np.maximum(n - df, 1))


@dataclass(frozen=True, kw_only=True)
class FitResults(Results):
    """The variables of the paper's fit, each (batch, group, ...)."""

    rho: Floats
    ci_low: Floats
    ci_high: Floats
    pvalue: Floats
    loglik: Floats
    aic: Floats
    pooled: Bools
    correlation: Floats = field(metadata=BY_GENERATION)
    mean_x: Floats = field(metadata=BY_GENERATION)
    mean_y: Floats = field(metadata=BY_GENERATION)
    std_x: Floats = field(metadata=BY_GENERATION)
    std_y: Floats = field(metadata=BY_GENERATION)
    # For `compare`: the table of `Moments`, and the design effect followed by `symmetric`.
    moments: Floats | None = field(default=None, metadata={"dims": ("generation", "moment")})
    effect: Floats | None = field(default=None, metadata={"dims": ("part",)})


@dataclass(frozen=True)
class Fit(Statistic[FitResults]):
    """The paper's fit. It takes two passes, so that it can be summed up over chunks."""

    options: IncrementOptions
    model: Model
    for_comparing: bool = False  # whether the results hold the whole likelihood too
    name = "fit"
    kinship = True

    @property
    def settings(self) -> dict[str, Any]:
        return super().settings | self.model.settings()

    def compute(self, steps: Steps) -> FitResults:
        plan = self.plan(steps.moments(self.options.pooled))
        return self.finish(plan, self.cluster_sums(steps, plan))

    def stream(self, stream: Stream) -> Any:
        plan = stream.call(self.plan, stream.moments())
        sums = stream.total(self.cluster_sums, plan, stream.drifts, kinship=True)
        return stream.call(self.finish, plan, sums)

    def plan(self, moments: Moments) -> Plan:
        """Fit ρ to the moments, which is the first pass."""
        likelihood = likelihood_of(moments, self.model)
        profile, residuals = Profile(likelihood), None
        if self.model.interval == "robust":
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

    def finish(self, plan: Plan, sums: Floats) -> FitResults:
        """Give ρ, its interval and the other results, from the `cluster_sums` of all trees."""
        likelihood, profile = plan.likelihood, plan.profile
        effect = DesignEffect.of(sums[..., :-1], plan.inflation)
        loglik = profile.peak + likelihood.constant() - sums[..., -1].ravel()
        sets = np.where(likelihood.pooled, 1, np.count_nonzero(likelihood.n, axis=-1))
        n_parameters = 1 + sets * (4 if likelihood.centred else 2)
        drop = effect.drop(self.model.confidence)
        whole = {"rho": profile.rho, "pvalue": effect.pvalue(profile.loss_of_sign())}
        whole |= {"ci_low": profile.bound(drop, -1), "ci_high": profile.bound(drop, 1)}
        whole |= {"loglik": loglik, "aic": 2 * n_parameters - 2 * loglik}
        found: dict[str, Any] = {k: np.where(likelihood.empty, np.nan, v) for k, v in whole.items()}
        for name, values in vars(likelihood.estimates(profile.rho)).items():
            found[name] = np.where(likelihood.n > 0, values, np.nan)
        found |= {name: n.ravel() for name, n in counts(plan.moments, likelihood.n).items()}
        table = plan.moments.table
        if self.for_comparing:
            found["moments"] = table.reshape(len(effect.df), *table.shape[2:])
            symmetric = np.full(len(effect.df), plan.moments.symmetric)
            found["effect"] = np.column_stack([effect.factor, effect.df, effect.least, symmetric])
        results = FitResults(**found, pooled=likelihood.pooled)
        return map_arrays(lambda array: array.reshape(table.shape[:2] + array.shape[1:]), results)
