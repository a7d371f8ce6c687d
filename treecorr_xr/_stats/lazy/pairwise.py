"""The matrix of angles, with one task for each two chunks of the paired dim."""

from dataclasses import replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from ..._typing import Array, Ints
from ..angle.pairs import TYPES, between, is_symmetric, tips_only, with_method
from ..angle.statistic import Angle
from ..increments.forest import Forest, Selection, merge_batch, undecided
from ..increments.options import AngleOptions
from ..increments.statistic import Results
from .graph import again, array_of, stage


def matrices(
    selection: Selection,
    values: xr.Variable,
    codes: Ints | None,
    n_groups: int,
    options: AngleOptions,
) -> dict[str, Any]:
    """Give lazy results (..., a, b, group) for values (..., element, node[, time])."""
    n_dims = len(selection.batch)
    whole = range(n_dims, values.ndim)
    data = values.data.rechunk(dict.fromkeys(whole, -1))
    columns = [da.asarray(column.data).rechunk(-1) for column in selection.columns.values()]
    empty = replace(selection.empty(), ids=selection.ds.get_index("node"), n_groups=n_groups)
    keys = [(column.name, *[0] * column.ndim) for column in columns]
    forest = stage("forest", [(partial(_forest, empty, codes), keys)], columns)

    def chunk(*index: int) -> tuple[Any, ...]:
        return (data.name, *index, *[0] * len(whole))

    tests = []
    if undecided(options, selection.times):
        blocks = np.ndindex(data.numblocks[:n_dims])
        tasks = [(partial(_on_tips, n_dims), *forest.keys, chunk(*at)) for at in blocks]
        tests.append(stage("tips", tasks, [forest, data]))
        (data,) = again([data], tests)
    method = stage(
        "method", [(partial(_method, options), [k for t in tests for k in t.keys])], tests
    )

    places = list(np.ndindex(*data.numblocks[:n_dims], data.numblocks[n_dims - 1]))
    half = is_symmetric(options)
    direct = [at for at in places if at[-2] <= at[-1] or not half]
    tasks = [
        (_block, *forest.keys, *method.keys, *dict.fromkeys([chunk(*at, i), chunk(*at, j)]))
        for *at, i, j in direct
    ]
    blocks_stage = stage("pairs", tasks, [forest, method, data])
    key_of = dict(zip(direct, blocks_stage.keys, strict=True))
    chunks = (*data.chunks[:n_dims], data.chunks[n_dims - 1], (n_groups,))
    results = {}
    for name, kind in TYPES.items():
        picks = {
            (*at, 0): (partial(_pick, name, False), key_of[at])
            if at in key_of
            else (partial(_pick, name, True), key_of[(*at[:-2], at[-1], at[-2])])
            for at in places
        }
        results[name] = array_of(picks, blocks_stage, chunks, np.dtype(kind))
    return results


def _forest(empty: Forest, codes: Ints | None, columns: list[Array]) -> Forest:
    named = dict(zip(empty.columns, columns, strict=True))
    return replace(empty, columns=named if codes is None else named | {"group": codes})


def _on_tips(n_dims: int, forest: Forest, values: Array) -> bool:
    return tips_only(replace(forest, values=[merge_batch(values, n_dims)]))


def _method(options: AngleOptions, on_tips: list[bool]) -> AngleOptions:
    return with_method(options, bool(on_tips) and all(on_tips))


def _block(forest: Forest, options: AngleOptions, *chunks: Array) -> Results:
    results = between(forest, chunks[0], chunks[-1], options)
    Angle(options).review(results, single=False)
    return results


def _pick(name: str, swapped: bool, results: Results) -> Array:
    return results[name].swapaxes(-2, -3) if swapped else results[name]
