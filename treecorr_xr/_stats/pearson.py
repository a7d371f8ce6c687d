"""`pearson`: the plain correlation of a dataset's increments."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np
import xarray as xr

from .._codes import COUNT
from .._increments.options import IncrementKeywords, IncrementOptions, Normalize
from .._increments.steps import Moments, Steps, correlations, pool, usable
from .._typing import Floats, Ints
from .run import run
from .statistic import BY_GENERATION, Results, Statistic, Stream, counts


def pearson(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    normalize: Normalize = "pooled",
    by: Hashable | None = None,
    **options: Unpack[IncrementKeywords],
) -> xr.Dataset:
    """Give Pearson's correlation of the increments, pooled and in each generation.

    `by`, `increments`, `division` and `brownian` are as for `delta_theta`. By default `r` is the
    plain correlation of all increments. With `normalize="generation"` each generation is
    standardised first, so that a trend which x and y share does not count. Contrasts are correlated
    through the origin, and all stand in generation 1, or the first that counts.

    Returns
    -------
    `r`, and along `generation` `r_generation` from `n_generation` increments.

    Notes
    -----
    r = Σ(Δx - m)(Δy - n) / √(Σ(Δx - m)² Σ(Δy - n)²), where m and n are the means of the increments,
    or 0 for contrasts. With `normalize="generation"` it is the mean of the generations' r,
    weighted by their sizes. It is a standard description: it has no interval, and noise draws it
    towards 0.

    References
    ----------
    Felsenstein, J. (1985). Phylogenies and the comparative method. *The American Naturalist* 125,
    1-15.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> tc.simulate(0.9, seed=1).treecorr.pearson().n_generation.values
    array([ 0,  2,  4,  8, 16, 32, 64])
    """
    return run(ds, x, y, by, Pearson(IncrementOptions.parse({"normalize": normalize, **options})))


@dataclass(frozen=True, kw_only=True)
class PearsonResults(Results):
    """Pearson's r over all increments, and r and the number of increments in each generation."""

    r: Floats
    r_generation: Floats = field(metadata=BY_GENERATION)
    n_generation: Ints = field(metadata=BY_GENERATION)


@dataclass(frozen=True)
class Pearson(Statistic[PearsonResults]):
    """r, pooled and in each generation."""

    options: IncrementOptions
    name = "pearson"

    def compute(self, steps: Steps) -> PearsonResults:
        return self._of(steps.moments(self.options.pooled))

    def stream(self, stream: Stream) -> Any:
        return stream.call(self._of, stream.moments())

    def _of(self, moments: Moments) -> PearsonResults:
        """Compute the correlations from the moments of each generation."""
        each, table = correlations(moments.table), usable(moments.table, self.options.pooled)
        n = table[..., COUNT]
        if self.options.pooled:
            r = correlations(pool(table))[..., 0]
        else:
            r = np.nansum(n * each, -1) / np.where(n.any(-1), n.sum(-1), np.nan)
        n_each = moments.table[..., COUNT].astype(np.int64)
        return PearsonResults(r=r, r_generation=each, n_generation=n_each, **counts(moments, n))
