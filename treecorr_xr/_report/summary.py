"""The prose around a report's answers: what was read, what was done, and what may mislead."""

import numpy as np
import xarray as xr

from .._model.cleaning import without_codes
from .._model.notes import NOTES
from .._model.topology import child_counts, parent_positions
from .._version import __version__
from .analysis import Analysis
from .answers import Answer, joined

REFERENCES = {
    "Efron and Tibshirani 1993": "Efron B, Tibshirani RJ (1993). An Introduction to the "
    "Bootstrap. Chapman and Hall.",
    "Felsenstein 1985": "Felsenstein J (1985). Phylogenies and the comparative method. "
    "The American Naturalist 125, 1-15.",
    "Freckleton et al. 2002": "Freckleton RP, Harvey PH, Pagel M (2002). Phylogenetic analysis and "
    "comparative data: a test and review of evidence. The American Naturalist 160, 712-726.",
    "Kalman 1960": "Kalman RE (1960). A new approach to linear filtering and prediction problems. "
    "Journal of Basic Engineering 82, 35-45.",
    "Mao et al. 2023": "Mao S, Fan X, Hu J (2023). A geometric statistic for quantifying "
    "correlation between tree-shaped datasets. arXiv:2303.06377.",
}


def introduction(analysis: Analysis) -> list[str]:
    """Say which data the report is of, and how they were read."""
    ds = analysis.ds
    stated = ds["node_generation"].isin(ds["generation"].values).variable
    if analysis.on_tips:
        stated = stated & (child_counts(parent_positions(ds)) == 0)
    present = stated
    for name in analysis.names:
        stated = stated & _has_value(ds.variables[name])
        present = present & _has_value(without_codes(ds.variables[name]))
    nodes = present.any("time") if "time" in present.dims else present
    sums = {"values": present, "stated": stated, "nodes": nodes, "trees": ds["parent"].variable < 0}
    counts = xr.Dataset({key: mask.sum() for key, mask in sums.items()}).compute()
    n_values, n_stated, n_nodes, n_trees = map(int, counts.values())
    noun = "tip" if analysis.on_tips else "observation" if "source_node" in ds else "cell"
    where = _count(n_nodes, noun)
    if "time" in present.dims:
        where = f"{n_values:,} observations of {where}"
    trees = f", in {_count(n_trees, 'tree')}" if n_trees else ""
    sentences = [f"Read {joined([*map(str, analysis.names)])} at {where}{trees}."]
    if taken := ds.attrs.get("columns_taken"):
        sentences.append(f"Columns taken: {taken}.")
    sentences += str(ds.attrs.get(NOTES, "")).splitlines()
    if n_stated > n_values:
        sentences.append(f"Codes such as -999 count as missing, in {n_stated - n_values:,} places.")
    return [*sentences, "In brackets are 95% intervals."]


def _has_value(variable: xr.Variable) -> xr.Variable:
    """Mark the finite numbers, or the text that is not empty."""
    if variable.dtype.kind in "biuf":
        return abs(variable.astype(np.float64)) < np.inf
    return (variable != "") & variable.notnull()  # type: ignore[no-any-return]


def _count(n: int, noun: str) -> str:
    return f"{n:,} {noun}{'' if n == 1 else 's'}"


def notes(analysis: Analysis, answers: list[Answer]) -> list[str]:
    """Say what was done, and why two rows may seem to disagree."""
    found = _descriptions(analysis, answers, "rho")
    if analysis.on_tips or analysis.levels:
        found += _descriptions(analysis, answers, "slope", "The slope: ")
    found += filter(None, [_whole_cells(analysis), _drift(analysis)])
    signs = {a.row: a.sign for a in answers if a.figures and a.group is None}
    if signs.keys() >= {"slope", "rho"} and signs["slope"] != signs["rho"]:
        found.append(
            "The slope and ρ answer different questions. The slope is of the values, with all "
            "that they inherit or share."
        )
    if analysis.arrays:
        found.append(
            f"The arrays that were given are called {joined(analysis.arrays)} here. To repeat the "
            "calls, first assign them to the dataset under those names."
        )
    return found


def _descriptions(
    analysis: Analysis, answers: list[Answer], row: str, start: str = ""
) -> list[str]:
    """Give `[start + description]` for a row's result, or [] if the row has no answer."""
    answered = any(answer.row == row and answer.figures for answer in answers)
    return [start + analysis.outcomes[row].result.attrs["description"]] if answered else []


