"""Datasets as tables, and CSV that is safe to open."""

import csv
import io
import random

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from tracker_files import by_name, mothers

import treecorr_xr as tc
from treecorr_xr._io.tables import write_csv
from treecorr_xr._io.tables.writing import guard, unguard

NAN = np.nan
DATASETS = {
    "values": tc.from_parents(
        [-1, 0, 0, -1],
        {"x": ("node", [0.1, NAN, 1 / 3, 1e300], {"units": "µm"}), "count": [1, 2, 3, 4]},
        name=["NA", "", "007", "7"],
        lineage=["1", "1", "1", "01"],
        branch_length=[NAN, 1, 2, NAN],
        coords={"drug": ["none", "none", "1", "2"]},
    ),
    "series": tc.from_parents(
        [-1, 0, 0],
        {"x": [[1.0, NAN, 3.0], [4.0], [5.0, NAN]], "weight": [1.5, 2.5, 3.5]},
        clock=[[0.0, 5.0, 10.0], [15.0], [15.0, 20.0]],
        name=["r", "a", "b"],
        branch_length=[1.0, 2, 3],
    ),
    "genes": tc.from_parents(
        [-1, 0],
        {"level": (("node", "time", "gene"), np.arange(12.0).reshape(2, 2, 3))},
        coords={"gene": ["a", "b", "c"]},
    ),
    "some generations": tc.simulate(0.5, 4, seed=0).sel(generation=[2, 3]),
}
DATASETS["flattened"] = DATASETS["series"].treecorr.flatten()


@pytest.mark.parametrize("kind", DATASETS)
def test_a_table_gives_the_dataset_back(kind):
    ds = DATASETS[kind]
    xr.testing.assert_identical(tc.from_table(ds.treecorr.to_table()), ds)


@pytest.mark.parametrize(("kind", "zarr_format"), list(zip(DATASETS, [2, 3, 2, 3, 2], strict=True)))
def test_geff_gives_the_dataset_back(tmp_path, kind, zarr_format):
    DATASETS[kind].treecorr.to_geff(tmp_path / "out.geff", zarr_format=zarr_format)
    xr.testing.assert_identical(tc.read(tmp_path / "out.geff"), DATASETS[kind])


def test_sisters_without_their_mother_stay_sisters():
    ds = tc.from_parents([-1, 0, 1, 1, 2], {"x": [1.0, 2, 3, 4, 5]}).isel(node=[2, 3, 4])
    assert tc.from_table(ds.treecorr.to_table()).parent.values.tolist() == [1, 1, 2]


def test_a_csv_file_keeps_the_tree_and_its_values(tmp_path):
    ds = tc.simulate(0.5, 5, seed=1)
    write_csv(ds.treecorr.to_table(), tmp_path / "out.csv")
    xr.testing.assert_allclose(tc.read(tmp_path / "out.csv"), ds, rtol=1e-13, atol=0)


def test_series_survive_a_csv_file_of_pandas(tmp_path):
    ds = DATASETS["series"].drop_vars("weight")
    ds.treecorr.to_table().to_csv(tmp_path / "out.csv")
    xr.testing.assert_equal(tc.read(tmp_path / "out.csv"), ds)


FORMULAS = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\t=1", "\r=1", "＝1", "a;=1", "a\n=1", '"=1']


@pytest.mark.parametrize("sep", ",;\t")
@pytest.mark.parametrize("text", FORMULAS)
def test_text_cannot_run_whatever_separator_the_spreadsheet_expects(text, sep):
    write_csv(pd.DataFrame({text: [text], "label": [text]}), stream := io.StringIO())
    rows = list(csv.reader(io.StringIO(stream.getvalue(), newline=""), delimiter=sep))
    starts = {cell.lstrip(' "')[:1] for row in rows for cell in row}
    assert not starts & set("=+-@＝\t\r")


def test_numbers_are_not_guarded():
    write_csv(pd.DataFrame({"x": [-1.5, NAN], "n": [-2, 3]}), stream := io.StringIO())
    assert stream.getvalue() == "x,n\n-1.5,-2\n,3\n"


def test_guarded_text_is_read_as_it_was(tmp_path):
    names = ["=1+1", "'=1+1", "-/-", "a;@b", "it's"]
    ds = tc.from_parents([-1, 0, 0, 1, 1], {"=x": [1.0, 2, 3, 4, 5]}, name=names)
    write_csv(ds.treecorr.to_table(), tmp_path / "out.csv")
    back = tc.read(tmp_path / "out.csv")
    assert (mothers(back), by_name(back, "=x")) == (mothers(ds), by_name(ds, "=x"))


def test_the_guard_can_always_be_taken_off():
    rng = random.Random(0)
    for _ in range(5000):
        text = "".join(rng.choices("a'\"=-; \t\r\n", k=rng.randrange(7)))
        assert unguard(guard(text)) == text
