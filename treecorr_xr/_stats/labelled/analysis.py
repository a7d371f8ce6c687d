"""Run an angle, a fit or both on a dataset, and warn where a single result may mislead."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, fields

import xarray as xr

from ..increments.forest import choose_pair, select
from ..increments.options import AngleOptions, IncrementOptions
from ..increments.statistic import Statistic
from ..inference.analysis import FIT, Analysis
from ..inference.checks.case import Pair
from ..inference.fit import Errors, Fit
from .run import run


@dataclass(frozen=True)
class _WithErrors(AngleOptions):
    errors: Errors = field(default=None, kw_only=True)


def with_errors(options: IncrementOptions, errors: Errors) -> AngleOptions:
    """Give the options under which these standard errors are read too."""
    own = {option.name: getattr(options, option.name) for option in fields(options)}
    return _WithErrors(**own, errors=errors)


def pair_of(ds: xr.Dataset, x: Hashable, y: Hashable) -> Pair:
    """Give what the checks need to know of two variables."""
    intervals = [name for name in map(str, ds.variables) if "HPD" in name]
    return Pair((str(x), str(y)), any(name.startswith((str(x), str(y))) for name in intervals))


def analyse(
    ds: xr.Dataset,
    x: Hashable | None,
    y: Hashable | None,
    by: Hashable | None,
    angle: Statistic | None,
    fit: Fit | None,
    *,
    skip: Collection[str] = (),
    subject: str = "",
) -> tuple[xr.Dataset, xr.Dataset]:
    """Give the results of the angle and of the fit. Those of one that is None are empty."""
    first = angle or fit
    assert first is not None
    options = with_errors(first.options, None if fit is None else fit.model.errors)
    x, y = choose_pair(ds, x, y)
    single = by is None and not select(ds, (x, y), options).batch
    idle = {*skip, *["sign"] * (angle is None), *["damping"] * (fit is None)}
    both = Analysis(options, angle, fit, pair_of(ds, x, y), idle if single else None, subject)
    result = run(ds, x, y, by, both)
    if fit is None:
        return result, xr.Dataset()
    if angle is None:
        return xr.Dataset(), result.assign_attrs(fit.model.attrs)
    names: Mapping[Hashable, str] = {
        name: name.removeprefix(FIT) for name in map(str, result) if name.startswith(FIT)
    }
    fitted = result[[*names]].drop_vars(["n_used", "n_dropped"]).rename(names)
    fitted = fitted.set_coords(["n_used", "n_dropped"]).assign_attrs(fit.model.attrs)
    own = result.drop_vars([*names])
    return own if by == "generation" else own.drop_dims("generation"), fitted
