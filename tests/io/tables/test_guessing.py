"""Tables whose columns have plain names, read without options."""

import pandas as pd
import pytest
from tracker_files import mothers, notes, save

import treecorr_xr as tc

CELLS = pd.DataFrame({"cell": [1, 1, 2, 2, 3, 3], "mother": [0, 0, 1, 1, 1, 1]})
CELLS = CELLS.assign(frame=[0, 1, 2, 3, 2, 3], size=[3.0, 4, 2, 2.5, 1.5, 2.75])
NAMED = {"node": "cell", "parent": "mother", "time": "frame"}


@pytest.mark.parametrize(
    "names",
    [
        ("cell", "mother", "frame"),
        ("cell_id", "parent_id", "time_min"),
        ("id_cell", "id_par", "frames"),
        ("Track ID", "Mother ID", "Time (h)"),
        ("node", "parent", "t"),
    ],
)
def test_plain_names_are_taken_and_recorded(tmp_path, names):
    frame = CELLS.set_axis([*names, "size"], axis=1)
    path = save(tmp_path, "a.csv", "Day 1\n\n" + frame.to_csv(index=False))
    for ds in (tc.from_table(frame), tc.read(path)):
        assert ds.equals(tc.from_table(CELLS, **NAMED))
        assert ds.attrs == {"columns_taken": "node {!r}, parent {!r}, time {!r}".format(*names)}


def test_with_one_row_for_a_cell_a_time_is_a_measurement():
    ds = tc.from_table(CELLS[::2])
    assert "time" not in ds.dims and ds.frame.values.tolist() == [0, 2, 2]


def test_what_reads_by_the_default_names_is_not_guessed():
    frame = CELLS.rename(columns={"cell": "node", "mother": "parent"})
    for ds in (tc.from_table(frame[::2]), tc.from_table(frame, duplicates="mean")):
        assert "time" not in ds.dims and "columns_taken" not in ds.attrs


def test_ids_that_are_paths_are_read_as_such_beside_a_measurement_named_par():
    ds = tc.from_table(pd.DataFrame({"node": [1, 10, 11], "PAR": [0.5, 0.7, 0.9]}))
    assert mothers(ds) == {"1": None, "10": "1", "11": "1"}


def test_a_generation_alone_means_increments_and_says_so():
    ds = tc.from_table(CELLS[::2].assign(g=[0, 1, 1]), generation="g")
    assert "not linked by 'mother'" in notes(ds)
    assert ds.parent.values.tolist() == [-1, -1, -1]


def test_other_options_still_apply():
    both = pd.concat([CELLS.assign(well=well, minute=5 * CELLS.frame) for well in "AB"])
    ds = tc.from_table(both, lineage="well", time="minute")
    assert ds.equals(tc.from_table(both, lineage="well", **NAMED | {"time": "minute"}))


@pytest.mark.parametrize(
    "more",
    [{"track": 1}, {"label": list("aabbcc")}, {"id": 1 * CELLS.cell}, {"time": [0, 5] * 3}],
    ids=["two parents", "no parent is found", "the same ids", "ages"],
)
def test_a_column_that_gives_no_other_forest_is_no_rival(more):
    assert tc.from_table(CELLS.assign(**more)).columns_taken.count("'cell'") == 1
    assert tc.from_table(CELLS.assign(**more)).clock.max() == 3


@pytest.mark.parametrize(
    ("more", "other"),
    [
        ({"parent_id": [0, 0, 1, 1, 0, 0]}, "node='cell', parent='parent_id', time='frame'"),
        ({"time": [1, 0, 3, 2, 3, 2]}, "node='cell', parent='mother', time='time'"),
        ({"well": list("ABABAB")}, "time='frame', lineage='well'"),
    ],
)
def test_two_readings_are_refused_with_both_calls(tmp_path, command, more, other):
    path = save(tmp_path, "a.csv", CELLS.assign(**more).to_csv(index=False))
    with pytest.raises(tc.TreeDataError, match="2 ways") as error:
        tc.read(path)
    assert f"read({str(path)!r}, node='cell', parent='mother', time='frame')" in str(error.value)
    assert other in str(error.value)
    assert "--node cell --parent mother --time frame\n" in command("info", path)[2]


@pytest.mark.parametrize(
    ("cell", "mother", "message"),
    [
        ([1, 2, 3], [0, 1, 9], "No node has the id '9'"),
        ([1, 2, 3], [1, 1, 9], "No node has the id '9'"),
        ([1, 2, 3], [8, 1, 9], "No node has the id '8', '9'.*orphans='root'"),
        ([1, 2, 3], [3, 1, 2], "cycle"),
        ([1, 2, 3], [0, 0, 0], "No cell has its parent"),
        (range(1, 9), [0, 1, 0, 1, 1, 0, 1, 1], "would have 5 children"),
    ],
)
def test_a_guess_that_gives_no_lineages_is_refused(cell, mother, message):
    with pytest.raises(tc.TreeDataError, match=f"{message}.*node='cell', parent='mother'"):
        tc.from_table(pd.DataFrame({"cell": cell, "mother": mother}))


def test_ids_that_lack_a_mother_do_not_give_way_to_row_numbers():
    frame = pd.DataFrame({"id": range(1, 7), "cell": [1, 2, 4, 5, 6, 7], "x": range(6)})
    frame["mother"] = [0, 1, 2, 2, 3, 3]
    with pytest.raises(tc.TreeDataError, match=r"node='id'.*\n.*node='cell'.*orphans='root'"):
        tc.from_table(frame)
    with pytest.raises(tc.TreeDataError, match="No node has the id '3'"):
        tc.from_table(frame.assign(id=frame.cell))


def test_the_mother_of_the_only_founder_may_be_absent():
    ds = tc.from_table(CELLS.assign(mother=CELLS.mother.replace(0, 77)))
    assert mothers(ds) == {"1": None, "2": "1", "3": "1"}


@pytest.mark.parametrize(
    ("file", "names", "more"),
    [
        ("delta/AKS1095_TL01_10_c3.csv", ("id_cell", "id_par", "frames"), {}),
        ("realtrace/input.csv", ("cell_id", "parent_id", "time_min"), {"orphans": "root"}),
        ("mcf10a/MCF10A_EGF_1.csv", ("TID", "motherID", "tmin"), {}),
    ],
)
def test_real_tables(shared_data, file, names, more):
    named = dict(zip(NAMED, names, strict=True))
    assert tc.read(shared_data / file).equals(tc.read(shared_data / file, **named, **more))


def test_the_example(tmp_path):
    path = tc.write_examples(tmp_path)[0]
    assert tc.read(path).equals(tc.read(path, **NAMED))


def test_rows_that_may_be_detections_or_whole_cells():
    frame = pd.DataFrame({"id": range(1, 7), "parent_id": range(6), "t": range(6), "x": 1.5})
    with pytest.raises(tc.TreeDataError, match=r"detections=True.*only_child='division'"):
        tc.from_table(frame)
    assert tc.from_table(frame, detections=True).clock.values.tolist() == [[0, 1, 2, 3, 4, 5]]
    assert tc.from_table(frame, only_child="division").sizes["node"] == 6
    assert tc.from_table(frame.rename(columns={"t": "frame"})).sizes["node"] == 1
    assert tc.from_table(frame.assign(t=[0, 31, 55, 90, 112, 150])).sizes["node"] == 6
