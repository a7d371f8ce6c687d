"""The angle in memory, against plain NumPy and xarray, and from a cold start."""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial

import numpy as np
import xarray as xr
from timing import best, report

import treecorr_xr as tc


def large_tree():
    ds = tc.simulate(0.9, 20, seed=1)
    x, y, parent = ds.x.values, ds.y.values, ds.parent.values

    def plain():
        return np.corrcoef(x[1:] - x[parent[1:]], y[1:] - y[parent[1:]])

    ours, theirs = best(lambda: ds.treecorr.delta_theta("x", "y"), plain, repeats=50)
    detail = f"{ours * 1e3:.1f} ms, NumPy's increments and corrcoef {theirs * 1e3:.1f} ms"
    report("2^20 nodes", detail, ours / theirs, at_most=2)


def small_tree():
    ds = tc.simulate(0.9, seed=1)
    calls = lambda: ds.treecorr.delta_theta("x", "y"), lambda: xr.corr(ds.x, ds.y)
    ours, theirs = best(*calls, repeats=300)
    detail = f"{ours * 1e3:.2f} ms, xr.corr {theirs * 1e3:.2f} ms"
    report("127 nodes", detail, ours / theirs, at_most=2)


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
        repeats=2,
    )
    np.testing.assert_allclose(found["ours"], found["theirs"], atol=1e-9)
    detail = f"{ours:.1f} s, NumPy's arctan2 and sort on half the matrix {theirs:.1f} s"
    report(f"pairwise, {n_genes} genes", detail, theirs / ours, at_least=3)


def chain():
    def work(depth):
        x, y = np.random.default_rng(1).normal(size=(2, depth)).cumsum(1)
        ds = tc.from_parents(np.arange(depth) - 1, {"x": x, "y": y}).treecorr.validate()
        return ds.treecorr.delta_theta(normalize="pooled")

    short, long = best(partial(work, 10**5), partial(work, 10**6))
    detail = f"{long:.2f} s to build, validate and measure, a tenth of it {short:.3f} s"
    report("a chain 1,000,000 deep", detail, long / short, at_most=20)


def cold_start():
    program = "import treecorr_xr as tc; tc.simulate(0.9, seed=1).treecorr.delta_theta()"
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}
        start = partial(
            subprocess.run, [sys.executable, "-c", program], env=environment, check=True
        )
        (first,), (later,) = best(start, repeats=1), best(start, repeats=3)
    print(f"first answer: {first:.1f} s with compiling, {later:.1f} s in each later process")


if __name__ == "__main__":
    warnings.simplefilter("error", tc.TreeCorrWarning)
    known = {f.__name__: f for f in (large_tree, small_tree, pairwise, chain, cold_start)}
    for name in sys.argv[1:] or known:
        known[name]()
