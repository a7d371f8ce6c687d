"""`tc.read` opens what `to_netcdf` wrote."""

import h5py
import numpy as np
import pytest
import xarray as xr
from forests import forest

import treecorr_xr as tc

KINDS = {
    "cells": lambda: tc.simulate(0.5, 4, seed=0),
    "series": lambda: tc.concat(
        {"wild": forest("forest", 0, series=True), "é": forest("star", 1, series=True)}
    ),
    "tree": lambda: tc.read_tree("((a:1,b:2):1,c:3);", {"id": list("abc"), "x": [1.0, 2.0, 4.0]}),
    "one generation": lambda: tc.simulate(0.5, 4, seed=0).sel(generation=2),
    "genes": lambda: tc.from_parents(
        [-1, 0], {"n": (("node", "gene"), np.eye(2))}, coords={"gene": ["p", "q"]}
    ),
}


@pytest.mark.parametrize("kind", KINDS)
def test_round_trip(kind, tmp_path):
    ds = KINDS[kind]()
    ds.to_netcdf(tmp_path / "saved")
    read = tc.read(tmp_path / "saved")
    xr.testing.assert_equal(read, ds)
    assert read.parent.dtype == read.node.dtype == np.int64


def test_a_unit_that_counts_from_an_event_is_no_date(tmp_path):
    ds = tc.from_parents([-1, 0], {"age": ("node", [1.5, 2], {"units": "hours since birth"})})
    ds["day"] = "node", np.array(["2024-03-01", "2024-03-02"], "M8[ns]")
    ds["wait"] = ds.day - ds.day.values[0]
    ds.to_netcdf(tmp_path / "saved")
    xr.testing.assert_identical(tc.read(tmp_path / "saved"), ds)


def test_other_and_damaged_files(tmp_path):
    path = tmp_path / "saved.nc"
    xr.Dataset({"rain": ("day", [1.0])}).to_netcdf(path)
    with pytest.raises(tc.TreeDataError, match=r"saved\.nc is netCDF, but has no 'parent'"):
        tc.read(path)
    KINDS["cells"]().to_netcdf(path, engine="scipy")
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(tc.TreeDataError, match=r"saved\.nc cannot be read as netCDF"):
        tc.read(path)
    with h5py.File(path, "w") as file:
        file["x"] = [1]
    with pytest.raises(tc.TreeDataError, match="format that is read"):
        tc.read(path)
