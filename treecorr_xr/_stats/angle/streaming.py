"""The angle of groups that do not fit in memory, from the two tails of the points' directions.

The tails hold every direction that a window's edge can have, so nothing is approximated. If they
are long, one more pass first finds where they begin, so that a chunk hands on no other directions.
"""

from dataclasses import dataclass

import numpy as np

from ..._codes import BY_GENERATION, COUNT
from ..._increments.steps import Moments, Steps
from ..._typing import Floats, Ints
from . import angle_kernels
from .placement import Placement

MOST_IN_TAILS = 2**21
"""Tails of more directions than this are worth the pass that finds where they begin."""

_STEPS = 2 ** (np.arange(-320, 9) / 8)
_EDGES = np.concatenate([-_STEPS[::-1], [0], _STEPS, [np.inf]])
"""The cuts to choose from. They crowd towards the centroid, since a cloud can be very narrow."""


def has_long_tails(alpha: float, n_values: int, n_results: int) -> bool:
    """Tell whether the tails hold so many directions that a pass of `count_keys` pays off."""
    return alpha * n_values > MOST_IN_TAILS * (1 + _EDGES.size * n_results / 2**18)


@dataclass(frozen=True)
class Plan:
    """The moments, normalisation and drift of the whole data, which each later pass needs."""

    moments: Moments
    placement: Placement
    drifts: Floats | None

    @property
    def sizes(self) -> Ints:
        """The number of directions to keep in each tail, for each result."""
        most = self.moments.table[..., COUNT].sum(-1).ravel() * (1 + self.moments.symmetric)
        return np.asarray(self.placement.settings.alpha * most, np.int64) + 2

    def directions(self, steps: Steps) -> tuple[list[Floats], Ints]:
        """Give a list of each result's keys in these steps, and its number of increments used."""
        pooled = self.placement.settings.normalize != BY_GENERATION
        keys, offsets, used = self.placement.directions(steps.increments(pooled, self.drifts))
        return np.split(keys, offsets[1:])[:-1], used


def count_keys(steps: Steps, plan: Plan) -> Ints:
    """Count the keys, and the negated keys, that are at most each of `_EDGES`.

    The counts have the shape (result, 2, edge), and add up over chunks.
    """
    ordered = map(np.sort, plan.directions(steps)[0])
    return np.array(
        [(k.searchsorted(_EDGES, "right"), len(k) - k.searchsorted(-_EDGES)) for k in ordered]
    )


@dataclass(frozen=True)
class Tails:
    """The least and the greatest keys of each result, and the counts that go with them."""

    keys: list[Floats]
    sizes: Ints  # how many keys can matter at either end
    counts: Ints  # ([points, increments], result)
    surplus: Ints

    @classmethod
    def of(cls, steps: Steps, plan: Plan, key_counts: Ints | None) -> "Tails":
        """Collect the extreme keys in the steps of some whole trees.

        `key_counts` is the total of `count_keys` over all data, or None. With it, keys that cannot
        lie in the tails of the whole data are dropped.
        """
        (keys, used), sizes = plan.directions(steps), plan.sizes
        counts = np.array([[len(k) for k in keys], used])
        if key_counts is not None:
            cuts = _EDGES[(key_counts[..., :-1] < sizes[:, None, None]).sum(-1)]
            keys = [k[(k <= a) | (k >= -b)] for k, (a, b) in zip(keys, cuts, strict=True)]
        return cls(list(map(_both_ends, keys, sizes)), sizes, counts, steps.surplus())

    def __add__(self, other: "Tails") -> "Tails":
        pairs = zip(self.keys, other.keys, self.sizes, strict=True)
        keys = [_both_ends(np.concatenate([a, b]), size) for a, b, size in pairs]
        return Tails(keys, self.sizes, self.counts + other.counts, self.surplus + other.surplus)

    def angles(self, plan: Plan) -> tuple[Floats, Ints]:
        """Give each result's Δθ and the number of increments used, or NaN and 0."""
        (n_points, used), settings = self.counts, plan.placement.settings
        theta = np.empty(len(used))
        for k, keys in enumerate(self.keys):
            m = angle_kernels.n_windows(settings.alpha, n_points[k])
            low, high = np.empty((2, len(keys) + 1))
            theta[k] = angle_kernels.width(np.array(keys), m, settings.summary, low, high)
        return theta, used * (n_points > 1)


def _both_ends(keys: Floats, size: int) -> Floats:
    """Give the `size` least and the `size` greatest keys. `keys` is reordered in place."""
    if len(keys) <= 2 * size:
        return keys.copy()
    keys.partition(size)
    keys[size:].partition(-size)
    return np.concatenate([keys[:size], keys[-size:]])
