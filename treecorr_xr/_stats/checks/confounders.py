"""Checks for what moves x and y together without their being related."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._increments.contrasts import contrasts_of
from ..._increments.covariates import crossed, dates
from ..._messages import Option
from ..._typing import Array, Floats, Ints
from ..correlation.robust import written_out
from .case import LEAST, TOO_FEW, Case, Finding, centred, correlation, gap, matters, score

_WORDS = {"age": "a cell's age", "clock": "the frame", "phase": "the share of a cell's life"}
_PHASES, _RUN = 12, 8


def trend(case: Case) -> Finding:
    """Unrelated cells of one age or phase, or in one frame, take like steps in x and in y."""
    if case.steps.symmetric:
        return _trend_on_tips(case)
    seen = _trend(case, 1)
    # Noise drowns a slow trend in single steps, and cancels in a run of them.
    if not seen.found and case.model.noise and case.series and (slow := _trend(case, _RUN)).found:
        return slow
    return seen


def _trend(case: Case, run: int) -> Finding:
    rows, values = case.chain[:2]
    labels = {k: own for k, own in _labels(case, run).items() if k not in case.options.given}
    if not labels:
        return Finding("There is no age or frame left that the two could share.")
    if len(rows) < LEAST:
        return TOO_FEW
    family, left = pd.factorize(case.column("family", rows))[0], values
    found, taken = [], np.full(len(rows), True)
    rest = {name: own for name, own in labels.items() if name != "phase"}
    while strengths := {name: _shared(left, rest[name], family) for name in rest}:
        if strengths[name := max(strengths, key=strengths.__getitem__)] < 3:
            break
        found.append(name)
        left = centred(left, own := rest.pop(name))
        taken &= np.bincount(own)[own] > 1
    least = 0.0 if found else 0.1  # The phase alone must account for this share of the correlation.
    if "phase" in labels and _shared(left, labels["phase"], family) > 3:
        found = [name for name in found if name != "age"] + ["phase"]
        left = _left_by(case, found)
        # Noise hides what the phase leaves of a trend with age, and ρ would still show it.
        if "age" in labels and (
            case.model.noise or _shared(np.nan_to_num(left), labels["age"], family) > 3
        ):
            left = _left_by(case, found := ["age", *found])
        taken = ~np.isnan(left[0])
    if not found:
        return Finding(f"No sign that both follow {' or '.join(_WORDS[own] for own in labels)}.")
    before, after = correlation(values[:, taken]), correlation(left[:, taken])
    small = gap(before, after) < max(0.02, 1 / np.sqrt(len(rows)))
    if (small or run > 1) and case.model.noise and case.fitted is not None:
        # The steps are then largely noise, and their correlation says little of ρ.
        before, after = case.fitted.rho, case.rho_given(found)
        small = not matters(before, after, len(rows) // 36)
    seen = Finding(
        f"{{x!r}} and {{y!r}} both follow {' and '.join(_WORDS[own] for own in found)}, even in "
        "unrelated cells. That moves their steps' correlation from {after:.2f} to {before:.2f}.",
        **case.names | {"before": before, "after": after},
    )
    small |= abs(before - after) < least * abs(before)
    return seen if small else _taking_out(case, seen, found)


def _labels(case: Case, run: int) -> dict[str, Ints]:
    """Number the ages, phases and frames, with `run` frames to a number."""
    rows, labels = case.chain.rows, {}
    if case.series:
        age, cell = case.column("age", rows), pd.factorize(case.column("cell", rows))[0]
        np.maximum.at(life := np.ones(cell.max() + 1, np.int64), cell, age)
        labels["age"] = crossed(case.column("generation", rows), age // run)
        labels["phase"] = (2 * age - 1) * max(_PHASES // run, 3) // (2 * life[cell])
    if (clock := case.forest.clock()) is not None:
        labels["clock"] = pd.factorize(clock[rows], True, use_na_sentinel=False)[0] // run
    return labels


def _left_by(case: Case, names: list[str]) -> Floats:
    """Give the increments of the chain with more taken out, and NaN for those that this drops."""
    return written_out(case.steps_given(names), True)[:, 0, case.chain.rows]


def _taking_out(case: Case, seen: Finding, names: list[str]) -> Finding:
    option = case.option_given(names)
    if own := [name for name in names if name in case.pair.shadowed]:
        remedy = "Rename your own variable {own}, and take it out with {option}."
        return seen.advise(remedy, own=listing(own), option=str(option))
    return seen.advise("Take it out with {option}.", option=option)


def _trend_on_tips(case: Case) -> Finding:
    """The later a tip was sampled, the further both have moved one way."""
    if "date" in case.options.given or dates(case.forest) is None:
        return Finding("The tips have no differences of date left that the two could share.")
    if len(case.used) < LEAST:
        return TOO_FEW
    options = replace(case.options, given=[*case.options.given, "date"])
    found = contrasts_of(case.forest, case.forest.columns["above"], options)
    columns = np.vstack([*found.values, *found.design.covariates.values()])
    if found.polytomies is not None:
        columns = columns * np.sqrt(found.polytomies.weight)
    columns = columns[:, np.isfinite(columns).all(0)].T
    others = np.delete(columns, [0, 1, 2 + [*found.design.covariates].index("date")], 1)
    first, second = (
        (columns[:, :2] - given @ np.linalg.lstsq(given, columns[:, :2])[0]).T
        for given in (others, columns[:, 2:])
    )
    before, after, n = correlation(first), correlation(second), len(case.used)
    # Bartlett's χ² of Wilks' Λ, with two degrees of freedom.
    sizes = [np.linalg.det(np.eye(2) * 1e-300 + own @ own.T) for own in (first, second)]
    if not sizes[0] > sizes[1] * np.exp(11 / (n - 2)):
        return Finding("No sign that both follow the date of the tips.")
    seen = Finding(
        "{x!r} and {y!r} follow the date of the tips. That moves their contrasts' correlation from "
        "{after:.2f} to {before:.2f}.",
        **case.names | {"before": before, "after": after},
    )
    return _taking_out(case, seen, ["date"]) if matters(before, after, n) else seen


def _shared(values: Floats, label: Array, family: Array) -> float:
    """Give the least of the scores by which x, y and the two agree between a label's families."""
    unit = crossed(label, family)
    home = np.zeros(unit.max() + 1, np.int64)
    home[unit] = label
    a, b = (np.bincount(unit, row).astype(np.float64) for row in values)

    def between(p: Floats, q: Floats) -> float:
        return float(np.bincount(home, p) @ np.bincount(home, q) - p @ q)

    def agreement(p: Floats, q: Floats) -> float:
        variance = between(p * p, q * q) + between(p * q, p * q)
        return between(p, q) / float(np.sqrt(variance)) if variance > 0 else 0.0

    return min(agreement(a, a), agreement(b, b), abs(agreement(a, b)))


