"""The correlation in the long run, for series in which one signal is delayed or smoothed.

Let C(k) be the covariance of the changes of x and y over k frames. Noise, a delay and a short
filter each add only a constant to it, so the correlation in C(2k) - C(k) is free of them.
"""

from typing import Any

import numpy as np

from ..._gaussian.state_space import StateSpace
from ..._increments.trends import Detrended
from ..._model.topology import sum_down
from .estimates import clusters_of, design_effect, fisher_interval

SPAN = 8
"""The k above. Delays and filters that last longer are not undone."""


def asymmetry(space: StateSpace) -> tuple[bool, bool]:
    """Tell whether one signal follows the other, and whether one is smoother, beyond the model.

    If the model holds, its contrasts are independent. A filter on both signals ties them alike in
    x and y, and leaves ρ as it is.
    """
    before, senders = space.problem.before, space.senders[: 2**15]
    xx, _, yy, _, x, y = space.contrasts(space.point).take(senders, 0).T
    values = np.zeros((2, len(before) + 1))
    values[:, senders] = x, y = x / np.sqrt(xx), y / np.sqrt(yy)
    earlier, before, found = senders, np.append(before, -1), np.zeros(2, bool)
    for _ in range(SPAN):
        earlier = before[earlier]
        a, b = values.take(earlier, 1)
        terms = np.array([x * b - y * a, x * a - y * b])
        sums, error = np.abs(terms.sum(1)), np.sqrt(np.einsum("ij,ij->i", terms, terms))
        found |= (sums > 4 * error) & (sums > 0.08 * len(senders))
    return bool(found[0]), bool(found[1])


def long_run(detrended: Detrended, confidence: float) -> dict[str, Any] | None:
    """Give ρ with its interval, or None if the changes of x or y do not grow with the span."""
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
    cluster = clusters_of(lines, middle[ends[known]])

    def excess(i: int, j: int) -> Any:
        """Sum, in each cluster, the products over 2k frames less the mean of those over k."""
        halves = early[i] * early[j] + late[i] * late[j]
        return np.bincount(cluster, halves / 2 + early[i] * late[j] + late[i] * early[j])

    xx, xy, yy = excess(0, 0), excess(0, 1), excess(1, 1)
    counts = np.bincount(cluster)
    for sums in (xx, yy):
        if sums.sum() < 3 * np.linalg.norm(sums - counts * sums.sum() / counts.sum()):
            return None
    xx, xy, yy = xx / xx.sum(), xy / np.sqrt(xx.sum() * yy.sum()), yy / yy.sum()
    r = float(np.clip(xy.sum(), -0.999, 0.999))
    shifts = (xy - xy.sum() * (xx + yy) / 2) / (1 - r * r)
    # For a walk without noise, the windows tell about as much as one pair in 3k frames.
    variance = 3 * span / len(lines.ends)
    effect = design_effect(
        shifts, counts.astype(np.float64), len(lines.ends), variance, detrended.df
    )
    return fisher_interval(r, variance, effect, confidence)
