"""Increments, held as observations that each point at the one before, and their moments."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from .._codes import (
    COUNT,
    MEAN_X,
    MEAN_Y,
    N_MOMENTS,
    NO_STEP,
    NOISE_X,
    NOISE_Y,
    READY,
    SXX,
    SXY,
    SYY,
)
from .._compiling import read_only
from .._typing import Array, Bools, Floats, Ints
from .covariates import Design
from .moment_kernels import Increments
from .selection import Forest


@dataclass(frozen=True)
class Moments:
    """The counts, means and sums of products of increments, by batch, group and generation."""

    table: Floats  # (batch, group, generation, moment)
    dropped: Ints  # (batch, group): the increments that lack an end
    generations: Ints
    symmetric: bool
    # (batch, group, generation): the degrees of freedom that `given=` used, beyond the centring
    df_model: Floats | float = 0.0

    @property
    def n_increments(self) -> Ints:
        """The number of increments, usable or not."""
        return np.asarray(self.dropped + self.table[..., COUNT].sum(-1).astype(np.int64))

    def __add__(self, other: "Moments") -> "Moments":
        table = pool(np.stack([self.table, other.table], -2))[..., 0, :]
        return replace(self, table=table, dropped=self.dropped + other.dropped)


@dataclass(frozen=True)
class Polytomies:
    """The families and weights of contrasts that are children's departures from a family's mean.

    k children have k departures, but count as k - 1 contrasts: the weighted sums of their products
    are those of the contrasts of any resolution.
    """

    family: Ints  # of each observation: the position of the node that it hangs from
    size: Ints  # of that family
    weight: Floats  # (batch, observation), 0 where there is no departure
    variance: Floats  # (batch, observation), of the child's value about its parent's

    def take(self, positions: Ints) -> "Polytomies":
        """Keep some observations."""
        return Polytomies(*(array[..., positions] for array in vars(self).values()))


@dataclass(frozen=True)
class Adjustment:
    """How `given=` made residuals of some steps. The observations keep their order."""

    raw: "Steps"
    factors: list[Ints]  # the means taken out; the first are those of normalising
    covariates: list[Floats]  # the increments of each, (batch or 1, observation)
    leverage: Floats  # (batch, observation): each one's share of the degrees of freedom used


@dataclass(frozen=True)
class Steps:
    """Observations that each point at their predecessor, from which increments are computed.

    They are sorted by group. Any after the last group serve only as starting points.
    """

    values: list[Floats]  # each (batch, observation)
    previous: Ints  # the position of the observation before, or NO_STEP, LOST or READY
    offsets: Ints  # where each group starts, and where the last ends
    # One per observation. Always "generation", a position in `generations`; "elapsed" if
    # Brownian; "cell", "family" (ids of the node and its parent) and "age" with `kinship`, and
    # then also "at", the node's position in `forest`.
    columns: dict[str, Array]
    generations: Ints
    method: str
    precision: list[float]  # of each variable, relative to its size
    design: Design = field(default_factory=lambda: Design({}, {}))
    adjustment: Adjustment | None = None  # with `given=`, whose residuals the values then are
    polytomies: Polytomies | None = None  # for contrasts, unless the trees are binary
    # With `kinship`; for contrasts, each group's own tree. Its column "above" holds the parents'
    # positions.
    forest: Forest | None = None
    errors: list[Floats] = field(default_factory=list)  # each (batch or 1, observation)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of results: (batch, group)."""
        return len(self.values[0]), len(self.offsets) - 1

    @property
    def symmetric(self) -> bool:
        """Whether each increment's sign is arbitrary."""
        return self.method == "contrasts"

    def _collected(self, results: range | None, traced: bool) -> Increments:
        """Give the increments of some results, or of all, with their drift still in."""
        previous, generation = read_only(self.previous), read_only(self.columns["generation"])
        elapsed = read_only(self.columns.get("elapsed", np.empty(0)), np.float64)
        rounding = self.precision[0], self.precision[-1]
        links = previous, generation, elapsed, self.method == "ratio", *rounding
        results = range(self.shape[0] * self.shape[1]) if results is None else results
        offsets, size = read_only(self.offsets), len(self.generations)
        return Increments.of(self.values, links, offsets, results, size, traced)

    def moments(self, pooled: bool, drifts: Floats | None = None) -> Moments:
        """Give the moments of the increments. `pooled` and `drifts` are as for `increments`."""
        centred = not self.symmetric
        found = self.weighted().increments(pooled, drifts).summed(centred)
        table = found.table.reshape(*self.shape, len(self.generations), N_MOMENTS)
        dropped = found.dropped.reshape(self.shape)
        if self.polytomies is not None:
            usable, every = self.surplus()
            table[..., COUNT] -= usable[..., None] * (table[..., COUNT] > 0)
            dropped -= every - usable
        moments = Moments(table, dropped, self.generations, self.symmetric)
        if self.adjustment is None:
            return moments
        df, n = self._by_generation(self.adjustment.leverage), table[..., COUNT]
        if centred:
            df -= n / np.maximum(n.sum(-1, keepdims=True), 1) if pooled else n > 0
        return replace(moments, df_model=np.maximum(df, 0))

    def increments(
        self,
        pooled: bool,
        drifts: Floats | None = None,
        results: range | None = None,
        traced: bool = False,
    ) -> Increments:
        """Give the usable increments of some results, by default all. `traced` fills `ends`.

        Brownian ones lose their drift, which is one for all generations if `pooled`. `drifts`
        holds its totals, as `drift_totals` gives them, if these steps are only a part of the data.
        """
        elapsed = self.columns.get("elapsed")
        found = self._collected(results, traced or elapsed is not None)
        if elapsed is None:
            return found
        totals = found.drift_totals(elapsed, pooled) if drifts is None else drifts
        return found.without_drift(elapsed, pooled, totals)

    def drift_totals(self, pooled: bool) -> Floats:
        """Give ΣΔx, ΣΔy and ΣΔt of Brownian steps, as (batch, group, generation, 3)."""
        shape = (*self.shape, len(self.generations), 3)
        if (elapsed := self.columns.get("elapsed")) is None:
            return np.zeros(shape)
        return self._collected(None, True).drift_totals(elapsed, pooled).reshape(shape)

    def weighted(self) -> "Steps":
        """Scale departures so that plain sums of their products are those of contrasts."""
        if self.polytomies is None:
            return self
        values = [read_only(row * self.root_weight(...), np.float64) for row in self.values]
        return replace(self, values=values, polytomies=None)

    def surplus(self) -> Ints:
        """Count by how many the departures in polytomies outnumber the contrasts.

        The shape is (2, batch, group): first among the usable departures, then among all.
        """
        surplus = np.zeros((2, *self.shape), np.int64)
        if (polytomies := self.polytomies) is not None:
            for k, spare in enumerate(
                [(polytomies.weight > 0) - polytomies.weight, 1 / polytomies.size[None]]
            ):
                surplus[k] = np.rint(self._by_generation(spare).sum(-1))
        return surplus

    def _by_generation(self, values: Array) -> Floats:
        """Sum values (batch, observation) to (batch, group, generation)."""
        shape = (self.shape[1], len(self.generations))
        group, generation = self.group(), self.columns["generation"]
        counted = (group >= 0) & (self.previous != NO_STEP)
        cell = (group * np.int64(shape[1]) + generation)[counted]
        sums = [np.bincount(cell, row[counted], shape[0] * shape[1]) for row in values]
        return np.array(sums, np.float64).reshape(len(values), *shape)

    def group(self) -> Ints:
        """Give the group of each observation, or -1."""
        sizes = np.diff(self.offsets, append=len(self.previous))
        return np.repeat(np.array([*range(len(sizes) - 1), -1], np.int32), sizes)

    def changes(self, values: Floats) -> Floats:
        """Give the increments of any values (batch, observation), with NaN where there is none.

        Brownian ones are divided by √Δt, and still hold their drift.
        """
        before = values.take(self.previous, axis=1, mode="clip")
        with np.errstate(all="ignore"):
            change = values / before + 0 * before if self.method == "ratio" else values - before
            ready = np.where(self.previous == READY, values, np.nan)
            change = np.where(self.previous >= 0, change, ready) / self.root_elapsed()
        return np.where(np.isfinite(change), change, np.nan)

    def root_elapsed(self) -> Floats:
        """Give √Δt of Brownian steps, NaN for those that take no time, and 1 for all others."""
        if (elapsed := self.columns.get("elapsed")) is None:
            return np.ones(len(self.previous))
        return np.sqrt(np.where((elapsed > 0) & (elapsed < np.inf), elapsed, np.nan))

    def root_weight(self, at: Any) -> Floats | float:
        """Give the √weight of departures at an index into (batch, observation)."""
        return 1.0 if self.polytomies is None else np.sqrt(self.polytomies.weight[at])

    def grouped(self, group: Ints, n_groups: int) -> "Steps":
        """Sort the observations into groups; those of group -1 go last."""
        codes = read_only(group).view(np.uint64)  # Unsigned, -1 is the largest.
        bounds = np.arange(n_groups + 1, dtype=np.uint64)
        if (codes[1:] >= codes[:-1]).all():
            return replace(self, offsets=codes.searchsorted(bounds))
        order = np.argsort(codes, kind="stable")
        moved = np.empty(len(self.previous), np.int64)
        moved[order] = np.arange(len(order))
        previous = self.previous[order]
        return replace(
            self,
            values=[read_only(values[:, order], np.float64) for values in self.values],
            previous=np.where(previous < 0, previous, moved.take(previous, mode="clip")),
            offsets=codes[order].searchsorted(bounds),
            columns={name: column[order] for name, column in self.columns.items()},
            design=self.design.take(order),
            polytomies=self.polytomies and self.polytomies.take(order),
            errors=[values[:, order] for values in self.errors],
        )


