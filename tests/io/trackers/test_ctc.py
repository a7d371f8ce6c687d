import numpy as np
import pandas as pd
import pytest
from tracker_files import MEASUREMENTS, MOVIE, TRACKS, by_name, cells, mothers, save, series

import treecorr_xr as tc


@pytest.fixture
def read(tmp_path):
    def run(tracks=TRACKS, measurements=MEASUREMENTS, **options):
        table = measurements and save(tmp_path, "areas.csv", measurements)
        return tc.read(save(tmp_path, "man_track.txt", tracks), measurements=table, **options)

    return run


def test_tracks_with_measurements(read):
    ds = read()
    assert cells(ds) == MOVIE
    assert by_name(ds, "clock") == {"1": (0, 1), "2": (2, 3, 4), "3": (2,), "5": (0, 1)}


def test_tracks_alone_from_their_folder(tmp_path):
    (tmp_path / "TRA").mkdir()
    save(tmp_path / "TRA", "man_track.txt", TRACKS.replace("\n", " \r\n"))
    assert mothers(tc.read(tmp_path)) == {"1": None, "2": "1", "3": "1", "5": None}


def test_measurements_in_a_frame_with_other_names_and_in_any_order(tmp_path):
    frame = pd.read_csv(save(tmp_path, "areas.csv", MEASUREMENTS))[::-1]
    frame.columns = ["mask", "slice", "AREA"]
    path = save(tmp_path, "res_track.txt", TRACKS)
    with pytest.raises(tc.TreeDataError, match="node="):
        tc.read_ctc(path, frame)
    with pytest.raises(tc.TreeDataError, match="time="):
        tc.read_ctc(path, frame, node="mask")
    assert cells(tc.read_ctc(path, frame, node="mask", time="slice")) == MOVIE


def test_one_measurement_for_each_track(read):
    ds = read("1 0 1 0\n2 2 2 1\n3 2 2 1\n", "label,x\n3,30\n1,10\n2,20\n")
    assert by_name(ds, "x") == {"1": 10, "2": 20, "3": 30}


def test_a_frame_without_a_measurement_is_missing(read):
    ds = read(measurements=MEASUREMENTS.replace("1,0,4.5\n", ""))
    np.testing.assert_equal(series(ds, "AREA")[0], (np.nan, 5.25))


def test_a_merge(read):
    with pytest.raises(tc.TreeDataError, match="'2', '3' merge into '4'"):
        read(TRACKS + "4 4 4 3\n")
    assert cells(read(TRACKS + "4 4 4 3\n", merges="longest")) == MOVIE


@pytest.mark.parametrize(
    ("line", "row", "message"),
    [
        ("6 1 2\n", "", "man_track.txt, line 6 is '6 1 2'"),
        ("6 3 2 0\n", "", "line 6.* last frame .no earlier"),
        ("6 3 4 9\n", "", "No node has the id '9', which is linked in line 6"),
        ("5 3 4 0\n", "", "'5' has two first frames"),
        ("", "9,0,1\n", "areas.csv.*no track with the label and frame of row 9"),
        ("", "5,2,1\n", "frame of row 9.*count the frames from 0"),
        ("", "5,1,1\n", "repeated in rows 8, 9.*duplicates="),
    ],
)
def test_faults(read, line, row, message):
    with pytest.raises(tc.TreeDataError, match=message):
        read(TRACKS + line, MEASUREMENTS + row)


def test_a_fifth_column_is_ignored(read):
    assert read(TRACKS.replace("\n", " 0.97\n")).identical(read())


def test_na_among_the_measurements(read):
    given = "1 0 0 0\n2 0 0 0\n", "label,site\n1,NA\n2,x\n"
    assert read(*given).site.values.tolist() == ["", "x"]
    assert read(*given, na="label").site.values.tolist() == ["NA", "x"]


def test_one_measurement_for_a_cell_that_was_lost_and_found(read):
    assert by_name(read(TRACKS, "label,x\n1,10\n4,20\n3,30\n5,1\n"), "x")["2"] == 20
