"""To and from ete3."""

import ete3
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import treecorr_xr as tc

PARENT = [-1, 0, 1, 1, 0]


@pytest.mark.parametrize(
    "ds",
    [
        tc.from_parents(PARENT),
        tc.from_parents(
            PARENT,
            {
                "x": ("node", [0.1 + 0.2, np.nan, 1e-300, -np.inf, 5], {"units": "µm"}),
                "count": np.arange(5) + 2**60,
                "alive": np.arange(5) > 2,
                "support": [np.nan, 0.95, np.nan, np.nan, 1],
            },
            name=["", "it's", "a;b", "a;b", "树"],
            branch_length=[np.nan, 1.0, 1 / 3, np.nan, 0],
            coords={"code": ["007", "7", "", "7", "1e3"], "dose": [1, 1, 2, 2, 3]},
            root_generation=3,
        ),
        tc.from_parents(
            [-1, 0, 0, -1],
            {"size": [[1.0, 2.0], [], [3.0, np.nan, np.nan], [4.0]], "fate": [1.0, 2, 3, 4]},
            clock=[[0.0, 1.0], [], [2.0, 3.0, 4.0], [0.0]],
            lineage=["a", "a", "a", "b"],
        ),
        tc.from_parents(
            PARENT,
            {"level": (("node", "gene"), np.arange(10.0).reshape(5, 2))},
            coords={"gene": ["pha-4", "elt-2"]},
        ),
    ],
    ids=["bare", "values", "series", "genes"],
)
def test_round_trip(ds):
    back = tc.from_ete3(ds.treecorr.to_ete3())
    xr.testing.assert_identical(back, ds)
    assert back.dtypes == ds.dtypes


def test_ete3_sees_the_same_tree():
    text = "((a:1,b:2)ab:0.5,c:3)root:0;"
    tree = tc.read_tree(text).treecorr.to_ete3()
    assert tree.write(format=1, format_root_node=True) == text
    assert tree.get_distance("a", "c") == 4.5
    assert tc.from_ete3(ete3.Tree(text, format=1)).treecorr.to_newick() == (
        "((a:1.0,b:2.0)ab:0.5,c:3.0)root:0.0;\n"
    )


def test_ete3_reads_our_nhx():
    ds = tc.from_parents([-1, 0, 0], {"x": [0.5, 1, 2]}, name=list("rab"), branch_length=[0, 1, 2])
    ds = ds.assign_coords(host=("node", np.array(["bat", "", "cow"], object)))
    back = tc.from_ete3(ete3.Tree(ds.treecorr.to_newick(format="nhx"), format=1))
    xr.testing.assert_equal(back, ds)


def test_edits_made_in_ete3_come_back():
    tree = tc.from_parents(PARENT, {"x": np.arange(5.0)}, name=list("rpabc")).treecorr.to_ete3()
    (tree & "a").dist = 7
    (tree & "b").detach()
    tree.add_child(name="new").add_features(x=9, tags={"k"})
    ds = tc.from_ete3(tree)
    assert ds.name.values.tolist() == ["r", "p", "a", "c", "new"]
    assert ds.x.values.tolist() == [0, 1, 2, 4, 9]
    assert ds.tags.item(4) == "{'k'}"
    np.testing.assert_array_equal(ds.branch_length, [np.nan, np.nan, 7, np.nan, 1])
    assert tc.from_ete3(tree & "p").parent.values.tolist() == [-1, 0]


def test_lists_are_series_and_support_is_kept():
    tree = ete3.Tree("((a,b)0.9,c);")
    (tree & "a").add_feature("size", [1, 2, 3])
    (tree & "c").add_feature("size", [4.0])
    ds = tc.from_ete3(tree, pd.Series({"a": 1, "b": 2, "c": 3}, name="mass"))
    assert ds.n_obs.values.tolist() == [1, 1, 3, 1, 1]
    assert ds.support.values.tolist() == [1, 0.9, 1, 1, 1]
    assert ds.mass.values[2:].tolist() == [1, 2, 3]
    (tree & "a").add_feature("area", [1, 2])
    with pytest.raises(tc.TreeDataError, match="differ in length"):
        tc.from_ete3(tree)


def test_a_deep_chain():
    ds = tc.from_parents(np.arange(-1, 3000), {"x": np.arange(3001.0)})
    xr.testing.assert_identical(tc.from_ete3(ds.treecorr.to_ete3()), ds)


def test_faults():
    with pytest.raises(tc.TreeDataError, match="ete3 uses 'children'"):
        tc.from_parents([-1], {"children": [2]}).treecorr.to_ete3()
    with pytest.raises(tc.TreeDataError, match="read_tree"):
        tc.from_ete3("(a,b);")
    loop = ete3.Tree("(a,b);")
    (loop & "a").children.append(loop)
    with pytest.raises(tc.TreeDataError, match="own descendant"):
        tc.from_ete3(loop)


def test_an_option_of_traits_is_never_ignored():
    with pytest.raises(ValueError, match="individuals= does not apply without traits="):
        tc.from_ete3(ete3.Tree("(a,b);"), individuals=True)
