"""Samples of trees and groups of species, drawn with NumPy alone."""

import numpy as np

import treecorr_xr as tc

DIMS = ("node", "replicate")


def coalesce(gaps):
    """Give the parents and branch lengths of the tree in which neighbours k and k + 1 meet at the
    age gaps[k]. Tips come first, and children before their parents."""
    n = len(gaps) + 1
    parent, top = np.full(2 * n - 1, -1), np.arange(n)
    for node, k in enumerate(np.argsort(gaps), n):
        parent[top[[k, k + 1]]] = node
        top[np.isin(top, top[[k, k + 1]])] = node
    age = np.concatenate([np.zeros(n), np.sort(gaps)])
    return parent, np.where(parent < 0, 0, age[parent] - age)


def evolve(parent, length, rho, replicates, rng, *, tails=None, noise=0.0):
    """Draw x and y on the tips, as (2, node, replicate). `rho` may differ by branch."""
    rho = np.reshape(rho, (-1, 1))
    x, own = rng.standard_normal((2, len(parent), replicates))
    z = np.array([x, rho * x + np.sqrt(1 - rho**2) * own]) * np.sqrt(length)[:, None]
    if tails:
        z *= np.sqrt(tails / rng.chisquare(tails, z.shape[1:]))
    for node in reversed(range(len(parent) - 1)):
        z[:, node] += z[:, parent[node]]
    z += noise * rng.standard_normal(z.shape)
    z[:, parent[:-1]] = np.nan
    return z


def dataset(parent, length, z, **more):
    data = {"x": (DIMS, z[0]), "y": (DIMS, z[1])}
    return tc.from_parents(parent, data, branch_length=length, **more)


def tree_sample(rho, replicates, rng, *, tips=50, trees=50, doubt=0.7, **process):
    """Draw trees whose ages, and so shapes, scatter by `doubt`. One more such tree is the truth."""
    gaps = 0.05 + rng.exponential(size=tips - 1)
    truth, *sample = (coalesce(gaps * rng.lognormal(0, doubt, tips - 1)) for _ in range(trees + 1))
    z = evolve(*truth, rho, replicates, rng, **process)
    return tc.concat([dataset(*tree, z) for tree in sample])


def clade(parent, tips):
    """Mark the clade whose size is closest to half of the tips."""
    size = np.arange(len(parent)) < tips
    size = size.astype(int)
    for node in range(len(parent) - 1):
        size[parent[node]] += size[node]
    inside = np.arange(len(parent)) == np.abs(size - tips / 2).argmin()
    for node in reversed(range(len(parent) - 1)):
        inside[node] |= inside[parent[node]]
    return inside


def species(rhos, replicates, rng, *, tips=100, mingled=False, shift=0.0, **process):
    """Draw two groups: a clade and the rest, or else tips and branches dealt at random."""
    parent, length = coalesce(0.05 + rng.exponential(size=tips - 1))
    second = rng.random(len(parent)) < 0.5 if mingled else clade(parent, tips)
    z = evolve(parent, length, np.where(second, rhos[1], rhos[0]), replicates, rng, **process)
    return dataset(parent, length, z + shift * second[:, None], coords={"group": second})


def fates(rhos, replicates, rng):
    """Draw cells of two fates, dealt at random, whose steps correlate at 0.5 between sisters."""
    parent = (np.arange(255) - 1) // 2
    second = rng.random(len(parent)) < 0.5
    rho = np.where(second, rhos[1], rhos[0])[:, None]
    own, shared = rng.standard_normal((2, 2, len(parent), replicates))
    x, rest = (own + shared[:, parent]) / np.sqrt(2)
    z = np.array([x, rho * x + np.sqrt(1 - rho**2) * rest])
    for node in range(1, len(parent)):
        z[:, node] += z[:, parent[node]]
    return dataset(parent, None, z, coords={"group": second})
