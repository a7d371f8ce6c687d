"""The permutations and the bootstrap of `test`, which keep the dependence between increments.

A family is the increments of one mother's daughters. A stratum is a set of increments that
exchange values only among themselves: as a rule, one generation.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pandas as pd

from ..._compiling import read_only
from ..._increments.covariates import crossed
from ..._model.topology import locate
from ..._typing import Array, Bools, Floats, Ints
from . import resampling_kernels
from .delta_theta import Angle
from .sample import AngleMeter, Sample

Job = Callable[[], Floats]
"""Gives resamples, or their angles. Its random numbers are drawn already, so any thread may."""

Move = Callable[[int], Job]
"""Draws the random numbers for that many rearrangements, and gives the job that makes them."""

PIECES = 16
"""Small families are joined into pieces, each of at most one in this many increments."""

FEW, VERY_FEW = 12, 6
"""With this few families of series, mirroring them alone could not give a small p-value."""

LEAST_PEERS, WIDEST_PEERS = 4, 2.000001
"""A polytomy's children are permuted in sets of this many, with variances within this factor."""

LEAST_DRAWN = 8
"""The bootstrap draws whole families from a stratum that has this many."""


def null(sample: Sample, angle: Angle, n_resamples: int, rng: np.random.Generator) -> Iterator[Job]:
    """Yield jobs that give the angles of rearranged data, in which x and y are independent.

    Each stratum keeps its values. Steps across a division, which are often far larger than
    those inside a cell, form separate strata. So do the levels of `given=`'s finest factor,
    whose means then stay 0, and whatever else was taken out of the data is taken out of each
    resample too.
    """
    sample = sample.sorted("generation", "family", "age", "cell")
    meter, projection = AngleMeter(sample, angle), sample.projection()
    sample.columns["level"] = sample.columns["inner"] = (sample.columns["age"] > 0).astype(np.int64)
    if projection is not None and len(projection.factors) > 1:
        sample.columns["level"] = crossed(sample.columns["inner"], projection.factors[0])
    sizes = np.diff(sample.offsets("generation", "family"))
    families = sizes.sum() ** 2 / (sizes**2).sum() if sample.series else np.inf
    move_x, move_y = _unchanged(sample.x), _unchanged(sample.y)
    if families < FEW:
        move_x = _swap_series(sample, rng, families < VERY_FEW)
    if sample.source.symmetric:
        move_y = (_swap_in_polytomies if "weight" in sample.columns else _flip_signs)(sample, rng)
    elif families >= VERY_FEW:
        move_y = _mirror_pieces(sample, rng)

    def adjusted(values: Floats, observed: Floats) -> Floats:
        """Take `given=` out of resampled values, and keep the mean of the observed ones."""
        if projection is None:
            return values
        mean = observed.mean() if projection.factors else 0.0
        root = np.sqrt(sample.columns.get("weight", 1))
        return np.asarray(projection(((values - mean) * root).T, 1e-4).T / root + mean)

    def job(draw_x: Job, draw_y: Job) -> Floats:
        return meter.angles(adjusted(draw_x(), sample.x), adjusted(draw_y(), sample.y))

    for count in sample.portions(n_resamples):
        yield partial(job, move_x(count), move_y(count))


def _unchanged(values: Floats) -> Move:
    """Give the move that leaves the values as they are."""
    return lambda count: lambda: values[None]


def _flip_signs(sample: Sample, rng: np.random.Generator) -> Move:
    """Give a move that flips the signs of y at random, since a contrast's sign is arbitrary."""

    def flipped(uniform: Floats) -> Floats:
        return np.copysign(1, uniform - 0.5) * sample.y

    return lambda count: partial(flipped, rng.random((count, len(sample.y))))


