"""From the rows of a table to a forest."""

import numpy as np
import pandas as pd
import pytest
from tracker_files import DETECTIONS, MOVIE, by_name, cells, mothers, save, series

import treecorr_xr as tc


@pytest.fixture
def read(tmp_path):
    return lambda text, **options: tc.read_table(save(tmp_path, "cells.csv", text), **options)


def random_parents(rng, n):
    return [int(rng.integers(-1, k)) if k else -1 for k in range(n)]


@pytest.mark.parametrize("seed", range(6))
def test_rows_in_any_order_give_the_forest_that_made_them(seed):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(1, 40))
    parent = random_parents(rng, n)
    numbers = rng.choice(np.arange(1, 10**6), n, replace=False).tolist()
    ids = [numbers, list(map(float, numbers)), [f"c{k}" for k in numbers]][seed % 3]
    values = [tuple(rng.normal(size=rng.integers(1, 5)).tolist()) for _ in range(n)]
    rows = [
        (ids[k], ids[parent[k]] if parent[k] >= 0 else None, 2.5 * t - 4, value)
        for k in range(n)
        for t, value in enumerate(values[k])
    ]
    frame = pd.DataFrame(rows, columns=["id", "up", "t", "x"]).sample(frac=1, random_state=seed)
    generation = []
    for above in parent:
        generation.append(1 if above < 0 else generation[above] + 1)
    assert cells(tc.from_table(frame, node="id", parent="up", time="t"), "x") == {
        values[k]: (values[parent[k]] if parent[k] >= 0 else None, generation[k]) for k in range(n)
    }


@pytest.mark.parametrize(
    "mark", ["", "NA", "None", "nan", "5", "-1", "-999", "0", "0.0", "root", "Root"]
)
def test_ways_to_write_that_a_root_has_no_parent(read, mark):
    assert mothers(read(f"node,parent\n5,{mark}\n6,5\n")) == {"5": None, "6": "5"}


@pytest.mark.parametrize("mark", [None, np.nan, pd.NA, -1, 0, 5])
def test_ways_to_hold_that_a_root_has_no_parent(mark):
    ds = tc.from_table(pd.DataFrame({"node": [5, 6], "parent": [mark, 5]}))
    assert ds.node.values.tolist() == [5, 6]
    assert ds.parent.values.tolist() == [-1, 5]
    assert ds.node_generation.values.tolist() == [0, 1]


@pytest.mark.parametrize("name", ["0", "-1", "root", "NA"])
def test_a_root_mark_that_is_an_id_means_that_node(read, name):
    assert mothers(read(f"node,parent\n{name},\nb,{name}\n")) == {name: None, "b": name}


def test_ids_stay_distinct_and_intact(read):
    assert mothers(read("node,parent\n007,\n7,007\n8,7\n")) == {"007": None, "7": "007", "8": "7"}
    big = 2**53
    ds = read(f"node,parent\n{big},\n{big + 1},{big}\n{big + 2},{big + 1}\n")
    assert ds.node.values.tolist() == [big, big + 1, big + 2]
    assert ds.parent.values.tolist() == [-1, big, big + 1]
    huge = [str(2**70), str(2**70 + 1)]
    assert mothers(read("node,parent\n{0},\n{1},{0}\n".format(*huge)))[huge[1]] == huge[0]


def test_ids_in_other_columns_stay_distinct_and_intact(read):
    big = str(2**53 + 1)
    rows = f"a,,0,{big},007,01\na,,1,{big},007,02\nb,a,2,5,7,03\n"
    ds = read("node,parent,t,barcode,clone,count\n" + rows, time="t")
    assert by_name(ds, "barcode") == {"a": big, "b": "5"}
    assert by_name(ds, "clone") == {"a": "007", "b": "7"}
    assert by_name(ds, "count") == {"a": (1, 2), "b": (3,)}


def test_large_ids_survive_a_nullable_column():
    ids = [2**53 + 1, 2**53 + 2]
    frame = pd.DataFrame({"node": ids, "parent": pd.array([None, ids[0]], "Int64")})
    assert tc.from_table(frame).parent.values.tolist() == [-1, ids[0]]


