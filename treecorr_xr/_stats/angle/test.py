"""`test`: a p-value and an interval for a dataset's angle."""

import secrets
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import groupby
from numbers import Integral
from operator import itemgetter
from typing import Any, Self, Unpack

import numpy as np
import xarray as xr

from ..._errors import TreeDataError
from ..._increments.options import AngleKeywords, AngleOptions, IncrementOptions, check_share
from ..._increments.selection import Forest
from ..._increments.steps import Steps
from ..._messages import Call, Option, Phrase
from ..._progress import progress
from ..._threads import in_threads
from ..._typing import Floats
from ..correlation.fitting import Fitting
from ..correlation.forests import fitted_steps
from ..correlation.model import Choice, Model, StepKeywords
from ..run import run
from ..statistic import Statistic
from . import resampling
from .delta_theta import Angle, AngleResults, tidy
from .sample import Sample

Seed = int | np.random.Generator | None


def test(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    model: Choice = "auto",
    n_resamples: int = 999,
    confidence: float = 0.95,
    seed: int | np.random.Generator | None = None,
    by: Hashable | None = None,
    **options: Unpack[AngleKeywords],
) -> xr.Dataset:
    """Test whether the angle is narrower than it would be if x and y were independent.

    With no options the test is two-sided, and takes the steps that `fit` rests on: inside cells and
    without shared trends on series, what the mother does not predict with one value per cell, and
    contrasts on tips. `sign=1` or `sign=-1` looks for one sign only.

    A group of more than 500,000 observations is represented by a random sample of whole trees of
    about that size. `attrs["sample_size"]` then says so, and `n_used` counts the sample.

    Parameters
    ----------
    x, y, by, **options
        As for `delta_theta`. Each overrides one automatic choice, and `given` adds to the trends.
    model
        "paper" takes the increments of `delta_theta`, and looks for a positive correlation.
    n_resamples
        How many are drawn for the p-value, and again for the interval. The least p-value is
        1 / (n_resamples + 1).
    confidence
        The level of the interval.
    seed
        Repeats a result. A group gets the result that it would get alone with the same seed.
        Without one, a seed is drawn, and recorded in the result's attributes.

    Returns
    -------
    `delta_theta`; its `pvalue`; `null_mean`, the mean angle under independence; and `ci_low` and
    `ci_high`, a bootstrap interval for the angle's expected value on a tree of this shape.

    Notes
    -----
    A permutation test. With B resamples, p = (1 + #{Δθ* ≤ Δθ}) / (1 + B). The null keeps what ties
    increments to each other: y's ranks are mirrored in random pieces of the tree, and contrasts
    change their signs. The interval is a percentile bootstrap of families inside each generation.
    The paper has neither; the two schemes, in `_stats/angle/resampling.py`, are this project's own
    and rest on its simulations.

    The steps still hold the noise. It ties x to y if both are measured in one image, and it ties
    relatives to each other, as a partly wrong tree does. So the p-value is at least that of `fit`,
    whose model allows for noise. For one sign only, it is at least half of that.

    References
    ----------
    Phipson, B. and Smyth, G. K. (2010). Permutation p-values should never be zero. *Statistical
    Applications in Genetics and Molecular Biology* 9, article 39.

    Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap.* Chapman and Hall.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> float(tc.simulate(0.95, seed=1).treecorr.test(seed=1).pvalue)
    0.001
    """
    given: dict[str, Any] = {k: v for k, v in options.items() if v is not None or k == "normalize"}
    statistic = AngleTest.of(AngleOptions.parse(given), n_resamples, confidence, seed)
    steps = {name: value for name, value in given.items() if name in StepKeywords.__annotations__}
    chosen, attrs = Model(model, **steps), {"model": "paper", "description": _PAPER}
    if model == "auto":
        fitting = Fitting.of(ds, x, y, by, chosen)
        ds, (x, y) = fitting.selection.ds, fitting.selection.names
        statistic, attrs = _automatic(statistic, fitting, given)
    done = run(ds, x, y, by, statistic)
    if size := done.attrs.get("sample_size"):
        sample = f"random whole trees of up to about {size:,} observations"
        attrs["description"] = f"{attrs['description'][:-1]}; it rests on {sample}."
    return tidy(done, statistic.options).assign_attrs(attrs)


