"""Choose the model for a dataset, and run its fits in memory or lazily."""

import math
from collections.abc import Callable, Hashable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, listing, warn
from ..._increments.choices import is_tree_sample, kind_of, valued
from ..._increments.contrasts import only_tips_have_values
from ..._increments.cut_cells import LEFT_OUT, without_cut_cells
from ..._increments.differences import check_tips
from ..._increments.selection import Forest, Selection, choose_pair, select
from ..._messages import Option
from ..._model.lifetimes import with_birth_time
from ..._model.topology import child_counts, locate
from ..._model.two_valued import with_zero_and_one
from ..._progress import progress
from ..._threads import in_threads, interleaved
from ..._typing import Array, Bools, Ints
from ..dask import Blocks, Pieces, batch_parts, computed
from .estimates import blank_records, pooled
from .forests import jobs, linked_steps, possible_trends
from .model import Model

Names = tuple[str, str]
_SMALL = 16_000
"""Fits of fewer observations spend much of their time in Python, so they get no thread each."""


class PieceFits(NamedTuple):
    """The fits of one piece of a dataset: a record for each, and its place among all results."""

    places: Ints  # batch element · number of groups + group
    records: Array
    gross: list[object]  # the first few nodes with gross values
    failure: str  # why one of them has no result


@dataclass(frozen=True)
class Fitting:
    """A dataset, and the model that suits it. Of a lazy one, only the first piece has been read."""

    selection: Selection
    blocks: Blocks
    pieces: Pieces
    model: Model
    trends: list[str]  # those that the data have the times for
    tree_sample: bool  # whether the trees are alternatives for the same species
    inner_values: int  # the inner nodes of the first piece whose values give way to the tips
    notes: list[str]  # clauses on what was done to the data first

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        x: Hashable | None,
        y: Hashable | None,
        by: Hashable | None,
        model: Model,
    ) -> "Fitting":
        """Tell the kind of data from the first piece with values, and settle the open choices."""
        text = [n for n in (x, y) if n in ds.variables and ds.variables[n].dtype.kind not in "biuf"]
        ds, ones = with_zero_and_one(ds, text)
        names = choose_pair(ds, x, y)
        notes = [f"{one!r} counts as 1 in {name!r}" for name, one in ones.items()]
        if model.model == "auto":
            ds, whole = without_cut_cells(ds, names, model.increments)
            notes += [LEFT_OUT] * whole
        selection = select(ds, names, model.options, kinship=True)
        blocks = Blocks(selection, by)
        pieces = Pieces(selection, blocks.groups)
        for source in pieces.sources(batch_parts(selection)[0][1]):
            if valued(forest := computed(blocks.call(*source))).any():
                break
        parent, method = locate(forest.ids, forest.columns["parent"]), model.increments
        if method == "auto" and forest.times is None:
            check_tips(forest)
        if method == "auto" and model.model == "paper":
            method = "contrasts" if only_tips_have_values(forest, parent) else "difference"
        kind = kind_of(ds, names, forest, method)
        if kind == "cells" and model.model == "auto":
            selection = select(with_birth_time(ds), names, model.options, kinship=True)
        model = model.for_kind(kind)
        phylogeny = model.on_tips or "branch_length" in forest.columns
        sample = phylogeny and is_tree_sample(forest, parent)
        inner = int(valued(forest)[child_counts(parent) > 0].sum()) if model.on_tips else 0
        trends = possible_trends(forest, model)
        return cls(selection, blocks, pieces, model, trends, sample, inner, notes)

    @property
    def names(self) -> Names:
        """The names of x and y."""
        x, y = map(str, self.selection.names)
        return x, y

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of the further dims, and the number of groups."""
        return *self.selection.batch.values(), self.pieces.n_groups

    @property
    def single(self) -> bool:
        """Whether there is one result."""
        return self.blocks.groups is None and not self.selection.batch

    def records(self, *, quiet: bool = False) -> Any:
        """Give the record of each result, in the order of (batch, group); delayed if lazy."""
        works = [
            (partial(_fit_piece, load, positions, self.model, self.names, self.pieces.cut), sources)
            for positions, part in batch_parts(self.selection)
            for load, sources in self.pieces.sources(part)
        ]
        size, found = math.prod(self.shape), []
        if self.selection.lazy:
            found = [self.blocks.call(work, sources) for work, sources in works]
        elif len(works) == 1 or size > 16 * len(works):  # The cores share the results, or pieces.
            with progress("fitting", size) as advance:
                found = [work(sources, advance) for work, sources in works]
        else:
            with progress("fitting", len(works), " pieces") as advance:
                for piece in in_threads(partial(work, sources) for work, sources in works):
                    found.append(piece)
                    advance(1)
        blank = partial(blank_records, size, len(self.selection.generations))
        return self.blocks.call(partial(_finish, blank, self.model, self.single, quiet), found)


def _fit_piece(
    load: Callable[..., Forest],
    positions: Ints,
    model: Model,
    names: Names,
    cut: Bools,
    sources: list[Any],
    advance: Callable[[int], object] | None = None,
) -> PieceFits:
    """Load one piece of the dataset, and fit each of its batch elements and groups.

    `positions` are those of its batch elements among all. `cut` marks the groups that go on in
    other pieces, and `advance` moves the progress bar.
    """
    steps = linked_steps(load(sources), model)
    assert steps.forest is not None
    places, records, failure = [], [blank_records(0, len(steps.generations))], ""
    gross: list[object] = []
    work = jobs(steps, model, names, cut)
    if np.diff(steps.offsets).max(initial=0) < _SMALL and steps.shape != (1, 1):
        results = interleaved(work)
    else:
        results = in_threads(work) if advance else (job() for job in work)
    with closing(results):  # An interrupt must end the other jobs too.
        for batch, group, estimate in results:
            places.append(positions[batch] * len(cut) + group)
            records.append(estimate.record[None])
            if estimate.gross.size:
                nodes = np.unique(steps.columns["at"][estimate.gross])
                gross += steps.forest.labels(nodes[: 6 - len(gross)])
            failure = estimate.failure or failure
            if advance is not None:
                advance(1)
    return PieceFits(np.array(places, np.int64), np.concatenate(records), gross, failure)


def _finish(
    blank: Callable[[], Array], model: Model, single: bool, quiet: bool, found: list[PieceFits]
) -> Array:
    """Give one record for each result, pooling the fits of its pieces.

    If there is a `single` result and it has no fit, this raises an error. Unless `quiet`, it warns
    of gross values, and of a single interval that covers nearly all of -1 to 1.
    """
    records, places = blank(), np.concatenate([one.places for one in found])
    parts = np.concatenate([one.records for one in found])
    records[places] = parts
    for place in np.flatnonzero(np.bincount(places) > 1).tolist():
        records[place] = pooled(parts[places == place], model.confidence)
    if single and not records["n_used"][0]:
        raise TreeDataError(max(one.failure for one in found) or "The dataset has no nodes.")
    if not quiet and (count := int(records["n_gross"].sum())):
        nodes = [*dict.fromkeys(node for one in found for node in one.gross)]
        what = ("value" if model.on_tips else "step") + "s" * (count > 1)
        shown = listing(nodes[:5]) + " and others" * (len(nodes) > 5)
        text = f"Left out {count:,} gross {what} that would have carried the result, at the nodes"
        advice = "Look there for a lost object, a swapped track or a typing error."
        warn(f"{text} {shown}. {advice}", "outliers")
    if not quiet and single and records["ci_high"][0] - records["ci_low"][0] > 1.9:
        more = "Add more species." if model.on_tips else "Pool more lineages."
        text = f"These data cannot tell ρ, so the estimate means nothing. {more}"
        if model.noise and not model.as_measured:
            text += " Too little may be inherited to tell it from noise. To leave that in, use {}."
        warn(text.format(Option("noise", False)), "undetermined")
    return records
