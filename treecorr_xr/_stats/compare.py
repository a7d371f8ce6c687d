"""Which of two datasets is more strongly correlated."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from statistics import NormalDist
from typing import Any, Unpack

import numpy as np
import xarray as xr

from .._errors import TreeDataError, check_keywords, listing, nearest, warn
from .._increments.options import AngleOptions, IncrementOptions, WedgeKeywords, provenance
from .._increments.selection import choose_pair, label_variable, number_labels, own_order
from .._increments.steps import Moments
from .._messages import Message, Option
from .._model.arguments import with_arrays_named
from .._typing import Array, Bools, Floats
from .angle.delta_theta import Angle, AngleResults
from .checks import only, warn_of_faults
from .checks.analysis import AnalysisResults, analyse
from .correlation.likelihood import (
    DECISIVE,
    PATTERNS,
    Damping,
    Likelihood,
    Profile,
    damped,
    maximise,
    threshold,
)
from .correlation.model import Errors, Fit, FitResults, Interval, Model, Sharing
from .correlation.robust import DesignEffect
from .correlation.search import Curves
from .run import Run
from .statistic import map_arrays

Values = Hashable | xr.DataArray | tuple[xr.DataArray, xr.DataArray] | None


def compare(
    a: xr.Dataset,
    b: xr.Dataset,
    x: Values = None,
    y: Values = None,
    *,
    damping: Damping = "exponential",
    noise: bool = False,
    errors: Errors = None,
    reverting: bool = False,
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
    damping, noise, errors, reverting, confidence, interval, normalize
        As for `fit`. Its "auto" is not the default here, since it rejects a little too often.
    x, y
        A name that both datasets have, or a pair of DataArrays, one for `a` and one for `b`. One
        DataArray does if it is a variable of either, as in `a.level.sel(gene="Actb")`, which is
        then taken from both, or if it covers both and they have no node id in common.
    by, **options
        As for `delta_theta`. Groups and further dims are matched by label, and those that only one
        dataset has give NaN. Options that only shape the angle leave ρ alone.

    Returns
    -------
    Dataset
        `rho_a`, `rho_b` and their `difference` (a minus b), with its interval from `ci_low` to
        `ci_high`; the two-sided `pvalue` of the likelihood ratio; `delta_theta_a` and
        `delta_theta_b`.

    Notes
    -----
    A likelihood-ratio test. With l_a and l_b the profile log-likelihoods of `fit`, the statistic is
    2 (max l_a + max l_b - max (l_a + l_b)): the two share ρ and nothing else. It is divided by the
    two design effects, weighted by each side's variance, and read off Student's t with Welch's
    degrees of freedom. Near ρ = 0 a damped likelihood has several peaks, and a further factor
    allows for that. The interval holds every difference that the test would not reject.

    The test and Welch's approximation are standard. The two corrections are this project's own, and
    rest on its simulations.

    References
    ----------
    Welch, B. L. (1947). The generalization of "Student's" problem when several different population
    variances are involved. Biometrika 34, 28-35.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> result = tc.compare(tc.simulate(0.95, seed=1), tc.simulate(0.3, seed=2), "x", "y")
    >>> bool(result.ci_low > 0)
    True
    """
    check_keywords(compare, options)
    model = Model(damping, confidence, normalize, interval, noise, errors, reverting)
    fit = Fit(AngleOptions.parse(model.keywords(options)), model, for_comparing=True)
    a, b = _dataset(a, "a"), _dataset(b, "b")
    for_a, for_b = zip(_for_each(a, b, x), _for_each(a, b, y), strict=True)
    (a, of_a, _), (b, of_b, _) = with_arrays_named(a, for_a, {}), with_arrays_named(b, for_b, {})
    names = choose_pair(a, *of_a)
    others = [name if own is None else own for name, own in zip(names, of_b, strict=True)]
    both = _fitted(a, "a", names, by, fit), _fitted(b, "b", others, by, fit)
    places = _matched(*(own.positions().reset_coords(drop=True) for own in both))
    like = places[0]
    taken = [
        _taken(own, place.transpose(*like.dims).values.ravel())
        for own, place in zip(both, places, strict=True)
    ]
    sides = [_side(fitted, own, fit) for (_, fitted), own in zip(taken, both, strict=True)]
    if not model.state_space:
        check_damping(model, fit.options, sides)

    found = difference(sides[0], sides[1], confidence)
    found |= {f"delta_theta_{name}": angle for name, (angle, _) in zip("ab", taken, strict=True)}
    first, second = (fitted for _, fitted in taken)
    counts = {"n_used": first.n_used + second.n_used}
    counts["n_dropped"] = first.n_dropped + second.n_dropped
    result = xr.Dataset(
        {
            name: (like.dims, values.reshape(like.shape))
            for name, values in (found | counts).items()
        },
        {dim: like[dim].variable for dim in like.dims if dim in like.indexes},
        provenance("compare", x=str(names[0]), y=str(names[1]), by=by, **fit.settings),
    )
    for name in "ab":
        result.variables[f"delta_theta_{name}"].attrs["units"] = "degrees"
    return result.set_coords(list(counts))


