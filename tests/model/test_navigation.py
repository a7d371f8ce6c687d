"""Moving about a tree gives what ete3 gives, in memory and on a store."""

import itertools

import numpy as np
import pytest
import xarray as xr
from forests import parents, phylogeny, shuffled

import treecorr_xr as tc

NEWICK = "(((a:1,b:2)ab:3,c:4)abc:5,(d:6,e:7)de:8)root;"


def named(shape, seed, n=40):
    rng = np.random.default_rng(seed)
    names = [f"n{k}" for k in range(n)]
    ds = tc.from_parents(parents(shape, n, rng), name=names, branch_length=rng.random(n))
    ids = 3 * rng.permutation(n)
    above = ("node", np.append(ids, -1)[ds.parent.values])
    return shuffled(ds.assign_coords(node=ids, parent=above), seed), rng


def names(ds):
    return ds.name.values.tolist()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", ["binary", "ladder", "star", "chains", "random"])
def test_against_ete3(shape, seed):
    ds, rng = named(shape, seed)
    tree = ds.treecorr.to_ete3()
    assert sorted(names(ds.treecorr.tips())) == sorted(tree.get_leaf_names())
    some = rng.choice(names(ds), 3, replace=False).tolist()
    for name in some:
        assert names(ds.treecorr.ancestors(name)) == [a.name for a in (tree & name).get_ancestors()]
    below = {node.name for name in some for node in (tree & name).traverse()}
    assert set(names(ds.treecorr.subtree(some))) == below
    found = ds.treecorr.common_ancestor(some)
    assert ds.name.sel(node=found) == tree.get_common_ancestor(some).name

    kept = rng.choice(tree.get_leaf_names(), 4, replace=False).tolist()
    ours = ds.treecorr.prune(kept).treecorr.validate().treecorr.to_ete3()
    for a, b in itertools.combinations(kept, 2):
        assert ours.get_distance(a, b) == pytest.approx(tree.get_distance(a, b))
    theirs = tree.get_common_ancestor(kept).detach()
    theirs.prune(kept, preserve_branch_length=True)
    clades = [{frozenset(n.get_leaf_names()) for n in t.traverse()} for t in (ours, theirs)]
    assert clades[0] == clades[1]
    assert len(list(ours.traverse())) == len(clades[0])


def test_nodes_are_given_in_any_form():
    ds = tc.read_tree(NEWICK)
    mask = ds.name.isin(["a", "d"])
    chosen = ds.isel(node=mask)
    forms = [("a", "d"), {"a", "d"}, ["a", 7], chosen, chosen.name, chosen.node.values]
    for nodes in [*forms, mask, mask[::-1], mask.values]:
        assert names(ds.treecorr.prune(nodes)) == ["root", "a", "d"]


@pytest.mark.parametrize(
    ("call", "nodes", "message"),
    [
        ("prune", ["a", "abd"], "No node is named 'abd'. Did you mean"),
        ("prune", [], "No node is chosen"),
        ("subtree", [1, 99], "No node has the id 99"),
        ("subtree", 1.5, "No node has the id 1.5"),
        ("ancestors", "a", "2 nodes are named 'a'"),
        ("common_ancestor", [3, 12], "lie in 2 trees"),
        ("select_lineages", [0, 2], "no lineage 2. The labels are 0, 1"),
    ],
)
def test_bad_choices(call, nodes, message):
    with pytest.raises(tc.TreeDataError, match=message):
        getattr(tc.read_tree(NEWICK * 2).treecorr, call)(nodes)


def test_each_tree_of_a_sample_is_pruned():
    kept = tc.read_tree(NEWICK * 2).treecorr.prune(["a", "c"])
    assert names(kept) == ["abc", "a", "c"] * 2
    np.testing.assert_array_equal(kept.branch_length, [np.nan, 4, 4] * 2)


def test_a_tree_without_lengths_keeps_its_distances_in_branches():
    kept = tc.read_tree("((a,b),c);").treecorr.prune(["a", "c"])
    np.testing.assert_array_equal(kept.branch_length, [np.nan, 2, 1])


@pytest.mark.parametrize("n_obs", [None, 3])
def test_measured_ancestors_stay(n_obs):
    ds = tc.simulate(0.5, 4, n_obs=n_obs, seed=0)
    xr.testing.assert_identical(ds.treecorr.prune([7, 9]), ds.sel(node=[0, 1, 3, 4, 7, 9]))


@pytest.mark.filterwarnings("ignore:Much of the variance")
def test_pruning_gives_the_fit_of_masking():
    ds = phylogeny("binary", 0)
    mask = ds.x.notnull() & (ds.node % 3 > 0)
    fits = [
        part.treecorr.fit(model="paper").rho for part in (ds.treecorr.prune(mask), ds.where(mask))
    ]
    np.testing.assert_allclose(*fits)


def test_a_deep_tree():
    n = 200_001
    ds = tc.from_parents(parents("ladder", n, np.random.default_rng(0)), branch_length=np.ones(n))
    assert ds.treecorr.ancestors(n - 1).sizes["node"] == n // 2
    assert ds.treecorr.prune([1, n - 1]).branch_length.values[-1] == n // 2


@pytest.mark.parametrize(
    ("call", "arguments"),
    [
        ("tips", []),
        ("prune", [["a", "e"]]),
        ("subtree", [[2, 6]]),
        ("ancestors", [3]),
        ("select_lineages", ["two"]),
        ("select_lineages", [["one", "three"]]),
    ],
)
def test_a_store_gives_the_same(call, arguments, tmp_path):
    one = tc.read_tree(NEWICK)
    one = one.assign(x=one.branch_length.where(one.name.isin(list("abcde"))))
    ds = tc.concat({"one": one, "two": one, "three": one})
    ds.treecorr.to_zarr(tmp_path / "store")
    lazy = getattr(tc.open_zarr(tmp_path / "store").treecorr, call)(*arguments)
    assert lazy.x.chunks
    xr.testing.assert_identical(lazy.compute(), getattr(ds.treecorr, call)(*arguments))
    if call == "select_lineages":
        assert lazy.lineage.values.tolist() == np.repeat(arguments[0], 9).tolist()
