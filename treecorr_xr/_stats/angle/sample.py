"""One result's increments, with the kinship that resampling must respect."""

from dataclasses import dataclass

import numpy as np

from ..._codes import COUNT, N_MOMENTS, NOISE_X, NOISE_Y, READY
from ..._compiling import read_only
from ..._increments import moment_kernels
from ..._increments.covariates import Projection
from ..._increments.options import AngleOptions
from ..._increments.steps import Moments, Steps, usable
from ..._typing import Array, Floats, Ints
from . import angle_kernels, resampling_kernels
from .delta_theta import Angle

LEAST_STRATUM = 10
"""Generations that are normalised together are joined until a stratum holds this many."""

_VALUES_AT_ONCE = 2**19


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
        start, stop = map(int, steps.offsets[group : group + 2])
        x, y = (values[batch] for values in steps.values)
        points = moment_kernels.room(stop - start, True)
        table = np.zeros((len(steps.generations), N_MOMENTS))
        n = moment_kernels.prepare(
            x, y, steps.links(), start, stop, options.pooled, not steps.symmetric, points, table
        )[0]
        if options.normalize is not None:
            table = usable(table, options.pooled)
        keep = np.flatnonzero(table[points[2][:n], COUNT] > 0)
        rows = points[3][keep]
        columns = {name: steps.columns[name][rows] for name in _KINSHIP}
        if (adjustment := steps.adjustment) is not None:
            columns["leverage"] = adjustment.leverage[batch, rows]
            columns["scale"] = adjustment.raw.root_elapsed()[rows]
            for name, arrays in (
                ("factors", adjustment.factors),
                ("covariates", [own[min(batch, len(own) - 1)] for own in adjustment.covariates]),
            ):
                columns[name] = np.reshape([a[rows] for a in arrays], (-1, len(rows))).T
        x, y = points[0][keep], points[1][keep]
        if (polytomies := steps.polytomies) is not None:
            columns["weight"] = polytomies.weight[batch, rows]
            columns["variance"] = polytomies.variance[batch, rows]
            columns |= _by_content(polytomies.family[rows], columns["variance"], x, y)
        generation = columns["generation"]
        columns["stratum"] = _joined(generation) if options.pooled else generation
        if columns["age"].any():  # The series of roots are unrelated, so each is a family.
            columns["family"] = np.where(
                columns["family"] < 0, -1 - columns["cell"], columns["family"]
            )
        return cls(x, y, columns, steps)

    @property
    def series(self) -> bool:
        """Whether any cell has more than one observation."""
        return bool(self.columns["age"].any())

    @property
    def free(self) -> float:
        """The degrees of freedom per increment, which polytomies and `given=` put below 1."""
        own, n = self.columns, len(self.x)
        free = own["weight"].sum() if "weight" in own else n
        return float(max(free - np.sum(own.get("leverage", 0)), 1) / n)

    def projection(self) -> Projection | None:
        """Give what made these increments residuals, if `given=` did."""
        own = self.columns
        if "factors" not in own:
            return None
        group = np.zeros(len(self.x), np.int64)
        covariates = own["covariates"].T * np.sqrt(own.get("weight", 1))
        return Projection(list(own["factors"].T), list(covariates), group, own["scale"])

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
        """Split the resamples into portions that take little memory."""
        most = max(_VALUES_AT_ONCE // len(self.x), 1)
        return [min(most, n_resamples - done) for done in range(0, n_resamples, most)]


_KINSHIP = ("generation", "family", "cell", "age")


def _by_content(family: Ints, variance: Floats, x: Floats, y: Floats) -> dict[str, Ints]:
    """Number families and children by their values, so that no seeded result follows their ids."""
    family = np.unique(family, return_inverse=True)[1]
    x, y = (values / np.abs(values).max() for values in (x, y))
    own = [np.round(key, 7) for key in (y, x, np.log(variance))]
    sums = [np.round(np.bincount(family, key), 7) for key in (x * y, y * y, x * x)]
    alone = np.bincount(family) == 1  # Which of two sisters holds their contrast is arbitrary.
    spread = np.round(np.bincount(family, np.log(variance)) * ~alone, 7)
    ranks = np.argsort(np.lexsort([spread, *sums]))
    return {"family": ranks[family], "cell": np.argsort(np.lexsort(own))}


def _joined(generation: Ints) -> Ints:
    """Number strata of successive generations that hold at least `LEAST_STRATUM` increments."""
    stratum, held, current = [], 0, 0
    for count in np.bincount(generation).tolist():
        stratum.append(current)
        held += count
        if held >= LEAST_STRATUM:
            held, current = 0, current + 1
    return np.minimum(stratum, max(current - 1, 0))[generation]  # The rest joins the last.


POSITION = np.uint32


@dataclass(frozen=True)
class Side:
    """The resamples of x or of y."""

    values: Floats  # (resample or 1, increment)
    taken: Array | None = None  # the positions (resample, increment) to take from a single row

    def whole(self, count: int) -> Floats:
        """Give the values of each resample."""
        if self.taken is None:
            return np.broadcast_to(self.values, (count, self.values.shape[1]))
        return np.asarray(self.values[0][self.taken])


class AngleMeter:
    """Measures resamples whose generations are those of a sample. Threads may share it."""

    def __init__(self, sample: Sample, angle: Angle) -> None:
        self._angle, self._source = angle, sample.source
        self._generation = read_only(sample.columns["generation"])
        self._centres: Floats | None = None  # kept, unless they follow each resample
        self._span = int(self._generation.min()), int(self._generation.max()) + 1
        self._table = np.zeros((len(self._source.generations), N_MOMENTS))
        for column, values, k in ((NOISE_X, sample.x, 0), (NOISE_Y, sample.y, -1)):
            noise = np.abs(values) * self._source.precision[k]
            np.maximum.at(self._table[:, column], self._generation, noise)

    def angles(self, x: Side, y: Side, count: int) -> Floats:
        """Give the angle of each resample, or NaN."""
        source, theta = self._source, np.empty(count)
        centres = self._centres
        if centres is None:
            centres = self._angle.centres(
                source.generations, source.symmetric, lambda: self._moments(x, y, count)
            )
            self._centres = None if self._angle.options.adaptive else centres
        a, b = (read_only(side.values, np.float64) for side in (x, y))
        none = np.empty((0, 0), POSITION)
        from_a, from_b = (none if side.taken is None else side.taken for side in (x, y))
        settings, table = self._angle.options.settings(source.symmetric), self._table.copy()
        own = read_only(centres[:, 0], np.float64)
        generation = self._generation
        points = moment_kernels.room(len(generation), False)
        points[2][:] = generation
        work = angle_kernels.scratch(len(generation), len(table), source.symmetric)
        resampling_kernels.angles(
            a, b, from_a, from_b, points, *self._span, table, own, settings, work, theta
        )
        return theta

    def _moments(self, x: Side, y: Side, count: int) -> Moments:
        n, source = len(self._generation), self._source
        values = [read_only(side.whole(count), np.float64) for side in (x, y)]
        links = np.full(n, READY), np.array([0, n]), {"generation": self._generation}
        steps = Steps(values, *links, source.generations, "raw", source.precision)
        return steps.moments(self._angle.options.pooled)
