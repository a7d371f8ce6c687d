"""Stores that other programs read, or write into."""

import json

import numpy as np
import pytest
import xarray as xr
from store_helpers import assert_holds, files, plain, small_blocks, tree  # noqa: F401

import treecorr_xr as tc

pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("ignore:Consolidated metadata", "ignore:Object at", "ignore:Failed"),
]
OURS = tree(0, 27, times=3)
Z = xr.DataArray(np.arange(27.0) + 1, dims="node", name="z")


@pytest.fixture
def path(tmp_path, small_blocks):  # noqa: F811
    OURS.treecorr.to_zarr(path := tmp_path / "cells.zarr")
    return path


def test_attributes_that_are_not_finite_are_valid_json_and_come_back(tmp_path):
    def refuse(constant):
        raise ValueError(constant)

    odd = {"low": -np.inf, "text": "NaN", "nested": {"both": [1.5, np.float32("nan"), np.inf]}}
    ds = tree("a").assign_attrs(odd)
    ds.x.attrs["valid_max"] = np.inf
    ds.treecorr.to_zarr(path := tmp_path / "odd.zarr")
    tree("b").treecorr.to_zarr(path, append=True)
    documents = [data for key, data in files(path).items() if key.endswith("zarr.json")]
    assert len([json.loads(data, parse_constant=refuse) for data in documents]) > 5
    back = tc.open_zarr(path)
    np.testing.assert_equal(back.attrs, odd)
    assert back.x.attrs == {"valid_max": np.inf}
    assert plain(path).attrs["low"] == "-Infinity"


ADDITIONS = {
    "alone": lambda path: Z.to_zarr(path, mode="a"),
    "unconsolidated": lambda path: Z.to_zarr(path, mode="a", consolidated=False),
    "with coordinates": lambda path: OURS.assign(z=Z)[["z"]].to_zarr(path, mode="a"),
    "with everything": lambda path: plain(path).assign(z=Z).to_zarr(path, mode="a"),
}


@pytest.mark.parametrize("addition", ADDITIONS)
def test_what_we_wrote_comes_back_after_xarray_adds_a_variable(path, addition):
    ADDITIONS[addition](path)
    ours = tc.read(path)
    assert "'z', which another program added" in ours.attrs.pop("reading_notes")
    xr.testing.assert_identical(ours.compute(), OURS)
    before = files(path)
    with pytest.raises(tc.TreeDataError, match=r"added, removed or resized 'z'.*overwrite=True"):
        tree(1, times=2).treecorr.to_zarr(path, append=True)
    assert files(path) == before

    ours.treecorr.to_zarr(path, overwrite=True)
    assert_holds(path, OURS)
    assert not (path / "z").exists()


@pytest.mark.parametrize("addition", ADDITIONS)
def test_the_added_variable_can_be_taken_in(path, addition):
    ADDITIONS[addition](path)
    xr.Dataset({"dose": ("drug", [1.0, 2.0])}).to_zarr(path, mode="a")
    xr.open_zarr(path).treecorr.to_zarr(path, overwrite=True)
    expected = OURS.assign(z=Z, dose=("drug", [1.0, 2.0]))
    xr.testing.assert_equal(tc.open_zarr(path).reset_coords(), expected.reset_coords())


def test_an_overwrite_that_fails_leaves_the_added_variables(path, monkeypatch):
    Z.to_dataset().assign(dose=("drug", [1.0, 2.0])).to_zarr(path, mode="a")
    before = files(path)
    monkeypatch.setattr("treecorr_xr._io.store.commits.commit", lambda *args: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        OURS.assign(z=-Z, dose=("drug", [3.0, 4.0])).treecorr.to_zarr(path, overwrite=True)
    assert before.items() <= files(path).items()


def test_nodes_that_xarray_appends_are_neither_dropped_nor_trusted(path):
    OURS.assign_coords(node=OURS.node + 27).to_zarr(path, append_dim="node")
    with pytest.raises(tc.TreeDataError, match=r"resized.*the first 27 nodes"):
        tc.open_zarr(path)
    xr.open_zarr(path).treecorr.to_zarr(path, overwrite=True)
    np.testing.assert_array_equal(tc.open_zarr(path).x, np.tile(OURS.x, (2, 1)))


def test_values_that_xarray_changed_are_never_taken_for_ours(path):
    OURS.assign(x=OURS.x + 1, z=Z).to_zarr(path, mode="a")
    ds = tc.open_zarr(path)
    for rows in (slice(8), slice(24, None)):  # a whole block, and the last one
        with pytest.raises(tc.TreeDataError, match=r"Another program.*Read it with xr\.open_zarr"):
            ds.x[rows].load()


def test_replaced_attributes_alone_do_no_harm(path):
    xr.Dataset(attrs={"note": "theirs"}).to_zarr(path, mode="a")
    assert b"treecorr_xr_format" not in files(path)["zarr.json"]
    (more := tree(1, times=2)).treecorr.to_zarr(path, append=True)
    assert_holds(path, tc.concat([OURS, more]))
