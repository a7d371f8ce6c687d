"""Rule out the numbers that stand for missing values, in one pass over the data."""

import numpy as np

from .._compiling import kernel
from .._typing import Floats


@kernel
def count_outside(values: Floats, low: float, high: float) -> int:
    """Count the values that are at most `low` or at least `high`."""
    count = 0
    for k in range(np.uint64(values.size)):
        count += (values[k] <= low) | (values[k] >= high)
    return count
