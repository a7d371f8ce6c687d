"""`relatives`: how alike mothers and daughters, sisters and cousins are."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, listing, warn
from ..._model.topology import parent_positions
from ..._typing import Array, Floats, Ints
from ..increments.forest import merge_batch, numeric, select
from ..increments.groups import label_variable, number_labels
from ..increments.options import IncrementOptions, check_share
from ..inference.relatives import RELATIONS, correlate
from .run import further_coords

_RESULTS = ("r", "ci_low", "ci_high", "n")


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
                "Take that with cycles() first."
            )
    selection = select(ds, names, IncrementOptions(increments="difference"))
    ds, batch = selection.ds, selection.batch
    if clash := [name for name in (*batch, by) if name in (*_RESULTS, "relation")]:
        raise TreeDataError(f"The result needs the name {listing(clash)}. Rename yours first.")
    coords = further_coords(ds, set(batch)) | {"relation": list(RELATIONS)}
    group, shape = np.zeros(ds.sizes["node"], np.int64), batch | {"relation": len(RELATIONS)}
    if by is not None:
        group, coords[by] = number_labels(label_variable(ds, by).values)
        shape = {by: len(coords[by])} | shape
    group = np.where(np.isin(ds.variables["node_generation"], selection.generations), group, -1)

    parent = parent_positions(ds)
    values = [merge_batch(variable.values, len(batch)) for variable in selection.values]
    order = np.argsort(group, kind="stable")
    groups = np.split(order, np.searchsorted(group[order], np.arange(shape.get(by, 1))))[1:]
    found = [_of_cells(cells, parent, values, confidence) for cells in groups]
    result = {k: np.reshape([own[k] for own in found], tuple(shape.values())) for k in _RESULTS}
    if any(np.any(own.get("narrow")) for own in found):
        warn(
            "Inheritance lasts over generations, and there are fewer than five trees. Their "
            "branches are then far from independent, so the intervals are too narrow, and r is "
            "lower than it would be across trees. Pool more lineages."
        )
    return xr.Dataset(
        {name: (tuple(shape), array) for name, array in result.items()},
        {name: value for name, value in coords.items() if name not in result},
        {"x": str(names[0]), "y": str(names[1]), "confidence": float(confidence)},
    )


def _of_cells(
    cells: Ints, parent: Ints, values: list[Floats], confidence: float
) -> dict[str, Array]:
    """Correlate some cells with each other and with their mothers and grandmothers."""
    if not cells.size:
        nothing = np.full((len(values[0]), len(RELATIONS)), np.nan)
        return dict.fromkeys(_RESULTS, nothing) | {"n": np.zeros(nothing.shape, np.int64)}
    mothers = parent[cells]
    kept = np.unique(np.concatenate([cells, mothers, parent[mothers[mothers >= 0]]]))
    kept = kept[kept >= 0]
    above = np.where(np.isin(parent[kept], kept), np.searchsorted(kept, parent[kept]), -1)
    return correlate(
        above, values[0][:, kept], values[1][:, kept], np.isin(kept, cells), confidence
    )
