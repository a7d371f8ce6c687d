"""Which of two datasets is more strongly correlated."""

from collections.abc import Hashable, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from .._errors import TreeDataError, check_keywords, listing, nearest
from .._increments.options import WedgeKeywords, check_share
from .._increments.selection import choose_pair, label_variable, number_labels, own_order
from .._messages import Option
from .._model.arguments import with_arrays_named
from .._model.two_valued import with_zero_and_one
from .._progress import progress
from .angle.delta_theta import delta_theta
from .correlation.difference import Side, by_intervals, by_likelihood
from .correlation.model import (
    Choice,
    FitKeywords,
    Model,
    ModelKeywords,
)
from .correlation.results import fitted

_COUNTS = ("n_used", "n_dropped")
Values = Hashable | xr.DataArray | tuple[xr.DataArray, xr.DataArray] | None


class CompareKeywords(ModelKeywords, WedgeKeywords):
    """The keywords of the model, and those of the angle."""


@progress("compare", None)
def compare(
    a: xr.Dataset,
    b: xr.Dataset,
    x: Values = None,
    y: Values = None,
    *,
    model: Choice = "auto",
    by: Hashable | None = None,
    **options: Unpack[CompareKeywords],
) -> xr.Dataset:
    """Test whether x and y have the same ρ in two independent datasets.

    The verdict rests on `fit`'s model, since bare angles also differ with a tree's depth.

    Parameters
    ----------
    model, damping, noise, errors, reverting, confidence, interval, normalize
        As for `fit`, which chooses each dataset's model. `normalize` is "generation" by default.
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
        `ci_high`; the two-sided `pvalue`; and the paper's angles `delta_theta_a` and
        `delta_theta_b`.

    Notes
    -----
    Each dataset is fitted alone, and the two intervals give that of the difference (Zou 2007).

    The paper's model takes a likelihood ratio. With the profile log-likelihoods l_a and l_b, it is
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

    Zou, G. Y. (2007). Toward using confidence intervals to compare correlations. Psychological
    Methods 12, 399-413.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> result = tc.compare(tc.simulate(0.95, seed=1), tc.simulate(0.3, seed=2), "x", "y")
    >>> bool(result.ci_low > 0)
    True
    """
    check_keywords(compare, options)
    stated: dict[str, Any] = {"normalize": "generation", "confidence": 0.95, **options}
    check_share("confidence", confidence := stated.pop("confidence"))
    chosen = Model(model, **{k: v for k, v in stated.items() if k in FitKeywords.__annotations__})
    a, b = _dataset(a, "a"), _dataset(b, "b")
    for_a, for_b = zip(_for_each(a, b, x), _for_each(a, b, y), strict=True)
    (a, of_a, _), (b, of_b, _) = with_arrays_named(a, for_a, {}), with_arrays_named(b, for_b, {})
    names = choose_pair(a, *of_a)
    others = [name if other is None else other for name, other in zip(names, of_b, strict=True)]
    wedge = {
        k: v for k, v in stated.items() if k in WedgeKeywords.__annotations__ and v is not None
    }
    first, second = _matched(
        _side(a, "a", names, by, chosen, wedge), _side(b, "b", others, by, chosen, wedge)
    )
    if "moments" in first and "moments" in second:
        found = by_likelihood(Side.of(first, chosen), Side.of(second, chosen), confidence)
    else:
        found = by_intervals(first, second, confidence)

    like, attrs = first["rho"], first.attrs | {"statistic": "compare", "confidence": confidence}
    if second.attrs["description"] != attrs["description"]:
        attrs["description"] = f"In a, {attrs['description']} In b, {second.attrs['description']}"
    result = xr.Dataset({"rho_a": like, "rho_b": second["rho"]}, attrs=attrs)
    result["difference"] = like - second["rho"]
    result = result.assign({name: (like.dims, v.reshape(like.shape)) for name, v in found.items()})
    result = result.assign(delta_theta_a=first["delta_theta"], delta_theta_b=second["delta_theta"])
    counts = {name: first[name].fillna(0) + second[name].fillna(0) for name in _COUNTS}
    return result.assign_coords({name: count.astype(np.int64) for name, count in counts.items()})


