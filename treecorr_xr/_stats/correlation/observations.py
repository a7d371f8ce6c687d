"""From steps to the observations of the state-space model, which bridges what is missing."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..._codes import READY
from ..._errors import TreeDataError
from ..._increments.adjustment import mean_steps
from ..._increments.covariates import design_of
from ..._increments.options import IncrementOptions
from ..._increments.steps import Steps
from ..._messages import Option
from ..._model.topology import child_counts, depths_and_roots, sum_down
from ..._typing import Bools, Floats, Ints
from .robust import unadjusted

LEAST_CENTRED = 30
"""A generation this large has its mean step taken out beforehand, at next to no cost."""

MOST_DRIFTS = 6
"""The time grows with the square of the number of regressors."""


@dataclass(frozen=True)
class Observations:
    """What one result is fitted to. Each array has one entry per observation, unless it says."""

    before: Ints  # the position of the one before, or -1
    generation: Ints  # as a position among the generations that count
    drift: Ints  # the number of the drift that the step has, or -1 for none
    elapsed: Floats  # 1 unless the steps are `timed`
    seen: Floats  # (observation, [x, y, covariates...]), all NaN where one is missing
    known: Floats  # (observation or 1, [x, y]): the variances of known errors
    removed: Floats  # (generation, [x, y]): the drifts that were taken out beforehand
    level: Floats  # like `seen`, or empty: what each step reverts to, once those are out
    rows: Ints  # the positions in `steps`
    steps: Steps
    on_tips: bool
    noisy: bool
    reverting: bool

    @property
    def timed(self) -> bool:
        """Whether the steps take time, and are not merely counted."""
        return "elapsed" in self.steps.columns


class _Means(NamedTuple):
    """What the factors of `given=` explain. Each list is x, y and the covariates."""

    steps: list[Floats]
    starts: list[Floats]  # of the values at which the steps start; empty unless they revert


def observations_of(
    steps: Steps,
    options: IncrementOptions,
    pooled: Iterable[bool],
    noisy: bool = True,
    reverting: bool = False,
) -> Iterator[Observations]:
    """Give those of each batch element and group. Unless `pooled`, generations differ in drift."""
    if steps.method in ("ratio", "raw"):
        raise ValueError(
            "Noise and reversion are told from how the values themselves follow each other, so "
            f"{Option('increments', steps.method)} does not apply. For ratios, take logarithms."
        )
    on_tips = steps.symmetric
    raw = _between_nodes(steps, options) if on_tips else unadjusted(steps)
    means = _means(raw, options, reverting) if raw.design.factors and not on_tips else None

    def of_one(at: tuple[int, ...], alike: bool) -> Observations:
        batch, group = at
        own = _linked(raw, batch, group, on_tips, noisy, reverting)
        if means is not None:
            own = _given(own, _Means(*([_row(a, batch, own.rows) for a in part] for part in means)))
        elif not (alike or on_tips):
            own = _by_generation(own)
        own.drift[own.before < 0] = -1
        if own.timed:
            own.elapsed[own.before < 0] = 0
        return own

    return (of_one(at, alike) for at, alike in zip(np.ndindex(steps.shape), pooled, strict=True))


def _row(array: Floats, batch: int, rows: Ints) -> Floats:
    return np.asarray(array[min(batch, len(array) - 1), rows])


def _linked(
    steps: Steps, batch: int, group: int, on_tips: bool, noisy: bool, reverting: bool
) -> Observations:
    """Take the observations of one result, and those of other groups at which its steps start."""
    start, stop = map(int, steps.offsets[group : group + 2])
    previous = steps.previous[start:stop]
    leaving = np.flatnonzero((previous >= stop) | ((previous >= 0) & (previous < start)))
    outside, place = np.unique(previous[leaving], return_inverse=True)
    rows = np.concatenate([np.arange(start, stop), outside], dtype=np.int32)
    before = np.full(len(rows), -1, np.int32)
    before[: stop - start] = np.where(previous < 0, -1, previous - start)
    before[leaving] = stop - start + place
    elapsed: Floats = np.broadcast_to(1.0, len(rows))
    if "elapsed" in steps.columns:
        elapsed = steps.columns["elapsed"][rows]
        before[~((elapsed >= 0 if noisy or on_tips else elapsed > 0) & (elapsed < np.inf))] = -1

    columns = [_row(own, batch, rows) for own in (*steps.values, *steps.design.covariates.values())]
    if on_tips:
        columns += [_indicators(codes[rows]) for codes in steps.design.factors.values()]
    seen, known = np.column_stack(columns), np.zeros((1, 2))
    present = np.asarray(np.isfinite(seen).all(1))
    seen[~present] = np.nan
    if steps.errors:
        errors = np.column_stack([_row(own, batch, rows) for own in steps.errors])
        known = _variances(steps, errors, present, rows)
    if reverting and on_tips:  # Each tree has its own mean, which is the last covariate.
        root = depths_and_roots(before)[1]
        seen = np.column_stack([seen - _averages(seen, root, present)[0][root], present])
    elif reverting:  # A line starts at its first value.
        before[sum_down(before, present)[before] == 0] = -1
    generation = np.maximum(steps.columns["generation"][rows], 0).astype(np.int32)
    drift = np.full(len(rows), -1 if on_tips else 0, np.int8)
    nothing = np.zeros((len(steps.generations), 2)), np.empty((0, seen.shape[1]))
    links = before, generation, drift, elapsed
    return Observations(*links, seen, known, *nothing, rows, steps, on_tips, noisy, reverting)


def _means(raw: Steps, options: IncrementOptions, reverting: bool) -> _Means:
    changes = mean_steps(raw, options)
    if not reverting:
        return _Means(changes, [])

    def start(values: Floats) -> Floats:
        return np.asarray(values.take(raw.previous, 1, mode="clip") + 0 * changes[0])

    covariates = {name: start(values) for name, values in raw.design.covariates.items()}
    starts = replace(
        raw,
        values=[*map(start, raw.values)],
        previous=np.full(len(raw.previous), READY),
        columns={name: column for name, column in raw.columns.items() if name != "elapsed"},
        design=replace(raw.design, covariates=covariates),
    )
    return _Means(changes, mean_steps(starts, options))


def _given(own: Observations, means: _Means) -> Observations:
    """Take out the mean steps. Under reversion, that gives each label its own intercept."""
    steps = np.column_stack(means.steps)
    own.before[np.isnan(steps[:, 0])] = -1
    starts = np.column_stack(means.starts) if own.reverting else None
    return _without(own, np.nan_to_num(steps), starts, drifts(own, steps)[0])


def _by_generation(own: Observations) -> Observations:
    """Take out the large generations' drifts, and give some small ones a regressor each."""
    changes = own.seen - own.seen[own.before]
    rates, n = drifts(own, changes)
    large = n >= LEAST_CENTRED

    def departures(means: Floats) -> Floats:
        return np.where(large[:, None], means - n @ means / max(n.sum(), 1), 0)

    rates, starts = departures(rates), None
    if own.reverting:
        used = (own.before >= 0) & ~np.isnan(changes[:, 0])
        starts = _averages(own.seen[own.before], own.generation, used, len(n))[0]
        starts = departures(starts)[own.generation]
    small, numbers = np.flatnonzero((n > 0) & ~large)[:MOST_DRIFTS], np.zeros(len(n), np.int8)
    numbers[small] = np.arange(len(small), 0, -1)  # The deep, many nodes need the fewest.
    steps = rates[own.generation] * np.where(own.before < 0, 0, own.elapsed)[:, None]
    return replace(_without(own, steps, starts, rates), drift=numbers[own.generation])


