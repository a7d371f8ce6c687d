"""The results of a fit with noise or reversion. `state_space.py` holds its likelihood."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..._errors import warn
from ..._increments.options import IncrementOptions
from ..._increments.steps import Steps
from ..._messages import Message, Option
from ..._model.topology import sum_down
from ..._progress import progress
from ..._typing import Floats, Ints
from ..statistic import FEW_INCREMENTS, map_arrays
from .likelihood import Damping, Profile
from .model import LEAST_REVERTING, Fit, FitResults, Model, Plan, conclusions
from .observations import Observations, drifts, observations_of
from .reversion import guesses, half_life, inheritance
from .robust import DesignEffect, cluster_sums, clusters, families, unadjusted
from .search import Curves, Search, walk_guess
from .state_space import Innovations, StateSpace

LEAST_DF = 4
"""With fewer contrasts than this beside the drifts, the covariances are not all defined."""


@dataclass(frozen=True)
class StateSpaceFit:
    """The peak of one result. Matrices are in the data's units, over a step of mean length."""

    search: Search
    model: Model

    @property
    def rho(self) -> float:
        return self.search.rho

    @property
    def n_used(self) -> int:
        return self.search.space.n_contrasts

    @cached_property
    def loglik(self) -> float:
        return self.search.space.full_loglik(self.search.best)

    @property
    def aic(self) -> float:
        n_parameters = 1 + len(self.search.nuisance) + int(self.search.space.kept.sum())
        return 2 * n_parameters - 2 * self.loglik

    @property
    def inheritance(self) -> Floats:
        """F."""
        scale = self.search.space.scale[:2]
        standard = self.search.space.transitions(self.search.best.dynamics)[0]
        return np.asarray(standard * np.outer(scale, 1 / scale))

    @property
    def step_covariance(self) -> Floats:
        """Σ in each generation."""
        return self._matrices(self.search.best.steps[0])

    @property
    def noise_covariance(self) -> Floats:
        """Ω, with the mean of the known variances."""
        space, fitted = self.search.space, self._matrices(self.search.best.noise[0])
        known = np.broadcast_to(space.observations.known, (len(space.present), 2))
        return np.asarray(fitted + np.diag(known.mean(0, where=space.present[:, None])))

    def _matrices(self, covariances: Floats) -> Floats:
        scale = self.search.space.scale[:2]
        return np.asarray(covariances[..., [[0, 1], [1, 2]]] * np.outer(scale, scale))

    @cached_property
    def _residuals(self) -> Innovations:
        return self.search.space.residuals(self.search.best)

    @property
    def residuals(self) -> Floats:
        """(variable, residual): independent and standard if the model is right."""
        return self._residuals.white.T

    @property
    def nodes(self) -> Ints:
        """The position in the forest of each residual's node."""
        own = self.search.space.observations
        return own.steps.columns["at"][own.rows[self._residuals.at]]

    def rival(self, damping: Damping) -> tuple[float, float]:
        """Give the log-likelihood that another damping gains, and its ρ."""
        return self.search.rival(damping)

    def cluster_sums(self) -> Floats:
        """Give the jackknife's sums over the residuals."""
        if self.model.interval == "profile" or not len(self._residuals.at):
            return np.zeros(DesignEffect.N_SUMS)
        own, weight = self.search.space.observations, self._residuals.weight
        rows = own.rows[self._residuals.at]
        family = np.arange(len(rows)) if own.on_tips else families(own.steps)[rows]
        cluster = clusters(family, own.steps.columns["age"][rows], np.array(len(rows)))
        del family, rows
        a, b = self.residuals
        totals = np.array([[[u * weight @ v for u, v in ((a, a), (b, b), (a, b))]]])
        sums = cluster_sums(a[None], b[None], cluster, np.array(0), totals, weight)[0, 0]
        return np.array([weight.sum(), *sums[1:]])

    def estimates(self, blank: FitResults) -> FitResults:
        """Fill in all results but ρ and its interval."""
        search, space = self.search, self.search.space
        own = space.observations
        means = own.removed.copy()
        if own.reverting and not own.on_tips:
            means += drifts(own, own.seen - own.seen[own.before])[0][:, :2] * space.scale[:2]
        elif not own.on_tips:
            drift = np.zeros(len(means), np.int64)
            drift[own.generation[own.before >= 0]] = own.drift[own.before >= 0]
            rates = space.coefficients(search.best)[space.n_covariates + drift]
            means += rates * space.scale[:2] / space.time
        deviations = np.sqrt(self.step_covariance.diagonal(0, 1, 2) / space.time)
        used = np.isin(np.arange(len(means)), search.stepping)
        along = np.where(used, [search.correlations, *means.T, *deviations.T], np.nan)
        found = replace(
            blank,
            n_used=np.array(self.n_used),
            loglik=np.array(self.loglik),
            aic=np.array(self.aic),
            correlation=along[0],
            mean_x=along[1],
            mean_y=along[2],
            std_x=along[3],
            std_y=along[4],
        )
        found = self._with_noise(found) if self.model.noisy else found
        return self._with_inheritance(found) if self.model.reverting else found

    def _with_noise(self, found: FitResults) -> FitResults:
        space, (steps, (noise,), dynamics) = self.search.space, self.search.best
        inherited = 0.5  # of a step's variance, which has noise at both ends
        if space.observations.on_tips:  # of a tip's variance about the root
            depth = sum_down(space.tree.before, space.tree.elapsed)[space.present]
            fading = -2 * dynamics[0, 0]
            inherited = float(np.mean(-np.expm1(-fading * depth) / fading if fading else depth))
        errors = self.noise_covariance.diagonal() / space.scale[:2] ** 2
        shares = errors / (errors + inherited * steps[0, 0, ::2])
        # Where a variable shows no noise, the correlation of the noise is anything.
        logliks = space.separate.logliks
        shown = (logliks.max(1) - logliks[:, 0]).min() > 0.5
        shown &= not self.model.reverting or shares.min() > 0.01
        some = shown and (noise[::2] > 1e-4 * errors).all()
        noise_rho = np.array(noise[1] / np.sqrt(noise[0] * noise[2]) if some else np.nan)
        return replace(found, noise_rho=noise_rho, noise_share_x=shares[0], noise_share_y=shares[1])

    def _with_inheritance(self, found: FitResults) -> FitResults:
        residuals = self._residuals if self.model.interval == "robust" else None
        matrices = inheritance(self.search, residuals, self.model.confidence)
        x, y = half_life(matrices.diagonal(0, 1, 2).T, self.search.space.time)
        return replace(
            found,
            inheritance=matrices[0],
            inheritance_low=matrices[1],
            inheritance_high=matrices[2],
            half_life_x=x[0],
            half_life_x_low=x[1],
            half_life_x_high=x[2],
            half_life_y=y[0],
            half_life_y_low=y[1],
            half_life_y_high=y[2],
        )


