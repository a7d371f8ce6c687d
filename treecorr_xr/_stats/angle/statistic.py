"""The TDΔθ statistic."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ... import _kernels as kernels
from ..._codes import SMALL_GENERATIONS, VERTEX_INSIDE
from ..._errors import TreeDataError, warn
from ..._kernels import read_only
from ..._typing import Floats, Ints
from ..increments.options import AngleOptions
from ..increments.statistic import Results, Statistic, recounted, share_of
from ..increments.steps import Moments, Steps
from ..rho.likelihood import adaptive_centres


@dataclass(frozen=True)
class Angle(Statistic):
    """Δθ."""

    options: AngleOptions

    def compute(self, steps: Steps) -> Results:
        theta, counts = np.empty(steps.shape), np.empty((*steps.shape, 4), np.int64)
        settings = self.options.settings(steps.symmetric)
        x, y = steps.values
        offsets, centres = read_only(steps.offsets), self.centres_of(steps)
        links, longest = steps.links(), int(np.diff(offsets).max(initial=0))
        points = kernels.moments.room(longest, links[2].size > 0)
        work = kernels.angle.scratch(longest, centres.shape[2], steps.symmetric)
        kernels.angle.angles(x, y, links, offsets, centres, settings, points, work, theta, counts)
        return recounted(angle_results(theta, counts), steps.surplus())

    def centres_of(self, steps: Steps) -> Floats:
        """Give `centres` for groups that lie whole in `steps`."""
        moments = partial(steps.moments, self.options.pooled)
        return self.centres(steps.generations, steps.symmetric, moments)

    def centres(self, generations: Ints, symmetric: bool, moments: Callable[[], Moments]) -> Floats:
        """Give μ* as (batch, group, generation), with length 1 where it does not vary.

        Only adaptive centres ask for the moments.
        """
        options = self.options
        if symmetric:
            if options.normalize is None:
                raise TreeDataError(
                    "Contrasts lie around the vertex, so they have no angle unless they are "
                    "normalised. Leave normalize at its default."
                )
            if isinstance(options.centres, str):
                generations = np.ones_like(generations)
        elif options.adaptive:
            return read_only(adaptive_centres(moments(), options), np.float64)
        return read_only(options.fixed_centres(generations)[None, None], np.float64)

    def review(self, results: Results, single: bool) -> None:
        super().review(results, single)
        flags = np.where(results["n_used"] > 0, results["_flags"], 0)
        if (marked := flags & SMALL_GENERATIONS > 0).any():
            warn(
                f"{share_of(marked)} mostly on generations of under five increments, which "
                "normalising distorts. Use normalize='pooled'."
            )
        if (marked := flags & VERTEX_INSIDE > 0).any():
            warn(
                f"{share_of(marked)} on an unnormalised cloud that surrounds the vertex, where a "
                "stronger correlation can give a wider angle. Use normalize='generation'."
            )


def angle_results(theta: Floats, counts: Ints) -> Results:
    """Name what the kernel fills."""
    names = ("n_used", "n_dropped", "sign", "_flags")
    return {"delta_theta": theta} | {name: counts[..., k] for k, name in enumerate(names)}
