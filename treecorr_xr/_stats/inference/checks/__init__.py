"""Look for the ways in which one result would mislead.

Each check asks for two things: evidence that clean data give a few times in a thousand, and an
effect that is large enough to matter.
"""

from collections.abc import Callable, Collection

from . import confounders, model, noise
from .case import Case, Finding

CHECKS: dict[str, Callable[[Case], Finding]] = {
    "noise": noise.noise,
    "trend": confounders.trend,
    "division": confounders.division,
    "outliers": noise.outliers,
    "elapsed": confounders.elapsed,
    "damping": model.damping,
    "ancestors": model.ancestors,
    "sign": model.sign,
}


def findings(case: Case, skip: Collection[str] = ()) -> dict[str, Finding]:
    """Run the checks."""
    return {name: look(case) for name, look in CHECKS.items() if name not in skip}
