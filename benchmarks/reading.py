"""Reading a large CSV against pandas, refusing uneven series, and time against a file's size.

The last uses copies of the real files in ../shared/data (or the folder given as the argument), with
new ids for each copy. Times are the least process CPU time of three runs. The exit status is 1 if
a target is missed.
"""

import gc
import json
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import xarray as xr
import zarr

import treecorr_xr as tc

COPIES = (1, 10, 40)
STEP = 10**5  # between the ids of one copy and the next
MCF10A = {"node": "TID", "parent": "motherID", "time": "tmin"}

# The peak of getrusage would include that of the process that starts this one.
APART = """
import importlib, json, re, sys, time
read = getattr(importlib.import_module(sys.argv[1]), sys.argv[2])
start, error = time.process_time(), ""
try:
    read(sys.argv[3], **json.loads(sys.argv[4]))
except ValueError as refusal:
    error = str(refusal)
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 2**20
print(json.dumps([time.process_time() - start, peak, error]))
"""

Reading = Callable[[], xr.Dataset]


def repeated(frame: pd.DataFrame, n: int, ids: list[str], links: list[str]) -> pd.DataFrame:
    """Repeat a table with new ids. In `links`, 0 stands for no id."""
    copy = np.repeat(np.arange(n), len(frame))
    frame = pd.concat([frame] * n, ignore_index=True)
    for key in ids + links:
        values = frame[key].astype(int)
        frame[key] = values + copy * STEP * ((values > 0) | (key in ids))
    return frame


def table(data: Path, folder: Path, n: int, *, workbook: bool = False) -> Reading:
    frame = repeated(pd.read_csv(data / "mcf10a/MCF10A_EGF_1.csv"), n, ["TID"], ["motherID"])
    path = folder / ("cells.xlsx" if workbook else "cells.csv")
    if workbook:
        frame[[*MCF10A.values(), "xpixel", "ypixel"]].to_excel(path, index=False)
    else:
        frame.to_csv(path, index=False)
    return partial(tc.read, path, **MCF10A)


def starrynite(data: Path, folder: Path, n: int) -> Reading:
    frame = pd.read_csv(data / "celegans/CD20241009_JIM767_25_L1.csv").assign(embryo=1)
    repeated(frame, n, ["embryo"], []).to_csv(folder / "embryos.csv", index=False)
    return partial(tc.read, folder / "embryos.csv", lineage="embryo")


def session(data: Path, folder: Path, n: int) -> Reading:
    def copies(section: re.Match[str]) -> str:
        parts = re.split(r'(?<=ID=")(\d+)', section[2])
        return section[1] + "".join(
            str(int(part) + copy * STEP) if k % 2 else part
            for copy in range(n)
            for k, part in enumerate(parts)
        )

    text = (data / "ecoli/trackmate.xml").read_text(encoding="utf-8")
    text = re.sub(
        r"(?s)(<(?:AllSpots|AllTracks|FilteredTracks)\b.*?>)(.*?)(?=</(?:All|Filt))", copies, text
    )
    (folder / "movie.xml").write_text(text, encoding="utf-8")
    return partial(tc.read, folder / "movie.xml")


def exports(data: Path, folder: Path, n: int) -> Reading:
    tree = ElementTree.parse(data / "ecoli/trackmate.xml")
    for tag, ids in {"Spot": ["ID"], "Edge": ["SPOT_SOURCE_ID", "SPOT_TARGET_ID"]}.items():
        frame = pd.DataFrame(element.attrib for element in tree.iter(tag))
        repeated(frame, n, ids, []).to_csv(folder / f"{tag.lower()}s.csv", index=False)
    return partial(tc.read, folder / "spots.csv")


def graph(data: Path, folder: Path, n: int) -> Reading:
    old = zarr.open_group(data / "ecoli/lineage.geff", mode="r")
    new = zarr.create_group(folder / "movie.geff", zarr_format=2, attributes=old.attrs.asdict())
    for name, array in old.members(max_depth=None):
        if isinstance(array, zarr.Array):
            values = array[...]
            parts = [values + k * STEP if name.endswith("/ids") else values for k in range(n)]
            new.create_array(name, data=np.concatenate(parts))
    return partial(tc.read, folder / "movie.geff")


