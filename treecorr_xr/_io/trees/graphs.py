"""To and from networkx graphs, and TreeData, whose trees are such graphs."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing, nearest
from ..._messages import Call, Option
from ..._model.names import free_name
from ..._model.schema import FIELDS, describer
from ..._model.topology import child_counts, depths_and_roots, parent_positions
from ..._typing import Array, Bools, Ints
from ..containers import import_optional
from ..notes import note, records_notes
from ..refusals import choose
from ..text import FilePath
from . import annotated
from .columns import add_columns
from .matrices import COUNTS, GENE
from .nodes import ParsedTrees
from .traits import Traits, add_table, join_traits
from .walk import preorder
from .writing import chosen_variables, labels, stated_values

NODE, EDGE = "node_", "edge_"
"""These go before an attribute of nodes whose name is taken, and before every one of edges."""
_LENGTHS = ("length", "branch_length")
_CUMULATIVE = ("time", "depth")


@records_notes
def from_networkx(
    graph: Any,
    traits: "Traits | None" = None,
    *,
    label: str | None = None,
    dim: str | None = None,
    individuals: bool = False,
    length: str | None = None,
    root_generation: int | None = None,
) -> xr.Dataset:
    """Build a dataset from a `networkx.DiGraph` whose edges lead from parent to child.

    Nodes are numbered in preorder, and their keys become `name`. Attributes that hold one number
    become variables, and those that hold text coordinates. An edge's belong to its child, as
    "edge_rate". A reserved name gets a prefix too: "node_time".

    Parameters
    ----------
    graph
        One tree or several, or a dict of graphs, whose keys become the `lineage`.
    traits, label, dim, individuals, root_generation
        As in `read_tree`.
    length
        The attribute that gives `branch_length`: one of edges, or one of nodes that accumulates
        from the root. By default the first there is of an edge's "length" or "branch_length" and
        a node's "time" or "depth".

    Examples
    --------
    >>> import networkx as nx, treecorr_xr as tc
    >>> graph = nx.DiGraph([("r", "a", {"length": 2}), ("r", "b", {"length": 3})])
    >>> tc.from_networkx(graph).treecorr.to_newick()
    '(a:2.0,b:3.0)r;\\n'
    """
    graphs = graph if isinstance(graph, Mapping) else {"": graph}
    nodes = _nodes(graphs, length, "The graph")
    ds = _with_attributes(nodes.dataset(root_generation), nodes)
    return join_traits(ds, traits, label=label, dim=dim, individuals=individuals)


@records_notes
def from_treedata(
    tdata: Any,
    *,
    tree: str | Sequence[str] | None = None,
    dim: str = GENE,
    length: str | None = None,
    root_generation: int | None = None,
) -> xr.Dataset:
    """Build a dataset from a `treedata.TreeData`. Each tree of `obst` is a `lineage`.

    `X` and each layer become a variable (node, gene), with NaN on nodes that are no cell. A sparse
    matrix that would take over 256 MiB as an array stays sparse, behind a dask array. Columns of
    `var` become coordinates. Those of `obs` become coordinates if they hold text or categories,
    and variables if they hold numbers. The trees' attributes are read as in `from_networkx`; one
    that `obs` has too gets the prefix "node_".

    Parameters
    ----------
    tdata
        The TreeData. `read` takes its .h5td and zarr files, with the same options.
    tree
        The key or keys of the trees to read. By default all.
    dim
        The name of the dim of `var`.
    length, root_generation
        As in `from_networkx`.
    """
    graphs = {key: graph for key, graph in getattr(tdata, "obst", {}).items() if len(graph)}
    if not graphs:
        raise TreeDataError(
            f"The {type(tdata).__name__} has no tree in obst. {Call('read')} reads files of "
            f"TreeData, and takes an AnnData as the {Option('traits')} of a tree file."
        )
    source = "The TreeData"
    if tree is not None:
        keys = [str(key) for key in np.atleast_1d(np.asarray(tree, object))]
        graphs = {key: graphs[choose("tree", key, graphs, source, "tree")] for key in keys}
    nodes = _nodes(graphs, length, source)
    rows = tdata.obs_names.get_indexer(pd.Index(nodes.name, dtype=object))
    if tdata.alignment == "leaves":  # An inner node may be called as another tree's cell is.
        rows[child_counts(np.array(nodes.parent)) > 0] = -1
    uses = np.bincount(rows[rows >= 0], minlength=tdata.n_obs)
    if shared := np.count_nonzero(uses > 1):
        note(f"{shared:,} cells are in more than one of the trees {listing(graphs)}.")
    if len(absent := tdata.obs_names[uses == 0]) and tree is None:
        note(f"{len(absent):,} cells are in no tree, and were left out: {listing(absent)}.")
    table = annotated.as_table(tdata, source)
    ds = add_table(nodes.dataset(root_generation), table, rows, dim=dim if table.genes else None)
    return _with_attributes(ds, nodes)


def read_treedata(
    path: FilePath,
    *,
    tree: str | Sequence[str] | None = None,
    dim: str = GENE,
    length: str | None = None,
    root_generation: int | None = None,
) -> xr.Dataset:
    """Read an .h5td or zarr file, as `from_treedata` reads what it holds."""
    tdata = annotated.read_file(path)
    return from_treedata(tdata, tree=tree, dim=dim, length=length, root_generation=root_generation)


def _nodes(graphs: Mapping[Any, Any], length: str | None, source: str) -> ParsedTrees:
    """Collect the nodes of some networkx graphs, with the values on them and on their edges."""
    nodes = ParsedTrees(source)
    fault = TreeDataError(
        f"{source} must be a networkx.DiGraph without cycles, in which each edge leads from a "
        "child's only parent to the child. graph.reverse() turns the edges round, and "
        "networkx.bfs_tree(graph, root) gives them directions."
    )
    for title, graph in graphs.items():
        n_parents = dict(graph.in_degree()) if hasattr(graph, "in_degree") else {}
        if not n_parents or max(n_parents.values()) > 1 or graph.is_multigraph():
            raise fault
        roots, first = [node for node in graph if not n_parents[node]], len(nodes.parent)
        for k, key in nodes.walk(roots, graph.successors, str(title)):
            nodes.name[k] = str(key)
            on_edge = {
                f"{EDGE}{n}": v for edge in graph.pred[key].values() for n, v in edge.items()
            }
            for name, value in (graph.nodes[key] | on_edge).items():
                nodes.set_value(k, str(name), value)
        if len(nodes.parent) - first < len(graph):  # No root leads to the others.
            raise fault
    wanted = [length] if length else _LENGTHS
    if on_edges := [EDGE + name for name in wanted if EDGE + name in nodes.values]:
        nodes.length = nodes.numbers(on_edges[0]).tolist()
        del nodes.values[on_edges[0]]
    elif total := length or next((key for key in _CUMULATIVE if key in nodes.values), None):
        nodes.take_increase(total)
    return nodes


def _with_attributes(ds: xr.Dataset, nodes: ParsedTrees) -> xr.Dataset:
    """Add the graph's attributes to the dataset. A name that is in use gets the prefix "node_"."""
    taken = {*FIELDS, *ds.variables}
    names = {k: free_name(NODE + k, nodes.values) if k in taken else k for k in nodes.values}
    return add_columns(ds, {name: nodes.column(key) for key, name in names.items()})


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
        obs=pd.DataFrame(
            {k: _obs_column(v[cells]) for k, v in obs.items()}, pd.Index(names[cells])
        ),
        var=genes,
        layers=layers,
        obst=_graphs(ds, parent, root, names, attributes),
        alignment="leaves" if on_tips else "nodes",
        label=None if "tree" in obs else "tree",
    )


