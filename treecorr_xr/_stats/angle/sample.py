"""One result's increments with their kinship, and the angles of their resamples."""

from dataclasses import dataclass, replace

import numpy as np

from ..._codes import COUNT, N_MOMENTS, NOISE_X, NOISE_Y
from ..._increments.covariates import Projection
from ..._increments.moment_kernels import Increments
from ..._increments.options import AngleOptions
from ..._increments.steps import Moments, Steps, usable
from ..._typing import Array, Floats, Ints
from .delta_theta import Angle
from .placement import place

LEAST_STRATUM = 10
"""Generations that are normalised together are joined until a stratum holds this many."""

_VALUES_AT_ONCE = 2**18
"""How many resampled values one job takes, so that they stay in the processor's cache."""


@dataclass(frozen=True)
class Sample:
    """The increments that one angle is made of."""

    x: Floats
    y: Floats
    columns: dict[str, Array]  # generation, stratum, family, cell and age; more as `of` finds
    source: Steps

    @classmethod
    def of(cls, steps: Steps, batch: int, group: int, options: AngleOptions) -> "Sample":
        """Take the increments of one result, without those that normalising drops."""
        number = batch * steps.shape[1] + group
        found = steps.increments(options.pooled, results=range(number, number + 1), traced=True)
        table = found.summed(not steps.symmetric).table[0]
        if options.normalize is not None:
            table = usable(table, options.pooled)
        keep = np.flatnonzero(table[found.generation, COUNT] > 0)
        rows = found.ends[keep]
        columns = {name: steps.columns[name][rows] for name in _KINSHIP}
        if (adjustment := steps.adjustment) is not None:
            columns["leverage"] = adjustment.leverage[batch, rows]
            columns["scale"] = adjustment.raw.root_elapsed()[rows]
            covariates = [c[min(batch, len(c) - 1)] for c in adjustment.covariates]
            for name, arrays in {"factors": adjustment.factors, "covariates": covariates}.items():
                columns[name] = np.reshape([a[rows] for a in arrays], (-1, len(rows))).T
        x, y = found.x[keep], found.y[keep]
        if (polytomies := steps.polytomies) is not None:
            columns["weight"] = polytomies.weight[batch, rows]
            columns["variance"] = polytomies.variance[batch, rows]
            columns |= _by_content(polytomies.family[rows], columns["variance"], x, y)
        generation = columns["generation"]
        columns["stratum"] = _joined(generation) if options.pooled else generation
        if columns["age"].any():  # The series of roots are unrelated, so each is a family.
            family = columns["family"]
            columns["family"] = np.where(family < 0, -1 - columns["cell"], family)
        return cls(x, y, columns, steps)

    @property
    def series(self) -> bool:
        """Whether any cell has more than one observation."""
        return bool(self.columns["age"].any())

    @property
    def free(self) -> float:
        """The degrees of freedom per increment, which polytomies and `given=` put below 1."""
        columns, n = self.columns, len(self.x)
        free = columns["weight"].sum() if "weight" in columns else n
        return float(max(free - np.sum(columns.get("leverage", 0)), 1) / n)

    def projection(self) -> Projection | None:
        """Give the projection that took `given=` out of these increments, or None without it."""
        columns = self.columns
        if "factors" not in columns:
            return None
        group = np.zeros(len(self.x), np.int64)
        covariates = columns["covariates"].T * np.sqrt(columns.get("weight", 1))
        return Projection(list(columns["factors"].T), list(covariates), group, columns["scale"])

    def sorted(self, *keys: str) -> "Sample":
        """Order the increments by these columns."""
        order = np.lexsort([self.columns[key] for key in reversed(keys)])
        columns = {name: column[order] for name, column in self.columns.items()}
        return Sample(self.x[order], self.y[order], columns, self.source)

    def offsets(self, *keys: str) -> Ints:
        """Give where each run of equal keys starts, and where the last ends."""
        changes = np.any([self.columns[k][1:] != self.columns[k][:-1] for k in keys], axis=0)
        return np.flatnonzero(np.concatenate([[True], changes, [True]]))

    def portions(self, n_resamples: int) -> list[int]:
        """Split `n_resamples` into batches that take little memory, and give their sizes."""
        most = max(_VALUES_AT_ONCE // max(len(self.x), len(self.source.generations)), 1)
        return [min(most, n_resamples - done) for done in range(0, n_resamples, most)]


_KINSHIP = ("generation", "family", "cell", "age")


def _by_content(family: Ints, variance: Floats, x: Floats, y: Floats) -> dict[str, Ints]:
    """Give new columns "family" and "cell", which rank families and children by their values.

    A seeded result then does not depend on the nodes' ids.
    """
    family = np.unique(family, return_inverse=True)[1]
    x, y = (values / np.abs(values).max() for values in (x, y))
    keys = [np.round(key, 7) for key in (y, x, np.log(variance))]
    sums = [np.round(np.bincount(family, key), 7) for key in (x * y, y * y, x * x)]
    alone = np.bincount(family) == 1  # Which of two sisters holds their contrast is arbitrary.
    spread = np.round(np.bincount(family, np.log(variance)) * ~alone, 7)
    ranks = np.argsort(np.lexsort([spread, *sums]))
    return {"family": ranks[family], "cell": np.argsort(np.lexsort(keys))}


def _joined(generation: Ints) -> Ints:
    """Give each increment's stratum: successive generations, joined to hold `LEAST_STRATUM`."""
    stratum, held, current = [], 0, 0
    for count in np.bincount(generation).tolist():
        stratum.append(current)
        held += count
        if held >= LEAST_STRATUM:
            held, current = 0, current + 1
    return np.minimum(stratum, max(current - 1, 0))[generation]  # The rest joins the last.


class AngleMeter:
    """Measures the angles of resamples of one `Sample`. Threads may share it."""

    def __init__(self, sample: Sample, angle: Angle) -> None:
        self._angle, self._source = angle, sample.source
        generation = sample.columns["generation"]
        self._starts = sample.offsets("generation")
        self._generation = generation[self._starts[:-1]].astype(np.int64)
        self._table = np.zeros((len(self._source.generations), N_MOMENTS))
        for column, values, k in ((NOISE_X, sample.x, 0), (NOISE_Y, sample.y, -1)):
            rounding = np.abs(values) * self._source.precision[k]
            np.maximum.at(self._table[:, column], generation, rounding)

    def angles(self, x: Floats, y: Floats) -> Floats:
        """Give the angle of each resample, or NaN, from increments (resample or 1, increment)."""
        (count, n), source = max(x.shape, y.shape), self._source
        x, y = (v if len(v) == count else v.repeat(count, 0) for v in (x, y))
        starts = np.append(self._starts[:-1] + n * np.arange(count)[:, None], count * n)
        first_runs = np.arange(count + 1) * len(self._generation)
        runs = first_runs, starts, np.tile(self._generation, count)
        table, none = self._table[None].repeat(count, 0), np.zeros(count, np.int64)
        increments = Increments(x.ravel(), y.ravel(), runs, table, none, none[:0])

        def moments() -> Moments:
            summed = replace(increments, table=table.copy()).summed(not source.symmetric).table
            return Moments(summed[:, None], none[:, None], source.generations, source.symmetric)

        centres = self._angle.centres(source.generations, source.symmetric, moments)
        settings = self._angle.options.settings(source.symmetric)
        return place(increments, centres, settings).angles(increments)[0]
