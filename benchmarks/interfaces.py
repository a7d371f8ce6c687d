"""Each statistic and reader through Python, R and the command, and R's fit against its rivals.

Times are the least CPU time of a few warm runs. Python and R have the data in memory. The command
reads its file too, and runs in this process, so its start is timed once on its own.
"""

import contextlib
import io
import os
import shutil
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import kinds
import numpy as np
import xarray as xr
from timing import best, report

import treecorr_xr as tc
from treecorr_xr._cli import main

ROOT = Path(__file__).resolve().parents[1]
REAL = ROOT.parent / "shared" / "data"

# The number of lineages in the movie, and of tips in the phylogeny.
SIZES = {"small": (5, 200), "large": (250, 10_000)}

# The data, the method and its arguments, R's call, and the command.
STATISTICS = [
    ("movie", "delta_theta x y", "delta_theta(~ x + y, movie)", "angle -x x -y y"),
    ("movie", "pearson x y", "pearson_increments(~ x + y, movie)", None),
    ("movie", "increments", "tree_increments(movie)", None),
    ("movie", "fit x y", "fit_correlation(~ x + y, movie)", "angle -x x -y y --fit"),
    ("movie", "test x y", "delta_theta_test(~ x + y, movie)", "angle -x x -y y --test"),
    ("movie", "check x y", "check_correlation(~ x + y, movie)", None),
    ("movie", "correlogram x y", "correlogram(~ x + y, movie)", "correlogram -x x -y y"),
    ("movie", "cycles", "cell_cycles(movie)", None),
    ("movie", "report x y", "tree_report(~ x + y, movie)", "report -x x -y y"),
    ("cells", "fit x y", "fit_correlation(~ x + y, cells)", "angle -x x -y y --fit"),
    ("cells", "relatives x", "correlate_relatives(~x, cells)", "relatives -x x"),
    ("cells", "regress y x", "regress(y ~ x, cells)", "regress -y y -x x"),
    ("cells", "compare x y", "compare_correlations(cells, cells, 'x', 'y')", None),
    ("tips", "delta_theta x y", "delta_theta(~ x + y, traits, phy)", "angle -x x -y y"),
    ("tips", "fit x y", "fit_correlation(~ x + y, traits, phy)", "angle -x x -y y --fit"),
    ("tips", "regress y x", "regress(y ~ x, traits, phy)", "regress -y y -x x"),
    ("tips", "compare_groups x y", "compare_groups(~ x + y, traits, phy, by = 'side')", None),
    ("tips", "screen", "screen_traits(~ x + y, traits, phy)", "screen"),
    ("tips", "report x y", "tree_report(~ x + y, traits, phy)", "report -x x -y y"),
    ("sample", "fit_trees x y", "fit_trees(~ x + y, traits, c(phy, phy))", None),
    ("matrix", "pairwise values", "pairwise_angles(~ x + y, cells)", None),
]
FILES = {
    "movie": ["movie.csv"],
    "cells": ["cells.csv"],
    "tips": ["tree.nwk", "--traits", "tips.csv"],
}
WRITTEN = [
    "movie.csv",
    "movie.zarr",
    "movie.geff",
    "movie.nc",
    "cells.xlsx",
    "tree.nwk",
    "tree.rds",
]
REAL_FILES = ["ecoli/trackmate.xml", "celegans/CD20241009_JIM767_25_L1.csv", "treedata/tdata.h5ad"]

R_TIMER = """
library(treecorrxr)
movie <- read_lineages("movie.csv")
cells <- read_lineages("cells.csv")
phy <- ape::read.tree("tree.nwk")
traits <- read.csv("tips.csv", row.names = 1)[phy$tip.label, ]
saveRDS(phy, "tree.rds")
for (call in parse("calls.R")) {
  once <- function() sum(system.time(suppressWarnings(eval(call)), gcFirst = FALSE)[1:2])
  times <- tryCatch(once(), error = function(cause) NaN)
  while (!anyNA(times) && sum(times[-1]) < 3 && length(times) < 4) times <- c(times, once())
  cat(min(times), "\\n")
}
"""


