"""The cost of an append follows what is added, not what is stored.

Run `python benchmarks/appending.py`. It needs 400 MB in the temporary folder, or 2.2 GB with
`--lineages 1000000`. The status is 1 if an append to the large store takes over twice as long as
the same append to the small one.
"""

import argparse
import itertools
import resource
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import xarray as xr

import treecorr_xr as tc

NODES, SMALL, BATCH, REPEATS, LIMIT = 127, 1_000, 10_000, 9, 2.0
_numbers = itertools.count()


def forest(lineages: int) -> xr.Dataset:
    """Give full binary trees with two random variables and labels that were never used."""
    k = np.arange(NODES)
    parent = np.where(k == 0, -1, (k - 1) // 2 + NODES * np.arange(lineages)[:, None]).ravel()
    x, y = np.random.default_rng(0).normal(size=(2, len(parent)))
    labels = np.array([f"lineage {next(_numbers)}" for _ in range(lineages)], object)
    ds = tc.from_parents(parent, {"x": x, "y": y})
    return ds.assign_coords(lineage=("node", labels.repeat(NODES)))


def append(path: Path, lineages: int) -> float:
    ds = forest(lineages)
    start = time.perf_counter()
    ds.treecorr.to_zarr(path, append=True)
    return time.perf_counter() - start


def opening(path: Path) -> float:
    start = time.perf_counter()
    tc.open_zarr(path)
    return time.perf_counter() - start


def reading_one(path: Path) -> float:
    label = tc.open_zarr(path).lineage[0].values.item()
    start = time.perf_counter()
    tc.open_zarr(path, lineages=[label]).load()
    return time.perf_counter() - start


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lineages", type=int, default=100_000, help="in the large store")
    size = parser.parse_args().lineages
    # True marks the work that LIMIT applies to. The largest append comes last, because it makes
    # the small store grow.
    work = {
        "open": (opening, False),
        "open and load one lineage": (reading_one, False),
        "append 1 lineage": (lambda path: append(path, 1), True),
        "append 100 lineages": (lambda path: append(path, 100), True),
        "append 1,000 lineages": (lambda path: append(path, 1_000), True),
    }
    missed = False
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.zarr"), Path(folder, "large.zarr")
        append(small, SMALL)
        building = sum(append(large, min(BATCH, size - at)) for at in range(0, size, BATCH))
        print(f"| work | {SMALL:,} stored | {size:,} stored | ratio |\n| --- | --- | --- | --- |")
        for name, (run, limited) in work.items():
            # Taking turns gives both stores the same share of the machine's other load.
            times = [(run(small), run(large)) for _ in range(REPEATS)]
            a, b = map(statistics.median, zip(*times, strict=True))
            print(f"| {name} | {a * 1e3:.0f} ms | {b * 1e3:.0f} ms | {b / a:.2f} |")
            missed |= limited and b / a > LIMIT
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    print(f"\nWriting the large store took {building:.0f} s. Peak memory: {peak / 1e6:.0f} MB.")
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
