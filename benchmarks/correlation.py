"""How often `fit`, `test` and `compare` are right with no options, and how long they take."""

import itertools
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from kinds import CLEAN, KINDS, Kind, binary_trees, movie, pairs, species
from regression import TWO_VALUED, two_valued
from scenarios import SCENARIOS
from timing import best, datasets, report

import treecorr_xr as tc

DATA = Path(__file__).parents[2] / "shared" / "data"


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*names):
    print()
    row(*names)
    row(*["---"] * len(names))


def attempt(call):
    """Give a result, or None for a refusal, and whether there was a warning."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            return call(), bool(said)
        except tc.TreeDataError:
            return None, False


def holds(fit, truth):
    return fit is not None and bool(fit.ci_low <= truth <= fit.ci_high)


def width(fit):
    return float(fit.ci_high - fit.ci_low)


def rejects(call):
    result = attempt(call)[0]
    return result is not None and bool(result.pvalue <= 0.05)


def nulls():
    """Give the kinds on which the paper's test is calibrated, with x and y independent."""

    def one(draw, rng):
        return draw(0, 1, rng).isel(replicate=0)

    return {name: Kind(0, partial(one, draw)) for name, draw in SCENARIOS.items()}


def kinds_table(n, kinds):
    table("kind", "ρ", "mean", "covered", "warned", "`test` rejects", "width over the true model's")
    for seed, (name, kind) in enumerate(kinds.items()):
        rng, fits, said, tests, widths = np.random.default_rng(seed), [], [], [], []
        for _ in range(n):
            ds = kind.draw(rng).treecorr
            fit, warned = attempt(partial(ds.fit, "x", "y"))
            fits, said = [*fits, fit], [*said, warned]
            if kind.truth == 0:
                tests.append(rejects(partial(ds.test, "x", "y", n_resamples=39, seed=rng)))
            if kind.options:
                widths.append([width(fit), width(ds.fit("x", "y", **kind.options))])
        mean = np.mean([fit.rho for fit in fits if fit is not None])
        covered = np.mean([holds(fit, kind.truth) for fit in fits])
        shares = f"{covered:.0%}", f"{np.mean(said):.0%}", f"{np.mean(tests):.0%}" if tests else ""
        ratio = f"{np.divide(*np.mean(widths, 0)):.2f}" if widths else ""
        row(name, f"{kind.truth:.2f}", f"{mean:.2f}", *shares, ratio)


def two_valued_table(n):
    table("two-valued traits", "`fit` rejects")
    for seed, name in enumerate(TWO_VALUED):
        rng = np.random.default_rng(seed)
        drawn = (two_valued(name, rng).treecorr for _ in range(n))
        row(name, f"{np.mean([rejects(partial(ds.fit, 'x', 'y')) for ds in drawn]):.0%}")


def compare_table(n):
    series, tips = partial(movie, trees=3), species
    designs = {
        "series, one much noisier": (partial(series, noise=0.3), partial(series, noise=1.5)),
        "30 and 128 tips": (partial(tips, n_tips=30), tips),
    }
    table("`compare`", "rejects at 0.5 and 0.5", "at 0.8 and 0.2")
    for name, (a, b) in designs.items():
        rng, shares = np.random.default_rng(1), []
        for first, second in ((0.5, 0.5), (0.8, 0.2)):
            found = [rejects(partial(tc.compare, a(rng, first), b(rng, second))) for _ in range(n)]
            shares.append(f"{np.mean(found):.0%}")
        row(name, *shares)


def real_pairs(data=DATA):
    """Give the name of each real pair, and its dataset of x and y."""

    def pair(name, ds, x, y):
        return f"{name}: {x}, {y}", ds[[x, y]].rename({x: "x", y: "y"})

    cells = tc.read(data / "ecoli/trackmate.xml")
    yield pair("ecoli", cells, "AREA", "PERIMETER")
    yield pair("ecoli", cells, "POSITION_X", "POSITION_Y")
    for path in sorted(data.glob("celegans/CD*.csv")):
        yield pair(f"celegans {path.stem[-2:]}", tc.read(path), "blot", "size")
    cells = tc.read(data / "mcf10a/MCF10A_EGF_1.csv", node="TID", parent="motherID", time="tmin")
    yield pair("mcf10a", cells, "xpixel", "ypixel")
    columns = {"node": "cell_id", "parent": "parent_id", "time": "time_min"}
    cells = tc.read(data / "realtrace/input.csv", orphans="root", **columns)
    yield pair("realtrace", cells, "length", "gfp")
    cells = tc.read(next(data.glob("delta/*.csv")), node="id_cell", parent="id_par", time="frames")
    yield pair("delta", cells, "length", "fluo1")
    yield pair("delta", cells, "fluo1", "fluo2")
    columns = {"chain": True, "lineage": ["FOV_ID_ss", "channel_ID_ss"]}
    cells = tc.read(data / "mother_machine/glucose.txt", **columns)
    yield pair("mother_machine", cells, "s_b_um_ss", "delta_s_ss")
    yield pair("wnv", tc.read(next(data.glob("wnv/*.tre"))), "location1", "location2")
    traits = {"traits": data / "lizards/max_bf.csv", "na": "missing"}
    lizards = tc.read(data / "lizards/lepidosaur-tree.nex", **traits)[["max_bf", "max_svl"]]
    yield pair("lizards, logarithms", np.log(lizards), "max_bf", "max_svl")


