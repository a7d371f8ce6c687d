"""Run a statistic over a dataset's groups and further dims, and label what it gives."""

from abc import ABC, abstractmethod
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
import xarray as xr

from .._errors import TreeDataError, listing, warn
from .._typing import Array
from .forest import Selection, choose_pair, select
from .groups import Groups, groups_of, label_variable, runs_of
from .options import IncrementOptions
from .steps import Steps, steps_of

Results = dict[str, Array]
"""Arrays (batch, group) or (batch, group, generation). Always `n_used` and `n_dropped`."""

FEW_INCREMENTS = 20


class Statistic(ABC):
    """A computation on the increments of whole groups."""

    options: IncrementOptions
    kinship: ClassVar[bool] = False  # whether it needs to know cells and sisters

    @abstractmethod
    def compute(self, steps: Steps) -> Results:
        """Give a result for each batch element and group."""

    def review(self, results: Results, single: bool) -> None:
        """Refuse a single result that has nothing behind it, and warn of any that may mislead."""
        used = results["n_used"]
        if single and not used.any():
            raise TreeDataError(_why_nothing(int(results["n_dropped"].sum()), self.options))
        few = (used > 0) & (used < FEW_INCREMENTS)
        if few.any():
            count = f"only {used.item()}" if used.size == 1 else f"under {FEW_INCREMENTS}"
            warn(
                f"{share_of(few)} on {count} increments, which is too few to trust. "
                "Pool more lineages or generations."
            )


def share_of(marked: Array) -> str:
    """Start a sentence about the marked results."""
    if marked.size == 1:
        return "The result rests"
    return f"{marked.sum():,} of {marked.size:,} results rest"


def _why_nothing(dropped: int, options: IncrementOptions) -> str:
    if not dropped:
        return (
            "There are no increments: no observation follows another in the generations that "
            "count. Check the parents and the selection, or use increments='raw' if the values "
            "are increments already."
        )
    causes = ["a missing or infinite value", "no spread in x or y"]
    remedy = "Check the two variables"
    if options.brownian:
        causes.append("no time elapsed")
    if getattr(options, "outside", None) == "drop":
        causes.append("a place outside the first quadrant")
    if options.normalize == "generation":
        causes.append("a generation of fewer than two")
        remedy += ", or use normalize='pooled' if generations are that small"
    return (
        f"All {dropped:,} increments were dropped, for {', '.join(causes[:-1])} or {causes[-1]}. "
        f"{remedy}."
    )


def run(
    ds: xr.Dataset,
    x: Hashable | None,
    y: Hashable | None,
    by: Hashable | None,
    statistic: Statistic,
) -> xr.Dataset:
    """Give every result of the statistic as a variable, with `n_used` and `n_dropped` as coords."""
    selection = select(ds, choose_pair(ds, x, y), statistic.options)
    labels = None if by is None else label_variable(selection.ds, by)
    groups = None if labels is None else groups_of(by, [runs_of(labels.values)])
    if groups is None:
        forest = selection.load()
    else:
        forest = selection.load(np.repeat(*groups.runs[0]), len(groups.labels))
    results = statistic.compute(steps_of(forest, statistic.options, kinship=statistic.kinship))
    statistic.review(results, single=by is None and not selection.batch)
    shape = tuple(selection.batch.values())
    return _label(
        {k: v.reshape(shape + v.shape[1:]) for k, v in results.items()}, selection, groups
    )


def _label(results: dict[str, Any], selection: Selection, groups: Groups | None) -> xr.Dataset:
    """Label arrays (*batch, group) or (*batch, group, generation)."""
    batch = tuple(selection.batch)
    coords: dict[Hashable, Any] = further_coords(selection.ds, set(batch))
    if groups is not None:
        coords[groups.dim] = groups.labels
    variables = {}
    for name, array in results.items():
        tail = ("generation",) if array.ndim > len(batch) + 1 else ()
        if tail and groups is not None and groups.dim == "generation":
            raise ValueError("This statistic has a 'generation' dim. Use by='node_generation'.")
        if tail:
            coords["generation"] = selection.generations
        if groups is None:
            variables[name] = (batch + tail, array[(slice(None),) * len(batch) + (0, ...)])
        else:
            variables[name] = ((groups.dim, *batch, *tail), np.moveaxis(array, len(batch), 0))
    if clash := sorted(variables.keys() & ({*batch, groups.dim} if groups else {*batch})):
        raise TreeDataError(f"The result needs the name {listing(clash)}. Rename yours first.")
    counts = {name: variables.pop(name) for name in ("n_used", "n_dropped")}
    coords = {name: value for name, value in coords.items() if name not in variables}
    x, y = map(str, selection.names)
    return xr.Dataset(variables, coords | counts, {"x": x, "y": y})


def further_coords(ds: xr.Dataset, dims: set[Hashable]) -> dict[Hashable, Any]:
    """Give the coordinates that lie on the given dims alone."""
    return {
        name: ds.variables[name]
        for name in ds.coords
        if set(ds.variables[name].dims) <= dims and name not in ("generation", "time")
    }
