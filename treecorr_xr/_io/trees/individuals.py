"""Several individuals of a species, as tips on branches of length 0."""

import numpy as np
import xarray as xr

from ..._model.renumbering import marked
from ..._model.schema import FIELDS
from ..._typing import Ints
from ..notes import note
from ..tables.frames import take_rows


def add_individuals(
    ds: xr.Dataset, species_of_node: Ints, species: Ints
) -> tuple[xr.Dataset, Ints]:
    """Add a tip below each species' node for every row that the table has of that species.

    `species` numbers the rows' labels from 0, and `species_of_node` is -1 for a node without rows.
    The new tips follow their parent, with new ids, and are named after it: "Bos#1", "Bos#2".

    Returns the larger dataset, and the table's row for each of its nodes, or -1.
    """
    below = ds["parent"].values >= 0
    if "branch_length" not in ds.variables or np.isnan(ds["branch_length"].values[below]).all():
        note("The tree has no branch lengths, so each is set to 1, and those of individuals to 0.")
        ds = ds.assign_coords(branch_length=("node", np.where(below, 1.0, np.nan)))
    sizes = np.bincount(species)
    block = 1 + np.append(sizes, 0)[species_of_node]  # a node and its individuals
    origin = np.repeat(np.arange(len(block)), block)
    rank = np.arange(len(origin)) - (np.cumsum(block) - block)[origin]
    new, first = rank > 0, (np.cumsum(sizes) - sizes)[species_of_node[origin]]
    rows = np.where(new, np.argsort(species, kind="stable")[first + rank - 1], -1)

    grown = ds.isel(node=origin)
    ids = grown["node"].values
    generations = grown["node_generation"].values + new
    names = grown["name"].values.astype(object)
    names[new] = [f"{name}#{k}" for name, k in zip(names[new], rank[new], strict=True)]
    for name, variable in ds.variables.items():
        if "node" in variable.dims and name not in FIELDS:
            variable = variable.transpose("node", ...)
            values = take_rows(variable.values, np.where(new, -1, origin))
            grown[name] = xr.Variable(variable.dims, values, variable.attrs)
    grown = grown.assign_coords(
        node=np.where(new, ids.max() + np.cumsum(new), ids),
        parent=("node", np.where(new, ids, grown["parent"].values)),
        node_generation=("node", generations),
        generation=np.unique(generations),
        name=("node", names),
        branch_length=("node", np.where(new, 0.0, grown["branch_length"].values)),
    )
    return marked(grown), rows
