"""The paper's model gives the numbers that release 3a16726 gave, on real files and seeded data.

`pinned.json` is the output of this file, run as a script with that release first on the path.
Never write it anew to make a test pass: a number may change only where it was wrong.
"""

import functools
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import treecorr_xr as tc

PINNED = Path(__file__).with_name("pinned.json")
CONSTANT = {"damping": "constant"}
TEST = {"seed": 1, "n_resamples": 99}


def tips(seed, polytomies=False):
    rng, parent = np.random.default_rng(seed), [-1, 0, 0]
    living = [1, 2]
    while len(living) < 80:
        node, k = living.pop(rng.integers(len(living))), rng.integers(2, 6) if polytomies else 2
        living += range(len(parent), len(parent) + k)
        parent += [node] * k
    length = rng.uniform(0.05, 1, len(parent))
    z = rng.standard_normal((len(parent), 3)) @ [[1, 0.6, 0.3], [0, 0.8, 0.2], [0, 0, 1]]
    z *= np.sqrt(length)[:, None]
    for node in range(1, len(parent)):
        z[node] += z[parent[node]]
    z += 0.4 * rng.standard_normal(z.shape)
    z[np.unique(parent[1:])] = np.nan
    values = {"x": z[:, 0], "y": z[:, 1], "z": z[:, 2], "se": 0.3 + 0 * z[:, 0]}
    ds = tc.from_parents(parent, values, branch_length=length)
    return ds.assign_coords(diet=("node", rng.choice(["leaves", "meat"], len(parent))))


def movie(rho, seed):
    ds = tc.simulate(rho, 4, n_obs=12, lineages=4, noise=1, age_trend=3, seed=seed, **CONSTANT)
    rng = np.random.default_rng(seed)
    start = 13 * ds.node_generation + ds.time + 0.3 * rng.random(ds.x.shape)
    return ds.assign(x=ds.x.where(rng.random(ds.x.shape) > 0.05)).assign_coords(clock=start)


def genes(**options):
    return tc.simulate(0.6, 6, replicates=6, noise=1, seed=5, **options).rename(replicate="gene")


def counts(folder):
    tree, table = (folder / f"bcell/Clonotype_1261.{end}" for end in ("nwk", "readcounts.tsv"))
    ds = tc.read(tree, traits=table, dim="gene")
    common = np.argsort(-(ds.counts > 0).sum("node").values, kind="stable")[:8]
    return ds.assign(x=np.log1p(ds.counts)).isel(gene=common)


def pair_of(ds, x, y):
    return ds.assign(x=ds[x], y=ds[y])


def embryos(folder):
    a, b = (tc.read(path).mean("time") for path in sorted(folder.glob("celegans/*.csv")))
    return pair_of(tc.pair(a, b), "blot_a", "blot_b")


def mcf10a(folder):
    ds = tc.read(folder / "mcf10a/MCF10A_EGF_1.csv", node="TID", parent="motherID", time="tmin")
    return pair_of(ds, "xpixel", "ypixel")


SEEDED = {
    "cells": lambda: tc.simulate(0.8, 7, lineages=6, seed=1),
    "other cells": lambda: tc.simulate(0.6, 6, lineages=6, seed=2),
    "one tree": lambda: tc.simulate(0.7, 8, noise=0.5, seed=3, **CONSTANT),
    "lazy cells": lambda: tc.simulate(0.8, 7, lineages=6, seed=1).chunk(node=100),
    "movie": lambda: movie(0.6, 3),
    "tips": lambda: tips(1),
    "other tips": lambda: tips(2),
    "polytomies": lambda: tips(3, True),
    "trees": lambda: tc.concat([tips(1), tips(1).assign_coords(branch_length=_longer())]),
    "genes": genes,
    "genes on tips": lambda: genes(tips_only=True).assign_coords(branch_length=_ones()),
    "genes in series": lambda: genes(n_obs=6),
}
REAL = {
    "ecoli": lambda f: pair_of(tc.read(f / "ecoli/trackmate.xml"), "AREA", "PERIMETER"),
    "mcf10a": mcf10a,
    "embryos": embryos,
    "wnv": lambda f: pair_of(tc.read(next(f.glob("wnv/*.tre"))), "location1", "location2"),
    "treeangle": lambda f: tc.read(f / "treeangle/treeangle_example.csv", generation="generation"),
    "bcell": counts,
}


def _longer():
    return tips(1).branch_length + 0.3


def _ones():
    return "node", np.ones(63)


