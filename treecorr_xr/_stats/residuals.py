"""Take what `given=` names out of the values that `relatives` and `correlogram` pair up.

This is least squares by the normal equations, which add up over blocks of trees. A first pass lists
the levels of the factors, and a second sums the equations. The finest factor, such as the lineage,
needs a column only for a level that lies in several blocks. Its other levels are local: their
means are taken out in place.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._increments.covariates import N_SPLINES, design_of, factorised, indicators, splines
from .._increments.options import IncrementOptions
from .._increments.selection import Forest, number_labels
from .._model.topology import roots
from .._typing import Array, Bools, Floats, Ints
from .cell_trees import Trees, with_absent_mothers
from .dask.forests import root_positions

CELLS_PER_KNOT, MOST_KNOTS = 200, 8
"""The trend over the time of birth is a cubic spline, with more knots for more cells."""

_SHARE_OF_LIFE = "the share of life"


class Observations(NamedTuple):
    """The values of some whole trees, without padding."""

    forest: Forest
    values: Floats  # (span, variable, batch, observation); changes where the span has a start
    starts: list[Ints | None]  # for each span, the observation that each change starts at
    previous: Ints  # the observation above each, or a negative number
    node: Ints  # the position of each observation's node
    share: Floats | float = 0.0  # each one's weight in a mean of whole trees that was taken out

    @property
    def counted(self) -> Bools:
        """Mark the observations of the group and of the selected generations."""
        return np.asarray(self.forest.columns["counted"][self.node])


class _Block(NamedTuple):
    """Observations, and what is given about them."""

    observations: Observations
    root: Ints
    valued: Bools  # those that have a value, in a tree with counted observations
    keys: dict[str, Array]  # of each factor's levels, the same in all blocks; 0 if unknown
    numbers: dict[str, Floats]  # each (batch or 1, observation)
    varying: set[str]  # the numbers that change along a line of descent, and so are no labels
    knots: float  # of the course over a life, or 0 if that is not given


def residuals(trees: Trees, options: IncrementOptions) -> Trees:
    """Replace the values of `Observations` by their residuals.

    The counted observations and the others are fitted apart. A value that is alone in a level
    becomes missing.
    """
    if not options.given:
        return trees
    blocks = trees.map(partial(_with_design, options))
    model = _Model.of(blocks.total(lambda block: [_survey(block)]))
    fits = [_solve(*equations) for equations in blocks.total(model.normal_equations)]
    return blocks.map(partial(model.residuals, fits))


def _with_design(options: IncrementOptions, observations: Observations) -> _Block:
    forest, node = observations.forest, observations.node
    previous, parent = observations.previous, with_absent_mothers(forest)
    design = design_of(forest, options, previous, lambda band, age: band * 2**26 + age)
    numbers = {k: forest.observed(v).astype(np.float64) for k, v in forest.named("number").items()}
    root, keys = roots(parent)[node], {}
    labels = {name: values[0] for name, values in numbers.items() if name != "age"}
    labels |= {name: forest.observed(values)[0] for name, values in forest.named("label").items()}
    if "lineage" in options.given and "lineage" not in labels:
        labels["lineage"] = np.asarray(forest.ids)[root_positions(forest)[node]]
    if "clock" in design.factors and (clock := forest.clock()) is not None:
        step = clock + 1j * np.where(previous < 0, clock, clock[previous.clip(0)])
        labels["clock"] = step  # One number holds the times of its end and of its start.
    for name, codes in design.factors.items():
        codes, levels = number_labels(labels.get(name, np.where(codes < 0, np.nan, codes)))
        hashes = pd.util.hash_array(levels, categorize=False) | 1
        keys[name] = np.append(hashes, np.uint64(0))[codes]
    knots = 0.0
    if design.phase is not None:  # Each piece has its own number of knots, but all need the same.
        knots = np.nanmax(design.phase, initial=1)
        numbers[_SHARE_OF_LIFE] = design.phase[None] / knots
    numbers |= design.covariates | {"generation": forest.columns["node_generation"][None, node]}
    valued = np.isfinite(observations.values).any((0, 1, 2))
    valued &= np.isin(root, root[observations.counted])
    return _Block(observations, root, valued, keys, numbers, set(design.covariates), knots)


class _Survey(NamedTuple):
    """What one block's valued observations show of the design."""

    levels: dict[str, tuple[Array, Ints]]  # of each factor: the keys, and their sizes
    inside_trees: set[str]  # the factors of which some tree has several levels
    ranges: dict[str, tuple[float, float, int]]  # of each number: its ends, and how many are known
    varying: set[str]
    knots: float


