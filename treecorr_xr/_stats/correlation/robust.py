"""The design effect of ρ: how many times its variance exceeds that of independent increments.

Increments depend on each other along a series and between relatives, and are often large in the
same places. So the fitted correlation is taken out of them, which leaves n residuals (a, b). With
d_g the shift in atanh r(a, b) when family g is left out, the design effect is

    n · (G - 1) / G · Σ(d_g - mean d)²

plus the covariance of products ab that follow each other across families. It divides the
likelihood ratio, whose root is then read off Student's t, with one degree of freedom less than the
effective number of families. The sums behind it add up over the chunks of a store.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist
from typing import ClassVar, Self

import numpy as np

from ..._codes import COUNT, MEAN_X, MEAN_Y, SXX, SXY, SYY
from ..._compiling import read_only
from ..._gaussian.jackknife import Jackknife
from ..._increments.covariates import crossed, numbered
from ..._increments.steps import Steps
from ..._typing import Array, Floats, Ints
from .likelihood import Likelihood

LEAST_ALONE = 8
"""A generation with its own means and deviations says too little of dependence if it is smaller."""

_VALUES_AT_ONCE, _IN_CACHE = 2**20, 2**14


@dataclass(frozen=True)
class DesignEffect:
    """For each result, how many times the variance exceeds the model's, and how sure that is."""

    factor: Floats
    df: Floats
    least: Floats  # the factor that `given=` alone makes
    N_SUMS: ClassVar[int] = 2 + len(Jackknife._fields)

    @classmethod
    def of(cls, sums: Floats, least: Floats) -> Self:
        """Compute the design effect from the sums (..., sum) that `cluster_sums` gives.

        Where the sums are 0, the model's own variance is kept, times `least`.
        """
        n, linked, *rest = sums.reshape(-1, cls.N_SUMS).T
        jackknife = Jackknife(*rest)  # A cluster's size is its sum of squares.
        count = jackknife.count
        with np.errstate(all="ignore"):
            within = n * jackknife.variance
            factor = within + np.maximum(2 * linked * n / (jackknife.size / 2) ** 2, -within / 4)
            # Where a few families hold most of the spread, only those few vouch for the estimate.
            # The last factor makes up for how Gaussian ones differ by chance.
            effective = jackknife.effective_count * (1 + count / n)
            df = np.maximum(np.minimum(count, effective) - 1, 1)
        known = (count > 1) & (factor > 0)
        return cls(np.where(known, factor, 1) * least, np.where(known, df, np.inf), least)

    @classmethod
    def of_difference(cls, sides: Sequence[Self], variances: Floats, excess: Floats) -> Self:
        """Give the design effect of a difference between two fits, as Welch's test does.

        Each side is weighted by its variance (side, result), and `excess` multiplies the factor.
        """
        shares = (variances + 1e-300) / (variances + 1e-300).sum(0)
        factors = shares * [side.factor for side in sides]
        doubt = (factors**2 / [side.df for side in sides]).sum(0)
        least = (shares * [side.least for side in sides]).sum(0)
        factor = factors.sum(0)
        return cls(factor * excess, factor**2 / np.maximum(doubt, 1e-100), least * excess)

    def drop(self, confidence: float) -> Floats:
        """Give how far the log-likelihood has fallen at the ends of an interval.

        It is never less than the model's own, since a few families can agree by chance.
        """
        from scipy import special

        level = (1 + confidence) / 2
        widened = self.factor * special.stdtrit(np.minimum(self.df, 1e9), level) ** 2
        return np.asarray(np.maximum(widened, self.least * NormalDist().inv_cdf(level) ** 2) / 2)

    def pvalue(self, loss: Floats) -> Floats:
        """Give the p-value for a `loss` of log-likelihood, in agreement with `drop`."""
        from scipy import special

        root = -np.sqrt(2 * np.maximum(loss, 0))
        widened = special.stdtr(np.minimum(self.df, 1e9), root / np.sqrt(self.factor))
        return np.asarray(2 * np.maximum(widened, special.ndtr(root / np.sqrt(self.least))))


