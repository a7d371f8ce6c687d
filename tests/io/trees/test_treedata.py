"""networkx graphs, AnnData and TreeData, in memory and in files."""

import sys
import tracemalloc

import anndata
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import treedata
import xarray as xr
from scipy import sparse
from tracker_files import by_name

import treecorr_xr as tc
from treecorr_xr._io.trees import matrices

NEWICK = "((a:1.0,b:2.0)ab:3.0,c:4.0)r;\n"
X = np.array([[3, 0], [1, 0], [2, 5]])
ON_NODES = [[np.nan] * 2, [np.nan] * 2, [1, 0], [2, 5], [3, 0]]


def graph(edge="length", node=None):
    tree = nx.DiGraph()
    for parent, child, length in [("r", "ab", 3), ("ab", "a", 1), ("ab", "b", 2), ("r", "c", 4)]:
        tree.add_edge(parent, child, **({edge: length} if edge else {}))
    if node:
        nx.set_node_attributes(tree, {"r": 1, "ab": 4, "a": 5, "b": 6, "c": 5}, node)
    return tree


def parts(kind=np.asarray):
    obs = {"total": [3, 1, 7], "cluster": pd.Categorical([1, 2, 2])}
    return {
        "X": kind(X),
        "obs": pd.DataFrame(obs, list("cab")),
        "var": pd.DataFrame({"chromosome": ["8", "16"]}, ["MYC", "CD19"]),
        "layers": {"half": kind(X / 2)},
    }


def check(ds):
    assert ds.treecorr.validate().treecorr.to_newick() == NEWICK
    assert list(ds.data_vars) == ["X", "half", "total"] and ds.X.dims == ("node", "gene")
    np.testing.assert_array_equal(ds.X, ON_NODES)
    np.testing.assert_array_equal(ds.half * 2, ON_NODES)
    assert ds.coords["cluster"].values.tolist() == ["", "", "2", "2", "1"]
    assert ds.total.values[2:].tolist() == [1, 7, 3]
    assert ds.chromosome.sel(gene="CD19") == "16"


@pytest.mark.parametrize(
    ("tree", "options"),
    [
        (graph(), {}),
        (graph("branch_length", "depth"), {}),
        (graph(None, "time"), {}),
        (graph("weight"), {"length": "weight"}),
        (graph(None, "height"), {"length": "height"}),
    ],
)
def test_conventions_of_length(tree, options):
    assert tc.from_networkx(tree, **options).treecorr.to_newick() == NEWICK


def test_ages_attributes_and_forests():
    tree = graph(None)
    nx.set_node_attributes(tree, {"r": 5, "ab": 2, "a": 1, "b": 0, "c": 1}, "time")
    tree.nodes["a"].update(x=0, kind="7", states=[1, 2])
    tree.edges["r", "c"]["rate"] = 0.5
    ds = tc.from_networkx(tree)
    assert ds.treecorr.to_newick() == NEWICK
    assert set(ds.data_vars) == {"node_time", "x", "edge_rate"}
    assert [by_name(ds, "x")["a"], by_name(ds, "kind")["a"], by_name(ds, "edge_rate")["c"]] == [
        0,
        "7",
        0.5,
    ]
    assert tc.from_networkx({"p": tree, "q": tree}).lineage.values.tolist() == ["p"] * 5 + ["q"] * 5
    assert tc.from_networkx(nx.DiGraph([(0, 1), (2, 3)])).lineage.values.tolist() == [0, 0, 1, 1]
    assert tc.from_networkx(nx.path_graph(3000, nx.DiGraph)).node_generation[-1] == 2999


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (graph().reverse(), r"graph\.reverse"),
        (graph().to_undirected(), "bfs_tree"),
        (nx.DiGraph([(0, 1), (2, 3), (3, 2)]), "without cycles"),
        (nx.DiGraph([(0, 1, {"length": "far"})]), "must hold numbers"),
        (nx.DiGraph(), "must be a networkx.DiGraph"),
        ([(0, 1)], "must be a networkx.DiGraph"),
    ],
)
def test_what_is_no_tree(bad, message):
    with pytest.raises(tc.TreeDataError, match=message):
        tc.from_networkx(bad)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_matrix, sparse.csc_array])
def test_treedata_and_anndata(kind):
    ds = tc.from_treedata(treedata.TreeData(**parts(kind), obst={"clone": graph()}))
    check(ds)
    assert set(ds.lineage.values) == {"clone"} and "tree" not in ds.variables
    check(tc.read_tree(NEWICK, anndata.AnnData(**parts(kind))))
    xr.testing.assert_identical(tc.from_treedata(ds.treecorr.to_treedata()), ds)


