"""The angles of resampled increments."""

from dataclasses import dataclass

import numpy as np

from ... import _kernels as kernels
from ..._codes import N_MOMENTS, NOISE_X, NOISE_Y, READY
from ..._kernels import read_only
from ..._typing import Array, Floats
from ..angle.statistic import Angle
from ..increments.steps import Moments, Steps
from .sample import Sample

POSITION = np.uint32


@dataclass(frozen=True)
class Side:
    """The resamples of x or of y."""

    values: Floats  # (resample or 1, increment)
    taken: Array | None = None  # the positions (resample, increment) to take from a single row

    def whole(self, count: int) -> Floats:
        """Give the values of each resample."""
        if self.taken is None:
            return np.broadcast_to(self.values, (count, self.values.shape[1]))
        return np.asarray(self.values[0][self.taken])


class Gauge:
    """Measures resamples whose generations are those of a sample. Threads may share it."""

    def __init__(self, sample: Sample, angle: Angle) -> None:
        self._angle, self._source = angle, sample.source
        self._generation = read_only(sample.columns["generation"])
        self._span = int(self._generation.min()), int(self._generation.max()) + 1
        self._table = np.zeros((len(self._source.generations), N_MOMENTS))
        for column, values, k in ((NOISE_X, sample.x, 0), (NOISE_Y, sample.y, -1)):
            noise = np.abs(values) * self._source.precision[k]
            np.maximum.at(self._table[:, column], self._generation, noise)

    def angles(self, x: Side, y: Side, count: int) -> Floats:
        """Give the angle of each resample, or NaN."""
        source, theta = self._source, np.empty(count)
        centres = self._angle.centres(
            source.generations, source.symmetric, lambda: self._moments(x, y, count)
        )
        a, b = (read_only(side.values, np.float64) for side in (x, y))
        none = np.empty((0, 0), POSITION)
        from_a, from_b = (none if side.taken is None else side.taken for side in (x, y))
        settings, table = self._angle.options.settings(source.symmetric), self._table.copy()
        own = read_only(centres[:, 0], np.float64)
        generation = self._generation
        points = kernels.moments.room(len(generation), False)
        points[2][:] = generation
        work = kernels.angle.scratch(len(generation), len(table), source.symmetric)
        kernels.resampling.angles(
            a, b, from_a, from_b, points, *self._span, table, own, settings, work, theta
        )
        return theta

    def _moments(self, x: Side, y: Side, count: int) -> Moments:
        n, source = len(self._generation), self._source
        values = [read_only(side.whole(count), np.float64) for side in (x, y)]
        links = np.full(n, READY), np.array([0, n]), {"generation": self._generation}
        steps = Steps(values, *links, source.generations, "raw", source.precision)
        return steps.moments(self._angle.options.pooled)
