"""Edges, keys of several columns, excluded rows, and trees that do not halve."""

import numpy as np
import pandas as pd
import pytest
from tracker_files import DETECTIONS, MOVIE, by_name, cells, mothers, save, series

import treecorr_xr as tc


@pytest.fixture
def read(tmp_path):
    def run(text, edges=None, **options):
        edges = save(tmp_path, "edges.csv", edges) if isinstance(edges, str) else edges
        return tc.read(save(tmp_path, "cells.csv", text), edges=edges, **options)

    return run


def budding(rng):
    """Give each cell's mother, first frame and last frame. Mothers live on for a while, or not."""
    lives = [(0, 0, int(rng.integers(3, 12)))]
    for _ in range(rng.integers(1, 15)):
        mother = int(rng.integers(len(lives)))
        _, first, last = lives[mother]
        birth = int(rng.choice([t for t in range(first + 1, last + 2) if t != last]))
        lives.append((mother + 1, birth, birth + int(rng.integers(0, 9))))
    return dict(enumerate(lives, 1))


@pytest.mark.parametrize("only_child", ["division", "gap"])
@pytest.mark.parametrize("seed", range(4))
def test_split_mothers_against_a_walk_along_each_cell(tmp_path, seed, only_child):
    lives = budding(np.random.default_rng(seed))
    previous = {
        100 * cell + t: 100 * (cell if t > first else mother) + t - 1 if t else None
        for cell, (mother, first, last) in lives.items()
        for t in range(first, last + 1)
    }
    expected, todo = {}, [(100, None, 1)]
    while todo:
        first, mother, generation = todo.pop()
        run = [first]
        while len(after := [k for k, p in previous.items() if p == run[-1]]) == 1:
            if only_child == "division" and after[0] != run[-1] + 1:
                break
            run += after
        expected[tuple(run)] = (mother, generation)
        todo += [(k, tuple(run), generation + 1) for k in after]

    rows = [(k // 100, lives[k // 100][0], k % 100, k) for k in previous]
    frame = pd.DataFrame(rows, columns=["node", "parent", "t", "k"]).sample(frac=1, random_state=0)
    options = {"time": "t", "only_child": only_child}
    assert cells(tc.from_table(frame, **options), "k") == expected
    lines = "".join(f"{cell} {first} {last} {up}\n" for cell, (up, first, last) in lives.items())
    ds = tc.read_ctc(save(tmp_path, "tracks", lines), frame, node="node", **options)
    assert cells(ds, "k") == expected


def test_daughters_that_share_their_mothers_last_frame_do_not_split_her(read):
    text = "node,parent,t\na,,0\na,,1\nb,a,1\n"
    assert len(mothers(read(text + "c,a,1\n", time="t", split_mothers=True))) == 3
    assert mothers(read(text, time="t", split_mothers=True)) == {"a": None, "a#2": "a", "b": "a"}


def test_a_child_that_overlaps_bridges_no_gap(read):
    with pytest.raises(tc.TreeDataError, match=r"row 4 begins before.*split_mothers="):
        read("node,parent,t\na,,0\na,,2\nb,a,1\n", time="t", only_child="gap", split_mothers=False)


def test_ages_are_no_overlap(read):
    rows = "".join(f"{k},{k // 2},{age}\n" for k in range(1, 8) for age in range(k == 1, 4))
    assert read("node,parent,age\n" + rows, time="age").sizes["node"] == 7


def test_times_that_may_be_ages_are_not_taken_for_mothers_who_live_on(read):
    rows = "".join(f"{k},{k // 2},{t}\n" for k in range(1, 16) for t in range(k % 3, 6))
    assert read("node,parent,age\n" + rows, time="age").sizes["node"] == 15
    with pytest.raises(tc.TreeDataError, match="If the times are ages"):
        read("node,parent,t\n" + rows)


NODES = "cell,t,x\n0,0,1\n0,1,2\n1,2,3\n2,2,4\n"
FAMILY = {"0": None, "1": "0", "2": "0"}


@pytest.mark.parametrize(
    ("edges", "options"),
    [
        ("source,target\n0,1\n0,2\n", {}),
        ("Child;Parent\n1.0;0.0\n2;0\n2;0\n0;\n", {}),
        ("a,b\n1,0\n2,0\n", {"source": "b", "target": "a"}),
        (pd.DataFrame({"mother": [0, 0], "daughter": [1.0, 2.0]}), {}),
        ({1: [0], 2: 0}, {}),
    ],
)
def test_a_table_of_nodes_with_a_table_of_edges(read, edges, options):
    assert mothers(read(NODES, edges, node="cell", time="t", **options)) == FAMILY


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ("a,b\n0,1\n", "source="),
        ("source,target\n0,1\n9,2\n", "No node has the id '9', which is linked in row 3"),
        ("source,target\n1,0\n2,0\n", "'0' has two parents, '1', '2' in rows 2, 3"),
    ],
)
def test_faults_of_edges(read, edges, message):
    with pytest.raises(tc.TreeDataError, match="edges.csv: .*" + message):
        read(NODES, edges, node="cell", time="t")


