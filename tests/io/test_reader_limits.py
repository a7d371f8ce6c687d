"""Small files that stand for vast data are refused before they take the memory."""

import gzip
import io
import json
import tracemalloc
import zipfile
from contextlib import contextmanager

import numpy as np
import openpyxl
import pandas as pd
import pytest
from tracker_files import save, session

import treecorr_xr as tc
from treecorr_xr._io.text import MAX_BYTES

LAUGHS = '<!DOCTYPE x [<!ENTITY e0 "ha">{}]>'.format(
    "".join(f'<!ENTITY e{k + 1} "{f"&e{k};" * 10}">' for k in range(9))
)


@contextmanager
def refused(message, mebibytes=40):
    tc.from_parents([-1, 0])  # Loading the kernels takes memory too.
    tracemalloc.start()
    try:
        with pytest.raises(tc.TreeDataError, match=message):
            yield
        assert tracemalloc.get_traced_memory()[1] < mebibytes * 2**20
    finally:
        tracemalloc.stop()


def workbook(rows, change=lambda name, content: content):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(plain := io.BytesIO())
    changed = io.BytesIO()
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(changed, "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name).decode()))
    return changed.getvalue()


def test_one_long_series_among_many_short_ones():
    n = 30_000  # Padded, each variable would take 6.7 GiB.
    node = np.concatenate([np.zeros(n, int), np.arange(1, n + 1)])
    frame = pd.DataFrame({"node": node, "parent": -1, "t": np.arange(2 * n), "x": 1.0})
    with refused("Padding 30,001 nodes to the longest series"):
        tc.from_table(frame, time="t")
    frame["parent"] = np.where(node == 0, frame.t - 1, -1)
    with refused("Padding"):
        tc.from_table(frame.drop(columns="node"), node="t", detections=True)


def test_a_track_file_of_endless_tracks(tmp_path):
    with refused("The tracks span 1,000,000,000,000 frames"):
        tc.read(save(tmp_path, "tracks", f"1 1 {10**12} 0\n"))
    short = "".join(f"{k} 0 0 0\n" for k in range(2, 2000))
    with refused("Padding"):
        tc.read(save(tmp_path, "tracks", f"1 1 {10**6} 0\n{short}"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
@pytest.mark.parametrize("doctype", [LAUGHS, '<!DOCTYPE x [<!ENTITY e9 SYSTEM "other.txt">]>'])
def test_entities_in_a_session(tmp_path, doctype, encoding):
    text = session().replace("<TrackMate", doctype + "<TrackMate").replace("ID10", "&e9;")
    with refused("it has a DOCTYPE"):
        tc.read(save(tmp_path, "movie.xml", text.encode(encoding)))


@pytest.mark.parametrize("part", ["xl/styles.xml", "xl/worksheets/sheet1.xml", "xl/workbook.xml"])
def test_entities_in_a_workbook(tmp_path, part):
    def change(name, content):
        return LAUGHS + content.replace("</", "&e9;</", 1) if name == part else content

    content = workbook([["node", "parent"], ["a", None]], change)
    with refused("declares XML entities"):
        tc.read(save(tmp_path, "book.xlsx", content))


def test_files_that_unpack_to_far_more(tmp_path):
    path = save(tmp_path, "a.csv.gz", gzip.compress(b"node,parent\n" + b"1,\n" * 2**20) * 30)
    with refused("unpacks to more than 200 times", 90):  # Up to 64 MiB are always allowed.
        tc.read(path)
    content = workbook([["node"]], lambda name, text: text + " " * 2**26 * ("sheet1" in name))
    with refused("unpacks to more than 200 times"):
        tc.read(save(tmp_path, "book.xlsx", content))


def test_a_file_beyond_the_limit(tmp_path):
    with open(path := tmp_path / "a.csv", "wb") as stream:
        stream.write(b"node,parent\n1,\n")
        stream.truncate(MAX_BYTES + 1)
    with refused("more than the limit of 1,024 MiB"):
        tc.read(path)


def test_a_line_of_endless_columns(tmp_path):
    path = save(tmp_path, "a.csv", "node,parent" + "," * 10**7 + "\n1,\n")
    with refused("limit of 100,000 columns", 60):
        tc.read(path)


def test_a_sheet_that_is_nearly_all_gaps(tmp_path):
    rows = [{1: "node", 2: "parent", 16384: "x"}] + [{1: k} for k in range(1, 200)]
    path = save(tmp_path, "book.xlsx", workbook(rows))
    with refused("under 1% of them are filled"):
        tc.read(path)


def test_spots_that_each_have_a_feature_of_their_own(tmp_path):
    spots = "".join(f'<Spot ID="{k}" F{k}="1"/>' for k in range(30_000))
    path = save(tmp_path, "movie.xml", f"<TrackMate>{spots}</TrackMate>")
    with refused("too many spots and features"):
        tc.read(path)


def test_a_graph_that_claims_a_vast_shape(tmp_path):
    tc.from_parents([-1, 0]).treecorr.to_geff(path := tmp_path / "a.geff")
    described = path / "nodes/ids/.zarray"
    vast = {"shape": [5 * 10**7], "chunks": [10**7]}
    described.write_text(json.dumps(json.loads(described.read_text()) | vast))
    with refused("nodes/ids has the shape"):
        tc.read(path)