test.__test__ = False  # type: ignore[attr-defined]  # This is not for pytest to collect.


_PAPER = "The angle is that of the increments as measured, or on tips of the contrasts."


def _automatic(
    statistic: "AngleTest", fitting: Fitting, given: dict[str, Any]
) -> tuple["AngleTest", dict[str, str]]:
    """Set the options that the user left open from the model that `fit` chose for the data.

    `given` holds the user's own keywords. Returns the test with those options, and the attributes
    "model" and "description" of its result.
    """
    model, selection = fitting.model, fitting.selection
    if fitting.tree_sample:
        raise TreeDataError(
            "These trees have the same values on their tips, so a test of all would count each "
            f"species many times. Use {Call('fit')}, which mixes a sample of trees, or "
            f"{Option('by', 'lineage')} for a test on each."
        )
    size = selection.ds.sizes["node"] * (1 if selection.times is None else len(selection.times))
    narrow = size < 5 * len(selection.generations) * fitting.pieces.n_groups and not model.on_tips
    choices = {"sign": "auto", "normalize": "pooled" if narrow else "generation"} | given
    choices |= {"division": model.division, "given": model.given}
    if not model.plain:
        choices["increments"] = "contrasts" if model.on_tips else "difference"
    what = {"series": "the steps", "cells": "what is new in a cell, given her mother's values"}
    steps = "the increments" if model.plain else what.get(str(model.kind), "the contrasts")
    done = "; ".join(
        [f"The angle is that of {steps}", *model.preparation(fitting.trends), *fitting.notes]
    )
    options, fit = AngleOptions.parse(choices), None if model.plain else (model, fitting.names)
    attrs = {"model": str(model.kind), "description": done + "."}
    return replace(statistic, options=options, fit=fit), attrs


@dataclass(frozen=True, kw_only=True)
class AngleTestResults(AngleResults):
    """The angles with their p-values, intervals, and mean angles under the null hypothesis."""

    pvalue: Floats
    ci_low: Floats
    ci_high: Floats
    null_mean: Floats


