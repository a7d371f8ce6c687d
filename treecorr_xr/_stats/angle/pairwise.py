"""`pairwise`: the matrix of angles between the elements of one variable, such as its genes."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import product
from typing import Any, Unpack

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._increments.options import AngleKeywords, AngleOptions, provenance
from ..._increments.selection import Selection, further_coords, select
from ..._messages import Phrase
from ..dask import Blocks, lazy_array
from ..run import labelled
from .delta_theta import tidy
from .pair_matrix import RESULT, is_symmetric, pair_matrix


def pairwise(
    ds: xr.Dataset,
    var: Hashable,
    dim: Hashable | None = None,
    *,
    by: Hashable | None = None,
    **options: Unpack[AngleKeywords],
) -> xr.DataArray:
    """Give the angle of every pair along a dim, on all processor cores.

    Each entry equals `delta_theta` of that pair, so a missing value is dropped only from the pairs
    that it belongs to. Elements with the same gaps are normalised once, which is several times as
    fast. On dask arrays the result is lazy, and each task holds two chunks of `dim` with all nodes.

    Parameters
    ----------
    var
        A variable with a further dim.
    dim
        That dim. It may be left out if there is only one.
    by, **options
        As for `delta_theta`.

    Returns
    -------
    The angles along `<dim>_x` and `<dim>_y`, with the coordinates `n_used` and `n_dropped`.

    Notes
    -----
    The statistic is that of `delta_theta`. It has no p-values: `screen` tests many pairs.

    References
    ----------
    Mao, S., Fan, X. and Hu, J. (2023). *A Geometric Statistic for Quantifying Correlation Between
    Tree-Shaped Datasets.* arXiv:2303.06377.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(0.9, replicates=3, seed=1).rename(replicate="gene")
    >>> ds.treecorr.pairwise("x", dim="gene").sizes
    Frozen({'gene_x': 3, 'gene_y': 3})
    """
    parsed = AngleOptions.parse(options)
    selection = select(ds, [var], parsed)
    dim = _choose_dim(selection, dim)
    for name in parsed.given:
        if name in ds.variables and (varying := set(ds[name].dims) & set(selection.batch)):
            raise TreeDataError(
                f"All pairs share what is given, but {name!r} varies along {listing(varying)}. "
                "Select or sum along it first."
            )
    others = [d for d in selection.batch if d != dim]
    values = selection.values[0].transpose(*others, dim, ...)
    blocks = Blocks(selection, by)
    if blocks.lazy:
        found = _lazy_matrix(blocks, values.data)
    else:
        found = pair_matrix(blocks.forest, blocks.options(), values.values, threads=True)

    pair, inner = (f"{dim}_x", f"{dim}_y"), {}
    for (name, coord), side in product(further_coords(selection.ds, {dim}).items(), "xy"):
        if coord.dims:
            inner[f"{name}_{side}"] = f"{dim}_{side}", coord.data, coord.attrs
    arrays = {name: (pair, found[name]) for name in RESULT.names or ()}
    selection = replace(selection, batch={other: selection.batch[other] for other in others})
    attrs = provenance("pairwise", variable=str(var), dim=dim, by=by, **vars(parsed))
    result = tidy(labelled(arrays, inner, selection, blocks.groups), parsed)
    return result["delta_theta"].assign_attrs(attrs)


def _choose_dim(selection: Selection, dim: Hashable | None) -> Hashable:
    """Give the dim to pair along: `dim` if it is valid, or by default the only further dim."""
    if dim is None and len(selection.batch) == 1:
        return next(iter(selection.batch))
    if dim in selection.batch:
        return dim
    name = selection.names[0]
    if not selection.batch:
        stack = Phrase(
            "Stack variables first, as in ds.assign(all=ds[['a', 'b', 'c']].to_dataarray('gene')).",
            r="Give several variables, or one that is a matrix.",
        )
        raise TreeDataError(f"{name!r} has no further dim to pair along. {stack}")
    raise TreeDataError(f"dim must be a further dim of {name!r}: {listing(selection.batch)}.")


def _lazy_matrix(blocks: Blocks, values: Any) -> Any:
    """Give `pair_matrix` of a dask array lazily, with one task for each pair of chunks.

    `values` has the shape (..., element, node[, time]), and the result (group, ..., element,
    element).
    """
    import dask.array as da

    selection, options = blocks.selection, blocks.options()
    n_dims = len(selection.batch)
    values = values.rechunk(dict.fromkeys(range(n_dims, values.ndim), -1))
    chunks = values.to_delayed().reshape(values.numblocks[:n_dims])
    empty = replace(selection.empty(), ids=selection.ds.get_index("node"), n_groups=blocks.n_groups)
    columns = {name: column.data for name, column in selection.columns.items()}
    if blocks.groups is not None:
        columns["group"] = blocks.group_codes()
    forest = blocks.call(lambda found: replace(empty, columns=found), columns)

    tiles = np.empty((*chunks.shape, chunks.shape[-1]), object)
    for *at, i, j in np.ndindex(tiles.shape):
        if j < i and is_symmetric(selection.options):
            tiles[*at, i, j] = tiles[*at, j, i].swapaxes(-1, -2)
            continue
        sides = [chunks[*at, k] for k in dict.fromkeys([i, j])]
        shape = [values.chunks[axis][k] for axis, k in enumerate([*at, i])]
        shape = [blocks.n_groups, *shape, values.chunks[n_dims - 1][j]]
        tile = blocks.call(pair_matrix, forest, options, *sides)
        tiles[*at, i, j] = lazy_array(tile, tuple(shape), RESULT)
    return da.block(tiles.tolist())
