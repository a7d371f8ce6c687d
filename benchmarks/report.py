"""The report's time and memory, the level of its verdicts, and the cost of two transforms."""

import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import cloudpickle
import kinds
import numpy as np
import pandas as pd
from lineages import lives
from timing import best, datasets, report

import treecorr_xr as tc


def large_movie(folder):
    ds = tc.simulate(0.6, 4, n_obs=(15, 30), lineages=3000, damping="constant", noise=1, seed=0)
    ds.treecorr.to_table().round(4).to_csv(path := folder / "large.csv", index=False)
    ours, reading = best(ds.treecorr.report, partial(pd.read_csv, path), repeats=2)
    detail = f"a million observations: {ours:.1f} s, `read_csv` {reading:.2f} s"
    report("`report`", detail, ours / reading, at_most=130)


def memory_on_a_store(folder, copies=(24, 72)):
    """This report needs `cycles` and `given=`. Each store holds a few million cells."""
    movie, peaks = lives(np.random.default_rng(0), founders=4000, drift=1.0), []
    for n in copies:
        path = folder / f"{n}.zarr"
        for k in range(n):
            part = movie.assign_coords(lineage=movie.lineage + 4000 * k)
            part.treecorr.to_zarr(path, append=True)
        tracemalloc.start()
        tc.open_zarr(path).treecorr.report("life", given="birth_time")
        peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
        tracemalloc.stop()
    detail = f"{4000 * copies[1]:,} lineages ({peaks[1]:.0f} MiB) against {4000 * copies[0]:,}"
    report("memory of `report` on a store", detail, peaks[1] / peaks[0], at_most=1.5)


def command(folder):
    tc.write_examples(folder)
    run = partial(subprocess.run, cwd=folder, check=True, capture_output=True)
    flags = ["report", "movie.csv", "-x", "area", "-y", "blue", "--output", "r.html"]
    ours = partial(run, [sys.executable, "-m", "treecorr_xr", *flags])
    later, importing = best(ours, partial(run, [sys.executable, "-c", "import xarray"]), repeats=3)
    detail = f"{later:.1f} s, `import xarray` {importing:.2f} s"
    report("the example's `report`, with its page", detail, later / importing, at_most=8)


def transforms(folder):
    tc.simulate(0.5, 8, n_obs=(10, 20), lineages=500, seed=0).treecorr.to_zarr(folder / "flat.zarr")
    ds = tc.open_zarr(folder / "flat.zarr")
    size = len(cloudpickle.dumps(dict(ds.treecorr.flatten().__dask_graph__())))
    detail = f"{size / 2**10:.0f} KiB, in % of the data"
    report("the graph of `flatten` on a store", detail, 100 * size / ds.nbytes, at_most=1)
    calls = []
    for n in (100_001, 1_000_001):
        ladder = tc.from_parents(np.maximum((np.arange(n) - 1) // 2 * 2, -1))
        calls.append(partial(ladder.treecorr.prune, np.arange(1, n, 20)))
    small, large = best(*calls, repeats=3)
    detail = f"a ladder of a million nodes ({large:.2f} s) against a tenth of it"
    report("`prune`", detail, large / small, at_most=20)


def speed():
    with tempfile.TemporaryDirectory() as folder:
        for measure in (large_movie, memory_on_a_store, command, transforms):
            measure(Path(folder))


def drifting_cells(rng):
    """Nothing is inherited, but all cells grow with the generations."""
    ds = kinds.cells(rng, 0, [[0, 0], [0, 0]])
    return ds + 0.5 * ds.node_generation


def founders_and_dead_cells(rng):
    """Nothing is inherited. The founders' values are high, and those of the last cells low."""
    ds = kinds.cells(rng, 0, [[0, 0], [0, 0]])
    return ds + 10 * (ds.parent < 0) - 4 * (ds.node_generation == 5)


NOISE = {
    "clean cells": (0.5, partial(kinds.cells, rho=0.5, inheritance=[[0.6, 0], [0, 0.6]])),
    "noisy cells": (0.6, partial(kinds.cells, rho=0.6, noise=0.7)),
    "clean tips": (0.8, partial(kinds.species, rho=0.8)),
    "noisy tips": (0.8, partial(kinds.species, rho=0.8, noise=0.4)),
}


def calibrate():
    """Measure the report's own choices. Its ρ is that of `fit`, which has its own calibration."""
    rng, n = np.random.default_rng(0), datasets(100)
    print("| data | reports with the noise-free ρ | of those, covered | with a caveat |")
    print("| --- | --- | --- | --- |")
    for name, (truth, draw) in NOISE.items():
        reports = [draw(rng).treecorr.report() for _ in range(n)]
        rows = pd.concat(found.table for found in reports).query("row == 'rho_noise_free'")
        covered = ((rows.ci_low <= truth) & (truth <= rows.ci_high)).sum()
        caveats = sum(bool(found.caveats) for found in reports)
        print(f"| {name} | {len(rows)} of {n} | {covered} | {caveats} |", flush=True)
    print("\n| nothing is inherited | mothers hold 0 | sisters | cousins |")
    print("| --- | --- | --- | --- |")
    for draw in (drifting_cells, founders_and_dead_cells):
        rows = pd.concat(draw(rng).treecorr.report("x").table for _ in range(n))
        held = (rows.ci_low * rows.ci_high <= 0).groupby("row", sort=False).mean()[:3]
        cells = " | ".join(f"{share:.0%}{': MISSED' * (share < 0.9)}" for share in held)
        print(f"| {draw.__name__.replace('_', ' ')} | {cells} |", flush=True)
