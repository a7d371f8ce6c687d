"""Draw the positions that make up resampled increments. Each row of `out` is one resample."""

import numpy as np

from .._typing import Bools, Ints
from .compiling import kernel


@kernel
def reflections(
    strata: Ints,
    rising: Ints,
    extremes: Ints,
    upper: Bools,
    piece: Ints,
    rng: np.random.Generator,
    out: Ints,
) -> None:
    """Mirror the ranks of each piece, or not, at random, and rank each stratum anew.

    Between the offsets in `strata`, `rising` lists a stratum's positions by value, and `extremes`
    from both ends to the middle. `upper` (above the middle) and `piece` follow `extremes`.
    """
    flipped = np.empty(piece.max() + 1, np.bool_)
    for resample in range(out.shape[0]):
        for k in range(flipped.size):
            flipped[k] = rng.random() < 0.5
        for s in range(strata.size - 1):
            low, high = strata[s], strata[s + 1] - 1
            for k in range(strata[s], strata[s + 1]):
                top = upper[k] != flipped[piece[k]]
                out[resample, extremes[k]] = rising[high if top else low]
                low, high = low + (not top), high - top


@kernel
def rotations(
    strata: Ints, width: Ints, family: Ints, rotate: bool, rng: np.random.Generator, out: Ints
) -> None:
    """Shuffle each row of `width` sisters, and rotate each stratum by whole rows if asked.

    `strata` holds the offsets of the strata. Sisters keep their new places for as long as the rows
    come from one family, so that each cell's series stays in one piece.
    """
    places = np.empty(width.max(), np.int64)
    for resample in range(out.shape[0]):
        for s in range(width.size):
            start, stop, k = strata[s], strata[s + 1], width[s]
            source = start + k * int(rng.random() * ((stop - start) // k)) * rotate
            for target in range(start, stop, k):
                if target == start or source == start or family[source] != family[source - 1]:
                    for j in range(k):
                        other = int(rng.random() * (j + 1)) if j else 0
                        places[j] = places[other]
                        places[other] = j
                for j in range(k):
                    out[resample, target + j] = source + places[j]
                source = source + k if source + k < stop else start


@kernel
def blocks(
    strata: Ints, units: Ints, first_unit: Ints, run: Ints, rng: np.random.Generator, out: Ints
) -> None:
    """Refill each stratum with blocks of `run` successive units, drawn with replacement.

    `units` holds the offsets of the units, and `first_unit` those of the strata among the units.
    Blocks wrap around, and the last one is cut to fit.
    """
    for resample in range(out.shape[0]):
        for s in range(run.size):
            target, stop = strata[s], strata[s + 1]
            n_units = first_unit[s + 1] - first_unit[s]
            while target < stop:
                drawn = int(rng.random() * n_units)
                for _ in range(run[s]):
                    unit = first_unit[s] + drawn
                    for source in range(units[unit], units[unit + 1]):
                        if target < stop:
                            out[resample, target] = source
                            target += 1
                    drawn = drawn + 1 if drawn + 1 < n_units else 0
