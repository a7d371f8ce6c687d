"""Kinds of data to calibrate on. Each is `draw(rho, replicates, rng)`; at 0 the null is true.

They are drawn here with NumPy alone, so that a fault in `tc.simulate` cannot hide one in a test.
"""

from functools import partial

import numpy as np

import treecorr_xr as tc


def binary(levels):
    return (np.arange(2**levels - 1) - 1) // 2


def scores(rho, parent, shape, rng, first, damped=True):
    """Draw x and y as (2, node, *shape), correlated at ρ or ρⁱ, with a root's i `first`."""
    generation = np.floor(np.log2(np.arange(len(parent)) + 1)) + first
    f = (rho ** np.maximum(generation * damped, 1)).reshape(-1, *[1] * len(shape))
    x, own = rng.standard_normal((2, len(parent), *shape))
    return np.array([x, f * x + np.sqrt(1 - f * f) * own])


def shared_by_sisters(z, share):
    z[:, 2::2] = share * z[:, 1::2] + np.sqrt(1 - share**2) * z[:, 2::2]


def cells(
    rho, replicates, rng, *, levels=7, marginal=None, sisters=0, noise=0, sizes=0, damped=True
):
    """One value per cell."""
    parent = binary(levels)
    z = scores(rho, parent, (replicates,), rng, 0, damped)
    shared_by_sisters(z, sisters)
    z = (z if marginal is None else marginal(z)) * rng.lognormal(0, sizes, (len(parent), 1))
    for node in range(1, len(parent)):
        z[:, node] += z[:, parent[node]]
    z += noise * rng.standard_normal(z.shape)
    dims = ("node", "replicate")
    return tc.from_parents(parent, {"x": (dims, z[0]), "y": (dims, z[1])})


def series(
    rho,
    replicates,
    rng,
    *,
    levels=5,
    frames=(10, 30),
    ar=0,
    sisters=0,
    noise=0,
    shared=0,
    division=1,
    damped=True,
):
    """A series per cell, whose length is drawn from `frames`. `shared` correlates the noise."""
    parent = binary(levels)
    n_obs = rng.integers(frames[0], frames[1] + 1, len(parent))
    z = scores(rho, parent, (frames[1], replicates), rng, 1, damped)
    shared_by_sisters(z, sisters)
    for age in range(1, frames[1]):
        z[:, :, age] = ar * z[:, :, age - 1] + np.sqrt(1 - ar**2) * z[:, :, age]
    z[:, :, 0] *= division
    z = z.cumsum(2)
    for node in range(1, len(parent)):
        z[:, node] += z[:, parent[node], n_obs[parent[node]] - 1][:, None]
    a, b = noise * rng.standard_normal(z.shape)
    z += [a, shared * a + np.sqrt(1 - shared**2) * b]
    z[:, np.arange(frames[1]) >= n_obs[:, None]] = np.nan
    dims = ("node", "time", "replicate")
    return tc.from_parents(parent, {"x": (dims, z[0]), "y": (dims, z[1])}, n_obs=n_obs)


def tips(rho, replicates, rng, *, n_tips=64, noise=0):
    """Brownian traits on a tree that grew by splitting random tips, seen on the tips alone."""
    parent, leaves = [-1], [0]
    while len(leaves) < n_tips:
        split = leaves.pop(rng.integers(len(leaves)))
        leaves += [len(parent), len(parent) + 1]
        parent += [split, split]
    length = rng.exponential(size=len(parent))
    x, own = rng.standard_normal((2, len(parent), replicates))
    z = np.array([x, rho * x + np.sqrt(1 - rho**2) * own]) * np.sqrt(length)[:, None]
    for node in range(1, len(parent)):
        z[:, node] += z[:, parent[node]]
    if noise:
        z += noise * rng.standard_normal(z.shape)
    z[:, parent[1:]] = np.nan
    dims = ("node", "replicate")
    return tc.from_parents(parent, {"x": (dims, z[0]), "y": (dims, z[1])}, branch_length=length)


SCENARIOS = {
    "Gaussian": cells,
    "skewed (log-normal)": partial(cells, marginal=np.exp),
    "tied (rounded)": partial(cells, marginal=np.round),
    "sisters correlated at 0.8": partial(cells, sisters=0.8),
    "cells with measurement noise": partial(cells, noise=2.0),
    "series with measurement noise": partial(series, noise=2.0),
    "series with AR(1) = 0.8": partial(series, ar=0.8),
    "the same, all of 10 frames": partial(series, ar=0.8, frames=(10, 10)),
    "AR(1) = 0.8 in 15 cells": partial(series, ar=0.8, levels=4),
    "AR(1) = 0.8 in 7 cells": partial(series, ar=0.8, levels=3),
    "series, sisters correlated at 0.8": partial(series, sisters=0.8),
    "steps whose size varies by cell, in x and y alike": partial(cells, sizes=0.7),
    "series whose division steps are 4 times as large": partial(series, division=4),
    "tip-only Brownian": tips,
}
