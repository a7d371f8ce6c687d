"""Run a statistic over a dataset's groups and further dims, and label what it gives."""

from collections.abc import Collection, Hashable, Iterable, Mapping
from dataclasses import fields
from typing import Any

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
from .._model.construct import dataset_of
from .._typing import Array
from .dask import Blocks
from .passes import MOST_STREAMED, lazy_results
from .statistic import R, Statistic, map_arrays

SAMPLE_SIZE = 500_000
"""Where a group is too large for `test` or `screen`, whole trees of this many observations do."""


def pair_dataset(
    arrays: Mapping[str, tuple[tuple[str, ...], Array]],
    inner: Mapping[str, Any],
    selection: Selection,
    groups: Groups | None,
    statistic: Statistic[Any],
    **attrs: Any,
) -> xr.Dataset:
    """Label a statistic's arrays (*batch, group, ...), and record what made them."""
    if any("generation" in dims for dims, _ in arrays.values()):
        inner = {"generation": selection.generations, **inner}
        if groups and groups.dim == "generation":
            by = Option("by", "node_generation")
            raise ValueError(f"This statistic has a 'generation' dim. Use {by}.")
    if selection.batch:
        arrays = {k: (d, np.moveaxis(v, len(selection.batch), 0)) for k, (d, v) in arrays.items()}
    x, y = map(str, selection.names)
    made = provenance(statistic.name, x=x, y=y, by=groups and str(groups.dim), **statistic.settings)
    return labelled(arrays, inner, selection, groups, made | attrs)


def labelled(
    arrays: Mapping[str, tuple[tuple[str, ...], Array]],
    inner: Mapping[str, Any],
    selection: Selection,
    groups: Groups | None,
    attrs: Any = (),
) -> xr.Dataset:
    """Build a result's dataset from arrays (group, *batch, ...).

    `arrays` maps each name to (the names of its last dims, the array), and `inner` holds the labels
    of those dims. Without groups, the first axis is dropped.
    """
    coords = further_coords(selection.ds, set(selection.batch)) | dict(inner)
    coords |= {groups.dim: groups.labels} if groups else {}
    outer = (groups.dim, *selection.batch) if groups else (*selection.batch,)
    check_free([*arrays, *inner], outer)
    variables = {
        name: xr.Variable(outer + last, array if groups else array[0, ...])
        for name, (last, array) in arrays.items()
    }
    coords = {name: value for name, value in coords.items() if name not in variables}
    result = dataset_of(variables | coords, variables.keys() - {"n_used", "n_dropped"}, attrs)
    return in_own_order(result, selection.ds, groups)


def run(
    ds: xr.Dataset,
    x: Hashable | None,
    y: Hashable | None,
    by: Hashable | None,
    statistic: Statistic[R],
) -> xr.Dataset:
    """Compute a statistic in memory or, lazily, on dask."""
    selection = select(ds, choose_pair(ds, x, y), statistic.options, kinship=statistic.kinship)
    blocks = Blocks(selection, by)
    seed = statistic.sample_seed
    sample = (SAMPLE_SIZE, seed) if seed is not None and needs_sample(blocks) else None
    if blocks.lazy:
        results = lazy_results(blocks, statistic, sample)
    else:
        forest = blocks.forest if sample is None else blocks.sample(*sample)
        shape, found = tuple(selection.batch.values()), in_memory(blocks, statistic, forest)
        results = map_arrays(lambda array: array.reshape(shape + array.shape[1:]), found)
    dims = {field.name: field.metadata.get("dims", ()) for field in fields(results)}
    arrays = {name: (dims[name], v) for name, v in vars(results).items() if v is not None}
    more = {"sample_size": SAMPLE_SIZE} if sample else {}
    return pair_dataset(arrays, {}, selection, blocks.groups, statistic, **more)


def needs_sample(blocks: Blocks) -> bool:
    """Tell whether a group may hold more observations than `SAMPLE_SIZE`."""
    times = blocks.selection.times
    most = int(blocks.group_sizes.max(initial=0)) * (1 if times is None else len(times))
    return most > SAMPLE_SIZE and blocks.n_groups <= MOST_STREAMED


def in_memory(blocks: Blocks, statistic: Statistic[R], forest: Forest) -> R:
    """Compute a statistic on a loaded forest, as arrays (batch, group), and run its `review`."""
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


def check_free(results: Collection[str], dims: Iterable[Hashable]) -> None:
    """Refuse any of the user's `dims` that has the name of one of the result's variables."""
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
