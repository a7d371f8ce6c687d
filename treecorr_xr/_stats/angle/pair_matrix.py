"""The angles between every variable of one array and every variable of another.

Variables with the same gaps are normalised once, and a kernel then pairs them. Any other pair is
measured as `delta_theta` would, because each of the two then loses the other's gaps too.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._compiling import read_only
from ..._increments.differences import steps_of
from ..._increments.options import AngleOptions, IncrementOptions
from ..._increments.selection import Forest
from ..._progress import progress
from ..._threads import in_threads
from ..._typing import Array, Floats, Ints
from . import angle_kernels
from .delta_theta import Angle
from .placement import place

RESULT = np.dtype([("delta_theta", "f8"), ("sign", "i8"), ("n_used", "i8"), ("n_dropped", "i8")])

_ROWS = 32
"""How many variables one job pairs with the others; they stay in the processor's cache."""

_VALUES = 2**20
"""How many values of the other variables a job takes, so that an interrupt need not wait."""

Job = Callable[[], None]


def is_symmetric(options: IncrementOptions) -> bool:
    """Tell whether swapping x and y leaves the angle unchanged, as it does with `sign=1`."""
    return getattr(options, "sign", 1) == 1


def pair_matrix(
    forest: Forest, options: AngleOptions, *sides: Array, threads: bool = False
) -> Array:
    """Give the angle of each variable of one array with each variable of another.

    `sides` are one or two arrays (..., variable, node[, time]); a single one is paired with itself.
    Returns records of the type `RESULT`, of shape (group, ..., first variable, second variable).
    `threads` takes all cores and shows the progress.
    """
    axis = sides[0].ndim - (2 if forest.times is None else 3)
    lead, n_a, n_b = sides[0].shape[:axis], sides[0].shape[axis], sides[-1].shape[axis]
    out = np.empty((forest.n_groups, *lead, n_a, n_b), RESULT)
    half = len(sides) == 1 and is_symmetric(options)
    wanted = np.triu(np.ones((n_a, n_b), bool), 0 if half else -n_a)
    for at in np.ndindex(lead):
        jobs = dict(_jobs(forest, options, [side[at] for side in sides], wanted, half, out[:, *at]))
        done = in_threads(jobs) if threads else (job() for job in jobs)
        with progress("pairs", sum(jobs.values()), show=threads) as advance:
            for size, _ in zip(jobs.values(), done, strict=True):
                advance(size)
    if half:
        for row in range(n_a):
            out[..., row + 1 :, row] = out[..., row, row + 1 :]
    return out


