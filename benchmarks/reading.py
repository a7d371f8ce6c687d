"""Reading a clean CSV against pandas, and each format's time against the size of its file."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from timing import best, report

import treecorr_xr as tc


def table(n_rows, frames, decimals=None):
    """Make ten columns for trees of 63 cells with so many frames each, in the order of time."""
    cell, age = np.divmod(np.arange(n_rows), frames)
    first, heap = cell - cell % 63, cell % 63 + 1
    frame = np.log2(heap).astype(int) * frames + age
    mother = (first + heap // 2) * (heap > 1)
    rows = pd.DataFrame({"cell": first + heap, "mother": mother, "frame": frame})
    values = np.random.default_rng(0).lognormal(3, 1, (n_rows, 7))
    rows[list("abcdefg")] = values if decimals is None else values.round(decimals)
    return rows.sort_values("frame", kind="stable")


def spots_and_edges(rows):
    """Give the rows of `table` as TrackMate names its spots and edges."""
    spots = rows.sort_values(["cell", "frame"]).assign(ID=range(len(rows)))
    last = spots.groupby("cell").ID.last()
    before = (spots.ID - 1).where(spots.cell.diff() == 0, spots.mother.map(last))
    edges = pd.DataFrame({"SPOT_SOURCE_ID": before, "SPOT_TARGET_ID": spots.ID}).dropna()
    spots = spots.assign(FRAME=spots.frame, POSITION_T=spots.frame, POSITION_X=spots.a)
    return spots.drop(columns=["cell", "mother", "frame"]), edges.astype(int)


# Each of these writes the rows into a folder, and gives the arguments of `tc.read`.


def workbook(rows, folder):
    rows.to_excel(folder / "cells.xlsx", index=False)
    return {"path": folder / "cells.xlsx"}


def trackmate_tables(rows, folder):
    for name, frame in zip(("spots", "edges"), spots_and_edges(rows), strict=True):
        frame.to_csv(folder / f"{name}.csv", index=False)
    return {"path": folder / "spots.csv"}


def trackmate_xml(rows, folder):
    def elements(tag, frame):
        pattern = f"<{tag} " + " ".join(f'{key}="{{}}"' for key in frame) + "/>"
        return "".join(pattern.format(*row) for row in frame.itertuples(index=False))

    spots, edges = spots_and_edges(rows)
    body = f'{elements("Spot", spots)}<Track TRACK_ID="0">{elements("Edge", edges)}</Track>'
    (folder / "movie.xml").write_text(f"<TrackMate>{body}</TrackMate>", encoding="utf-8")
    return {"path": folder / "movie.xml"}


def geff(rows, folder):
    tc.from_table(rows).treecorr.to_geff(folder / "movie.geff", overwrite=True)
    return {"path": folder / "movie.geff"}


def track_file(rows, folder):
    lines = rows.groupby("cell").agg({"frame": ["min", "max"], "mother": "first"})
    lines.to_csv(folder / "tracks.txt", sep=" ", header=False)
    rows.drop(columns="mother").to_csv(folder / "values.csv", index=False)
    return {"path": folder / "tracks.txt", "measurements": folder / "values.csv"}


def speed():
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "cells.csv")
        for frames, decimals in [(20, 3), (20, None), (1, 3), (1, None)]:
            table(400_000, frames, decimals).to_csv(path, index=False)
            ours, theirs = best(partial(tc.read, path), partial(pd.read_csv, path), repeats=3)
            work = f"CSV of 400,000 rows, {frames} per cell, {decimals or 'all'} decimals"
            report(work, f"{ours:.2f} s | `pandas.read_csv`", ours / theirs, at_most=3)
        for write in (workbook, trackmate_tables, trackmate_xml, geff, track_file):
            reads = []
            for n_rows in (2_520, 25_200):
                (folder := Path(scratch, str(n_rows))).mkdir(exist_ok=True)
                reads.append(partial(tc.read, **write(table(n_rows, 20, 3), folder)))
                assert reads[-1]().n_obs.sum() == n_rows
            small, large = best(*reads, repeats=2)
            work = f"{write.__name__.replace('_', ' ')}, 25,200 rows"
            report(work, f"{large:.2f} s | a tenth as many", large / small, at_most=12)
