"""An angle, a fit or both from one reading of the data, with the checks of a single result."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import ClassVar

from ..._errors import warn
from ..._progress import progress
from ..increments.options import AngleOptions
from ..increments.statistic import Results, Statistic
from ..increments.steps import Steps
from ..rho.ties import Ties
from .checks import findings
from .checks.case import Case, Finding, Pair
from .fit import Fit, Model
from .noisy_fit import noisy_results, warn_of_unknown

FIT = "fit:"
"""What the names of the fit's results start with, where they stand beside an angle's."""


@dataclass(frozen=True)
class Analysis(Statistic):
    """The parts share their increments. Any check that is not to be skipped may warn."""

    options: AngleOptions
    angle: Statistic | None
    fit: Fit | None
    pair: Pair
    skip: Collection[str] | None = None  # None skips all
    subject: str = ""  # starts each warning of a check
    kinship: ClassVar[bool] = True

    def compute(self, steps: Steps) -> Results:
        angle = None if self.angle is None else self.angle.compute(steps)
        fitted = None
        if self.fit is not None:
            fitted, case = fit_and_case(self.fit, self.options, self.pair, steps)
        results = self.joined(angle, fitted)
        if self.skip is not None and steps.shape == (1, 1) and results["n_used"].any():
            if self.fit is None:
                case = fit_and_case(Fit(self.options, Model()), self.options, self.pair, steps)[1]
            with progress("checking", None):
                found = findings(case, self.skip)
            for finding in found.values():
                self._tell(finding)
        return results

    @staticmethod
    def joined(angle: Results | None, fitted: Results | None) -> Results:
        """Put the results of the parts together."""
        if angle is None or fitted is None:
            return angle or fitted or {}
        return angle | {FIT + name: values for name, values in fitted.items()}

    def review(self, results: Results, single: bool) -> None:
        if self.angle is not None:
            self.angle.review(results, single)
            results = {k.removeprefix(FIT): v for k, v in results.items() if k.startswith(FIT)}
        if self.fit is not None:
            if self.angle is None or not results["n_used"].any():
                self.fit.review(results, single)
            if self.fit.model.noisy:
                warn_of_unknown(results, self.pair.names)

    def _tell(self, finding: Finding) -> None:
        if finding.remedy:
            warn(f"{self.subject}{finding.evidence} {finding.remedy}")


@progress("fitting", None)
def fit_and_case(fit: Fit, options: AngleOptions, pair: Pair, steps: Steps) -> tuple[Results, Case]:
    """Fit with or without noise. The case is of use only if the steps are those of one result."""
    plan, noisy = fit.plan(steps.moments(options.pooled)), None
    if fit.model.noisy:
        results, ties, noisy = noisy_results(fit, steps, plan)
        results = fit.shaped(plan, ties, results)
    else:
        tally = fit.tally(steps, plan)
        results, ties = fit.finish(plan, tally), Ties.of(tally, plan.inflation)
    pvalue = float(results["pvalue"].max(initial=0))
    return results, Case(steps, options, fit.model, pair, plan, ties, noisy, pvalue)
