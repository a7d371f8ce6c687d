"""From observations to increments, and their moments in each generation."""

import math
from dataclasses import dataclass, replace

import numpy as np

from .._codes import (
    COUNT,
    LOST,
    MEAN_X,
    MEAN_Y,
    N_MOMENTS,
    NO_STEP,
    NOISE_X,
    NOISE_Y,
    SXX,
    SXY,
    SYY,
)
from .._compiling import kernel, summing_kernel
from .._typing import Floats, Ints

Links = tuple[Ints, Ints, Floats, bool, float, float]
"""previous, generation, elapsed (empty unless Brownian), ratio, and the precision of x and y."""

Runs = tuple[Ints, Ints, Ints]
"""Stretches of increments that belong to one result and one generation.

These are the offsets of the results among the runs, the offsets of the runs among the increments,
and the generation of each run.
"""


@dataclass(frozen=True)
class Increments:
    """The usable increments of some results, one result after another.

    A result is one group of one batch element. They are numbered with the groups varying fastest.
    """

    x: Floats
    y: Floats
    runs: Runs
    table: Floats  # (result, generation, moment); only the rounding, until `summed`
    dropped: Ints  # (result,): the increments that lack an end
    ends: Ints  # the observation that each increment ends in; empty unless it was asked for

    @classmethod
    def of(
        cls,
        values: list[Floats],
        links: Links,
        offsets: Ints,
        results: range,
        n_generations: int,
        traced: bool,
    ) -> "Increments":
        """Take the increments of values (batch, observation), with groups between `offsets`."""
        n_groups = max(len(offsets) - 1, 1)
        first, last = (divmod(k, n_groups) for k in (results.start, results.stop))
        size = (last[0] - first[0]) * offsets[-1] + offsets[last[1]] - offsets[first[1]]
        x, y, ends = np.empty(size), np.empty(size), np.empty(size if traced else 0, np.int64)
        first_run, starts, generation = (
            np.empty(n + 1, np.int64) for n in (len(results), size, size)
        )
        table = np.zeros((len(results), n_generations, N_MOMENTS))
        dropped, runs = np.zeros(len(results), np.int64), (first_run, starts, generation)
        _collect(
            values[0], values[-1], links, offsets, results.start, x, y, ends, runs, table, dropped
        )
        n_runs = first_run[-1]
        n, runs = starts[n_runs], (first_run, starts[: n_runs + 1], generation[:n_runs])
        return cls(x[:n], y[:n], runs, table, dropped, ends[:n])

    @property
    def offsets(self) -> Ints:
        """Where each result's increments start, and where the last one's end."""
        return self.runs[1][self.runs[0]]

    @property
    def result(self) -> Ints:
        """The result that each increment belongs to."""
        return np.repeat(np.arange(len(self.table)), np.diff(self.offsets))

    @property
    def generation(self) -> Ints:
        """The generation of each increment, as a row of its table."""
        return np.repeat(self.runs[2], np.diff(self.runs[1]))

    def drift_totals(self, elapsed: Floats, pooled: bool) -> Floats:
        """Give ΣΔx, ΣΔy and ΣΔt as (result, generation, 3). If pooled, all is in the first row."""
        rows, shape = self._drift_rows(pooled), self.table.shape[:2]
        terms = self.x, self.y, elapsed[self.ends]
        sums = [np.bincount(rows, term, math.prod(shape)) for term in terms]
        return np.stack(sums, -1, dtype=np.float64).reshape(*shape, 3)

    def without_drift(self, elapsed: Floats, pooled: bool, totals: Floats) -> "Increments":
        """Replace each Δ by (Δ - drift·Δt) / √Δt."""
        dt, rows = elapsed[self.ends], self._drift_rows(pooled)
        sum_x, sum_y, time = totals.reshape(-1, 3).T
        root, time = np.sqrt(dt), np.where(time > 0, time, 1)
        x, y = ((v - (s / time)[rows] * dt) / root for v, s in ((self.x, sum_x), (self.y, sum_y)))
        return replace(self, x=x, y=y)

    def _drift_rows(self, pooled: bool) -> Ints:
        """Give each increment's row in the flattened table (result, generation) of drifts."""
        return np.asarray(self.result * self.table.shape[1] + (0 if pooled else self.generation))

    def summed(self, centred: bool) -> "Increments":
        """Add the increments' moments to `table` in place, and return self. Call it only once.

        The moments are about the means if `centred`, and else about 0.
        """
        _accumulate(self.x, self.y, self.runs, centred, self.table)
        return self


