"""The angle and its test in memory, against plain NumPy and xarray, and from a cold start.

Name some of the functions as arguments to run only those.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import xarray as xr
from timing import best, report

import treecorr_xr as tc

ECOLI = Path(__file__).resolve().parents[2] / "shared" / "data" / "ecoli"


def large_tree():
    ds = tc.simulate(0.9, 20, seed=1)
    x, y, parent = ds.x.values, ds.y.values, ds.parent.values

    def plain():
        return np.corrcoef(x[1:] - x[parent[1:]], y[1:] - y[parent[1:]])

    ours, theirs = best(lambda: ds.treecorr.delta_theta("x", "y"), plain, repeats=50)
    detail = f"{ours * 1e3:.1f} ms, NumPy's increments and `corrcoef` {theirs * 1e3:.1f} ms"
    report("one tree of 2²⁰ nodes", detail, ours / theirs, at_most=1.2)


def small_tree():
    ds = tc.simulate(0.9, seed=1)
    calls = lambda: ds.treecorr.delta_theta("x", "y"), lambda: xr.corr(ds.x, ds.y)
    ours, theirs = best(*calls, repeats=300)
    detail = f"{ours * 1e3:.2f} ms, `xr.corr` {theirs * 1e3:.2f} ms"
    report("one tree of 127 nodes", detail, ours / theirs, at_most=2)


def resampling():
    ds = tc.simulate(0.9, 15, seed=1)
    dx, dy = (v[1:] - v[ds.parent.values[1:]] for v in (ds.x.values, ds.y.values))
    rng = np.random.default_rng(1)

    def shuffles():
        return [np.corrcoef(dx, rng.permutation(dy))[0, 1] for _ in range(1998)]

    ours, theirs = best(lambda: ds.treecorr.test("x", "y", seed=1), shuffles)
    detail = f"{ours:.2f} s, 1,998 of NumPy's shuffles with `corrcoef` {theirs:.2f} s"
    report(f"`test` on {ds.sizes['node']:,} nodes", detail, ours / theirs, at_most=0.6)


def numpy_pairs(values, parent, generation):
    """The upper triangle, a row at a time, from genes that are normalised once."""
    steps, generation = values[:, 1:] - values[:, parent[1:]], generation[1:]
    for i in np.unique(generation):
        own = steps[:, generation == i]
        centre = -2 * np.log(0.05) + 0.1 * (1 / np.arange(1, i + 1)).sum()
        steps[:, generation == i] = ((own.T - own.mean(1)) / own.std(1)).T + centre
    steps = np.ascontiguousarray(steps)
    m, out = int(0.05 * steps.shape[1]) + 1, np.zeros((len(steps), len(steps)))
    for row in range(len(steps) - 1):
        angles = np.arctan2(steps[row + 1 :], steps[row])
        angles.sort(axis=1)
        out[row, row + 1 :] = angles[:, -m:].mean(1) - angles[:, :m].mean(1)
    return np.degrees(out + out.T)


def pairwise(n_genes=2000):
    ds = tc.simulate(0.9, 10, replicates=n_genes, seed=1).rename(replicate="gene")
    ds = ds.transpose("gene", ...)
    arrays = np.ascontiguousarray(ds.x), ds.parent.values, ds.node_generation.values
    ds.isel(gene=[0, 1]).treecorr.pairwise("x")
    found = {}
    ours, theirs = best(
        lambda: found.update(ours=ds.treecorr.pairwise("x").values),
        lambda: found.update(theirs=numpy_pairs(*arrays)),
        repeats=1,
    )
    np.testing.assert_allclose(found["ours"], found["theirs"], atol=1e-9)
    detail = f"{ours:.1f} s, NumPy's `arctan2` and sort on half the matrix {theirs:.1f} s"
    report(f"`pairwise`, {n_genes:,} genes by 1,023 nodes", detail, theirs / ours, at_least=3)


def chain():
    def work(depth):
        x, y = np.random.default_rng(1).normal(size=(2, depth)).cumsum(1)
        ds = tc.from_parents(np.arange(depth) - 1, {"x": x, "y": y}).treecorr.validate()
        return ds.treecorr.delta_theta(normalize="pooled")

    short, long = best(partial(work, 10**5), partial(work, 10**6))
    detail = f"{long:.2f} s to build, validate and measure, a tenth of it {short:.3f} s"
    report("a chain 1,000,000 deep", detail, long / short, at_most=20)


def python(*args, cache=None):
    """Run Python with this cache of compiled code, or with an empty one."""
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache or empty}
        subprocess.run([sys.executable, *args], env=environment, check=True, capture_output=True)


def cold_start():
    if not ECOLI.is_dir():
        print(f"The first commands are not measured: {ECOLI} is absent.")
        return
    command, movie = partial(python, "-m", "treecorr_xr"), ECOLI / "trackmate.xml"
    angle = partial(command, "angle", movie, "-x", "AREA", "-y", "PERIMETER")
    with tempfile.TemporaryDirectory() as kept:
        works = {
            "the first `angle` ever": (angle, 4),
            "the first `info` ever": (partial(command, "info", movie), 4),
            "the first `angle --test --fit` ever": (partial(angle, "--test", "--fit"), 12),
            "a later `angle --test --fit`": (partial(angle, "--test", "--fit", cache=kept), 12),
        }
        calls = [call for call, _ in works.values()]
        base, *times = best(partial(python, "-c", "import xarray"), *calls, repeats=3)
    for (work, (_, target)), time in zip(works.items(), times, strict=True):
        report(work, f"{time:.1f} s, `import xarray` {base:.2f} s", time / base, at_most=target)


if __name__ == "__main__":
    warnings.simplefilter("error", tc.TreeCorrWarning)
    works = (large_tree, small_tree, resampling, pairwise, chain, cold_start)
    known = {work.__name__: work for work in works}
    for name in sys.argv[1:] or known:
        known[name]()