@pytest.mark.filterwarnings("ignore:.*[zZ]arr")
def test_files(tmp_path):
    tdata = treedata.TreeData(**parts(sparse.csr_matrix), obst={"clone": graph()})
    tdata.write_h5td(tmp_path / "a")
    tdata.write_zarr(tmp_path / "b")
    adata = anndata.AnnData(**parts(sparse.csr_matrix))
    adata.write_h5ad(tmp_path / "c.h5ad")
    adata.write_zarr(tmp_path / "d")
    for name in "ab":
        check(tc.read(tmp_path / name))
    for name in ("c.h5ad", "d"):
        check(tc.read_tree(NEWICK, tmp_path / name))
        with pytest.raises(tc.TreeDataError, match=r"no tree in obst.*traits="):
            tc.read(tmp_path / name)
    check(tc.read_tree(NEWICK, anndata.read_h5ad(tmp_path / "c.h5ad", backed="r")))
    (tmp_path / "cut.h5td").write_bytes((tmp_path / "a").read_bytes()[:2000])
    with pytest.raises(tc.TreeDataError, match="cut short"):
        tc.read(tmp_path / "cut.h5td")


def test_labels_in_a_column_of_obs():
    cells = anndata.AnnData(**parts())
    cells.obs["barcode"], cells.obs_names = list("cab"), list("012")
    check(tc.read_tree(NEWICK, cells))
    check(tc.read_tree(NEWICK, cells, label="barcode"))


def test_the_real_file(shared_data, monkeypatch):
    path = shared_data / "treedata" / "tdata.h5ad"
    ds, tdata = tc.read(path), treedata.read_h5td(path)
    cells = ds.dropna("node", subset=["X"])
    assert cells.sizes["node"] == 100 and set(ds.lineage.values) == {"1", "2"}
    np.testing.assert_array_equal(cells.X, tdata[cells.name.values].X)
    np.testing.assert_array_equal(cells.x, tdata.obs.x[cells.name.values])
    assert (ds.x.count(), ds.node_x.count()) == (100, 200)
    by_time = tc.read(path, length="time", tree="2")
    np.testing.assert_allclose(by_time.branch_length, ds.branch_length[ds.lineage == "2"])
    back = ds.treecorr.to_treedata()
    assert all(nx.utils.graphs_equal(back.obst[key], tdata.obst[key]) for key in "12")
    monkeypatch.setitem(sys.modules, "treedata", None)
    with pytest.raises(ImportError, match=r"treecorr-xr\[treedata\]"):
        tc.read(path)


def test_cells_in_no_tree_or_in_two():
    small = nx.DiGraph([("c", "a"), ("c", "b")])  # Its root is called as a cell is.
    ds = tc.from_treedata(treedata.TreeData(**parts(), obst={"small": small}))
    assert ds.X[0].isnull().all() and "left out: 'c'" in ds.reading_notes
    both = treedata.TreeData(**parts(), obst={"nj": graph(), "ml": graph()}, allow_overlap=True)
    assert "3 cells are in more than one" in tc.from_treedata(both).reading_notes
    check(tc.from_treedata(both, tree="ml"))
    with pytest.raises(tc.TreeDataError, match="no tree 'mp'"):
        tc.from_treedata(both, tree="mp")


def test_values_on_every_node_of_unnamed_trees(tmp_path):
    ds = tc.concat([tc.simulate(0.5, 3, replicates=2, seed=k) for k in range(2)])
    with pytest.raises(tc.TreeDataError, match="dim="):
        ds.treecorr.to_treedata()
    ds.treecorr.to_treedata("y", dim="replicate").write_h5td(tmp_path / "a.h5td")
    back = tc.read(tmp_path / "a.h5td", dim="replicate")
    ids = [int(name.removeprefix("node_")) for name in back.name.values]
    np.testing.assert_array_equal(back.X, ds.y.sel(node=ids))
    np.testing.assert_array_equal(back.x, ds.x.sel(node=ids))
    assert [*np.append(ids, -1)[back.parent]] == ds.parent.sel(node=ids).values.tolist()


def test_a_large_sparse_matrix_is_never_dense_as_a_whole(monkeypatch):
    monkeypatch.setattr(matrices, "MAX_DENSE_BYTES", 2**20)
    monkeypatch.setattr(matrices, "CHUNK_BYTES", 2**20)
    counts = sparse.random(1000, 4000, 0.005, "csr", random_state=np.random.default_rng(0))
    names = [f"c{k}" for k in range(1000)]
    cells = anndata.AnnData(counts, pd.DataFrame(index=names))
    tree = f"({','.join(reversed(names))});"
    assert tc.read_tree(tree, cells[:, :9]).X.chunks is None
    tc.read_tree(tree, cells[:, :200]).X[0].compute()  # Importing dask takes memory too.
    tracemalloc.start()
    ds = tc.read_tree(tree, cells)
    sums = ds.X.sum("node").compute(scheduler="synchronous")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1000 * 4000 * 8 / 4 and ds.X.chunks[0] == (1001,)
    np.testing.assert_allclose(sums, np.ravel(counts.sum(0)))
    assert ds.X[-1, counts[0].indices[0]] == counts[0].data[0] and ds.X[0].isnull().all()
    back = ds.treecorr.to_treedata()
    assert sparse.issparse(back.X) and (counts != back[names].X).nnz == 0
