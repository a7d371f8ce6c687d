"""What a statistic of two variables provides, so that `run` can compute it on any dataset."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any, ClassVar, Generic, NamedTuple, TypeVar

import numpy as np

from .._errors import TreeDataError, listing
from .._increments.differences import steps_of
from .._increments.options import IncrementOptions
from .._increments.selection import Forest
from .._increments.steps import Moments, Steps
from .._messages import Option
from .._typing import Array, Floats, Ints

FEW_INCREMENTS = 20


@dataclass(frozen=True, kw_only=True)
class Results:
    """Arrays (batch, group, ...). Each becomes a variable, unless it is None or `INNER`."""

    n_used: Ints
    n_dropped: Ints


R = TypeVar("R", bound=Results)
T = TypeVar("T")


BY_GENERATION = {"dims": ("generation",)}
"""The metadata of a field of `Results` that has this further dim."""

INNER = {"inner": True}
"""The metadata of a field that users do not see."""


def map_arrays(function: Callable[..., Any], first: T, *others: T) -> T:
    """Apply a function to each array of nested dataclasses, with the same array of the others."""
    if not is_dataclass(first) or isinstance(first, type):
        return first if first is None else function(first, *others)
    parts = {f.name: [getattr(one, f.name) for one in (first, *others)] for f in fields(first)}
    return replace(first, **{name: map_arrays(function, *part) for name, part in parts.items()})


class Size(NamedTuple):
    """How much there is to stream."""

    n_values: int
    n_results: int


@dataclass(frozen=True)
class Totals:
    """What the first passes over a store have found."""

    size: Size
    drifts: Floats | None  # of Brownian steps: ΣΔx, ΣΔy and ΣΔt as (batch, group, generation, 3)
    points: Moments  # of the angle's points
    moments: Moments  # in which the k children of a polytomy count as k - 1 contrasts


class Pass(ABC):
    """One reading of a store's trees, some at a time."""

    kinship: ClassVar[bool] = False

    @abstractmethod
    def measure(self, steps: Steps) -> Any:
        """Give what `+` can sum up over the parts of the store."""

    @abstractmethod
    def end(self, total: Any) -> "Pass | Results":
        """Give the next pass, or the results."""


class Statistic(ABC, Generic[R]):
    """A computation on the increments of whole groups."""

    options: IncrementOptions
    name: ClassVar[str]  # that of the public function
    kinship: ClassVar[bool] = False  # whether it needs to know cells and sisters

    @abstractmethod
    def compute(self, steps: Steps) -> R:
        """Give a result for each batch element and group."""

    def of_forest(self, forest: Forest, options: IncrementOptions) -> R:
        """Take the increments of whole groups under these options, and give their results."""
        return self.compute(steps_of(forest, options, kinship=self.kinship))

    def n_passes(self, size: Size) -> int | None:
        """Count the passes that `stream` leads to. None means that it needs each group whole."""
        return None

    def stream(self, totals: Totals) -> Pass | R:
        """Go on from the moments of groups that do not fit in memory."""
        raise NotImplementedError

    @property
    def sample_seed(self) -> int | None:
        """The seed of the sample of whole trees that stands for a very large group, if one may."""
        return None

    @property
    def settings(self) -> dict[str, Any]:
        """All the options that make the results."""
        return dict(vars(self.options))

    def review(self, results: R, single: bool) -> None:
        """Refuse a single result that has no increments behind it."""
        if single and not results.n_used.any():
            raise TreeDataError(_why_nothing(int(results.n_dropped.sum()), self.options))


def counts(moments: Moments, n: Array) -> dict[str, Ints]:
    """Give `n_used` and `n_dropped`, from the number `n` that is used of each generation."""
    used = n.sum(-1).astype(np.int64).reshape(moments.dropped.shape)
    return {"n_used": used, "n_dropped": moments.n_increments - used}


def _why_nothing(dropped: int, options: IncrementOptions) -> str:
    if not dropped:
        return (
            "There are no increments: no observation follows another in the generations that "
            "count. Check the parents and the selection: a phylogeny must keep its inner nodes, "
            "though they have no values. If the values are increments already, use "
            f"{Option('increments', 'raw')}."
        )
    causes = ["a missing or infinite value", "no spread in x or y"]
    remedy = "Check the two variables"
    if options.brownian:
        causes.append("no time elapsed")
    if getattr(options, "outside", None) == "drop":
        causes.append("a place outside the first quadrant")
    if options.normalize == "generation":
        causes.append("a generation of fewer than two")
        remedy += f", or use {Option('normalize', 'pooled')} if generations are that small"
    if options.given:
        names = listing(options.given)
        remedy += f". A mean that {Option('given')} takes out, here of {names}, "
        remedy += "needs a second increment"
    return (
        f"All {dropped:,} increments were dropped, for {', '.join(causes[:-1])} or {causes[-1]}. "
        f"{remedy}."
    )
