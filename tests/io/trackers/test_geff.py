"""GEFF, checked against the `geff` package in both directions."""

import json
import shutil

import geff
import geff.convert
import networkx as nx
import numpy as np
import pytest
import zarr
from geff.core_io import read_to_memory, write_arrays
from geff.validate.data import ValidationConfig, validate_data
from geff_spec import Axis
from tracker_files import EDGES, MOVIE, SPOTS, cells, notes, save, series, session

import treecorr_xr as tc

pytestmark = pytest.mark.filterwarnings("ignore:.*Zarr V3 specification")
BOTH_FORMATS = pytest.mark.parametrize("zarr_format", [2, 3])
LINKS = [(min(a, b), max(a, b)) for a, b, _ in EDGES]


def written(path, links=LINKS, *, directed=True, axis=None, space=(), zarr_format=2, **props):
    """Have the `geff` package write the movie. A property is its values and its mask."""
    ids, _, frames, areas = map(np.array, zip(*SPOTS, strict=True))
    props = {"t": (frames, None), "AREA": (areas, None)} | props
    metadata = geff.GeffMetadata(
        directed=directed,
        axes=[] if axis is False else [Axis(name="t", type="time", **axis or {}), *space],
        node_props_metadata={},
        edge_props_metadata={},
    )
    write_arrays(
        path,
        ids.astype(np.uint64),
        {name: {"values": values, "missing": mask} for name, (values, mask) in props.items()},
        np.array(links, np.uint64),
        {},
        metadata,
        zarr_format=zarr_format,
    )
    return path


@BOTH_FORMATS
def test_reading_what_geff_wrote(tmp_path, zarr_format):
    second = np.arange(7) == 1
    path = written(
        tmp_path / "movie.geff",
        zarr_format=zarr_format,
        axis={"unit": "frame", "scale": 5, "scaled_unit": "minute", "offset": 1},
        count=(np.arange(7), second),
        phase=(np.array(["G1", "dummy", "S", "S", "G2", "G1", "G1"]), second),
        position=(np.arange(14.0).reshape(7, 2), second),
    )
    ds = tc.read(path)
    assert cells(ds) == MOVIE
    assert (series(ds, "clock")[1][::2], ds.clock.units) == ((11, 21), "minute")
    assert series(ds, "phase")[:2] == [("G1", ""), ("S", "", "G2")]
    np.testing.assert_equal(series(ds, "count")[:2], [(0, np.nan), (2, np.nan, 4)])
    np.testing.assert_equal(series(ds, "position_1")[:2], [(1, np.nan), (5, np.nan, 9)])


def with_metadata(path, change):
    group = zarr.open_group(path, mode="r+")
    change(metadata := group.attrs["geff"])
    group.attrs["geff"] = metadata
    return path


@pytest.mark.parametrize(
    ("axis", "values", "units"),
    [
        ({}, (2, 4), "inch"),
        ({"unit": "pixel"}, (2, 4), "pixel"),
        ({"unit": "pixel", "scale": 0.25, "scaled_unit": "micrometer"}, (0.5, 1), "micrometer"),
        ({"unit": "pixel", "scale": 0.25, "offset": 10}, (10.5, 11), None),
        ({"offset": 10}, (12, 14), "inch"),
    ],
)
def test_an_axis_has_its_scale_and_unit(tmp_path, axis, values, units):
    def inches(metadata):
        metadata["node_props_metadata"]["x"]["unit"] = "inch"

    space = [Axis(name="x", type="space", **axis)]
    path = written(tmp_path / "a.geff", space=space, x=(np.arange(7, dtype=np.uint8), None))
    ds = tc.read(with_metadata(path, inches))
    assert (series(ds, "x")[1][::2], ds.x.attrs.get("units")) == (values, units)


def test_a_unit_that_only_the_time_property_states(tmp_path):
    def minutes(metadata):
        metadata["node_props_metadata"]["t"]["unit"] = "minute"

    assert tc.read(with_metadata(written(tmp_path / "a.geff"), minutes)).clock.units == "minute"


def test_float32_times_keep_their_steps_beside_a_large_offset(tmp_path):
    frames = np.array([spot[2] for spot in SPOTS], np.float32)
    axis = {"scale": 30, "scaled_unit": "second", "offset": 1.7e9}
    path = written(tmp_path / "a.geff", axis=axis, t=(frames, None), late=(frames + 5, None))
    expected = (1.7e9 + 60, 1.7e9 + 120)
    assert series(tc.read(path), "clock")[1][::2] == expected
    assert series(tc.read(path, time="late"), "t")[1][::2] == expected


