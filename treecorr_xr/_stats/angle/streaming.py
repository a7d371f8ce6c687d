"""The angle of groups that do not fit in memory, from the two tails of the points' directions.

The tails hold every direction that a window's edge can have, so nothing is approximated. If they
are long, one more pass first finds where they begin, so that a chunk hands on no other directions.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._codes import COUNT
from ..._increments.options import AngleOptions
from ..._increments.steps import Steps
from ..._typing import Floats, Ints
from ..statistic import Pass, Results, Size, Totals
from . import angle_kernels
from .placement import Placement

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
    """The least and the greatest keys of each result, and the counts that go with them."""

    keys: list[Floats]
    sizes: Ints  # how many keys can matter at either end
    counts: Ints  # ([points, increments], result)
    surplus: Ints

    def __add__(self, other: "_Extremes") -> "_Extremes":
        pairs = zip(self.keys, other.keys, self.sizes, strict=True)
        keys = [_both_ends(np.concatenate([a, b]), size) for a, b, size in pairs]
        return _Extremes(keys, self.sizes, self.counts + other.counts, self.surplus + other.surplus)


def _both_ends(keys: Floats, size: int) -> Floats:
    """Give the `size` least and the `size` greatest keys. Reorders those that it is given."""
    if len(keys) <= 2 * size:
        return keys.copy()
    keys.partition(size)
    keys[size:].partition(-size)
    return np.concatenate([keys[:size], keys[-size:]])


@dataclass(frozen=True)
class _Directions(Pass):
    options: AngleOptions
    totals: Totals
    placement: Placement
    results: Callable[[Floats, Ints, Ints, Ints, Ints], Results]
    cuts: Floats | None = None  # (result, 2): the tails' greatest key and greatest negated key

    def tail_sizes(self) -> Ints:
        """Give, for each result, how many directions of a tail can matter."""
        moments = self.totals.points
        most = moments.table[..., COUNT].sum(-1).ravel() * (1 + moments.symmetric)
        return np.asarray(self.options.alpha * most, np.int64) + 2

    def directions(self, steps: Steps) -> tuple[list[Floats], Ints]:
        """Give the keys of each result's points in these steps, and the increments used."""
        increments = steps.increments(self.options.pooled, self.totals.drifts)
        keys, offsets, used = self.placement.directions(increments)
        return np.split(keys, offsets[1:])[:-1], used


class TailCounts(_Directions):
    """Finds where the tails begin."""

    def measure(self, steps: Steps) -> Ints:
        """Count the keys, and the negated keys, up to each edge: (result, 2, edge)."""
        ordered = map(np.sort, self.directions(steps)[0])
        return np.array(
            [(k.searchsorted(_EDGES, "right"), len(k) - k.searchsorted(-_EDGES)) for k in ordered]
        )

    def end(self, total: Ints) -> Pass:
        cuts = _EDGES[(total[..., :-1] < self.tail_sizes()[:, None, None]).sum(-1)]
        return Tails(self.options, self.totals, self.placement, self.results, cuts)


class Tails(_Directions):
    """Collects the tails, and measures the windows."""

    def measure(self, steps: Steps) -> _Extremes:
        (keys, used), sizes = self.directions(steps), self.tail_sizes()
        counts = np.array([[len(k) for k in keys], used])
        if self.cuts is not None:
            keys = [
                k[(k <= low) | (k >= -high)] for k, (low, high) in zip(keys, self.cuts, strict=True)
            ]
        return _Extremes(list(map(_both_ends, keys, sizes)), sizes, counts, steps.surplus())

    def end(self, total: _Extremes) -> Results:
        (n_points, used), settings = total.counts, self.placement.settings
        theta = np.empty(len(used))
        for k, keys in enumerate(total.keys):
            m, room = (
                angle_kernels.n_windows(settings.alpha, n_points[k]),
                np.empty((2, len(keys) + 1)),
            )
            theta[k] = angle_kernels.width(np.array(keys), m, settings.summary, *room)
        n_increments, signs = self.totals.points.n_increments, self.placement.signs
        return self.results(theta, signs, used * (n_points > 1), n_increments, total.surplus)
