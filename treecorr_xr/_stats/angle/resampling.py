"""Resamples of one result's increments that keep what ties them to each other.

A family is the increments of one mother's daughters.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from ..._compiling import read_only
from ..._increments.covariates import Projection, crossed
from ..._typing import Array, Bools, Floats, Ints
from . import resampling_kernels
from .delta_theta import Angle
from .sample import POSITION, AngleMeter, Sample, Side

Job = Callable[[], Floats]
"""Gives the angles of some resamples. Its random numbers are drawn already, so any thread may."""

Move = Callable[[int], Callable[[], Side]]
"""Draws the random numbers for that many rearrangements, and gives what makes them."""

PIECES = 16
"""Small families are joined into pieces, each of at most one in this many increments."""

FEW, VERY_FEW = 12, 6
"""With this few families of series, mirroring them alone could not give a small p-value."""

LEAST_PEERS, WIDEST_PEERS = 4, 2.000001
"""A polytomy's children trade among this many, if their variances lie within this factor."""

LEAST_DRAWN = 8
"""The bootstrap draws whole families from a stratum that has this many."""


def null(sample: Sample, angle: Angle, n_resamples: int, rng: np.random.Generator) -> Iterator[Job]:
    """Pair x with y anew, so that y does not follow x.

    Each stratum keeps its own values. Steps across a division, which are often far larger than
    those inside a cell, form strata of their own. So do the levels of `given=`'s finest factor,
    whose means then stay 0, and whatever else was taken out of the data is taken out of each
    resample too.
    """
    own = sample.sorted("generation", "family", "age", "cell")
    meter, projection = AngleMeter(own, angle), own.projection()
    own.columns["level"] = own.columns["inner"] = (own.columns["age"] > 0).astype(np.int64)
    if projection is not None and len(projection.factors) > 1:
        own.columns["level"] = crossed(own.columns["inner"], projection.factors[0])
    sizes = np.diff(own.offsets("generation", "family"))
    families = sizes.sum() ** 2 / (sizes**2).sum() if own.series else np.inf
    move_x = _turning(own, rng, families < VERY_FEW) if families < FEW else _staying(own.x)
    if own.source.symmetric:
        move_y = _trading(own, rng) if "weight" in own.columns else _flipping(own, rng)
    else:
        move_y = _mirroring(own, rng) if families >= VERY_FEW else _staying(own.y)

    def job(count: int, draw_x: Callable[[], Side], draw_y: Callable[[], Side]) -> Floats:
        x, y = draw_x(), draw_y()
        if projection is not None:
            x, y = _residuals(projection, x, own.x, own), _residuals(projection, y, own.y, own)
        return meter.angles(x, y, count)

    for count in own.portions(n_resamples):
        yield partial(job, count, move_x(count), move_y(count))


def _residuals(projection: Projection, side: Side, observed: Floats, own: Sample) -> Side:
    """Adjust resamples anew. They keep the data's mean, which is 0 unless nothing is normalised."""
    mean = observed.mean() if projection.factors else 0.0
    root = np.sqrt(own.columns.get("weight", 1))
    values = side.values if side.taken is None else side.whole(len(side.taken))
    return Side(projection(((values - mean) * root).T, 1e-4).T / root + mean)


def _staying(values: Floats) -> Move:
    return lambda count: partial(Side, values[None])


def _flipping(own: Sample, rng: np.random.Generator) -> Move:
    """Change the signs of y. Contrasts are independent, and each one's sign is arbitrary."""

    def flipped(lots: Floats) -> Side:
        return Side(np.copysign(1, lots - 0.5) * own.y)

    return lambda count: partial(flipped, rng.random((count, len(own.y))))