def cpu_time(call):
    """Run a call two to four times, as R_TIMER does. The first run may have to compile."""
    times = []
    while sum(times[1:]) < 3 and len(times) < 4:
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def r_times(calls, library):
    """Time R's calls in one session, through reticulate. One that fails gives NaN."""
    if not shutil.which("Rscript"):
        return [np.nan] * len(calls)
    Path("calls.R").write_text("\n".join(calls))
    Path("timer.R").write_text(R_TIMER)
    if not os.listdir(library):
        package = ROOT / "r_bridge" / "treecorrxr"
        subprocess.run(["R", "CMD", "INSTALL", "-l", library, package], capture_output=True)
    variables = {"R_LIBS": library, "RETICULATE_PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    times = subprocess.check_output(["Rscript", "timer.R"], env=os.environ | variables)
    return list(map(float, times.split()))


def command_time(*words):
    def run():
        with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
            assert main(list(map(str, words))) == 0, words

    return cpu_time(run)


def write_inputs(n_lineages, n_tips):
    """Write the files into the working directory, and return their datasets."""
    rng = np.random.default_rng(0)
    shape = {"lineages": n_lineages, "damping": "constant", "seed": 0}
    tc.simulate(0.6, 4, n_obs=(15, 30), noise=1, **shape).treecorr.to_table().round(4).to_csv(
        "movie.csv", index=False
    )
    cells = tc.simulate(0.6, 6, **shape).treecorr.to_table().round(4)
    cells.to_csv("cells.csv", index=False)
    cells.to_excel("cells.xlsx", index=False)
    tips = kinds.species(rng, 0.6, noise=0.3, n_tips=n_tips)
    tips = tips.assign_coords(name=("node", [f"t{k}" for k in tips.node.values]))
    tips.treecorr.to_newick("tree.nwk", variables=False)
    traits = tips.treecorr.to_table().dropna(subset="x")[["name", "x", "y"]]
    traits.assign(side=rng.choice(["a", "b"], len(traits))).to_csv("tips.csv", index=False)
    data = {"movie": tc.read("movie.csv"), "cells": tc.read("cells.csv")}
    data["tips"] = tc.read("tree.nwk", traits="tips.csv")
    data["sample"] = tc.concat([data["tips"]] * 2)
    data["matrix"] = data["cells"][["x", "y"]].to_dataarray("variable").to_dataset(name="values")
    data["movie"].treecorr.to_zarr("movie.zarr")
    data["movie"].treecorr.to_geff("movie.geff")
    data["movie"].to_netcdf("movie.nc")
    return data


def python_time(ds, name, *variables):
    def run():
        if name == "compare":
            return tc.compare(ds, ds, *variables)
        options = {"by": "side"} if name == "compare_groups" else {}
        return getattr(ds.treecorr, name)(*variables, **options)

    return cpu_time(run)


def row(work, python, r, command):
    times = [
        "" if seconds is None else f"{1000 * seconds:,.0f}" for seconds in (python, r, command)
    ]
    print(f"| {work} | {' | '.join(times)} |", flush=True)


def table(size, library):
    data = write_inputs(*SIZES[size])
    paths = WRITTEN + [REAL / name for name in REAL_FILES if size == "small" and REAL.is_dir()]
    reading = [f"read_lineages({str(path)!r})" for path in paths]
    in_r = iter(r_times([call for _, _, call, _ in STATISTICS] + reading, library))
    counts = (
        f"{int(data['movie'].n_obs.sum()):,} observations, {data['cells'].sizes['node']:,} cells"
    )
    print(f"\n| {counts}, {SIZES[size][1]:,} tips | Python, ms | R | command |\n|---|---|---|---|")
    for kind, method, _, words in STATISTICS:
        command = words and command_time(words.split()[0], *FILES[kind], *words.split()[1:])
        python = python_time(data[kind], *method.split())
        row(f"`{method.split()[0]}`, {kind}", python, next(in_r), command)
    for path in filter(os.path.exists, paths):
        python = cpu_time(lambda path=path: xr.Dataset.load(tc.read(path)))
        row(f"reading {Path(path).name}", python, next(in_r), command_time("info", path))


def rivals(size, library):
    ours = "fit_correlation(~ x + y, traits, phy)"
    name, theirs, target = {
        "small": (
            "ape::corphylo",
            "ape::corphylo(as.matrix(traits[1:2]), phy = phy, method = 'Nelder-Mead')",
            300,
        ),
        "large": ("phylolm with λ", "phylolm::phylolm(y ~ x, traits, phy, 'lambda')", 5),
    }[size]
    ours, theirs = r_times([ours, theirs], library)
    work = f"the default fit from R, {SIZES[size][1]:,} tips"
    if np.isnan(theirs):
        print(f"{work} is not measured, since R lacks {name}.")
    else:
        report(work, f"{ours:.3f} s, {name} {theirs:.3f} s", theirs / ours, at_least=target)


def speed():
    warnings.simplefilter("ignore", tc.TreeCorrWarning)
    calls = (["-m", "treecorr_xr", "--version"], ["-c", "import xarray"])
    start, base = best(
        *(lambda c=c: subprocess.check_output([sys.executable, *c]) for c in calls), repeats=2
    )
    report(
        "the command's start",
        f"{start:.2f} s, `import xarray` {base:.2f} s",
        start / base,
        at_most=4,
    )
    with tempfile.TemporaryDirectory() as library:
        for size in SIZES:
            with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
                table(size, library)
                rivals(size, library)
