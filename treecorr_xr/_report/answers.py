"""A report's rows, in numbers and in words, with the caveats that are left."""

import math
from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import TreeCorrWarning
from .._messages import language
from .._model.topology import child_counts, parent_positions
from .recipe import Outcome, Recipe

LEVEL = 0.05


class Answer(NamedTuple):
    """One question's answer, for one group or for all the data."""

    row: str
    group: Hashable
    question: str
    estimate: float
    ci_low: float
    ci_high: float
    pvalue: float
    call: str
    verdict: str
    figures: str  # the numbers in words; empty if there is no answer
    sign: int  # of the relation that the data show, or 0


class _Reading(NamedTuple):
    numbers: tuple[float, float, float, float]  # the estimate, its interval and the p-value
    verdict: str
    figures: str
    sign: int = 0


def what_was_read(recipe: Recipe) -> str:
    """Say which data the report is of."""
    ds, parent = recipe.ds, parent_positions(recipe.ds)
    seen = (abs(ds.variables[recipe.x]) < np.inf) & (abs(ds.variables[recipe.y]) < np.inf)
    seen = seen & ds["node_generation"].isin(ds["generation"].values).variable
    valued = (seen.any("time") if "time" in seen.dims else seen).values
    if recipe.kind == "tips":
        tips = child_counts(parent) == 0
        text = f"on {valued[tips].sum():,} of {_count(tips.sum(), 'tip')}"
    elif recipe.kind == "series":
        cells = ds["source_node"].values[valued] if "source_node" in ds else np.flatnonzero(valued)
        text = f"at {int(seen.sum().values):,} observations of {_count(len(set(cells)), 'cell')}"
    else:
        text = f"with one value each for {_count(valued.sum(), 'node')}"
    text = f"Read {recipe.x} and {recipe.y} {text}, in {_count((parent < 0).sum(), 'tree')}."
    if taken := ds.attrs.get("columns_taken"):
        text += f" Columns taken: {taken}."
    if "increments" in recipe.steps:
        text += " The inner nodes' values are left out, as reconstructed or too few."
    left_out = ["the steps across divisions"] * (recipe.kind == "series")
    left_out += [f"trends with {joined(recipe.given)}"] * bool(recipe.given)
    return text + (f" The first two answers leave out {joined(left_out)}." if left_out else "")


def joined(words: list[str]) -> str:
    """List words in a sentence."""
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'s' * int(n != 1)}"


def answers(recipe: Recipe, outcomes: dict[str, Outcome]) -> Iterator[Answer]:
    """Give each row's answer for each group."""
    questions = {
        "angle": "Do they change together?",
        "rho": "How strongly?",
        "slope": f"Is {recipe.y} higher where {recipe.x} is?",
        "memory_x": f"How much of {recipe.x} is inherited?",
        "memory_y": f"How much of {recipe.y} is inherited?",
    }
    readings = {row: _readings(row, own.result, recipe) for row, own in outcomes.items()}
    for row, (calls, _, said, why_not) in outcomes.items():
        for group, found in readings[row].items():
            head, call = (row, group, questions[row]), language().statement(*calls)
            if found is None:
                why = why_not or _why_not(row, recipe, said if group is None else [])
                unknown = math.nan, math.nan, math.nan, math.nan
                yield Answer(*head, *unknown, call, f"The data cannot tell. {why}", "", 0)
            else:
                verdict, rho = found.verdict, readings["rho"].get(group)
                if row == "angle" and rho and rho.sign != found.sign:
                    verdict = "The raw steps do, but ρ does not confirm it."
                    verdict = verdict if found.sign else "The angle does not show it, but ρ does."
                elif row == "angle" and found.sign and not rho and "reverting" in _kinds(said):
                    verdict = "The raw steps do, but a pull towards a mean can feign that."
                yield Answer(*head, *found.numbers, call, verdict, found.figures, found.sign)


def _readings(
    row: str, result: xr.Dataset | None, recipe: Recipe
) -> dict[Hashable, _Reading | None]:
    """Read each group's part of a result. None stands for no answer."""
    if result is None:
        return {None: None}
    parts: dict[Hashable, xr.Dataset] = {None: result}
    if recipe.by is not None:
        labels = result.indexes[recipe.by].tolist()
        parts = {label: result.isel({recipe.by: k}) for k, label in enumerate(labels)}
    found = {group: _READERS.get(row, _memory)(own, recipe) for group, own in parts.items()}
    return {
        k: own if own and np.isfinite(own.numbers[:3]).all() else None for k, own in found.items()
    }


def _kinds(said: list[TreeCorrWarning]) -> set[str]:
    return {own.kind for own in said}


def _why_not(row: str, recipe: Recipe, said: list[TreeCorrWarning]) -> str:
    if row.startswith("memory") and recipe.kind != "tips":
        whole = " that were seen from birth to division" * (recipe.kind == "series")
        return f"There are too few mothers and daughters{whole}, or their values do not vary."
    return "The caveats say why." if said else "There are too few values, or they do not vary."


def _numbers(result: xr.Dataset, *names: str) -> tuple[float, float, float, float]:
    estimate, low, high, pvalue = (float(result.get(name, math.nan)) for name in names)
    return estimate, low, high, pvalue


def _p(pvalue: float) -> str:
    return "p < 0.001" if pvalue < 0.001 else f"p = {pvalue:.2g}"


