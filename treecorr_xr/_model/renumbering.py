"""Notice xarray work that changes one coordinate and leaves its partner behind.

`node` may get new ids while `parent` keeps the old ones, and `time` may be resampled while `n_obs`
keeps the old lengths. Nothing in the values shows that. So a new dataset's coordinates share one
mark in their `encoding`, which xarray keeps through selections, drops from a coordinate that is
replaced, and writes to no file.
"""

from typing import Any

import numpy as np
import xarray as xr

from .._typing import Ints
from .generations import with_generation_index
from .topology import locate

_KEY = "treecorr_links"


class _Original:
    """The ids, parents and times that a dataset was made with. Nothing is copied."""

    def __init__(self, ds: xr.Dataset) -> None:
        self.ids, self.parent = ds.get_index("node"), ds.variables["parent"].data
        self.times = ds.indexes.get("time")

    def __deepcopy__(self, memo: object) -> "_Original":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()  # It is not sent along to dask's workers.


def marked(ds: xr.Dataset) -> xr.Dataset:
    """Finish a new dataset: mark its ids, parents, times and `n_obs` as belonging together.

    `is_renumbered` and `is_resampled` read the mark. `generation` also gets the index that
    remembers a selection.
    """
    ds = with_generation_index(ds)
    original = _Original(ds)
    for name in {"node", "parent", "time", "n_obs"} & ds.variables.keys():
        ds.variables[name].encoding = ds.variables[name].encoding | {_KEY: original}
    return ds


def with_ids(ds: xr.Dataset, ids: Ints) -> xr.Dataset:
    """Replace the node ids 0, 1, 2, ... by `ids`, in both `node` and `parent`."""
    parent = np.append(ids, -1)[ds.variables["parent"].values]
    return marked(ds.assign_coords(node=ids, parent=("node", parent)))


def is_resampled(ds: xr.Dataset) -> bool:
    """Tell whether `time` was replaced, as after `interp` or `coarsen`, and `n_obs` was not."""
    if "time" not in ds.xindexes or (original := ds.variables["n_obs"].encoding.get(_KEY)) is None:
        return False
    replaced = _KEY not in ds.variables["time"].encoding
    return replaced and not ds.get_index("time").sort_values().equals(original.times)


def is_renumbered(ds: xr.Dataset) -> bool:
    """Tell whether the ids were replaced and the parents were not."""
    original = ds.variables["parent"].encoding.get(_KEY)
    if original is None:
        return False
    same_ids = ds.variables["node"].encoding.get(_KEY) is original
    if same_ids and ds.sizes["node"] <= len(original.ids):
        return False
    if not ds.get_index("node").is_unique:  # That fault has its own message.
        return False
    before, now = np.asarray(original.parent), ds.variables["parent"].values
    place = locate(original.ids, ds.get_index("node").to_numpy())
    if same_ids:  # xr.concat added nodes. A whole tree among them needs parents of its own.
        added = now[place < 0]
        return bool(added.min() < 0 <= added.max() and np.isin(added, before).all())
    if (now < 0).all() or ((place >= 0) & (before[place] == now)).all():
        return False
    return bool(np.isin(now, before).all())  # Otherwise the parents were edited too.
