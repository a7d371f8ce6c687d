"""`tc.read` tells formats apart."""

import pytest
from tracker_files import (
    EMBRYO,
    TRACKS,
    mothers,
    save,
    session,
)

import treecorr_xr as tc

FAMILY = {"r": None, "a": "r", "b": "r"}


@pytest.mark.parametrize(
    ("content", "names"),
    [
        (session(), {"ID10", "ID12", "ID13", "ID20"}),
        (TRACKS, {"1", "2", "3", "5"}),
        (EMBRYO, {"ABa", "ABal", "ABar", "EMS", "MS", "E", "Ea"}),
        ("(a:1,b:2)r;\n", set(FAMILY)),
        ("#NEXUS\nbegin trees;\ntree t = [&R] (a,b)r;\nend;\n", set(FAMILY)),
        ("(um),node,parent\n1,r,\n2,a,r\n3,b,r\n", set(FAMILY)),
    ],
    ids=["trackmate", "ctc", "starrynite", "newick", "nexus", "table"],
)
def test_the_content_tells_the_format(tmp_path, content, names):
    assert set(tc.read(save(tmp_path, "data.xlsx", content.encode("utf-16"))).name.values) == names


def test_a_store(tmp_path):
    ds = tc.simulate(0.5, 3, seed=0)
    ds.treecorr.to_zarr(tmp_path / "lineages")
    assert tc.read(tmp_path / "lineages").x.values.tolist() == ds.x.values.tolist()


def test_a_named_parent_column_makes_any_table_a_plain_one(tmp_path):
    path = save(tmp_path, "a.csv", "cell,time,blot,up\nABa,1,0,\nEMS,2,0,ABa\n")
    assert mothers(tc.read(path))["EMS"] is None
    assert mothers(tc.read(path, node="cell", parent="up"))["EMS"] == "ABa"


def test_an_option_is_never_ignored(tmp_path):
    path = save(tmp_path, "movie.xml", session())
    with pytest.raises(ValueError, match=r"node= does not apply .* TrackMate"):
        tc.read(path, node="ID")
    with pytest.raises(ValueError, match="Did you mean 'merges'"):
        tc.read(path, merge="cut")
    with pytest.raises(ValueError, match="sep= does not apply"):
        tc.read(path, sep=";")


def test_what_is_no_data_file(tmp_path):
    with pytest.raises(FileNotFoundError):
        tc.read(tmp_path / "absent.csv")
    with pytest.raises(tc.TreeDataError, match="is empty"):
        tc.read(save(tmp_path, "spots.csv", ""), edges="edges.csv")
    with pytest.raises(tc.TreeDataError, match="is a folder"):
        tc.read(tmp_path)