def _trading(own: Sample, rng: np.random.Generator) -> Move:
    """Let children of like variance trade their values of y, given departures in that order.

    That holds for any distribution, where a change of sign would turn rare counts into rare gaps.
    A family in which none can trade changes its sign as a whole, as two sisters do.
    """
    families, variance, weight = (
        own.offsets("family"),
        own.columns["variance"],
        own.columns["weight"],
    )
    family, peers = own.columns["family"], _peers(families, variance)
    sizes = np.diff(peers)
    rigid = np.maximum.reduceat(np.repeat(sizes, sizes), families[:-1]) == 1
    deviation = np.sqrt(weight * variance)
    gaps = own.y * deviation

    def traded(taken: Array, flipped: Bools) -> Side:
        moved = gaps[taken]
        shift = np.add.reduceat((moved - gaps) * (1 - weight), families[:-1], axis=1)
        return Side((moved - shift[:, family]) * np.where(flipped, -1, 1)[:, family] / deviation)

    def move(count: int) -> Callable[[], Side]:
        taken = np.empty((count, len(gaps)), POSITION)
        resampling_kernels.rotations(peers, read_only(sizes), read_only(family), False, rng, taken)
        return partial(traded, taken, rigid & (rng.random((count, len(rigid))) < 0.5))

    return move


def _peers(families: Ints, variance: Floats) -> Ints:
    """Cut each family, whose variances rise, into runs of about √k children. Ties are not cut."""
    cuts, values = [], variance.tolist()
    for start, stop in itertools.pairwise(families.tolist()):
        cuts.append(start)
        enough = max(LEAST_PEERS, math.sqrt(stop - start))
        for k in range(start + 1, stop):
            full = k - cuts[-1] >= enough and values[k] > values[k - 1] * (1 + 1e-6)
            if full or values[k] > values[cuts[-1]] * WIDEST_PEERS:
                cuts.append(k)
    return np.array([*cuts, len(values)])


def _mirroring(own: Sample, rng: np.random.Generator) -> Move:
    """Turn y upside down in random pieces of the tree.

    Whatever ties the increments of one piece stays, and a large step of y stays beside a large
    step of x. Ranks are mirrored, not values, so that a skew stays too.
    """
    n = len(own.y)
    own.columns.update(y=own.y, lot=rng.random(n), place=np.arange(n))
    ranked = own.sorted("stratum", "level", "y", "lot")
    strata, rising = ranked.offsets("stratum", "level"), ranked.columns["place"]
    start, stop = (np.repeat(ends, np.diff(strata)) for ends in (strata[:-1], strata[1:]))
    # Chance decides which of two opposite ranks counts as the more extreme.
    score = np.arange(n) - (start + stop - 1) / 2 + (rng.random(n) - 0.5) / 2
    order = np.lexsort((-np.abs(score), start))
    extremes, upper, piece = rising[order], score[order] > 0, _pieces(own)[rising[order]]

    def mirrored(flipped: Bools) -> Side:
        taken = np.empty((len(flipped), n), POSITION)
        resampling_kernels.reflections(strata, rising, extremes, upper, piece, flipped, taken)
        return Side(own.y[None], taken)

    n_pieces = piece.max() + 1
    return lambda count: partial(mirrored, rng.random((count, n_pieces)) < 0.5)