CALLS = {
    "cells": [
        *(("delta_theta", {"normalize": value}) for value in ("generation", "pooled", None)),
        *(("delta_theta", {"centres": value}) for value in ("equation", "adaptive")),
        ("delta_theta", {"summary": "median", "outside": "drop", "alpha": 0.2, "tau": 0.3}),
        ("delta_theta", {"sign": "auto", "by": "lineage", "sigma": 0.5}),
        ("delta_theta", {"increments": "ratio"}),
        ("test", TEST),
        ("test", TEST | {"by": "lineage", "normalize": "pooled", "confidence": 0.8}),
        *(("fit", {"damping": value}) for value in ("exponential", "linear", "constant")),
        ("fit", {"interval": "profile", "normalize": "generation", "confidence": 0.9}),
        ("fit", {"by": "lineage"}),
        ("fit", {"given": "lineage"}),
        ("pearson", {}),
        ("pearson", {"normalize": "generation", "by": "lineage"}),
        ("relatives", {}),
        ("relatives", {"by": "lineage"}),
        ("compare", {"b": "other cells"}),
        ("compare", {"b": "other cells", "by": "lineage", "interval": "profile"}),
    ],
    "lazy cells": [("delta_theta", {}), ("fit", {"by": "lineage"}), ("pearson", {})],
    "one tree": [
        ("relatives", {}),
        ("test", TEST),
    ],
    "movie": [
        ("delta_theta", {"division": False, "brownian": True}),
        ("test", TEST),
        ("test", TEST | {"given": "age", "division": False}),
        ("fit", CONSTANT),
        ("fit", CONSTANT | {"division": False, "given": "age"}),
        ("pearson", {"brownian": True}),
        ("increments", {"given": "age"}),
    ],
    "tips": [
        ("delta_theta", {}),
        ("test", TEST),
        ("fit", {}),
        ("fit", {"given": ["z", "diet"]}),
        ("fit", {"errors": ("se", "se")}),
        ("increments", {}),
        ("compare", {"b": "other tips"}),
        ("compare_groups", {"by": "diet"}),
    ],
    "polytomies": [
        ("delta_theta", {}),
        ("test", TEST),
        ("fit", {}),
        ("pearson", {"given": "z"}),
        ("increments", {}),
    ],
    "trees": [("fit_trees", {})],
    "genes": [("pairwise", {}), ("screen", {}), ("screen", {"part": "inherited"}), ("fit", {})],
    "genes on tips": [("pairwise", {}), ("screen", {}), ("screen", {"threshold": 1})],
    "genes in series": [("screen", {"given": "age", "division": True})],
    "ecoli": [
        ("delta_theta", {}),
        ("test", TEST | {"division": False}),
        ("fit", {}),
        ("pearson", {"given": "age"}),
    ],
    "mcf10a": [("test", TEST), ("fit", CONSTANT | {"given": "clock"}), ("pearson", {})],
    "embryos": [
        ("test", TEST),
        ("fit", CONSTANT),
        ("relatives", {}),
    ],
    "wnv": [
        ("test", TEST | {"increments": "contrasts"}),
        ("fit", CONSTANT | {"brownian": True}),
    ],
    "treeangle": [("delta_theta", {"increments": "raw"}), ("fit", {"increments": "raw"})],
    "bcell": [("pairwise", {})],
}
CASES = {
    f"{data}: {name} {json.dumps(options)}": (data, name, options)
    for data, calls in CALLS.items()
    for name, options in calls
}


@functools.cache
def dataset(name, folder=None):
    return SEEDED[name]() if name in SEEDED else REAL[name](folder)


def answer(data, name, options, folder):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tc.TreeCorrWarning)
        ds, options = dataset(data, folder), dict(options)
        if name in ("test", "fit", "compare", "compare_groups", "fit_trees"):
            options["model"] = "paper"
        if name == "screen":  # The release took the tree as true.
            options["null"] = "theoretical"
        if name == "relatives" and data == "embryos":  # The release kept the cut cells.
            ds = ds.treecorr.cycles(whole=False)
        if name == "compare":
            result = tc.compare(ds, dataset(options.pop("b")), "x", "y", **options)
        else:
            names = {"increments": "", "pairwise": "x", "screen": "x"}.get(name, "xy")
            result = getattr(ds.treecorr, name)(*names, **options).copy()
        if isinstance(result, pd.DataFrame):
            result = result.to_xarray()
        if isinstance(result, xr.DataArray):
            result = result.to_dataset()
        result = result.compute()
    names = [*result.data_vars, *(key for key in result.coords if key in ("n_used", "n_dropped"))]
    if "tips" in data or data == "polytomies" or options.get("increments") == "contrasts":
        names = [
            key for key in names if key not in ("loglik", "aic")
        ]  # The release had these wrong.
    if name == "relatives":  # Its intervals have another jackknife since.
        names = [key for key in names if not key.startswith("ci_")]
    return {key: digest(result[key].values) for key in names if result[key].dtype.kind in "biuf"}


def digest(values):
    """A few values, and of the rest how many are missing and a mean in which their order counts."""
    values = np.ravel(values).astype(float)
    if len(values) <= 4:
        return [float(f"{value:.10g}") for value in values]
    weights = 1 + np.arange(len(values)) / len(values)
    summary = [np.isnan(values).sum(), np.nan_to_num(values) @ weights / weights.sum()]
    return digest([*values[[1, -2]], *summary])


@pytest.mark.parametrize("case", CASES)
def test_the_released_answer(case, request):
    data, name, options = CASES[case]
    folder = request.getfixturevalue("shared_data") if data in REAL else None
    found = answer(data, name, options, folder)
    searched = "errors" in options  # The search for the peak stops within about this of it.
    tolerance = 2e-3 if searched else 1e-6
    for key, pinned in json.loads(PINNED.read_text("utf-8"))[case].items():
        np.testing.assert_allclose(
            found[key], pinned, tolerance, tolerance if searched else 1e-9, err_msg=key
        )


if __name__ == "__main__":
    rows = {case: answer(*value, Path(sys.argv[1])) for case, value in CASES.items()}
    lines = (f"{json.dumps(case)}: {json.dumps(row)}" for case, row in rows.items())
    print("{\n" + ",\n".join(lines) + "\n}")
