"""Resamples of one group's increments that keep what ties them to each other."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._codes import N_MOMENTS, READY
from .._stats.moments import usable
from .._stats.options import AngleOptions
from .._stats.steps import Steps
from .._typing import Floats, Ints

LEAST_STRATUM = 10
"""Generations that are normalised together are joined until a stratum holds this many."""

LEAST_FAMILIES = 8
"""The bootstrap draws whole families from a stratum that has this many."""

_VALUES_AT_ONCE = 2**18


@dataclass(frozen=True)
class Sample:
    """The increments that one angle is made of."""

    x: Floats
    y: Floats
    columns: dict[str, Ints]  # generation, stratum, family, cell and age
    source: Steps

    @classmethod
    def of(cls, steps: Steps, batch: int, group: int, options: AngleOptions) -> "Sample":
        """Take the increments of one result, without those that normalising drops."""
        from .._kernels import moments

        start, stop = map(int, steps.offsets[group : group + 2])
        x, y = (values[batch] for values in steps.values)
        points = moments.room(stop - start, True)
        table = np.zeros((len(steps.generations), N_MOMENTS))
        n = moments.prepare(
            x, y, steps.links(), start, stop, options.pooled, not steps.symmetric, points, table
        )[0]
        if options.normalize is not None:
            table = usable(table, options.pooled)
        keep = np.flatnonzero(table[points[2][:n], 0] > 0)
        columns = {name: steps.columns[name][points[3][keep]] for name in _KINSHIP}
        generation = columns["generation"]
        columns["stratum"] = _joined(generation) if options.pooled else generation
        if columns["age"].any():  # The series of roots are unrelated, so each is a family.
            columns["family"] = np.where(
                columns["family"] < 0, -1 - columns["cell"], columns["family"]
            )
        return cls(points[0][keep], points[1][keep], columns, steps)

    def null(self, n_resamples: int, rng: np.random.Generator) -> Iterator[Steps]:
        """Pair x with y anew, so that they are independent.

        A row holds the increments of sisters at one age. Among the rows of one width in a stratum,
        y is rotated against x. That keeps the ties between sisters and along a series.
        A contrast has no sign of its own, so there y's signs are flipped instead.
        """
        from .._kernels import frozen, resampling

        own = self._sorted("stratum", "generation", "family", "age", "cell")
        if self.source.symmetric:
            for count in own._portions(n_resamples):
                signs = np.where(rng.random((count, len(own.y))) < 0.5, -1.0, 1.0)
                yield own._steps(np.tile(own.x, (count, 1)), signs * own.y)
            return
        sizes = np.diff(own._offsets("stratum", "generation", "family", "age"))
        own.columns["width"] = np.repeat(sizes, sizes)
        own = own._sorted("stratum", "width")
        strata = own._offsets("stratum", "width")
        layout = [frozen(a) for a in (strata, own.columns["width"][strata[:-1]])]
        for count in own._portions(n_resamples):
            taken = np.empty((count, len(own.y)), np.int64)
            resampling.rotations(layout[0], layout[1], frozen(own.columns["family"]), rng, taken)
            yield own._steps(np.tile(own.x, (count, 1)), own.y[taken])

    def bootstrap(self, n_resamples: int, rng: np.random.Generator) -> Iterator[Steps]:
        """Draw pairs with replacement inside each stratum.

        Whole families are drawn where there are enough. Otherwise the n increments are drawn in
        blocks of ∛n if they form series, and one by one if they do not.
        """
        from .._kernels import frozen, resampling

        own = self._sorted("stratum", "generation", "family", "cell", "age")
        strata, families = own._offsets("stratum"), own._offsets("stratum", "family")
        sizes = np.diff(strata)
        few = (np.diff(np.searchsorted(families, strata)) < LEAST_FAMILIES) | self.source.symmetric
        units = np.union1d(families, np.flatnonzero(np.repeat(few, sizes)))
        run = np.where(few & own.columns["age"].any(), np.ceil(np.cbrt(sizes)), 1)
        layout = [frozen(a) for a in (strata, units, np.searchsorted(units, strata), run)]
        for count in own._portions(n_resamples):
            taken = np.empty((count, len(own.y)), np.int64)
            resampling.blocks(layout[0], layout[1], layout[2], layout[3], rng, taken)
            yield own._steps(own.x[taken], own.y[taken])

    def _sorted(self, *keys: str) -> "Sample":
        order = np.lexsort([self.columns[key] for key in reversed(keys)])
        columns = {name: column[order] for name, column in self.columns.items()}
        return Sample(self.x[order], self.y[order], columns, self.source)

    def _offsets(self, *keys: str) -> Ints:
        """Give where each run of equal keys starts, and where the last ends."""
        changes = np.any([np.diff(self.columns[key]) != 0 for key in keys], axis=0)
        return np.flatnonzero(np.concatenate([[True], changes, [True]]))

    def _portions(self, n_resamples: int) -> list[int]:
        most = max(_VALUES_AT_ONCE // len(self.x), 1)
        return [min(most, n_resamples - done) for done in range(0, n_resamples, most)]

    def _steps(self, x: Floats, y: Floats) -> Steps:
        from .._kernels import frozen

        n, source = len(self.x), self.source
        return Steps(
            [frozen(x, np.float64), frozen(y, np.float64)],
            np.full(n, READY),
            np.array([0, n]),
            {"generation": self.columns["generation"]},
            source.generations,
            "contrasts" if source.symmetric else "raw",
            source.precision,
        )


_KINSHIP = ("generation", "family", "cell", "age")


def _joined(generation: Ints) -> Ints:
    """Number strata of successive generations that hold at least `LEAST_STRATUM` increments."""
    stratum, held, current = [], 0, 0
    for count in np.bincount(generation).tolist():
        stratum.append(current)
        held += count
        if held >= LEAST_STRATUM:
            held, current = 0, current + 1
    return np.minimum(stratum, max(current - 1, 0))[generation]  # The rest joins the last.
