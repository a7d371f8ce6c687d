"""What a statistic of two variables provides, so that `run` can compute it on any dataset."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from .._errors import TreeDataError, listing
from .._increments.differences import steps_of
from .._increments.options import IncrementOptions
from .._increments.selection import Forest
from .._increments.steps import Moments, Steps
from .._messages import Option
from .._typing import Array, Floats, Ints
from .dask import Blocks


@dataclass(frozen=True, kw_only=True)
class Results:
    """Arrays (batch, group, ...). Each becomes a variable, unless it is None."""

    n_used: Ints
    n_dropped: Ints


R = TypeVar("R", bound=Results)

BY_GENERATION = {"dims": ("generation",)}
"""The metadata of a field of `Results` that has this further dim."""


def map_arrays(function: Callable[[Array], Any], results: R) -> R:
    """Apply a function to each array of some results."""
    return replace(results, **{k: function(v) for k, v in vars(results).items() if v is not None})


class Stream:
    """Passes over the steps of groups that do not fit in memory. All that it gives is delayed."""

    def __init__(self, blocks: Blocks, options: Any, n_values: int) -> None:
        self._blocks, self._options, self.call = blocks, options, blocks.call
        self._pooled, self.n_values = blocks.selection.options.pooled, n_values
        self.n_results = blocks.n_groups * math.prod(blocks.selection.batch.values())
        self.drifts = None  # the totals that give the drift of Brownian steps
        if blocks.selection.options.brownian:
            self.drifts = self.total(Steps.drift_totals, self._pooled)

    def total(self, function: Callable[..., Any], *args: Any, kinship: bool = False) -> Any:
        """Sum `function(steps, *args)` over blocks of whole trees, in one pass."""
        return self._blocks.total(partial(_on_steps, function, kinship), self._options, *args)

    def moments(
        self, function: Callable[[Steps, bool, Floats | None], Moments] = Steps.moments
    ) -> Any:
        """Give the delayed `Moments` of all increments, from one pass."""
        return self.total(function, self._pooled, self.drifts)


def _on_steps(
    function: Callable[..., Any],
    kinship: bool,
    forest: Forest,
    options: IncrementOptions,
    *args: Any,
) -> Any:
    """Make a forest's steps, and give `function(steps, *args)`."""
    return function(steps_of(forest, options, kinship=kinship), *args)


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

    def stream(self, stream: Stream) -> Any:
        """Give delayed results from passes over the data, or None if each group must be whole."""
        return None

    @property
    def sample_seed(self) -> int | None:
        """The seed for sampling whole trees from a very large group, or None to use all."""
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
    """Explain why no increment could be used."""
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
