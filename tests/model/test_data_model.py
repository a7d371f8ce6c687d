import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forests import forest, shuffled

import treecorr_xr as tc


def test_importing_is_light():
    heavy = {"ete3", "matplotlib", "dask", "rpy2", "zarr", "scipy.stats", "jinja2"}
    code = "import sys, treecorr_xr; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "xarray" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())


def test_generations():
    parent = [2, 2, -1, 0]
    assert tc.from_parents(parent, {"x": [1, 2, 3, 4]}).node_generation.values.tolist() == [
        1,
        1,
        0,
        2,
    ]
    assert tc.from_parents(parent, {"x": np.ones((4, 2))}).generation.values.tolist() == [1, 2, 3]
    assert tc.from_parents(parent, root_generation=4).generation.values.tolist() == [4, 5, 6]


def test_forms_of_variables():
    ds = tc.from_parents(
        [-1, 0],
        {
            "padded": [[1, np.nan, 3], [4, np.nan, np.nan]],
            "single": pd.Series([5, 6], index=[9, 8]),
            "optional": [None, 2.5],
            "genes": (("gene", "node"), np.eye(2)),
            "masked": np.ma.array([1, 2], mask=[True, False]),
        },
        lineage="A",
        coords={"gene": ["a", "b"], "well": ["w1", "w2"]},
    )
    assert ds.n_obs.values.tolist() == [3, 1]
    assert ds.single.values.tolist() == [5, 6]
    np.testing.assert_array_equal(ds.optional, [np.nan, 2.5])
    np.testing.assert_array_equal(ds.masked, [np.nan, 2])
    assert ds.genes.sel(gene="b").values.tolist() == [0, 1]
    assert ds.well.dims == ds.lineage.dims == ("node",)


@pytest.mark.parametrize(
    ("parent", "data", "keywords", "message"),
    [
        ([-1, 2, 1], {}, {"name": ["a", "b", "c"]}, "cycle through 'b', 'c'"),
        ([0], {}, {}, "cycle through 0"),
        ([-1, 5], {}, {}, "Nodes 1 have the parents 5"),
        ([-1, 0.5], {}, {}, "whole numbers"),
        ([np.nan, 0], {}, {}, "at positions 0"),
        (["", "a"], {}, {}, "from_table"),
        ([-1, 0], {"x": [1]}, {}, "1 values for 2 nodes"),
        ([-1, 0], {"time": [1, 2]}, {}, "'time' cannot name a variable"),
        ([-1, 0], {"x": np.ones((2, 2, 2))}, {}, "name the dims"),
        ([-1, 0], {"x": [[1], [1, 2]], "y": [[1, 2], [1]]}, {}, "differ in length"),
        ([-1, 0], {"x": np.ones((2, 2))}, {"n_obs": [1, 3]}, "at nodes 1"),
        ([-1, 0], {}, {"branch_length": ["a", "b"]}, "must hold numbers"),
    ],
)
def test_construction_mistakes(parent, data, keywords, message):
    with pytest.raises(tc.TreeDataError, match=message):
        tc.from_parents(parent, data, **keywords)


def test_uneven_series_are_refused_before_padding():
    series = [np.zeros(200_000), *[[0.0]] * 20_000]
    with pytest.raises(tc.TreeDataError, match="GiB"):
        tc.from_parents(np.full(len(series), -1), {"x": series})


def test_validate_lists_every_fault():
    ds = tc.from_parents([-1, 0, 1]).assign_coords(
        parent=("node", [2, 0, 1]), node_generation=("node", [0, -1, 2])
    )
    with pytest.raises(tc.TreeDataError, match=r"(?s)'node_generation'.*nodes 1.*cycle"):
        ds.treecorr.validate()
    with pytest.raises(
        tc.TreeDataError, match=r"(?s)'node_generation'.*missing.*'parent'.*integers"
    ):
        ds.assign_coords(parent=ds.parent * 1.0).drop_vars("node_generation").treecorr.validate()


def test_concat_keeps_each_angle():
    a = shuffled(forest("binary", 0, series=True).isel(node=slice(3, None)))
    b = forest("random", 1, series=True).isel(time=[0, 2]).transpose("time", ...)
    both = tc.concat([a, b], ["a", "b"]).treecorr.validate()
    angles = both.treecorr.delta_theta(by="lineage")
    assert angles.values.tolist() == [part.treecorr.delta_theta().item() for part in (a, b)]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (None, None, [0, 0, 1, 1]),
        (["a", "b"], "c", ["a", "b", "c", "c"]),
        ("a", "a", [0, 0, 1, 1]),
        ([1, 2], [1, 2], ["0:1", "0:2", "1:1", "1:2"]),
        ([1, 2], ["1", "x"], ["0:1", "0:2", "1:1", "1:x"]),
    ],
)
def test_concat_never_merges_lineages(first, second, expected):
    parts = [tc.from_parents([-1, -1], lineage=labels) for labels in (first, second)]
    assert tc.concat(parts).lineage.values.tolist() == expected


def test_concat_aligns_genes_and_keeps_what_only_some_have():
    def part(genes, values, **coords):
        data = {"e": (("node", "gene"), [values])}
        return tc.from_parents([-1], data, coords={"gene": genes}).assign_coords(coords)

    a = part(["a", "b"], [1, 2], dose=1, name=("node", ["n"]))
    both = tc.concat([a, part(["c", "a"], [3, 4], dose=2)])
    np.testing.assert_array_equal(both.e, [[1, 2, np.nan], [4, np.nan, 3]])
    assert both.dose.values.tolist() == [1, 2]
    assert both.name.values.tolist() == ["n", ""]


def test_concat_mistakes():
    ds = forest("binary", 0, series=True)
    with pytest.raises(tc.TreeDataError, match="Some datasets hold series"):
        tc.concat([ds, ds.mean("time")])
    with pytest.raises(tc.TreeDataError, match="Dataset 0 leaves out the generations 1"):
        tc.concat([ds.sel(generation=[3]), ds])
    with pytest.raises(tc.TreeDataError, match="units"):
        tc.concat([ds.assign(x=ds.x.assign_attrs(units=unit)) for unit in ("px", "µm")])
    with pytest.raises(ValueError, match="2 labels"):
        tc.concat([ds, ds], ["a"])
    with pytest.raises(tc.TreeDataError, match=r"tc\.concat"):
        xr.concat([ds, ds], "node", data_vars="all").treecorr.validate()


@pytest.mark.parametrize("n_obs", [None, 3])
def test_picking_variables_keeps_a_dataset_usable(n_obs, tmp_path):
    ds = tc.simulate(0.5, n_obs=n_obs, seed=1)
    ds = ds.assign(z=ds.x * 2).assign_coords(name=("node", [f"n{k}" for k in range(127)]))
    picked, angle = ds[["x", "y"]], ds.treecorr.delta_theta("x", "y")
    assert "generation" not in picked.coords
    picked.treecorr.to_zarr(tmp_path / "a.zarr")
    for same in (picked, picked.chunk(node=50), tc.concat([picked]), tc.read(tmp_path / "a.zarr")):
        assert float(same.treecorr.delta_theta()) == pytest.approx(float(angle))
    assert tc.pair(picked, picked).treecorr.delta_theta("x_a", "y_b") == angle
    assert tc.compare(picked, tc.simulate(0.5, like=picked, seed=2)).delta_theta_a == angle
    assert 0 <= tc.study.mimic(picked, picked, trials=5, repeats=1, seed=1).proportion[0] <= 1
