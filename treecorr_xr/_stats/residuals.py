"""Take what `given=` names out of the values that `relatives` and `correlogram` pair up.

This is least squares by the normal equations, which add up over pieces of whole trees. So all
pieces share one fit, and what they differ in stays in the residuals. A first pass lists the levels
of the factors, and a second sums the equations. The finest factor, such as the lineage, needs a
column only for a level that lies in several pieces. Its other levels are local: their means are
taken out in place.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._increments.covariates import N_SPLINES, design_of, factorised, indicators, splines
from .._increments.options import IncrementOptions
from .._increments.selection import Forest, number_labels
from .._model.topology import roots
from .._typing import Bools, Floats, Ints
from .cell_trees import Trees, with_absent_mothers
from .dask.forests import root_positions

KNOTS = {"birth_time": (80, 24), "generation": (200, 8)}
"""A trend is a cubic spline with one knot for so many cells, and at most so many knots.

That over the movie must follow a daily rhythm. That along one chain is stiffer, since it would take
lasting inheritance out too."""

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


def residuals(trees: Trees, options: IncrementOptions) -> Trees:
    """Replace the values of `Observations` by their residuals.

    The counted observations and the others are fitted apart. A value that is alone in a level
    becomes missing.
    """
    if not options.given:
        return trees
    pieces = trees.map(partial(_Piece, options))
    model = _Model(pieces.total(lambda piece: [piece.survey()]))
    fits = [_solve(*equations) for equations in pieces.total(model.normal_equations)]
    return pieces.map(partial(model.residuals, fits))


class _Survey(NamedTuple):
    """One piece's factor levels and covariate ranges, from which `_Model` chooses its columns."""

    levels: dict[str, "pd.Series[int]"]  # of each factor: the size of each level, by its key
    inside_trees: set[str]  # the factors of which some tree has several levels
    ranges: dict[str, Any]  # of each number: its least and greatest value, and how many are known
    varying: set[str]  # the numbers that change along a line of descent, and so are no labels
    knots: float  # of the course over a life, or 0 if that is not given


class _Piece:
    """The observations of one piece, with the factors and covariates that `given=` names.

    Attributes
    ----------
    valued
        Marks those that have a value, in a tree with counted observations.
    keys
        For each factor, a hash of each one's level that is the same in all pieces; 0 if unknown.
    numbers
        Each is (batch or 1, observation).
    """

    def __init__(self, options: IncrementOptions, observations: Observations) -> None:
        forest, node, previous = observations.forest, observations.node, observations.previous
        design = design_of(forest, options, previous, lambda band, age: band * 2**26 + age)
        self.observations, self.root = observations, roots(with_absent_mothers(forest))[node]
        self.valued = np.isfinite(observations.values).any((0, 1, 2))
        self.valued &= np.isin(self.root, self.root[observations.counted])
        numbers = {k: forest.observed(v).astype(float) for k, v in forest.named("number").items()}
        labels = {name: values[0] for name, values in numbers.items() if name != "age"}
        labels |= {k: forest.observed(values)[0] for k, values in forest.named("label").items()}
        if "lineage" in options.given and "lineage" not in labels:
            labels["lineage"] = np.asarray(forest.ids)[root_positions(forest)[node]]
        if "clock" in design.factors and (clock := forest.clock()) is not None:
            # One complex number holds the times at which a step ends and starts.
            labels["clock"] = clock + 1j * np.where(previous < 0, clock, clock[previous.clip(0)])
        self.keys, self.varying, self.knots = {}, set(design.covariates), 0.0
        for name, codes in design.factors.items():
            codes, levels = number_labels(labels.get(name, np.where(codes < 0, np.nan, codes)))
            hashes = pd.util.hash_array(levels, categorize=False) | 1
            self.keys[name] = np.append(hashes, np.uint64(0))[codes]
        if design.phase is not None:  # Each piece has its own number of knots, but all need one.
            self.knots = np.nanmax(design.phase, initial=1)
            numbers[_SHARE_OF_LIFE] = design.phase[None] / self.knots
        numbers["generation"] = forest.columns["node_generation"][None, node]
        self.numbers = numbers | design.covariates

    def survey(self) -> _Survey:
        """Count the observations in each level of each factor, and find each number's range."""
        survey = _Survey({}, set(), {}, self.varying, self.knots)
        for name, keys in self.keys.items():
            keys, root = (array[self.valued & (keys > 0)] for array in (keys, self.root))
            survey.levels[name] = pd.Series(keys).value_counts()
            if (keys != pd.Series(keys).groupby(root).transform("first")).any():
                survey.inside_trees.add(name)
        for name, values in self.numbers.items():
            known = pd.Series(values[np.isfinite(values) & self.valued], dtype=float)
            survey.ranges[name] = known.min(), known.max(), known.size
        return survey