def _swap_in_polytomies(sample: Sample, rng: np.random.Generator) -> Move:
    """Give a move that permutes y among those children of a polytomy that have similar variances.

    Each family must be sorted by variance. A permutation is valid for any distribution, whereas
    flipping signs would reverse the skew of rare counts. A family without similar children flips
    its sign as a whole, as two sisters do.
    """
    families = sample.offsets("family")
    variance, weight = sample.columns["variance"], sample.columns["weight"]
    family, peers = sample.columns["family"], _similar_children(families, variance)
    sizes = np.diff(peers)
    rigid = np.maximum.reduceat(np.repeat(sizes, sizes), families[:-1]) == 1
    deviation = np.sqrt(weight * variance)
    gaps = sample.y * deviation

    def traded(taken: Array, flipped: Bools) -> Floats:
        """Give the permuted y (resample, increment), centred again within each family."""
        moved = gaps[taken]
        shift = np.add.reduceat((moved - gaps) * (1 - weight), families[:-1], axis=1)
        moved -= shift[:, family]
        return np.asarray(moved * np.where(flipped, -1, 1)[:, family] / deviation)

    def move(count: int) -> Job:
        taken = np.empty((count, len(gaps)), np.int64)
        resampling_kernels.rotations(peers, read_only(sizes), read_only(family), False, rng, taken)
        return partial(traded, taken, rigid & (rng.random((count, len(rigid))) < 0.5))

    return move


def _similar_children(families: Ints, variance: Floats) -> Ints:
    """Cut each family of k children into runs of about √k with similar variances.

    `families` holds the offsets of the families, within which `variance` rises. Equal variances
    stay in one run. Returns the offsets of the runs.
    """
    cuts, values = [], variance.tolist()
    for start, stop in itertools.pairwise(families.tolist()):
        cuts.append(start)
        enough = max(LEAST_PEERS, math.sqrt(stop - start))
        for k in range(start + 1, stop):
            full = k - cuts[-1] >= enough and values[k] > values[k - 1] * (1 + 1e-6)
            if full or values[k] > values[cuts[-1]] * WIDEST_PEERS:
                cuts.append(k)
    return np.array([*cuts, len(values)])


def _mirror_pieces(sample: Sample, rng: np.random.Generator) -> Move:
    """Give a move that reverses the ranks of y in randomly chosen pieces of the tree.

    The dependence between the increments of one piece stays, and a large step of y stays beside
    a large step of x. Ranks are mirrored, not values, so that a skew stays too.
    """
    n = len(sample.y)
    sample.columns.update(y=sample.y, tiebreak=rng.random(n), place=np.arange(n))
    ranked = sample.sorted("stratum", "level", "y", "tiebreak")
    strata, rising = ranked.offsets("stratum", "level"), ranked.columns["place"]
    start, stop = (np.repeat(ends, np.diff(strata)) for ends in (strata[:-1], strata[1:]))
    # Chance decides which of two opposite ranks counts as the more extreme.
    score = np.arange(n) - (start + stop - 1) / 2 + (rng.random(n) - 0.5) / 2
    order = np.lexsort((-np.abs(score), start))
    extremes, upper, piece = rising[order], score[order] > 0, _pieces(sample)[rising[order]]

    def mirrored(flipped: Bools) -> Floats:
        y = np.empty((len(flipped), n))
        resampling_kernels.reflections(strata, ranked.y, extremes, upper, piece, flipped, y)
        return y

    n_pieces = piece.max() + 1
    return lambda count: partial(mirrored, rng.random((count, n_pieces)) < 0.5)


