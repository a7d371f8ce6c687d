"""`treecorr-xr convert`."""

import numpy as np
import pytest
import xarray as xr
from store_helpers import files

import treecorr_xr as tc


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, x in [("a.csv", 1), ("b.csv", 10), ("day 2/a.csv", 0.5)]:
        (tmp_path / name).parent.mkdir(exist_ok=True)
        rows = [f"wt,1,,{x}", f"wt,2,1,{2 * x}", f"мут,1,,{3 * x}"]
        (tmp_path / name).write_text("\n".join(["strain,node,parent,x", *rows]), encoding="utf-8")


@pytest.fixture
def convert(command):
    return lambda *args: command("convert", *args, "--lineage", "strain")


def stored_labels(path="out.zarr"):
    return list(dict.fromkeys(tc.open_zarr(path).lineage.values))


def test_files_are_collected_in_order(convert):
    summary = "Stored 6 nodes from 2 files in out.zarr\n"
    assert convert("b.csv", "a.csv", "out.zarr") == (0, summary, "")
    ds = tc.open_zarr("out.zarr")
    assert ds.x.values.tolist() == [10, 20, 30, 1, 2, 3]
    assert ds.parent.values.tolist() == [-1, 0, -1, -1, 3, -1]
    assert stored_labels() == ["b:wt", "b:мут", "a:wt", "a:мут"]


def test_one_file_is_stored_as_it_is_read(convert):
    assert convert("a.csv", "out.zarr", "--quiet") == (0, "", "")
    xr.testing.assert_identical(tc.read("out.zarr").load(), tc.read("a.csv", lineage="strain"))


def test_files_of_one_name_are_told_apart_by_their_folders(convert, tmp_path):
    assert convert("a.csv", "day 2/a.csv", "out.zarr")[0] == 0
    assert stored_labels()[::2] == [f"{tmp_path.name}/a:wt", "day 2/a:wt"]
    assert tc.open_zarr("out.zarr").x.values.tolist() == [1, 2, 3, 0.5, 1, 1.5]


def test_stores_are_merged(command):
    tc.from_parents([-1, 0], {"x": [1.0, 2.0]}).treecorr.to_zarr("bare.zarr")
    tc.from_parents([-1], {"x": [3.0]}, lineage=7).treecorr.to_zarr("seven.zarr")
    assert command("convert", "bare.zarr", "seven.zarr", "out.zarr")[0] == 0
    assert stored_labels() == ["bare", "seven:7"]
    assert tc.open_zarr("out.zarr").x.values.tolist() == [1, 2, 3]


def test_append_and_overwrite(convert):
    convert("a.csv", "out.zarr")
    assert convert("b.csv", "out.zarr", "--append")[0] == 0
    assert stored_labels() == ["wt", "мут", "b:wt", "b:мут"]
    assert convert("a.csv", "out.zarr", "--append", "--labels", "file")[0] == 0
    assert stored_labels()[4:] == ["a:wt", "a:мут"]
    assert convert("b.csv", "out.zarr", "--overwrite")[0] == 0
    assert tc.open_zarr("out.zarr").x.values.tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("args", "message"),
    [
        ("b.csv out.zarr", "--append to add to it or --overwrite"),
        ("a.csv out.zarr --append", "a.csv: Its lineage 'wt' is already in out.zarr"),
        ("b.csv out.zarr --append --labels own", "b.csv: Cannot append"),
        ("b.csv other.csv out.zarr --append", "The store has no 'y'. The dataset lacks 'x'."),
        ("b.csv cycle.csv out.zarr --overwrite", "cycle.csv"),
        ("b.csv absent.csv out.zarr --append", "absent.csv: No such file"),
        ("b.csv ./b.csv out.zarr --append", "more than once"),
        ("out.zarr out.zarr --append", "both a file to read and the store"),
        ("a.csv b.csv --overwrite", "b.csv does not end in .zarr"),
        ("a.csv table.csv", "table.csv does not end in .zarr"),
        ("a.csv b.csv out.zarr --append --edges other.csv", "--edges once for each file"),
    ],
)
def test_a_refusal_changes_nothing(convert, tmp_path, args, message):
    (tmp_path / "other.csv").write_text("strain,node,parent,y\nwt,1,,1\n")
    (tmp_path / "cycle.csv").write_text("strain,node,parent,x\nwt,1,2,1\nwt,2,1,1\n")
    convert("a.csv", "out.zarr")
    before = files(tmp_path)
    status, out, err = convert(*args.split(), "--quiet")
    assert (status, out) == (1, "")
    assert message in err
    assert files(tmp_path) == before


@pytest.mark.parametrize(("traits", "x"), [("1", [1, 2, 1, 2]), ("12", [1, 2, 3, 4])])
def test_traits_serve_all_trees_or_one_each(command, tmp_path, traits, x):
    for k, rows in [(1, "u,1\nv,2\n"), (2, "u,3\nv,4\n")]:
        (tmp_path / f"{k}.nwk").write_text("(u:1,v:1);")
        (tmp_path / f"{k}.csv").write_text("name,x\n" + rows)
    flags = [word for k in traits for word in ("--traits", f"{k}.csv")]
    assert command("convert", "1.nwk", "2.nwk", "out.zarr", *flags)[0] == 0
    found = tc.open_zarr("out.zarr").x.values
    assert found[~np.isnan(found)].tolist() == x


def test_real_embryos_keep_their_angle(command, shared_data):
    embryos = sorted((shared_data / "celegans").glob("*.csv"))
    assert command("convert", *embryos, "out.zarr")[0] == 0
    for ds in (tc.open_zarr("out.zarr"), xr.open_zarr("out.zarr")):
        angle = ds.treecorr.delta_theta("blot", "size", by="lineage").compute()
        # The value in the data's README, from an independent implementation.
        assert angle.sel(lineage=f"{embryos[0].stem}:P0") == pytest.approx(32.13049318, abs=1e-7)
