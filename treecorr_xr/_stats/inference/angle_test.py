"""A p-value and an interval for the angle."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import ClassVar, Unpack

import numpy as np
import xarray as xr

from ..._typing import Floats
from ..angle.statistic import Angle, tidy
from ..increments.options import AngleKeywords, AngleOptions, check_share
from ..increments.statistic import Results, Statistic
from ..increments.steps import Steps
from ..labelled.run import run
from . import resampling
from .sample import Sample

_ADDED = ("pvalue", "ci_low", "ci_high", "null_mean")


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
    and for either with `sign="auto"`.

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
    if isinstance(n_resamples, bool) or not isinstance(n_resamples, Integral) or n_resamples < 2:
        raise ValueError(f"n_resamples must be a whole number from 2 up, not {n_resamples!r}.")
    check_share("confidence", confidence)
    parsed = AngleOptions.parse(options)
    result = tidy(run(ds, x, y, by, _Test(parsed, n_resamples, confidence, _entropy(seed))), parsed)
    for name in _ADDED[1:]:
        result.variables[name].attrs["units"] = "degrees"
    return result.assign_attrs(n_resamples=int(n_resamples), confidence=float(confidence))


test.__test__ = False  # type: ignore[attr-defined]  # This is not for pytest to collect.


def _entropy(seed: int | np.random.Generator | None) -> int:
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed must be a whole number from 0 up or a NumPy generator, not {seed!r}."
        ) from None


@dataclass(frozen=True)
class _Test(Statistic):
    options: AngleOptions
    n_resamples: int
    confidence: float
    entropy: int
    kinship: ClassVar[bool] = True

    def compute(self, steps: Steps) -> Results:
        results = Angle(self.options).compute(steps)
        added = np.full((len(_ADDED), *steps.shape), np.nan)
        for batch, group in np.argwhere(results["n_used"] > 0).tolist():
            sample = Sample.of(steps, batch, group, self.options)
            added[:, batch, group] = self._infer(sample, results["delta_theta"][batch, group])
        return results | dict(zip(_ADDED, added, strict=True))

    def _infer(self, sample: Sample, observed: float) -> tuple[float, float, float, float]:
        rng = np.random.default_rng(self.entropy)
        null = self._angles(resampling.null(sample, self.n_resamples, rng))
        drawn = self._angles(resampling.bootstrap(sample, self.n_resamples, rng))
        # A resample that ties with the data may differ from it by rounding.
        pvalue = (1 + np.count_nonzero(null <= observed + 1e-9)) / (1 + len(null))
        return pvalue, *self._interval(drawn, observed), null.mean() if len(null) else np.nan

    def _interval(self, drawn: Floats, observed: float) -> tuple[float, float]:
        """Span the percentile interval, and the same one moved from its median to the data's angle.

        Repeated points bias the resampled angles, most of all in small generations, so the first
        alone can miss the angle itself.
        """
        if len(drawn) < 2:
            return np.nan, np.nan
        levels = 0.5 + self.confidence / 2 * np.array([-1, 0, 1])
        low, middle, high = np.quantile(drawn, levels, method="weibull")
        shift = observed - middle
        return max(low + min(shift, 0), 0), min(high + max(shift, 0), 360)

    def _angles(self, resamples: Iterator[Steps]) -> Floats:
        angle = Angle(self.options)
        angles = np.concatenate([angle.compute(steps)["delta_theta"][:, 0] for steps in resamples])
        return np.asarray(angles[~np.isnan(angles)])

    def review(self, results: Results, single: bool) -> None:
        Angle(self.options).review(results, single)