def _dataset(ds: xr.Dataset, name: str) -> xr.Dataset:
    if not isinstance(ds, xr.Dataset):
        raise TypeError(f"compare takes two datasets, but {name} is a {type(ds).__name__}.")
    return ds


def _for_each(a: xr.Dataset, b: xr.Dataset, values: Values) -> tuple[Any, Any]:
    """Give the name or array to use for x or y in the dataset a, and that to use in b.

    A pair of arrays is split. An array that equals a variable of one dataset, or a selection from
    it, stands for the same variable in the other.
    """
    if isinstance(values, tuple | list) and [type(item) for item in values] == [xr.DataArray] * 2:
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


def _side(
    ds: xr.Dataset,
    name: str,
    pair: Sequence[Hashable],
    by: Hashable | None,
    model: Model,
    wedge: dict[str, Any],
) -> xr.Dataset:
    """Give one dataset's fit and angle. An error says which dataset it is about."""
    try:
        fits = fitted(ds, pair[0], pair[1], by, model, for_comparing=True)
        ds = with_zero_and_one(ds, [n for n in pair if ds[n].dtype.kind not in "biuf"])[0]
        try:
            normalize = model.options.normalize
            angle = delta_theta(ds, *pair, by=by, normalize=normalize, **wedge).variable.compute()
        except TreeDataError:  # Generations of one cell have a fit, but no angle.
            angle = xr.full_like(fits["rho"].variable, np.nan)
        kept = [n for n in ("rho", "ci_low", "ci_high", "moments", "effect") if n in fits]
        fits = fits[kept].assign(delta_theta=angle).compute().reset_coords(_COUNTS)
        return fits.reset_coords(drop=True)
    except TreeDataError as error:
        raise TreeDataError(f"Dataset {name}: {error}") from None


def _matched(first: xr.Dataset, second: xr.Dataset) -> tuple[xr.Dataset, xr.Dataset]:
    """Align the results of two datasets to the same groups and further dims, in the same order."""
    a, b = first["rho"], second["rho"]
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
    inner = ["generation", "moment", "part"]
    first, second = xr.broadcast(
        *xr.align(first, second, join="outer", exclude=inner), exclude=inner
    )
    dims = [*first["rho"].dims, *inner]
    first, second = (side.transpose(*dims, missing_dims="ignore") for side in (first, second))
    return first, second


_SIDE = "_compared"


def compare_groups(
    ds: xr.Dataset,
    x: Hashable | None = None,
    y: Hashable | None = None,
    *,
    by: Hashable,
    groups: Sequence[Any] | None = None,
    model: Choice = "auto",
    **options: Unpack[CompareKeywords],
) -> xr.Dataset:
    """Test whether x and y have the same ρ in two groups of one dataset.

    The groups are those of `fit(by=)`: an increment belongs to the node that it ends in, and
    on tips each group has the tree pruned to its own. They are taken to be independent. Where they
    are mingled on the tree they share branches, and the test errs on the side of caution.

    Parameters
    ----------
    by
        A coordinate with one label per node. Nodes without a label are in neither group.
    groups
        The labels of a and of b. They may be left out if there are just two, which are then sorted.
    x, y, model, damping, noise, errors, reverting, confidence, interval, normalize, **options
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
    result = compare(a, b, x, y, model=model, by=_SIDE, **options)
    result = result.squeeze(_SIDE).drop_vars(_SIDE)
    for side, code in (("a", first), ("b", second)):
        if result[f"rho_{side}"].isnull().all():
            raise TreeDataError(
                f"The group {labels[code]!r} has too few values to fit, or they do not vary."
            )
    groups_named = {"group_a": str(labels[first]), "group_b": str(labels[second])}
    return result.assign_attrs(statistic="compare_groups", by=str(by), **groups_named)
