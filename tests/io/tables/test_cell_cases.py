"""The files of ../shared/cases/cells, each with the result that its README states."""

import numpy as np
import pandas as pd
import pytest
from tracker_files import by_name, mothers, notes, save

import treecorr_xr as tc

TRACKS = {"node": "track", "parent": "mother", "time": "frame"}
CELLS = TRACKS | {"node": "cell"}
BASE = (1.25115594, 20)


@pytest.fixture(autouse=True)
def among_the_cases(shared_data, monkeypatch):
    monkeypatch.chdir(shared_data.parent / "cases" / "cells")


def angle(ds, x="size", y="glow", **options):
    result = ds.treecorr.validate().treecorr.delta_theta(x, y, **options)
    return round(float(result), 8), int(result.n_used)


def shape(ds):
    """Count the trees and the nodes."""
    return int((ds.parent < 0).sum()), ds.sizes["node"]


@pytest.mark.parametrize(
    ("file", "options", "layout", "xy"),
    [
        ("base.csv", TRACKS, None, ()),
        ("padded.csv", TRACKS, None, ()),
        ("detections.csv", {"node": "spot", "parent": "prev"}, None, ()),
        ("detections.csv", {"node": "spot", "parent": "prev", "time": "frame"}, None, ()),
        ("ilastik.csv", {}, "ilastik", ()),
        ("ilastik.csv", {"node": "trackId", "parent": "parentTrackId"}, "ilastik", ()),
        ("cellprofiler.csv", {}, "CellProfiler", ()),
        ("pycellin_cells.csv", {"edges": "pycellin_links.csv"}, "pycellin", ()),
        ("pycellin_cells.csv", {}, "pycellin", ()),
        ("laptrack_tracks.csv", {"edges": "laptrack_split.csv"}, "laptrack", ()),
        ("laptrack_tracks.csv", {}, "laptrack", ()),
        ("mastodon-Spot.csv", {}, "Mastodon", ("Spot position X", "Spot position Y")),
        ("ultrack.csv", {}, "ultrack", "yx"),
        (
            "ultrack.csv",
            {"node": "track_id", "parent": "parent_track_id", "time": "t"},
            "ultrack",
            "yx",
        ),
        ("btrack.csv", {}, "btrack", "xy"),
    ],
)
def test_the_same_seven_cells(file, options, layout, xy):
    ds = tc.read(file, **options)
    assert (shape(ds), angle(ds, *xy), ds.attrs.get("layout")) == ((1, 7), BASE, layout)


def test_info_names_the_layout(command):
    status, out, _ = command("info", "cellprofiler.csv")
    assert status == 0 and "CellProfiler" in out


def test_the_parent_column_of_cellprofiler_is_not_hinted_and_not_taken_silently():
    with pytest.raises(tc.TreeDataError, match="CellProfiler") as error:
        tc.read("cellprofiler.csv", node="ObjectNumber")
    assert "Parent_Nuclei" not in str(error.value)
    with pytest.raises(tc.TreeDataError, match="Parent_ columns name other objects"):
        tc.read("cellprofiler.csv", node="ObjectNumber", parent="Parent_Nuclei", time="ImageNumber")


@pytest.mark.parametrize(("file", "tool"), [("mastodon-Link", "Mast"), ("pycellin_links", "pyc")])
def test_a_table_of_links_is_called_by_its_tool(file, tool):
    with pytest.raises(tc.TreeDataError, match=f"links of {tool}.*edges="):
        tc.read(f"{file}.csv")


def test_a_mother_who_keeps_her_id():
    ds = tc.read("mother_keeps_id.csv")
    assert (shape(ds), angle(ds, division=False)) == ((1, 15), (28.18555876, 75))
    assert angle(ds) == angle(tc.read("independent_growth.csv", **TRACKS))


def test_a_bud_starts_from_its_mother_as_she_was():
    ds = tc.read("budding.csv")
    assert mothers(ds)["11"] == mothers(ds)["1#2"] == "1"
    assert by_name(ds, "size")["1"] == (40.8, 44.1, 47.0)
    assert by_name(ds, "cell")["1#2"] == 1


