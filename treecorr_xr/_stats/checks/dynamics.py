"""Checks for what a walk cannot do: carry noise, or return to a mean.

Noise and reversion both make a step undo the one before it. The value two steps back tells them
apart. Under noise it does not predict the step, and under reversion it adds nothing to the value
one step back. Two regressions test that, so that no slow model is fitted to clean data.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ..._increments.adjustment import adjusted
from ..._increments.covariates import Projection
from ..._messages import Option
from ..._model.topology import roots
from ..._typing import Floats, Ints
from ..correlation.observations import observations_of
from ..correlation.state_space import StateSpace
from ..correlation.state_space_fit import StateSpaceFit
from .case import (
    LEAST,
    TOO_FEW,
    Case,
    Finding,
    centred,
    implied_correlation,
    matters,
    score,
)

RARE = 16.0
"""χ² with four degrees of freedom exceeds this three times in a thousand."""

LEAST_IN_TREE = 12
"""With fewer increments to a tree, its own mean would make any values seem to revert."""


@dataclass(frozen=True)
class Autoregression:
    """Least squares of each step on the values that it starts from: step = (F - I) start + e."""

    unit: Floats  # (variable, 1): the steps' deviations, in which the rest is measured
    inheritance: Floats  # F
    starts: Floats  # the covariances of the starts,
    steps: Floats  # of the steps,
    residuals: Floats  # and of e
    any_pull: float  # χ² against F = I
    reversion: float  # χ² against a walk with noise
    noise: Floats  # z against reversion without noise, for x, y, their sum and their difference

    @classmethod
    def of(cls, case: Case) -> Self:
        """Regress the increments of a case's chain, with an intercept in each cohort."""
        rows, _, before, cohort = case.chain
        start, scale = case.raw.previous[rows], case.raw.root_elapsed()[rows]
        steps = np.array([case.steps.changes(own)[0, rows] for own in case.steps.values])
        starts = np.array([own[0, start] * scale for own in case.raw.values])
        if (given := case.steps.adjustment) is not None:
            factors, covariates = [f[rows] for f in given.factors], given.covariates
            columns = [own[0, rows] for own in covariates]
            starts = Projection(factors, columns, 0 * rows, scale)(starts.T, 1e-4).T
        elif case.options.brownian:
            steps, starts = (
                Projection([cohort], [], 0 * rows, scale)(v.T).T for v in (steps, starts)
            )
        steps, starts = centred(steps, cohort), centred(starts, cohort)
        unit = np.maximum(steps.std(1, keepdims=True), 1e-300)
        steps, starts = steps / unit, starts / unit
        slopes = _slopes(steps, starts)
        residuals = steps - slopes @ starts
        of_starts, of_steps, left = (own @ own.T / len(rows) for own in (starts, steps, residuals))

        linked = np.flatnonzero(before >= 0)
        earlier, sisters = before[linked], None if case.series else start
        last, now = steps[:, earlier], starts[:, linked]
        last -= _slopes(last, now) @ now
        noise = [
            -score(_by_mother((way @ residuals)[linked] * (way @ last), sisters, linked))
            for way in DIRECTIONS
        ]
        any_pull = _chi_square(steps, starts, sisters, slice(None))
        reversion = _chi_square(steps[:, linked], starts[:, earlier], sisters, linked)
        matrices = np.eye(2) + slopes, of_starts, of_steps, left
        return cls(unit, *matrices, any_pull, reversion, np.array(noise))

    @property
    def reverts(self) -> bool:
        """Whether noise alone cannot explain the steps."""
        return self.reversion > RARE

    @property
    def noisy(self) -> bool:
        """Whether reversion alone cannot. That needs less evidence if there is no other for it."""
        most = max(self.noise.max(), self.noise[:2].sum() / 1.3)
        return bool(most > (3.0 if self.reversion > RARE / 2 else 2.3))

    @property
    def log_scatter(self) -> float:
        """The log-determinant of the residuals' covariance, in the data's units."""
        return float(np.linalg.slogdet(self.residuals)[1] + 2 * np.log(self.unit).sum())

    @property
    def smooth(self) -> bool:
        """Whether a step tends to repeat the one before, which neither of them makes it do."""
        return bool(self.noise[:2].min() < -5)