LEAST_POOLED = 100

ALIKE = 0.1
"""Generations count as alike unless a test at this level tells them apart."""


def has_spread(table: Floats) -> Bools:
    """Mark the rows of moments that have two increments, and more than rounding in x and y."""
    n, sxx, syy = table[..., COUNT], table[..., SXX], table[..., SYY]
    beyond_noise = (sxx > n * table[..., NOISE_X] ** 2) & (syy > n * table[..., NOISE_Y] ** 2)
    return np.asarray((n >= 2) & beyond_noise & np.isfinite(sxx + syy))


def pool(table: Floats) -> Floats:
    """Merge the generations' moments (..., generation, moment) into one row (..., 1, moment)."""
    whole = np.zeros((*table.shape[:-2], 1, N_MOMENTS))
    n = table[..., COUNT]
    whole[..., COUNT] = total = n.sum(-1, keepdims=True)
    gaps = []
    for column in (MEAN_X, MEAN_Y):
        whole[..., column] = (n * table[..., column]).sum(-1, keepdims=True) / np.maximum(total, 1)
        gaps.append(table[..., column] - whole[..., column])
    for column, a, b in ((SXX, 0, 0), (SYY, 1, 1), (SXY, 0, 1)):
        whole[..., column] = (table[..., column] + n * gaps[a] * gaps[b]).sum(-1, keepdims=True)
    whole[..., NOISE_X:] = table[..., NOISE_X:].max(-2, keepdims=True, initial=0)
    return whole


