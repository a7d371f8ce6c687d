"""`Lines`: the observations behind one result, each linked to the one before it."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from .._errors import TreeDataError
from .._gaussian.jackknife import clades
from .._model.topology import child_counts, locate, top_down
from .._typing import Array, Bools, Floats, Ints
from .contrasts import branch_lengths, pruned_by_group, tip_covariates
from .covariates import Design, dates, design_of
from .options import IncrementOptions
from .selection import Forest
from .steps import Steps


@dataclass(frozen=True)
class Lines:
    """The observations of one result as a forest, in which `before` is the parent index.

    A line is a set of linked observations, and a step is one link. Each array has an entry for each
    observation, and each observation stands after its predecessor.
    """

    before: Ints  # the position of the observation before, or -1 where a line starts
    seen: Floats  # (observation, [x, y]), less their means, and NaN where either is missing
    known: Floats  # (observation, [x, y]): the variances of known errors
    elapsed: Floats  # the time since the observation before
    generation: Ints  # as a position among the generations that count
    age: Ints  # the frame in its cell
    family: Ints  # shared by the observations of sister cells
    clade: Ints  # shared by those of a tree or, where trees are few, of a large clade
    birth: Floats  # with one value per cell, her time of birth; else NaN
    row: Ints  # the position in the steps that the lines were taken from
    design: Design  # what x and y may merely share

    @cached_property
    def present(self) -> Bools:
        """Mark the observations that have both values."""
        return np.asarray(~np.isnan(self.seen[:, 0]))

    @cached_property
    def ends(self) -> Ints:
        """The positions of the observations that have values, and whose predecessors do too."""
        return np.flatnonzero((self.before >= 0) & self.present & self.present.take(self.before))

    @cached_property
    def steps(self) -> Floats:
        """The changes (step, [x, y]) that lead to `ends`, each over the root of its time."""
        changes = self.seen.take(self.ends, 0) - self.seen.take(self.before[self.ends], 0)
        return np.asarray(changes / np.sqrt(self.elapsed[self.ends, None]))

    def cut(self, marked: Bools | Ints) -> "Lines":
        """Remove the steps that lead to the `marked` observations, which then start new lines."""
        before = self.before.copy()
        before[marked] = -1
        return replace(self, before=before)

    def take(self, kept: Ints) -> "Lines":
        """Select observations by position. One whose predecessor is dropped starts a new line."""
        place = np.full(len(self.before) + 1, -1)
        place[kept] = np.arange(len(kept))
        parts = {f.name: getattr(self, f.name).take(kept, 0) for f in fields(self)[:-1]}
        parts["before"] = place[parts["before"]]
        return Lines(**parts, design=self.design.take(kept))


def lines_of(steps: Steps) -> Iterator[tuple[int, int, Lines]]:
    """Yield the batch position, the group and the `Lines` of each result that has observations."""
    for group in np.flatnonzero(np.diff(steps.offsets)).tolist():
        start, stop = map(int, steps.offsets[group : group + 2])
        previous = steps.previous[start:stop]
        # A group's steps may start at observations of other groups, which go first.
        leaving = (previous >= stop) | ((previous >= 0) & (previous < start))
        outside, place = np.unique(previous[leaving], return_inverse=True)
        rows = np.concatenate([outside, np.arange(start, stop)])
        before = np.where(previous < 0, -1, previous - start + len(outside))
        before[leaving] = place
        before = np.concatenate([np.full(len(outside), -1), before])
        for batch in range(steps.shape[0]):
            lines = _lines(steps, batch, rows, before)
            in_order = (before < np.arange(len(before))).all()
            yield batch, group, lines if in_order else lines.take(top_down(before))


def _lines(steps: Steps, batch: int, rows: Ints, before: Ints) -> Lines:
    """Build the `Lines` of one batch element from some `rows` of the steps, linked by `before`."""

    def pick(values: Floats) -> Floats:
        return np.asarray(values[min(batch, len(values) - 1)].take(rows))

    seen = np.column_stack([*map(pick, steps.values)])
    present = np.isfinite(seen[:, 0]) & np.isfinite(seen[:, 1])
    if present.any():
        seen -= seen.compress(present, 0).mean(0)
    seen[~present] = np.nan
    known = np.zeros_like(seen)
    if steps.errors:
        errors = np.column_stack([*map(pick, steps.errors)])
        if (odd := present & ~((errors >= 0) & (errors < np.inf)).all(1)).any():
            assert steps.forest is not None
            nodes = steps.forest.describe(np.unique(steps.columns["at"][rows[odd]]))
            raise TreeDataError(
                f"The standard errors of {nodes} are missing, negative or infinite, but the values "
                "are there. Fill them in, for example with the median of the others."
            )
        known[present] = errors[present] ** 2
    columns = {name: column[rows] for name, column in steps.columns.items()}
    family = np.where(columns["family"] < 0, -1 - columns["cell"], columns["family"])
    covariates = {name: pick(values)[None] for name, values in steps.design.covariates.items()}
    design = replace(replace(steps.design, covariates={}).take(rows), covariates=covariates)
    elapsed, generation = columns.get("elapsed", np.ones(len(rows))), columns["generation"]
    generation = np.maximum(generation, 0)
    birth = columns.get("birth", np.full(len(rows), np.nan))
    kin = columns["age"], family, clades(before, present), birth
    return Lines(before, seen, known, elapsed, generation, *kin, rows, design)


def branches_of(forest: Forest, options: IncrementOptions, dated: bool) -> Steps:
    """Give the branches of a phylogeny as steps, with values on the tips alone.

    Each group has the tree pruned to its own tips, and each label a covariate of 0 and 1. If
    `dated`, the date is a covariate too, unless each tree's tips are all of one.
    """
    forest, parent = pruned_by_group(forest, locate(forest.ids, forest.columns["parent"]))
    forest = replace(forest, columns=forest.columns | {"above": parent})
    tips, nodes = child_counts(parent) == 0, np.arange(len(parent))
    design = design_of(forest, options)
    if dated and (date := dates(forest)) is not None:
        design.covariates["date"] = date[None]
    design = Design({}, tip_covariates(design, tips))
    # As with contrasts, all stand in generation 1, or in the first one that counts.
    slot = int(len(forest.generations) > 1 and forest.generations[0] == 0)
    columns: dict[str, Array] = {"cell": nodes, "family": nodes, "at": nodes, "age": 0 * nodes}
    columns |= {"generation": 0 * nodes + slot, "elapsed": branch_lengths(forest, parent)}
    previous = np.where(np.isin(forest.columns["node_generation"], forest.generations), parent, -1)
    values = [np.where(tips, values, np.nan).astype(np.float64) for values in forest.values]
    errors = [values.astype(np.float64) for values in forest.named("error").values()]
    links = previous, np.array([0, len(parent)]), columns, forest.generations
    steps = Steps(values, *links, "difference", [0.0], design)
    steps = replace(steps, forest=forest, errors=errors)
    grouped = "group" in forest.columns
    return steps.grouped(forest.columns["group"], forest.n_groups) if grouped else steps
