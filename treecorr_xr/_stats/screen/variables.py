"""Find the variables to screen, and read them as one matrix of observations by genes."""

from collections.abc import Hashable, Sequence
from itertools import pairwise, product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, nearest
from ..._increments.selection import Forest, Selection, further_coords
from ..._messages import Option, Phrase
from ..._model.schema import numeric_variables
from ..._progress import progress
from ..._typing import Array, Ints


def names_of(
    ds: xr.Dataset, var: Any, dim: Hashable | None, taken: set[Hashable]
) -> list[Hashable]:
    """Name the variables to screen. By default those in `taken` are left out."""
    if isinstance(var, list | tuple | np.ndarray | pd.Index):
        names = list(dict.fromkeys(var))
    elif var is not None:
        return [var]
    else:
        names = [name for name in numeric_variables(ds) if name not in taken]
        further = {name: set(ds.variables[name].dims) - {"node", "time"} for name in names}
        wide = [name for name in names if further[name]]
        wide = [name for name in wide if dim in further[name]] or wide
        if len(wide) > 1:
            raise TreeDataError(f"Name one of {listing(wide, 20)} to screen, with {Option('var')}.")
        names = wide or names
    if not names:
        table = Phrase(str(Option("traits")), r="`data`")
        raise TreeDataError(
            f"There is no numeric variable to screen. Add a table of values with {table}."
        )
    return names


def gene_columns(
    selection: Selection, dim: Hashable | None
) -> tuple[Hashable, dict[Hashable, xr.Variable], list[xr.Variable]]:
    """Give the dim of the genes, its coordinates, and the variables as (node[, time], gene)."""
    names, batch = selection.names, selection.batch
    if any(set(column.dims) - {"node", "time"} for column in selection.columns.values()):
        raise TreeDataError(
            f"A variable in {Option('given')} must have one value per node, not one per gene."
        )
    if len(names) > 1 and not batch:
        dim = "variable" if dim is None else dim
        variables = [v.set_dims((dim, *v.dims)).transpose(..., dim) for v in selection.values]
        return dim, {dim: xr.Variable(dim, np.array(names, object))}, variables
    if len(names) > 1 or not batch:
        raise TreeDataError(
            "Screen one variable that has a further dim, such as 'gene', or a list of several that "
            f"have none. Of {listing(names)}, the further dims are: {listing(batch) or 'none'}. "
            f"Text with two levels is screened only if {Option('var')} names it."
        )
    if dim is not None and dim not in batch:
        raise TreeDataError(f"dim must be a further dim of {names[0]!r}: {listing(batch)}.")
    dim = list(batch)[-1] if dim is None else dim
    if others := [d for d in batch if d != dim]:
        example = Phrase(f", as in ds.isel({others[0]}=0)", r="", command="")
        raise TreeDataError(
            f"{names[0]!r} has the further dims {listing(batch)}, and a screen takes one. "
            f"Select first{example}."
        )
    if not batch[dim]:
        raise TreeDataError(f"Nothing is left along {dim!r} to screen. Select some.")
    coords = {k: v for k, v in further_coords(selection.ds, {dim}).items() if v.dims}
    coords.setdefault(dim, xr.Variable(dim, np.arange(batch[dim])))
    return dim, coords, [selection.values[0].transpose(..., dim)]


def positions_of(labels: Array, against: Any, dim: Hashable) -> Ints:
    """Give the positions of the genes that `against` names."""
    wanted = np.asarray(list(against) if isinstance(against, set) else against, object)
    index = pd.Index(labels)
    names = list(dict.fromkeys(np.atleast_1d(wanted).tolist()))
    if not names:
        raise ValueError(
            f"{Option('against')} is empty. Name some genes, or leave it out to test all pairs."
        )
    for label in names:
        if label not in index:
            raise TreeDataError(f"There is no {label!r} along {dim!r}. {nearest(label, labels)}")
    return np.asarray(index.get_indexer_for(pd.Index(names)), np.int64)


def gather(forest: Forest, variables: Sequence[xr.Variable]) -> tuple[Array, Ints]:
    """Read variables (node[, time], gene) chunk by chunk into one matrix (observation, gene).

    Returns the rows that hold any value, and their positions among the forest's observations.
    """
    point = np.arange(len(forest.ids))
    if forest.times is not None:
        filled = forest.filled()
        point = np.where(filled, np.cumsum(filled).reshape(filled.shape), 0) - 1
    pieces, width = [], 0
    with progress("reading", sum(v.size for v in variables), " values") as advance:
        for variable in variables:
            edges = [np.cumsum([0, *s]) for s in variable.chunks or zip(variable.shape)]
            for where in product(*([slice(*ends) for ends in pairwise(e)] for e in edges)):
                block = variable[where].values
                rows = (point[where[:-1]] >= 0) & np.isfinite(block).any(-1)
                pieces.append((point[where[:-1]][rows], width + where[-1].start, block[rows]))
                advance(block.size)
            width += variable.shape[-1]
    points = np.unique(np.concatenate([np.empty(0, np.int64), *(piece[0] for piece in pieces)]))
    kind = np.result_type(np.float32, *(v.dtype for v in variables))
    values = np.full((len(points), width), np.nan, kind)
    while pieces:
        rows, low, block = pieces.pop()
        values[np.searchsorted(points, rows), low : low + block.shape[1]] = block
    return values, points
