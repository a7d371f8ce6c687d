"""One made-up movie, in the forms in which the trackers write it."""

import h5py
import numpy as np
import pandas as pd
import pytest
from tracker_files import LAYOUTS, MOVIE, by_name, cells, save

import treecorr_xr as tc


def saved(folder, layout):
    return [save(folder, name, text) for name, text in LAYOUTS[layout].items()]


def check(ds, layout, left_out):
    area = "unnamed_11" if "unnamed_11" in ds else "AREA"
    assert cells(ds, area) == MOVIE
    assert (ds.layout, ds.rows_left_out) == (layout.partition(",")[0], left_out)
    return ds


SPARE_ROWS = {"ilastik": 1, "CellProfiler": 1, "Mastodon": 1, "Cell-ACDC": 2, "btrack": 1}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_files_need_no_options(tmp_path, layout):
    check(tc.read(saved(tmp_path, layout)[0]), layout, SPARE_ROWS.get(layout, 0))


@pytest.mark.parametrize("layout", sorted(LAYOUTS.keys() - {"Mastodon", "btrack", "molyso"}))
def test_frames_need_no_options(tmp_path, layout):
    nodes, *edges = map(pd.read_csv, saved(tmp_path, layout))
    options = {"edges": edges[0]} if edges else {}
    check(tc.from_table(nodes[::-1], **options), layout, SPARE_ROWS.get(layout, 0))


def test_mastodon_keeps_names_and_units(tmp_path):
    ds = tc.read(saved(tmp_path, "Mastodon")[0])
    assert by_name(ds, "Spot position X")["ABa"][::2] == (3, 3.5)
    assert ds["Spot position X"].units == "um"


def test_older_mastodon_calls_its_tables_vertices_and_edges(tmp_path):
    for path, word in zip(saved(tmp_path, "Mastodon"), ("vertices", "edges"), strict=True):
        path.rename(tmp_path / f"table-{word}.csv")
    assert cells(tc.read(tmp_path / "table-vertices.csv")) == MOVIE


def test_laptrack_keeps_the_name_of_the_frame_column(tmp_path):
    path = saved(tmp_path, "laptrack")[0]
    path.write_text(path.read_text().replace("frame", "t"))
    check(tc.read(path), "laptrack", 0)


def test_links_that_are_not_beside_the_cells_are_asked_for(tmp_path):
    saved(tmp_path, "pycellin")[1].unlink()
    with pytest.raises(tc.TreeDataError, match=r"table of pycellin.*edges="):
        tc.read(tmp_path / "cells.csv")


def test_napari_tracks_take_their_graph(tmp_path):
    frame = pd.read_csv(saved(tmp_path, "ultrack")[0]).drop(columns="parent_track_id")
    check(tc.from_table(frame, edges={2: [1], 3: [1]}), "napari tracks", 0)
    assert (tc.from_table(frame).parent == -1).all()
    with pytest.raises(tc.TreeDataError, match="parent="):
        tc.from_table(frame.assign(mother=0))


def test_positions_of_cell_acdc_are_movies(tmp_path):
    one = pd.read_csv(saved(tmp_path, "Cell-ACDC, symmetric")[0])
    both = pd.concat({"Position_1": one, "Position_2": one}, names=["Position_n", None])
    assert tc.from_table(both).Position_n.values.tolist() == ["Position_1"] * 4 + ["Position_2"] * 4


def test_two_trackings_of_cellprofiler_are_not_chosen_between(tmp_path):
    frame = pd.read_csv(saved(tmp_path, "CellProfiler")[0])
    with pytest.raises(tc.TreeDataError, match="several trackings"):
        tc.from_table(frame.assign(TrackObjects_ParentImageNumber_50=0))


def test_cellprofiler_without_the_parents_image_where_a_gap_was_closed(tmp_path):
    frame = pd.read_csv(saved(tmp_path, "CellProfiler")[0])
    frame = frame.drop(columns="TrackObjects_ParentImageNumber")
    with pytest.raises(tc.TreeDataError, match="parent of row 7 is not in the image before"):
        tc.from_table(frame)
    frame = pd.read_csv(saved(tmp_path, "CellProfiler, without the parent's image")[0])
    with pytest.raises(tc.TreeDataError, match=r"If gaps were closed.*ParentImageNumber"):
        tc.from_table(frame.drop(columns="TrackObjects_Label_50"))


