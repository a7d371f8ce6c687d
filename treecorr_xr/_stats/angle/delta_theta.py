"""`delta_theta`: the angle of a dataset, and the points that it is measured on."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import partial
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._codes import N_MOMENTS, SMALL_GENERATIONS, VERTEX_INSIDE
from ..._compiling import read_only
from ..._errors import TreeDataError, listing, warn
from ..._increments import moment_kernels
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
from ..._increments.selection import choose_pair, groups_in, own_order, select
from ..._increments.steps import Moments, Steps
from ..._messages import Message, Option
from ..._typing import Floats, Ints
from ..correlation.likelihood import adaptive_centres
from ..run import in_memory, run
from ..statistic import INNER, Pass, Results, Size, Statistic, Totals, share_of
from . import angle_kernels, window_kernels
from .streaming import TailCounts, Tails, has_long_tails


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

    A smaller angle is a stronger correlation. `test` says whether it is smaller than chance.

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
    widths. `angle_kernels.py` places the points, and `window_kernels.py` measures them.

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
    options = AngleOptions(
        normalize,
        increments,
        division,
        brownian,
        alpha,
        tau,
        sigma,
        centres,
        sign,
        summary,
        outside,
        given=given,
    )
    statistic = Angle(options)
    done = run(ds, x, y, by, statistic)
    result = tidy(done.dataset(statistic, done.results), options)
    return result["delta_theta"].assign_attrs(result.attrs)


def tidy(result: xr.Dataset, options: AngleOptions) -> xr.Dataset:
    """Give the angles their unit, and report the sign only if it was chosen."""
    for name in {"delta_theta", "ci_low", "ci_high", "null_mean"} & result.variables.keys():
        result.variables[name].attrs["units"] = "degrees"
    return result.set_coords("sign") if options.sign == "auto" else result.drop_vars("sign")


@dataclass(frozen=True, kw_only=True)
class AngleResults(Results):
    delta_theta: Floats
    sign: Ints
    flags: Ints = field(metadata=INNER)  # the bits of `_codes` that say why an angle may mislead

    @classmethod
    def of(cls, theta: Floats, counts: Ints, surplus: Ints) -> "AngleResults":
        """Name what the kernel fills. `Steps.surplus` turns counts of points into contrasts."""
        points, dropped, sign, flags = np.moveaxis(counts, -1, 0)
        used = np.maximum(points - surplus[0], points > 0)
        dropped = dropped + points - surplus[1] - used
        return cls(delta_theta=theta, n_used=used, n_dropped=dropped, sign=sign, flags=flags)


@dataclass(frozen=True)
class Angle(Statistic[AngleResults]):
    """Δθ."""

    options: AngleOptions
    name = "delta_theta"

    def compute(self, steps: Steps) -> AngleResults:
        theta, counts = np.empty(steps.shape), np.empty((*steps.shape, 4), np.int64)
        settings = self.options.settings(steps.symmetric)
        x, y = steps.values
        offsets, centres = read_only(steps.offsets), self.centres_of(steps)
        links, longest = steps.links(), int(np.diff(offsets).max(initial=0))
        points = moment_kernels.room(longest, links[2].size > 0)
        work = angle_kernels.scratch(longest, centres.shape[2], steps.symmetric)
        angle_kernels.angles(x, y, links, offsets, centres, settings, points, work, theta, counts)
        return AngleResults.of(theta, counts, steps.surplus())

    def n_passes(self, size: Size) -> int:
        return 1 + has_long_tails(self.options, size)

    def stream(self, totals: Totals) -> Pass:
        moments = totals.points
        centres = self.centres(moments.generations, moments.symmetric, lambda: moments)
        centres = np.broadcast_to(centres, moments.table.shape[:3])
        first = TailCounts if has_long_tails(self.options, totals.size) else Tails
        return first(self.options, totals, centres, AngleResults.of)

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
                    f"normalised. Leave {Option('normalize')} at its default."
                )
            if isinstance(options.centres, str):
                generations = np.ones_like(generations)
        elif options.adaptive:
            return read_only(adaptive_centres(moments(), options), np.float64)
        return read_only(options.fixed_centres(generations)[None, None], np.float64)

    def review(self, results: AngleResults, single: bool) -> None:
        super().review(results, single)
        flags = np.where(results.n_used > 0, results.flags, 0)
        for bit, (kind, text, normalize) in _FLAGS.items():
            if (marked := flags & bit > 0).any():
                remedy = Option("normalize", normalize)
                warn(Message(kind, text, results=share_of(marked), remedy=remedy))


_FLAGS = {
    SMALL_GENERATIONS: (
        "small_generations",
        "{results} mostly on generations of under five increments, which normalising distorts. "
        "Use {remedy}.",
        "pooled",
    ),
    VERTEX_INSIDE: (
        "vertex_inside",
        "{results} on an unnormalised cloud that surrounds the vertex, where a stronger "
        "correlation can give a wider angle. Use {remedy}.",
        "generation",
    ),
}


@dataclass(frozen=True)
class Cloud:
    """Placed increments. A contrast stands twice, as +c and -c, in generation 1."""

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
    groups, statistic = None if by is None else groups_in(selection.ds, by), Angle(options)
    steps, results = in_memory(selection, groups, statistic)
    centres = np.broadcast_to(statistic.centres_of(steps), (*steps.shape, len(steps.generations)))
    labels = [None] if groups is None else pd.Index(groups.labels)
    order = [0] if groups is None else own_order(ds, by, groups.labels).tolist()
    return {
        labels[k]: _placed(names, steps, k, read_only(centres[0, k], np.float64), results, options)
        for k in order
        if results.n_used[0, k]
    }


def _placed(
    names: tuple[Hashable, Hashable],
    steps: Steps,
    group: int,
    centres: Floats,
    results: AngleResults,
    options: AngleOptions,
) -> Cloud:
    start, stop = map(int, steps.offsets[group : group + 2])
    table = np.zeros((len(steps.generations), N_MOMENTS))
    points, placement = moment_kernels.room(stop - start, True), np.zeros((len(table), 5))
    (xs,), (ys,) = steps.values
    n, _, first, last = moment_kernels.prepare(
        xs, ys, steps.links(), start, stop, options.pooled, not steps.symmetric, points, table
    )
    settings = options.settings(steps.symmetric)
    sign, _, ux, uy = angle_kernels.place(table, first, last, centres, settings, placement)
    dx, dy, slot = points[0][:n], points[1][:n], points[2][:n]
    if steps.symmetric:
        dx, dy, slot = np.concatenate([dx, -dx]), np.concatenate([dy, -dy]), np.tile(slot, 2)
    shift_x, shift_y, scale_x, scale_y, centre = placement[slot].T
    px, py = (dx - shift_x) * scale_x + centre, (dy - shift_y) * scale_y + centre
    keep = (scale_x != 0) & (((px > 0) & (py > 0)) | (options.outside == "keep"))
    labels = np.ones_like(steps.generations) if steps.symmetric else steps.generations
    return Cloud(
        names,
        px[keep],
        py[keep],
        labels[slot[keep]],
        {int(labels[g]): float(placement[g, angle_kernels.CENTRE]) for g in np.unique(slot[keep])},
        float(np.degrees(np.arctan2(uy, ux))),
        window_kernels.n_windows(settings.alpha, int(keep.sum())),
        results.delta_theta[0, group].item(),
        results.n_used[0, group].item(),
        sign,
        steps.method,
        options,
    )
