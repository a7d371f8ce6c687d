"""`fit`: the correlation ρ of a dataset."""

from collections.abc import Hashable
from typing import Unpack

import xarray as xr

from .correlation.likelihood import Damping
from .correlation.model import Choice, Errors, Interval, Model, Sharing, StepKeywords
from .correlation.results import fitted


def fit(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    model: Choice = "auto",
    damping: Damping | None = None,
    noise: bool | None = None,
    errors: Errors = None,
    reverting: bool | None = None,
    confidence: float = 0.95,
    interval: Interval = "robust",
    normalize: Sharing = "auto",
    by: Hashable | None = None,
    **options: Unpack[StepKeywords],
) -> xr.Dataset:
    """Estimate ρ, the correlation of x and y along the tree, with its interval and p-value.

    With no options, the model suits the data. `attrs["description"]` says what was done.

    | data | ρ is the correlation of |
    | --- | --- |
    | a series for each cell | the true steps inside cells, without noise and shared trends |
    | the same, with one signal delayed or smoothed | the changes in the long run |
    | one value per cell | what is new in a cell, given her mother's values |
    | tips | the species' values as measured, allowing for the tree |
    | individuals, or `errors` | the species' true values |

    A few gross values that would carry the result are left out, and a warning names them. A sample
    of trees for the same species is mixed, as by `fit_trees`. Text with two levels counts as 0 and
    1. Each option below overrides one choice, and leaves the others automatic.

    Parameters
    ----------
    model
        "paper" takes the increments as they are: with exponential damping, no noise, no reversion,
        the steps across divisions, and nothing taken out or left out.
    damping
        How the correlation fades with the generation i: "exponential" (ρⁱ), "linear" (falling to 0
        after the last), "constant", or a function `f(i, rho)` of arrays, for rho from 0 to 1. A
        negative ρ mirrors a positive one. Tips have no generations.
    noise
        Whether each value holds noise that is not inherited, such as measurement error. With True,
        ρ is the correlation without it.
    errors
        The names of two variables that hold the known standard errors of x and of y.
    reverting
        Whether the values may return to a mean, as cell sizes and most reporters do, and pass into
        each other. ρ is then the correlation of what each step adds.
    confidence
        The level of the interval.
    interval
        "robust" allows for steps that are tied to each other or differ in size. "profile" takes
        them to be independent and Gaussian.
    normalize
        "pooled" and None give all generations one mean step, and "generation" gives each its own.
        In the paper's model that holds for the deviations too, and "auto" pools them unless they
        differ or the tree is small.
    x, y, by, **options
        As for `delta_theta`. `given` adds to the trends that are taken out.

    Returns
    -------
    Dataset
        `rho`, its interval from `ci_low` to `ci_high`, the two-sided `pvalue` against ρ = 0,
        `loglik`, `aic`, and whether the generations are `pooled`. `n_gross` counts the gross steps
        or tips, and on series `long_run` tells whether ρ is that of the long run. Along
        `generation`: the fitted `correlation`, `mean_x`, `mean_y`, `std_x` and `std_y`.

        With noise also its correlation `noise_rho`, and `noise_share_x` and `noise_share_y`: its
        share in the variance of a step or, on tips, of a tip's value. With one value per node,
        `noise_pvalue` tests whether there is any.

        With reversion also `inheritance`, the matrix F: how much `to` each variable passes `of`
        each in one step, or where steps take a time, in a step of mean length. `half_life_x` and
        `half_life_y` are the times in which F's diagonal halves a departure from the mean, in steps
        or in the unit of time. Each has an interval, as from `inheritance_low` to
        `inheritance_high`. A half-life is infinite if nothing reverts.

    Notes
    -----
    The true pair z = (x, y) takes a Gaussian step from each observation to the next:

        z(child) = F z(parent) + trends + step     step ~ N(0, Σ)
        seen     = z + noise                       noise ~ N(0, Ω)

    ρ is the correlation in Σ or, on tips, in Σ · depth + Ω. A Kalman filter gives the likelihood in
    linear time. With one value per cell Ω is 0, and the fit is a regression on the mother, with a
    random mean for each tree. The paper's model has F = I and Ω = 0.

    The interval is where the profile likelihood stays above a threshold, which a jackknife over
    families may lower. Over 131,072 observations are fitted in pieces of whole trees, whose
    estimates are averaged. The models are standard. The automatic choices, the widening and the
    long run are this project's own, and rest on its simulations.

    `aic` can be compared between models, and between trees of the same tips, if `n_used` and the
    trends are the same.

    References
    ----------
    Felsenstein, J. (1985). Phylogenies and the comparative method. American Naturalist 125, 1-15.

    Cowan, R. and Staudte, R. (1986). The bifurcating autoregression model in cell lineage studies.
    Biometrics 42, 769-783.

    Hansen, T. F. (1997). Stabilizing selection and the comparative analysis of adaptation.
    Evolution 51, 1341-1351.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> noisy = tc.simulate(0.7, 8, n_obs=20, damping="constant", noise=1, seed=1)
    >>> round(float(noisy.treecorr.fit().rho), 1)
    0.7
    >>> round(float(tc.simulate(-0.8, 14, seed=1).treecorr.fit(model="paper").rho), 1)
    -0.8
    """
    settings = model, damping, noise, errors, reverting, confidence, interval, normalize
    return fitted(ds, x, y, by, Model(*settings, **options))