def _pieces(own: Sample) -> Ints:
    """Cut the tree into connected pieces, given increments in the order of their families.

    From the tips up, a family joins its mother's while there is room. A polytomy that is too large
    by itself is cut into equal stretches; series are never cut.
    """
    n, offsets = len(own.x), own.offsets("generation", "family")
    room, sizes = int(max(2, min(n / PIECES, 3 * np.sqrt(n)))), np.diff(offsets)
    family = np.repeat(np.arange(len(sizes)), sizes)
    cells, first = np.unique(own.columns["cell"], return_index=True)
    mothers = pd.Index(cells).get_indexer(pd.Index(own.columns["family"][offsets[:-1]]))
    above = np.where(mothers < 0, -1, family[first[mothers]]).tolist()
    held, head = sizes.tolist(), list(range(len(sizes)))
    for k in reversed(range(len(head))):
        if 0 <= above[k] < k and held[above[k]] + held[k] <= room:
            held[above[k]] += held[k]
            head[k] = above[k]
    for k in range(len(head)):
        head[k] = head[head[k]]
    stretches = np.ones_like(sizes) if own.series else -(-sizes // room)
    stretch = (np.arange(n) - offsets[family]) * stretches[family] // sizes[family]
    return np.asarray(pd.factorize(np.cumsum(stretches)[head][family] - stretch)[0], np.int64)


def widening(sample: Sample) -> float:
    """Give the factor by which the null's angles spread too little, for one value per cell.

    A value that is not inherited is in its cell's increment and, negated, in her daughters'. Where
    they lie in different pieces, mirroring cuts that tie, and so leaves its share out of the
    variance of Σxy. That share is the product of the ties in x and in y.
    """
    if sample.series or sample.source.symmetric:
        return 1.0
    own = sample.sorted("generation", "family", "age", "cell")
    cells, first = np.unique(own.columns["cell"], return_index=True)
    mothers = pd.Index(cells).get_indexer(pd.Index(own.columns["family"]))
    daughters = np.flatnonzero(mothers >= 0)
    if len(daughters) < 2:
        return 1.0
    mothers, families = first[mothers[daughters]], own.offsets("generation", "family")[:-1]
    stratum = np.unique(own.columns["stratum"], return_inverse=True)[1]
    n, sizes = len(own.x), np.diff(families, append=len(own.x))
    sisters = int((sizes * (sizes - 1)).sum())
    down = across = 1.0
    for values in (own.x, own.y):
        z = values / np.abs(values).max()
        z = z - (np.bincount(stratum, z) / np.bincount(stratum))[stratum]
        spread = np.sqrt(np.bincount(stratum, z * z) / np.bincount(stratum))
        z /= np.where(spread > 0, spread, 1)[stratum]
        down *= np.mean(z[daughters] * z[mothers])
        across *= ((np.add.reduceat(z, families) ** 2).sum() - (z * z).sum()) / max(sisters, 1)
    piece, down = _pieces(own), max(down, 0)
    cut = np.count_nonzero(piece[daughters] != piece[mothers])
    kept = n + 2 * down * (len(daughters) - cut) + max(across, 0) * sisters
    return math.sqrt(1 + 2 * down * cut / kept)


def _turning(own: Sample, rng: np.random.Generator, rotate: bool) -> Move:
    """Let sisters trade their series of x, and if asked, rotate each stratum's series too.

    Both move rows, which hold the increments of sisters at one age. Rotating gives many more
    arrangements, but cuts the ties along a series in a few places.
    """
    widths = np.diff(own.offsets("generation", "family", "age"))
    own.columns.update(width=np.repeat(widths, widths), place=np.arange(len(own.x)))
    keys = ("stratum", "inner", "width") if rotate else ("stratum", "width")
    rows = own.sorted(*keys)
    strata, place = rows.offsets(*keys), rows.columns["place"]
    width, family = read_only(rows.columns["width"][strata[:-1]]), read_only(rows.columns["family"])

    back = np.argsort(place)

    def turned(taken: Array) -> Side:
        return Side(own.x[place][None], np.ascontiguousarray(taken[:, back]))

    def move(count: int) -> Callable[[], Side]:
        taken = np.empty((count, len(place)), POSITION)
        resampling_kernels.rotations(strata, width, family, rotate, rng, taken)
        return partial(turned, taken)

    return move


def bootstrap(
    sample: Sample, angle: Angle, n_resamples: int, rng: np.random.Generator
) -> Iterator[Job]:
    """Draw pairs with replacement inside each stratum.

    Whole families are drawn where there are enough. Otherwise the n increments are drawn in
    blocks of ∛n if they form series, and one by one if they do not.
    """
    own = sample.sorted("stratum", "generation", "family", "cell", "age")
    strata, families = own.offsets("stratum"), own.offsets("stratum", "family")
    sizes = np.diff(strata)
    few = (np.diff(np.searchsorted(families, strata)) < LEAST_DRAWN) | own.source.symmetric
    units = np.union1d(families, np.flatnonzero(np.repeat(few, sizes)))
    run = read_only(np.where(few & own.series, np.ceil(np.cbrt(sizes)), 1))
    meter, first_unit = AngleMeter(own, angle), np.searchsorted(units, strata)
    in_pairs = np.logical_and.reduceat(np.diff(units) == 2, first_unit[:-1]) & (run == 1)
    for count in own.portions(n_resamples):
        taken = np.empty((count, len(own.y)), POSITION)
        resampling_kernels.blocks(strata, units, first_unit, run, in_pairs, rng, taken)
        yield partial(meter.angles, Side(own.x[None], taken), Side(own.y[None], taken), count)