def mostly_noise(case: Case) -> bool:
    """Tell whether noise explains the steps better than reversion. If both show, fit both."""
    own = case.once(Autoregression.of)
    if not (own.noisy and max(own.noise.clip(0).reshape(2, 2) ** 2 @ [1, 1]) > own.reversion):
        return False
    pulled = own.reverts and case.rival(noise=False, reverting=True)
    noisy = pulled and case.rival(noise=True, reverting=False)
    return not (pulled and noisy) or noisy.aic < pulled.aic


DIRECTIONS = np.array([[1.0, 0], [0, 1], [1, 1], [1, -1]])
"""Faint noise shows best in the sum or the difference, where correlated steps nearly cancel."""


def _slopes(values: Floats, regressors: Floats) -> Floats:
    return values @ regressors.T @ np.linalg.pinv(regressors @ regressors.T, 1e-12, True)


def _by_mother(terms: Floats, mother: Ints | None, at: Ints | slice) -> Floats:
    """Add up the terms of sisters, whose steps may be alike."""
    return terms if mother is None else np.bincount(mother[at], terms).astype(np.float64)


def _chi_square(steps: Floats, values: Floats, mother: Ints | None, at: Ints | slice) -> float:
    """Give the score statistic, with a sandwich variance, against steps that ignore the values."""
    terms = np.array([_by_mother(a * b, mother, at) for a in steps for b in values])
    total = terms.sum(1)
    return float(total @ np.linalg.pinv(terms @ terms.T, 1e-12, True) @ total)


def best_on_tips(case: Case) -> StateSpaceFit | None:
    """Give the better fit of noise and of reversion, if close tips differ too much for a walk."""
    own = next(observations_of(case.steps, case.options, [True]))
    seen = own.seen.copy()
    unit = [np.nanstd(values) for values in case.steps.values]
    seen[:, :2] = seen[:, :2] / np.maximum(unit, 1e-300) @ DIRECTIONS[2:].T
    logliks = StateSpace(replace(own, seen=seen)).separate.logliks
    if (logliks.max(1) - logliks[:, 0]).sum() < 2:
        return None
    walk, pulled, noisy = (
        case.rival(noise=noise, reverting=reverting)
        for noise, reverting in [(False, False), (False, True), (True, False)]
    )
    if walk is None or pulled is None or noisy is None:
        return None
    if walk.n_used < noisy.n_used:  # Tips at no distance differ, as only noise lets them.
        both = case.rival(noise=True, reverting=True)
        return both if both and both.aic < noisy.aic - 4 else noisy
    best = min(pulled, noisy, key=lambda fit: fit.aic)
    return best if best.aic < walk.aic - 4 else None


def reverting(case: Case) -> Finding:
    """The values return to a mean, or one passes into the other, and that moves ρ."""
    model = case.model
    if (within := case.once(by_tree)) is not None:
        return _of_trees(case, within)
    if model.reverting and not case.angle:
        return Finding("The model allows for reversion.")
    if case.steps.method in ("raw", "ratio"):
        return Finding("Reversion shows only in differences and contrasts.")
    if len(case.chain.rows) < 2 * LEAST:
        return TOO_FEW
    if (found := _pull_on_tips(case) if case.steps.symmetric else _pull(case)) is None:
        return Finding("No clear sign that the values return to a mean.")
    before, after, noise = found
    seen = Finding(
        "The steps depend on the values, as when these return to a mean or one passes into the "
        "other. That moves the steps' correlation from {after:.2f} to {before:.2f}.",
        before=before,
        after=after,
    )
    if not matters(before, after, len(case.used)):
        return seen
    if model.reverting:
        return seen.advise("The angle cannot allow for that, so rest on ρ.")
    if noise != model.noise:
        remedy = "Fit with {option} and {noise}, since noise only mimics that."
        return seen.advise(remedy, option=Option("reverting", True), noise=Option("noise", False))
    remedy = "The angle misleads as much as ρ does. Fit with {option}."
    return seen.advise(remedy, option=Option("reverting", True))


