"""Draw resampled increments, or their positions, one row for each resample."""

import numpy as np

from ..._compiling import kernel
from ..._typing import Bools, Floats, Ints


@kernel
def reflections(
    strata: Ints,
    rising: Floats,
    extremes: Ints,
    upper: Bools,
    piece: Ints,
    flipped: Bools,
    out: Floats,
) -> None:
    """Fill `out` (resample, increment) with values whose ranks are mirrored in some pieces.

    `flipped` (resample, piece) marks those pieces. Each stratum is then ranked anew.

    Between the offsets in `strata`, `rising` holds a stratum's sorted values, and `extremes` their
    positions from both ends inwards. `upper` (above the middle) and `piece` follow `extremes`.
    """
    for resample in range(out.shape[0]):
        for s in range(strata.size - 1):
            start, stop = strata[s], strata[s + 1]
            low = start
            for k in range(start, stop):
                at = np.uint64(k)  # Unsigned indices spare the test for wrap-around.
                top = np.int64(upper[at] != flipped[resample, np.uint64(piece[at])])
                rank = low + top * (stop - 1 - k)  # A branch here would be mispredicted.
                out[resample, np.uint64(extremes[at])] = rising[np.uint64(rank)]
                low += 1 - top


@kernel
def rotations(
    strata: Ints, width: Ints, family: Ints, rotate: bool, rng: np.random.Generator, out: Ints
) -> None:
    """Fill `out` (resample, increment) with positions that permute sisters at random.

    `strata` holds the offsets of the strata. A stratum consists of rows of `width[stratum]`
    sisters. Successive rows of one `family` get the same permutation, so that each cell's series
    stays in one piece. With `rotate`, each stratum is also shifted cyclically by whole rows.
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
    strata: Ints,
    units: Ints,
    first_unit: Ints,
    run: Ints,
    in_pairs: Bools,
    rng: np.random.Generator,
    out: Ints,
) -> None:
    """Fill `out` (resample, increment) with the positions of a block bootstrap of each stratum.

    A unit is a family or a single increment, and a block is `run[stratum]` successive units.
    `units` holds the offsets of the units, and `first_unit` those of the strata among the units.
    Blocks wrap around, and the last one is cut to fit. `in_pairs` marks the strata whose blocks are
    single units of two.
    """
    for resample in range(out.shape[0]):
        for s in range(run.size):
            target, stop = strata[s], strata[s + 1]
            first, length = first_unit[s], run[s]
            n_units = first_unit[s + 1] - first
            if in_pairs[s]:  # The usual case, two sisters, needs no look at `units`.
                for at in range(np.uint64(target), np.uint64(stop), np.uint64(2)):
                    elder = target + 2 * int(rng.random() * n_units)
                    out[resample, at], out[resample, at + np.uint64(1)] = elder, elder + 1
                continue
            while target < stop:
                drawn = int(rng.random() * n_units)
                for _ in range(length):
                    source = units[np.uint64(first + drawn)]
                    end = units[np.uint64(first + drawn + 1)]
                    while source < end and target < stop:
                        out[resample, np.uint64(target)] = source
                        source, target = source + 1, target + 1
                    drawn = drawn + 1 if drawn + 1 < n_units else 0