def test_ids_that_a_float_has_rounded_are_refused(read):
    with pytest.raises(tc.TreeDataError, match="small enough to be exact"):
        tc.from_table(pd.DataFrame({"node": [2**53 + 1, 1], "parent": [np.nan, 2.0**53]}))
    with pytest.raises(tc.TreeDataError, match=r"1.23457E\+17' in row 2"):
        read("node,parent\n1.23457E+17,\n")


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("a,,1\nb,z,2", {}, r"No node has the id 'z', which is linked in row 3.*orphans='root'"),
        ("a,b,1\nb,a,2", {}, r"cycle through '[ab]', '[ab]'"),
        ("a,,1\nb,a,2\nb,a,3", {}, r"'b' is repeated in rows 3, 4.*time=.*duplicates="),
        ("a,,1\na,,1", {"time": "x"}, "'a' is repeated in rows 2, 3 at one time"),
        ("a,,1\nb,,1\nc,a,2\nc,b,3", {"time": "x"}, "'c' has two parents, 'a', 'b' in rows 4, 5"),
        ("a,,1\n,a,2", {}, "no id in row 3"),
        ("a,,1\nb,a,", {"time": "x"}, "no time in row 3"),
        ("a,,1\nb,a,2\nc,a,soon", {"time": "x"}, "'soon' in row 4"),
        ("a,,1\nb,a,2.5", {"generation": "x"}, "whole numbers from 0 up, but has 2.5 in row 3"),
        ("a,,1", {"parent": "parnet"}, "no column 'parnet' for the parent. Did you mean 'parent'"),
    ],
)
def test_a_broken_rule_names_the_file_and_the_rows(read, rows, options, message):
    with pytest.raises(tc.TreeDataError, match="cells.csv: .*" + message):
        read(f"node,parent,x\n{rows}\n", **options)


def test_orphans_can_be_roots(read):
    assert mothers(read("node,parent\na,z\nb,a\n", orphans="root")) == {"a": None, "b": "a"}


@pytest.mark.parametrize(("rule", "value"), [("first", 1), ("last", 4), ("mean", 2.5)])
def test_repeated_rows_can_be_combined(read, rule, value):
    ds = read("node,parent,t,x\na,,0,1\na,,1,9\na,,0,4\n", time="t", duplicates=rule)
    assert series(ds, "x") == [(value, 9)]


def test_text_among_numbers_is_an_error_once_the_column_is_used(read):
    ds = read("node,parent,x,y\na,,1,1\nb,a,#DIV/0!,2\nc,a,3,3\n")
    with pytest.raises(tc.TreeDataError, match=r"cells.csv.*'#DIV/0!' in row 3"):
        ds.treecorr.delta_theta("x", "y")


def test_text_that_is_constant_in_a_node_is_a_coordinate(read):
    text = "node,parent,t,drug,phase\na,,0,none,G1\na,,1,,S\nb,,0,EGF,G1\n"
    ds = read(text, time="t")
    assert by_name(ds, "drug") == {"a": "none", "b": "EGF"}
    assert by_name(ds, "phase") == {"a": ("G1", "S"), "b": ("G1",)}
    assert not ds.data_vars


def test_a_column_with_a_reserved_name_is_kept_apart(read):
    text = "id,up,time,generation,name,parent,node\n1,,7,40,Ann,x,3\n2,1,8,50,Bo,y,4\n"
    ds = read(text, node="id", parent="up")
    assert "time" not in ds.dims
    assert (mothers(ds), ds.node_generation.values.tolist()) == ({"1": None, "2": "1"}, [0, 1])
    kept = {key: ds[f"{key}_column"].values.tolist() for key in text.split("\n")[0].split(",")[2:]}
    assert kept == {
        "time": [7, 8],
        "generation": [40, 50],
        "name": ["Ann", "Bo"],
        "parent": ["x", "y"],
        "node": [3, 4],
    }


def test_ids_may_start_anew_in_each_lineage(read):
    text = "dish,node,parent,t,x\nA,1,0,0,1\nA,2,1,1,2\nB,1,0,0,3\nB,2,1,1,4\n"
    ds = read(text, time="t", lineage="dish")
    assert cells(ds, "x") == {(1,): (None, 1), (2,): ((1,), 2), (3,): (None, 1), (4,): ((3,), 2)}
    assert ds.dish.values.tolist() == ds.lineage.values.tolist() == ["A", "A", "B", "B"]