class _Model:
    """The columns of the fit, which all pieces share.

    Attributes
    ----------
    levels
        For each factor, the sizes of the levels that have a column.
    finest, of_trees
        The factor with the most levels, and the one among those of which each tree has one level.
    origins
        The least value of each covariate. Subtracting it keeps the digits.
    trend
        The number that has a spline, its first knot, and the knots per unit.
    """

    def __init__(self, surveys: list[_Survey]) -> None:
        varying = set().union(*(survey.varying for survey in surveys))
        ranges = {}
        for name in surveys[0].ranges:
            low, high, n = np.array([survey.ranges[name] for survey in surveys]).T
            ranges[name] = np.nan_to_num([np.fmin.reduce(low), np.fmax.reduce(high), n.sum()])
        factors = [name for name in surveys[0].levels if name not in varying]
        sizes = {k: pd.concat([s.levels[k] for s in surveys]).groupby(level=0) for k in factors}
        time = "birth_time" if "birth_time" in varying else None
        if "generation" in sizes and sizes["generation"].sum().median() < 2:  # as in a single chain
            time = time or "generation"
            del sizes["generation"]
        knots = max(survey.knots for survey in surveys)
        self.trend = (_SHARE_OF_LIFE, 0.0, knots) if knots else None
        if time and ranges[time][1] > ranges[time][0]:
            (low, high, n), (per_knot, most) = ranges[time], KNOTS[time]
            self.trend = time, low, min(n // per_knot + 1, most) / (high - low)
        order = sorted(sizes, key=lambda name: -sizes[name].ngroups)
        self.finest = next(iter(order), None)
        inside_trees = set().union(*(survey.inside_trees for survey in surveys))
        self.of_trees = next((name for name in order if name not in inside_trees), None)
        self.levels = {k: v.sum()[(v.size() > 1) | (k != self.finest)] for k, v in sizes.items()}
        self.origins = {name: ranges[name][0] for name in sorted(varying)}

    def normal_equations(self, piece: _Piece) -> tuple[Any, ...]:
        """Give one piece's share of the normal equations, as a pair for each fit of `_fits`.

        The pair is the matrix of cross products of [X, y] after the local levels' means are
        removed, and each column's sum of squares before that.
        """
        equations = []
        for _, _, columns, local in self._fits(piece):
            products, sums = columns.T @ columns, local.T @ columns
            means = sums / np.maximum(local.sum(0), 1)[:, None]
            equations.append((products - sums.T @ means, products.diagonal()))
        return tuple(equations)

    def residuals(self, fits: list[tuple[Floats, Bools]], piece: _Piece) -> Observations:
        """Give a piece's observations with residuals for values. `fits` are results of `_solve`."""
        values = np.full(piece.observations.values.shape, np.nan)
        for (weights, single), (at, rows, columns, local) in zip(
            fits, self._fits(piece), strict=True
        ):
            left, sizes = columns @ weights, local.sum(0)
            left -= local @ (local.T @ left / np.maximum(sizes, 1))
            single = single & (np.arange(len(single)) <= sum(map(len, self.levels.values())))
            values[at][rows] = np.where(columns @ single + local @ (sizes == 1), np.nan, left)
        share: Floats | float = 0.0
        if self.of_trees is not None:
            keys, levels = piece.keys[self.of_trees], self.levels[self.of_trees]
            code, stated = pd.factorize(keys)[0], levels.reindex(keys).to_numpy()
            share = 1 / np.fmax(np.bincount(code, piece.valued)[code].clip(1), stated)
        return piece.observations._replace(values=values, share=share)

    def _fits(self, piece: _Piece) -> Iterator[tuple[tuple[int, ...], Ints, Any, Any]]:
        """Yield (index into the values, rows, [X, y], indicators of the local levels) for each fit.

        Each span, variable and batch element has two fits: of the counted observations, and of the
        rest.
        """
        observations, phase = piece.observations, None
        if self.trend is not None:
            phase = (piece.numbers[self.trend[0]][0] - self.trend[1]) * self.trend[2]
        known = np.all([piece.valued, *(piece.keys[name] > 0 for name in self.levels)], 0)
        for at in np.ndindex(observations.values.shape[:-1]):
            y, start = observations.values[at], observations.starts[at[0]]
            numbers = [piece.numbers[k][at[2] % len(piece.numbers[k])] for k in self.origins]
            complete = np.isfinite(sum(numbers, np.zeros(len(y)) if phase is None else phase))
            complete = complete if start is None else complete & complete[start]
            for part in observations.counted, ~observations.counted:
                rows = np.flatnonzero(known & complete & part & np.isfinite(y))
                slopes = self._slopes(numbers, phase, rows)
                if start is not None:
                    slopes -= self._slopes(numbers, phase, start[rows])
                yield at, rows, *self._columns(piece, rows, slopes, y[rows])

    def _slopes(self, numbers: list[Floats], phase: Floats | None, rows: Ints) -> Any:
        """Give the sparse columns of the covariates and of the trend's splines, at some rows."""
        from scipy.sparse import csr_array, hstack

        shifted = zip(numbers, self.origins.values(), strict=True)
        columns = [csr_array(values[rows, None] - origin) for values, origin in shifted]
        columns += [] if phase is None else [splines(phase[rows].clip(0), N_SPLINES)]
        return hstack([csr_array((len(rows), 1)), *columns], "csr")

    def _columns(self, piece: _Piece, rows: Ints, slopes: Any, y: Floats) -> tuple[Any, Any]:
        """Give [intercept, levels, slopes, y], and the indicators of the local levels."""
        from scipy.sparse import csr_array, hstack

        means, local = [indicators(0 * rows, np.ones(len(rows)), 1)], csr_array((len(rows), 1))
        for name, levels in self.levels.items():
            keys = piece.keys[name][rows]
            code = levels.index.get_indexer(pd.Index(keys))
            means.append(indicators(code + 1, np.ones(len(rows)), len(levels) + 1)[:, 1:])
            if name == self.finest:
                local = indicators(pd.factorize(keys)[0], (code < 0).astype(np.float64), 1)
        return hstack([*means, slopes, indicators(0 * rows, y, 1)], "csr"), local


def _solve(products: Any, squares: Floats) -> tuple[Floats, Bools]:
    """Solve the normal equations of [X, y]. Returns weights w and a mask over the columns.

    [X, y] @ w are the residuals, and w is 0 if they would be mere rounding. The mask marks the
    columns whose sum of squares is 1, such as the indicator of a level with one observation.
    """
    weights = np.append(np.zeros(len(squares) - 1), 1)
    if squares[-1]:
        factors = factorised(products.tocsr()[:-1, :-1], squares[:-1])
        for _ in range(2):  # A second round takes out what the ridge left.
            weights[:-1] -= factors.solve((products @ weights)[:-1])
    return weights * (weights @ (products @ weights) > 1e-12 * squares[-1]), squares == 1
