"""Labels are matched or refused, and never ignored."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forests import forest, shuffled

import treecorr_xr as tc

FAMILY = [-1, 0, 0]
NAMES = ["r", "a", "b"]


def r_of(ds, *names):
    return ds.treecorr.pearson(*names).r.item()


def along(values, **labels):
    return xr.DataArray(values, labels, list(labels))


@pytest.mark.parametrize("series", [False, True])
def test_from_parents_matches_by_id(series):
    ds = forest("random", 0, series=series, missing=0)
    mixed = shuffled(ds)
    for y in (mixed.y, mixed.y.reset_coords(drop=True), mixed.y.T, (ds.y.dims, mixed.y)):
        built = tc.from_parents(ds.parent.values, {"x": ds.x.values, "y": y}, name=mixed.name)
        assert r_of(built) == pytest.approx(r_of(ds))
        np.testing.assert_array_equal(built.name, ds.name)


def test_the_arrays_of_a_selection_rebuild_it():
    part = shuffled(tc.simulate(0.7, 6, seed=0).treecorr.subtree(2))
    positions = part.get_index("node").get_indexer(part.parent.values)
    for parent in (part.parent, positions):
        built = tc.from_parents(parent, {"y": part.y.sortby("node"), "x": part.x})
        np.testing.assert_array_equal(built.parent, positions)
        np.testing.assert_array_equal([built.x, built.y], [part.x, part.y])


def test_from_parents_matches_by_name():
    data = {"x": along([3.0, 2.0], node=["b", "a"]), "y": pd.Series({"b": 3, "r": 1, "a": 2})}
    ds = tc.from_parents(FAMILY, data, name=NAMES)
    np.testing.assert_array_equal([ds.x, ds.y], [[np.nan, 2, 3], [1, 2, 3]])


@pytest.mark.parametrize("labels", [[1, 2, 3], [0, 1, 1], ["r", "a", "z"]])
def test_labels_that_fit_no_nodes_are_refused(labels):
    with pytest.raises(tc.TreeDataError, match=r"'x' has the labels .* \.values"):
        tc.from_parents(FAMILY, {"x": along([1, 2, 3], node=labels)}, name=NAMES)


def test_further_dims_keep_and_follow_their_labels():
    a = along([[1, 2]] * 3, node=[0, 1, 2], gene=["p", "q"]).assign_coords(kind=("gene", [7, 8]))
    ds = tc.from_parents(FAMILY, {"a": a, "b": a.sel(gene=["q", "p"])})
    assert (ds.gene.values.tolist(), ds.kind.values.tolist()) == (["p", "q"], [7, 8])
    np.testing.assert_array_equal(ds.a, ds.b)
    for genes, first in {("q", "p"): [2, 1], ("P", "Q"): [1, 2]}.items():
        ds = tc.from_parents(FAMILY, {"a": a}, coords={"gene": list(genes)})
        assert (tuple(ds.gene.values), ds.a.values[0].tolist()) == (genes, first)
    with pytest.raises(tc.TreeDataError, match="'b' along 'gene' differ"):
        tc.from_parents(FAMILY, {"a": a, "b": a.assign_coords(gene=["p", "z"])})


def test_times_are_put_in_order():
    ds = tc.from_parents([-1], {"x": along([[2.0, 1.0]], node=[0], time=[10, 5])})
    assert ds.x.values.tolist() == [[1, 2]] and ds.clock.values.tolist() == [[5, 10]]


def test_a_statistic_matches_an_array_by_names_or_refuses_it():
    ds = forest("binary", 0)
    y = shuffled(ds).y
    by_name = along(y.values, node=y["name"].values)
    assert r_of(ds, "x", by_name) == r_of(ds)
    assert r_of(ds.isel(node=slice(89)), "x", by_name) == r_of(ds.isel(node=slice(89)))
    with pytest.raises(tc.TreeDataError, match="belongs to other nodes"):
        r_of(ds, "x", y.drop_vars("node"))
    with pytest.raises(tc.TreeDataError, match="several values for the nodes 0"):
        r_of(ds, "x", ds.y[[0, 0, 1]])


@pytest.fixture(params=["simulated", "table", "tree", "joined", "flat", "store"])
def made(request, tmp_path):
    ds = tc.simulate(0.7, 4, n_obs=2 if request.param == "flat" else None, seed=0)
    if request.param == "store":
        ds.treecorr.to_zarr(tmp_path / "store")
    return {
        "simulated": lambda: ds,
        "table": lambda: tc.from_table(ds.treecorr.to_table()),
        "tree": lambda: tc.read_tree("((a,b),(c,d));"),
        "joined": lambda: tc.concat([ds, ds]),
        "flat": ds.treecorr.flatten,
        "store": lambda: tc.open_zarr(tmp_path / "store"),
    }[request.param]()


def test_new_ids_with_the_old_parents_are_refused(made):
    ids, n = made.node.values, made.sizes["node"]
    for ds in (
        made.assign_coords(node=made.node + 1),
        made.assign_coords(node=ids + 1000),
        made.copy(deep=True).assign_coords(node=ids[::-1]),
        shuffled(made).assign_coords(node=ids),
        made.isel(node=slice(1, None)).assign_coords(node=np.arange(n - 1)),
    ):
        for call in (ds.treecorr.validate, ds.treecorr.delta_theta):
            with pytest.raises(tc.TreeDataError, match="'parent' still holds the old"):
                call()


def test_ids_and_parents_may_change_together(made):
    parent = np.where(made.parent < 0, -1, made.parent + 100)
    cut = made.compute().copy(deep=True)
    cut.parent.values[3] = -1
    for ds in (
        made.assign_coords(node=made.node + 100, parent=("node", parent)),
        made.assign_coords(node=made.node + 100, parent=made.parent.variable.copy(data=parent)),
        made.assign_coords(node=made.node.values),
        made.reindex(node=made.node.values[:2:-1]),
        pickle.loads(pickle.dumps(made.compute())),  # noqa: S301
        cut,
    ):
        assert ds.treecorr.validate() is ds


@pytest.mark.parametrize("series", [False, True])
def test_a_dataset_built_by_hand(series):
    ds = shuffled(forest("forest", 0, series=series, missing=0))
    own = xr.Dataset({k: ds[k].variable for k in ("x", "y", "parent")}, {"node": ds.node.values})
    expected = ds.drop_vars(["name", "clock", "condition"])
    xr.testing.assert_identical(own.treecorr.validate(), expected)
    assert own.treecorr.delta_theta() == ds.treecorr.delta_theta()


def test_what_is_built_wrongly_by_hand():
    with pytest.raises(tc.TreeDataError, match="If these are positions"):
        xr.Dataset(coords={"node": [1, 2, 3], "parent": ("node", FAMILY)}).treecorr.validate()
    with pytest.raises(tc.TreeDataError, match="from_table"):
        xr.Dataset(coords={"node": NAMES, "parent": ("node", ["", "r", "r"])}).treecorr.validate()


def test_the_keys_of_a_dict_name_the_lineages():
    ds = tc.from_parents(FAMILY)
    xr.testing.assert_identical(tc.concat({"a": ds, "b": ds}), tc.concat([ds, ds], ["a", "b"]))
    assert set(tc.concat({("a", 1): ds, ("a", 2): ds}).lineage.values) == {"a/1", "a/2"}
    with pytest.raises(ValueError, match="The keys name the lineages"):
        tc.concat({"a": ds}, ["b"])


def test_sisters_without_their_mother_stay_sisters_when_joined():
    part = tc.from_parents([-1, 0, 0, 1, 1, 2]).isel(node=[3, 4, 5])
    a, b, lone, c, d, _ = tc.concat([part, part]).treecorr.validate().parent.values
    assert (a == b != c == d, lone) == (True, -1)
    assert min(a, c) >= 6


def test_a_series_is_matched_by_its_index():
    ds = forest("random", 0, series=False, missing=0)
    plain = tc.concat([ds])
    x, y = plain.x.to_series(), plain.y.to_series().sort_values()
    table = pd.DataFrame({"parent": plain.parent.values, "x": x.values, "y": plain.y.values})
    for parent, data in [
        (plain.parent.values, {"x": x.values, "y": y}),
        (plain.sortby("x").parent.to_series(), {"x": x, "y": y}),
        (table.parent, {"x": table.x, "y": table.y.sort_values()}),
        (table.parent.values, {"x": table.x, "y": table.y.sort_values()}),
    ]:
        assert r_of(tc.from_parents(parent, data)) == pytest.approx(r_of(ds))


def test_the_columns_of_a_sorted_table_stay_in_its_order():
    table = pd.DataFrame({"parent": FAMILY, "x": [1.0, 2.0, 3.0]}, index=[2, 0, 1])
    for parent in (table.parent, FAMILY):
        assert tc.from_parents(parent, {"x": table.x}).x.values.tolist() == [1, 2, 3]


@pytest.mark.parametrize("index", [pd.Index([2, 1, 0], name="node"), pd.Index(NAMES[::-1])])
def test_a_mask_that_is_a_series_is_matched_by_its_index(index):
    ds = tc.from_parents(FAMILY, name=NAMES)
    assert ds.treecorr.subtree(pd.Series([True, False, False], index)).name.item() == "b"


def test_ids_count_without_their_index():
    ds = shuffled(forest("random", 0, series=True, missing=0)).isel(time=slice(None, None, -1))
    assert r_of(ds.drop_indexes(["node", "time", "generation"])) == pytest.approx(r_of(ds))


def test_a_renumbered_tree_is_noticed_after_xarray_has_joined_it():
    ds = tc.from_parents(FAMILY, {"x": [1.0, 2.0, 4.0]})
    moved = ds.assign_coords(node=ds.node + 3)
    with pytest.raises(tc.TreeDataError, match="still holds the old ones"):
        xr.concat([ds, moved], "node").treecorr.validate()
    moved = moved.assign_coords(parent=("node", [-1, 3, 3]))
    assert xr.concat([ds, moved], "node").treecorr.tips().node.values.tolist() == [1, 2, 4, 5]
