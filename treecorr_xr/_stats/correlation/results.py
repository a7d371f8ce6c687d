"""Send a call of `fit` to the paper's model, to the default models, or to a mixture over trees."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from ..._increments.selection import choose_pair
from ..._model.topology import parent_positions, roots
from ..run import in_own_order, run
from .fitting import Fitting
from .labels import run_fits
from .mixture import mixed
from .model import Model
from .paper import Fit

_TREE = "_tree"


def fitted(
    ds: xr.Dataset,
    x: Hashable | None,
    y: Hashable | None,
    by: Hashable | None,
    model: Model,
    *,
    for_comparing: bool = False,
) -> xr.Dataset:
    """Give the result of `fit`. With `for_comparing`, a plain fit holds its whole likelihood."""
    if model.plain and model.model == "paper" and ds.chunks:  # Nothing needs to be read yet.
        return _plain(ds, choose_pair(ds, x, y), by, model.for_kind(None), for_comparing)
    fitting = Fitting.of(ds, x, y, by, model)
    ds, names, settled = fitting.selection.ds, fitting.selection.names, fitting.model
    if fitting.tree_sample:
        return _of_tree_sample(fitting, model)
    if not model.plain:
        return run_fits(fitting)
    if model.model == "auto" and settled.kind == "series":
        settled = replace(settled, given=tuple(dict.fromkeys([*settled.given, "age"])))
    return _plain(ds, names, by, settled, for_comparing, fitting.notes)


def _plain(
    ds: xr.Dataset,
    names: tuple[Hashable, ...],
    by: Hashable | None,
    model: Model,
    for_comparing: bool,
    notes: Sequence[str] = (),
) -> xr.Dataset:
    """Fit the model of independent increments, and describe it with these further `notes`."""
    result = run(ds, names[0], names[1], by, Fit(model.options, model, for_comparing))
    return result.assign_attrs(description=model.description([], 0, notes))


def _of_tree_sample(fitting: Fitting, model: Model) -> xr.Dataset:
    """Fit each group on each tree, and mix over the trees."""
    ds, (x, y), groups = fitting.selection.ds, fitting.selection.names, fitting.blocks.groups
    tops, tree = np.unique(roots(parent_positions(ds)), return_inverse=True)
    codes = fitting.blocks.group_codes()
    group = 0 * tree if codes is None else codes
    label = np.where(group < 0, np.nan, group * len(tops) + tree)
    fits = fitted(ds.assign_coords({_TREE: ("node", label)}), x, y, _TREE, model).compute()
    home = fits[_TREE].values // len(tops)
    each = [mixed(fits.isel({_TREE: home == k}), _TREE, model.confidence) for k in np.unique(home)]
    if groups is None:
        del each[0].attrs["by"]
        return each[0]
    result = xr.concat(each, xr.Variable(groups.dim, groups.labels), "all", ["n_used", "n_dropped"])
    return in_own_order(result, ds, groups).assign_attrs(by=str(groups.dim))