def by_tree(case: Case) -> Case | None:
    """Give the case with a mean for each tree, if that fits better than noise or a single mean.

    One mean for trees that differ, as those of two wells may, looks like a lasting memory under
    noise. What x and y share of the trees' differences then goes into ρ.
    """
    if case.series or case.steps.method != "difference":
        return None
    root = roots(case.forest.columns["above"])[case.raw.columns["at"]]
    count, n = len(np.unique(root[case.used])), len(case.used)
    if not 1 < count <= n / LEAST_IN_TREE or case.once(Autoregression.of).any_pull < RARE:
        return None
    design = replace(case.raw.design, factors=case.raw.design.factors | {"": root})
    steps = adjusted(replace(case.raw, design=design), case.options, quiet=True)
    within = replace(case, steps=steps)
    penalty = 4 + 4 * np.sum(steps.moments(True).df_model - case.steps.moments(True).df_model)
    pooled, apart = (own.once(Autoregression.of).log_scatter for own in (case, within))
    if n * (pooled - apart) <= penalty:  # The regressions spare most data the fits.
        return None
    own = case.fit_to(steps, replace(case.model, noise=False, reverting=True))
    noisy = case.rival(noise=True, reverting=False)
    return replace(within, fitted=own) if own and noisy and own.aic + penalty < noisy.aic else None


def _of_trees(case: Case, within: Case) -> Finding:
    """Advise reversion, and a mean for each tree, as far as each moves ρ or lets noise be seen."""
    own, hides_noise = within.fitted, Autoregression.of(within).noisy
    assert own is not None
    asked = case.fitted or case.rival(noise=False, reverting=False) or own
    pulled, n = case.rival(noise=False, reverting=True) or own, len(case.used)
    seen = Finding(
        "The values return to a mean, which differs between the trees. That moves ρ from "
        "{after:.2f} to {before:.2f}.",
        before=asked.rho,
        after=own.rho,
    )
    if not (hides_noise or matters(asked.rho, own.rho, n)):
        return seen
    options = {"reverting": Option("reverting", True)}
    if case.model.noise:
        options["noise"] = Option("noise", False)
    if hides_noise or matters(pulled.rho, own.rho, n):
        if "lineage" in case.options.given:
            remedy = "Give each tree a label of its own, and name that in {given}."
            return seen.advise(remedy, given=Option("given"))
        options["given"] = case.option_given(["lineage"])
    named = " and ".join(f"{{{name}}}" for name in options)
    return seen.advise(f"Fit with {named}." + " The angle misleads too." * case.angle, **options)


def _pull(case: Case) -> tuple[float, float, bool] | None:
    """Give ρ without and with reversion, and whether the latter needs the model's noise."""
    own, model = case.once(Autoregression.of), case.model
    if own.any_pull < RARE:
        return None
    if case.fitted is None or model.reverting:
        pair = implied_correlation(own.steps), implied_correlation(own.residuals)
        # Amounts that grow in proportion return to nothing, so that needs a large effect.
        growing = abs(np.linalg.eigvals(own.inheritance)).max() > 1.05 and np.ptp(pair) < 0.1
        return None if mostly_noise(case) or growing else (*pair, False)
    noise = model.noise and (mostly_noise(case) or (own.noisy and case.series))
    if noise and not own.reverts:
        return None
    other = case.rival(noise=noise, reverting=True)
    if other is None or other.aic > case.fitted.aic + 4 * (not noise):
        return None
    return case.fitted.rho, other.rho, noise


def _pull_on_tips(case: Case) -> tuple[float, float, bool] | None:
    best = case.once(best_on_tips)
    if best is None or not best.model.reverting or best.model.noise > case.model.noise:
        return None
    own = case.rival(noise=case.model.noise, reverting=False)
    return None if own is None else (own.rho, best.rho, best.model.noise)