def _three(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def _angle(result: xr.Dataset, recipe: Recipe) -> _Reading:
    numbers = angle, low, high, pvalue = _numbers(result, "delta_theta", *_INTERVAL)
    sign = int(result["sign"]) * (pvalue <= LEVEL)
    verdict = ("No sign of it.", "Yes.", "Yes, in opposite directions.")[sign]
    figures = (
        f"Δθ = {angle:.1f}° ({low:.1f} to {high:.1f}){f' with {recipe.y} negated' * (sign < 0)}, "
        f"where unrelated values give {float(result['null_mean']):.1f}°; {_p(pvalue)}"
    )
    return _Reading(numbers, verdict, figures, sign)


def _rho(result: xr.Dataset, recipe: Recipe) -> _Reading | None:
    numbers = rho, low, high, pvalue = _numbers(result, "rho", *_INTERVAL)
    if low == -1 and high == 1:
        return None
    sign = (low > 0) - (high < 0)
    if sign:
        verdict = "Weakly" if abs(rho) < 0.3 else "Moderately" if abs(rho) < 0.6 else "Strongly"
        verdict += ", in opposite directions" * (sign < 0)
    else:
        verdict = "No correlation shows"
        verdict += ", but the data allow a strong one" * (max(-low, high) > 0.6)
    figures = f"ρ = {rho:z.2f} ({low:z.2f} to {high:z.2f}); {_p(pvalue)}"
    return _Reading(numbers, f"{verdict}.", figures, sign)


def _slope(result: xr.Dataset, recipe: Recipe) -> _Reading:
    numbers = slope, low, high, pvalue = _numbers(result.isel(term=1), "coefficient", *_INTERVAL)
    sign, explained = (low > 0) - (high < 0), float(result["r_squared"])
    verdict = ("No sign of it.", "Yes.", "No, it is lower.")[sign]
    if sign and explained < 0.05:
        verdict = f"Hardly: it is {'higher' if sign > 0 else 'lower'}, but nearly independent."
    what = f" of {int(result['n_used']):,} whole cells' means" * (recipe.kind == "series")
    what += f" at equal {joined(recipe.covariates)}" * bool(recipe.covariates)
    figures = f"slope{what} = {_three(slope)} ({_three(low)} to {_three(high)}); {_p(pvalue)}"
    figures += f"; R² = {explained:.2f}" * (not recipe.covariates)  # It would be theirs too.
    return _Reading(numbers, verdict, figures, sign)


def _memory(result: xr.Dataset, recipe: Recipe) -> _Reading:
    if recipe.kind == "tips":
        what, names = "Pagel's λ", ("pagel_lambda", "pagel_lambda_low", "pagel_lambda_high", "")
    else:
        what, names = "from mother to daughter, r", ("r", "ci_low", "ci_high", "")
        result = result.sel(relation="mother-daughter")
    numbers = estimate, low, high, _ = _numbers(result, *names)
    if low > 0:
        verdict = "Much." if low > 0.5 else "Some, or much." if high > 0.7 else "Some."
    elif high < 0:
        verdict = "Daughters go the other way."
    else:
        verdict = "None that shows" + ", but the data allow much" * (high > 0.7) + "."
    return _Reading(numbers, verdict, f"{what} = {estimate:z.2f} ({low:z.2f} to {high:z.2f})")


_INTERVAL = ("ci_low", "ci_high", "pvalue")
_READERS = {"angle": _angle, "rho": _rho, "slope": _slope}

_ANGLE_MISLEADS = {
    "reverting": "the values return to a mean, which distorts their raw steps",
    "noise": "much of each step is noise that is not inherited",
}


def notes(recipe: Recipe, found: list[Answer], angle: Outcome) -> Iterator[str]:
    """Say why two rows of a single report seem to disagree, and what ρ of cells must include."""
    signs = {own.row: own.sign for own in found if own.figures and own.group is None}
    causes = [text for kind, text in _ANGLE_MISLEADS.items() if kind in _kinds(angle.warnings)]
    if signs.keys() >= {"angle", "rho"} and signs["angle"] != signs["rho"]:
        yield (
            f"The angle and ρ disagree because {', and '.join(causes)}. Only ρ allows for that."
            if causes
            else "The angle and ρ differ: the angle takes the raw steps, with their noise and "
            "their pull towards a mean, and ρ allows for those. A weak relation can show in one."
        )
    if signs.keys() >= {"slope", "rho"} and signs["slope"] not in (0, signs["rho"]):
        yield (
            "The slope and ρ ask different things. The slope is of the values, with all that they "
            "inherit or share; ρ is of the new steps alone."
        )
    if recipe.kind == "cells" and signs.get("rho"):
        yield "With one value per cell, ρ includes any measurement error, which tends to lower it."


def caveats(recipe: Recipe, outcomes: dict[str, Outcome]) -> list[str]:
    """Give each warning once. The checks of the angle's plain model yield to those of the fit."""
    names = {"angle": "The angle", "rho": "ρ", "slope": "The slope"}
    names |= {"memory_x": f"Inheritance of {recipe.x}", "memory_y": f"Inheritance of {recipe.y}"}
    subjects: dict[str, list[str]] = {}
    for row, outcome in outcomes.items():
        for own in outcome.warnings:
            yields = row == "angle" and outcomes["rho"].result is not None
            if not yields and own.kind != "absent_mothers":  # No row is of sisters.
                subjects.setdefault(str(own), []).append(names[row])
    found = []
    for text, rows in subjects.items():  # What concerns ρ and more is about the data as a whole.
        rows = list(dict.fromkeys(rows))
        found.append(text if "ρ" in rows and len(rows) > 1 else f"{', '.join(rows)}: {text}")
    return found
