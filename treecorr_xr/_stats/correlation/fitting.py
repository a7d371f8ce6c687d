"""Run the fits of a dataset, in memory or lazily, and label the results."""

import math
import operator
from collections.abc import Callable, Hashable
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, listing, warn
from ..._increments.choices import is_tree_sample, kind_of, valued, without_cut_cells
from ..._increments.contrasts import only_tips_have_values
from ..._increments.differences import check_tips
from ..._increments.selection import Forest, Selection, choose_pair, select
from ..._messages import Message, Option
from ..._model.topology import child_counts, locate
from ..._model.two_valued import with_zero_and_one
from ..._progress import progress
from ..._threads import in_threads
from ..._typing import Array, Bools, Floats, Ints
from ..dask import Blocks, batch_parts, computed, lazy_array
from ..regression.changes import FEW_CHANGES
from ..run import Run
from .estimates import MATRICES, TRENDS, blank_records, pooled
from .forests import jobs, linked_steps, possible_trends
from .model import Model
from .paper import Fit, FitResults
from .pieces import Pieces

Names = tuple[str, str]


class Found(NamedTuple):
    """Some fits."""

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
    ones: dict[Hashable, str]  # of text with two levels, the one that counts as 1

    @classmethod
    def of(
        cls,
        ds: xr.Dataset,
        x: Hashable | None,
        y: Hashable | None,
        by: Hashable | None,
        model: Model,
    ) -> "Fitting":
        """Look at the data, and make the choices that the model leaves open."""
        text = [n for n in (x, y) if n in ds.variables and ds.variables[n].dtype.kind not in "biuf"]
        ds, ones = with_zero_and_one(ds, text)
        names = choose_pair(ds, x, y)
        ds = without_cut_cells(ds, names) if model.model == "auto" else ds
        selection = select(ds, names, model.options, kinship=True)
        blocks = Blocks(selection, by)
        pieces = Pieces(selection, blocks.groups)
        first = batch_parts(selection)[0][1]
        forest = computed(blocks.call(*pieces.sources(first, 1)[0]))
        parent, method = locate(forest.ids, forest.columns["parent"]), model.increments
        if method == "auto" and forest.times is None:
            check_tips(forest)
        if method == "auto" and model.model == "paper":
            method = "contrasts" if only_tips_have_values(forest, parent) else "difference"
        model = model.for_kind(kind_of(ds, names, forest, method))
        phylogeny = model.on_tips or "branch_length" in forest.columns
        sample = phylogeny and is_tree_sample(forest, parent)
        inner = int(valued(forest)[child_counts(parent) > 0].sum()) if model.on_tips else 0
        trends = possible_trends(forest, model)
        return cls(selection, blocks, pieces, model, trends, sample, inner, ones)

    @property
    def names(self) -> Names:
        """x and y."""
        x, y = map(str, self.selection.names)
        return x, y

    @property
    def codings(self) -> list[str]:
        """Say which level of two-valued text counts as 1."""
        return [f"{one!r} counts as 1 in {name!r}" for name, one in self.ones.items()]

    @property
    def single(self) -> bool:
        """Whether there is one result."""
        return self.blocks.groups is None and not self.selection.batch

    def records(self, *, quiet: bool = False) -> Any:
        """Give the record of each result, in the order of (batch, group); delayed if lazy."""
        pieces, shared = self.pieces, (self.model, self.names, self.pieces.cut)
        found = []
        for positions, part in batch_parts(self.selection):
            for load, sources in pieces.sources(part):
                work = partial(_fit_piece, load, positions, *shared)
                found.append(
                    self.blocks.call(work, sources) if part.lazy else partial(work, sources)
                )
        size = math.prod(self.selection.batch.values()) * pieces.n_groups
        if not self.selection.lazy:
            with progress("fitting", size if len(found) == 1 else len(found)) as advance:
                found = _in_memory(found, advance)
        blank = partial(blank_records, size, len(self.selection.generations))
        return self.blocks.call(partial(_finish, blank, self.model, self.single, quiet), found)

    def dataset(self) -> xr.Dataset:
        """Give the labelled results."""
        records, model = self.records(), self.model
        shape = (*self.selection.batch.values(), self.pieces.n_groups)
        found = self.blocks.call(partial(_variables, model, shape), records)
        trends, long_run = self.trends, 0.5 * (model.kind == "series" and model.model == "auto")
        more = self.codings
        if self.selection.lazy:
            more += ["a signal whose steps grow with its value is on a log scale"] * bool(long_run)
            blank = _variables(model, (1,), blank_records(1, len(self.selection.generations)))
            found = {
                name: lazy_array(
                    self.blocks.call(operator.itemgetter(name), found), shape + v.shape[1:], v.dtype
                )
                for name, v in blank.items()
            }
        elif len(done := records[records["n_used"] > 0]):  # Say what most of the fits did.
            trends = [name for name in TRENDS[1:] if np.mean(done[name] > 0) >= 0.5]
            trends = [name for name in trends if name not in model.given]
            long_run = float(np.mean(done["long_run"] > 0.5))
            model = replace(model, brownian=bool(np.mean(done["timed"] > 0) >= 0.5))
            logs = [
                n
                for n, k in zip(self.names, "xy", strict=True)
                if np.mean(done[f"log_{k}"] > 0) >= 0.5
            ]
            more += [f"{name!r} is on a log scale, as its steps grow with it" for name in logs]
            if not model.on_tips:
                model = replace(model, reverting=bool(np.mean(done["reverting"] > 0) >= 0.5))
        statistic = Fit(model.options, model)
        result = Run(FitResults(**found), self.selection, self.blocks.groups)
        labelled = result.dataset(statistic)
        labelled.attrs["description"] = model.description(trends, long_run, more)
        if not self.selection.lazy and self.single and records["few_changes"][0] > 0:
            labelled.attrs["description"] += " " + FEW_CHANGES
        if long_run == 1:
            labelled.attrs["model"] = "long run"
        return (
            labelled.assign_coords(to=[*self.names], of=[*self.names])
            if "to" in labelled.dims
            else labelled
        )


