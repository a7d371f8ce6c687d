"""Find a drift over the movie in data of one value per cell, such as bleaching or starvation."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._typing import Floats, Ints
from .lines import Lines
from .selection import Forest

LEAST_GAIN = 6.0
"""A drift is taken out if it lowers the AIC of x or of y by this much."""
MOST_WAVES, PER_WAVE = 32, 16
"""The course has up to this many cosines, and one for this many cells."""


def birth_times(forest: Forest, parent: Ints) -> Floats | None:
    """Give the cells' times of birth, or else their mothers' times, as shares of the movie.

    `parent` holds the position of each cell's mother, or -1.
    A cell's own `clock` might be her time of division, which her own lifetime decides.
    """
    births, clock = forest.columns.get("birth_time"), forest.columns.get("clock")
    if births is None and clock is not None:
        births = np.where(parent < 0, clock, clock[parent])
    return None if births is None else _shares(pd.Series(births))


def _shares(times: "pd.Series[float]") -> Floats:
    """Rescale times linearly, so that the earliest is 0 and the latest is 1."""
    return np.asarray((times - times.min()) / (times.max() - times.min()), np.float64)


def cosines(births: Floats, n_steps: int) -> Floats:
    """Give waves (cell, wave) over the time of birth, which swing faster where many are born."""
    place = (_shares(times := pd.Series(births)) + _shares(times.rank())) / 2
    return np.cos(np.pi * np.outer(place, np.arange(1, min(n_steps // PER_WAVE, MOST_WAVES) + 1)))


def waves_needed(waves: Floats, residuals: Floats, generation: Ints) -> Ints:
    """Give for each column of residuals (step, column) the number of waves (step, wave) it needs.

    That is 0 for a column without a drift, and for all if over a tenth of the waves are unknown.
    """
    if not waves.size or np.isnan(waves[:, 0]).mean() > 0.1:
        return np.zeros(residuals.shape[1], np.int64)
    basis, centred = (
        (table - table.groupby(generation).transform("mean")).fillna(0).to_numpy()
        for table in map(pd.DataFrame, (waves, residuals))
    )
    (q, r), counts = np.linalg.qr(basis), np.arange(1, waves.shape[1] + 1)
    explained = np.cumsum((q.T @ centred) ** 2 * (abs(r.diagonal()) > 1e-6)[:, None], 0)
    left = np.maximum(1 - explained / np.square(centred).sum(0).clip(1e-300), 1e-12)
    gains = -len(centred) * np.log(left) - 2 * counts[:, None]
    # The AIC stops where a wave matters little to one variable, but several share what is left.
    return np.asarray(2 * counts[gains.argmax(0)] * (gains.max(0) > LEAST_GAIN))


def with_drift(lines: Lines, ends: Ints, residuals: Floats) -> Lines | None:
    """Add a smooth course over the time of birth to the design, or give None if there is no drift.

    `residuals` (step, [x, y]) are those of the regression on the mother, for the cells `ends`.
    """
    if np.isnan(lines.birth).all():
        return None
    waves = cosines(np.where(lines.present, lines.birth, np.nan), len(ends))
    count = waves_needed(waves[ends], residuals, lines.generation[ends]).max()
    added = {f"birth_time, wave {k}": wave[None] for k, wave in enumerate(waves.T[:count])}
    design = replace(lines.design, covariates=lines.design.covariates | added)
    return replace(lines, design=design) if count else None
