"""Find the few gross values that would carry a result: spikes, zeros and swapped tracks."""

import numpy as np
import pandas as pd

from .._typing import Floats, Ints
from .lines import Lines

LEAST_SIZE = 6.0
"""A gross value lies at least this many robust standard deviations out."""


def gross_rows(values: Floats, most: float) -> Ints:
    """Give the positions of the outliers in `values` (row, [x, y]). `most` limits their share.

    Heavy tails reach far too, but without a gap. So the gap below the gross values must be much
    wider than the spacing of the next largest ones makes likely (by Hill's index of the tail).
    """
    none = np.empty(0, np.int64)
    if len(values) < 16:
        return none
    some = values[:: len(values) // 2**14 + 1]
    centre = np.median(some, 0)
    spread = np.median(np.abs(some - centre), 0) / 0.6745
    spread[spread <= 1e-6 * some.std(0)] = np.inf  # Mostly one value, as with rare counts.
    squares = ((values - centre) / spread) ** 2
    sizes = squares[:, 0] + squares[:, 1]
    far = min(int(np.sum(sizes > LEAST_SIZE**2)), max(int(most * len(values)), 2))
    if not far:
        return none
    tail, order = min(20, len(values) // 4), np.argsort(-sizes)
    logs = np.log(sizes[order[: far + tail + 1]] + 1e-300) / 2
    sums, k = np.cumsum(logs), np.arange(1, far + 1)
    index = (sums[k + tail - 1] - sums[k - 1]) / tail - logs[k + tail]
    apart = logs[k - 1] - logs[k] > np.maximum(np.where(k > 1, 3, 5) * index, 0.4)
    rows = order[: k[apart].max(initial=0)]
    share = squares[rows].sum(0) / np.maximum(squares.sum(0), 1e-300)
    return rows if share.max() > 0.5 / np.sqrt(len(values)) else none


def gross_steps(lines: Lines) -> Ints:
    """Give the observations at which gross steps end. A jump that many cells share is a trend."""
    steps = lines.steps
    if not gross_rows(steps, 0.15).size:
        return lines.ends[:0]
    frame = pd.DataFrame(steps)
    for codes in (lines.generation, lines.age, *lines.design.factors.values()):
        alike = frame.groupby(codes[lines.ends])
        frame -= alike.transform("median").where(alike.transform("count") >= 5, 0)
    # The spread of what the medians leave is too small, so a gross step must be so both ways.
    left = gross_rows(frame.to_numpy(), 0.15)
    return lines.ends[np.intersect1d(gross_rows(steps, 0.15), left)]
