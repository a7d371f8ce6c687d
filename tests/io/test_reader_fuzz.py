"""Damaged files give a valid dataset or a TreeDataError, and nothing else.

Set FUZZ_ROUNDS for a longer run.
"""

import io
import json
import os
import random
import re
import zipfile

import openpyxl
import pytest
from tracker_files import (
    DETECTIONS,
    EMBRYO,
    LAYOUTS,
    MEASUREMENTS,
    TRACKS,
    edges_table,
    save,
    session,
    spots_table,
)

import treecorr_xr as tc

pytestmark = pytest.mark.filterwarnings("error")
ROUNDS = int(os.environ.get("FUZZ_ROUNDS", 12))

TOKENS = """
    NA nan inf -inf -1 0 1 2 10 007 1.5 1,5 1e999 1e-999 1E+30 root node parent time name generation
    lineage clock n_obs node_generation source_node ID FRAME TRACK_ID AB P0 ø ² ٣ １ İ 12:30 99:59
    2024-02-30 01/02/03 9999-12-31 0001-01-01 5d (s) [] <a> &x; '=1 " '' ``` sep=;
"""
WORDS = [
    *TOKENS.split(),
    *("", " ", "\t", "\n", "\r", "\0", ",", ";", "\ufeff", "9" * 19, "9" * 400, "9" * 5000),
    *(str(2**63), str(2**63 - 1), str(-(2**63)), "9" * 20 + " days", "1 Jan 2024 25:00"),
]
CELLS = """cell;mother;when;x;dish
a;;2024-03-01 10:00;1,5;u
a;;2024-03-01 11:00;2;u
b;a;2024-03-02;;u
"""
DATASET = tc.from_parents(
    [-1, 0, 0],
    {"x": [[1.0, 2.0], [3.0], [4.0]]},
    clock=[[0.0, 5.0], [9.0], [9.0]],
    name=["r", "a", "b"],
    lineage="u",
    branch_length=[1.0, 2, 3],
)
SERIES = {"node": "cell", "parent": "mother", "time": "when", "only_child": "division"}
AGES = SERIES | {"split_mothers": False}
LINKS = {"node": "spot", "parent": "previous", "detections": True}
SAMPLES = {
    "dates": (CELLS, SERIES | {"lineage": "dish", "duplicates": "mean"}),
    "clock times": (
        re.sub(r"2024-03-0(\d) ?(1.:00)?", r"\1:30", CELLS),
        SERIES | {"duplicates": "last"},
    ),
    "short dates": (re.sub(r"2024-03-0(\d)", r"3/2\1/24", CELLS), SERIES),
    "durations": (re.sub(r"2024-03-0\d ?1?(\d?)(:00)?", r"1\1 min", CELLS), AGES),
    "paths": ("node,x\n1,1.5\n10,2\n11,3\n100,4\n", {}),
    "heap": ("node\tx\n1\t1.5\n2\t2\n3\t3\n6\t4\n", {"paths": "heap", "orphans": "root"}),
    "increments": ("generation,x,y\n1,1,2\n1,2,3\n2,4,5\n", {"generation": "generation"}),
    "detections": (DETECTIONS, LINKS | {"time": "minute"}),
    "merges": (DETECTIONS + "14,13,20,3.5\n", LINKS | {"merges": "longest", "duplicates": "mean"}),
    "exported": (DATASET.treecorr.to_table().to_csv(index=False), {}),
    "flattened": (DATASET.treecorr.flatten().treecorr.to_table().to_csv(index=False), {}),
    "chain": ("trap,gen,x\nA,1,1.5\nA,2,2\nB,1,3\nB,2,4\n", {"chain": True}),
    "buds": (LAYOUTS["Cell-ACDC"]["acdc_output.csv"], {}),
    "objects": (LAYOUTS["CellProfiler"]["Nuclei.csv"], {}),
    "embryo": (EMBRYO, {}),
    "session": (session(), {}),
    "spots": (spots_table(), {"edges": edges_table()}),
    "tracks": (TRACKS, {"measurements": MEASUREMENTS}),
}


