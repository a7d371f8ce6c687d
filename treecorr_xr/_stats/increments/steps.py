"""Increments, held as observations that each point at the one before."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ... import _kernels as kernels
from ..._codes import COUNT, LOST, N_MOMENTS, NO_STEP, READY
from ..._errors import TreeDataError
from ..._kernels import read_only
from ..._model.topology import locate
from ..._typing import Array, Floats, Ints
from .contrasts import contrasts_of, only_tips_have_values
from .forest import Forest
from .options import IncrementOptions
from .shape_warnings import check_copies, check_times

if TYPE_CHECKING:
    from ..._kernels.moments import Links


@dataclass(frozen=True)
class Moments:
    """The increments of each batch element and group, summed up."""

    table: Floats  # (batch, group, generation, moment)
    dropped: Ints  # (batch, group): the increments that lack an end
    generations: Ints
    symmetric: bool

    @property
    def n_increments(self) -> Ints:
        """The number of increments, usable or not."""
        return np.asarray(self.dropped + self.table[..., COUNT].sum(-1).astype(np.int64))


@dataclass(frozen=True)
class Steps:
    """Observations, group by group. Any after the last group serve only as starting points."""

    values: list[Floats]  # each (batch, observation)
    previous: Ints  # the position of the observation before, or NO_STEP, LOST or READY
    offsets: Ints  # where each group starts, and where the last ends
    # One per observation. Always "generation", a position in `generations`; "elapsed" if
    # Brownian; "cell", "family" (ids of the node and its parent) and "age" if asked for.
    columns: dict[str, Array]
    generations: Ints
    method: str
    precision: list[float]  # of each variable, relative to its size

    @property
    def shape(self) -> tuple[int, int]:
        """The number of results: (batch, group)."""
        return len(self.values[0]), len(self.offsets) - 1

    @property
    def symmetric(self) -> bool:
        """Whether each increment's sign is arbitrary."""
        return self.method == "contrasts"

    def links(self) -> "Links":
        """Give the arrays as the kernels take them."""
        return (
            read_only(self.previous),
            read_only(self.columns["generation"]),
            read_only(self.columns.get("elapsed", np.empty(0)), np.float64),
            self.method == "ratio",
            self.precision[0],
            self.precision[-1],
        )

    def moments(self, pooled: bool) -> Moments:
        """Sum up the increments. `pooled` says how to take the drift of Brownian ones."""
        table = np.zeros((*self.shape, len(self.generations), N_MOMENTS))
        dropped = np.zeros(self.shape, np.int64)
        x, y = self.values
        offsets, centred = read_only(self.offsets), not self.symmetric
        kernels.moments.tables(x, y, self.links(), offsets, pooled, centred, table, dropped)
        return Moments(table, dropped, self.generations, self.symmetric)

    def grouped(self, group: Ints, n_groups: int) -> "Steps":
        """Sort the observations into groups; those of group -1 go last."""
        order, offsets = kernels.topology.sort_by_code(read_only(group), n_groups)
        if not order.size:
            return replace(self, offsets=offsets)
        moved = np.empty_like(order)
        moved[order] = np.arange(len(order))
        previous = self.previous[order]
        return replace(
            self,
            values=[read_only(values[:, order], np.float64) for values in self.values],
            previous=np.where(previous < 0, previous, moved.take(previous, mode="clip")),
            offsets=offsets,
            columns={name: column[order] for name, column in self.columns.items()},
        )