@dataclass(frozen=True)
class Side:
    """One of the two."""

    moments: Moments
    plain: Likelihood  # without noise
    profile: Profile
    effect: DesignEffect


def difference(first: Side, second: Side, confidence: float) -> dict[str, Floats]:
    """Give each ρ, and their difference with its interval and p-value."""
    a, b = first.profile, second.profile

    def common(rho: Floats) -> Floats:
        return a.likelihood(rho) + b.likelihood(rho)

    lacking = a.likelihood.empty | b.likelihood.empty
    joint = common(maximise(common, len(a.rho))[0])
    near_zero = joint - common(np.zeros(len(joint))) < threshold(0.99)
    variances = np.array([(p.bound(2.0, 1) - p.bound(2.0, -1)) ** 2 for p in (a, b)])
    factor = excess(first.plain, second.plain, near_zero & ~lacking)
    effect = DesignEffect.of_difference([first.effect, second.effect], variances, factor)
    drop = effect.drop(confidence)
    # The interval holds each difference that can be had for a loss of `drop` between the two.
    shares = np.sin(np.linspace(0, np.pi / 2, 25)) ** 2
    low, high = (
        np.array([a.bound(drop * s, side) - b.bound(drop * (1 - s), -side) for s in shares])
        for side in (-1, 1)
    )
    rho_a, rho_b = (np.where(p.likelihood.empty, np.nan, p.rho) for p in (a, b))
    both = {
        "difference": rho_a - rho_b,
        "ci_low": low.min(0),
        "ci_high": high.max(0),
        "pvalue": effect.pvalue(a.peak + b.peak - joint),
    }
    return {"rho_a": rho_a, "rho_b": rho_b} | {
        name: np.where(lacking, np.nan, values) for name, values in both.items()
    }


def check_damping(model: Model, options: IncrementOptions, sides: list[Side]) -> None:
    """Warn if another pattern is far more likely, since ρ then varies with a tree's depth."""
    gains = dict.fromkeys((pattern for pattern in PATTERNS if pattern != model.damping), 0.0)
    for pattern in gains:
        for side in sides:
            other = Profile(replace(model, damping=pattern).likelihood(side.moments, options))
            gains[pattern] += np.sum((other.peak - side.profile.peak) / side.effect.factor.clip(1))
    best = max(gains, key=gains.__getitem__)
    if gains[best] > DECISIVE * max(len(sides[0].profile.peak), 1):
        text = (
            "The damping {best!r} fits these data far better, and under the wrong one a "
            "difference in depth looks like a difference in ρ. Use {remedy}."
        )
        warn(Message("damping", text, best=best, remedy=Option("damping", best)))


_POINTS = 2**12
_GENERATIONS = 32  # Later ones add no peak that the earlier ones would allow.
_HALF = np.concatenate([np.geomspace(1e-4, 0.2, 70), np.linspace(0.21, 0.99, 79)])
_GRID = np.concatenate([-_HALF, [0], _HALF])


def excess(a: Likelihood, b: Likelihood, marked: Bools) -> Floats:
    """Give the factor by which the likelihood ratio exceeds χ²: at ρ = 0 if marked, and else 1.

    There ρ, ρ², ρ³, ... each take over in turn, so each tree's likelihood has several peaks by
    chance. The excess follows from the generations' sizes: on Fisher's scale their correlations are
    close to independent Gaussians, and a fixed set of evenly spread points stands in for those.
    """
    factors = np.ones(len(marked))
    known: dict[bytes, float] = {}
    for k in np.flatnonzero(marked).tolist():
        key = a.n[k].tobytes() + b.n[k].tobytes()
        if key not in known:
            known[key] = _factor(_curve(a, k), _curve(b, k))
        factors[k] = known[key]
    return factors


