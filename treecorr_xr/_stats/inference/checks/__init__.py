"""Look for the ways in which one result would mislead.

Each check asks for two things: evidence that clean data give a few times in a thousand, and an
effect that is large enough to matter.
"""

from collections.abc import Callable, Collection

from . import ancestors, confounders, model, noise
from .case import Case, Finding

CHECKS: dict[str, Callable[[Case], Finding]] = {
    "noise": noise.noise,
    "trend": confounders.trend,
    "division": confounders.division,
    "outliers": noise.outliers,
    "elapsed": confounders.elapsed,
    "damping": model.damping,
    "ancestors": ancestors.ancestors,
    "sign": model.sign,
}


def findings(case: Case, skip: Collection[str] = ()) -> dict[str, Finding]:
    """Run the checks."""
    found = {name: look(case) for name, look in CHECKS.items() if name not in skip}
    faults = {name for name, finding in found.items() if finding.remedy}
    if "damping" in faults and faults - {"damping", "sign"}:
        evidence, remedy = found["damping"]
        found["damping"] = Finding(
            evidence, f"{remedy} Another fault can feign this: mend it first."
        )
    return found