@pytest.mark.parametrize("edges", ['""\n', "source,target\n", pd.DataFrame()])
def test_edges_without_rows(read, edges):
    assert set(mothers(read(NODES, edges, node="cell", time="t")).values()) == {None}


def test_edges_between_detections_may_point_either_way(read):
    spots = DETECTIONS.replace("previous", "unused")
    edges = "from,to\n10,11\n12,11\n11,13\n14,12\n20,21\n"
    assert cells(read(spots, edges, node="spot", time="minute", detections=True)) == MOVIE


@pytest.mark.parametrize("key", [{"node": "id", "lineage": "well"}, {"node": ["well", "id"]}])
def test_edges_where_ids_start_anew(read, key):
    text = "well,id,x\nA,1,1\nA,2,2\nB,1,3\nB,2,4\n"
    ds = read(text, "well,source,target\nA,1,2\nB,2,1\n", **key)
    assert (ds.x.values.tolist(), ds.parent.values.tolist()) == ([1, 2, 3, 4], [-1, 0, 3, -1])
    with pytest.raises(tc.TreeDataError, match="'well'"):
        read(text, "source,target\n1,2\n", **key)


def test_the_parts_of_a_key_never_run_together(read):
    text = "a,b,pa,pb\nx/y,z,,\nx,y/z,x/y,z\n1,11,0,0\n11,1,1,11\n"
    assert mothers(read(text, node="a,b", parent=["pa", "pb"])) == {
        r"x\/y/z": None,
        r"x/y\/z": r"x\/y/z",
        "1/11": None,
        "11/1": "1/11",
    }


def test_a_comma_may_be_part_of_a_columns_name(read):
    assert mothers(read('"id, new",parent\na,\nb,a\n', node="id, new")) == {"a": None, "b": "a"}


@pytest.mark.parametrize("mark", ["", "0", "-1"])
def test_a_parent_that_is_stated_once(read, mark):
    text = f"node,parent,t,x\n1,{mark},0,1\n2,1,1,2\n2,{mark},2,3\n3,1,1,4\n"
    assert mothers(read(text, time="t")) == {"1": None, "2": "1", "3": "1"}
    assert mothers(read(text, time="t", exclude={"x": 2}))["2"] == "1"
    with pytest.raises(tc.TreeDataError, match="two parents"):  # Then the id was used again.
        read(text + "3,1,2,5\n", time="t")


def test_a_lineage_that_only_founders_state_holds_for_their_trees(read):
    ds = read("dish,node,parent\nA,a,\nB,b,\n,c,a\n,d,b\n", lineage="dish")
    assert by_name(ds, "lineage") == {"a": "A", "c": "A", "b": "B", "d": "B"}


def test_a_lineage_that_is_missing_here_and_there_is_not_filled_in(read):
    with pytest.raises(tc.TreeDataError, match="'dish' has no id in row 4"):
        read("dish,node,parent\nA,1,\nB,1,\n,2,1\nA,3,1\n", lineage="dish")


FLAGGED = "node,parent,dead,well\na,,0,B2\nb,a,TRUE,B2\nc,b,0,B2\nd,,1.0,B3\ne,,,B4\n"


@pytest.mark.parametrize(
    ("exclude", "left"),
    [
        ({"dead": True}, "ace"),
        ("Dead=1", "ace"),
        ("dead=", "abcd"),
        ("dead=2", "abcde"),
        ("well=b4", "abcd"),
        ({"well": ["B3", "B4"]}, "abc"),
        (["well=B4", "dead=1"], "ac"),
    ],
)
def test_rows_can_be_excluded(read, exclude, left):
    ds = read(FLAGGED, exclude=exclude)
    assert (sorted(ds.name.values), ds.rows_left_out) == (list(left), 5 - len(left))
    assert mothers(ds)["c"] == ("b" if "b" in left else None)


def test_an_exclusion_that_cannot_be_meant(read):
    for rule in ("well=B9", "dead=yes"):
        with pytest.raises(tc.TreeDataError, match="No row has"):
            read(FLAGGED, exclude=rule)
    with pytest.raises(tc.TreeDataError, match="Nothing is left"):
        read(FLAGGED, exclude={"well": ["B2", "B3", "B4"]})
    with pytest.raises(ValueError, match="takes column=value"):
        read(FLAGGED, exclude="dead")


LINKS = {"node": "spot", "parent": "previous", "detections": True}


def test_a_division_stays_one_when_a_daughter_is_excluded(read):
    assert cells(read(DETECTIONS, exclude={"spot": [13, 20]}, **LINKS)) == {
        (4.5, 5.25): (None, 1),
        (2.5, 3.5): ((4.5, 5.25), 2),
        (8.5,): (None, 1),
    }