def test_mastodon_with_tags_that_are_named_by_numbers(tmp_path):
    for path in saved(tmp_path, "Mastodon"):
        lines = path.read_text().splitlines()
        tags = ["clone,clone", "1,2", ",", *["1,0"] * len(lines)]
        path.write_text("".join(f"{a},{b}\n" for a, b in zip(lines, tags, strict=False)))
    ds = tc.read(tmp_path / "movie-Spot.csv")
    assert cells(ds) == MOVIE and (ds["clone 1"].max(), ds["clone 2"].max()) == (1, 0)


@pytest.mark.parametrize("named", [{}, {"node": "trackId", "parent": "parentTrackId"}])
def test_the_zeros_of_a_resolved_merger_are_no_measurements(tmp_path, named):
    text = (
        "frame,labelimageId,trackId,lineageId,parentTrackId,mergerLabelId,size,glow,"
        "SquaredDistances_0\n0,1,2,2,0,0,5,0,1\n1,4,2,2,0,3,6,0,9999\n2,1,2,2,0,0,7,9,2\n"
    )
    ds = tc.read(save(tmp_path, "a.csv", text), time="frame", **named)
    np.testing.assert_equal(ds["size"].values, [[5, 6, 7]])
    np.testing.assert_equal(ds.glow.values, [[0, np.nan, 9]])
    np.testing.assert_equal(ds.SquaredDistances_0.values, [[1, np.nan, 2]])


@pytest.fixture
def hdf5(tmp_path):
    """btrack's file of the movie, with a dummy in the skipped frame and an object in no track."""
    with h5py.File(path := tmp_path / "movie.h5", "w") as root:
        objects, tracks = (root.create_group(f"{g}/obj_type_1") for g in ("objects", "tracks"))
        objects["coords"] = np.outer(np.float32([0, 0, 1, 1, 2, 2, 3, 4]), [1, 2, 3, 0, 0])
        objects["properties/AREA"] = np.float32([4.5, 7.5, 5.25, 8.5, 2.5, 2.75, 99, 3.5])
        objects["properties/axes"] = np.ones((8, 2))
        tracks["tracks"] = [0, 2, 4, -1, 7, 5, 1, 3]
        tracks["map"] = np.uint32([[0, 2], [2, 5], [5, 6], [6, 8]])
        tracks["LBEPR"] = [[1, 0, 1, 1, 1], [2, 2, 4, 1, 1], [3, 2, 2, 1, 1], [4, 0, 1, 4, 4]]
    return path


def test_the_hdf5_file_of_btrack(hdf5):
    ds = check(tc.read(hdf5), "btrack", 2)
    assert by_name(ds, "y")["2"][::2] == (6, 12) and "axes_1" in ds


def test_an_hdf5_file_whose_tracks_were_numbered_anew(hdf5):
    with h5py.File(hdf5, "a") as root:
        root["tracks/obj_type_1/tracks"][...] = [0, 1, 2, -1, 3, 4, 5, 6]
    with pytest.raises(tc.TreeDataError, match="objects of other frames"):
        tc.read(hdf5)


def test_an_hdf5_file_with_two_types_of_object(hdf5):
    with h5py.File(hdf5, "a") as root:
        root["tracks"].create_group("obj_type_2")
    with pytest.raises(tc.TreeDataError, match="tree="):
        tc.read(hdf5)
    check(tc.read(hdf5, tree="obj_type_1"), "btrack", 2)


@pytest.mark.parametrize(
    ("coords", "message"),
    [
        ({"shape": (10**9, 5), "dtype": "f4", "chunks": (99, 5)}, "The limits are"),
        ({"shape": (8, 5), "dtype": "f4", "external": "other.bin"}, "stored in this file"),
        ({"data": np.zeros((3, 5))}, "damaged HDF5 file"),
    ],
)
def test_an_hdf5_file_that_cannot_be_read(hdf5, coords, message):
    with h5py.File(hdf5, "a") as root:
        del root["objects/obj_type_1/coords"]
        root.create_dataset("objects/obj_type_1/coords", **coords)
    with pytest.raises(tc.TreeDataError, match="movie.h5.*" + message):
        tc.read(hdf5)


def test_naming_a_trackers_columns_changes_nothing(tmp_path):
    path = saved(tmp_path, "btrack")[0]
    assert tc.read(path, node="ID", parent="parent", time="t").identical(tc.read(path))
