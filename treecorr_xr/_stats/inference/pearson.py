"""Pearson's correlation of the increments."""

from dataclasses import dataclass

import numpy as np

from ..._codes import COUNT
from ..increments.moments import correlations, pool, usable
from ..increments.options import IncrementOptions
from ..increments.statistic import MomentStatistic, Results, counts
from ..increments.steps import Moments


@dataclass(frozen=True)
class Pearson(MomentStatistic):
    """r, pooled and in each generation."""

    options: IncrementOptions

    def finish(self, moments: Moments) -> Results:
        each, table = correlations(moments.table), usable(moments.table, self.options.pooled)
        n = table[..., COUNT]
        if self.options.pooled:
            r = correlations(pool(table))[..., 0]
        else:
            r = np.nansum(n * each, -1) / np.where(n.any(-1), n.sum(-1), np.nan)
        n_each = moments.table[..., COUNT].astype(np.int64)
        return {"r": r, "r_generation": each, "n_generation": n_each} | counts(moments, n)
