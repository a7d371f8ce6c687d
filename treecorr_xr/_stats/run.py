"""Run a statistic over a dataset's groups and further dims, and label what it gives."""

from collections.abc import Collection, Hashable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, Generic

import numpy as np
import pandas as pd
import xarray as xr

from .._errors import TreeDataError, listing
from .._increments.differences import check_tips
from .._increments.options import provenance
from .._increments.selection import (
    Forest,
    Groups,
    Selection,
    choose_pair,
    further_coords,
    own_order,
    select,
    undecided,
)
from .._messages import Option
from .._typing import Array, Ints
from .dask import Blocks
from .passes import MOST_STREAMED, lazy_results
from .statistic import R, Results, Statistic, map_arrays

SAMPLE_SIZE = 500_000
"""Where a group is too large for `test` or `screen`, whole trees of this many observations do."""


@dataclass(frozen=True)
class Run(Generic[R]):
    """Results (*batch, group, ...), which may be lazy, and what labels them."""

    results: R
    selection: Selection
    groups: Groups | None
    sample_size: int | None = None  # if each group was cut down to about so many observations

    def computed(self) -> "Run[R]":
        """Compute all lazy results together."""
        if not self.selection.lazy:
            return self
        from dask.base import compute

        lazy: list[Any] = []
        map_arrays(lazy.append, self.results)
        arrays = iter(compute(*lazy))
        return replace(self, results=map_arrays(lambda _: next(arrays), self.results))

    def dataset(self, statistic: Statistic[Any], results: Results) -> xr.Dataset:
        """Label a statistic's results, with `n_used` and `n_dropped` as coordinates."""
        variables = {
            field.name: self._variable(array, field.metadata.get("dims", ()))
            for field in fields(results)
            if (array := getattr(results, field.name)) is not None and "inner" not in field.metadata
        }
        x, y = map(str, self.selection.names)
        by = None if self.groups is None else str(self.groups.dim)
        attrs = provenance(
            statistic.name, x=x, y=y, by=by, sample_size=self.sample_size, **statistic.settings
        )
        return self._labelled(variables, attrs).set_coords(["n_used", "n_dropped"])

    def positions(self) -> xr.DataArray:
        """Label the place of each result in the flattened arrays."""
        shape = self.results.n_used.shape
        places = self._variable(np.arange(np.prod(shape)).reshape(shape), ())
        return self._labelled({"_position": places}, {})["_position"]

    def _variable(self, array: Array, tail: tuple[str, ...]) -> xr.Variable:
        batch, groups = tuple(self.selection.batch), self.groups
        if groups is None:
            return xr.Variable(batch + tail, array[(slice(None),) * len(batch) + (0, ...)])
        if groups.dim == "generation" and "generation" in tail:
            by = Option("by", "node_generation")
            raise ValueError(f"This statistic has a 'generation' dim. Use {by}.")
        return xr.Variable((groups.dim, *batch, *tail), np.moveaxis(array, len(batch), 0))

    def _labelled(self, variables: dict[str, xr.Variable], attrs: dict[str, Any]) -> xr.Dataset:
        selection, groups = self.selection, self.groups
        coords = further_coords(selection.ds, set(selection.batch))
        if any("generation" in variable.dims for variable in variables.values()):
            coords["generation"] = selection.generations
        if groups is not None:
            coords[groups.dim] = groups.labels
        check_free(variables, [*selection.batch, groups and groups.dim])
        coords = {name: value for name, value in coords.items() if name not in variables}
        return in_own_order(xr.Dataset(variables, coords, attrs), selection.ds, groups)


def run(
    ds: xr.Dataset,
    x: Hashable | None,
    y: Hashable | None,
    by: Hashable | None,
    statistic: Statistic[R],
) -> Run[R]:
    """Compute a statistic in memory or, lazily, on dask."""
    selection = select(ds, choose_pair(ds, x, y), statistic.options, kinship=statistic.kinship)
    blocks = Blocks(selection, by)
    seed = statistic.sample_seed
    sample = (SAMPLE_SIZE, seed) if seed is not None and needs_sample(blocks) else None
    if selection.lazy:
        results = lazy_results(blocks, statistic, sample)
    else:
        forest = blocks.forest if sample is None else blocks.sample(*sample)
        shape, found = tuple(selection.batch.values()), in_memory(blocks, statistic, forest)
        results = map_arrays(lambda array: array.reshape(shape + array.shape[1:]), found)
    return Run(results, selection, blocks.groups, sample and sample[0])


def needs_sample(blocks: Blocks) -> bool:
    """Tell whether a group may hold more observations than `SAMPLE_SIZE`."""
    times = blocks.selection.times
    most = int(blocks.group_sizes.max(initial=0)) * (1 if times is None else len(times))
    return most > SAMPLE_SIZE and blocks.n_groups <= MOST_STREAMED


def in_memory(blocks: Blocks, statistic: Statistic[R], forest: Forest) -> R:
    """Give the reviewed results (batch, group) of all the nodes or of a sample."""
    if undecided(statistic.options, forest.times):
        check_tips(forest)
    results = statistic.of_forest(forest, statistic.options)
    statistic.review(results, single=blocks.groups is None and not blocks.selection.batch)
    return results


def in_own_order(result: xr.Dataset, ds: xr.Dataset, groups: Groups | None) -> xr.Dataset:
    """Put the groups of an ordered Categorical in its order."""
    if groups is None or (np.diff(order := own_order(ds, groups.dim, groups.labels)) > 0).all():
        return result
    return result.isel({groups.dim: order})


def members_of(group: Ints, n_groups: int) -> list[Ints]:
    """Give the positions of each group's members. The code -1 stands for no group."""
    order = np.argsort(group, kind="stable")
    return np.split(order, np.searchsorted(group[order], np.arange(n_groups)))[1:]


def check_free(results: Collection[str], dims: Iterable[Hashable]) -> None:
    """Refuse a dim of the user's that has the name of a result."""
    if clash := [name for name in dims if name in results]:
        raise TreeDataError(f"The result needs the name {listing(clash)}. Rename yours first.")


def result_table(result: xr.Dataset) -> pd.DataFrame:
    """Give a row for each value of a result's main estimate, which is its first variable."""
    dims = next(iter(result.data_vars.values())).dims
    main = result.drop_dims([dim for dim in result.dims if dim not in dims]).compute()
    if dims:
        table = main.to_dataframe(list(dims)).reset_index()
    else:
        table = main.expand_dims("_row").to_dataframe().reset_index(drop=True)
    table = table[list(dict.fromkeys([*dims, *main.data_vars, *table.columns]))]
    table.attrs = dict(result.attrs)
    return table
