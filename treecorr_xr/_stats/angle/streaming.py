"""The angle of groups that do not fit in memory, from the two tails of the points' directions.

The tails hold every direction that a window's edge can have, so nothing is approximated. If they
are long, one more pass first finds where they begin, so that a chunk hands on no other directions.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._codes import COUNT
from ..._compiling import read_only
from ..._increments.options import AngleOptions
from ..._increments.steps import Steps
from ..._typing import Floats, Ints
from ..statistic import Pass, Results, Size, Totals
from . import angle_kernels, window_kernels

MOST_IN_TAILS = 2**21
"""Tails of more directions than this are worth the pass that finds where they begin."""

_STEPS = 2 ** (np.arange(-320, 9) / 8)
_EDGES = np.concatenate([-_STEPS[::-1], [0], _STEPS, [np.inf]])
"""The cuts to choose from. They crowd towards the centroid, since a cloud can be very narrow."""


def has_long_tails(options: AngleOptions, size: Size) -> bool:
    """Tell whether the tails are long, and much longer than the counts that would cut them."""
    counts = _EDGES.size * size.n_results
    return options.alpha * size.n_values > MOST_IN_TAILS * (1 + counts / 2**18)


@dataclass(frozen=True)
class _Extremes:
    """For each result, the least directions and the greatest, negated."""

    low: list[Floats]
    high: list[Floats]
    sizes: Ints  # how many of them can matter
    counts: Ints  # (result, [points, increments])
    surplus: Ints

    def __add__(self, other: "_Extremes") -> "_Extremes":
        low, high = (
            [_least(np.concatenate(two), size) for *two, size in zip(p, q, self.sizes, strict=True)]
            for p, q in ((self.low, other.low), (self.high, other.high))
        )
        counts, surplus = self.counts + other.counts, self.surplus + other.surplus
        return _Extremes(low, high, self.sizes, counts, surplus)


@dataclass(frozen=True)
class _Directions(Pass):
    options: AngleOptions
    totals: Totals
    centres: Floats
    results: Callable[[Floats, Ints, Ints], Results]
    cuts: Floats | None = None  # (result, [low, high]): the tails hold nothing greater

    def _place(self, at: tuple[int, ...]) -> tuple[Any, ...]:
        """Give the placement, the sign, the flags and the direction of the centroid."""
        moments = self.totals.points
        table, centres = np.array(moments.table[at]), read_only(self.centres[at], np.float64)
        placement, settings = np.zeros((len(table), 5)), self.options.settings(moments.symmetric)
        return placement, *angle_kernels.place(table, 0, len(table), centres, settings, placement)

    def _sizes(self) -> Ints:
        """Give, for each result, how many directions of a tail can matter."""
        moments = self.totals.points
        most = moments.table[..., COUNT].sum(-1).ravel() * (1 + moments.symmetric)
        return np.asarray(self.options.alpha * most, np.int64) + 2

    def _directions(self, steps: Steps) -> Iterator[tuple[int, Floats, int]]:
        """Give each result's number, the keys of its points here, and their increments' count."""
        settings = self.options.settings(steps.symmetric)
        for at, points, n, _, _ in steps.each(self.options.pooled, self.totals.drifts):
            placement, _, _, ux, uy = self._place(at)
            keys = np.empty(n * (1 + steps.symmetric))
            count, used = angle_kernels.directions(points, n, placement, ux, uy, settings, keys)
            yield at[0] * steps.shape[1] + at[1], keys[:count], used


class TailCounts(_Directions):
    """Finds where the tails begin."""

    def measure(self, steps: Steps) -> Ints:
        """Count the keys, and the negated keys, up to each edge: (result, [low, high], edge)."""
        counts = np.zeros((math.prod(steps.shape), 2, _EDGES.size), np.int64)
        for k, keys, _ in self._directions(steps):
            keys.sort()
            counts[k] = keys.searchsorted(_EDGES, "right"), len(keys) - keys.searchsorted(-_EDGES)
        return counts

    def end(self, total: Ints) -> Pass:
        too_few = total[..., :-1] < self._sizes()[:, None, None]
        return Tails(self.options, self.totals, self.centres, self.results, _EDGES[too_few.sum(-1)])


class Tails(_Directions):
    """Collects the tails, and measures the windows."""

    def measure(self, steps: Steps) -> _Extremes:
        sizes = self._sizes()
        none, counts = [np.empty(0)] * len(sizes), np.zeros((len(sizes), 2), np.int64)
        tails = _Extremes(none, none.copy(), sizes, counts, steps.surplus())
        for k, keys, used in self._directions(steps):
            if self.cuts is None:
                low, high = keys.copy(), -keys
            else:
                low, high = keys[keys <= self.cuts[k, 0]], -keys[keys >= -self.cuts[k, 1]]
            tails.low[k], tails.high[k] = _least(low, sizes[k]), _least(high, sizes[k])
            counts[k] = len(keys), used
        return tails

    def end(self, total: _Extremes) -> Results:
        every, settings = self.totals.points.n_increments, self.options.settings(False)
        theta, counts = np.full(every.shape, np.nan), np.zeros((*every.shape, 4), np.int64)
        for k, at in enumerate(np.ndindex(every.shape)):
            n_points, used = map(int, total.counts[k])
            if n_points > 1:
                m = window_kernels.n_windows(settings.alpha, n_points)
                low, high = (_least(tail[k].copy(), m) for tail in (total.low, total.high))
                theta[at] = window_kernels.summarise(low, high, m, settings.summary)
            used *= n_points > 1
            _, sign, flags, _, _ = self._place(at)
            counts[at] = used, int(every[at]) - used, sign, flags
        return self.results(theta, counts, total.surplus)


def _least(values: Floats, size: int) -> Floats:
    """Give the `size` least values. Reorders those that it is given."""
    if len(values) <= size:
        return values
    values.partition(size)
    return values[:size].copy()
