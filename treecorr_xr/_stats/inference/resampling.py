"""Resamples of one result's increments that keep what ties them to each other.

A family is the increments of one mother's daughters.
"""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd

from ... import _kernels as kernels
from ..._kernels import read_only
from ..._typing import Floats, Ints
from ..increments.projection import Projection, crossed
from ..increments.steps import Steps
from .sample import Sample

Move = Callable[[int], Ints]
"""Draws that many rearrangements, as positions (resample, increment)."""

PIECES = 16
"""Small families are joined into pieces, each of at most one in this many increments."""

FEW, VERY_FEW = 12, 6
"""With this few families of series, mirroring them alone could not give a small p-value."""

LEAST_PEERS, WIDEST_PEERS = 4, 2.000001
"""A polytomy's children trade among this many, if their variances lie within this factor."""

LEAST_DRAWN = 8
"""The bootstrap draws whole families from a stratum that has this many."""


def null(sample: Sample, n_resamples: int, rng: np.random.Generator) -> Iterator[Steps]:
    """Pair x with y anew, so that y does not follow x.

    Each stratum keeps its own values. Steps across a division, which are often far larger than
    those inside a cell, form strata of their own. So do the levels of `given=`'s finest factor,
    whose means then stay 0, and whatever else was taken out of the data is taken out of each
    resample too.
    """
    own = sample.sorted("generation", "family", "age", "cell")
    projection = own.projection()
    own.columns["inner"] = (own.columns["age"] > 0).astype(np.int64)
    if projection is not None and len(projection.factors) > 1:
        own.columns["level"] = crossed(own.columns["inner"], projection.factors[0])
    else:
        own.columns["level"] = own.columns["inner"]
    sizes = np.diff(own.offsets("generation", "family"))
    families = sizes.sum() ** 2 / (sizes**2).sum() if own.series else np.inf
    move_x = _turning(own, rng, families < VERY_FEW) if families < FEW else None
    move_y = _mirroring(own, rng) if families >= VERY_FEW and not own.source.symmetric else None
    trade = _trading(own, rng) if "weight" in own.columns else None
    for count in own.portions(n_resamples):
        x, y = (
            np.tile(values, (count, 1)) if move is None else values[move(count)]
            for values, move in ((own.x, move_x), (own.y, move_y))
        )
        if trade is not None:
            y = trade(count)
        elif own.source.symmetric:  # Contrasts are independent, and each one's sign is arbitrary.
            y[rng.random(y.shape) < 0.5] *= -1
        if projection is not None:
            x, y = (_residuals(projection, *pair, own) for pair in ((x, own.x), (y, own.y)))
        yield own.steps(x, y)


def _residuals(projection: Projection, resamples: Floats, observed: Floats, own: Sample) -> Floats:
    """Adjust resamples anew. They keep the data's mean, which is 0 unless nothing is normalised."""
    mean = observed.mean() if projection.factors else 0.0
    root = np.sqrt(own.columns.get("weight", 1))
    return np.asarray(projection(((resamples - mean) * root).T, 1e-4).T / root + mean)


def _trading(own: Sample, rng: np.random.Generator) -> Callable[[int], Floats]:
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

    def trade(count: int) -> Floats:
        taken = np.empty((count, len(gaps)), np.int64)
        kernels.resampling.rotations(peers, read_only(sizes), read_only(family), False, rng, taken)
        moved = gaps[taken]
        shift = np.add.reduceat((moved - gaps) * (1 - weight), families[:-1], axis=1)
        sign = np.where(rigid & (rng.random(shift.shape) < 0.5), -1, 1)
        return np.asarray((moved - shift[:, family]) * sign[:, family] / deviation)

    return trade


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

    def move(count: int) -> Ints:
        taken = np.empty((count, n), np.int64)
        kernels.resampling.reflections(strata, rising, extremes, upper, piece, rng, taken)
        return taken

    return move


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

    def move(count: int) -> Ints:
        taken = np.empty((count, len(place)), np.int64)
        kernels.resampling.rotations(strata, width, family, rotate, rng, taken)
        return np.asarray(place[taken[:, np.argsort(place)]])

    return move


def bootstrap(sample: Sample, n_resamples: int, rng: np.random.Generator) -> Iterator[Steps]:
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
    for count in own.portions(n_resamples):
        taken = np.empty((count, len(own.y)), np.int64)
        kernels.resampling.blocks(strata, units, np.searchsorted(units, strata), run, rng, taken)
        yield own.steps(own.x[taken], own.y[taken])