def _curve(likelihood: Likelihood, k: int) -> Floats:
    """Give the standardised mean of each generation's correlation as (generation, ρ)."""
    used = np.flatnonzero(likelihood.n[k] > 0)[:_GENERATIONS]
    generations = likelihood.generations[used, None]
    f = damped(_GRID, generations, likelihood.damping, likelihood.last[k])
    weights = np.sqrt(np.maximum(likelihood.n[k, used, None] - 1, 0.5))
    return np.asarray(weights * np.arctanh(np.clip(f, -0.999, 0.999)))


def _factor(a: Floats, b: Floats) -> float:
    from scipy import special
    from scipy.stats import qmc

    points = qmc.Sobol(len(a) + len(b), scramble=False).random(_POINTS) + 0.5 / _POINTS
    noise = np.split(special.ndtri(points), [len(a)], axis=1)
    first, second = (z @ c - (c * c).sum(0) / 2 for z, c in zip(noise, (a, b), strict=True))
    ratio = 2 * (first.max(1) + second.max(1) - (first + second).max(1))
    return max(float(np.quantile(ratio, 0.95)) / NormalDist().inv_cdf(0.975) ** 2, 1.0)


def _dataset(ds: xr.Dataset, name: str) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"compare takes two datasets, but {name} is a {type(ds).__name__}.")
    return ds


def _for_each(a: xr.Dataset, b: xr.Dataset, values: Values) -> tuple[Any, Any]:
    """Give what x or y stands for in each dataset."""
    if isinstance(values, tuple | list) and [type(own) for own in values] == [xr.DataArray] * 2:
        return values[0], values[1]
    if not isinstance(values, xr.DataArray):
        return values, values
    if values.name in a.variables and values.name in b.variables:
        dims = a[values.name].dims
        picked = {k: v for k, v in values.coords.items() if k in dims and not v.dims}
        first, second = (ds[values.name].sel(picked) for ds in (a, b))
        if values.equals(first) or values.equals(second):
            return first, second
    if a.get_index("node").isin(b.get_index("node")).any():
        raise TreeDataError(
            "One array cannot hold the values of two datasets whose node ids overlap. Give a pair "
            "of arrays, the first for a and the second for b."
        )
    return values, values


def _fitted(
    ds: xr.Dataset, name: str, pair: Sequence[Hashable], by: Hashable | None, fit: Fit
) -> Run[AnalysisResults]:
    options, (x, y) = fit.options, pair
    assert isinstance(options, AngleOptions)
    # Without noise, the two datasets judge the damping together.
    skip, subject = ["sign"] + ["damping"] * (not fit.model.state_space), f"Dataset {name}: "
    try:
        return analyse(ds, x, y, by, Angle(options), fit, skip=skip, subject=subject).run.computed()
    except TreeDataError as error:
        raise TreeDataError(f"{subject}{error}") from None


def _matched(a: xr.DataArray, b: xr.DataArray) -> tuple[xr.DataArray, xr.DataArray]:
    for dim in set(a.dims) & set(b.dims):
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
    return xr.broadcast(*xr.align(a, b, join="outer"))


def _taken(own: Run[AnalysisResults], places: Floats) -> tuple[Floats, FitResults]:
    """Give the angles and fits at some flat places, with NaN and zeros where the place is NaN."""
    angle, fitted, absent = own.results.angle, own.results.fit, np.isnan(places)
    assert isinstance(angle, AngleResults) and fitted is not None
    at, n_dims = np.where(absent, -1, places).astype(np.int64), angle.n_used.ndim

    def take(array: Array) -> Array:
        flat = array.reshape(angle.n_used.size, *array.shape[n_dims:])
        return np.concatenate([flat, np.zeros((1, *flat.shape[1:]), flat.dtype)])[at]

    return np.where(absent, np.nan, take(angle.delta_theta)), map_arrays(take, fitted)


