"""Write a dataset as TreeData."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, nearest
from ..._messages import Call, Option
from ..._model.schema import FIELDS, describer
from ..._model.topology import child_counts, depths_and_roots, parent_positions
from ..._typing import Array, Bools, Ints
from ..containers import import_optional
from .graphs import EDGE, NODE
from .matrices import COUNTS, GENE
from .walk import preorder
from .writing import chosen_variables, labels, stated_values


def to_treedata(
    ds: xr.Dataset,
    var: str | None = None,
    *,
    dim: str = GENE,
    variables: bool | str | Sequence[str] = True,
) -> Any:
    """Give a `treedata.TreeData`, with a tree in `obst` for each root.

    The cells are the tips, or all nodes if an inner node has a value along `dim`. A variable with
    one value per node becomes a column of `obs` if only cells have values, and else an attribute
    of the trees' nodes. `branch_length` becomes the edges' "length". A node whose name is absent
    or repeats gets its id added to it, as in "node_7".

    Parameters
    ----------
    var
        The variable (node, `dim`) that becomes `X`. By default "X", "counts" or the first. The
        others become layers. Those behind dask become sparse matrices, chunk by chunk.
    dim
        The dim that becomes `var`, with its coordinates as columns.
    variables
        The names of those to write, `True` for all or `False` for none.

    Examples
    --------
    >>> import pandas as pd, treecorr_xr as tc
    >>> counts = pd.DataFrame({"a": [0, 3], "b": [1, 0]}, index=["CD19", "MYC"])
    >>> tc.read_tree("(a:1,b:2);", counts).treecorr.to_treedata().to_df()
       CD19  MYC
    a   0.0  3.0
    b   1.0  0.0
    """
    treedata = import_optional("treedata")
    chosen = {n: ds.variables[n].transpose("node", ...) for n in chosen_variables(ds, variables)}
    if unfit := [n for n, v in chosen.items() if v.dims not in (("node",), ("node", dim))]:
        raise TreeDataError(
            f"TreeData holds a value per node or per node and {dim!r}, but {listing(unfit)} have "
            f"other dims. Name the genes' with {Option('dim')}, reduce series with "
            f"{Call('cycles')}, or choose others with {Option('variables')}."
        )
    matrices = {name: v for name, v in chosen.items() if v.ndim == 2}
    if var is None:
        var = next((name for name in ("X", COUNTS, *matrices) if name in matrices), None)
    elif var not in matrices:
        raise ValueError(f"There is no variable {var!r} along {dim!r}. {nearest(var, matrices)}")

    parent = parent_positions(ds)
    inner = child_counts(parent) > 0
    on_tips = not any(bool(v[inner].notnull().any()) for v in matrices.values())
    cells = ~inner if on_tips else np.ones(len(parent), bool)
    root = depths_and_roots(parent, describer(ds))[1]
    names = _distinct_names(ds, root, cells)
    columns = {name: v.values for name, v in chosen.items() if v.ndim == 1}
    obs = {k: v for k, v in columns.items() if not (stated_values(v[~cells]) or _is_attribute(k))}
    attributes = {k: v for k, v in columns.items() if k not in obs}
    layers = {name: _rows(v, cells) for name, v in matrices.items()}
    genes = None
    if matrices:
        about = {k: v.values for k, v in ds.coords.items() if v.dims == (dim,) and k != dim}
        genes = pd.DataFrame(about, pd.Index(list(map(str, ds[dim].values)), dtype=object))
    return treedata.TreeData(
        X=None if var is None else layers.pop(var),
        obs=pd.DataFrame({k: _column(v[cells]) for k, v in obs.items()}, pd.Index(names[cells])),
        var=genes,
        layers=layers,
        obst=_graphs(ds, parent, root, names, attributes),
        alignment="leaves" if on_tips else "nodes",
        label=None if "tree" in obs else "tree",
    )


def _column(values: Array) -> Any:
    """Give text as categories, with empty text as missing."""
    is_text = values.dtype.kind in "OUT"
    return pd.Categorical(np.where(values == "", np.array(None), values)) if is_text else values


def _is_attribute(name: str) -> bool:
    return name.startswith(EDGE) or (name.startswith(NODE) and name.removeprefix(NODE) in FIELDS)


def _distinct_names(ds: xr.Dataset, root: Ints, cells: Bools) -> Array:
    """Names must be distinct within a tree, and those of cells among all trees."""
    names, ids = np.array(labels(ds), object), ds["node"].values
    while True:
        bad = (names == "") | pd.MultiIndex.from_arrays([root, names]).duplicated(keep=False)
        bad[cells] |= pd.Index(names[cells]).duplicated(keep=False)
        if not bad.any():
            return names
        names[bad] = [f"{name or 'node'}_{k}" for name, k in zip(names[bad], ids[bad], strict=True)]


def _rows(matrix: xr.Variable, cells: Bools) -> Any:
    if matrix.chunks is None:
        return matrix.values[cells]
    from scipy import sparse

    ends = np.cumsum([0, *matrix.chunks[1]])
    blocks = (matrix[:, a:b].values[cells] for a, b in pairwise(ends))
    return sparse.hstack([sparse.csc_matrix(block) for block in blocks], format="csc").tocsr()


def _graphs(
    ds: xr.Dataset, parent: Ints, root: Ints, names: Array, attributes: dict[str, Array]
) -> dict[str, Any]:
    """Give a networkx graph for each root, under its lineage's label if those are distinct."""
    nx = import_optional("networkx")
    roots = np.flatnonzero(parent < 0)
    graphs = {k: nx.DiGraph() for k in roots.tolist()}
    on_nodes, on_edges = ([dict[str, Any]() for _ in names] for _ in range(2))
    if "branch_length" in ds.variables:
        attributes = attributes | {EDGE + "length": ds["branch_length"].values}
    for name, values in attributes.items():
        # Reading gave a node's attribute its prefix only because the name was taken.
        bare = name.removeprefix(NODE)
        key = bare if bare not in attributes and bare in {*FIELDS, *ds.variables} else name
        holders, key = (on_edges, name[len(EDGE) :]) if name.startswith(EDGE) else (on_nodes, key)
        for k, value in stated_values(values).items():
            holders[k][key] = str(value) if values.dtype.kind in "mM" else value
    for k in preorder(parent).tolist():
        graphs[root[k]].add_nodes_from([(names[k], on_nodes[k])])
        if parent[k] >= 0:
            graphs[root[k]].add_edges_from([(names[parent[k]], names[k], on_edges[k])])
    titles = list(map(str, ds["lineage"].values[roots])) if "lineage" in ds.variables else []
    titles = titles if len(set(titles)) == len(roots) else list(map(str, range(len(roots))))
    return dict(zip(titles, graphs.values(), strict=True))