def steps_of(forest: Forest, options: IncrementOptions, *, kinship: bool = False) -> Steps:
    """Link each observation to the one before it, or take contrasts."""
    parent = locate(forest.ids, forest.columns["parent"])
    method = options.increments
    if method == "auto":
        method = "contrasts" if only_tips_have_values(forest, parent) else "difference"
    if forest.times is None and (method == "contrasts" or "branch_length" in forest.columns):
        check_copies(forest, parent)
    precision = [2 * float(np.finfo(_float_type(v)).eps) for v in forest.values]
    generations = forest.generations
    node: Ints | None
    if method == "contrasts":
        forest, values, node = contrasts_of(forest, parent)
        previous = np.full(len(node), READY)
        columns = _kinship(forest, node, None) if kinship else {}
    else:
        values, previous, node, age = _observations(forest, parent)
        columns = _kinship(forest, node, age) if kinship else {}
        if options.brownian:
            columns["elapsed"] = _elapsed(forest, previous)
        previous = _apply_options(forest, previous, age, method, options.division)

    generation = _per_observation(
        locate(pd.Index(generations), forest.columns["node_generation"]), node
    )
    if generation.size and generation.min() < 0:
        previous = np.where(generation < 0, NO_STEP, previous)
    if method == "contrasts":  # All stand in generation 1, or in the first one that counts.
        slot = int(len(generations) > 1 and generations[0] == 0)
        generation = np.full(len(previous), slot)
    columns["generation"] = generation
    values = [read_only(v, np.float64) for v in values]
    offsets = np.array([0, len(previous)])
    steps = Steps(values, previous, offsets, columns, generations, method, precision)
    if "group" in forest.columns:
        return steps.grouped(_per_observation(forest.columns["group"], node), forest.n_groups)
    return steps


def _float_type(values: Array) -> type:
    return values.dtype.type if values.dtype in (np.float16, np.float32) else np.float64


def _per_observation(column: Array, node: Ints | None) -> Array:
    return column if node is None else column[node]


def filled(forest: Forest) -> Array:
    """Mark the cells of the (node, time) grid that hold observations."""
    assert forest.times is not None
    return np.asarray(forest.times < forest.columns["n_obs"][:, None])


def _observations(
    forest: Forest, parent: Ints
) -> tuple[list[Array], Ints, Ints | None, Ints | None]:
    """Give the values without padding and, for each, the one before, its node and its age."""
    if forest.times is None:
        return forest.values, parent, None, None
    mask = filled(forest)
    check_times(forest, mask)
    node, age = np.nonzero(mask)
    lengths = mask.sum(1)
    last = np.where(lengths > 0, np.cumsum(lengths) - 1, LOST)
    previous = np.arange(-1, len(node) - 1)
    previous[age == 0] = np.where(parent < 0, NO_STEP, last[parent])[lengths > 0]
    return [values[:, mask] for values in forest.values], previous, node, age


def _apply_options(
    forest: Forest, previous: Ints, age: Ints | None, method: str, division: bool
) -> Ints:
    keep = None
    if not division:
        if age is not None:
            keep = age > 0
        elif (source := forest.columns.get("source_node")) is not None:
            keep = (previous >= 0) & (source == source[previous])
        else:
            raise TreeDataError(
                "With one value per node every increment spans a division, so leaving those out "
                "leaves nothing. Keep divisions, or use the series."
            )
    if method == "raw":
        previous = np.full(len(previous), READY)
    return previous if keep is None else np.where(keep, previous, NO_STEP)


def _elapsed(forest: Forest, previous: Ints) -> Floats:
    series = forest.times is not None
    if (clock := forest.columns.get("clock")) is not None:
        clock = clock[filled(forest)] if series else clock
        if clock.dtype.kind in "mM":
            elapsed = (clock - clock.take(previous, mode="clip")) / np.timedelta64(1, "s")
        else:
            clock = clock.astype(np.float64)
            elapsed = clock - clock.take(previous, mode="clip")
        return np.where(previous < 0, np.nan, elapsed)
    if not series and "branch_length" in forest.columns:
        return forest.columns["branch_length"].astype(np.float64)
    needs = "'clock'" if series else "'clock' or 'branch_length'"
    raise TreeDataError(
        f"Brownian increments need elapsed times, from a coordinate {needs}. "
        "Add one, or read the table with its time column."
    )


def _kinship(forest: Forest, node: Ints | None, age: Ints | None) -> dict[str, Array]:
    own = forest.columns
    if age is None and {"source_node", "source_parent", "source_time"} <= own.keys():
        sources = {"cell": "source_node", "family": "source_parent", "age": "source_time"}
        return {name: _per_observation(own[source], node) for name, source in sources.items()}
    cell = _per_observation(np.asarray(forest.ids), node)
    return {
        "cell": cell,
        "family": _per_observation(own["parent"], node),
        "age": np.zeros(len(cell), np.int64) if age is None else age,
    }
