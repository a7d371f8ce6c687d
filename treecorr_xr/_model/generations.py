"""Remember `ds.sel(generation=...)` through xarray work that drops the `generation` coordinate.

No variable lies along `generation`, so `ds[["x", "y"]]` and `ds.map(f)` drop it. They keep scalar
coordinates, so the selection is also written into one.
"""

from typing import Any

import numpy as np
import xarray as xr
from xarray.indexes import PandasIndex

SELECTED = "selected_generations"
"""The scalar coordinate. It holds the generations as text, such as "3 4"."""


class GenerationIndex(PandasIndex):
    """xarray's usual index, whose `sel` also adds the scalar coordinate."""

    def sel(
        self, labels: dict[Any, Any], method: Any = None, tolerance: Any = None
    ) -> xr.IndexSelResult:
        """Select as usual, and record the generations that are kept."""
        result = super().sel(labels, method, tolerance)
        kept = self.index.to_numpy()[result.dim_indexers[self.dim]]
        if np.ndim(kept) == 1 and not self.index.isin(kept).all():
            # An index can add a coordinate only together with an index for it, which is dropped.
            result.variables[SELECTED] = xr.Variable((), " ".join(map(str, kept)))
            result.indexes[SELECTED] = self
            result.drop_indexes.append(SELECTED)
        return result


def with_generation_index(ds: xr.Dataset) -> xr.Dataset:
    """Give `generation` the index that remembers a selection."""
    if type(ds.xindexes.get("generation")) is not PandasIndex:
        return ds
    return ds.drop_indexes("generation").set_xindex("generation", GenerationIndex)


def restored(ds: xr.Dataset) -> xr.Dataset:
    """Put back a `generation` that was dropped: the selected ones, or else those of all nodes."""
    if "generation" not in ds.variables and "node_generation" in ds.variables:
        if SELECTED in ds.coords:
            counted = np.array(ds.variables[SELECTED].values.item().split(), np.int64)
        else:
            counted = np.asarray(np.unique(ds.variables["node_generation"].data))
        ds = with_generation_index(ds.assign_coords(generation=counted))
    return ds.drop_vars(SELECTED) if SELECTED in ds.coords else ds