def _without(
    own: Observations, steps: Floats, starts: Floats | None, rates: Floats
) -> Observations:
    """Take mean steps out of the values, given the means at which they start."""
    course = sum_down(own.before, steps)
    level = own.level if starts is None else np.nan_to_num(starts) - course[own.before]
    return replace(own, seen=own.seen - course, removed=rates[:, :2], level=level)


def drifts(own: Observations, changes: Floats) -> tuple[Floats, Ints]:
    """Give the mean rates (generation, variable), and the number of steps behind each."""
    used, size = (own.before >= 0) & ~np.isnan(changes[:, 0]), len(own.removed)
    means, n = _averages(np.column_stack([changes, own.elapsed]), own.generation, used, size)
    return means[:, :-1] / np.where(means[:, -1:] > 0, means[:, -1:], np.inf), n


def _averages(values: Floats, code: Ints, used: Bools, size: int = 0) -> tuple[Floats, Ints]:
    n = np.bincount(code[used], None, max(size, code.max(initial=-1) + 1))
    sums = [np.bincount(code[used], column[used], len(n)) for column in values.T]
    return np.column_stack(sums) / np.maximum(n, 1)[:, None], n


def _variances(steps: Steps, errors: Floats, wanted: Bools, rows: Ints) -> Floats:
    if (odd := wanted & ~((errors >= 0) & (errors < np.inf)).all(1)).any():
        assert steps.forest is not None
        nodes = steps.forest.describe(np.unique(steps.columns["at"][rows[odd]]))
        raise TreeDataError(
            f"The standard errors of {nodes} are missing, negative or infinite, but the values "
            "are there. Fill them in, for example with the median of the others."
        )
    return np.where(wanted[:, None], errors, 0) ** 2


def _between_nodes(contrasts: Steps, options: IncrementOptions) -> Steps:
    """Give the branches behind some contrasts as steps, with values on the tips alone."""
    forest = contrasts.forest
    assert forest is not None
    parent = forest.columns["above"]
    n, tips = len(parent), child_counts(parent) == 0
    counts = np.isin(forest.columns["node_generation"], forest.generations)
    columns = {
        "generation": np.full(n, contrasts.columns["generation"].max(initial=0)),
        "elapsed": forest.columns["branch_length"].astype(np.float64),
        "cell": np.arange(n),
        "family": np.arange(n),
        "age": np.zeros(n, np.int64),
        "at": np.arange(n),
    }
    steps = replace(
        contrasts,
        values=[np.where(tips, values, np.nan) for values in forest.values],
        previous=np.where(counts, parent, -1),
        offsets=np.array([0, n]),
        columns=columns,
        method="difference",
        design=design_of(forest, options),
        adjustment=None,
        polytomies=None,
        errors=[values.astype(np.float64) for values in forest.named("error").values()],
    )
    if "group" in forest.columns:
        return steps.grouped(forest.columns["group"], forest.n_groups)
    return steps


def _indicators(codes: Ints) -> Floats:
    levels = np.unique(codes[codes >= 0])
    return np.where(codes[:, None] < 0, np.nan, codes[:, None] == levels)
