"""`relatives`: how alike mothers and daughters, sisters and cousins are."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, warn
from .._gaussian.jackknife import LASTING, Correlations, clades, jackknifed, powers, products
from .._increments.options import IncrementOptions, check_share, provenance
from .._increments.selection import (
    further_coords,
    groups_in,
    label_variable,
    merge_batch,
    number_labels,
    numeric,
    select,
)
from .._messages import Call, Message
from .._model.topology import locate, parent_positions
from .._typing import Bools, Floats, Ints
from .run import check_free, in_own_order, members_of

if TYPE_CHECKING:
    from scipy.sparse import csr_array

RELATIONS = ("mother-daughter", "sisters", "cousins", "grandmother-granddaughter")

_FEW_TREES = (
    "Inheritance lasts over generations, and there are fewer than five trees. Their branches are "
    "then far from independent, so the intervals are too narrow, and r is lower than it would be "
    "across trees. Pool more lineages."
)
_ABSENT_MOTHERS = (
    "{n:,} cells of the table have a sister but no mother in it, so they count as no sisters, nor "
    "their daughters as cousins. To count them, give each such mother a row with empty values."
)


def relatives(
    ds: xr.Dataset,
    x: Hashable,
    y: Hashable | None = None,
    *,
    confidence: float = 0.95,
    by: Hashable | None = None,
) -> xr.Dataset:
    """Correlate the values of relatives: Pearson's r over every pair that has both values.

    The intervals come from a jackknife that leaves out whole trees, or clades where there are
    fewer than five trees, so they allow for pairs that share a family.

    Parameters
    ----------
    x, y
        Variables with one value per cell, as from `cycles`. With two, x is taken in the mother or
        grandmother and y in her offspring; sisters and first cousins count both ways round.
    confidence
        The level of the intervals.
    by
        A coordinate with one label per cell. A pair belongs to the label of its younger cell, and
        sisters and cousins must both have it. Selecting generations follows the same rule.

    Returns
    -------
    `r`, its interval from `ci_low` to `ci_high`, and the number of pairs `n`. They lie along
    `relation`: "mother-daughter", "sisters", "cousins" and "grandmother-granddaughter".

    Notes
    -----
    The interval is tanh(z ± h), for Fisher's z = artanh r. h is the larger of Student's t times
    the cluster jackknife's error of z, and the normal quantile over √(n - 3). Both are standard;
    taking the larger, and cutting few trees into clades, are this project's own.

    References
    ----------
    Efron, B. and Tibshirani, R. J. (1993). *An Introduction to the Bootstrap.* Chapman and Hall.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> tc.simulate(0.5, 4, seed=0).treecorr.relatives("x").n.values
    array([14,  7, 12, 12])
    """
    check_share("confidence", confidence)
    names = (x, x if y is None else y)
    for name in names:
        if "time" in numeric(ds, name).dims or "source_node" in ds.variables:
            raise TreeDataError(
                f"{name!r} is a series, but relatives are compared by one value per cell. "
                f"Take that with {Call('cycles')} first."
            )
    selection = select(ds, names, IncrementOptions(increments="difference"))
    ds, batch = selection.ds, selection.batch
    check_free([*Correlations._fields, "relation"], [*batch, by])
    coords = further_coords(ds, set(batch)) | {"relation": list(RELATIONS)}
    group, shape = np.zeros(ds.sizes["node"], np.int64), batch | {"relation": len(RELATIONS)}
    if by is not None:
        group, coords[by] = number_labels(label_variable(ds, by).values)
        shape = {by: len(coords[by])} | shape
    group = np.where(np.isin(ds.variables["node_generation"], selection.generations), group, -1)

    parent = _with_absent_mothers(ds)
    absent = (0, 0), (0, len(parent) - len(group))
    values = [merge_batch(own.values, len(batch)).astype(np.float64) for own in selection.values]
    values = [np.pad(own, absent, constant_values=np.nan) for own in values]
    members = members_of(group, shape.get(by, 1))
    found = [_of_cells(cells, parent, values, confidence) for cells in members]
    if any(narrow for _, narrow in found):
        warn(Message("few_trees", _FEW_TREES))
    if n := ds.attrs.get("sisters_without_mother"):
        warn(Message("absent_mothers", _ABSENT_MOTHERS, n=n))
    result = {
        name: (tuple(shape), np.reshape([own[k] for own, _ in found], tuple(shape.values())))
        for k, name in enumerate(Correlations._fields)
    }
    attrs = provenance("relatives", x=names[0], y=names[1], confidence=confidence, by=by)
    labelled = xr.Dataset(result, {k: own for k, own in coords.items() if k not in result}, attrs)
    return in_own_order(labelled, ds, None if by is None else groups_in(ds, by))


def _with_absent_mothers(ds: xr.Dataset) -> Ints:
    """Give the parents' positions, with one more node for each absent mother of sisters."""
    parent, stated = parent_positions(ds).copy(), ds.variables["parent"].values
    orphans = np.flatnonzero((parent < 0) & (stated >= 0))
    orphans = orphans[pd.Index(stated[orphans]).duplicated(keep=False)]
    mothers, code = np.unique(stated[orphans], return_inverse=True)
    parent[orphans] = len(parent) + code
    return np.append(parent, np.full(len(mothers), -1))