def _jobs(
    forest: Forest, options: AngleOptions, sides: list[Array], wanted: Array, half: bool, out: Array
) -> Iterator[tuple[Job, int]]:
    """Yield short jobs that fill `out` (group, a, b) in any order, each with its number of pairs.

    `sides` holds the values (variable, node[, time]) of a and of b, or one array for both. `wanted`
    (a, b) marks the pairs to measure, and `half` says that the upper triangle is enough.
    """
    n_matched = np.zeros(wanted.shape, np.min_scalar_type(forest.n_groups))
    sets = [_same_gaps(forest, options, side) for side in sides]
    for group, gaps in sets[0].keys() & sets[-1].keys():
        a, b = sets[0][group, gaps], sets[-1][group, gaps]
        n_matched[np.ix_(a.members, b.members)] += 1
        at_once = max(_VALUES // max(len(a.centre), 1), 1)
        for rows in _slices(0, len(a.members), _ROWS):
            for columns in _slices(rows.start * half, len(b.members), at_once):
                job = partial(_normalised_pairs, a, b, rows, columns, half, options, out[group])
                yield job, len(a.members[rows]) * len(b.members[columns])
    # A pair that both kinds of job cover gets the same result from each.
    left = wanted & (n_matched < forest.n_groups)
    at_once = max(_VALUES // max(math.prod(sides[0].shape[1:]), 1), 1)
    for row in np.flatnonzero(left.any(1)).tolist():
        others = np.flatnonzero(left[row])
        for some in np.split(others, range(at_once, len(others), at_once)):
            yield (
                partial(_plain_pairs, forest, options, sides, row, some, out),
                len(some) * len(out),
            )


@dataclass(frozen=True)
class _SameGaps:
    """The normalised increments, in one group, of variables with the same missing values.

    Pairing two of them drops no further increment, so each needs normalising only once.
    """

    members: Ints
    scaled: Floats  # (member, increment)
    centre: Floats
    n_used: int
    n_dropped: int


def _same_gaps(
    forest: Forest, options: AngleOptions, values: Array
) -> dict[tuple[int, bytes], _SameGaps]:
    """Normalise each variable alone, and collect those that have the same missing values.

    The keys are a group's code and the packed pattern of missing values. The result is empty if the
    options do not allow normalising one variable at a time.
    """
    if options.normalize is None or options.adaptive or options.outside == "drop":
        return {}
    steps, angle = steps_of(replace(forest, values=[values]), options), Angle(options)
    centres, settings = angle.centres_of(steps), options.settings(steps.symmetric)
    if not (centres > 0).all():
        return {}
    scaled = np.full(steps.values[0].shape, np.nan)
    for part in _slices(0, len(values), max(2**16 // max(len(steps.previous), centres.size), 1)):
        results = range(part.start * forest.n_groups, part.stop * forest.n_groups)
        increments = steps.increments(options.pooled, results=results, traced=True)
        at = increments.result // max(forest.n_groups, 1), increments.ends
        scaled[part][at] = place(increments, centres, settings).scaled(increments)[0]
    alone, found = angle.compute(steps), {}
    # A contrast also depends on which tips lie below it, and a residual on all the others.
    linked = steps.symmetric or steps.adjustment is not None
    raw_gaps = np.packbits(np.isfinite(values).reshape(len(values), -1) & linked, axis=1)
    for group in range(forest.n_groups):
        part, members = slice(*steps.offsets[group : group + 2]), defaultdict(list)
        present = ~np.isnan(scaled[:, part])
        for variable, gaps in enumerate(np.hstack([np.packbits(present, axis=1), raw_gaps])):
            members[gaps.tobytes()].append(variable)
        for pattern, variables in members.items():
            used = part.start + np.flatnonzero(present[variables[0]])
            points = scaled[np.ix_(variables, used)]
            centre = centres[0, steps.columns["generation"][used]]
            if steps.symmetric:
                points, centre = np.hstack([points, -points]), np.tile(centre, 2)
            counts = alone.n_used[variables[0], group], alone.n_dropped[variables[0], group]
            found[group, pattern] = _SameGaps(
                np.array(variables), read_only(points, float), centre, *counts
            )
    return found


def _normalised_pairs(
    a: _SameGaps,
    b: _SameGaps,
    rows: slice,
    columns: slice,
    half: bool,
    options: AngleOptions,
    out: Array,
) -> None:
    """Write into `out` the angles between some variables of a and some of b."""
    at = np.ix_(a.members[rows], b.members[columns])
    first = (np.arange(len(a.members))[rows] - columns.start) * half
    theta, signs = (np.empty((at[0].size, at[1].size), kind) for kind in (float, np.int64))
    x, y, settings = a.scaled[rows], b.scaled[columns], options.settings(False)
    angle_kernels.pair_angles(x, y, a.centre, first, settings, theta, signs)
    out["delta_theta"][at], out["sign"][at] = theta, signs
    out["n_used"][at], out["n_dropped"][at] = a.n_used, a.n_dropped


def _plain_pairs(
    forest: Forest, options: AngleOptions, sides: list[Array], row: int, others: Ints, out: Array
) -> None:
    """Write into `out` the angles of the variable `row` with the variables `others`.

    Each pair is normalised on its own, as in `delta_theta`.
    """
    y = sides[-1][others]
    values = [np.broadcast_to(sides[0][row], y.shape), y]
    found = Angle(options).compute(steps_of(replace(forest, values=values), options))
    for name, array in vars(found).items():
        out[name][:, row, others] = array.T


def _slices(start: int, stop: int, size: int) -> Iterator[slice]:
    return (slice(k, min(k + size, stop)) for k in range(start, stop, size))