def _survey(block: _Block) -> _Survey:
    survey = _Survey({}, set(), {}, block.varying, block.knots)
    for name, keys in block.keys.items():
        known = block.valued & (keys > 0)
        survey.levels[name] = np.unique(keys[known], return_counts=True)
        of_tree = np.zeros(block.root.max(initial=0) + 1, np.uint64)
        of_tree[block.root[known]] = keys[known]
        if (of_tree[block.root[known]] != keys[known]).any():
            survey.inside_trees.add(name)
    for name, values in block.numbers.items():
        known = values[np.isfinite(values) & block.valued].astype(np.float64)
        survey.ranges[name] = known.min(initial=np.inf), known.max(initial=-np.inf), known.size
    return survey


@dataclass(frozen=True)
class _Model:
    """The columns of the fit, which all blocks share."""

    levels: dict[str, "pd.Series[int]"]  # of each factor: the sizes of those that have a column
    finest: str | None
    of_trees: str | None  # the finest factor of which each tree has one level
    origins: dict[str, float]  # of each covariate; subtracting it keeps the digits
    trend: tuple[str, float, float] | None  # a number, its first knot, and the knots per unit

    @classmethod
    def of(cls, surveys: list[_Survey]) -> "_Model":
        """Settle the columns from the surveys of all blocks."""
        varying = set().union(*(survey.varying for survey in surveys))
        ranges = {}
        for name in surveys[0].ranges:
            low, high, n = np.array([survey.ranges[name] for survey in surveys]).T
            ranges[name] = (low.min(), high.max(), n.sum()) if n.any() else (0, 0, 0)
        tables = {}
        for name in [name for name in surveys[0].levels if name not in varying]:
            keys, sizes = map(np.concatenate, zip(*(s.levels[name] for s in surveys), strict=True))
            keys, code, n_blocks = np.unique(keys, return_inverse=True, return_counts=True)
            tables[name] = pd.Series(np.bincount(code, sizes), keys), n_blocks > 1
        time = "birth_time" if "birth_time" in varying else None
        knots = max(survey.knots for survey in surveys)
        trend = (_SHARE_OF_LIFE, 0.0, knots) if knots else None
        if "generation" in tables and tables["generation"][0].median() < 2:  # as in a single chain
            time = time or "generation"
            del tables["generation"]
        if time and ranges[time][1] > ranges[time][0]:
            low, high, n = ranges[time]
            trend = time, low, min(n // CELLS_PER_KNOT + 1, MOST_KNOTS) / (high - low)
        order = sorted(tables, key=lambda name: -len(tables[name][0]))
        inside_trees = set().union(*(survey.inside_trees for survey in surveys))
        finest = next(iter(order), None)
        return cls(
            {k: sizes[shared | (k != finest)] for k, (sizes, shared) in tables.items()},
            finest,
            next((name for name in order if name not in inside_trees), None),
            {name: ranges[name][0] for name in sorted(varying)},
            trend,
        )

    def normal_equations(self, block: _Block) -> tuple[Any, ...]:
        """Give for each fit the products of [X, y] less the local means, and the plain squares."""
        equations = []
        for _, _, columns, local in self._fits(block):
            products, sums = columns.T @ columns, local.T @ columns
            means = sums / np.maximum(local.sum(0), 1)[:, None]
            equations.append((products - sums.T @ means, products.diagonal()))
        return tuple(equations)

    def residuals(self, fits: list[tuple[Floats, Bools]], block: _Block) -> Observations:
        """Apply what `_solve` gave for each fit."""
        values = np.full(block.observations.values.shape, np.nan)
        for (weights, single), (at, rows, columns, local) in zip(
            fits, self._fits(block), strict=True
        ):
            left, sizes = columns @ weights, local.sum(0)
            left -= local @ (local.T @ left / np.maximum(sizes, 1))
            single = single & (np.arange(len(single)) <= sum(map(len, self.levels.values())))
            values[at][rows] = np.where(columns @ single + local @ (sizes == 1), np.nan, left)
        share: Floats | float = 0.0
        if self.of_trees is not None:
            keys, levels = block.keys[self.of_trees], self.levels[self.of_trees]
            code, stated = pd.factorize(keys)[0], levels.reindex(keys).to_numpy()
            share = 1 / np.fmax(np.bincount(code, block.valued)[code].clip(1), stated)
        return block.observations._replace(values=values, share=share)

    def _fits(self, block: _Block) -> Iterator[tuple[tuple[int, ...], Ints, Any, Any]]:
        """Give each fit's place in the values, its rows, and what `_columns` gives."""
        observations, phase = block.observations, None
        if self.trend is not None:
            phase = (block.numbers[self.trend[0]][0] - self.trend[1]) * self.trend[2]
        known = np.all([block.valued, *(block.keys[name] > 0 for name in self.levels)], 0)
        for at in np.ndindex(observations.values.shape[:-1]):
            y, start = observations.values[at], observations.starts[at[0]]
            numbers = [block.numbers[k][at[2] % len(block.numbers[k])] for k in self.origins]
            complete = np.isfinite(sum(numbers, np.zeros(len(y)) if phase is None else phase))
            complete = complete if start is None else complete & complete[start]
            for part in observations.counted, ~observations.counted:
                rows = np.flatnonzero(known & complete & part & np.isfinite(y))
                slopes = self._slopes(numbers, phase, rows)
                if start is not None:
                    slopes -= self._slopes(numbers, phase, start[rows])
                yield at, rows, *self._columns(block, rows, slopes, y[rows])

    def _slopes(self, numbers: list[Floats], phase: Floats | None, rows: Ints) -> Any:
        """Give some rows of the covariates and the splines."""
        from scipy.sparse import csr_array, hstack

        shifted = zip(numbers, self.origins.values(), strict=True)
        columns = [csr_array(values[rows, None] - origin) for values, origin in shifted]
        columns += [] if phase is None else [splines(phase[rows].clip(0), N_SPLINES)]
        return hstack([csr_array((len(rows), 1)), *columns], "csr")

    def _columns(self, block: _Block, rows: Ints, slopes: Any, y: Floats) -> tuple[Any, Any]:
        """Give [intercept, levels, slopes, y], and the indicators of the local levels."""
        from scipy.sparse import csr_array, hstack

        means, local = [indicators(0 * rows, np.ones(len(rows)), 1)], csr_array((len(rows), 1))
        for name, levels in self.levels.items():
            keys = block.keys[name][rows]
            code = levels.index.get_indexer(pd.Index(keys))
            means.append(indicators(code + 1, np.ones(len(rows)), len(levels) + 1)[:, 1:])
            if name == self.finest:
                local = indicators(pd.factorize(keys)[0], (code < 0).astype(np.float64), 1)
        return hstack([*means, slopes, indicators(0 * rows, y, 1)], "csr"), local


def _solve(products: Any, squares: Floats) -> tuple[Floats, Bools]:
    """Give the weights of [X, y] that make the residuals, and mark the columns of a single 1.

    The weights are 0 if only rounding is left of y.
    """
    weights = np.append(np.zeros(len(squares) - 1), 1)
    if squares[-1]:
        factors = factorised(products.tocsr()[:-1, :-1], squares[:-1])
        for _ in range(2):  # A second round takes out what the ridge left.
            weights[:-1] -= factors.solve((products @ weights)[:-1])
    return weights * (weights @ (products @ weights) > 1e-12 * squares[-1]), squares == 1
