"""From increments to their angle: place the points, take their directions, measure the windows."""

from dataclasses import dataclass

import numpy as np

from ..._codes import BY_GENERATION, COUNT, MEAN_X, MEAN_Y, SXX, SXY, SYY, UNNORMALISED, Settings
from ..._compiling import read_only
from ..._increments.moment_kernels import Increments
from ..._increments.steps import has_spread, pool
from ..._typing import Floats, Ints
from . import angle_kernels


@dataclass(frozen=True)
class Placement:
    """The normalisation of each result: an increment d becomes (d - shift)·scale + centre."""

    shift: Floats  # (result, generation, [x, y]), with one generation if they are pooled
    scale: Floats  # likewise; 0 in a generation that is dropped
    centres: Floats  # (result or 1, generation)
    centroids: Floats  # (result, [x, y]): the direction that angles are measured from
    signs: Ints  # -1 where y is negated
    settings: Settings

    @classmethod
    def of(cls, table: Floats, centres: Floats, settings: Settings) -> "Placement":
        """Find each shift, scale and sign of y from moments (result, generation, moment)."""
        moments = table if settings.normalize == BY_GENERATION else pool(table)
        means, squares = moments[..., MEAN_X : MEAN_Y + 1], moments[..., SXX : SYY + 1]
        if settings.normalize == UNNORMALISED:
            shift, scale, centres = np.zeros(means.shape), np.ones(means.shape), 0 * centres
            length = np.abs(means[:, 0]).sum(-1, keepdims=True)
            centroids = np.where(length > 0, means[:, 0] / np.where(length > 0, length, 1), [1, 0])
        else:
            kept = has_spread(moments)[..., None]
            variance = np.where(kept, squares, np.inf) / np.maximum(moments[..., COUNT, None], 1)
            shift, scale = np.ascontiguousarray(means), settings.sigma / np.sqrt(variance)
            # Normalised increments sum to 0, so their centroid lies on the diagonal.
            along = (table[..., COUNT] * kept[..., 0] * centres).sum(-1, keepdims=True)
            centroids = np.where(along < 0, -1.0, [1.0, 1.0])
        signs = np.full(len(table), settings.sign)
        if not settings.sign:
            agreement = np.nansum(moments[..., SXY] * scale[..., 0] * scale[..., 1], -1)
            signs = np.where(agreement < 0, -1, 1)
        scale[..., 1] *= signs[:, None]
        if settings.drop_outside:  # Any direction in the first quadrant gives the same windows.
            centroids = np.ones((len(table), 2))
        elif settings.normalize == UNNORMALISED:
            centroids[:, 1] *= signs
        return cls(shift, scale, read_only(centres, np.float64), centroids, signs, settings)

    def directions(self, increments: Increments) -> tuple[Floats, Ints, Ints]:
        """Give the directions of the normalised points, as the keys of `angle_kernels`.

        Returns the keys, the offsets at which each result's keys start, and the number of
        increments that each result uses.
        """
        keys = np.empty(len(increments.x) * (1 + self.settings.symmetric))
        offsets, used = np.empty(len(self.signs) + 1, np.int64), np.empty(len(self.signs), np.int64)
        placement = self.shift, self.scale, self.centres, self.centroids
        x, y, runs = increments.x, increments.y, increments.runs
        angle_kernels.directions(x, y, runs, *placement, self.settings, keys, offsets, used)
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
        result, generation = increments.result, increments.generation
        at = result, np.minimum(generation, self.shift.shape[1] - 1)
        scale = np.where(self.scale == 0, np.nan, self.scale)
        x = (increments.x - self.shift[..., 0][at]) * scale[..., 0][at]
        y = (increments.y - self.shift[..., 1][at]) * scale[..., 1][at]
        return x, y, self.centres[np.minimum(result, len(self.centres) - 1), generation]


def place(increments: Increments, centres: Floats, settings: Settings) -> Placement:
    """Give the `Placement` that normalises these increments by their own moments."""
    return Placement.of(increments.summed(not settings.symmetric).table, centres, settings)
