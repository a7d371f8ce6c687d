"""Run an angle, a fit or both on a dataset, and warn where a single result may mislead.

Each check asks for two things: evidence that clean data give a few times in a thousand, and an
effect that is large enough to matter.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np
import xarray as xr

from ..._errors import warn
from ..._increments.options import AngleOptions, IncrementOptions
from ..._increments.selection import choose_pair, select
from ..._increments.steps import Steps
from ..._progress import progress
from ..._typing import Array
from ..correlation.model import Errors, Fit, FitResults, Model
from ..correlation.state_space_fit import state_space_results, warn_of_unknown
from ..run import Run, run
from ..statistic import Pass, Results, Size, Statistic, Totals
from . import confounders, dynamics, model, noise, time_scale
from .case import TOO_FEW, Case, Finding, Pair, parts_of

CHECKS: dict[str, Callable[[Case], Finding]] = {
    "noise": noise.noise,
    "trend": confounders.trend,
    "division": confounders.division,
    "outliers": noise.outliers,
    "elapsed": confounders.elapsed,
    "damping": model.damping,
    "ancestors": model.ancestors,
    "sign": model.sign,
    "reverting": dynamics.reverting,
    "time_scale": time_scale.time_scale,
}

FEIGNED_BY = {
    "reverting": {"trend", "division", "elapsed", "ancestors"},
    "time_scale": {"trend", "division", "elapsed", "noise", "outliers", "reverting"},
}
"""A check waits until these faults are mended, since its remedy would mislead."""


def findings(cases: Iterable[Case], skip: Collection[str] = ()) -> dict[str, Finding]:
    """Run the checks on each part of the data, until one part shows their fault."""
    names, found = [name for name in CHECKS if name not in skip], dict[str, Finding]()
    faults: set[str] = set()

    def waits(name: str) -> bool:
        unequal = "logarithms" in found.get("noise", TOO_FEW).fields
        feigned = faults & FEIGNED_BY.get(name, set())
        return bool(feigned) or (unequal and name in ("damping", *FEIGNED_BY))

    for case in cases:
        for name in names:
            if name not in faults and not waits(name):
                found[name] = case.once(CHECKS[name]).after(case.which)
                faults |= {name} if found[name].found else set()
        del case  # The next part needs its room.
    later = Finding("This cannot be told until the faults above are mended.")
    found = {name: later if waits(name) else found[name] for name in names}
    if found.get("damping", later).found and faults - {"damping", "sign"}:
        found["damping"] = found["damping"].advise("Another fault can feign this: mend it first.")
    return found


def tell(found: Mapping[str, Finding], subject: str) -> None:
    """Warn of each fault that was found. `subject` starts each warning."""
    for name, finding in found.items():
        if finding.found:
            warn(finding.message(name, subject))


@dataclass(frozen=True)
class _WithErrors(AngleOptions):
    errors: Errors = field(default=None, kw_only=True)


def with_errors(options: IncrementOptions, errors: Errors) -> AngleOptions:
    """Give the options under which these standard errors are read too."""
    own = {option.name: getattr(options, option.name) for option in fields(options)}
    return _WithErrors(**own, errors=errors)


def pair_of(ds: xr.Dataset, x: Hashable, y: Hashable) -> Pair:
    """Give what the checks need to know of two variables."""
    intervals = [name for name in map(str, ds.variables) if "HPD" in name]
    estimated = any(name.startswith((str(x), str(y))) for name in intervals)
    return Pair((str(x), str(y)), estimated, {"phase", "date"} & {*map(str, ds.variables)})


@dataclass(frozen=True, kw_only=True)
class AnalysisResults(Results):
    angle: Results | None
    fit: FitResults | None
    findings: Array  # of each result, the findings by check, or None if no check was run

    @classmethod
    def of(cls, angle: Results | None, fit: FitResults | None) -> Self:
        """Join the parts. The counts are those of the first."""
        first = angle or fit
        assert first is not None
        used, dropped, none = first.n_used, first.n_dropped, np.full(first.n_used.shape, None)
        return cls(n_used=used, n_dropped=dropped, angle=angle, fit=fit, findings=none)


@dataclass(frozen=True)
class Analysed:
    """An analysis that has been run, and the labelled results of its parts."""

    analysis: "Analysis"
    run: Run[AnalysisResults]

    @property
    def angle(self) -> xr.Dataset:
        assert self.analysis.angle and self.run.results.angle
        return self.run.dataset(self.analysis.angle, self.run.results.angle)

    @property
    def fit(self) -> xr.Dataset:
        assert self.analysis.fit and self.run.results.fit
        return self.run.dataset(self.analysis.fit, self.run.results.fit)


def analyse(
    ds: xr.Dataset,
    x: Hashable | None,
    y: Hashable | None,
    by: Hashable | None,
    angle: Statistic[Any] | None,
    fit: Fit | None,
    *,
    skip: Collection[str] = (),
    subject: str = "",
) -> Analysed:
    """Run an angle, a fit or both from one reading of the data."""
    first = angle or fit
    assert first is not None
    options = with_errors(first.options, None if fit is None else fit.model.errors)
    x, y = choose_pair(ds, x, y)
    single = by is None and not select(ds, (x, y), options).batch
    idle = {*skip, *["sign"] * (angle is None), *["damping"] * (fit is None)}
    both = Analysis(options, angle, fit, pair_of(ds, x, y), idle if single else None, subject)
    return Analysed(both, run(ds, x, y, by, both))


@dataclass(frozen=True)
class Analysis(Statistic[AnalysisResults]):
    """The parts share their increments. Any check that is not to be skipped may warn."""

    options: AngleOptions
    angle: Statistic[Any] | None
    fit: Fit | None
    pair: Pair
    skip: Collection[str] | None = None  # None skips all
    subject: str | None = ""  # starts each warning of a check; None gives the findings in silence
    kinship = True

    def compute(self, steps: Steps) -> AnalysisResults:
        angle = None if self.angle is None else self.angle.compute(steps)
        fitted = None
        if self.fit is not None:
            fitted, cases = self._fitted(self.fit, steps)
        results = AnalysisResults.of(angle, fitted)
        if self.skip is not None and steps.shape == (1, 1) and results.n_used.any():
            if self.fit is None:
                cases = self._fitted(Fit(self.options, Model()), steps)[1]
            with progress("checking", None):
                results.findings[0, 0] = findings(cases, self.skip)
        return results

    @progress("fitting", None)
    def _fitted(self, fit: Fit, steps: Steps) -> tuple[FitResults, Iterable[Case]]:
        """Fit, and give what the checks look at if the steps are those of one result."""
        plan, fitted = fit.plan(steps.moments(self.options.pooled)), None
        if fit.model.state_space:
            results, effect, fitted = state_space_results(fit, steps, plan)
        else:
            results, effect = fit.finish(plan, fit.cluster_sums(steps, plan))
        asked = float(results.pvalue.max(initial=0)), self.angle is not None
        case = Case(steps, self.options, fit.model, self.pair, plan, effect, fitted, *asked)
        return results, parts_of(case)

    def n_passes(self, size: Size) -> int | None:
        counts = [part.n_passes(size) for part in (self.angle, self.fit) if part is not None]
        return None if None in counts or self.subject is None else max(filter(None, counts))

    def stream(self, totals: Totals) -> Pass:
        return _Together(*(part and part.stream(totals) for part in (self.angle, self.fit)))

    def review(self, results: AnalysisResults, single: bool) -> None:
        if self.subject is not None and single:
            tell(results.findings.item() or {}, self.subject)
        if self.angle is not None:
            self.angle.review(results.angle, single)
        if self.fit is not None and results.fit is not None:
            if self.angle is None or not results.fit.n_used.any():
                self.fit.review(results.fit, single)
            if self.subject is not None:
                warn_of_unknown(results.fit, self.fit.model, self.pair.names)


@dataclass(frozen=True)
class _Together(Pass):
    """The passes of the angle and of the fit. One that is absent or done is None or its results."""

    angle: Any
    fit: Any

    @property
    def kinship(self) -> bool:  # type: ignore[override]
        return isinstance(self.fit, Pass)

    def measure(self, steps: Steps) -> Array:
        both = np.zeros(2, object)  # Arrays add up element by element.
        for k, part in enumerate((self.angle, self.fit)):
            both[k] = part.measure(steps) if isinstance(part, Pass) else 0
        return both

    def end(self, total: Array) -> Pass | Results:
        parts = zip((self.angle, self.fit), total, strict=True)
        then: list[Any] = [part.end(own) if isinstance(part, Pass) else part for part, own in parts]
        going = any(isinstance(part, Pass) for part in then)
        return _Together(*then) if going else AnalysisResults.of(*then)
