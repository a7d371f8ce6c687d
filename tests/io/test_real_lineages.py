"""The real files, against the angles that an independent implementation gives for them."""

import csv
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest
from tracker_files import by_name, mothers, series

import treecorr_xr as tc

EMBRYOS = ["celegans/CD20241009_JIM767_25_L1.csv", "celegans/CD20241010_JIM767_25_L2.csv"]
MCF10A = {"node": "TID", "parent": "motherID", "time": "tmin"}


def check(angle, degrees, n_used):
    assert float(angle) == pytest.approx(degrees, abs=1e-7, rel=0)
    assert int(angle.n_used) == n_used


def check_ecoli(ds):
    check(ds.treecorr.delta_theta("AREA", "PERIMETER"), 15.57723455, 523)
    check(ds.treecorr.delta_theta("AREA", "PERIMETER", division=False), 9.98640946, 381)


@pytest.mark.parametrize("name", ["trackmate.xml", "lineage.geff"])
def test_ecoli(shared_data, name):
    ds = tc.read(shared_data / "ecoli" / name)
    check_ecoli(ds)
    assert int(ds.n_obs.sum()) == 526
    assert int((ds.parent == -1).sum()) == 3
    assert (ds.AREA.units, ds.clock.units) == ("micrometer^2", "minute")


def test_ecoli_xml_and_geff_are_the_same_lineage(shared_data):
    xml, graph = (tc.read(shared_data / "ecoli" / f) for f in ("trackmate.xml", "lineage.geff"))
    common = sorted(xml.data_vars.keys() & graph.data_vars.keys())
    assert len(common) > 30
    assert xml[common].drop_vars(["ID", "track_name"]).equals(graph[common].drop_vars("detection"))


def test_ecoli_as_exported_tables(shared_data, tmp_path):
    session = ElementTree.parse(shared_data / "ecoli/trackmate.xml")
    for tag, name in (("Spot", "spots.csv"), ("Edge", "edges.csv")):
        pd.DataFrame(e.attrib for e in session.iter(tag)).to_csv(tmp_path / name, index=False)
    check_ecoli(tc.read(tmp_path / "spots.csv"))


def test_ecoli_as_a_table_of_detections(shared_data):
    session = ElementTree.parse(shared_data / "ecoli/trackmate.xml")
    spots = pd.DataFrame(spot.attrib for spot in session.iter("Spot"))
    frame = dict(zip(spots.ID, spots.FRAME.astype(int), strict=True))
    ends = [
        (edge.get("SPOT_SOURCE_ID"), edge.get("SPOT_TARGET_ID")) for edge in session.iter("Edge")
    ]
    spots["before"] = spots.ID.map({max(e, key=frame.get): min(e, key=frame.get) for e in ends})
    check_ecoli(tc.from_table(spots, node="ID", parent="before", detections=True))


def test_ecoli_survives_geff(shared_data, tmp_path):
    ds = tc.read(shared_data / "ecoli/trackmate.xml")
    ds = ds.drop_vars(list(ds.data_vars)[3:])
    ds.treecorr.to_geff(tmp_path / "out.geff")
    assert tc.read(tmp_path / "out.geff").identical(ds)


@pytest.mark.parametrize("name", ["ecoli/trackmate.xml", EMBRYOS[1]])
def test_a_lineage_survives_csv(shared_data, tmp_path, name):
    ds = tc.read(shared_data / name)
    ds.treecorr.to_table().to_csv(tmp_path / "out.csv", index=False)
    back = tc.read(tmp_path / "out.csv").treecorr.validate()
    numbers = list(ds.data_vars)
    assert back.drop_vars([*numbers, "ID"], errors="ignore").equals(
        ds.drop_vars([*numbers, "ID"], errors="ignore")
    )
    for key in numbers:
        np.testing.assert_allclose(back[key], ds[key], rtol=1e-12)


def test_ecoli_track_file(shared_data):
    path = shared_data / "ecoli/man_track.txt"
    tracks = np.loadtxt(path, int)
    rows = [(k, t, 1000 * k + t) for k, first, last, _ in tracks for t in range(first, last + 1)]
    ds = tc.read(path, measurements=pd.DataFrame(rows, columns=["label", "frame", "code"]))
    codes = [[code for code in row if code == code] for row in series(ds, "code")]
    assert sorted(code for row in codes for code in row if code > 0) == sorted(
        row[2] for row in rows
    )
    parent = dict(tracks[:, [0, 3]].tolist())
    last = {node: row[-1] // 1000 for node, row in zip(ds.node.values, codes, strict=True)}
    assert [last.get(p, 0) for p in ds.parent.values] == [parent[k] for k in ds.node.values]
    only_children = sum(list(parent.values()).count(label) == 1 for label in parent)
    assert ds.sizes["node"] == len(tracks) - only_children


def test_celegans(shared_data):
    ds = tc.read(shared_data / EMBRYOS[0])
    check(ds.treecorr.delta_theta("blot", "size"), 32.13049318, 22564)
    assert {name for name, mother in mothers(ds).items() if mother is None} == {
        "ABa",
        "ABp",
        "EMS",
        "P2",
    }
    with open(shared_data / EMBRYOS[0]) as stream:
        rows = sorted(csv.DictReader(stream), key=lambda row: int(row["time"]))
    expected = {}
    for row in rows:
        expected[row["cell"]] = (*expected.get(row["cell"], ()), float(row["blot"]))
    assert by_name(ds, "blot") == expected


def test_celegans_paired(shared_data):
    a, b = (tc.read(shared_data / name).mean("time") for name in EMBRYOS)
    both = tc.pair(a, b)
    check(both.treecorr.delta_theta("blot_a", "blot_b"), 11.83611303, 722)


def test_mcf10a(shared_data):
    ds = tc.read(shared_data / "mcf10a/MCF10A_EGF_1.csv", **MCF10A)
    check(ds.treecorr.delta_theta("xpixel", "ypixel"), 30.59159150, 2755)
    assert ds.sizes["node"] == 107
    assert {"generation_column", "lineage_column", "αdeg"} <= set(ds.data_vars)
    assert ds.treatment.dims == ("node",)


@pytest.mark.parametrize("form", ["german", "xlsx", "unicode text"])
def test_mcf10a_as_a_spreadsheet_saves_it(shared_data, tmp_path, form):
    frame = pd.read_csv(shared_data / "mcf10a/MCF10A_EGF_1.csv")
    frame = frame[[*MCF10A.values(), "xpixel", "ypixel"]].sample(frac=1, random_state=0)
    frame["xpixel"] /= 8  # This gives decimals, and leaves the angle as it is.
    path = tmp_path / "cells.xlsx"
    if form == "german":
        frame.to_csv(path, sep=";", decimal=",", encoding="utf-8-sig")
    elif form == "xlsx":
        frame.to_excel(path, startrow=3, index=False)
    else:
        frame.to_csv(path, sep="\t", encoding="utf-16", index=False)
    check(tc.read(path, **MCF10A).treecorr.delta_theta("xpixel", "ypixel"), 30.59159150, 2755)


def test_treeangle(shared_data):
    ds = tc.read(shared_data / "treeangle/treeangle_example.csv", generation="generation")
    check(ds.treecorr.delta_theta(increments="raw"), 21.29554681, 62)