def test_a_scale_that_is_no_number(tmp_path):
    path = with_metadata(written(tmp_path / "a.geff"), lambda m: m["axes"][0].update(scale="nan"))
    with pytest.raises(tc.TreeDataError, match="'t' has no finite scale"):
        tc.read(path)


def test_time_directs_an_undirected_graph(tmp_path):
    links = [(a, b) for a, b, _ in EDGES]
    assert cells(tc.read(written(tmp_path / "a.geff", links, directed=False))) == MOVIE
    path = written(tmp_path / "b.geff", links, directed=False, axis=False)
    with pytest.raises(tc.TreeDataError, match=r"undirected.*time="):
        tc.read(path)
    assert cells(tc.read(path, time="t")) == MOVIE


def test_a_directed_graph_needs_no_time(tmp_path):
    assert cells(tc.read(written(tmp_path / "a.geff", axis=False))) == MOVIE


def test_a_merge(tmp_path):
    path = written(tmp_path / "a.geff", [*LINKS, (13, 14)])
    with pytest.raises(tc.TreeDataError, match="merge into '14'"):
        tc.read(path)
    assert cells(tc.read(path, merges="longest")) == MOVIE


def test_a_graph_inside_a_zarr_folder(tmp_path):
    zarr.create_group(tmp_path / "movie.zarr", zarr_format=2)
    written(tmp_path / "movie.zarr/tracks")
    assert cells(tc.read(tmp_path / "movie.zarr")) == MOVIE
    written(tmp_path / "movie.zarr/candidates")
    with pytest.raises(tc.TreeDataError, match="Give the path of one"):
        tc.read(tmp_path / "movie.zarr")


@pytest.mark.parametrize(
    ("array", "zarr_format"), [("edges/ids", 2), ("nodes/props/AREA/values", 3)]
)
def test_a_lost_array_is_an_error(tmp_path, array, zarr_format):
    path = written(tmp_path / "a.geff", zarr_format=zarr_format)
    shutil.rmtree(path / array)
    with pytest.raises(tc.TreeDataError, match=r"a.geff is damaged"):
        tc.read(path)


@pytest.mark.parametrize(
    "codecs",
    [
        {"compressor": {"id": "pickle"}},
        {"dtype": "|O", "filters": [{"id": "pickle"}]},
        {"dtype": "|O", "filters": [{"id": "vlen-utf8"}], "compressor": {"id": "pickle"}},
    ],
)
def test_a_pickled_array_is_not_loaded(tmp_path, monkeypatch, codecs):
    described = written(tmp_path / "a.geff") / "nodes/props/AREA/values/.zarray"
    described.write_text(json.dumps(json.loads(described.read_text()) | codecs))
    loaded = []
    monkeypatch.setattr("numcodecs.Pickle.decode", lambda *args: loaded.append(args))
    with pytest.raises(tc.TreeDataError, match="pickle"):
        tc.read(tmp_path / "a.geff")
    assert not loaded


@BOTH_FORMATS
def test_geff_reads_what_we_wrote(tmp_path, zarr_format):
    ds = tc.read(save(tmp_path, "movie.xml", session().replace('AREA="3.5"', "")))
    ds.treecorr.to_geff(path := tmp_path / "out.geff", zarr_format=zarr_format)
    assert zarr.open_group(path, mode="r").metadata.zarr_format == zarr_format
    geff.validate_structure(path)
    validate_data(read_to_memory(path), ValidationConfig(graph=True, lineage=True))
    graph, metadata = geff.read(path)
    assert [(axis.name, axis.unit) for axis in metadata.axes] == [("clock", "minute")]
    assert metadata.node_props_metadata["AREA"].unit == "µm^2"
    graph = nx.relabel_nodes(graph, dict(graph.nodes(data="ID")))
    # The skipped frame between 12 and 14 is a node without values.
    assert set(graph.edges) == {*LINKS, (12, -1), (-1, 14)} - {(12, 14)}
    assert dict(graph.nodes(data="AREA")) == {i: area for i, _, _, area in SPOTS} | {
        14: None,
        -1: None,
    }


@BOTH_FORMATS
def test_geff_accepts_a_tree_without_times_and_with_awkward_names(tmp_path, zarr_format):
    data = {"a/b": [1.0, 2, 3], "A/B": [4, 5, 6], "..": [True, False, True], "frame": [7, 8, 9]}
    ds = tc.from_parents([-1, 0, 0], data, name=["", "é", "NA"])
    ds.treecorr.to_geff(path := tmp_path / "out.geff", zarr_format=zarr_format)
    assert sorted(geff.read(path)[0].edges) == [(0, 1), (0, 2)]
    assert tc.read(path).identical(ds)


