"""Run the default fits, and turn their records into the dataset that `fit` gives."""

import math
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import xarray as xr

from ..._typing import Array, Floats
from ..dask import lazy_arrays
from ..regression.changes import FEW_CHANGES
from ..run import pair_dataset
from .estimates import ALONG_GENERATION, MATRICES, TRENDS, blank_records
from .fitting import Fitting
from .model import Model
from .paper import Fit


def run_fits(fitting: Fitting) -> xr.Dataset:
    """Run the fits, and give their results with the attributes that say what was done."""
    selection, model, records = fitting.selection, fitting.model, fitting.records()
    found: Any = fitting.blocks.call(partial(_variables, model, fitting.shape), records)
    if selection.lazy:
        blank = _variables(model, (), blank_records(1, len(selection.generations)))
        found = lazy_arrays(found, fitting.shape, blank)
    dims = dict.fromkeys(MATRICES, ("to", "of")) | dict.fromkeys(ALONG_GENERATION, ("generation",))
    arrays = {name: (dims.get(name, ()), values) for name, values in found.items()}
    inner = {"to": [*fitting.names], "of": [*fitting.names]} if model.reverting else {}
    if selection.lazy or not records["n_used"].any():
        done = {"description": _planned_description(fitting)}
    else:
        done = _what_was_done(fitting, records[records["n_used"] > 0])
    statistic = Fit(model.options, model)
    return pair_dataset(arrays, inner, selection, fitting.blocks.groups, statistic, **done)


def _planned_description(fitting: Fitting) -> str:
    """Give the `description` attribute for fits that have not yet run, or that all failed."""
    open_ended = fitting.model.kind == "series" and fitting.model.model == "auto"
    scale = ["a signal whose steps grow with its value is on a log scale"] * open_ended
    return fitting.model.description(fitting.trends, open_ended / 2, [*fitting.notes, *scale])


def _what_was_done(fitting: Fitting, records: Array) -> dict[str, Any]:
    """Give the `description` attribute, which names the choices that at least half the fits made.

    If all fits are of the long run, the attribute `model` says so too.
    """

    def mostly(name: str) -> bool:
        return bool(np.mean(records[name] > 0) >= 0.5)

    model, more = fitting.model, [*fitting.notes]
    if not model.on_tips:
        model = replace(model, brownian=mostly("timed"), reverting=mostly("reverting"))
    for name, flag in zip(fitting.names, ("log_x", "log_y"), strict=True):
        more += [f"{name!r} is on a log scale, as its steps grow with it"] * mostly(flag)
    more += ["the interval is widened, since some tips seem misplaced"] * mostly("misplaced")
    trends = [name for name in TRENDS if mostly(name) and name not in model.given]
    long_run = float(np.mean(records["long_run"] > 0.5))
    description = model.description(trends, long_run, more)
    if mostly("few_changes"):
        description += f" {FEW_CHANGES}"
    return {"description": description} | ({"model": "long run"} if long_run == 1 else {})


def _variables(model: Model, shape: tuple[int, ...], records: Array) -> dict[str, Array]:
    """Give the result's variables under this model, by name, with `shape` as their first axes."""
    names = ["rho", "ci_low", "ci_high", "pvalue", "loglik", "aic"]
    found = {name: records[name] for name in names}
    if model.noisy:
        found["noise_rho"] = records["noise_rho"]
        found |= {name: records[name].clip(0, 1) for name in ("noise_share_x", "noise_share_y")}
    if model.noise and model.kind != "series":
        found["noise_pvalue"] = records["noise_pvalue"]
    if model.reverting:
        for (k, variable), end in product(enumerate("xy"), ("", "_low", "_high")):
            steps = _half_life(records[f"inheritance{end}"][:, k, k])
            found[f"half_life_{variable}{end}"] = steps * records["step_time"]
        found |= {name: records[name] for name in MATRICES}
    if model.kind == "series" and model.model == "auto":
        found["long_run"] = records["long_run"] > 0.5
    counts = ["n_used", "n_dropped", *["n_gross"] * (model.model == "auto")]
    found |= {name: records[name].astype(np.int64) for name in counts}
    found |= {"pooled": records["pooled"] > 0.5} | {k: records[k] for k in ALONG_GENERATION}
    return {
        name: np.array(values).reshape(shape + values.shape[1:]) for name, values in found.items()
    }


def _half_life(kept: Floats) -> Floats:
    """Give the half-life, in steps, of a departure of which each step keeps the share `kept`."""
    kept = np.where(kept > 1 - 1e-7, 1, kept.clip(0))  # The search ends that near to α = 0.
    with np.errstate(divide="ignore"):
        return np.asarray(math.log(2) / np.abs(np.log(kept)))
