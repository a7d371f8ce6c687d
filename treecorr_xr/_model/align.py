"""Bring the series of the same nodes, filmed twice, onto common times."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._messages import Phrase
from .._typing import Array, Floats, Ints
from .schema import blank, observed_frames
from .topology import sum_down

_CLOSE = 1e-9


class Points(NamedTuple):
    """Times in the life of each node, in order of node and then of time."""

    node: Ints
    at: Floats

    def counts(self, n: int) -> Ints:
        """Count the times of each of the n nodes."""
        return np.bincount(self.node, minlength=n)

    def ends(self, n: int) -> Floats:
        """Give each node's last time, or -inf where it has none."""
        ends = np.full(n, -np.inf)
        np.maximum.at(ends, self.node, self.at)
        return ends

    def where(self, keep: Array) -> "Points":
        return Points(self.node[keep], self.at[keep])


class Timing(NamedTuple):
    """When one dataset's nodes were observed: the ages, and the time of each first frame."""

    ages: Points
    birth: Floats

    @classmethod
    def of(cls, ds: xr.Dataset, clocked: bool) -> "Timing":
        """Take the times from `clock`, or else count frames."""
        observed = observed_frames(ds)
        clock = np.broadcast_to(ds.get_index("time").to_numpy(), observed.shape)
        if clocked:
            clock = ds.variables["clock"].transpose("node", "time").values
        if clock.dtype.kind in "mM":
            clock = (clock - clock[observed].min()) / np.timedelta64(1, "s")
        birth = clock[:, 0].astype(np.float64)
        ages = Points(np.nonzero(observed)[0], (clock - birth[:, None])[observed])
        if np.isnan(ages.at).any() or (_steps(ages) <= 0).any():
            drop = Phrase("ds.drop_vars('clock')", "cells$clock <- NULL", "leave out the times")
            raise TreeDataError(
                "To align series, `clock` must be complete and rise within each node. "
                f"To count frames instead, drop it: {drop}."
            )
        return cls(ages, birth)


def _steps(points: Points) -> Floats:
    """Give the time from each point to the next of the same node."""
    return np.asarray(np.diff(points.at)[np.diff(points.node) == 0])


def _interval(points: Points) -> float:
    """Give the median time between two frames, or infinity if no node has two."""
    steps = _steps(points)
    return float(np.quantile(steps, 0.5, method="lower")) if steps.size else np.inf


def _key(points: Points) -> Array:
    """Encode each point as node + i·time. NumPy sorts these by node, and then by time."""
    return points.node + 1j * points.at


def _joined(*parts: Points) -> Points:
    """Merge sets of points, in order and without repeats."""
    keys = np.unique(np.concatenate([_key(part) for part in parts]))
    return Points(keys.real.astype(np.int64), keys.imag)


class Sampler(NamedTuple):
    """Where each common time falls among a dataset's observations."""

    node: Ints
    before: Ints
    weight: Floats  # of the observation after `before`; NaN where there is no value

    @classmethod
    def at(cls, points: Points, grid: Points, n: int, *, interpolate: bool) -> "Sampler":
        """Place the times of `grid` among `points`."""
        counts = points.counts(n)
        starts = np.cumsum(counts) - counts
        slack = _CLOSE * max(float(grid.at.max(initial=0)), _CLOSE)
        found = np.searchsorted(_key(points), _key(Points(grid.node, grid.at + slack)), "right") - 1
        before = found - starts[grid.node]
        times = np.append(points.at, np.nan)
        past = grid.at - times[found]
        weight = np.where((np.abs(past) <= slack) & (before >= 0), 0.0, np.nan)
        if interpolate:
            between = np.isnan(weight) & (before >= 0) & (before + 1 < counts[grid.node])
            weight[between] = past[between] / (times[found + 1] - times[found])[between]
        return cls(grid.node, np.maximum(before, 0), weight)

    def take(self, values: Array) -> Array:
        """Give the values (node, time, ...) at the common times, as (common time, ...).

        Numbers are interpolated linearly. Other values come from the nearest frame.
        """
        result = blank((len(self.node), *values.shape[2:]), values.dtype)
        known = ~np.isnan(self.weight)
        nearest = self.before + (self.weight > 0.5)
        result[known] = values[self.node[known], nearest[known]]
        if values.dtype.kind in "biufc":
            between = self.weight > 0
            node, before = self.node[between], self.before[between]
            weight = self.weight[between].reshape(-1, *[1] * (values.ndim - 2))
            with np.errstate(invalid="ignore"):
                result[between] = (
                    values[node, before] * (1 - weight) + values[node, before + 1] * weight
                )
        return result


def by_age(a: Timing, b: Timing) -> tuple[Points, list[Sampler]]:
    """Match two datasets by age. Returns the common ages, and a `Sampler` for each dataset.

    The ages run to the end of the longer life.
    """
    n = len(a.birth)
    ages = [a.ages, b.ages]
    step = min(intervals := [_interval(points) for points in ages])
    frames = [Points(points.node, np.rint(points.at / step)) for points in ages]
    same = np.isinf(max(intervals)) or max(intervals) <= step * (1 + 1e-6)
    if same and all(
        np.allclose(points.at / step, k.at, 0, 1e-3) for points, k in zip(ages, frames, strict=True)
    ):
        grid = _joined(*frames)
        samplers = [Sampler.at(points, grid, n, interpolate=False) for points in frames]
        return Points(grid.node, grid.at * (step if np.isfinite(step) else 0)), samplers
    # Sampling the finer series at the coarser one's times invents no increments.
    coarse, fine = ages if intervals[0] >= intervals[1] else ages[::-1]
    grid = _joined(coarse, fine.where(fine.at > coarse.ends(n)[fine.node] * (1 + 1e-6)))
    return grid, [Sampler.at(points, grid, n, interpolate=True) for points in ages]


def by_fraction(a: Timing, b: Timing) -> tuple[Points, list[Sampler]]:
    """Match two datasets by the share of life. Returns the common ages and two `Sampler`s.

    Each life is stretched to the mean of the two, and the series with fewer frames gives the times.
    """
    n = len(a.birth)
    spans = [np.maximum(timing.ages.ends(n), 0) for timing in (a, b)]
    fractions = [
        Points(points.node, points.at / np.where(span > 0, span, 1)[points.node])
        for points, span in zip((a.ages, b.ages), spans, strict=True)
    ]
    first, second = fractions
    from_first = first.counts(n) <= second.counts(n)
    grid = _joined(first.where(from_first[first.node]), second.where(~from_first[second.node]))
    samplers = [Sampler.at(points, grid, n, interpolate=True) for points in fractions]
    return Points(grid.node, grid.at * ((spans[0] + spans[1]) / 2)[grid.node]), samplers


def common_clock(a: Timing, b: Timing, grid: Points, parent: Ints) -> Floats:
    """Give the clock time of each common age in `grid`.

    The pause from a mother's last frame to her daughter's first is the mean of those in a and b.
    """
    n = len(parent)
    pause = sum(t.birth - (t.birth + t.ages.ends(n))[parent] for t in (a, b)) / 2
    with np.errstate(invalid="ignore"):
        delay = np.where(parent < 0, (a.birth + b.birth) / 2, grid.ends(n)[parent] + pause)
    return np.asarray(sum_down(parent, delay)[grid.node] + grid.at)