def state_space_fits(
    steps: Steps, options: IncrementOptions, model: Model, pooled: Iterable[bool]
) -> Iterator[StateSpaceFit | None]:
    """Find the peak of each batch element and group in turn, or None where there is too little."""
    least = LEAST_REVERTING if model.reverting else LEAST_DF

    def space_of(own: Observations) -> StateSpace | None:
        present = ~np.isnan(own.seen[:, 0])
        varies = present.sum() > least and np.ptp(own.seen[present, :2], axis=0).all()
        return StateSpace(own) if varies else None

    def peak(space: StateSpace | None) -> StateSpaceFit | None:
        if space is None or space.df < least or space.explained:
            return None
        noise = model.noise
        if not (starts := guesses(space, noise) if model.reverting else [walk_guess(space, noise)]):
            return None
        search = Search(space, starts)
        search.damp("constant" if steps.symmetric else model.damping)
        return StateSpaceFit(search, model)

    every = observations_of(steps, options, pooled, model.noisy, model.reverting)
    return map(peak, map(space_of, every))


def state_space_results(
    fit: Fit, steps: Steps, plan: Plan
) -> tuple[FitResults, DesignEffect, StateSpaceFit | None]:
    """Give the results and their design effects, and the last fit for a single result's checks."""
    model, size = fit.model, steps.shape[0] * steps.shape[1]
    blank = _blank(model, len(steps.generations))
    curves, sums, each = np.full(size, None), np.zeros((size, DesignEffect.N_SUMS)), [blank] * size
    # The restricted likelihood allows for regressors, but not for means taken out beforehand.
    inflation = plan.inflation if unadjusted(steps).design.factors else np.ones(size)
    one = None
    with progress("fit", size) as advance:
        for k, one in enumerate(
            state_space_fits(steps, fit.options, model, plan.likelihood.pooled)
        ):
            if one is not None:
                if model.reverting:  # Nor does it allow for F.
                    inflation[k] *= one.search.space.df / (one.search.space.df - 2)
                sums[k] = one.cluster_sums()
                drop = DesignEffect.of(sums[k], inflation[k]).drop(model.confidence).item()
                curves[k] = one.search.trace(drop, whole=fit.for_comparing)
                each[k] = one.estimates(blank)
            advance(1)
    effect = DesignEffect.of(sums, inflation)
    found = map_arrays(lambda *own: np.array(own)[1:], blank, *each)
    whole = conclusions(Profile(Curves(curves)), effect, model.confidence)
    used: dict[str, Any] = {k: np.where(found.n_used > 0, v, np.nan) for k, v in whole.items()}
    found = replace(
        found,
        **used,
        pooled=plan.likelihood.pooled,
        n_dropped=np.maximum(plan.moments.n_increments.ravel() - found.n_used, 0),
    )
    return fit.shaped(plan, effect, found, curves), effect, one


