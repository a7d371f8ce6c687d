"""The plain arrays that a statistic needs from a dataset."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, nearest
from ..._model.schema import check_layout, in_time_order, numeric_variables, with_generations
from ..._typing import Array, Ints
from .options import IncrementOptions

_NO_VALUES = (
    "The dataset has no numeric variable. Add a table of values: traits= (--traits) for a tree "
    "file, or measurements= (--measurements) for a track file."
)


@dataclass(frozen=True)
class Forest:
    """Nodes as NumPy arrays."""

    ids: "pd.Index[Any]"
    columns: dict[str, Array]  # coordinates, node first; "group" holds codes, -1 for none
    values: list[Array]  # each (batch, node) or (batch, node, time)
    generations: Ints  # those that count, in order
    times: Ints | None  # None unless the values are series
    n_groups: int = 1

    def take(self, positions: Array | slice) -> "Forest":
        """Keep some nodes."""
        return replace(
            self,
            ids=self.ids[positions],
            columns={name: column[positions] for name, column in self.columns.items()},
            values=[values[:, positions] for values in self.values],
        )

    def describe(self, positions: Array) -> str:
        """Name some nodes in a message."""
        names = self.columns.get("name")
        ids = self.ids[positions].tolist()
        return listing(ids if names is None else [*map(_either, names[positions], ids)])


def _either(name: object, id_: int) -> object:
    return name or id_


@dataclass(frozen=True)
class Selection:
    """The variables of a dataset that one call works on. They may be lazy."""

    ds: xr.Dataset
    names: tuple[Hashable, ...]
    batch: dict[Hashable, int]  # the further dims
    values: list[xr.Variable]  # each (*batch, node) or (*batch, node, time)
    columns: dict[str, xr.Variable]
    generations: Ints
    times: Ints | None
    options: IncrementOptions

    def load(self, group: Ints | None = None, n_groups: int = 1) -> Forest:
        """Read the arrays."""
        columns = {name: column.values for name, column in self.columns.items()}
        if group is not None:
            columns["group"] = group
        values = [merge_batch(v.values, len(self.batch)) for v in self.values]
        ids = self.ds.get_index("node")
        return Forest(ids, columns, values, self.generations, self.times, n_groups)

    def empty(self) -> Forest:
        """Give a forest like this one, with one batch element and no nodes. Nothing is read."""
        columns = {k: np.empty((0, *v.shape[1:]), v.dtype) for k, v in self.columns.items()}
        values = [np.empty((1, 0, *v.shape[len(self.batch) + 1 :]), v.dtype) for v in self.values]
        return Forest(pd.RangeIndex(0), columns, values, self.generations, self.times)

    @property
    def lazy(self) -> bool:
        """Whether there are values in dask arrays."""
        return any(v.chunks is not None for v in self.values) and self.values[0].size > 0


def undecided(options: IncrementOptions, times: Ints | None) -> bool:
    """Tell whether it depends on the values if contrasts are taken."""
    return options.increments == "auto" and times is None


def merge_batch(values: Array, n_dims: int) -> Array:
    """Turn the first `n_dims` axes into one."""
    return values.reshape(int(np.prod(values.shape[:n_dims])), *values.shape[n_dims:])


def choose_pair(
    ds: xr.Dataset, x: Hashable | None, y: Hashable | None
) -> tuple[Hashable, Hashable]:
    """Fill in the names that were left out, if there is only one way to."""
    if x is not None and y is not None:
        return x, y
    check_layout(with_generations(ds))
    names = numeric_variables(ds)
    if len(names) != 2:
        raise TreeDataError(
            f"Name both x and y: the dataset has the numeric variables {listing(names, 30)}."
            if names
            else _NO_VALUES
        )
    if x is None and y is None:
        return names[0], names[1]
    other = names[0] if names[1] in (x, y) else names[1]
    return (other, y) if x is None else (x, other)


def select(ds: xr.Dataset, names: Sequence[Hashable], options: IncrementOptions) -> Selection:
    """Check the named variables, and line them up with the coordinates that the options need."""
    check_layout(ds := with_generations(ds))
    ds = in_time_order(ds)
    variables = [numeric(ds, name) for name in names]
    has_time = ["time" in v.dims for v in variables]
    if any(has_time) and not all(has_time):
        raise TreeDataError(
            f"{names[has_time.index(True)]!r} is a series, but {names[has_time.index(False)]!r} "
            "has one value per node. Reduce the series first, for example with ds.mean('time')."
        )
    series = has_time[0]
    if series and options.increments == "contrasts":
        raise TreeDataError("Contrasts need one value per tip. Reduce with ds.mean('time') first.")
    core = ("node", "time") if series else ("node",)
    batch = {d: n for v in variables for d, n in v.sizes.items() if d not in core}
    sizes = batch | {dim: ds.sizes[dim] for dim in core}
    values = [v if v.dims == tuple(sizes) else v.set_dims(sizes) for v in variables]

    wanted = ["parent", "node_generation", "source_node", "source_parent", "source_time"]
    if series:
        wanted.append("n_obs")
    if options.brownian or (not series and options.increments in ("auto", "contrasts")):
        wanted += ["branch_length", "name"]
    columns = {name: ds.variables[name] for name in wanted if name in ds.variables}
    if options.brownian and "clock" in ds.variables:
        clock = ds.variables["clock"]
        if set(clock.dims) == set(core):
            columns["clock"] = clock.transpose(*core)
    generations = ds.variables["generation"].values.astype(np.int64)
    if not (generations[1:] > generations[:-1]).all():
        generations = np.unique(generations)
    times = np.asarray(ds.get_index("time"), np.int64) if series else None
    return Selection(ds, tuple(names), batch, values, columns, generations, times, options)


def numeric(ds: xr.Dataset, name: Hashable) -> xr.Variable:
    """Look up a variable that holds numbers on nodes, or say why it does not."""
    if not isinstance(name, Hashable):
        raise TypeError(f"Give the name of a variable, not a {type(name).__name__}.")
    if name not in ds.variables:
        text = [key for key in ds.variables if "not_numeric" in ds.variables[key].attrs]
        choices = [*numeric_variables(ds), *text]
        hint = nearest(name, choices) if choices else _NO_VALUES
        raise TreeDataError(f"There is no variable {name!r}. {hint}")
    variable = ds.variables[name]
    if variable.dtype.kind not in "biuf":
        why = variable.attrs.get("not_numeric")
        why = why or f"Choose from {listing(numeric_variables(ds), 20)}, or convert it."
        raise TreeDataError(f"{name!r} does not hold numbers. {why}")
    if "node" not in variable.dims:
        raise TreeDataError(f"{name!r} has no value per node: its dims are {variable.dims}.")
    if "generation" in variable.dims:
        raise TreeDataError(
            f"{name!r} has a 'generation' dim, as after ds.where(ds.generation ...). "
            "Use ds.sel(generation=...), or put the condition on ds.node_generation."
        )
    return variable
