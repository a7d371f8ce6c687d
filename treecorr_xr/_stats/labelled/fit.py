"""`fit`: the correlation ρ of a dataset."""

from collections.abc import Hashable
from typing import Unpack

import xarray as xr

from ..increments.options import IncrementKeywords, IncrementOptions
from ..inference.fit import Fit, Model, Sharing
from ..rho.damping import Damping
from .run import run


def fit(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    damping: Damping = "exponential",
    confidence: float = 0.95,
    normalize: Sharing = "auto",
    by: Hashable | None = None,
    **options: Unpack[IncrementKeywords],
) -> xr.Dataset:
    """Fit Gaussian increments whose correlation in generation i is f(i; ρ).

    Parameters
    ----------
    damping
        "exponential" (ρⁱ), "linear" (ρ in generation 1, falling to 0 after the last), "constant",
        or a function `f(i, rho)` of arrays, for rho from 0 to 1. A negative ρ mirrors a positive
        one. Contrasts have no generations, so their ρ is the correlation through the origin.
    confidence
        The level of the interval, which takes the increments to be independent.
    normalize
        "generation" gives each generation its own means and deviations; "pooled" and None give
        all the same. "auto" pools them unless they differ or the tree is small.
    x, y, by, **options
        As for `delta_theta`.

    Returns
    -------
    `rho`, its profile interval from `ci_low` to `ci_high`, `loglik`, `aic`, and whether the means
    and deviations are `pooled`. Along `generation`: the fitted `correlation`, `mean_x`, `mean_y`,
    `std_x` and `std_y`, NaN where nothing is fitted.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> round(float(tc.simulate(-0.8, 14, seed=1).treecorr.fit().rho), 1)
    -0.8
    """
    model = Model(damping, confidence, normalize)
    statistic = Fit(IncrementOptions.parse(model.keywords(options)), model)
    return run(ds, x, y, by, statistic).assign_attrs(model.attrs)
