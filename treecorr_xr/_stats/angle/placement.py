"""From increments to their angle: place the points, take their directions, measure the windows."""

from dataclasses import dataclass

import numpy as np

from ..._codes import BY_GENERATION, Settings
from ..._compiling import read_only
from ..._increments.moment_kernels import Increments
from ..._increments.steps import pool
from ..._typing import Floats, Ints
from . import angle_kernels


@dataclass(frozen=True)
class Placement:
    """Where normalising puts the increments of each result."""

    rows: Floats  # (result, generation, 5), with the columns that `angle_kernels` names
    signs: Ints  # -1 where y is negated
    centroids: Floats  # (result, 2): the direction that angles are measured from
    settings: Settings

    @classmethod
    def of(
        cls, table: Floats, centres: Floats, settings: Settings, spans: Ints | None = None
    ) -> "Placement":
        """Normalise by moments (result, generation, moment), to centres (result or 1, generation).

        `spans` (result, [first, stop]) saves time if each result has only a few generations.
        """
        n, size = table.shape[:2]
        spans = np.tile([0, size], (n, 1)) if spans is None else spans
        whole = table if settings.normalize == BY_GENERATION else pool(table)
        out = np.zeros((n, size, 5)), np.empty(n, np.int64), np.empty((n, 2))
        angle_kernels.place(table, whole, spans, read_only(centres, np.float64), settings, *out)
        return cls(*out, settings)

    def directions(self, increments: Increments) -> tuple[Floats, Ints, Ints]:
        """Give the points' keys, the results' offsets among them, and the increments used."""
        keys = np.empty(len(increments.x) * (1 + self.settings.symmetric))
        offsets, used = np.empty(len(self.rows) + 1, np.int64), np.empty(len(self.rows), np.int64)
        points = increments.x, increments.y, increments.runs
        angle_kernels.directions(
            *points, self.rows, self.centroids, self.settings, keys, offsets, used
        )
        return keys, offsets, used

    def angles(self, increments: Increments) -> tuple[Floats, Ints]:
        """Give each result's Δθ and the number of increments used, or NaN and 0."""
        keys, offsets, used = self.directions(increments)
        sizes, theta = offsets[1:] - offsets[:-1], np.empty(len(used))
        low, high = (np.empty(sizes.max(initial=0) + 1) for _ in range(2))
        angle_kernels.widths(keys, offsets, self.settings, low, high, theta)
        return theta, used * (sizes > 1)

    def scaled(self, increments: Increments) -> tuple[Floats, Floats, Floats]:
        """Give the normalised x and y, NaN in a dropped generation, and each point's centre."""
        shift_x, shift_y, scale_x, scale_y, centre = self.rows[
            increments.result, increments.generation
        ].T
        scale_x = np.where(scale_x == 0, np.nan, scale_x)
        return (increments.x - shift_x) * scale_x, (increments.y - shift_y) * scale_y, centre


def place(increments: Increments, centres: Floats, settings: Settings) -> Placement:
    """Sum up the moments of increments that are whole, and normalise by them."""
    first_run, _, generation = increments.runs
    spans = np.zeros((len(increments.table), 2), np.int64)
    filled = first_run[1:] > first_run[:-1]
    if len(starts := first_run[:-1][filled]):
        spans[filled, 0] = np.minimum.reduceat(generation, starts)
        spans[filled, 1] = np.maximum.reduceat(generation, starts) + 1
    return Placement.of(increments.summed(not settings.symmetric).table, centres, settings, spans)
