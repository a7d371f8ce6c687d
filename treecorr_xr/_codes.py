"""Integer codes that the kernels and their callers share."""

from typing import NamedTuple

# What `Steps.previous` holds where it is not the position of the observation before.
NO_STEP = -1  # no increment ends here
LOST = -2  # the observation before is missing
READY = -3  # the value is the increment

# Columns of a table of moments, which has one row per generation. SXX, SYY and SXY are sums of
# centred products. NOISE is the spread that rounding alone could cause.
COUNT, MEAN_X, MEAN_Y, SXX, SYY, SXY, NOISE_X, NOISE_Y = range(8)
N_MOMENTS = 8

BY_GENERATION, POOLED, UNNORMALISED = range(3)
NORMALIZE = {"generation": BY_GENERATION, "pooled": POOLED, None: UNNORMALISED}

MEAN, MEDIAN, MINIMUM = range(3)
SUMMARY = {"mean": MEAN, "median": MEDIAN, "min": MINIMUM}


class Settings(NamedTuple):
    """The options of the angle, as a kernel takes them."""

    alpha: float
    sigma: float
    normalize: int
    sign: int  # 0 picks it by the correlation
    summary: int
    drop_outside: bool
    symmetric: bool  # each increment counts as both +c and -c
