"""A p-value and an interval for the angle."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ..._typing import Floats
from ..angle.statistic import Angle
from ..increments.options import AngleOptions
from ..increments.statistic import Results, Statistic
from ..increments.steps import Steps
from . import resampling
from .sample import Sample

ADDED = ("pvalue", "ci_low", "ci_high", "null_mean")


@dataclass(frozen=True)
class AngleTest(Statistic):
    """The angle, with its resampled null and interval."""

    options: AngleOptions
    n_resamples: int
    confidence: float
    entropy: int
    kinship: ClassVar[bool] = True

    def compute(self, steps: Steps) -> Results:
        results = Angle(self.options).compute(steps)
        added = np.full((len(ADDED), *steps.shape), np.nan)
        for batch, group in np.argwhere(results["n_used"] > 0).tolist():
            sample = Sample.of(steps, batch, group, self.options)
            added[:, batch, group] = self._infer(sample, results["delta_theta"][batch, group])
        return results | dict(zip(ADDED, added, strict=True))

    def _infer(self, sample: Sample, observed: float) -> tuple[float, float, float, float]:
        rng = np.random.default_rng(self.entropy)
        null = self._angles(resampling.null(sample, self.n_resamples, rng))
        drawn = self._angles(resampling.bootstrap(sample, self.n_resamples, rng))
        if len(drawn) and sample.free < 1:  # Residuals are drawn as if each were free.
            middle = np.median(drawn)
            drawn = middle + (drawn - middle) / np.sqrt(sample.free)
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