def unrelated(ds, rng):
    """Give half of the cells the y of another cell of their generation, and the rest none."""
    y = np.full(ds.y.shape, np.nan)
    for generation in np.unique(ds.node_generation):
        cells = rng.permutation(np.flatnonzero(ds.node_generation == generation))
        half = len(cells) // 2
        y[cells[:half]] = ds.y.values[cells[half : 2 * half]]
    return ds.assign(y=ds.y.copy(data=y).where(ds.x.notnull()))


def real_table(n):
    table("real pair", "model", "ρ", "gross", "with y from unrelated cells, 0 is covered")
    for name, ds in real_pairs():
        fit, rng, covered = attempt(ds.treecorr.fit)[0], np.random.default_rng(1), ""
        if "time" in ds.dims and ds.sizes["node"] > 100:
            fits = [attempt(unrelated(ds, rng).treecorr.fit)[0] for _ in range(n)]
            covered = f"{np.mean([holds(one, 0) for one in fits]):.0%}"
        found = f"{fit.rho:.2f} ({fit.ci_low:.2f} to {fit.ci_high:.2f})"
        row(name, fit.attrs["model"], found, int(fit.n_gross), covered)


def calibrate():
    kinds_table(n := datasets(200), KINDS | CLEAN)
    kinds_table(n // 2, nulls())
    two_valued_table(n)
    compare_table(n // 2)
    if DATA.exists():
        real_table(n // 8)


def lineages(n, seed=1):
    """Give a table of n lineages of 15 cells with 15 to 30 noisy frames, whose ρ is 0.6."""
    rng, (parent, generation) = np.random.default_rng(seed), binary_trees(n, 4)
    lives = rng.integers(15, 31, len(parent))
    z, birth = pairs(rng, 0.6, 30 * len(parent)).reshape(-1, 30, 2).cumsum(1), 0 * lives
    for level in range(1, 4):
        mother = parent[generation == level]
        z[generation == level] += z[mother, lives[mother] - 1][:, None]
        birth[generation == level] = birth[mother] + lives[mother]
    cell, age = np.nonzero(np.arange(30) < lives[:, None])
    x, y = (z[cell, age] + rng.standard_normal((len(cell), 2))).T
    ids = {"lineage": cell // 15, "cell": cell + 1, "mother": parent[cell] + 1}
    return pd.DataFrame(ids | {"frame": birth[cell] + age, "x": x.round(4), "y": y.round(4)})


def in_memory(folder):
    (table := lineages(3000)).to_csv(text := folder / "cells.csv", index=False)
    parts = table, table[table.lineage < 300]
    ds, tenth = (tc.from_table(rows, lineage="lineage").treecorr for rows in parts)
    unit, whole, part = best(partial(pd.read_csv, text), ds.fit, tenth.fit, repeats=2)
    detail = f"{whole:.1f} s, `read_csv` {unit:.2f} s"
    report("`fit`, a million observations", detail, whole / unit, at_most=40)
    report("the same, over a tenth of them", f"{part:.2f} s", whole / part, at_most=12)
    (each,) = best(partial(ds.fit, by="lineage"), repeats=1)
    report('`fit(by="lineage")`, 3,000 lineages', f"{each:.1f} s", each / unit, at_most=120)


def append_million(path, number):
    part = tc.from_table(lineages(3000, number), lineage="lineage")
    part.assign_coords(lineage=part.lineage + 3000 * number).treecorr.to_zarr(path, append=True)


def on_a_cluster(folder, millions=(2, 10, 100)):
    """Give the peak memory of two workers and their client together, as the store grows."""
    import psutil
    from distributed import Client

    path = folder / "cells.zarr"
    for written, size in itertools.pairwise([0, *millions]):
        with ProcessPoolExecutor(1) as writer:  # What writing leaves in memory must not count.
            list(writer.map(partial(append_million, path), range(written + 1, size + 1)))
        with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client:
            start, peak = time.perf_counter(), 0
            future = client.compute(tc.open_zarr(path).treecorr.fit())
            processes = [psutil.Process(), *psutil.Process().children(recursive=True)]
            while not future.done():
                peak = max(peak, sum(process.memory_info().rss for process in processes))
                time.sleep(0.2)
            detail = f"{time.perf_counter() - start:.0f} s, ρ = {future.result().rho:.3f}"
        report(f"GB for `fit` of {size} million stored observations", detail, peak / 1e9, at_most=2)


def speed():
    with tempfile.TemporaryDirectory() as folder:
        on_a_cluster(Path(folder))
        in_memory(Path(folder))
