"""Input that is valid, yet easy to get wrong without noticing."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forests import phylogeny

import treecorr_xr as tc


def test_a_few_inner_values_give_way_to_the_tips():
    tree = phylogeny("binary", 1)
    some = tree.where((tree.node < 48) | (tree.node >= 60), np.sin(tree.node))
    assert some.treecorr.delta_theta() == tree.treecorr.delta_theta()


def test_labels_that_differ_by_rounding_are_one():
    ds = tc.simulate(0.8, seed=1)
    ds.coords["dose"] = ("node", np.where(ds.node % 2, 0.1 + 0.2, 0.3))
    assert ds.treecorr.delta_theta(by="dose").n_used.values.tolist() == [126]


def test_contrasts_are_not_taken_for_ancestors():
    tree = phylogeny("binary", 1)
    pic = tree.treecorr.increments().swap_dims(contrast="at_node").rename(at_node="node")
    inner = tree.assign(pic.reindex(node=tree.node))
    with pytest.raises(tc.TreeDataError, match=r"No tip has a value.*increments='difference'"):
        inner.treecorr.delta_theta()
    assert inner.treecorr.delta_theta(increments="difference").n_used == 59
    cycles = inner.where(inner.node > 0)  # A movie cuts its first and its last cells.
    assert cycles.treecorr.delta_theta().n_used == 57


def test_a_root_edge_alone_is_no_branch_length():
    traits = pd.DataFrame({"tip": list("ABCD"), "x": [1, 2, 4, 8], "y": [1, 3, 2, 7]})
    found = []
    for text in ("((A,B),(C,D)):0;", "((A,B),(C,D));"):
        found.append(tc.read_tree(text, traits).treecorr.increments())
    xr.testing.assert_equal(*found)


@pytest.mark.parametrize("relabel", [lambda t: t + 1, lambda t: t * 5])
def test_relabelled_times(relabel):
    ds = tc.simulate(0.8, 5, n_obs=(6, 9), seed=1)
    assert (
        ds.assign_coords(time=relabel(ds.time)).treecorr.delta_theta() == ds.treecorr.delta_theta()
    )
    assert ds.isel(time=[0, 2, 8]).treecorr.delta_theta().n_used > 60


def test_one_generation_selected_as_a_scalar(tmp_path):
    ds = tc.simulate(0.8, seed=1)
    one, expected = ds.sel(generation=6), ds.sel(generation=[6]).treecorr.delta_theta()
    one.treecorr.to_zarr(tmp_path / "one.zarr")
    for same in (one, tc.concat([one]), tc.open_zarr(tmp_path / "one.zarr")):
        assert same.treecorr.delta_theta() == expected
    assert one.treecorr.fit().n_used == expected.n_used == 64


@pytest.mark.parametrize(("dtype", "labels"), [("string", ["a", "b"]), ("boolean", [False, True])])
def test_labels_with_pandas_na(dtype, labels):
    ds = tc.simulate(0.8, lineages=3, seed=1)
    ds.coords["kind"] = ("node", pd.array([*labels, None], dtype)[ds.lineage.values])
    result = ds.treecorr.delta_theta(by="kind")
    assert result.kind.values.tolist() == labels
    np.testing.assert_array_equal(result, ds.treecorr.delta_theta(by="lineage")[:2])
