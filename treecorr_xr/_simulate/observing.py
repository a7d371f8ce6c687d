"""What a real recording adds to a walk: a trend with age, noise, and the ends of a movie."""

from typing import Any

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._messages import Option
from .._model import topology
from .._model.frames import take_frames
from .._model.schema import series_lengths
from .._typing import Floats
from .checks import number

_RISE = 3.0
"""The age by which the default trend has risen all but 1/e of its way."""


def trend(ds: xr.Dataset, course: Any) -> Floats:
    """Give the offset (time, 1) that the option `age_trend` adds to a value at each age.

    `course` is a function of the ages, or the height h of the rise h·(1 - exp(-age/3)).
    """
    _need_series(ds, "age_trend")
    age = np.arange(ds.sizes["time"], dtype=np.float64)
    if not callable(course):
        return float(number("age_trend", course)) * -np.expm1(-age / _RISE)[:, None]
    levels = np.asarray(course(age), np.float64)
    if levels.shape not in ((), age.shape) or not np.isfinite(levels).all():
        raise ValueError("age_trend must give a finite number for each age in an array.")
    return np.broadcast_to(levels, age.shape)[:, None]


def filmed(ds: xr.Dataset, frames: Any) -> xr.Dataset:
    """Keep the observations from a first to a last frame. Their frames become the `clock`."""
    _need_series(ds, "frames")
    if np.shape(frames) != (2,):
        raise ValueError(f"frames is the movie's (first, last), not {frames!r}.")
    first, last = (number("frames", frame) for frame in frames)
    lengths, age = series_lengths(ds), np.arange(ds.sizes["time"])
    observed = age < lengths[:, None]
    if "clock" not in ds.variables:
        born = topology.sum_down(topology.parent_positions(ds), lengths) - lengths
        clock = np.where(observed, born[:, None] + age, np.nan)
        ds = ds.assign_coords(clock=(("node", "time"), clock))
    if ds.clock.dtype.kind not in "iuf" or ds.clock.ndim != 2:
        raise TreeDataError(
            f"{Option('frames')} needs a clock of numbers along node and time, or none."
        )
    clock = ds.clock.transpose("node", "time").values
    seen = observed & (clock >= first) & (clock <= last)
    if not seen.any():
        raise ValueError(
            f"No observation lies in {Option('frames', frames)}. The trees last from "
            f"{np.nanmin(clock):g} to {np.nanmax(clock):g}."
        )
    kept = seen.any(axis=1)
    ds, seen = ds.isel(node=kept), seen[kept]
    counts = seen.sum(axis=1)
    source = np.full((len(counts), counts.max()), -1)
    source[age[: counts.max()] < counts[:, None]] = np.nonzero(seen)[1]
    return take_frames(ds, source, counts).assign_coords(
        parent=("node", np.where(topology.parent_positions(ds) < 0, -1, ds.parent.values)),
        generation=np.intersect1d(ds.generation, ds.node_generation),
    )


def _need_series(ds: xr.Dataset, option: str) -> None:
    """Refuse an option that needs series, if the dataset has none."""
    if "time" not in ds.dims:
        raise ValueError(
            f"{Option(option)} needs series. Give {Option('n_obs')}, or {Option('like')} a "
            "dataset that has them."
        )
