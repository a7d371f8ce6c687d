"""What follows from tables of moments (..., generation, moment)."""

import numpy as np

from ..._codes import COUNT, MEAN_X, MEAN_Y, N_MOMENTS, NOISE_X, NOISE_Y, SXX, SXY, SYY
from ..._typing import Bools, Floats

LEAST_POOLED = 100

ALIKE = 0.1
"""Generations count as alike unless a test at this level tells them apart."""


def has_spread(table: Floats) -> Bools:
    """Mark the rows of moments that have two increments, and more than rounding in x and y."""
    n, sxx, syy = table[..., COUNT], table[..., SXX], table[..., SYY]
    beyond_noise = (sxx > n * table[..., NOISE_X] ** 2) & (syy > n * table[..., NOISE_Y] ** 2)
    return np.asarray((n >= 2) & beyond_noise & np.isfinite(sxx + syy))


def pool(table: Floats) -> Floats:
    """Merge the generations' moments (..., generation, moment) into one row (..., 1, moment)."""
    whole = np.zeros((*table.shape[:-2], 1, N_MOMENTS))
    n = table[..., COUNT]
    whole[..., COUNT] = total = n.sum(-1, keepdims=True)
    gaps = []
    for column in (MEAN_X, MEAN_Y):
        whole[..., column] = (n * table[..., column]).sum(-1, keepdims=True) / np.maximum(total, 1)
        gaps.append(table[..., column] - whole[..., column])
    for column, a, b in ((SXX, 0, 0), (SYY, 1, 1), (SXY, 0, 1)):
        whole[..., column] = (table[..., column] + n * gaps[a] * gaps[b]).sum(-1, keepdims=True)
    whole[..., NOISE_X:] = table[..., NOISE_X:].max(-2, keepdims=True, initial=0)
    return whole


def usable(table: Floats, pooled: bool | Bools) -> Floats:
    """Zero the generations that normalising would drop. `pooled` may differ between tables."""
    keep = np.where(np.asarray(pooled)[..., None], has_spread(pool(table)), has_spread(table))
    return np.where(keep[..., None], table, 0)


def correlations(table: Floats) -> Floats:
    """Give Pearson's r of each row of moments, and NaN where there is no spread."""
    spread = np.sqrt(np.abs(table[..., SXX])) * np.sqrt(np.abs(table[..., SYY]))
    return np.asarray(np.clip(table[..., SXY] / np.where(has_spread(table), spread, np.nan), -1, 1))


def worth_pooling(table: Floats) -> Bools:
    """Mark the tables whose generations should share their means and deviations in a fit.

    A small tree gains little by it, and its interval would be too narrow. That leaves the tables
    that are large, or whose generations are too small to stand alone, and of these the `alike`.
    """
    n = table[..., COUNT]
    total = n.sum(-1)
    return np.asarray(alike(table) & ((total >= LEAST_POOLED) | (total < 3 * (n > 0).sum(-1))))


def alike(table: Floats) -> Bools:
    """Mark the tables whose generations agree in the means and the deviations of x and y.

    Means are judged by an analysis of variance, deviations by Bartlett's test.
    """
    from scipy import special

    n, whole = table[..., COUNT], pool(table)[..., 0, :]
    free = np.maximum(n - 1, 0)
    total, k_means, k_spreads = free.sum(-1), (n > 0).sum(-1) - 1, (n > 1).sum(-1) - 1
    differ = np.zeros(total.shape, bool)
    with np.errstate(all="ignore"):  # A test that cannot be made gives NaN, and so no verdict.
        for column in (SXX, SYY):
            squares = np.maximum(table[..., column], 0)
            within = squares.sum(-1)
            ratio = (whole[..., column] - within) / k_means / (within / total)
            differ |= (special.fdtrc(k_means, total, ratio) < ALIKE) & (k_means > 0)
            logs = np.where(n > 1, free * np.log(squares / free), 0).sum(-1)
            scale = 1 + (np.where(n > 1, 1 / free, 0).sum(-1) - 1 / total) / (3 * k_spreads)
            spread = (total * np.log(within / total) - logs) / scale
            differ |= (special.chdtrc(k_spreads, spread) < ALIKE) & (k_spreads > 0)
    return ~differ
