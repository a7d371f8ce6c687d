"""Tables without ids, in which each row is the daughter of the row before."""

import numpy as np
import pandas as pd
import pytest
from tracker_files import save

import treecorr_xr as tc

ROWS = pd.DataFrame({"fov": [1] * 8 + [2] * 4, "channel": [5] * 4 + [6] * 4 + [5] * 4})
ROWS["size"] = np.arange(12) + 0.5
LINKS = {(k + 0.5, k + 1.5) for k in range(11) if k % 4 < 3}
CHAIN = {"chain": True, "lineage": ["fov", "channel"]}


def links(ds):
    """Give the sizes of each mother and daughter."""
    born = ds.treecorr.validate().isel(node=ds.parent.values >= 0)
    return set(
        zip(ds["size"].sel(node=born.parent.values).values, born["size"].values, strict=True)
    )


def test_each_row_follows_the_one_before_in_its_lineage():
    ds = tc.from_table(ROWS, **CHAIN)
    assert links(ds) == LINKS
    assert ds.node_generation.values.tolist() == [0, 1, 2, 3] * 3
    assert ds.lineage.values[::4].tolist() == ["1/5", "1/6", "2/5"]
    assert list(ds.data_vars) == ["size"]


def test_lineages_may_take_turns():
    assert links(tc.from_table(ROWS.iloc[np.argsort(ROWS.index % 4)], **CHAIN)) == LINKS


def test_one_chain_whose_columns_have_the_names_of_roles():
    ds = tc.from_table(ROWS[["size"]].assign(node=7, parent=3), chain=True)
    assert ds.parent.values.tolist() == list(range(-1, 11))
    assert (ds.node_column == 7).all() and (ds.parent_column == 3).all()


def test_a_lineage_named_at_the_head_of_its_block(tmp_path):
    path = save(tmp_path, "a.csv", "trap,size\nA,1\n,2\nB,3\n,4\n")
    assert links(tc.read(path, chain=True, lineage="trap")) == {(1, 2), (3, 4)}
    with pytest.raises(tc.TreeDataError, match="'trap' has no id in row 4"):
        tc.read(save(tmp_path, "b.csv", "trap,size\nA,1\nA,2\n,3\n"), chain=True, lineage="trap")


def test_dashes_for_units_are_no_cell(tmp_path):
    ds = tc.read(save(tmp_path, "a.csv", "size,rate\n-,-\n1,5\n2,6\n"), chain=True)
    assert ds["size"].values.tolist() == [1, 2]


def test_an_excluded_row_breaks_its_chain():
    ds = tc.from_table(ROWS, exclude={"size": 1.5}, **CHAIN)
    assert links(ds) == LINKS - {(0.5, 1.5), (1.5, 2.5)}


def test_generations_order_the_rows_and_show_the_gaps():
    rows = ROWS.assign(g=ROWS.index % 4).drop(1)[::-1]
    ds = tc.from_table(rows, generation="g", **CHAIN)
    assert links(ds) == LINKS - {(0.5, 1.5), (1.5, 2.5)}
    assert links(tc.from_table(rows.rename(columns={"g": "Generation"}), **CHAIN)) == links(ds)
    with pytest.raises(tc.TreeDataError, match="Rows 4, 0 have the same lineage and 'g'"):
        tc.from_table(rows.drop(columns="channel"), chain=True, generation="g", lineage="fov")


def test_rows_that_were_sorted_by_birth_need_no_row_numbers():
    rows = ROWS.assign(birth_frame=20 * ROWS.index)[::-1].reset_index(drop=True)
    assert links(tc.from_table(rows.sort_values("birth_frame"), **CHAIN)) == LINKS


def test_saved_row_numbers_show_a_deleted_row(tmp_path):
    assert links(tc.read(save(tmp_path, "a.csv", ROWS.to_csv()), **CHAIN)) == LINKS
    ds = tc.read(save(tmp_path, "a.csv", ROWS.drop(1).to_csv()), **CHAIN)
    assert links(ds) == LINKS - {(0.5, 1.5), (1.5, 2.5)}


@pytest.mark.parametrize("other", [{"node": "size"}, {"time": "size"}, {"detections": True}])
def test_options_that_contradict_a_chain(other):
    with pytest.raises(ValueError, match="Give chain= or"):
        tc.from_table(ROWS, chain=True, **other)


def test_the_real_mother_machine(shared_data, command):
    path = shared_data / "mother_machine/glucose.txt"
    ds = tc.read(path, chain=True)
    assert (ds.sizes["node"], int((ds.parent < 0).sum())) == (12592, 327)
    born = ds.isel(node=ds.parent.values >= 0)
    halves = born.s_b_um_ss.values / ds.s_d_um_ss.sel(node=born.parent.values).values
    assert halves.mean() == pytest.approx(0.4944, abs=1e-4) and halves.std() < 0.025
    assert "327" in command("info", path, "--chain", "--lineage", "FOV_ID_ss,channel_ID_ss")[1]


@pytest.mark.parametrize("lineage", [None, "fov"])
def test_columns_of_places_tell_chains_apart(lineage):
    assert links(tc.from_table(ROWS, chain=True, lineage=lineage)) == LINKS


def test_a_label_that_returns_after_other_chains_starts_a_new_one():
    assert links(tc.from_table(ROWS.drop(columns="fov"), chain=True, lineage="channel")) == LINKS


def test_an_empty_row_breaks_a_chain_without_labels(tmp_path):
    path = save(tmp_path, "a.csv", "size,y\n1,2\n2,3\n,\n7,1\n8,2\n")
    assert links(tc.read(path, chain=True)) == {(1, 2), (7, 8)}
    path = save(tmp_path, "b.csv", "trap,size\nA,1\n\nA,2\nB,7\nB,8\n")
    assert links(tc.read(path, chain=True)) == {(1, 2), (7, 8)}


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        (ROWS.iloc[[0, 2, 1, 3]], "reordered: the numbers fall at row 1"),
        (ROWS[:4].assign(Gen=[1, 2, 4, 1]), "Rows 0, 3 have the same lineage and 'Gen'"),
        (ROWS[:4].assign(birth_time=[0, 30, 20, 50]), "row 2 is no daughter.*Sort the rows"),
        (ROWS[:4].assign(position=[3, 9, 4, 7]), "changes from row to row.*rename it"),
    ],
)
def test_a_row_that_may_follow_a_stranger_is_refused(rows, message):
    with pytest.raises(tc.TreeDataError, match=message):
        tc.from_table(rows, chain=True)
