"""`test`: a p-value and an interval for a dataset's angle."""

from collections.abc import Hashable
from numbers import Integral
from typing import Unpack

import numpy as np
import xarray as xr

from ..increments.options import AngleKeywords, AngleOptions, check_share
from ..inference.angle_test import ADDED, AngleTest
from .analysis import analyse
from .delta_theta import tidy


def test(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    n_resamples: int = 999,
    confidence: float = 0.95,
    seed: int | np.random.Generator | None = None,
    by: Hashable | None = None,
    **options: Unpack[AngleKeywords],
) -> xr.Dataset:
    """Test whether the angle is narrower than it would be if x and y were independent.

    The test is one-sided: it looks for a positive correlation, for a negative one with `sign=-1`,
    and for either with `sign="auto"`. A single result warns of whatever `check` finds.

    Parameters
    ----------
    x, y, by, **options
        As for `delta_theta`.
    n_resamples
        How many are drawn for the p-value, and again for the interval. The least p-value is
        1 / (n_resamples + 1).
    confidence
        The level of the interval.
    seed
        Repeats a result. A group gets the result that it would get alone with the same seed.

    Returns
    -------
    `delta_theta`; its `pvalue`; `null_mean`, the mean angle under independence; and `ci_low` and
    `ci_high`, a bootstrap interval for the angle's expected value on a tree of this shape.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> float(tc.simulate(0.95, seed=1).treecorr.test(seed=1).pvalue)
    0.001
    """
    statistic = angle_test(AngleOptions.parse(options), n_resamples, confidence, seed)
    return described(analyse(ds, x, y, by, statistic, None)[0], statistic)


test.__test__ = False  # type: ignore[attr-defined]  # This is not for pytest to collect.


def angle_test(
    options: AngleOptions,
    n_resamples: int,
    confidence: float,
    seed: int | np.random.Generator | None,
) -> AngleTest:
    """Check a caller's settings, and give the statistic."""
    if isinstance(n_resamples, bool) or not isinstance(n_resamples, Integral) or n_resamples < 2:
        raise ValueError(f"n_resamples must be a whole number from 2 up, not {n_resamples!r}.")
    check_share("confidence", confidence)
    return AngleTest(options, int(n_resamples), float(confidence), _entropy(seed))


def described(result: xr.Dataset, statistic: AngleTest) -> xr.Dataset:
    """Give the statistic's results their units and settings."""
    result = tidy(result, statistic.options)
    for name in ADDED[1:]:
        result.variables[name].attrs["units"] = "degrees"
    return result.assign_attrs(n_resamples=statistic.n_resamples, confidence=statistic.confidence)


def _entropy(seed: int | np.random.Generator | None) -> int:
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number from 0 up or a NumPy generator, not {seed!r}."
        ) from None