def _of_cells(
    cells: Ints, parent: Ints, values: list[Floats], confidence: float
) -> tuple[Correlations, bool]:
    """Correlate some cells with each other and with their mothers and grandmothers."""
    if not cells.size:
        nothing = np.full((len(values[0]), len(RELATIONS)), np.nan)
        return Correlations(nothing, nothing, nothing, np.zeros(nothing.shape, np.int64)), False
    mothers = parent[cells]
    kept = np.unique(np.concatenate([cells, mothers, parent[mothers[mothers >= 0]]]))
    kept = kept[kept >= 0]
    above, (x, y) = locate(pd.Index(kept), parent[kept]), (own[:, kept] for own in values)
    return _correlate(above, x, y, np.isin(kept, cells), confidence)


def _correlate(
    parent: Ints, x: Floats, y: Floats, counted: Bools, confidence: float
) -> tuple[Correlations, bool]:
    """Give the results as (batch, relation), and whether any intervals are too narrow.

    x and y are (batch, node). y is that of the younger cell, who must be `counted`.
    """
    valued = (np.isfinite(x) | np.isfinite(y)).any(0)
    top = clades(parent, valued & counted)
    families = _summing(np.unique(top, return_inverse=True)[1])
    daughters = _summing(parent, len(parent))

    def down(terms: Floats, by: "csr_array" = daughters) -> Floats:
        return np.asarray(by @ terms.reshape(len(parent), -1)).reshape(-1, *terms.shape[1:])

    # Pairs are summed at their last common ancestor, so that none has to be listed.
    elder, younger = powers(x), powers(y) * counted[:, None, None]
    peer = elder * counted[:, None, None]
    children, grandchildren = down(younger), down(down(younger))
    among_children = products(down(peer), children)
    pairs = (
        products(elder, children),
        among_children - down(products(peer, younger)),
        products(down(down(peer)), grandchildren) - down(among_children),
        products(elder, grandchildren),
    )
    sums = np.stack([down(own, families) for own in pairs], 2)
    n = np.rint(sums[..., 0].sum(0)).astype(np.int64)
    if np.array_equal(x, y, equal_nan=True):
        n //= [1, 2, 2, 1]  # Either way round, two sisters or cousins are one pair.
    found = jackknifed(sums, n, confidence)
    lasting = (found.r[:, -1] > LASTING) & (found.ci_low[:, -1] > 0)
    return found, bool((parent[top] >= 0).any() and lasting.any())


def _summing(target: Ints, n_targets: int | None = None) -> "csr_array":
    """Give the matrix that adds each node's row to its target's, unless that is -1."""
    from scipy.sparse import csr_array

    source = np.flatnonzero(target >= 0)
    shape = (n_targets or int(target.max()) + 1, len(target))
    return csr_array((np.ones(len(source)), (target[source], source)), shape)
