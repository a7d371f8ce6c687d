"""Look for the numbers that stand for missing values, in one pass over the data."""

import numpy as np

from .._compiling import kernel
from .._typing import Floats


@kernel
def holds_any(values: Floats, codes: tuple[float, ...]) -> bool:
    """Tell whether any value is one of the codes."""
    count = 0
    for k in range(np.uint64(values.size)):
        found = False
        for j in range(len(codes)):
            found |= values[k] == codes[j]
        count += found
    return count > 0