@kernel
def _collect(
    x: Floats,
    y: Floats,
    links: Links,
    offsets: Ints,
    first_result: int,
    dx: Floats,
    dy: Floats,
    ends: Ints,
    runs: Runs,
    table: Floats,
    dropped: Ints,
) -> None:
    """Compute the usable increments of x and y (batch, observation), for `Increments.of`.

    The arguments from `dx` on are outputs. `table` gets only the spread that rounding could cause.
    """
    previous, generation, elapsed, ratio, precision_x, precision_y = links
    first_run, run_start, run_generation = runs
    n = n_runs = 0
    for result in range(dropped.size):
        batch, group = divmod(first_result + result, offsets.size - 1)
        xs, ys, rows, first_run[result] = x[batch], y[batch], table[result], n_runs
        g, most_a, most_b = -1, 0.0, 0.0  # the run's generation, and its largest rounding
        # Unsigned indices spare numba its test for negative ones.
        for at in range(np.uint64(offsets[group]), np.uint64(offsets[group + 1])):
            before = previous[at]
            if before == NO_STEP:
                continue
            a, b = xs[at], ys[at]
            size_a, size_b = abs(a), abs(b)
            if before >= 0:
                a0, b0 = xs[np.uint64(before)], ys[np.uint64(before)]
                if ratio:
                    # A ratio to infinity would pass as 0; this makes it NaN.
                    a, b = a / a0 + (a0 - a0), b / b0 + (b0 - b0)
                    size_a, size_b = 2 * abs(a), 2 * abs(b)
                else:
                    a, b = a - a0, b - b0
                    size_a, size_b = max(size_a, abs(a0)), max(size_b, abs(b0))
            root = math.sqrt(elapsed[at]) if elapsed.size else 1.0
            if before == LOST or (a - a) + (b - b) + (root - root) != 0 or root == 0:
                dropped[result] += 1
                continue
            if elapsed.size:
                size_a, size_b = size_a / root, size_b / root
            if generation[at] != g:
                if g >= 0:
                    rows[g, NOISE_X], rows[g, NOISE_Y] = most_a, most_b
                g = generation[at]
                most_a, most_b = rows[g, NOISE_X], rows[g, NOISE_Y]
                run_start[n_runs], run_generation[n_runs] = n, g
                n_runs += 1
            most_a, most_b = max(most_a, size_a * precision_x), max(most_b, size_b * precision_y)
            dx[np.uint64(n)], dy[np.uint64(n)] = a, b
            if ends.size:
                ends[np.uint64(n)] = at
            n += 1
        if g >= 0:
            rows[g, NOISE_X], rows[g, NOISE_Y] = most_a, most_b
    first_run[dropped.size], run_start[n_runs] = n_runs, n


@summing_kernel
def _accumulate(dx: Floats, dy: Floats, runs: Runs, centred: bool, table: Floats) -> None:
    """Add each run to its generation's row, by Chan's formula for merging moments.

    The sums run over offsets from the run's first value, which keeps variances right far from 0.
    """
    first_run, run_start, run_generation = runs
    for result in range(table.shape[0]):
        for run in range(first_run[result], first_run[result + 1]):
            start, stop, g = run_start[run], run_start[run + 1], run_generation[run]
            x0, y0 = (dx[start], dy[start]) if centred else (0.0, 0.0)
            sx = sy = sxx = syy = sxy = 0.0
            for k in range(np.uint64(start), np.uint64(stop)):
                a, b = dx[k] - x0, dy[k] - y0
                sx, sy, sxx, syy, sxy = sx + a, sy + b, sxx + a * a, syy + b * b, sxy + a * b
            n, before = stop - start, table[result, g, COUNT]
            if centred:
                gap_x = (x0 - table[result, g, MEAN_X]) + sx / n
                gap_y = (y0 - table[result, g, MEAN_Y]) + sy / n
                share = n / (before + n)
                table[result, g, MEAN_X] += gap_x * share
                table[result, g, MEAN_Y] += gap_y * share
                sxx += before * share * gap_x * gap_x - sx * sx / n
                syy += before * share * gap_y * gap_y - sy * sy / n
                sxy += before * share * gap_x * gap_y - sx * sy / n
            table[result, g, COUNT] += n
            table[result, g, SXX] += sxx
            table[result, g, SYY] += syy
            table[result, g, SXY] += sxy