def test_generations_can_be_stated_or_shifted(read):
    text = "node,parent,g\na,,4\nb,a,6\n"
    assert by_name(read(text, generation="g"), "node_generation") == {"a": 4, "b": 6}
    assert by_name(read(text, root_generation=3), "node_generation") == {"a": 3, "b": 4}


def test_the_index_of_a_frame_can_hold_the_ids():
    frame = pd.DataFrame({"parent": [None, "a"]}, pd.Index(["a", "b"], name="cell"))
    assert mothers(tc.from_table(frame, node="cell")) == {"a": None, "b": "a"}


@pytest.mark.parametrize(
    "options",
    [
        {"paths": "heap", "parent": "parent"},
        {"merges": "cut"},
        {"orphans": "drop"},
        {"time_format": "%H"},
        {"node": "parent", "parent": "parent"},
    ],
)
def test_options_that_cannot_apply_are_refused(read, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        read("node,parent\n1,\n", **options)


@pytest.mark.parametrize(
    ("ids", "paths"),
    [
        (["1", "10", "11", "100", "101"], None),
        (["0", "00", "01", "000", "001"], None),
        (["a", "a.1", "a.10", "a.1.1", "a.1.2"], None),
        (["1", "1.1", "1.2", "1.1.1", "1.1.2"], "prefix"),
        (["1", "2", "3", "4", "5"], "heap"),
        (["3", "6", "7", "12", "13"], "heap"),
    ],
)
def test_ids_that_are_paths(read, ids, paths):
    ds = read("node,x\n" + "".join(f"{k},1\n" for k in reversed(ids)), paths=paths)
    assert mothers(ds) == dict(zip(ids, [None, ids[0], ids[0], ids[1], ids[1]], strict=True))
    assert by_name(ds, "node_generation") == dict(zip(ids, [0, 1, 1, 2, 2], strict=True))


def test_a_gap_in_paths_is_an_orphan(read):
    with pytest.raises(tc.TreeDataError, match="No node has the id '10'"):
        read("node,x\n1,0\n100,0\n", paths="prefix")
    ds = read("node,x\n1,0\n100,0\n", paths="prefix", orphans="root")
    assert by_name(ds, "node_generation") == {"1": 0, "100": 2}


LINKS = {"node": "spot", "parent": "previous", "detections": True}


@pytest.mark.parametrize("time", [None, "minute"])
def test_a_run_of_detections_is_one_node(read, time):
    ds = read(DETECTIONS, time=time, **LINKS)
    assert cells(ds) == MOVIE
    assert series(ds, "spot") == [(10, 11), (12, -1, 14) if time else (12, 14), (13,), (20, 21)]


@pytest.mark.parametrize("seed", range(4))
def test_detections_against_a_walk_along_the_links(seed):
    rng = np.random.default_rng(seed)
    previous = [k - 1 if rng.random() < 0.6 else p for k, p in enumerate(random_parents(rng, 60))]
    expected, todo = {}, [(k, None, 1) for k in range(60) if previous[k] < 0]
    while todo:
        first, mother, generation = todo.pop()
        run = [first]
        while previous.count(run[-1]) == 1:
            run.append(previous.index(run[-1]))
        expected[tuple(run)] = (mother, generation)
        todo += [(k, tuple(run), generation + 1) for k in range(60) if previous[k] == run[-1]]
    ids = np.append(rng.permutation(60), -1)
    frame = pd.DataFrame({"spot": ids[:60], "previous": ids[previous], "k": range(60)})
    assert cells(tc.from_table(frame.sample(frac=1, random_state=0), **LINKS), "k") == expected


def test_a_merge_is_an_error_unless_a_rule_is_chosen(read):
    text = "spot,previous,k\n1,,1\n2,,2\n3,2,3\n4,1,4\n4,3,4\n5,4,5\n"
    with pytest.raises(tc.TreeDataError, match=r"'1', '3' merge into '4'.*merges='cut'"):
        read(text, **LINKS)
    assert set(cells(read(text, merges="cut", **LINKS), "k")) == {(1,), (2, 3), (4, 5)}
    assert set(cells(read(text, merges="longest", **LINKS), "k")) == {(1,), (2, 3, 4, 5)}


def test_links_to_the_next_detection_are_refused(read):
    with pytest.raises(tc.TreeDataError, match="row 2, but the second is not later"):
        read("spot,previous,t\n1,2,0\n2,,1\n", time="t", **LINKS)


def test_a_cycle_of_detections_is_refused(read):
    with pytest.raises(tc.TreeDataError, match="cycle"):
        read("spot,previous\n1,2\n2,3\n3,1\n", **LINKS)


@pytest.mark.parametrize(
    ("earlier", "later", "minutes"),
    [
        ("9:30", "10:15", 45),
        ("09:30:00", "10:15:30", 45.5),
        ("11:30 AM", "1:00 PM", 90),
        ("23:30", "24:30", 60),
        ("2024-02-29 23:30", "2024-03-01T00:30:00", 60),
        ("2024-03-31 01:30+01:00", "2024-03-31 03:30+02:00", 60),
        ("31.01.2024 23:00", "01.02.2024 01:00", 120),
        ("1/31/2024", "2/1/2024", 1440),
        ("1/31/24", "2/1/24", 1440),
        ("31 Jan 2024", "1 Feb 2024", 1440),
        ("90 min", "2 h", 30),
    ],
)
def test_dates_and_clock_times_order_a_series(read, earlier, later, minutes):
    ds = read(f"node,parent,t,x\na,,{later},2\na,,{earlier},1\n", time="t")
    assert series(ds, "x") == [(1, 2)]
    assert np.diff(ds.clock.values[0]) / np.timedelta64(1, "m") == minutes


def test_a_date_that_could_be_two_is_refused(read):
    text = "node,parent,t,x\na,,01/02/2024,1\na,,02/01/2024,2\n"
    with pytest.raises(tc.TreeDataError, match=r"day and month is in doubt.*time_format="):
        read(text, time="t")
    assert series(read(text, time="t", time_format="%d/%m/%Y"), "x") == [(2, 1)]
    assert series(read(text, time="t", time_format="%m/%d/%Y"), "x") == [(1, 2)]


def test_a_year_of_two_digits_may_come_first(read):
    text = "node,parent,t,x\na,,24-01-31,1\na,,24-02-01,2\n"
    with pytest.raises(tc.TreeDataError, match="in doubt"):
        read(text, time="t")
    assert series(read(text, time="t", time_format="%y-%m-%d"), "x") == [(1, 2)]


def test_a_stopwatch_that_passes_the_hour_is_refused(read):
    with pytest.raises(tc.TreeDataError, match="'59:10' in row 2, which may be hours or minutes"):
        read("node,parent,t\na,,59:10\na,,1:00:10\n", time="t")


def test_times_of_day_that_pass_midnight_are_refused(read):
    with pytest.raises(tc.TreeDataError, match="pass midnight"):
        read("node,parent,t\na,,23:30\na,,23:50\na,,00:10\n", time="t")


def test_a_node_named_na_among_roots_marked_na_is_refused(read):
    with pytest.raises(tc.TreeDataError, match="A node is named 'NA'"):
        read("node,parent\nNA,NA\na,NA\n")


def test_serial_numbers_are_not_taken_for_paths(read):
    assert mothers(read("node,x\n1,0\n2,0\n3,0\n6,0\n7,0\n"))["7"] == "3"
    for ids in (range(1, 13), range(1, 16), [1, 2, 3, 4, 5, 7]):
        with pytest.raises(tc.TreeDataError, match=r"parent=.*paths='heap'"):
            read("node,x\n" + "".join(f"{k},0\n" for k in ids))
    with pytest.raises(tc.TreeDataError, match="perhaps 'ancestor'"):
        read("node,ancestor\n1,\n10,\n11,10\n")


def test_a_founder_whose_path_is_empty(read):
    ds = read("clone,path,life\n0,,35\n0,1,9\n0,0,8\n0,01,10\n", node="path", paths="prefix")
    assert mothers(ds) == {"": None, "1": "", "0": "", "01": "0"}


@pytest.mark.parametrize(("late", "twin"), [("007", "7"), ("1.10", "1.1"), ("NA", "x")])
def test_ids_that_numbers_would_spoil_far_down_a_file(read, late, twin):
    rows = "".join(f"{k},\n" for k in range(100, 400))
    found = mothers(read(f"node,parent\n{rows}{twin},100\n{late},{twin}\n"))
    assert (found[late], found[twin]) == (twin, "100")