def _whole_cells(analysis: Analysis) -> str:
    """Say how many cells `cycles` kept and left out, if it was called."""
    if not analysis.cells.calls or analysis.cells.result is None:
        return ""
    whole, cut, late = (analysis.cells.result.attrs[f"cells_{k}"] for k in ("whole", "cut", "late"))
    rows = "Slopes and relatives rest on the means of" if analysis.series else "All answers rest on"
    too_late = f", and {late:,} born too late for slow cells to finish" if late else ""
    return (
        f"{rows} the {whole:,} cells that were seen from birth to division. Left out are "
        f"{cut:,} that were not{too_late}."
    )


def _drift(analysis: Analysis) -> str:
    """Say for which variables relatives were compared without the trend over time, if any."""
    drifting = [
        str(call.arguments[0])
        for outcome in analysis.outcomes.values()
        if (call := outcome.calls[-1]).name == "relatives"
        and call.keywords.get("given", []) not in ([], analysis.covariates)
    ]
    text = f"Relatives are compared without the drift of {joined(drifting)} over time."
    return text if drifting else ""


def caveats(analysis: Analysis) -> list[str]:
    """Give each warning once, with the answers that it concerns."""
    subjects = {"angle": "The angle", "rho": "ρ", "slope": "The slope"}
    for letter, name in zip("xy", analysis.names, strict=False):
        subjects[f"memory_{letter}"] = f"Inheritance of {name}"
    if analysis.y is None:
        subjects["trend_x"] = "The trend"
    concerned: dict[str, list[str]] = {}
    for row, outcome in analysis.outcomes.items():
        for text in dict.fromkeys(outcome.warnings) if row in subjects else ():
            concerned.setdefault(text, []).append(subjects[row])
    return [f"{', '.join(rows)}: {text}" for text, rows in concerned.items()]


def methods(analysis: Analysis, answers: list[Answer]) -> list[str]:
    """Give a paragraph that describes the answered rows as a paper would, and its references."""
    rows = {answer.row for answer in answers if answer.figures}
    names = joined([*map(str, analysis.names)])
    each = "" if analysis.by is None else f", separately for each {analysis.by}"
    text = [f"We analysed {names} with treecorr-xr {__version__}{each}."]
    if "angle" in rows:
        resamples = analysis.outcomes["angle"].result.attrs["n_resamples"]
        text.append(
            "Whether they change together was measured by the angle TDΔθ (Mao et al. 2023), with a "
            f"two-sided permutation test that keeps the tree's structure ({resamples} resamples, "
            f"seed {analysis.seed})."
        )
        if analysis.on_tips:
            text.append("Its increments were independent contrasts (Felsenstein 1985).")
    if "rho" in rows and analysis.outcomes["rho"].result.attrs["model"] != "long run":
        text.append(
            "The correlation ρ was estimated in a Gaussian state-space model along the tree, by a "
            "Kalman filter (Kalman 1960), with a robust profile-likelihood interval."
        )
    text += _descriptions(analysis, answers, "rho")
    if "rho_noise_free" in rows:
        text.append("A second fit took out the noise, the variation that is not inherited.")
    text.append(_whole_cells(analysis))
    if "slope" in rows:
        predictors = joined([str(analysis.x), *analysis.covariates])
        start = f"{analysis.y} was regressed on {predictors}. Method: "
        text += _descriptions(analysis, answers, "slope", start)
    if "trend" in rows:
        time = "time of birth" if analysis.time == "birth_time" else "generation"
        start = f"{analysis.x} was regressed on the {time}. Method: "
        text.append(start + analysis.outcomes["trend_x"].result.attrs["description"])
    if any(row.startswith(("memory", "sisters", "cousins")) for row in rows):
        text.append(
            "Inheritance is each trait's Pagel's λ, by maximum likelihood (Freckleton et al. 2002)."
            if analysis.on_tips
            else "Relatives were compared by Pearson's correlation, with a jackknife over trees or "
            "clades (Efron and Tibshirani 1993)."
        )
    text += [_drift(analysis), "All intervals are at 95%."]
    paragraph = " ".join(filter(None, text))
    return [paragraph, *(entry for key, entry in REFERENCES.items() if f"({key})" in paragraph)]