def _obs_column(values: Array) -> Any:
    """Give text as categories, with empty text as missing."""
    is_text = values.dtype.kind in "OUT"
    return pd.Categorical(np.where(values == "", np.array(None), values)) if is_text else values


def _is_attribute(name: str) -> bool:
    """Tell whether a name, such as "edge_rate" or "node_time", is that of a graph's attribute."""
    return name.startswith(EDGE) or (name.startswith(NODE) and name.removeprefix(NODE) in FIELDS)


def _distinct_names(ds: xr.Dataset, root: Ints, cells: Bools) -> Array:
    """Give names that are distinct within each tree and, for the `cells`, among all trees.

    An empty or repeated name gets the node's id added, as in "node_7".
    """
    names, ids = np.array(labels(ds), object), ds["node"].values
    while True:
        bad = (names == "") | pd.MultiIndex.from_arrays([root, names]).duplicated(keep=False)
        bad[cells] |= pd.Index(names[cells]).duplicated(keep=False)
        if not bad.any():
            return names
        names[bad] = [f"{name or 'node'}_{k}" for name, k in zip(names[bad], ids[bad], strict=True)]


def _rows(matrix: xr.Variable, cells: Bools) -> Any:
    """Give the rows `cells` of a matrix (node, gene): sparse if it is behind dask, else dense."""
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