def division(case: Case) -> Finding:
    """The few steps across a division give another correlation than the many inside the cells."""
    inner = case.column("age") > 0
    if not case.series or inner.all():
        return Finding("The steps are not a mix of those inside cells and across divisions.")
    if inner.sum() < LEAST:
        return TOO_FEW
    whole = correlation(case.values)
    inside = correlation(case.chain.values)
    seen = Finding(
        "The {n:,} steps across divisions move the correlation from {after:.2f} to {before:.2f}.",
        n=int((~inner).sum()),
        before=whole,
        after=inside,
    )
    if gap(whole, inside) < max(0.1, 4.5 * np.sqrt((~inner).sum()) / inner.sum()):
        return seen
    return seen.advise("Leave them out with {option}.", option=Option("division", False))


def elapsed(case: Case) -> Finding:
    """A longer time makes a larger step in both variables."""
    if case.options.brownian or case.steps.method in ("contrasts", "raw"):
        return Finding("The increments allow for the time that they took.")
    rows, values = (case.used, case.values) if not case.series else case.chain[:2]
    if (clock := case.forest.clock()) is not None:
        what, times = "the gap in time", clock[rows] - clock[case.raw.previous[rows]]
    elif (lengths := case.forest.columns.get("branch_length")) is not None and not case.series:
        what, times = "the branch length", lengths[case.column("at")].astype(np.float64)
    else:
        return Finding("There are no times or branch lengths.")
    known = np.isfinite(times)
    if known.sum() < LEAST:
        return TOO_FEW
    times, values = times[known], values[:, known]
    if times.std() <= 0.1 * abs(times.mean()):
        return Finding("All steps take about the same time.")
    times, values = times - times.mean(), values - values.mean(1, keepdims=True)
    sizes = np.abs(values) - np.abs(values).mean(1, keepdims=True)
    # The second score stays small for a few long gaps, whose steps are the very evidence.
    scores = [
        max(np.sqrt(len(times)) * correlation(np.array([size, times])), abs(score(row * times)))
        for row, size in zip(values, sizes, strict=True)
    ]
    growth = [
        max(abs(correlation(np.array([own, times]))) for own in pair)
        for pair in zip(values, sizes, strict=True)
    ]
    evidence = f"The steps follow {what} with correlations of {growth[0]:.2f} and {growth[1]:.2f}"
    if min(scores) < 2 or sum(scores) < 6 or min(growth) < 0.1:
        return Finding(f"{evidence}.")
    return Finding(
        evidence + ", so time alone can tie {x!r} to {y!r}.",
        "Allow for it with {option}.",
        option=Option("brownian", True),
        **case.names,
    )
