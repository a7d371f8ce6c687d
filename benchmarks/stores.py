"""The angle of every lineage in a store, against reading it. Needs 2.5 GB of temporary disk."""

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import best, report

import treecorr_xr as tc

BATCH = 50_000
NEEDED = ["x", "y", "parent", "node_generation", "lineage"]


def write(path, lineages):
    for first in range(0, int(lineages), BATCH):
        ds = tc.simulate(0.8, lineages=BATCH, seed=first)
        ds.assign_coords(lineage=ds.lineage + first).treecorr.to_zarr(path, append=True)


def against_reading(path):
    def read():
        return tc.open_zarr(path).reset_coords()[NEEDED].compute()

    def measure():
        return tc.open_zarr(path).treecorr.delta_theta(by="lineage").compute()

    expected = tc.simulate(0.8, lineages=BATCH, seed=0).treecorr.delta_theta(by="lineage")
    np.testing.assert_allclose(measure().sel(lineage=expected.lineage), expected, rtol=1e-12)
    return best(measure, read, repeats=15)


def alone(path, by):
    """Give the time, and the peak memory of the whole process in GB."""
    by = by or None
    tc.simulate(0.8, lineages=2, seed=0).chunk(node=100).treecorr.delta_theta(by=by).compute()
    (time,) = best(lambda: tc.open_zarr(path).treecorr.delta_theta(by=by).compute(), repeats=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def in_process(function, *args):
    command = [sys.executable, __file__, function.__name__, *map(str, args)]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def main():
    with tempfile.TemporaryDirectory() as folder:
        small, large = Path(folder, "small.zarr"), Path(folder, "large.zarr")
        in_process(write, small, 100_000)
        in_process(write, large, 1_000_000)
        ours, reading = in_process(against_reading, small)
        detail = f"{ours:.2f} s, reading the {len(NEEDED)} arrays that it needs {reading:.2f} s"
        report('100,000 stored lineages, `by="lineage"`', detail, ours / reading, at_most=2)
        (tenth, _), (time, peak) = (in_process(alone, path, "lineage") for path in (small, large))
        detail = f"{time:.1f} s, a tenth of them {tenth:.2f} s"
        report('1,000,000 stored lineages, `by="lineage"`', detail, time / tenth, at_most=12)
        report("the same", "peak memory in GB", peak, at_most=1.5)
        time, peak = in_process(alone, large, "")
        report("the same, pooled in one angle", f"{time:.1f} s; peak memory in GB", peak, at_most=1)


if __name__ == "__main__":
    if sys.argv[1:]:
        steps = {f.__name__: f for f in (write, against_reading, alone)}
        print(json.dumps(steps[sys.argv[1]](*sys.argv[2:])))
    else:
        main()