def tracks(data: Path, folder: Path, n: int) -> Reading:
    frame = pd.read_csv(data / "ecoli/man_track.txt", sep=" ", names=["L", "B", "E", "P"])
    frame = repeated(frame, n, ["L"], ["P"])
    frame.to_csv(folder / "tracks.txt", sep=" ", header=False, index=False)
    rows = [(k, t, t / 7) for k, first, last, _ in frame.to_numpy() for t in range(first, last + 1)]
    pd.DataFrame(rows, columns=["label", "frame", "x"]).to_csv(folder / "x.csv", index=False)
    return partial(tc.read, folder / "tracks.txt", measurements=folder / "x.csv")


FORMATS: dict[str, Callable[[Path, Path, int], Reading]] = {
    "CSV": table,
    "xlsx": partial(table, workbook=True),
    "StarryNite": starrynite,
    "TrackMate XML": session,
    "TrackMate CSV": exports,
    "GEFF": graph,
    "Cell Tracking Challenge": tracks,
}


def measure(read: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        gc.collect()
        start = time.process_time()
        read()
        times.append(time.process_time() - start)
    return min(times)


def clean(path: Path, n: int, frames: int, digits: int | None) -> dict[str, str]:
    """Write `n` rows of ten columns, for cells of so many frames, in the order of time."""
    cell, age = np.divmod(np.arange(n), frames)
    first, heap = cell - cell % 63, cell % 63 + 1
    t = np.log2(heap).astype(int) * frames + age
    frame = pd.DataFrame({"node": first + heap, "parent": (first + heap // 2) * (heap > 1), "t": t})
    values = np.random.default_rng(0).lognormal(3, 1, (n, 7))
    frame[list("abcdefg")] = values if digits is None else values.round(digits)
    frame.sort_values("t", kind="stable").to_csv(path, index=False)
    return {"time": "t"} if frames > 1 else {}


def apart(module: str, function: str, path: Path, **options: str) -> tuple[float, float, str]:
    """Read a file in a process of its own. Gives the CPU seconds, the peak GiB and any error."""
    run = [sys.executable, "-c", APART, module, function, str(path), json.dumps(options)]
    return tuple(json.loads(subprocess.run(run, check=True, capture_output=True).stdout))


def against_pandas(path: Path) -> bool:
    print("400,000 rows by 10 columns | tc.read, s | pandas.read_csv, s | ratio (target: 5)")
    ratios = []
    for frames, digits in [(20, 3), (20, None), (1, 3), (1, None)]:
        options = clean(path, 400_000, frames, digits)
        ours, theirs = (
            measure(partial(tc.read, path, **options)),
            measure(partial(pd.read_csv, path)),
        )
        ratios.append(ours / theirs)
        kind = f"{frames} per cell, {digits or 'all'} decimals"
        print(f"{kind} | {ours:.2f} | {theirs:.2f} | {ours / theirs:.1f}", flush=True)
    options = clean(path, 2_000_000, 20, 3)
    ours, theirs = apart("treecorr_xr", "read", path, **options), apart("pandas", "read_csv", path)
    assert not ours[2], ours[2]
    peak = ours[1] / theirs[1]
    print(f"Peak at 2,000,000 rows: {ours[1]:.2f} GiB to {theirs[1]:.2f}, {peak:.2f} (target: 1.5)")
    return max(ratios) <= 5 and peak <= 1.5


def uneven(path: Path, n: int = 10**6) -> None:
    """Read one series of `n` frames among `n` of one frame."""
    with open(path, "w") as stream:
        stream.write("node,parent,t,x\n")
        stream.writelines(f"0,,{k},1.5\n{k + 1},0,0,1.5\n" for k in range(n))
    seconds, peak, error = apart("treecorr_xr", "read", path, time="t")
    assert "Padding" in error, error
    print(f"Uneven series are refused in {seconds:.1f} s at {peak:.2f} GiB.\n")


def main() -> int:
    data = Path(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).parents[2] / "shared/data")
    with tempfile.TemporaryDirectory() as folder:
        met = against_pandas(Path(folder, "large.csv"))
        uneven(Path(folder, "uneven.csv"))
    print("format | observations | s |", " | ".join(f"time of {n} copies" for n in COPIES[1:]))
    for name, make in FORMATS.items():
        results = []
        for n in COPIES:
            with tempfile.TemporaryDirectory() as folder:
                read = make(data, Path(folder), n)
                results.append((int(read().n_obs.sum()), measure(read)))
        size, base = results[0]
        assert [observations for observations, _ in results] == [n * size for n in COPIES]
        ratios = " | ".join(f"{seconds / base:.1f}×" for _, seconds in results[1:])
        print(f"{name} | {size:,} | {base:.3f} | {ratios}", flush=True)
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