def _in_memory(works: list[Callable[..., Found]], advance: Callable[[int], object]) -> list[Found]:
    """Share out the pieces among the cores or, if there is only one, its results."""
    if len(works) == 1:
        return [works[0](advance)]
    found = []
    for one in in_threads(works):
        found.append(one)
        advance(1)
    return found


def _fit_piece(
    load: Callable[..., Forest],
    positions: Ints,
    model: Model,
    names: Names,
    cut: Bools,
    sources: list[Any],
    advance: Callable[[int], object] | None = None,
) -> Found:
    """Fit all results of a piece, whose batch elements have these positions."""
    steps = linked_steps(load(sources), model)
    assert steps.forest is not None
    places, records, gross, failure = [], [blank_records(0, len(steps.generations))], [], ""
    work = jobs(steps, model, names, cut)
    for batch, group, estimate in (job() for job in work) if advance is None else in_threads(work):
        places.append(positions[batch] * len(cut) + group)
        records.append(estimate.record[None])
        gross += steps.forest.labels(
            np.unique(steps.columns["at"][estimate.gross])[: 6 - len(gross)]
        )
        failure = estimate.failure or failure
        if advance is not None:
            advance(1)
    return Found(np.array(places, np.int64), np.concatenate(records), gross, failure)


def _finish(
    blank: Callable[[], Array], model: Model, single: bool, quiet: bool, found: list[Found]
) -> Array:
    """Pool the pieces of each result. Refuse a single one without a fit, and name gross values."""
    records, places = blank(), np.concatenate([one.places for one in found])
    parts = np.concatenate([one.records for one in found])
    records[places] = parts
    for place in np.flatnonzero(np.bincount(places) > 1).tolist():
        records[place] = pooled(parts[places == place], model.confidence)
    if single and not records["n_used"][0]:
        raise TreeDataError(max(one.failure for one in found) or "The dataset has no nodes.")
    if not quiet and (count := int(records["n_gross"].sum())):
        text = (
            "{count:,} gross {what} would have carried the result, and {verb} left out: see the "
            "nodes {nodes}. Look there for a lost object, a swapped track or a slip of the pen."
        )
        nodes = [*dict.fromkeys(node for one in found for node in one.gross)]
        what = ("value" if model.on_tips else "step") + "s" * (count > 1)
        shown = listing(nodes[:5]) + " and others" * (len(nodes) > 5)
        warn(
            Message(
                "outliers",
                text,
                count=count,
                what=what,
                nodes=shown,
                verb="are" if count > 1 else "is",
            )
        )
    if not quiet and single and records["ci_high"][0] - records["ci_low"][0] > 1.9:
        text = "These data cannot tell ρ, so the estimate means nothing. Pool more lineages"
        if model.noise and not model.as_measured:
            text += ". Too little may be inherited to tell it from noise: for ρ with the noise "
            text += "left in, use {other}"
        warn(Message("undetermined", text + ".", other=Option("noise", False)))
    return records


def _variables(model: Model, shape: tuple[int, ...], records: Array) -> dict[str, Array]:
    """Give the fields of `FitResults` that this model has."""
    found = {f.name: records[f.name] for f in fields(FitResults) if f.name in records.dtype.names}
    for end, name in zip(("", "_low", "_high"), MATRICES, strict=True):
        for k, variable in enumerate("xy"):
            found[f"half_life_{variable}{end}"] = (
                _half_life(records[name][:, k, k]) * records["step_time"]
            )
    for name in ("n_used", "n_dropped", "n_gross"):
        found[name] = found[name].astype(np.int64)
    for name in ("noise_share_x", "noise_share_y"):
        found[name] = found[name].clip(0, 1)
    found["long_run"] = found["long_run"] > 0.5
    found["pooled"] = found["pooled"] > 0.5
    wanted = {"noise_pvalue": model.noise and model.kind != "series"}
    wanted |= {"noise": model.noisy, "n_gross": model.model == "auto"}
    wanted |= {"inheritance": model.reverting, "half": model.reverting}
    wanted["long"] = model.kind == "series" and model.model == "auto"
    return {
        name: np.ascontiguousarray(values).reshape(shape + values.shape[1:])
        for name, values in found.items()
        if wanted.get(name, wanted.get(name.partition("_")[0], True))
    }


def _half_life(kept: Floats) -> Floats:
    """Give the number of steps in which a departure halves, if each keeps this share of it."""
    kept = np.where(kept > 1 - 1e-7, 1, kept.clip(0))  # The search ends that near to no pull.
    with np.errstate(divide="ignore"):
        return np.asarray(math.log(2) / np.abs(np.log(kept)))