def test_a_movie_with_the_same_ids_can_be_excluded(read):
    text = "spot,previous,movie,x\n1,,a,1\n2,1,a,2\n1,,b,3\n3,1,b,4\n"
    assert series(read(text, exclude="movie=b", **LINKS), "x") == [(1, 2)]


def test_rows_that_pad_each_cell_to_one_age_are_trimmed(read):
    text = "node,parent,age,well,x\n1,,0,A,1\n1,,1,A,2\n1,,2,A,\n2,1,0,A,3\n2,1,1,A,\n2,1,2,A,\n"
    ds = read(text, time="age")
    assert (series(ds, "x"), ds.rows_left_out) == ([(1, 2), (3,)], 3)


@pytest.mark.parametrize(
    "rows",
    [
        "1,,0,1,\n1,,1,2,5\n2,1,2,3,\n2,1,3,4,6",  # Only one variable is missing at birth.
        "1,,0,1,1\n1,,1,,\n1,,2,,\n1,,3,2,2\n1,,4,,\n2,1,5,3,3",  # Frames are often not measured.
    ],
)
def test_missing_values_at_a_division_are_no_padding(read, rows):
    assert read("node,parent,t,x,y\n" + rows, time="t").n_obs.sum() == rows.count("\n") + 1


@pytest.mark.parametrize(
    "options",
    [
        {"split_mothers": True},
        {"only_child": "gap"},
        {"only_child": "gap", "time": "t", "generation": "t"},
        {"only_child": "division", "detections": True},
        {"source": "a", "target": "b"},
        {"edges": {2: 1}, "parent": "parent"},
        {"time": "t,node"},
    ],
)
def test_options_that_cannot_apply_are_refused(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read("node,parent,t\n1,,0\n2,1,1\n", **options)


SISTERS = pd.DataFrame({"node": [4, 5, 6, 8, 9], "parent": [2, 2, 3, 4, 4]})


@pytest.mark.parametrize(
    ("frame", "options", "parents"),
    [
        (SISTERS, {}, [2, 4, 4, 2, -1]),
        (SISTERS.astype(str) + "c", {}, [5, 0, 0, 5, -1]),
        (
            SISTERS[["node"]],
            {"edges": SISTERS, "source": "parent", "target": "node"},
            [2, 4, 4, 2, -1],
        ),
        (pd.DataFrame({"node": [1, 4, 5, 6]}), {"paths": "heap"}, [-1, 2, 2, -1]),
        (SISTERS, {"exclude": {"node": 4}}, [-1, -1, 4, 4]),
        (SISTERS.assign(parent=99), {}, [-1] * 5),
        (pd.DataFrame({"node": 4, "parent": 2, "d": [1, 2]}), {"lineage": "d"}, [-1, -1]),
    ],
)
def test_sisters_whose_mother_is_absent_stay_sisters(frame, options, parents):
    assert tc.from_table(frame, orphans="root", **options).parent.values.tolist() == parents


def test_a_mother_and_daughter_in_the_same_frames_are_not_laid_end_to_end(read):
    text = "node,parent,frame\n" + "".join(f"a,,{t}\nb,a,{t}\n" for t in range(4))
    with pytest.raises(tc.TreeDataError, match=r"split_mothers=True.*split_mothers=False"):
        read(text)
    assert mothers(read(text, split_mothers=False))["b"] == "a"
    assert mothers(read(text, split_mothers=True))["b"] is None


def test_only_children_after_skipped_frames_where_there_are_no_sisters(read):
    def chain(*births):
        rows = (f"{k + 1},{k},{birth + t}\n" for k, birth in enumerate(births) for t in range(3))
        return "node,parent,t\n" + "".join(rows)

    assert read(chain(0, 3, 6, 11)).sizes["node"] == 4
    with pytest.raises(tc.TreeDataError, match=r"only_child='gap'.*only_child='division'"):
        read(chain(0, 5, 10))


def wells(shift):
    """Make two wells that use the same ids. The second was filmed `shift` later."""
    rows = [
        (cell, cell // 2, 3 * (cell > 1) + t + shift * k, t * cell, well)
        for k, well in enumerate("AB")
        for cell in (1, 2, 3)
        for t in range(3)
    ]
    return pd.DataFrame(rows, columns=["node", "parent", "t", "area", "well"])


@pytest.mark.parametrize("rows", [wells(10), wells(1.5), wells(10).drop(columns="well")])
def test_ids_that_are_used_again_are_not_taken_for_mothers_who_live_on(rows):
    with pytest.raises(tc.TreeDataError, match=r"start anew in each movie, give lineage="):
        tc.from_table(rows, time="t")


def test_wells_that_are_filmed_at_the_same_times_tell_the_ids_apart():
    assert tc.from_table(wells(0), time="t").well.values.tolist() == list("AAABBB")