def test_cell_acdc():
    ds = tc.read("acdc.csv")
    assert shape(ds) == (8, 24)
    assert {len(set(tree.Cell_ID.values)) for _, tree in ds.groupby("lineage")} == {2}
    assert angle(ds) == angle(tc.read("budding.csv"))
    assert shape(tc.read("acdc.csv", split_mothers=False)) == (8, 16)


def test_the_real_table_of_cell_acdc(shared_data):
    ds = tc.read(shared_data / "acdc/mother_and_bud.csv")
    assert "no later than their mothers are roots: '1'" in notes(ds)  # a bud in the first frame
    assert mothers(ds) == {"1": None, "2": None, "2#2": "2", "7": "2"}
    assert by_name(ds, "clock")["2#2"] == by_name(ds, "clock")["7"] == tuple(range(44, 59))


def test_a_mother_machine(command):
    files = "one_daughter_track.txt", "--measurements", "one_daughter_values.csv"
    assert shape(tc.read(files[0], measurements=files[2])) == (1, 6)
    assert shape(tc.read(files[0], measurements=files[2], only_child="gap")) == (1, 1)
    flags = "--no-division", "-x", "size", "-y", "glow"
    assert "21.08° from 30 " in command("angle", *files, *flags)[1]


@pytest.mark.parametrize(("only_child", "n"), [("division", 8), ("gap", 7), (None, 7)])
def test_one_option_for_an_only_child_in_a_table_and_in_a_track_file(tmp_path, only_child, n):
    frame = pd.read_csv("gap_child.csv")
    lines = frame.groupby("track").agg({"frame": ["min", "max"], "mother": "first"})
    tracks = save(tmp_path, "tracks.txt", lines.to_csv(sep=" ", header=False))
    as_tracks = tc.read(tracks, measurements=frame.drop(columns="mother"), only_child=only_child)
    as_table = tc.read("gap_child.csv", only_child=only_child, **TRACKS)
    assert shape(as_table) == (1, n) and as_table.equals(as_tracks)


def test_zero_as_no_mother():
    """Nothing in the file tells the two daughters of cell 0 from the two other founders."""
    with pytest.raises(tc.TreeDataError, match=r"no_parent='0'.*no_parent='none'"):
        tc.read("zero_is_a_cell.csv")
    assert shape(tc.read("zero_is_a_cell.csv", no_parent="none")) == (1, 21)
    ds = tc.read("zero_is_a_cell.csv", node="track", parent="mother", no_parent=0)
    assert ds.node.values[ds.parent < 0].tolist() == [0, 1, 4, 7, 14]
    frame = pd.read_csv("zero_is_a_cell.csv")
    frame.loc[[0, 7, 14], "mother"] = np.nan  # as the message advises
    assert shape(tc.from_table(frame, node="track", parent="mother")) == (3, 21)


@pytest.mark.parametrize(
    "options",
    [{}, {"lineage": "day"}, {"lineage": "day,position"}, TRACKS | {"duplicates": "mean"}],
)
def test_ids_that_start_anew_for_each_day_and_position(options):
    ds = tc.read("day_and_position.csv", **options)
    assert shape(ds) == (4, 12) and ds.day.dims == ds.position.dims == ("node",)
    assert angle(tc.read("day_and_position.csv", **TRACKS | {"node": "day,position,track"})) == (
        angle(ds)
    )


def test_a_family_that_is_named_once():
    ds = tc.read("family_once.xlsx", node="id", lineage="family")
    assert shape(ds) == (2, 14)
    assert ds.family.values.tolist() == ["A"] * 7 + ["B"] * 7


def test_a_header_that_is_longer_than_every_row():
    with pytest.raises(tc.TreeDataError, match="fewer cells than the header's 7"):
        tc.read("long_header.csv", node="ID", parent="Parent ID", time="Time", detections=True)


def test_no_step_is_taken_across_the_gap_before_late_daughters():
    assert angle(tc.read("offscreen.csv"))[1] == BASE[1] - 4
