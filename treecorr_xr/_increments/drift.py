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


def birth_times(forest: Forest) -> Floats | None:
    """Give the cells' times of birth, or else their mothers' times, as shares of the movie.

    A cell's own `clock` might be her time of division, which her own lifetime decides.
    """
    births, clock, parent = (forest.columns.get(k) for k in ("birth_time", "clock", "above"))
    if births is None and clock is not None and parent is not None:
        births = np.where(parent < 0, clock, clock[parent])
    return None if births is None else _shares(pd.Series(births))


def _shares(times: "pd.Series[float]") -> Floats:
    """Rescale times linearly, so that the earliest is 0 and the latest is 1."""
    return np.asarray((times - times.min()) / (times.max() - times.min()), np.float64)


def with_drift(lines: Lines, ends: Ints, residuals: Floats) -> Lines | None:
    """Give the lines with covariates for a drift over the time of birth, or None if there is none.

    The drift is sought in the `residuals` (step, [x, y]) of the steps that end at `ends`.

    The course is a sum of cosines, which swing faster where many cells are born.
    """
    if not np.isfinite(lines.birth[ends]).mean() > 0.9 or len(ends) < PER_WAVE:
        return None
    births = pd.Series(lines.birth).where(lines.present)
    place = (_shares(births) + _shares(births.rank())) / 2
    counts = np.arange(1, min(len(ends) // PER_WAVE, MOST_WAVES) + 1)
    waves = np.cos(np.pi * np.outer(place, counts))
    # Residuals have no mean in any generation, so the waves must lose theirs too.
    basis = pd.DataFrame(waves[ends])
    basis -= basis.groupby(lines.generation[ends]).transform("mean")
    q, r = np.linalg.qr(basis.fillna(0))
    explained = np.cumsum((q.T @ residuals) ** 2 * (abs(r.diagonal()) > 1e-6)[:, None], 0)
    left = np.maximum(1 - explained / np.square(residuals).sum(0), 1e-12)
    gains = -len(ends) * np.log(left) - 2 * counts[:, None]
    if not gains.max() > LEAST_GAIN:
        return None
    # The AIC stops where a wave matters little to one variable, but x and y share what is left.
    count = 2 * counts[gains.argmax(0)[gains.max(0) > LEAST_GAIN]].max()
    added = {f"birth_time, wave {k}": wave[None] for k, wave in enumerate(waves.T[:count])}
    return replace(lines, design=replace(lines.design, covariates=lines.design.covariates | added))
