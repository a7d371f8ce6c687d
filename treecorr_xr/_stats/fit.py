"""`fit`: the correlation ρ of a dataset."""

from collections.abc import Hashable
from typing import Unpack

import xarray as xr

from .._increments.options import IncrementKeywords, IncrementOptions
from .checks.analysis import analyse
from .correlation.likelihood import Damping
from .correlation.model import Errors, Fit, Interval, Model, Sharing


def fit(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    damping: Damping = "exponential",
    noise: bool = False,
    errors: Errors = None,
    reverting: bool = False,
    confidence: float = 0.95,
    interval: Interval = "robust",
    normalize: Sharing = "auto",
    by: Hashable | None = None,
    **options: Unpack[IncrementKeywords],
) -> xr.Dataset:
    """Fit a walk along the tree whose steps correlate at f(i; ρ) in generation i.

    A single result warns of whatever `check` finds.

    Parameters
    ----------
    damping
        "exponential" (ρⁱ), "linear" (ρ in generation 1, falling to 0 after the last), "constant",
        or a function `f(i, rho)` of arrays, for rho from 0 to 1. A negative ρ mirrors a positive
        one. Contrasts have no generations, so their ρ is the correlation through the origin.
    noise
        True takes each value to be the walk plus noise that is not inherited, such as
        measurement error. ρ is then the correlation of the walk alone.
    errors
        The names of two variables that hold the known standard errors of x and of y. With
        `noise=True`, noise of unknown size is fitted on top of them.
    reverting
        True lets the values return to a mean, as cell sizes and most reporters do, and lets each
        pass into the other. ρ is then the correlation of what each step adds. Unless you know
        that this fades with the generations, use `damping="constant"` with it.
    confidence
        The level of the interval.
    interval
        "robust" allows for increments that are tied to each other or differ in size. "profile"
        takes them to be independent and Gaussian.
    normalize
        "generation" gives each generation its own means and deviations; "pooled" and None give
        all the same. "auto" pools them unless they differ or the tree is small. With noise or
        reversion this governs only the means.
    x, y, by, **options
        As for `delta_theta`.

    Returns
    -------
    Dataset
        `rho`, its interval from `ci_low` to `ci_high`, the two-sided `pvalue` against ρ = 0,
        `loglik`, `aic`, and whether the generations are `pooled`. Along `generation`: the fitted
        `correlation`, `mean_x`, `mean_y`, `std_x` and `std_y`, NaN where nothing is fitted.

        With noise also its correlation `noise_rho`, and `noise_share_x` and `noise_share_y`: its
        share in the variance of an increment or, on tips, of a tip's value.

        With `reverting` also `inheritance`, the matrix F: how much `to` each variable passes `of`
        each in one step, or with `brownian` and on tips in a step of mean length. `half_life_x`
        and `half_life_y` are the times in which F's diagonal halves a departure from the mean, in
        steps or, with `brownian` and on tips, in the unit of time. Each has an interval, as from
        `inheritance_low` to `inheritance_high`. A half-life is infinite if nothing reverts.

    Notes
    -----
    The true pair z = (x, y) takes a Gaussian step from each observation to the next:

        z(child) = F z(parent) + drift + step     step ~ N(0, Σ)
        seen     = z + noise                      noise ~ N(0, Ω)

    The correlation in Σ is f(i; ρ). By default F = I and Ω = 0, which is the paper's model: the
    increments, or on tips Felsenstein's independent contrasts, are independent Gaussian pairs, and
    their likelihood needs only their moments (`correlation/likelihood.py`).

    `noise` frees Ω, `errors` adds known variances to it, and `reverting` frees F. That is a linear
    state-space model, whose restricted likelihood (REML) a Kalman filter gives in linear time
    (`correlation/state_space.py`). With `brownian` and on tips, the steps are those of Brownian
    motion or, if they revert, of an Ornstein-Uhlenbeck process. On tips x and y share one pull.

    The interval of ρ is where its profile likelihood stays above a threshold. "robust" widens that
    by a design effect, from a jackknife over families (`correlation/robust.py`). The intervals of
    F are Wald's, widened by a jackknife over trees or clades; on tips, the pull has a profile
    interval. The models are standard. The design effect and the start of reverting lines are this
    project's own, and rest on its simulations.

    `aic` can be compared between models, and between trees of the same tips, if `n_used` and
    `given` are the same.

    References
    ----------
    Felsenstein, J. (1985). Phylogenies and the comparative method. American Naturalist 125, 1-15.

    Cowan, R. and Staudte, R. (1986). The bifurcating autoregression model in cell lineage studies.
    Biometrics 42, 769-783.

    Hansen, T. F. (1997). Stabilizing selection and the comparative analysis of adaptation.
    Evolution 51, 1341-1351.

    Patterson, H. D. and Thompson, R. (1971). Recovery of inter-block information when block sizes
    are unequal. Biometrika 58, 545-554.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> round(float(tc.simulate(-0.8, 14, seed=1).treecorr.fit().rho), 1)
    -0.8
    >>> noisy = tc.simulate(0.7, 8, n_obs=20, damping="constant", noise=2, seed=1)
    >>> round(float(noisy.treecorr.fit(damping="constant", noise=True).rho), 1)
    0.7
    """
    model = Model(damping, confidence, normalize, interval, noise, errors, reverting)
    statistic = Fit(IncrementOptions.parse(model.keywords(options)), model)
    result = analyse(ds, x, y, by, None, statistic).fit
    names = [result.attrs["x"], result.attrs["y"]]
    return result.assign_coords(to=names, of=names) if reverting else result
