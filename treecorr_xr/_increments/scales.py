"""Put a signal on a logarithmic scale if its steps grow with its value, as those of amounts do."""

from dataclasses import replace

import numpy as np

from .._typing import Bools, Floats, Ints
from .lines import Lines

LEAST_GROWTH = 3.0
"""The steps at high values must be this many times as large as those at low ones."""


def on_even_scale(lines: Lines, ends: Ints, steps: Floats) -> tuple[Lines, Bools, float]:
    """Transform x or y logarithmically if the size of its steps changes greatly with its value.

    `steps` (step, [x, y]) end at `ends`, and are free of trends. If their size is a + b·value, the
    value becomes log(a + b·value), so no offset or unit matters. The slope stays 1 at the typical
    value.

    Returns the lines, whether each variable was transformed, and the logarithm of the Jacobian.
    """
    seen, changed, jacobian = lines.seen.copy(), np.zeros(2, bool), 0.0
    for k in (0, 1) if len(ends) >= 200 else ():
        values, sizes = lines.seen[:, k], np.abs(steps[:, k])
        middle = (values[ends] + values[lines.before[ends]]) / 2
        quarter = len(ends) // 4
        order = np.argpartition(middle, [quarter, -quarter])
        low, high = sorted((order[:quarter], order[-quarter:]), key=lambda rows: sizes[rows].mean())
        small, large = sizes[low].mean(), sizes[high].mean()
        if not large > LEAST_GROWTH * small > 0:
            continue
        slope = (large - small) / (middle[high].mean() - middle[low].mean())
        size = small + slope * (values - middle[low].mean())
        # Below half of the small steps' size the scale goes on straight, since noise has a floor.
        curved, typical = np.maximum(size, small / 2), np.sqrt(small * large)
        seen[:, k] = typical / slope * (np.log(curved / typical) + size / curved - 1)
        changed[k], jacobian = True, jacobian + np.log(typical / curved[ends]).sum()
    return replace(lines, seen=seen), changed, float(jacobian)
