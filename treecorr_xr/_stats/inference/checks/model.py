"""Checks that the question and the model suit the data."""

from dataclasses import replace

import numpy as np

from ...rho.damping import PATTERNS
from ...rho.likelihood import Profile
from .case import LEAST, TOO_FEW, Case, Finding, correlation

FAR_WORSE = 3.0
"""The true damping loses this much log-likelihood to another under 1% of the time."""


def damping(case: Case) -> Finding:
    """Another pattern of damping is far more likely, and gives another ρ."""
    if case.steps.symmetric:
        return Finding("Contrasts have no generations, so no damping applies.")
    rivals = {}
    for pattern in PATTERNS:
        if pattern == case.model.damping:
            continue
        if case.noisy is not None:
            rivals[pattern] = case.noisy.search.rival(pattern)
        else:
            model = replace(case.model, damping=pattern)
            other = Profile(model.likelihood(case.plan.moments, case.options))
            rivals[pattern] = (other.peak - case.plan.profile.peak).item(), other.rho.item()
    best = max(rivals, key=rivals.__getitem__)
    gain, other_rho = rivals[best]
    rho = case.plan.profile.rho.item() if case.noisy is None else case.noisy.search.rho
    if gain > FAR_WORSE * max(case.ties.factor.item(), 1) and abs(other_rho - rho) > 0.05:
        why = f"The damping {best!r} fits far better (by {gain:.1f} in log-likelihood)"
    elif _needs_no_damping(case, rho, *rivals.get("constant", (-np.inf, rho))):
        best, other_rho = "constant", rivals["constant"][1]
        why = "A correlation that does not fade fits as well or better"
    else:
        return Finding("No other damping fits far better and gives another ρ.")
    return Finding(
        f"{why}, and gives ρ = {other_rho:.2f} in place of {rho:.2f}.", f"Use damping={best!r}."
    )


def _needs_no_damping(case: Case, rho: float, gain: float, constant: float) -> bool:
    """Tell whether the data show a correlation, but no sign that it fades.

    Most nodes lie at like depths, so a needless damping seldom fits far worse, and yet extrapolates
    to a very different ρ at the root. On a phylogeny it is the damping that needs the evidence.
    """
    least = 2 if case.series or "branch_length" not in case.forest.columns else -1
    return gain > least and abs(constant - rho) > 0.1 and _pvalue(case, constant) < 0.005


def _pvalue(case: Case, r: float) -> float:
    loss = -len(case.used) * np.log1p(-min(r * r, 1 - 1e-12)) / 2
    return float(case.ties.pvalue(np.array([loss])).item())


def sign(case: Case) -> Finding:
    """The correlation clearly has the sign that the one-sided test does not look for."""
    if case.options.sign == "auto":
        return Finding("Either sign is looked for.")
    if len(case.used) < LEAST:
        return TOO_FEW
    r = correlation(case.values)
    wrong = r * case.options.sign < 0 and _pvalue(case, r) < 0.01
    if case.noisy is not None:
        wrong = wrong and case.noisy.search.rho * r > 0 and case.pvalue < 0.01
    if not wrong:
        return Finding(f"The increments correlate at {r:.2f}.")
    found, sought = ("negative", "positive") if r < 0 else ("positive", "negative")
    return Finding(
        f"The correlation is {found} (r = {r:.2f}), but the test looks for a {sought} one.",
        f"Test for either with sign='auto', or for this one with sign={-case.options.sign}.",
    )