def _pieces(sample: Sample) -> Ints:
    """Cut the tree into small connected pieces, and give the number of each increment's piece.

    The increments must be sorted by generation and family.

    From the tips up, a family joins its mother's while there is room. A polytomy that is too large
    by itself is cut into equal stretches; series are never cut.
    """
    n, offsets = len(sample.x), sample.offsets("generation", "family")
    room, sizes = int(max(2, min(n / PIECES, 3 * np.sqrt(n)))), np.diff(offsets)
    family = np.repeat(np.arange(len(sizes)), sizes)
    above = np.append(family, -1)[_mothers(sample)[offsets[:-1]]].tolist()
    held, head = sizes.tolist(), list(range(len(sizes)))
    for k in reversed(range(len(head))):
        if 0 <= above[k] < k and held[above[k]] + held[k] <= room:
            held[above[k]] += held[k]
            head[k] = above[k]
    for k in range(len(head)):
        head[k] = head[head[k]]
    stretches = np.ones_like(sizes) if sample.series else -(-sizes // room)
    stretch = (np.arange(n) - offsets[family]) * stretches[family] // sizes[family]
    return np.asarray(pd.factorize(np.cumsum(stretches)[head][family] - stretch)[0], np.int64)


def _mothers(sample: Sample) -> Ints:
    """Give the position of the first increment of each increment's mother, or -1."""
    cells, first = np.unique(sample.columns["cell"], return_index=True)
    return np.append(first, -1)[locate(pd.Index(cells), sample.columns["family"])]


def widening(sample: Sample) -> float:
    """Give the factor, at least 1, by which the spread of the null's angles must be widened.

    It is 1 for series and for contrasts. With one value per cell, noise enters a cell's increment
    and, negated, those of her daughters. Where they lie in different pieces, mirroring destroys
    that correlation, and so understates the variance of Σxy. The missing share is the product of
    the mother-daughter correlations of the increments in x and in y.
    """
    if sample.series or sample.source.symmetric:
        return 1.0
    sample = sample.sorted("generation", "family", "age", "cell")
    mothers, families = _mothers(sample), sample.offsets("generation", "family")[:-1]
    if len(daughters := np.flatnonzero(mothers >= 0)) < 2:
        return 1.0
    mothers = mothers[daughters]
    stratum = np.unique(sample.columns["stratum"], return_inverse=True)[1]
    n, sizes = len(sample.x), np.diff(families, append=len(sample.x))
    sisters = int((sizes * (sizes - 1)).sum())
    down = across = 1.0
    for values in (sample.x, sample.y):
        z = values / np.abs(values).max()
        z = z - (np.bincount(stratum, z) / np.bincount(stratum))[stratum]
        spread = np.sqrt(np.bincount(stratum, z * z) / np.bincount(stratum))
        z /= np.where(spread > 0, spread, 1)[stratum]
        down *= np.mean(z[daughters] * z[mothers])
        across *= ((np.add.reduceat(z, families) ** 2).sum() - (z * z).sum()) / max(sisters, 1)
    piece, down = _pieces(sample), max(down, 0)
    cut = np.count_nonzero(piece[daughters] != piece[mothers])
    kept = n + 2 * down * (len(daughters) - cut) + max(across, 0) * sisters
    return math.sqrt(1 + 2 * down * cut / kept)


def _swap_series(sample: Sample, rng: np.random.Generator, rotate: bool) -> Move:
    """Give a move that swaps sisters' series of x, and with `rotate` shifts them cyclically too.

    Both move rows, which hold the increments of sisters at one age. Rotating gives many more
    arrangements, but cuts the ties along a series in a few places.
    """
    widths = np.diff(sample.offsets("generation", "family", "age"))
    sample.columns.update(width=np.repeat(widths, widths), place=np.arange(len(sample.x)))
    keys = ("stratum", "inner", "width") if rotate else ("stratum", "width")
    rows = sample.sorted(*keys)
    strata, place = rows.offsets(*keys), rows.columns["place"]
    width, family = read_only(rows.columns["width"][strata[:-1]]), read_only(rows.columns["family"])

    back = np.argsort(place)

    def move(count: int) -> Job:
        taken = np.empty((count, len(place)), np.int64)
        resampling_kernels.rotations(strata, width, family, rotate, rng, taken)
        return lambda: rows.x[taken[:, back]]

    return move


def bootstrap(
    sample: Sample, angle: Angle, n_resamples: int, rng: np.random.Generator
) -> Iterator[Job]:
    """Yield jobs that give the angles of increments drawn with replacement within each stratum.

    Whole families are drawn where there are enough. Otherwise the n increments are drawn in
    blocks of ∛n if they form series, and one by one if they do not.
    """
    sample = sample.sorted("stratum", "generation", "family", "cell", "age")
    strata, families = sample.offsets("stratum"), sample.offsets("stratum", "family")
    sizes = np.diff(strata)
    few = (np.diff(np.searchsorted(families, strata)) < LEAST_DRAWN) | sample.source.symmetric
    units = np.union1d(families, np.flatnonzero(np.repeat(few, sizes)))
    run = read_only(np.where(few & sample.series, np.ceil(np.cbrt(sizes)), 1))
    meter, first_unit = AngleMeter(sample, angle), np.searchsorted(units, strata)
    in_pairs = np.logical_and.reduceat(np.diff(units) == 2, first_unit[:-1]) & (run == 1)

    def job(taken: Ints) -> Floats:
        return meter.angles(sample.x.take(taken, mode="clip"), sample.y.take(taken, mode="clip"))

    for count in sample.portions(n_resamples):
        taken = np.empty((count, len(sample.y)), np.int64)
        resampling_kernels.blocks(strata, units, first_unit, run, in_pairs, rng, taken)
        yield partial(job, taken)
