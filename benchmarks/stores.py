"""Stores: the cost of appending, opening and computing, as they grow. Needs 2.5 GB of disk."""

import itertools
import multiprocessing
import resource
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from timing import best, report

import treecorr_xr as tc

SIZES = (1_000, 100_000, 1_000_000)  # lineages of 127 nodes
NEEDED = ["x", "y", "parent", "node_generation", "lineage"]


def write(path, lineages):
    for first in range(0, lineages, 50_000):
        ds = tc.simulate(0.8, lineages=min(lineages - first, 50_000), seed=first)
        ds.assign_coords(lineage=ds.lineage + first).treecorr.to_zarr(path, append=True)


def angles(path, by):
    return tc.open_zarr(path).treecorr.delta_theta(by=by).compute()


def time_and_memory(path, by):
    """Give the time of the angle, and the peak memory of the whole process in GB."""
    (seconds,) = best(lambda: angles(path, by), repeats=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def in_new_process(function, *args):
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(function, *args).result()


def computing(medium, large):
    def read():
        return tc.open_zarr(medium).reset_coords()[NEEDED].compute()

    ours, reading = best(lambda: angles(medium, "lineage"), read, repeats=15)
    detail = f"{ours:.2f} s, against reading the arrays"
    report(f'{SIZES[1]:,} stored lineages, `by="lineage"`', detail, ours / reading, at_most=2)
    seconds, peak = in_new_process(time_and_memory, large, "lineage")
    detail = f"{seconds:.1f} s, against a tenth of them"
    report(f"{SIZES[2]:,} of them", detail, seconds / ours, at_most=12)
    report("the same", "peak memory in GB", peak, at_most=1.5)
    seconds, peak = in_new_process(time_and_memory, large, None)
    report("the same, pooled", f"{seconds:.1f} s; peak memory in GB", peak, at_most=1)


def growing(small, large):
    more, starts = tc.simulate(0.8, lineages=100, seed=0), itertools.count(SIZES[2], 100)

    def append(path):
        more.assign_coords(lineage=more.lineage + next(starts)).treecorr.to_zarr(path, append=True)

    def load(path):
        tc.open_zarr(path, lineages=[500]).load()

    for name, work in {"loading one lineage of": load, "appending 100 to": append}.items():
        few, many = best(lambda work=work: work(small), lambda work=work: work(large), repeats=9)
        detail = f"{many * 1e3:.0f} ms, against {SIZES[0]:,} stored"
        report(f"{name} {SIZES[2]:,}", detail, many / few, at_most=2)


def speed():
    with tempfile.TemporaryDirectory() as folder:
        small, medium, large = paths = [Path(folder, f"{size}.zarr") for size in SIZES]
        for path, size in zip(paths, SIZES, strict=True):
            in_new_process(write, path, size)
        computing(medium, large)
        growing(small, large)
