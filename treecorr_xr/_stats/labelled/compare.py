"""Which of two datasets is more strongly correlated."""

from collections.abc import Hashable
from typing import Unpack

import numpy as np
import xarray as xr

from ..._codes import N_MOMENTS
from ..._errors import TreeDataError, listing
from ..angle.statistic import Angle
from ..increments.forest import choose_pair
from ..increments.options import AngleOptions, WedgeKeywords
from ..increments.steps import Moments
from ..inference.difference import Side, check_damping, difference
from ..inference.fit import Errors, Fit, Interval, Model, Sharing
from ..rho.damping import Damping
from ..rho.likelihood import Profile
from ..rho.noise_search import Curves
from ..rho.ties import Ties
from .analysis import analyse
from .delta_theta import tidy


def compare(
    a: xr.Dataset,
    b: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    damping: Damping = "exponential",
    noise: bool = False,
    errors: Errors = None,
    confidence: float = 0.95,
    interval: Interval = "robust",
    normalize: Sharing = "generation",
    by: Hashable | None = None,
    **options: Unpack[WedgeKeywords],
) -> xr.Dataset:
    """Test whether x and y have the same ρ in two independent datasets.

    The verdict rests on `fit`'s model, since bare angles also differ with a tree's depth.

    Parameters
    ----------
    damping, noise, errors, confidence, interval, normalize
        As for `fit`. Its "auto" is not the default here, since it rejects a little too often.
    x, y, by, **options
        As for `delta_theta`. Groups and further dims are matched by label, and those that only one
        dataset has give NaN. Options that only shape the angle leave ρ alone.

    Returns
    -------
    `rho_a`, `rho_b` and their `difference` (a minus b), with its interval from `ci_low` to
    `ci_high`; the two-sided `pvalue` of the likelihood ratio; `delta_theta_a` and `delta_theta_b`.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> result = tc.compare(tc.simulate(0.95, seed=1), tc.simulate(0.3, seed=2), "x", "y")
    >>> bool(result.ci_low > 0)
    True
    """
    model = Model(damping, confidence, normalize, interval, noise, errors)
    fit = Fit(AngleOptions.parse(model.keywords(options)), model, for_comparing=True)
    first = _summary(a, "a", x, y, by, fit)
    summaries = _matched(first, _summary(b, "b", *choose_pair(a, x, y), by, fit))
    like = summaries[0]["delta_theta"]
    sides = [_side(own.transpose(*like.dims, "generation"), fit) for own in summaries]
    if not model.noisy:
        check_damping(model, fit.options, sides)

    found = difference(sides[0], sides[1], confidence)
    result = xr.Dataset(
        {name: (like.dims, values.reshape(like.shape)) for name, values in found.items()},
        {dim: like[dim].variable for dim in like.dims if dim in like.indexes},
        summaries[0].attrs,
    )
    for name, own in zip("ab", summaries, strict=True):
        result[f"delta_theta_{name}"] = own["delta_theta"].variable.transpose(*like.dims)
    for name in ("n_used", "n_dropped"):
        one, other = (own[name].variable.fillna(0).astype(np.int64) for own in summaries)
        result.coords[name] = (one + other).transpose(*like.dims)
    return result


def _summary(
    ds: xr.Dataset, name: str, x: Hashable | None, y: Hashable | None, by: Hashable | None, fit: Fit
) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"compare takes two datasets, but {name} is a {type(ds).__name__}.")
    options = fit.options
    assert isinstance(options, AngleOptions)
    # Without noise, the two datasets judge the damping together.
    skip, subject = ["sign"] + ["damping"] * (not fit.model.noisy), f"Dataset {name}: "
    try:
        angle, fitted = analyse(ds, x, y, by, Angle(options), fit, skip=skip, subject=subject)
        summary = fitted.assign(delta_theta=tidy(angle, options)["delta_theta"].variable).compute()
    except TreeDataError as error:
        raise TreeDataError(f"{subject}{error}") from None
    return summary.reset_coords(["n_used", "n_dropped"]).reset_coords(drop=True)


def _matched(a: xr.Dataset, b: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    for dim in (set(a.dims) & set(b.dims)) - {"generation"}:
        if dim not in a.indexes or dim not in b.indexes:
            if a.sizes[dim] != b.sizes[dim]:
                raise TreeDataError(
                    f"{dim!r} has length {a.sizes[dim]} in a and {b.sizes[dim]} in b. Give it "
                    "labels to match by, or select along it."
                )
        elif not a.indexes[dim].isin(b.indexes[dim]).any():
            raise TreeDataError(
                f"No label of {dim!r} is in both datasets: a has {listing(a.indexes[dim])}, and b "
                f"{listing(b.indexes[dim])}. Give them the same labels, or pool each dataset."
            )
    a, b = xr.align(a, b, join="outer", exclude=["generation"])
    return xr.broadcast(a, b, exclude=["generation"])


def _side(summary: xr.Dataset, fit: Fit) -> Side:
    table = np.stack([summary[f"_moment{k}"].fillna(0).values for k in range(N_MOMENTS)], -1)
    symmetric = bool(summary["_symmetric"].fillna(False).any())
    moments = Moments(
        table, np.zeros(table.shape[:-2], np.int64), summary["generation"].values, symmetric
    )
    plain = fit.model.likelihood(moments, fit.options)
    profile = Profile(Curves(summary["_curve"].values) if fit.model.noisy else plain)
    ties = (summary[f"_{name}"].fillna(1).values.ravel() for name in ("factor", "df", "least"))
    return Side(moments, plain, profile, Ties(*ties))
