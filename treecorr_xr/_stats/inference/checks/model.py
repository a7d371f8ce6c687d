"""Checks that the question and the model suit the data."""

from dataclasses import replace

import numpy as np

from ...._typing import Floats, Ints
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
    if gain < FAR_WORSE * max(case.ties.factor.item(), 1) or abs(other_rho - rho) < 0.05:
        return Finding("No other damping fits far better and gives another ρ.")
    return Finding(
        f"The damping {best!r} fits far better (by {gain:.1f} in log-likelihood), and gives "
        f"ρ = {other_rho:.2f} in place of {rho:.2f}.",
        f"Use damping={best!r}.",
    )


def ancestors(case: Case) -> Finding:
    """The values of inner nodes are averages of their neighbours', as no measured ones are."""
    raw = case.raw
    if raw.method != "difference" or case.series:
        return Finding("The result rests on no values of a phylogeny's inner nodes.")
    stated = case.forest.columns.get("branch_length")
    lengths = np.ones(len(raw.previous)) if stated is None else stated[raw.columns["at"]]
    lengths = np.where((lengths > 0) & (raw.previous >= 0), lengths, np.nan)
    ratios = []
    for values in raw.values:
        change = values[0] - values[0][raw.previous]
        above, below = _roughness(change, lengths, raw.previous)
        # Without lengths these may be cells, whose daughters often split what the mother had.
        ratios.append(above * 1e5 if stated is None else min(above, below))
    if np.isnan(ratios).any():
        return TOO_FEW
    if min(ratios) > 0.15:
        return Finding("The inner nodes vary as measured ones would.")
    return Finding(
        "The values on the inner nodes are averages of their neighbours', so the ancestors seem "
        "to have been reconstructed. Their steps count the tips twice, and say nothing of how the "
        "correlation changes with depth.",
        "Rest on the tips with increments='contrasts'. If the ancestors are wanted, a phylogeny's "
        "damping is 'constant'.",
    )


def _roughness(change: Floats, lengths: Floats, previous: Ints) -> tuple[float, float]:
    """Give how far forks lie from the mean of all neighbours, and from that of their children.

    Each is a mean square, and about 1 for a Brownian walk.
    """
    known = np.isfinite(change + lengths)
    pull, weight, n_children = (
        np.bincount(previous[known], terms[known], len(change))
        for terms in (change / lengths, 1 / lengths, np.ones(len(change)))
    )
    forks = known & (n_children > 1)
    if forks.sum() < LEAST:
        return np.nan, np.nan
    drift = change[known].sum() / lengths[known].sum()
    variance = max(np.mean(((change - drift * lengths) ** 2 / lengths)[known]), 1e-300)
    around = (pull - change / lengths)[forks] ** 2 / (weight + 1 / lengths)[forks]
    return around.mean() / variance, (pull[forks] ** 2 / weight[forks]).mean() / variance


def sign(case: Case) -> Finding:
    """The correlation clearly has the sign that the one-sided test does not look for."""
    if case.options.sign == "auto":
        return Finding("Either sign is looked for.")
    if len(case.used) < LEAST:
        return TOO_FEW
    r = correlation(case.values)
    loss = -len(case.used) * np.log1p(-min(r * r, 1 - 1e-12)) / 2
    if r * case.options.sign >= 0 or case.ties.pvalue(np.array([loss])).item() > 0.01:
        return Finding(f"The increments correlate at {r:.2f}.")
    found, sought = ("negative", "positive") if r < 0 else ("positive", "negative")
    return Finding(
        f"The correlation is {found} (r = {r:.2f}), but the test looks for a {sought} one.",
        f"Test for either with sign='auto', or for this one with sign={-case.options.sign}.",
    )
