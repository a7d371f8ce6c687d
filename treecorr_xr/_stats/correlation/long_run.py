"""The correlation in the long run, for series in which one signal is delayed or smoothed.

Let C(k) be the covariance of the changes of x and y over k frames. Noise, a delay and a short
filter each add only a constant to it, so the correlation in C(2k) - C(k) is free of them.
"""

from typing import Any

import numpy as np

from ..._increments.trends import Detrended
from ..._model.topology import sum_down
from .estimates import Clusters, fisher_interval

SPAN = 8
"""The k above. Delays and filters that last longer are not undone."""


def long_run(detrended: Detrended, confidence: float, lasting: bool) -> dict[str, Any] | None:
    """Give the long-run `rho`, `ci_low`, `ci_high` and `pvalue`.

    The result is None if the series are too short, or if the changes of x or y do not clearly grow
    with the span. `lasting` is as in `Clusters`.
    """
    lines = detrended.lines
    depth = sum_down(lines.before, lines.before >= 0)[lines.ends]
    span = int(np.clip(np.quantile(depth, 0.8) // 2.5, 2, SPAN))
    before = np.append(lines.before, -1)
    middle = np.arange(len(before))
    for _ in range(span):
        middle = before[middle]
    ends = np.flatnonzero(middle[middle] >= 0)
    last, mid, first = (lines.seen[at] for at in (ends, middle[ends], middle[middle[ends]]))
    known = ~np.isnan(last + mid + first)[:, 0]
    early, late = (mid - first)[known].T, (last - mid)[known].T
    if known.sum() < 20 * span:
        return None
    clusters = Clusters.of(lines, middle[ends[known]])._replace(lasting=lasting)

    def excess(i: int, j: int) -> Any:
        """Sum, in each cluster, the products over 2k frames less the mean of those over k."""
        halves = early[i] * early[j] + late[i] * late[j]
        return clusters.sums(halves / 2 + early[i] * late[j] + late[i] * early[j])

    xx, xy, yy = excess(0, 0), excess(0, 1), excess(1, 1)
    counts = clusters.sums(np.ones(known.sum()))
    for sums in (xx, yy):
        if sums.sum() < 3 * np.linalg.norm(sums - counts * sums.sum() / counts.sum()):
            return None
    xx, xy, yy = xx / xx.sum(), xy / np.sqrt(xx.sum() * yy.sum()), yy / yy.sum()
    r = float(np.clip(xy.sum(), -0.999, 0.999))
    shifts = (xy - xy.sum() * (xx + yy) / 2) / (1 - r * r)
    # For a walk without noise, the windows tell about as much as one pair in 3k frames.
    variance = 3 * span / len(lines.ends)
    effect = clusters.effect(shifts, counts, len(lines.ends), variance, detrended.df)
    return fisher_interval(r, variance, effect, confidence)
