"""Awkward forests, shared by the property tests."""

import numpy as np

import treecorr_xr as tc

SHAPES = ("binary", "ladder", "star", "chains", "random", "forest")


def parents(shape, n, rng):
    k = np.arange(n)
    parent = {
        "binary": (k - 1) // 2,
        "ladder": (k - 1) // 2 * 2,
        "star": 0 * k,
        "chains": np.maximum(k - 6, 0),
        "random": (rng.random(n) * k).astype(int),
        "forest": np.where(rng.random(n) < 0.1, -1, (rng.random(n) * k).astype(int)),
    }[shape]
    parent[0] = -1
    return parent


def forest(shape, seed, *, n=90, series=False, missing=0.05):
    """Correlated x and y with gaps, a clock, and a condition that cuts across the trees."""
    rng = np.random.default_rng(seed)
    parent = parents(shape, n, rng)
    size = (n, 5) if series else (n,)
    x = rng.normal(3, 1, size)
    y = 0.6 * x + rng.standard_t(5, size) + 1
    for values in (x, y):
        gaps = rng.random(size) < missing
        values[gaps] = rng.choice([np.nan, np.nan, np.inf, -np.inf], gaps.sum())
    ds = tc.from_parents(parent)
    clock = ds.node_generation.values * 10.0 + rng.random(n)
    n_obs = None
    if series:
        n_obs = rng.integers(1, 6, n)
        clock = clock[:, None] + np.cumsum(rng.random(size), axis=1)
        for values in (x, y, clock):
            values[np.arange(5) >= n_obs[:, None]] = np.nan
    return tc.from_parents(
        parent,
        {"x": x, "y": y},
        n_obs=n_obs,
        clock=clock,
        name=[f"n{k}" for k in range(n)],
        coords={"condition": rng.choice(["control", "drug", "heat"], n)},
    )


def phylogeny(shape, seed, *, n=121, missing=0.0):
    """Values on the tips alone."""
    rng = np.random.default_rng(seed)
    parent = parents(shape, n, rng)
    x = rng.normal(size=n)
    y = x + rng.normal(size=n)
    x[rng.random(n) < missing] = np.nan
    x[parent[parent >= 0]] = y[parent[parent >= 0]] = np.nan
    return tc.from_parents(parent, {"x": x, "y": y}, branch_length=rng.exponential(size=n))


def shuffled(ds, seed=0):
    return ds.isel(node=np.random.default_rng(seed).permutation(ds.sizes["node"]))


def covered(result, truth):
    return ((result.ci_low <= truth) & (truth <= result.ci_high)).values