@dataclass(frozen=True)
class AngleTest(Statistic[AngleTestResults]):
    """The angle, with its resampled null and interval."""

    options: AngleOptions
    n_resamples: int
    confidence: float
    seed: object  # as it is recorded
    entropy: int
    fit: tuple[Model, tuple[str, str]] | None = None  # whose steps are taken, and of which pair
    name = "test"
    kinship = True

    @classmethod
    def of(cls, options: AngleOptions, n_resamples: int, confidence: float, seed: Seed) -> Self:
        """Check the user's settings, and draw a seed if there is none."""
        whole = isinstance(n_resamples, Integral) and not isinstance(n_resamples, bool)
        if not whole or n_resamples < 2:
            raise ValueError(f"n_resamples must be a whole number from 2 up, not {n_resamples!r}.")
        check_share("confidence", confidence)
        seed = secrets.randbits(31) if seed is None else seed
        try:
            entropy = int(np.random.default_rng(seed).integers(2**63))
        except (TypeError, ValueError):
            other = Phrase(" or a NumPy generator", "", "")
            raise ValueError(
                f"seed must be a whole number from 0 up{other}, not {seed!r}."
            ) from None
        shown = seed if isinstance(seed, Integral) else type(seed).__name__
        return cls(options, int(n_resamples), float(confidence), shown, entropy)

    @property
    def settings(self) -> dict[str, Any]:
        added = {"n_resamples": self.n_resamples, "confidence": self.confidence, "seed": self.seed}
        return super().settings | added

    @property
    def sample_seed(self) -> int:
        return self.entropy

    def of_forest(self, forest: Forest, options: IncrementOptions) -> AngleTestResults:
        if self.fit is None or not len(forest.ids):
            return super().of_forest(forest, options)
        return self._tested(*fitted_steps(forest, *self.fit, options))

    def compute(self, steps: Steps) -> AngleTestResults:
        return self._tested(steps, np.zeros(steps.shape), np.zeros(steps.shape))

    def _tested(self, steps: Steps, least: Floats, spent: Floats) -> AngleTestResults:
        """Give the angles of the steps, with p-values and intervals from resampling.

        `least` (batch, group) is the p-value of the fit that made the steps. The test's p-value is
        raised to it, or to half of it if the sign is fixed. `spent` is the share of the degrees of
        freedom that the fit used. Both are 0 without a fit.
        """
        angles = Angle(self.options).compute(steps)
        added = np.full((4, *steps.shape), np.nan)
        places = np.argwhere(angles.n_used > 0).tolist()
        parts = in_threads(job for at in places for job in self._jobs(steps, *at))
        alone = threading.current_thread() is threading.main_thread()  # dask's tasks share a bar.
        with progress("resampling", 2 * self.n_resamples * len(places), show=alone) as advance:
            for (at, free, widening), of_result in groupby(parts, itemgetter(0)):
                resampled = []
                for _, found in of_result:
                    resampled.append(found)
                    advance(len(found))
                null, drawn = (v[~np.isnan(v)] for v in np.concatenate(resampled).reshape(2, -1))
                # Residuals are tied to each other by the means that were taken out of them.
                free, widening = free - spent[at], widening / (1 - spent[at]) ** 0.5
                if len(null) and widening > 1:
                    null = null.mean() + (null - null.mean()) * widening
                added[:, *at] = self._infer(angles.delta_theta[at], null, drawn, free)
        pvalue, low, high, mean = added
        pvalue = np.maximum(pvalue, least if self.options.sign == "auto" else least / 2)
        return AngleTestResults(
            **vars(angles), pvalue=pvalue, ci_low=low, ci_high=high, null_mean=mean
        )

    def _jobs(self, steps: Steps, batch: int, group: int) -> Iterator[Callable[[], Any]]:
        """Yield one result's jobs: first those of its null, then those of its bootstrap.

        Each job returns `((batch, group), Sample.free, widening)` and an array of resampled angles.
        """
        sample, angle = Sample.of(steps, batch, group, self.options), Angle(self.options)
        rng = np.random.default_rng(self.entropy)
        about = (batch, group), sample.free, resampling.widening(sample)
        for draw in (resampling.null, resampling.bootstrap):
            for job in draw(sample, angle, self.n_resamples, rng):
                yield partial(lambda job: (about, job()), job)

    def _infer(
        self, observed: float, null: Floats, drawn: Floats, free: float
    ) -> tuple[float, float, float, float]:
        """Give the p-value, both ends of the interval, and the mean of the null's angles.

        `null` and `drawn` are the permuted and the bootstrapped angles. `free` is the degrees of
        freedom per increment; below 1 it widens the interval.
        """
        if len(drawn) and free < 1:  # Residuals and departures are drawn as if each were free.
            middle = np.median(drawn)
            drawn = middle + (drawn - middle) / np.sqrt(free)
        # A resample that ties with the data may differ from it by rounding.
        pvalue = (1 + np.count_nonzero(null <= observed + 1e-9)) / (1 + len(null))
        return pvalue, *self._interval(drawn, observed), null.mean() if len(null) else np.nan

    def _interval(self, drawn: Floats, observed: float) -> tuple[float, float]:
        """Give an interval for the `observed` angle from the bootstrapped angles `drawn`.

        It spans the percentile interval, and a copy whose median is moved to the observed angle.

        Repeated points bias the resampled angles, most of all in small generations, so the first
        alone can miss the angle itself.
        """
        if len(drawn) < 2:
            return np.nan, np.nan
        levels = 0.5 + self.confidence / 2 * np.array([-1, 0, 1])
        low, middle, high = np.quantile(drawn, levels, method="weibull")
        shift = observed - middle
        return max(low + min(shift, 0), 0), min(high + max(shift, 0), 360)