def test_links_that_another_program_changed_are_believed(tmp_path):
    tc.from_parents([-1, 0, 0], {"x": [1.0, 2, 3]}).treecorr.to_geff(path := tmp_path / "a.geff")
    zarr.open_array(path / "edges/ids", mode="r+")[:] = [[0, 1], [0, 1]]
    assert cells(tc.read(path), "x") == {(1, 2): (None, 1), (3,): (None, 1)}


def test_only_a_graph_is_replaced_and_only_on_request(tmp_path):
    ds = tc.from_parents([-1, 0], {"x": [1.0, 2]})
    path = written(tmp_path / "a.geff")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        ds.treecorr.to_geff(path)
    with pytest.raises(FileExistsError, match="Only a GEFF graph"):
        ds.treecorr.to_geff(tmp_path, overwrite=True)
    with pytest.raises(tc.TreeDataError, match="complex"):
        (ds * 1j).treecorr.to_geff(path, overwrite=True)
    assert cells(tc.read(path)) == MOVIE
    ds.treecorr.to_geff(path, overwrite=True)
    assert tc.read(path).identical(ds)
    assert list(tmp_path.iterdir()) == [path]


def test_names_that_windows_or_macos_cannot_give_to_folders(tmp_path):
    names = ["aux", "CON.1", "\xe9", "e\u0301", ".zattrs"]
    ds = tc.from_parents([-1, 0], {name: [k, 0.5] for k, name in enumerate(names)})
    ds.treecorr.to_geff(tmp_path / "a.geff")
    folders = {path.name for path in (tmp_path / "a.geff/nodes/props").iterdir()}
    assert {"%61ux", "%43ON.1", "\xe9", "e\u0301%", "%2Ezattrs"} <= folders
    assert tc.read(tmp_path / "a.geff").equals(ds)


@pytest.mark.parametrize(
    ("lost", "zarr_format"), [("nodes/props/x/values", 2), ("nodes/props/x/missing", 3)]
)
def test_a_chunk_lost_from_what_we_wrote_is_an_error(tmp_path, lost, zarr_format):
    ds = tc.from_parents([-1, 0, 0], {"x": [1.0, np.nan, 3], "zero": [0, 0, 0]})
    ds.treecorr.to_geff(path := tmp_path / "a.geff", zarr_format=zarr_format)
    assert tc.read(path).identical(ds)
    next(file for file in (path / lost).rglob("0*") if file.is_file()).unlink()
    with pytest.raises(tc.TreeDataError, match=f"a chunk of {lost} is lost"):
        tc.read(path)


def test_a_chunk_that_another_writer_left_out_is_noted(tmp_path):
    ds = tc.read(written(tmp_path / "a.geff", z=(np.zeros(7), None)))
    assert ds.z.max() == 0 and "z/values has chunks that are not stored" in notes(ds)


def convertible(text, settings):
    """Add the declarations that geff's converter needs, and the settings, to a session."""

    def declared(*names, isint):
        about = f'name="n" shortname="n" dimension="NONE" isint="{isint}"'
        return "".join(f'<Feature feature="{name}" {about} />' for name in names)

    edges = declared("SPOT_SOURCE_ID", "SPOT_TARGET_ID", isint="true") + "</EdgeFeatures>"
    tracks = f"<TrackFeatures>{declared('TRACK_ID', isint='true')}</TrackFeatures>"
    spots = declared("POSITION_Y", "POSITION_Z", isint="false") + "</SpotFeatures>"
    text = text.replace("</EdgeFeatures>", edges + tracks).replace("</SpotFeatures>", spots)
    text = text.replace('ROI_N_POINTS="1">0.5 0.5', 'POSITION_Y="0" POSITION_Z="0">')
    return text.replace("</TrackMate>", settings + "</TrackMate>")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_converted_trackmate_session_reads_like_its_xml(tmp_path):
    rule = '<Filter feature="NUMBER_SPOTS" value="3.5" isabove="true" />'
    settings = f"<Settings><TrackFilterCollection>{rule}</TrackFilterCollection></Settings>"
    text = session([*SPOTS, (30, "", 0, 1.0)], visible=[0])
    source = save(tmp_path, "movie.xml", convertible(text, settings))
    geff.convert.from_trackmate_xml_to_geff(source, path := tmp_path / "a.geff")
    ds = tc.read(path)
    assert cells(ds) == cells(tc.read(source)) != MOVIE and ds.spots_left_out == 3

    def other_filter(metadata):
        about = metadata["extra"]["other_trackmate_metadata"]
        about["settings"] = about["settings"].replace("NUMBER_SPOTS", "TRACK_MEAN_SPEED")

    with pytest.raises(tc.TreeDataError, match=r"by TRACK_MEAN_SPEED.*all_tracks=True"):
        tc.read(with_metadata(path, other_filter))
    assert cells(tc.read(path, all_tracks=True)) == MOVIE