def usable(table: Floats, pooled: bool | Bools) -> Floats:
    """Give the moments (..., generation, moment), with 0 in generations that have no spread.

    Where `pooled`, all generations of a table are kept or dropped together.
    """
    keep = np.where(np.asarray(pooled)[..., None], has_spread(pool(table)), has_spread(table))
    return np.where(keep[..., None], table, 0)


def correlations(table: Floats) -> Floats:
    """Give Pearson's r of each row of moments, and NaN where there is no spread."""
    spread = np.sqrt(np.abs(table[..., SXX])) * np.sqrt(np.abs(table[..., SYY]))
    return np.asarray(np.clip(table[..., SXY] / np.where(has_spread(table), spread, np.nan), -1, 1))


def worth_pooling(table: Floats) -> Bools:
    """Mark the tables whose generations should share their means and deviations in a fit.

    A small tree gains little by it, and its interval would be too narrow. That leaves the tables
    that are large, or whose generations are too small to stand alone, and of these the `alike`.
    """
    n = table[..., COUNT]
    total = n.sum(-1)
    return np.asarray(alike(table) & ((total >= LEAST_POOLED) | (total < 3 * (n > 0).sum(-1))))


def alike(table: Floats) -> Bools:
    """Mark the tables whose generations agree in the means and the deviations of x and y.

    Means are judged by an analysis of variance, deviations by Bartlett's test.
    """
    from scipy import special

    n, whole = table[..., COUNT], pool(table)[..., 0, :]
    free = np.maximum(n - 1, 0)
    total, k_means, k_spreads = free.sum(-1), (n > 0).sum(-1) - 1, (n > 1).sum(-1) - 1
    differ = np.zeros(total.shape, bool)
    with np.errstate(all="ignore"):  # A test that cannot be made gives NaN, and so no verdict.
        for column in (SXX, SYY):
            squares = np.maximum(table[..., column], 0)
            within = squares.sum(-1)
            ratio = (whole[..., column] - within) / k_means / (within / total)
            differ |= (special.fdtrc(k_means, total, ratio) < ALIKE) & (k_means > 0)
            logs = np.where(n > 1, free * np.log(squares / free), 0).sum(-1)
            scale = 1 + (np.where(n > 1, 1 / free, 0).sum(-1) - 1 / total) / (3 * k_spreads)
            spread = (total * np.log(within / total) - logs) / scale
            differ |= (special.chdtrc(k_spreads, spread) < ALIKE) & (k_spreads > 0)
    return ~differ
