"""`correlogram`: memory, rates, delay and time scale, with no model."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from numbers import Integral

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, check_choice, warn
from .._gaussian.jackknife import LASTING, Correlations, clades, jackknifed, powers, products
from .._increments.contrasts import only_tips_have_values
from .._increments.covariates import COLLINEAR, Design, Projection, crossed, design_of, in_company
from .._increments.differences import apply_options, observations
from .._increments.options import Given, IncrementOptions, check_share, provenance
from .._increments.selection import Forest, further_coords, groups_in, select
from .._messages import Call, Message, Option, language
from .._model.topology import locate, sum_down
from .._typing import Floats, Ints
from .run import check_free, in_own_order, members_of

LEAST_LAGS, MOST_LAGS = 5, 50
"""By default the lags reach as far as a cell lives, but within these."""


def correlogram(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    lags: int | Iterable[int] | None = None,
    span: int | Iterable[int] | None = None,
    division: bool = True,
    given: Given = None,
    confidence: float = 0.95,
    by: Hashable | None = None,
) -> xr.Dataset:
    """Correlate x at one observation with y some observations later, along lines of descent.

    | call | answers |
    | --- | --- |
    | `correlogram(x)` | how long x remembers |
    | `correlogram(x, y, span=5)` | whether the rates go together, and with what delay |
    | `correlogram(x, y, lags=0, span=[1, 2, 4, 8])` | whether that depends on the time scale |

    Parameters
    ----------
    x, y
        Series, or variables with one value per cell. Without y, x is correlated with itself.
    lags
        One lag or several, such as `range(11)`, in frames or, with one value per cell, in
        generations. At a positive lag y is the later. By default, about a cell's life either way.
    span
        Correlate the changes over this many observations, in place of the values. Several spans
        add a dim `span`.
    division
        False keeps each pair, and each change, inside one cell.
    given
        What x and y merely share, as for `delta_theta`. It is taken out of the values, or with
        `span` out of the changes.
    confidence
        The level of the intervals.
    by
        A coordinate with one label per cell. A pair belongs to the label of its later observation.
        Selecting generations follows the same rule.

    Returns
    -------
    `r`, its interval from `ci_low` to `ci_high`, and the number of pairs `n`, along `lag`.

    Notes
    -----
    With a(t) the observation `lag` steps above t in the tree, r is Pearson's correlation of
    x(a(t)) and y(t) over all t. So each pair counts once, however many tips descend from it. This
    is the standard auto- or cross-correlation; over spans at lag 0 it is close to the codispersion
    coefficient. The intervals are those of `relatives`: a cluster jackknife of Fisher's z over
    trees, or over clades where there are fewer than five.

    A peak away from lag 0 does not prove which variable leads: unequal memories skew the curve too.
    The values of two unrelated random walks can correlate strongly; their changes do not.

    References
    ----------
    Box, G. E. P. and Jenkins, G. M. (1976). *Time Series Analysis: Forecasting and Control.*
    Holden-Day.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(0.7, 6, n_obs=20, damping="constant", seed=1)
    >>> late = ds.y.shift(time=2)
    >>> int(ds.treecorr.correlogram("x", late, span=1, division=False).r.idxmax())
    2
    """
    check_share("confidence", confidence)
    check_choice("division", division, (True, False))
    spans = [0] if span is None else _whole_numbers("span", span, 1)
    options = IncrementOptions(increments="difference", division=division, given=given)
    selection = select(ds, (x,) if y is None else (x, y), options, kinship=True)
    groups = None if by is None else groups_in(selection.ds, by)
    codes = None if groups is None else np.repeat(*groups.runs[0])
    if groups is not None and not len(groups.labels):
        raise TreeDataError(f"No node has a label in {by!r}.")
    lines = _Lines.of(selection.load(codes, 1 if groups is None else len(groups.labels)), options)
    if lags is None:
        reach = int(np.clip(round(lines.life), LEAST_LAGS, MOST_LAGS))
        reach = min(reach, max(lines.depth - min(spans), 0))
        lags = range(0 if y is None else -reach, reach + 1)
    lags = _whole_numbers("lags", lags, None)

    found = [lines.correlations(own, lags, confidence) for own in spans]
    sizes = {"span": len(spans), by: len(lines.members), **selection.batch, "lag": len(lags)}
    check_free([*Correlations._fields, "lag", "span"], [by, *selection.batch])
    coords = further_coords(selection.ds, set(selection.batch)) | {"lag": lags, "span": spans}
    result = xr.Dataset(
        {
            name: (tuple(sizes), np.reshape(arrays, tuple(sizes.values())))
            for name, arrays in zip(Correlations._fields, zip(*found, strict=True), strict=True)
        },
        {name: own for name, own in coords.items() if name not in Correlations._fields},
    ).transpose(..., "span", "lag")
    result = result if np.iterable(span) else result.isel(span=0, drop=True)
    result = result.isel({by: 0}) if groups is None else result.assign_coords({by: groups.labels})
    if groups is None and not selection.batch and result["r"].isnull().all():
        raise TreeDataError(
            "No lag has three pairs whose values vary. The longest line of descent has "
            f"{lines.depth + 1:,} observations; check the variables, and use smaller "
            f"{Option('lags')} or {Option('span')}."
        )
    if span is None and lines.too_few_trees():
        warn(Message("few_trees", _FEW_TREES, remedy=Option("span", 1)))
    result.attrs = provenance(
        "correlogram",
        x=x,
        y=y,
        lags=lags,
        span=spans if np.iterable(span) else span,
        division=division,
        given=options.given,
        confidence=confidence,
        by=by,
    )
    result.attrs["unit"] = "observations" if lines.life > 1 else "generations"
    return in_own_order(result, ds, groups)


_FEW_TREES = (
    "The values' memory lasts over generations, and there are fewer than five trees. Their "
    "branches are then far from independent, so the intervals are too narrow. Pool more lineages, "
    "or correlate the changes with {remedy}."
)


def _whole_numbers(name: str, given: int | Iterable[int], least: int | None) -> list[int]:
    values = np.ravel(list(given) if isinstance(given, Iterable) else given).tolist()
    whole = [v for v in values if isinstance(v, Integral | float) and v % 1 == 0 and v is not True]
    if not values or whole != values or (least is not None and min(values) < least):
        bound = "" if least is None else f" from {least} up"
        raise ValueError(f"{name} takes whole numbers{bound}, not {language().value(given)}.")
    return list(dict.fromkeys(map(int, values)))


@dataclass(frozen=True)
class _Lines:
    """The observations, each linked to the one before it."""

    values: list[Floats]  # x, or x and y, each (batch, observation)
    previous: Ints  # -1 for none
    unbroken: Ints  # the same, with the steps across divisions
    design: Design
    group: Ints  # -1 for observations that only start pairs
    members: list[Ints]  # the observations of each group
    clusters: list[Ints]  # for each of these, the tree or clade that it is left out with
    cut: bool  # whether any cluster is a part of a tree
    life: float  # the mean number of observations of a cell

    @classmethod
    def of(cls, forest: Forest, options: IncrementOptions) -> "_Lines":
        parent = locate(forest.ids, forest.columns["parent"])
        if only_tips_have_values(forest, parent):
            raise TreeDataError(
                "Only tips have values, so no observation follows another. For the memory of a "
                f"trait, take Pagel's λ from {Call('regress')}."
            )
        values, unbroken, node, age = observations(forest, parent)
        node = np.arange(len(parent)) if node is None else node
        design = design_of(forest, options, unbroken)
        previous = apply_options(forest, unbroken, age, "difference", options.division).clip(-1)
        counted = np.isin(forest.columns["node_generation"], forest.generations)
        group = np.where(counted, forest.columns.get("group", 0), -1)[node]
        values = [np.where(np.isfinite(own), own, np.nan).astype(np.float64) for own in values]
        valued = np.isfinite(values[0] + values[-1]).any(0)
        members, clusters, cut = members_of(group, forest.n_groups), [], False
        for rows in members:
            above = locate(pd.Index(rows), unbroken[rows])
            top = clades(above, valued[rows]) if rows.size else rows
            clusters.append(np.unique(top, return_inverse=True)[1])
            cut |= bool((above[top] >= 0).any())
        cells = forest.columns.get("source_node", np.arange(len(parent)))[node]
        life = len(node) / max(len(np.unique(cells)), 1)
        return cls(values, previous, unbroken.clip(-1), design, group, members, clusters, cut, life)

    @property
    def depth(self) -> int:
        """The number of steps in the longest line."""
        return int(sum_down(self.previous, self.previous >= 0).max(initial=0))

    def above(self, steps: int) -> Ints:
        """Give the observation that many steps before each, or -1, by repeated squaring."""
        found, jump = np.arange(len(self.previous)), np.append(self.previous, -1)
        while steps:
            found = jump[found] if steps & 1 else found
            steps, jump = steps >> 1, jump[jump]
        return found

    def correlations(self, span: int, lags: list[int], confidence: float) -> Correlations:
        """Give the results as (group, batch, lag). A span of 0 stands for the values."""
        columns = [powers(self._residuals(own, span)) for own in self.values]
        shape = (len(self.values[0]), len(lags), 6)
        sums = [np.zeros((own.max(initial=0) + 1, *shape)) for own in self.clusters]
        for k, lag in enumerate(lags):
            earlier = self.above(abs(lag))
            first, second = (columns[0], columns[-1]) if lag >= 0 else (columns[-1], columns[0])
            for rows, cluster, total in zip(self.members, self.clusters, sums, strict=True):
                later = rows[linked := earlier[rows] >= 0]
                terms = products(first.take(earlier[later], 0), second.take(later, 0))
                own = cluster[linked]
                for b, j in np.ndindex(terms.shape[1:]):
                    total[:, b, k, j] = np.bincount(own, terms[:, b, j], len(total))
        found = [jackknifed(own, np.rint(own[..., 0].sum(0)), confidence) for own in sums]
        return Correlations(*map(np.array, zip(*found, strict=True)))

    def too_few_trees(self) -> bool:
        """Tell whether the clusters are clades, and each variable remembers beyond their roots."""
        lag = [round(2 * self.life)]
        alone = (replace(self, values=[own], previous=self.unbroken) for own in self.values)
        return self.cut and all((own.correlations(0, lag, 0.5).r > LASTING).any() for own in alone)

    def _residuals(self, values: Floats, span: int) -> Floats:
        """Give the values or their changes, less their least-squares fit to what is given."""
        start, design = self.above(span), self.design

        def changes(own: Floats) -> Floats:
            return own - np.where(start < 0, np.nan, own[..., start]) if span else own

        values = changes(values)
        if not (design.factors or design.covariates or design.phase is not None):
            return values
        factors = [
            crossed(self.group + 1, own + 1) for own in (0 * start, *design.factors.values())
        ]
        left = np.full(values.shape, np.nan)
        for b, row in enumerate(values):
            own = {name: v[min(b, len(v) - 1), None] for name, v in design.covariates.items()}
            regressors = [changes(v) for v in replace(design, covariates=own).regressors()]
            known = np.isfinite(sum(regressors, row))
            known &= np.all([codes >= 0 for codes in design.factors.values()], axis=0)
            if (rows := np.flatnonzero(in_company(factors, known))).size:
                levels, slopes = [f[rows] for f in factors], [v[rows] for v in regressors]
                projection = Projection(levels, slopes, self.group[rows] + 1, np.ones(len(rows)))
                found = projection(row[rows, None])[:, 0]
                left[b, rows] = found * (abs(found).max() > COLLINEAR * abs(row[rows]).max())
        return left
