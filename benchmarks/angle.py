"""How fast the angle is, and how often its test is right with the paper's model."""

import os
import subprocess
import sys
import tempfile
import tracemalloc
from functools import partial
from pathlib import Path

import confounders
import numpy as np
import xarray as xr
from scenarios import SCENARIOS
from timing import best, datasets, report

import treecorr_xr as tc

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
ECOLI = DATA / "ecoli"

MEANS = (0.01, 0.1, 1, None)
"""The means of the counts in polytomies. None stands for Brownian traits."""

PER_TREE = 50
"""Datasets that share one drawn tree and one seed of the resampling."""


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

    ours, theirs = best(lambda: ds.treecorr.test("x", "y", model="paper", seed=1), shuffles)
    detail = f"{ours:.2f} s, 1,998 of NumPy's shuffles with `corrcoef` {theirs:.2f} s"
    report(f"`test` on {ds.sizes['node']:,} nodes", detail, ours / theirs, at_most=0.6)


def numpy_pairs(values, parent, generation):
    """The upper triangle, a row at a time, from genes that are normalised once."""
    steps, generation = values[:, 1:] - values[:, parent[1:]], generation[1:]
    for i in np.unique(generation):
        some = steps[:, generation == i]
        centre = -2 * np.log(0.05) + 0.1 * (1 / np.arange(1, i + 1)).sum()
        steps[:, generation == i] = ((some.T - some.mean(1)) / some.std(1)).T + centre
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
        print(f"The first angle is not measured: {ECOLI} is absent.")
        return
    arguments = "angle", ECOLI / "trackmate.xml", "-x", "AREA", "-y", "PERIMETER"
    angle = partial(python, "-m", "treecorr_xr", *arguments)
    with tempfile.TemporaryDirectory() as kept:
        calls = partial(python, "-c", "import xarray"), angle, partial(angle, cache=kept)
        base, *times = best(*calls, repeats=3)
    for work, time in zip(("the first `angle` ever", "a later `angle`"), times, strict=True):
        report(work, f"{time:.1f} s, `import xarray` {base:.2f} s", time / base, at_most=12)


def memory(generations=14, frames=30):
    """Give what NumPy allocates during a call, as a multiple of the dataset's size."""
    ds = tc.simulate(0.6, generations, n_obs=frames, damping="constant", seed=1)
    clock = frames * ds.node_generation.values[:, None] + np.arange(frames, dtype=float)
    ds = ds.assign_coords(clock=(("node", "time"), clock))
    for given in ("age", "clock", "phase"):
        ds.isel(node=slice(255)).treecorr.delta_theta(given=given)  # This loads the kernels.
        tracemalloc.start()
        ds.treecorr.delta_theta(given=given)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        size = f"{int(ds.n_obs.sum()):,} observations, {ds.nbytes / 2**20:.0f} MiB"
        report(f"memory of `delta_theta(given={given!r})`", size, peak / ds.nbytes, at_most=6)


def speed():
    for work in (large_tree, small_tree, resampling, pairwise, chain, cold_start, memory):
        work()


def tested(draw, rho, n_datasets, n_resamples, rng):
    """Give the shares of p ≤ 0.05, and of intervals that cover the expected angle on that tree."""
    rejected, covered = [], []
    for _ in range(max(n_datasets // PER_TREE, 1)):
        expected = draw(rho, 10 * PER_TREE, rng).treecorr.delta_theta().mean()
        ds = draw(rho, PER_TREE, rng)
        result = ds.treecorr.test(model="paper", n_resamples=n_resamples, seed=rng)
        rejected.append(result.pvalue.values <= 0.05)
        covered.append(((result.ci_low <= expected) & (expected <= result.ci_high)).values)
    return np.mean(rejected), np.mean(covered)


def calibrate():
    rng, n = np.random.default_rng(1), datasets(2000)
    print("Independent x and y that `test` rejects, in %")
    for name, draw in SCENARIOS.items():
        (rejected, at_0), (_, strong) = (tested(draw, rho, n, 199, rng) for rho in (0, 0.9))
        detail = f"angle covered in {at_0:.1%}, and at ρ = 0.9 in {strong:.1%}"
        report(name, detail, 100 * rejected, at_most=8)
    rejects = partial(confounders.tested, rng=rng)
    for name, (given, draw) in confounders.GIVEN.items():
        without, power = rejects(draw, 0, n // 10), rejects(draw, 0.5, n // 10, given=given)
        detail = f"{without:.0%} without `given=`; ρ = 0.5 is found in {power:.0%}"
        report(name, detail, 100 * rejects(draw, 0, n, given=given), at_most=8)
    for k, families in ((20, 1), (200, 1), (1000, 1), (20, 10), (3, 60)):
        for lengths in ("equal", "unequal"):
            draws = [partial(confounders.polytomies, k, families, lengths, m) for m in MEANS]
            worst = max(rejects(draw, 0, n) for draw in draws)
            work = f"{families} polytomies of {k} tips, {lengths} lengths"
            report(work, "the worst of three means of counts and a walk", 100 * worst, at_most=8)
    embryos = [tc.read(path) for path in sorted(DATA.glob("celegans/CD*.csv"))]
    for kind in ("ring", "pairs", "lifetime") if embryos else ():
        drawn = (confounders.strangers(embryos[k % 2], rng, kind) for k in range(n // 10))
        options = {"model": "paper", "given": "age", "division": False, "n_resamples": 39}
        pvalues = np.array([ds.treecorr.test(seed=rng, **options).pvalue for ds in drawn])
        report("nuclear sizes of unrelated cells", kind, 100 * np.mean(pvalues <= 0.05), at_most=8)