def damaged(rng, text):
    for _ in range(rng.choice([1, 1, 2, 4])):
        kind = rng.random()
        parts = text.splitlines(True) if kind < 0.25 else re.split(r'([\s,;"<>]+)', text)
        k, other = rng.randrange(len(parts)), rng.choice(parts)
        if kind < 0.25:
            parts[k] = rng.choice(["", other, parts[k] + other])
        elif kind < 0.9:
            parts[k - k % 2] = rng.choice([other, rng.choice(WORDS), rng.choice(WORDS)])
        else:
            parts[k] += rng.choice(WORDS)
        text = "".join(parts) or " "
    return text


def damaged_bytes(rng, data):
    at = rng.randrange(len(data))
    return data[:at] + rng.choice([b"", rng.randbytes(rng.randrange(3)) + data[at + 1 :]])


def survives(read, path, **options):
    """Tell whether the file was read."""
    try:
        ds = read(path, **options)
    except tc.TreeDataError as error:
        assert path.parent.name in str(error)
        return False
    ds.treecorr.validate()
    return True


@pytest.mark.parametrize("kind", SAMPLES)
def test_text_files(tmp_path, kind):
    sample, options = SAMPLES[kind]
    companion = next((key for key in ("edges", "measurements") if key in options), None)
    read = {"spots": tc.read_trackmate, "tracks": tc.read_ctc}.get(kind, tc.read)
    rng, outcomes = random.Random(kind), []
    for turn in range(ROUNDS):
        contents = [sample, options[companion]] if companion else [sample]
        k = turn % len(contents)
        if turn:
            contents[k] = damaged(rng, contents[k])
        if turn % 7 == 6:
            contents[k] = damaged_bytes(rng, contents[k].encode(rng.choice(["utf-8", "utf-16"])))
        given = {companion: save(tmp_path, "companion", contents[1])} if companion else {}
        outcomes.append(survives(read, save(tmp_path, "sample", contents[0]), **options | given))
    assert outcomes[0] and not all(outcomes)


def test_workbooks(tmp_path):
    book = openpyxl.Workbook()
    for line in CELLS.splitlines():
        book.active.append([cell or None for cell in line.split(";")])
    book.save(whole := io.BytesIO())
    with zipfile.ZipFile(whole) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    rng, outcomes = random.Random(0), []
    for turn in range(ROUNDS // 2):
        target = rng.choice([*parts, *["xl/worksheets/sheet1.xml"] * 9])
        with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
            for name, text in parts.items():
                archive.writestr(name, damaged(rng, text) if name == target else text)
        content = stream.getvalue() if turn % 4 else damaged_bytes(rng, whole.getvalue())
        outcomes.append(survives(tc.read, save(tmp_path, "book.xlsx", content), **SERIES))
    assert any(outcomes) and not all(outcomes)


def damaged_json(rng, value):
    if isinstance(value, dict | list) and value and rng.random() < 0.85:
        key = rng.choice(list(value) if isinstance(value, dict) else range(len(value)))
        value[key] = damaged_json(rng, value[key])
        return value
    return rng.choice([None, True, 0, -1, 2, 1e308, "", "x", "node", "clock", [], [1], {}, "<U1"])


@pytest.mark.parametrize(("zarr_format", "exported"), [(2, True), (3, False)])
def test_graphs(tmp_path, zarr_format, exported):
    DATASET.drop_vars("branch_length").treecorr.to_geff(
        path := tmp_path / "a.geff", zarr_format=zarr_format
    )
    root = path / (".zattrs" if zarr_format == 2 else "zarr.json")
    if not exported:
        root.write_text(root.read_text().replace("treecorr_xr", "another_program"))
    files = sorted(file for file in path.rglob("*") if file.is_file())
    rng, outcomes = random.Random(zarr_format), []
    for _ in range(ROUNDS // 2):
        file = rng.choice([root, rng.choice(files)])
        whole = file.read_bytes()
        if whole.startswith(b"{"):
            file.write_text(json.dumps(damaged_json(rng, json.loads(whole))))
        else:
            file.write_bytes(damaged_bytes(rng, whole))
        outcomes.append(survives(tc.read_geff, path))
        file.write_bytes(whole)
    assert any(outcomes) and not all(outcomes)