def _blank(model: Model, n_generations: int) -> FitResults:
    """Give one result that has nothing behind it."""
    sizes = {"generation": n_generations, "to": 2, "of": 2}
    wanted = {"noise": model.noisy, "inheritance": model.reverting, "half": model.reverting}
    blank: dict[str, Any] = {
        own.name: np.full([sizes[dim] for dim in own.metadata.get("dims", ())], np.nan)
        for own in fields(FitResults)
        if wanted.get(own.name.partition("_")[0], "inner" not in own.metadata)
    }
    blank["n_used"] = np.array(0)
    return FitResults(**blank)


def warn_of_unknown(results: FitResults, model: Model, names: tuple[str, str]) -> None:
    """Say why an estimate lies at ±1, or an interval reaches from -1 to 1, and how to go on."""
    low, high, size = results.ci_low, results.ci_high, abs(results.rho)
    unknown = (low == -1) & (high == 1)
    at_edge = ~unknown & ((size > 0.9999) | (size > 0.99) & ((low == -1) | (high == 1)))
    if not model.state_space:  # Results that rest on too few increments have their warning.
        unknown, at_edge = (own & (results.n_used >= FEW_INCREMENTS) for own in (unknown, at_edge))
    says = {
        "undetermined": "the data cannot tell ρ, so the interval is -1 to 1 and the estimate "
        "means nothing",
        "boundary": "the estimate of ρ lies at ±1, the end of its range",
    }
    for (kind, what), marked in zip(says.items(), (unknown, at_edge), strict=True):
        if marked.any():
            said = f"for {marked.sum():,} of {marked.size:,} results " * (marked.size > 1) + what
            cause = _cause(results, model, names, kind == "boundary")
            warn(Message(kind, said[0].upper() + said[1:] + ". {cause}", cause=cause))


def _cause(results: FitResults, model: Model, names: tuple[str, str], at_edge: bool) -> Message:
    faded = (abs(results.correlation) < 0.99 * abs(results.rho[..., None])).any()
    if at_edge and faded:
        text = "A damping extrapolates to the root, and overshoots if it is wrong. Try {constant}."
        return Message("cause", text, constant=Option("damping", "constant"))
    if not model.noisy:
        text = "There are too few increments: pool more lineages."
        if at_edge:
            text = "Check that {x!r} and {y!r} were measured apart, and neither made of the other."
        return Message("cause", text, x=names[0], y=names[1])
    assert results.noise_share_x is not None and results.noise_share_y is not None
    shares = np.array([results.noise_share_x, results.noise_share_y])
    text = "There are too few levels or values to tell inherited steps from noise."
    if results.rho.size > 1:
        text = "Too little is inherited, or the trees are too small to tell that from noise."
    elif shares.max() > 0.9:
        text = "{name!r} is nearly all noise, and too little is inherited."
    fields: dict[str, object] = {"name": names[int(shares.reshape(2, -1)[:, 0].argmax())]}
    if not model.reverting:
        text += " Values that return to a mean look the same: try {reverting}."
        fields["reverting"] = Option("reverting", True)
    elif model.noise:
        text = (
            "Noise and a quick return to the mean look alike, and these data do not tell them "
            "apart. If the values are measured precisely, leave out {noise}."
        )
        fields["noise"] = Option("noise")
    text += " Or else pool more lineages" + ", or give known standard errors with {errors}" * (
        model.errors is None
    )
    return Message("cause", text + ".", errors=Option("errors"), **fields)