def clusters(family: Array, age: Array, n: Array) -> Ints:
    """Give the number of each increment's cluster, for the jackknife.

    `n` is the number of increments in the result that each belongs to.

    A set is a family. One that would leave too few sets is cut: a series into stretches of age,
    and a polytomy into its members.
    """
    code = numbered(family)
    sizes, oldest = np.bincount(code), np.zeros(code.max(initial=-1) + 1, np.int64)
    total = np.zeros(len(sizes))
    total[code] = n
    cuts = np.ceil(sizes / np.maximum(np.minimum(total / 3, 60), np.maximum(total / 16, 2)))
    if (cuts <= 1).all():
        return code
    cuts = cuts[code]
    np.maximum.at(oldest, code, age)
    part = np.where(oldest[code] > 0, age * cuts // (oldest[code] + 1), np.arange(len(code)))
    part = np.where(cuts > 1, part, 0).astype(np.int64)
    return crossed(code, part)


def cluster_sums(
    a: Floats, b: Floats, cluster: Ints, group: Ints, totals: Floats, weight: Floats | float = 1.0
) -> Floats:
    """Give the sums (batch, group, sum) for `DesignEffect.of`, from residuals (batch, increment).

    Residuals are 0 where there are none. `totals` (batch, group, 3) holds the weighted Σa², Σb²
    and Σab over each whole result.
    """
    n_groups, home = totals.shape[1], np.zeros(cluster.max(initial=-1) + 1, np.int64)
    home[cluster] = group
    n = _sums((a != 0) | (b != 0), cluster, len(home))
    aa, bb, ab = (_sums(u * v * weight, cluster, len(home)) for u, v in ((a, a), (b, b), (a, b)))
    all_aa, all_bb, all_ab = np.moveaxis(totals[:, home], -1, 0)
    shift = _fisher(all_aa, all_bb, all_ab) - _fisher(all_aa - aa, all_bb - bb, all_ab - ab)
    by_group = partial(_sums, code=home, size=n_groups)
    jackknife = Jackknife.of(shift, aa + bb, total=by_group)
    return np.stack([by_group(n), 0 * jackknife.size, *jackknife], -1)


def _sums(values: Array, code: Ints, size: int) -> Floats:
    """Sum `values` (batch, item) over the items of each code, as (batch, size)."""
    slots = code if len(values) == 1 else (np.arange(len(values))[:, None] * size + code).ravel()
    sums = np.bincount(slots, values.ravel(), len(values) * size)
    return np.asarray(sums, np.float64).reshape(len(values), size)


def _fisher(aa: Floats, bb: Floats, ab: Floats) -> Floats:
    """Give Fisher's z from the sums Σa², Σb² and Σab, or 0 where it is not defined."""
    with np.errstate(all="ignore"):
        r = ab / np.sqrt(aa * bb)
    return np.asarray(np.arctanh(np.clip(np.where(np.isfinite(r), r, 0), -0.999, 0.999)))


def whiten(a: Floats, b: Floats, f: Floats) -> tuple[Floats, Floats]:
    """Decorrelate standardised values `a` and `b` whose correlation is `f`, treating both alike."""
    together, apart = (a + b) / (2 * np.sqrt(1 + f)), (a - b) / (2 * np.sqrt(1 - f))
    return together + apart, together - apart


def written_out(steps: Steps, pooled: bool, drifts: Floats | None = None) -> Floats:
    """Give the increments as (variable, batch, observation), with NaN where none is usable."""
    out = np.full((2, *steps.values[0].shape), np.nan)
    found = steps.weighted().increments(pooled, drifts, traced=True)
    out[:, found.result // max(steps.shape[1], 1), found.ends] = found.x, found.y
    return out


def unadjusted(steps: Steps) -> Steps:
    """Give the steps as they were before `given=` was taken out."""
    return steps if steps.adjustment is None else steps.adjustment.raw


def families(steps: Steps) -> Ints:
    """Give each observation's family. A contrast and the series of a root each stand alone."""
    cell, family = steps.columns["cell"], steps.columns["family"]
    if steps.symmetric:
        return np.arange(len(cell))
    return np.where(family < 0, -1 - cell, family)


@dataclass(frozen=True)
class Residuals:
    """The fitted means, scales and correlations that turn increments into whitened residuals."""

    place: Floats  # (batch, group, generation, [mean x, mean y, 1/σ of x, 1/σ of y, f])
    totals: Floats  # as `cluster_sums` takes them
    n: Floats  # (batch, group)

    @classmethod
    def of(cls, likelihood: Likelihood, rho: Floats, shape: tuple[int, ...]) -> Self:
        """Take the parameters of the likelihood at `rho`. `shape` is (batch, group)."""
        fitted, table, n = likelihood.estimates(rho), likelihood.table, likelihood.n
        used = (n > 0) & (likelihood.pooled[:, None] | (n >= LEAST_ALONE))
        with np.errstate(all="ignore"):
            scales = [1 / fitted.std_x, 1 / fitted.std_y]
        f = np.clip(fitted.correlation, -1 + 1e-9, 1 - 1e-9)
        place = np.stack([fitted.mean_x, fitted.mean_y, *scales, f], -1)
        place = np.where(used[..., None], place, 0)
        mean_x, mean_y, scale_x, scale_y, f = np.moveaxis(place, -1, 0)
        gap_x, gap_y = table[..., MEAN_X] - mean_x, table[..., MEAN_Y] - mean_y
        aa = (table[..., SXX] + n * gap_x**2) * scale_x**2
        bb = (table[..., SYY] + n * gap_y**2) * scale_y**2
        ab = (table[..., SXY] + n * gap_x * gap_y) * scale_x * scale_y
        (half_aa, half_ab), (half_ba, half_bb) = whiten(aa, ab, f), whiten(ab, bb, f)
        (aa, ab), (_, bb) = whiten(half_aa, half_ba, f), whiten(half_ab, half_bb, f)
        totals = np.stack([aa.sum(-1), bb.sum(-1), ab.sum(-1)], -1)
        count = table[..., COUNT].sum(-1)
        return cls(
            place.reshape(*shape, *place.shape[1:]), totals.reshape(*shape, 3), count.reshape(shape)
        )

    def cluster_sums(self, steps: Steps, pooled: bool, drifts: Floats | None = None) -> Floats:
        """Give the sums (batch, group, sum) for `DesignEffect.of`, over steps of whole trees."""
        steps = steps.weighted()
        stop, n_groups = steps.offsets[-1], steps.shape[1]
        group = steps.group()[:stop]
        previous, generation = unadjusted(steps).previous[:stop], steps.columns["generation"][:stop]
        sums = np.empty((*steps.shape, DesignEffect.N_SUMS))
        for rows, n in self._alike(len(steps.previous)):
            family = crossed(numbered(families(steps)[:stop]), group)
            cluster = clusters(family, steps.columns["age"][:stop], n[group])
            del family
            # A daughter's first step shares its start, and the noise there, with her mother's last.
            across = cluster != cluster.take(previous, mode="clip")
            ends = np.flatnonzero(across & (previous >= 0) & (previous < stop))
            ends = ends[group[ends] == group[previous[ends]]]
            values = [v if len(rows) == len(v) else v[rows] for v in steps.values]
            part = replace(steps, values=[read_only(v, np.float64) for v in values])
            a, b = written_out(part, pooled, None if drifts is None else drifts[rows])[..., :stop]
            place, most = np.moveaxis(self.place[rows], -1, 0), max(_IN_CACHE // len(rows), 1)
            for at in (slice(start, start + most) for start in range(0, stop, most)):
                mean_x, mean_y, scale_x, scale_y, f = place[:, :, group[at], generation[at]]
                white = whiten((a[:, at] - mean_x) * scale_x, (b[:, at] - mean_y) * scale_y, f)
                a[:, at], b[:, at] = np.where(np.isnan(white[0]), 0, white)
            sums[rows] = cluster_sums(a, b, cluster, group, self.totals[rows])
            linked = a[:, ends] * b[:, ends] * a[:, previous[ends]] * b[:, previous[ends]]
            sums[rows, :, 1] = _sums(linked, group[ends], n_groups)
        return sums

    def _alike(self, n_observations: int) -> Iterator[tuple[Ints, Floats]]:
        """Yield a few batch elements at a time, with the counts (group,) that they all have."""
        most = max(_VALUES_AT_ONCE // max(n_observations, 1), 1)
        kinds = numbered(np.array([row.tobytes() for row in self.n], object))
        for kind in range(kinds.max(initial=-1) + 1):
            rows = np.flatnonzero(kinds == kind)
            for start in range(0, len(rows), most):
                yield rows[start : start + most], self.n[rows[0]]