def _side(fitted: FitResults, own: Run[AnalysisResults], fit: Fit) -> Side:
    whole = fitted.comparable
    assert whole is not None
    dropped, symmetric = 0 * fitted.n_used, bool(whole.symmetric.any())
    moments = Moments(whole.moments, dropped, own.selection.generations, symmetric)
    plain = fit.model.likelihood(moments, fit.options)
    profile = Profile(plain if whole.curve is None else Curves(whole.curve))
    effect = map_arrays(lambda values: np.where(values > 0, values, 1), whole.effect)
    return Side(moments, plain, profile, effect)


_SIDE = "_compared"


def compare_groups(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    by: Hashable,
    groups: Sequence[Any] | None = None,
    damping: Damping = "exponential",
    noise: bool = False,
    errors: Errors = None,
    reverting: bool = False,
    confidence: float = 0.95,
    interval: Interval = "robust",
    normalize: Sharing = "generation",
    **options: Unpack[WedgeKeywords],
) -> xr.Dataset:
    """Test whether x and y have the same ρ in two groups of one dataset.

    The groups are those of `fit(by=)`: an increment belongs to the node that it ends in, and
    on tips each group has the tree pruned to its own. They are taken to be independent. Where they
    are mingled on the tree they share branches, and the test errs on the side of caution. A single
    result warns of whatever `check` finds in either group.

    Parameters
    ----------
    by
        A coordinate with one label per node. Nodes without a label are in neither group.
    groups
        The labels of a and of b. They may be left out if there are just two, which are then sorted.
    x, y, damping, noise, errors, reverting, confidence, interval, normalize, **options
        As for `compare`.

    Returns
    -------
    Dataset
        What `compare` gives, with the labels in the attributes `group_a` and `group_b`.

    Notes
    -----
    The model and the test are those of `compare`.

    References
    ----------
    Welch, B. L. (1947). The generalization of "Student's" problem when several different population
    variances are involved. Biometrika 34, 28-35.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.concat([tc.simulate(0.95, seed=1), tc.simulate(0.3, seed=2)], ["fed", "starved"])
    >>> result = ds.treecorr.compare_groups(by="lineage")
    >>> result.group_a, bool(result.ci_low > 0)
    ('fed', True)
    """
    codes, found = number_labels(label_variable(ds, by).values)
    labels = found.tolist()
    if groups is None and len(labels) != 2:
        remedy = f"Name two with {Option('groups')}." if len(labels) > 2 else "Two are needed."
        raise TreeDataError(f"{by!r} has {len(labels):,} labels ({listing(labels)}). {remedy}")
    groups = found[own_order(ds, by, found)].tolist() if groups is None else groups
    if isinstance(groups, str) or not np.iterable(groups) or len(groups) != 2:
        raise ValueError(f"{Option('groups')} needs two labels of {by!r}, not {groups!r}.")
    for label in groups:
        if label not in labels:
            raise TreeDataError(f"No node has {by!r} = {label!r}. {nearest(label, labels)}")
    first, second = map(labels.index, groups)
    if first == second:
        raise ValueError(f"{Option('groups')} needs two different labels, not {groups!r}.")
    # Each side keeps the whole tree, since its increments may start in the other group.
    a, b = (
        ds.assign_coords({_SIDE: ("node", np.where(codes == code, 0, np.nan))})
        for code in (first, second)
    )
    x, y = choose_pair(ds, x, y)
    model: dict[str, Any] = {"damping": damping, "noise": noise, "errors": errors}
    model |= {"reverting": reverting, "normalize": normalize, **options}
    result = compare(a, b, x, y, by=_SIDE, confidence=confidence, interval=interval, **model)
    result = result.squeeze(_SIDE).drop_vars(_SIDE)
    for side, code in (("a", first), ("b", second)):
        if result[f"rho_{side}"].isnull().all():
            raise TreeDataError(
                f"The group {labels[code]!r} has too few values to fit, or they do not vary."
            )
        if not result.dims:
            own = only(ds, (x, y), codes == code)
            warn_of_faults(own, x, y, f"Group {labels[code]!r}", model)
    groups_named = {"group_a": str(labels[first]), "group_b": str(labels[second])}
    return result.assign_attrs(statistic="compare_groups", by=str(by), **groups_named)
