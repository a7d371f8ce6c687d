"""`xr.open_dataset(path, engine="treecorr")`."""

import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from tracker_files import save, session

import treecorr_xr as tc


def test_it_reads_as_read_does(tmp_path):
    traits = save(tmp_path, "traits", "gene,a,b\nMYC,1,2\n")
    for content, options in [
        (session(), {}),
        ("(a:1,b:2);", {"traits": traits}),
        ("id,up,t,x\nr,,0,1\na,r,1,2\n", {"node": "id", "parent": "up", "time": "t"}),
    ]:
        path = save(tmp_path, "data", content)
        opened = xr.open_dataset(path, engine="treecorr", **options)
        xr.testing.assert_identical(opened, tc.read(path, **options))
    assert "x" not in xr.open_dataset(path, engine="treecorr", drop_variables="x", **options)
    with pytest.raises(ValueError, match="Did you mean 'parent'"):
        xr.open_dataset(path, engine="treecorr", parnet="up")


def test_a_store_keeps_its_chunks(tmp_path):
    ds = tc.simulate(0.5, 4, seed=0)
    ds.treecorr.to_zarr(tmp_path / "store")
    tc.simulate(0.5, 4, seed=1).treecorr.to_zarr(tmp_path / "store", append=True)
    opened = xr.open_dataset(tmp_path / "store", engine="treecorr", chunks={})
    assert opened.x.chunks == tc.read(tmp_path / "store").x.chunks
    xr.testing.assert_identical(opened.compute(), tc.read(tmp_path / "store").compute())


def test_other_engines_neither_lose_files_nor_import_the_library():
    code = (
        "import sys, xarray; engine = xarray.backends.list_engines()['treecorr'];"
        "assert not engine.guess_can_open('a.zarr') and 'treecorr_xr' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "keywords", [{"decode_times": False, "mask_and_scale": False}, {"decode_cf": False}]
)
def test_xarrays_keywords_for_decoding_are_accepted(tmp_path, keywords):
    path = save(tmp_path, "tree", "(a[&x=1]:1,b[&x=2]:2);")
    opened = xr.open_dataset(path, engine="treecorr", **keywords)
    xr.testing.assert_identical(opened, tc.read(path))


def test_statistics_run_on_what_it_opens(tmp_path):
    (ds := tc.simulate(0.5, 6, seed=0)).treecorr.to_zarr(tmp_path / "store")
    for chunks in (None, {}):
        opened = xr.open_dataset(tmp_path / "store", engine="treecorr", chunks=chunks)
        assert float(opened.treecorr.pearson().r) == pytest.approx(float(ds.treecorr.pearson().r))


@pytest.mark.parametrize(
    ("chunks", "store"), [("auto", False), ({}, False), (2, False), ({}, True), (2, True)]
)
@pytest.mark.filterwarnings("ignore:The specified chunks")
def test_chunks_with_text(tmp_path, chunks, store):
    path = save(tmp_path, "tree", f"(a[&x=1]:1,{'long' * 20}[&x=2]:2);")
    ds = tc.read(path)
    if store:
        ds.treecorr.to_zarr(path := tmp_path / "store")
    opened = xr.open_dataset(path, engine="treecorr", chunks=chunks)
    assert opened.chunks["node"] == ((2, 1) if chunks == 2 else (3,))
    assert {type(opened.variables[name]) for name in ("x", "name")} == {xr.Variable}
    xr.testing.assert_identical(opened.compute(), ds)


def test_an_array_of_variables_is_dropped(tmp_path):
    path = save(tmp_path, "tree", "(a[&x=1,y=2,z=3],b);")
    assert list(xr.open_dataset(path, engine="treecorr", drop_variables=np.array(["x", "y"]))) == [
        "z"
    ]


def test_a_changed_file_of_traits_is_noticed(tmp_path):
    tree, opened = save(tmp_path, "tree", "(a,b);"), []
    for value in (1, 5):
        traits = save(tmp_path, "traits", f"id,x,kind\na,{value},k{value}\nb,0,k\n")
        opened.append(xr.open_dataset(tree, engine="treecorr", traits=traits, chunks={}))
    assert (opened[1].x - opened[0].x).values[1] == 4
    assert (opened[1].kind.data != opened[0].kind.data).compute()[1]
