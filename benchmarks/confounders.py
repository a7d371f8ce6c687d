"""Data in which x and y merely share something, and polytomies, to calibrate `test` on."""

from functools import partial

import numpy as np
import xarray as xr
from scenarios import binary, series, tips

import treecorr_xr as tc

RESAMPLES = 39


def walk(ds, steps):
    """Sum steps (node, time, ...) along each series and down the tree."""
    values = steps.broadcast_like(ds.x).transpose(*ds.x.dims).values.cumsum(1)
    for node, above in enumerate(ds.parent.values[1:], 1):
        values[node] += values[above, ds.n_obs.values[above] - 1]
    return xr.DataArray(values, dims=ds.x.dims)


def movie(kind, rho, replicates, rng, **shape):
    """Series correlated at ρ whose steps also share a confounder, about as large, of one kind."""
    ds = series(0, replicates, rng, **shape)
    ds["y"] = rho * ds.x + np.sqrt(1 - rho**2) * ds.y
    frame = walk(ds, 1 + 0 * ds.time).isel(replicate=0)
    label = xr.DataArray(rng.integers(0, 3, ds.sizes["node"]), dims="node")
    ds = ds.assign_coords(clock=frame.where(ds.time < ds.n_obs), label=label.astype(str))
    flicker = xr.DataArray(rng.standard_normal((frame.max().item() + 1, replicates)))
    shared = {
        "age": 4 * np.exp(-ds.time / 4) * (1 + ds.node_generation / 4),
        "clock": flicker.rename(dim_1="replicate").isel(dim_0=frame),
        "z": ds.x.copy(data=rng.standard_normal(ds.x.shape)),
        "label": 1.0 * label,
    }
    ds["z"] = walk(ds, shared["z"])
    effect = sum(walk(ds, shared[name]) for name in np.atleast_1d(kind))
    return ds.assign(x=ds.x + effect, y=ds.y + effect)


def species(kind, rho, replicates, rng):
    """Traits correlated at ρ on 64 tips, which also follow a third trait or a label of the tips."""
    ds = tips(rho, 2 * replicates, rng)
    z = ds.x.isel(replicate=slice(replicates, None))
    label = xr.DataArray(rng.integers(0, 3, ds.sizes["node"]), dims="node")
    ds, effect = ds.isel(replicate=slice(replicates)), z if kind == "z" else 2.0 * label
    return ds.assign(x=ds.x + effect, y=ds.y + effect, z=z).assign_coords(label=label.astype(str))


def cousins(rho, replicates, rng):
    """Steps correlated at ρ, one per cell, under labels that two cells of a generation share."""
    parent = binary(7)
    label = np.zeros(len(parent), int)
    for k in range(1, 7):
        label[2**k - 1 : 2 ** (k + 1) - 1] = 2**k + rng.permutation(2**k) // 2
    x, other = rng.standard_normal((2, len(parent), replicates))
    z = np.array([x, rho * x + np.sqrt(1 - rho**2) * other])
    z += rng.standard_normal((label.max() + 1, replicates))[label]
    for node in range(1, len(parent)):
        z[:, node] += z[:, parent[node]]
    values = {name: (("node", "replicate"), v) for name, v in zip("xy", z, strict=True)}
    return tc.from_parents(parent, values, coords={"label": label.astype(str)})


EVERY = ["age", "clock", "z", "label"]
GIVEN = {
    **{f"31 cells, {kind}": (kind, partial(movie, kind)) for kind in EVERY},
    "31 cells, all four": (EVERY, partial(movie, EVERY)),
    "31 cells, age, AR(1) = 0.8": ("age", partial(movie, "age", ar=0.8)),
    "31 cells, clock, AR(1) = 0.8": ("clock", partial(movie, "clock", ar=0.8)),
    "31 cells, age, measurement noise": ("age", partial(movie, "age", noise=2.0)),
    "15 cells, age": ("age", partial(movie, "age", levels=4)),
    "7 cells, age": ("age", partial(movie, "age", levels=3)),
    "7 cells, clock": ("clock", partial(movie, "clock", levels=3)),
    "3 cells, age": ("age", partial(movie, "age", levels=2, frames=(30, 40))),
    "63 pairs of cousins, label": ("label", cousins),
    **{f"64 tips, {kind}": (kind, partial(species, kind)) for kind in EVERY[2:]},
}


def polytomies(k, families, lengths, mean, rho, replicates, rng):
    """`families` polytomies of k tips, which hang from one root if there are several.

    The tips hold independent Poisson counts of the given mean, or without one Brownian traits.
    """
    inner = [-1] + [0] * families * (families > 1)
    parent = np.array([*inner, *np.repeat(range(families > 1, len(inner)), k)])
    length = rng.exponential(size=len(parent)) if lengths == "unequal" else np.ones(len(parent))
    if mean is None:
        z = rng.standard_normal((2, len(parent), replicates)) * np.sqrt(length)[:, None]
        z[1] = rho * z[0] + np.sqrt(1 - rho**2) * z[1]
        for node in range(1, len(parent)):
            z[:, node] += z[:, parent[node]]
    else:
        z = rng.poisson(mean, (2, len(parent), replicates)).astype(float)
    z[:, : len(inner)] = np.nan
    dims = ("node", "replicate")
    return tc.from_parents(parent, {"x": (dims, z[0]), "y": (dims, z[1])}, branch_length=length)


def tested(draw, rho, datasets, rng, **options):
    """Give the share of datasets that `test` rejects at 5%, on ten trees. Only those count that
    have a result: rare counts may all be 0."""
    found = [
        draw(rho, max(datasets // 10, 1), rng).treecorr.test(
            "x", "y", n_resamples=RESAMPLES, seed=rng, **{"model": "paper"} | options
        )
        for _ in range(10)
    ]
    pvalue = np.concatenate([result.pvalue.values for result in found])
    return np.mean(pvalue[~np.isnan(pvalue)] <= 0.05)


def strangers(embryo, rng, kind="ring"):
    """Real nuclear sizes, with y from another cell of that generation.

    In a "ring" each cell serves as x and as y, which ties the residuals and makes `test` cautious.
    "pairs" use each cell once, and "lifetime" pairs only cells with as many frames.
    """
    x, y = embryo["size"].values, np.full(embryo["size"].shape, np.nan)
    like = embryo.node_generation.values * 1000 + embryo.n_obs.values * (kind == "lifetime")
    for key in np.unique(like):
        cells = rng.permutation(np.flatnonzero(like == key))
        half = len(cells) // 2
        if kind == "ring":
            y[cells] = x[np.roll(cells, 1)]
        else:
            y[cells[:half]] = x[cells[half : 2 * half]]
    y = (("node", "time"), np.where(np.isnan(x), np.nan, y))
    return embryo[["size"]].rename(size="x").assign(y=y)
