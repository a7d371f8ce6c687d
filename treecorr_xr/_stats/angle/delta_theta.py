"""`delta_theta`: the angle of a dataset, and the points that it is measured on."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._increments.differences import steps_of
from ..._increments.options import (
    AngleKeywords,
    AngleOptions,
    Centres,
    Given,
    Method,
    Normalize,
    Outside,
    Sign,
    Summary,
)
from ..._increments.selection import choose_pair, own_order, select
from ..._increments.steps import Moments, Steps
from ..._messages import Option
from ..._typing import Floats, Ints
from ..correlation.likelihood import adaptive_centres
from ..dask import Blocks
from ..run import in_memory, run
from ..statistic import Results, Statistic, Stream
from . import angle_kernels
from .placement import Placement, place
from .streaming import Plan, Tails, count_keys, has_long_tails

_VALUES_AT_ONCE = 2**17
"""Small results are measured a few at a time, so that their increments stay in the cache."""


def delta_theta(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    alpha: float = 0.05,
    tau: float = 0.1,
    sigma: float = 1.0,
    centres: Centres = "tables",
    normalize: Normalize = "generation",
    increments: Method = "auto",
    division: bool = True,
    brownian: bool = False,
    given: Given = None,
    sign: Sign = 1,
    summary: Summary = "mean",
    outside: Outside = "keep",
    by: Hashable | None = None,
) -> xr.DataArray:
    """Give the angle, in degrees, of the wedge that holds the increments of x and y.

    An increment is an observation minus the one before it. A smaller angle is a stronger
    correlation. `test` says whether it is smaller than chance.

    Parameters
    ----------
    x, y
        Two variables. They may be left out if there are exactly two numeric ones.
    alpha
        The share of points that a window leaves out.
    tau, sigma
        The spacing of the generations' centres, and the deviation that they are scaled to.
    centres
        "tables": λσ² + εᵢτ. "equation": its square root, as the paper prints it. "adaptive":
        from the fitted damping. Or one number per generation.
    normalize
        "generation", "pooled" (one mean and deviation for all generations) or None.
    increments
        "difference", "ratio", "raw" (the values are the increments) or "contrasts". "auto" takes
        contrasts where only tips have values, and differences otherwise.
    division
        False leaves out the step from a parent's last observation to its child's first.
    brownian
        True uses (Δ - drift·Δt)/√Δt, with Δt from `clock` or `branch_length`.
    given
        What x and y merely share, to be taken out of their increments: "age" (the trend since a
        cell's birth and up to its division), "phase" (one smooth course over the share of its
        life), "clock" (what all cells do in one frame), "date" (on tips, a trend with their `clock`
        or distance from the root), a numeric variable (its increments or contrasts), a text
        coordinate (each label's mean), or a list of these.
    sign
        -1 negates y's increments. "auto" follows their correlation, and adds a coordinate `sign`.
    summary
        "mean", "median" or "min" of the windows' widths.
    outside
        "drop" removes the points outside the first quadrant.
    by
        A coordinate with one label per node. Each label gets its own angle.

    Returns
    -------
    The angle, with the coordinates `n_used` and `n_dropped`, along `by` and any further dims.
    With nothing to compute on, a single result is a `TreeDataError` and one of many is NaN.

    Notes
    -----
    This is the paper's statistic TDΔθ. The increments (Δx, Δy) of generation i are standardised to
    the deviation σ, and moved to (μᵢ, μᵢ), where μᵢ = λσ² + εᵢτ, λ = -2 log α and
    εᵢ = 1 + 1/2 + ... + 1/i. Seen from the origin, the n points have polar angles. A window is a
    run of them, in sorted order, that leaves out the share α, and Δθ is the mean of the windows'
    widths.

    The angle describes the increments as they are. Generations of under five increments are
    distorted by normalising, so use `normalize="pooled"` on chains and ladders. Without any
    normalising, the angle means little if the points surround the origin.

    Contrasts, `brownian`, `given` and `sign` are this project's additions. A contrast has no sign
    of its own, so it stands at both +c and -c.

    References
    ----------
    Mao, S., Fan, X. and Hu, J. (2023). *A Geometric Statistic for Quantifying Correlation Between
    Tree-Shaped Datasets.* arXiv:2303.06377.

    Felsenstein, J. (1985). Phylogenies and the comparative method. *The American Naturalist* 125,
    1-15.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> strong, weak = tc.simulate(0.95, seed=1), tc.simulate(0.1, seed=1)
    >>> bool(strong.treecorr.delta_theta() < weak.treecorr.delta_theta())
    True
    """
    wedge = alpha, tau, sigma, centres, sign, summary, outside
    options = AngleOptions(normalize, increments, division, brownian, *wedge, given=given)
    result = tidy(run(ds, x, y, by, Angle(options)), options)
    return result["delta_theta"].assign_attrs(result.attrs)


def tidy(result: xr.Dataset, options: AngleOptions) -> xr.Dataset:
    """Mark a result's angles as degrees, and keep `sign` only if `sign="auto"` chose it."""
    for name in {"delta_theta", "ci_low", "ci_high", "null_mean"} & result.variables.keys():
        result.variables[name].attrs["units"] = "degrees"
    return result.set_coords("sign") if options.sign == "auto" else result.drop_vars("sign")


@dataclass(frozen=True, kw_only=True)
class AngleResults(Results):
    """The angles, and the sign that y was multiplied by, as arrays (batch, group)."""

    delta_theta: Floats
    sign: Ints

    @classmethod
    def of(
        cls, theta: Floats, sign: Ints, used: Ints, total: Ints, surplus: Ints
    ) -> "AngleResults":
        """Reshape flat arrays with an entry for each result to (batch, group).

        `used` and `total` count points. Subtracting `surplus`, from `Steps.surplus`, turns these
        counts into numbers of contrasts.
        """
        shape = surplus.shape[1:]
        used = np.maximum(used.reshape(shape) - surplus[0], used.reshape(shape) > 0)
        theta, sign, total = theta.reshape(shape), sign.reshape(shape), total.reshape(shape)
        return cls(delta_theta=theta, sign=sign, n_used=used, n_dropped=total - surplus[1] - used)


@dataclass(frozen=True)
class Angle(Statistic[AngleResults]):
    """Δθ of each batch element and group."""

    options: AngleOptions
    name = "delta_theta"

    def compute(self, steps: Steps) -> AngleResults:
        """Measure the angles of steps that are in memory, a few results at a time."""
        n, centres = math.prod(steps.shape), self.centres_of(steps)
        settings = self.options.settings(steps.symmetric)
        theta, (sign, used, total) = np.empty(n), np.empty((3, n), np.int64)
        size = max(len(steps.previous) // max(steps.shape[1], 1), len(steps.generations), 1)
        for start in range(0, n, at_once := max(_VALUES_AT_ONCE // size, 1)):
            part = slice(start, start + at_once)
            found = steps.increments(self.options.pooled, results=range(n)[part])
            placement = place(found, centres[part] if len(centres) > 1 else centres, settings)
            theta[part], used[part] = placement.angles(found)
            sign[part], total[part] = placement.signs, np.diff(found.offsets) + found.dropped
        return AngleResults.of(theta, sign, used, total, steps.surplus())

    def stream(self, stream: Stream) -> Any:
        """Give delayed angles: one pass for the moments, and one or two for the extreme points."""
        plan = stream.call(self._plan, stream.moments(_moments_of_points), stream.drifts)
        long = has_long_tails(self.options.alpha, stream.n_values, stream.n_results)
        tails = stream.total(Tails.of, plan, stream.total(count_keys, plan) if long else None)
        return stream.call(_of_tails, plan, tails)

    def _plan(self, moments: Moments, drifts: Floats | None) -> Plan:
        """Find how to normalise the increments, from the moments of the whole data."""
        centres = self.centres(moments.generations, moments.symmetric, lambda: moments)
        table = moments.table.reshape(-1, *moments.table.shape[2:])
        settings = self.options.settings(moments.symmetric)
        return Plan(moments, Placement.of(table, centres, settings), drifts)

    def centres_of(self, steps: Steps) -> Floats:
        """Give `centres` for steps that hold all increments of their groups."""
        moments = partial(steps.moments, self.options.pooled)
        return self.centres(steps.generations, steps.symmetric, moments)

    def centres(self, generations: Ints, symmetric: bool, moments: Callable[[], Moments]) -> Floats:
        """Give the centre μ* that each generation's normalised increments are placed around.

        The shape is (result, generation) for adaptive centres, and else (1, generation). `moments`
        is called only for adaptive ones. `symmetric` says that the increments are contrasts.
        """
        options = self.options
        if symmetric:
            if options.normalize is None:
                raise TreeDataError(
                    "Contrasts lie around the vertex, so they have no angle unless they are "
                    f"normalised. Leave {Option('normalize')} at its default."
                )
            if isinstance(options.centres, str):
                generations = np.ones_like(generations)
        elif options.adaptive:
            centres = adaptive_centres(moments(), options)
            return centres.reshape(math.prod(centres.shape[:2]), len(generations))
        return options.fixed_centres(generations)[None]


def _moments_of_points(steps: Steps, pooled: bool, drifts: Floats | None) -> Moments:
    """Give the moments of the increments, counting each child of a polytomy as one point."""
    return replace(steps, polytomies=None).moments(pooled, drifts)


def _of_tails(plan: Plan, tails: Tails) -> AngleResults:
    """Give the angles and counts from the extreme directions that the passes collected."""
    (theta, used), total = tails.angles(plan), plan.moments.n_increments
    return AngleResults.of(theta, plan.placement.signs, used, total, tails.surplus)


@dataclass(frozen=True)
class Cloud:
    """The points of one angle. A contrast stands twice, as +c and -c, in generation 1."""

    names: tuple[Hashable, Hashable]
    x: Floats
    y: Floats
    generation: Ints  # of each point
    centres: dict[int, float]  # of each generation that has points; 0 if not normalised
    direction: float  # of the centroid, in degrees; polar angles are measured from it
    n_windows: int
    delta_theta: float
    n_used: int
    sign: int
    method: str  # "difference", "ratio", "raw" or "contrasts"
    options: AngleOptions


def cloud(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    by: Hashable | None = None,
    **keywords: Unpack[AngleKeywords],
) -> dict[Hashable, Cloud]:
    """Give the points that `delta_theta` measures, for each group that has an angle.

    Without `by`, the one label is None.
    """
    options = AngleOptions.parse(keywords)
    names = choose_pair(ds, x, y)
    selection = select(ds, names, options)
    if selection.batch:
        raise TreeDataError(f"This shows one angle. Select along {listing(selection.batch)} first.")
    blocks, statistic = Blocks(selection, by), Angle(options)
    groups, results = blocks.groups, in_memory(blocks, statistic, blocks.forest)
    steps = steps_of(blocks.forest, statistic.options)
    increments = steps.increments(options.pooled)
    placement = place(increments, statistic.centres_of(steps), options.settings(steps.symmetric))
    points, generations = np.array(placement.scaled(increments)), increments.generation

    def one(k: int) -> Cloud:
        """Give the cloud of the k-th group."""
        part = slice(*increments.offsets[k : k + 2])
        (dx, dy, centre), generation = points[:, part], steps.generations[generations[part]]
        if steps.symmetric:
            dx, dy, centre = np.append(dx, -dx), np.append(dy, -dy), np.tile(centre, 2)
            generation = np.ones(len(dx), np.int64)
        px, py = dx + centre, dy + centre
        keep = ~np.isnan(px) & (((px > 0) & (py > 0)) | (options.outside == "keep"))
        generation, first = generation[keep], np.unique(generation[keep], return_index=True)[1]
        return Cloud(
            names,
            px[keep],
            py[keep],
            generation,
            dict(zip(generation[first].tolist(), centre[keep][first].tolist(), strict=True)),
            float(np.degrees(np.arctan2(*placement.centroids[k, ::-1]))),
            angle_kernels.n_windows(float(options.alpha), int(keep.sum())),
            results.delta_theta[0, k].item(),
            results.n_used[0, k].item(),
            placement.signs[k].item(),
            steps.method,
            options,
        )

    labels = [None] if groups is None else pd.Index(groups.labels)
    order = [0] if groups is None else own_order(ds, by, groups.labels).tolist()
    return {labels[k]: one(k) for k in order if results.n_used[0, k]}
