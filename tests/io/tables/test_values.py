"""Missing values, codes, totals, typos and letter case."""

import numpy as np
import pandas as pd
import pytest
from tracker_files import notes, save

import treecorr_xr as tc


@pytest.fixture
def read(tmp_path):
    """Read a file whose column x has these cells."""

    def run(cells, **options):
        rows = "".join(f"{k + 1},{k},{cell}\n" for k, cell in enumerate(cells))
        return tc.read(save(tmp_path, "a.csv", "node,parent,x\n" + rows), **options)

    return run


@pytest.mark.parametrize(
    ("cells", "missing"),
    [
        ([3.5, -999, 4e6, 0], [1]),
        ([-3.5, -9999, 2, -999.0, 1], [1, 3]),
        ([1.5, -99, 2, 9999], [1, 3]),
        ([-1200, -999, 40], []),
        ([-999, -800, 400], []),
        ([20, 300, 999], []),
        ([-99, 20, 300], []),
    ],
)
def test_a_code_is_missing_only_if_it_stands_apart(read, cells, missing):
    ds = read(cells)
    assert np.flatnonzero(ds.x.isnull()).tolist() == missing
    assert ("The code" in notes(ds)) == bool(missing)


@pytest.mark.parametrize(
    ("cells", "options", "labels"),
    [
        (["meat", "NA", "#N/A", "NaN", "none"], {}, ["meat", "", "", "", "none"]),
        (["EU", "NA", "N/A"], {}, ["EU", "NA", ""]),
        (["EU", "NA"], {"na": "missing"}, ["EU", ""]),
        (["meat", "NA"], {"na": "label"}, ["meat", "NA"]),
        (["NA", "EU"], {"lineage": "x", "no_parent": 1}, ["NA", "EU"]),
        (["glucose", "GLUCOSE", "glucose", "Glucose."], {}, ["glucose"] * 4),
        (["B2", "b2", "B2"], {"lineage": "x"}, ["B2"] * 3),
        (["AA", "Aa", "aa", "R", "r"], {}, ["AA", "Aa", "aa", "R", "r"]),
        (["WT"] * 10 + ["wt"], {}, ["WT"] * 11),
    ],
)
def test_labels(read, cells, options, labels):
    assert read(cells, **options).x.values.tolist() == labels


def test_a_frame_and_our_own_file_mean_na_as_text(tmp_path):
    frame = pd.DataFrame({"node": [1, 2], "parent": [0, 1], "site": ["NA", "x"]})
    ds = tc.from_table(frame)
    ds.treecorr.to_table().to_csv(path := tmp_path / "a.csv", index=False)
    assert ds.site.values.tolist() == tc.read(path).site.values.tolist() == ["NA", "x"]
    assert tc.from_table(frame, na="missing").site.values.tolist() == ["", "x"]


def test_a_categorical_column_stays_labels():
    frame = pd.DataFrame({"node": [1, 2], "parent": [0, 1], "dose": pd.Categorical([10, 20])})
    assert tc.from_table(frame).coords["dose"].values.tolist() == ["10", "20"]


def test_a_total_is_told_from_a_node_of_that_name(tmp_path):
    text = "x,cell,mother\n1,a,\n2,b,a\n3,Sum,a\n"
    assert tc.read(save(tmp_path, "a.csv", text)).sizes["node"] == 3
    assert tc.read(save(tmp_path, "a.csv", text + "6,Total,\n")).sizes["node"] == 3


def test_a_typo_is_told_from_a_level(read):
    assert "'1O' in row 4" in read([1, 2, "1O", 2, 1, 2]).x.not_numeric
    assert "'(2.5)'" in read([1.5, "(2.5)", "(0.3)", "(7.1)", 0.2]).x.not_numeric
    assert not read([0, 10, "control"] * 3).x.attrs


@pytest.mark.parametrize("label", ["Total", ""])
def test_a_row_of_sums_is_left_out(label):
    frame = pd.DataFrame(np.random.default_rng(0).normal(9, 1, (8, 2)), columns=["x", "y"])
    frame.insert(0, "cell", list("abcdefgh"))
    summed = frame.copy()
    summed.loc[8] = label, round(frame.x.sum(), 2), round(frame.y.sum(), 2)
    ds = tc.from_table(summed, chain=True)
    assert ds.equals(tc.from_table(frame, chain=True)) and "in row 8 were left out" in notes(ds)
