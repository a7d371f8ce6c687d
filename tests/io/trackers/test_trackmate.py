import gzip

import numpy as np
import pytest
from tracker_files import (
    EDGES,
    MOVIE,
    SPOTS,
    by_name,
    cells,
    edges_table,
    save,
    series,
    session,
    spots_table,
)

import treecorr_xr as tc
from treecorr_xr import _progress


@pytest.fixture
def xml(tmp_path):
    return lambda content, **options: tc.read(save(tmp_path, "movie.xml", content), **options)


@pytest.fixture
def tables(tmp_path):
    def read(spots, edges, **options):
        return tc.read(
            save(tmp_path, "a.csv", spots), edges=save(tmp_path, "b.csv", edges), **options
        )

    return read


def test_a_session(xml):
    ds = xml(session())
    assert cells(ds) == MOVIE
    assert ds.node.values.tolist() == [10, 12, 13, 20]
    assert by_name(ds, "lineage") == {"ID10": 0, "ID12": 0, "ID13": 0, "ID20": 1}
    assert series(ds, "clock") == [(0, 5), (10, 15, 20), (10,), (0, 5)]
    assert series(ds, "ID") == [(10, 11), (12, -1, 14), (13,), (20, 21)]
    assert ds.AREA.attrs == {"long_name": "Area", "units": "µm^2"}
    assert ds.clock.units == "min"


@pytest.mark.parametrize(
    "content",
    [
        session().encode("utf-8-sig"),
        session().encode("utf-16"),
        session().replace("UTF-8", "ISO-8859-1").encode("latin-1"),
        gzip.compress(session().encode()),
        "\n " + session().replace("\n", "\r\n"),
        session(SPOTS[::-1], EDGES[::-1]),
        session(edges=[(b, a, track) for a, b, track in EDGES] + EDGES),
    ],
    ids=["mark", "UTF-16", "Latin-1", "gzip", "spaces", "order", "edges twice"],
)
def test_the_form_of_a_session_does_not_matter(xml, content):
    assert xml(content).identical(xml(session()))


def test_a_session_shows_progress_to_someone_who_watches(xml, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(_progress, "watched", lambda: True)
    xml(session())
    assert "Reading movie.xml" in capsys.readouterr().err


def test_spots_outside_the_visible_tracks_are_counted(xml):
    ds = xml(session([*SPOTS, (30, "", 0, 1.0)], visible=[0]))
    assert cells(ds) == {areas: rest for areas, rest in MOVIE.items() if areas != (7.5, 8.5)}
    assert ds.spots_left_out == 3


def test_without_a_frame_interval_the_clock_counts_frames(xml):
    ds = xml(session(interval=0))
    assert (series(ds, "clock")[1], ds.clock.units) == ((2, 3, 4), "frame")


def test_a_feature_that_a_spot_lacks_is_missing(xml):
    ds = xml(session().replace('AREA="4.5"', "").replace('AREA="8.5"', 'AREA="NaN"'))
    np.testing.assert_equal(series(ds, "AREA")[::3], [(np.nan, 5.25), (7.5, np.nan)])


def test_a_merge(xml):
    text = session(edges=[*EDGES, (13, 14, 0)])
    with pytest.raises(tc.TreeDataError, match="'12', '13' merge into '14'"):
        xml(text)
    assert cells(xml(text, merges="cut"))[(3.5,)] == (None, 1)
    assert cells(xml(text, merges="longest")) == MOVIE


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (session()[:900], "not well-formed XML.*line"),
        ('<?xml version="1.0"?><Tracks><particle/></Tracks>', "Use TrackMate's Save button"),
        (session(visible=[]), "no visible track"),
        (session(edges=[*EDGES, (14, 99, 0)]), "No detection has the id '99'"),
        (session(edges=[*EDGES, (12, 13, 0)]), "'12', '13' are linked in edge 5, but the second"),
        (session([*SPOTS, SPOTS[0]]), "'10' is repeated"),
    ],
    ids=["cut short", "tracks only", "filtered", "unknown spot", "same frame", "repeated spot"],
)
def test_a_faulty_session(xml, content, message):
    with pytest.raises(tc.TreeDataError, match="movie.xml.*" + message):
        xml(content)


@pytest.mark.parametrize("headers", [1, 2, 3, 4])
def test_exported_tables(tables, headers):
    ds = tables(spots_table(headers=headers), edges_table(headers=headers))
    assert cells(ds) == MOVIE
    assert series(ds, "clock") == [(0, 5), (10, 15, 20), (10,), (0, 5)]
    assert by_name(ds, "lineage") == {"ID10": 0, "ID12": 0, "ID13": 0, "ID20": 1}
    assert ds.AREA.attrs.get("units") == ("µm^2" if headers == 4 else None)


def test_tables_that_keep_only_the_header_of_names(tables):
    spots, edges = (text.split("\n") for text in (spots_table(), edges_table()))
    spots = [spots[1].replace("Label", "Quality"), *spots[4:]]
    assert cells(tables("\n".join(spots), "\n".join([edges[1], *edges[4:]])), "Area") == MOVIE


def test_tables_that_a_german_spreadsheet_saved_again(tables):
    german = [t.replace(",", ";").replace(".", ",") for t in (spots_table(), edges_table())]
    assert tables(*german).identical(tables(spots_table(), edges_table()))


def test_a_name_with_a_comma_needs_quotes(tables):
    with pytest.raises(tc.TreeDataError, match=r"row 7 has 8 cells.*put quotes"):
        tables(spots_table().replace("ID12", "AB, left"), edges_table())
    ds = tables(spots_table().replace("ID12", '"AB, left"'), edges_table())
    assert by_name(ds, "AREA")["AB, left"][::2] == (2.5, 3.5)


def test_the_scripted_export_has_its_own_mark_for_a_missing_value(tables):
    spots = spots_table([(10, 0, 0, "ø"), *SPOTS[1:], (30, "ø", 0, 1.0)])
    ds = tables(spots, edges_table())
    np.testing.assert_equal(series(ds, "AREA")[0], (np.nan, 5.25))
    assert ds.lineage.values.tolist() == [0, 0, 0, 1]


@pytest.mark.parametrize(
    ("spots", "edges"),
    [("day1_spots.csv", "day1_edges.csv"), ("Spots in tracks.csv", "Links in tracks.csv")],
)
def test_the_edges_are_found_beside_the_spots(tmp_path, spots, edges):
    path = save(tmp_path, spots, spots_table())
    with pytest.raises(tc.TreeDataError, match=r"has no links.*edges="):
        tc.read(path)
    links = save(tmp_path, edges, edges_table())
    assert cells(tc.read(path)) == MOVIE
    with pytest.raises(tc.TreeDataError, match="These are the edges"):
        tc.read(links)
