"""Run the default fits, and turn their records into the dataset that `fit` gives."""

import math
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ..._typing import Array, Floats
from ..dask import lazy_arrays
from ..regression.changes import FEW_CHANGES
from ..run import Run
from .estimates import MATRICES, TRENDS, blank_records
from .fitting import Fitting
from .model import Model
from .paper import Fit, FitResults


def labelled_fit(fitting: Fitting) -> xr.Dataset:
    """Run the fits, and give their results with the attributes that say what was done."""
    selection, model, call = fitting.selection, fitting.model, fitting.blocks.call
    records = fitting.records()
    found: Any = call(partial(_variables, model, fitting.shape), records)
    if selection.lazy:
        blank = _variables(model, (), blank_records(1, len(selection.generations)))
        found = lazy_arrays(found, fitting.shape, blank)
    result = Run(FitResults(**found), selection, fitting.blocks.groups).dataset(
        Fit(model.options, model)
    )
    if "inheritance" in result:
        result = result.assign_coords(to=[*fitting.names], of=[*fitting.names])
    if selection.lazy or not records["n_used"].any():
        return result.assign_attrs(description=_plan(fitting))
    return result.assign_attrs(_what_was_done(fitting, records[records["n_used"] > 0]))


def _plan(fitting: Fitting) -> str:
    """Describe fits that have not yet run."""
    open_ended = fitting.model.kind == "series" and fitting.model.model == "auto"
    scale = ["a signal whose steps grow with its value is on a log scale"] * open_ended
    return fitting.model.description(fitting.trends, open_ended / 2, [*fitting.notes, *scale])


def _what_was_done(fitting: Fitting, records: Array) -> dict[str, Any]:
    """Give the attributes that describe most of the fits."""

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
    description = model.description(trends, long_run, more) + f" {FEW_CHANGES}" * mostly(
        "few_changes"
    )
    return {"description": description} | ({"model": "long run"} if long_run == 1 else {})


def _variables(model: Model, shape: tuple[int, ...], records: Array) -> dict[str, Array]:
    """Give the fields of `FitResults` that this model has."""
    names = records.dtype.names or ()
    found = {f.name: records[f.name] for f in fields(FitResults) if f.name in names}
    for end, name in zip(("", "_low", "_high"), MATRICES, strict=True):
        for k, variable in enumerate("xy"):
            steps = _half_life(records[name][:, k, k])
            found[f"half_life_{variable}{end}"] = steps * records["step_time"]
    for name in ("n_used", "n_dropped", "n_gross"):
        found[name] = found[name].astype(np.int64)
    for name in ("noise_share_x", "noise_share_y"):
        found[name] = found[name].clip(0, 1)
    found["long_run"] = found["long_run"] > 0.5
    found["pooled"] = found["pooled"] > 0.5
    wanted = {"noise_pvalue": model.noise and model.kind != "series"}
    wanted |= {"noise": model.noisy, "n_gross": model.model == "auto"}
    wanted |= {"inheritance": model.reverting, "half": model.reverting}
    wanted["long"] = model.kind == "series" and model.model == "auto"
    return {
        name: np.ascontiguousarray(values).reshape(shape + values.shape[1:])
        for name, values in found.items()
        if wanted.get(name, wanted.get(name.partition("_")[0], True))
    }


def _half_life(kept: Floats) -> Floats:
    """Give the number of steps in which a departure halves, if each keeps this share of it."""
    kept = np.where(kept > 1 - 1e-7, 1, kept.clip(0))  # The search ends that near to no pull.
    with np.errstate(divide="ignore"):
        return np.asarray(math.log(2) / np.abs(np.log(kept)))
