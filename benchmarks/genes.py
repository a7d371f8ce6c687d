"""Genes to calibrate `screen` on. Each kind is `draw(n_genes, rng, rho=0)`.

At `rho=0` all genes are independent. Otherwise the first `PLANTED` pairs of neighbours (genes 0 and
1, 2 and 3, ...) correlate. They are drawn with NumPy alone, so that no fault of ours can hide one.
"""

from functools import cache, partial
from pathlib import Path

import numpy as np

import treecorr_xr as tc

PLANTED = 50
BCELL = Path(__file__).resolve().parents[2] / "shared" / "data" / "bcell"


def normals(shape, rng, rho=0, pairs=PLANTED):
    z = rng.standard_normal(shape)
    z[..., 1 : 2 * pairs : 2] *= np.sqrt(1 - rho**2)
    z[..., 1 : 2 * pairs : 2] += rho * z[..., : 2 * pairs : 2]
    return z


def grown(n_tips, rng, most_children=2):
    """Give the parents and lengths of a tree whose tips split at random, and are seen together."""
    parent, born, leaves, now = [-1], [0.0], [0], 0.0
    while len(leaves) < n_tips:
        now += rng.exponential() / len(leaves)
        k = min(rng.integers(2, most_children + 1), n_tips - len(leaves) + 1)
        split = leaves.pop(rng.integers(len(leaves)))
        leaves += range(len(parent), len(parent) + k)
        parent += [split] * k
        born += [now] * k
    parent, born = np.array(parent), np.array(born)
    end = np.full(len(parent), now + 1 / n_tips)
    end[parent[1:]] = born[1:]
    return parent, end - born


def is_tip(parent):
    return ~np.isin(np.arange(len(parent)), parent)


def walk(parent, length, steps, pull=0):
    """Sum steps down the tree, and scale them to a variance of about 1 among the tips."""
    values = steps * np.sqrt(length)[:, None]
    for node in range(1, len(parent)):
        values[node] += values[parent[node]] * np.exp(-pull * length[node])
    return values / np.sqrt(values[is_tip(parent)].var(0).mean())


def dataset(parent, length, values, tips_only=True):
    if tips_only:
        values = np.where(is_tip(parent)[:, None], values, np.nan)
    return tc.from_parents(parent, {"v": (("node", "gene"), values)}, branch_length=length)


@cache
def bcell():
    stem = BCELL / "Clonotype_1261"
    return tc.read_tree(f"{stem}.nwk", f"{stem}.readcounts.tsv", dim="gene")


def bcell_tree(n_tips, rng):
    return bcell().parent.values, np.nan_to_num(bcell().branch_length.values)


def shuffled(n_genes, rng, rho=0, *, least_cells=1, transform=np.asarray):
    """The B cells' genes, each dealt out among the cells anew."""
    assert not rho
    parent, length = bcell_tree(0, rng)
    counts, tips = bcell().counts.values, is_tip(parent)
    values = counts[
        :, rng.choice(np.flatnonzero((counts > 0).sum(0) >= least_cells), n_genes, False)
    ]
    values[tips] = rng.permuted(values[tips], axis=0)
    return dataset(parent, length, transform(values))


def heritable(
    n_genes, rng, rho=0, *, tree=grown, n_cells=500, tips_only=True, pull=0, tails=0, missing=0
):
    """Walks plus noise, with inherited shares from 0 to 1."""
    parent, length = tree(n_cells, rng)
    shape, share = (len(parent), n_genes), np.repeat(rng.random(n_genes), 2)[:n_genes]
    steps = normals(shape, rng, rho)
    if tails:
        steps /= np.sqrt(rng.chisquare(tails, shape))
    values = np.sqrt(share) * walk(parent, length, steps, pull)
    values += np.sqrt(1 - share) * normals(shape, rng, rho)
    values[rng.random(shape) < missing] = np.nan
    return dataset(parent, length if tips_only else None, values, tips_only)


def switches(n_genes, rng, rho=0, *, size=3, n_switches=2):
    """Noise, and a level that changes on a few branches."""
    parent, length = grown(500, rng)
    shape = len(parent), n_genes
    values = size * normals(shape, rng, rho)
    values *= rng.random(shape) < n_switches * length[:, None] / length.sum()
    for node in range(1, len(parent)):
        values[node] += values[parent[node]]
    return dataset(parent, length, values + normals(shape, rng, rho))


def uneven(n_genes, rng, rho=0):
    """Heritable genes, with more noise whose size varies from cell to cell, for all genes alike."""
    ds = heritable(n_genes, rng, rho)
    size = rng.lognormal(-0.5, 0.8, (len(ds.node), 1))
    return ds.assign(v=ds.v + size * normals(ds.v.shape, rng, rho))


def misdrawn(n_genes, rng, rho=0, *, collapsed=0.0, moved=0.0):
    """Heritable genes on a tree that has lost some inner branches, or has some tips misplaced."""
    ds = heritable(n_genes, rng, rho)
    parent, values = ds.parent.values.copy(), ds.v.values
    lost = (rng.random(len(parent)) < collapsed) & ~is_tip(parent)
    wrong = np.flatnonzero(is_tip(parent) & (rng.random(len(parent)) < moved))
    values[wrong] = values[rng.permutation(wrong)]
    return dataset(parent, np.where(lost, 0, 1.0), values)


def rebuilt(n_genes, rng, rho=0, *, moved=0.0, together=1):
    """Weakly heritable genes on 512 tips, some of which trade places, as in a tree from edits."""
    parent, length = binary(1023, rng)
    fading = 0.49 ** np.log2(np.arange(1, 1024)).astype(int)
    values = walk(parent, fading, normals((1023, n_genes), rng, rho))
    values, share = values / values[511:].std(0), rng.uniform(0, 0.6, n_genes)
    values = np.sqrt(share) * values + np.sqrt(1 - share) * normals(values.shape, rng, rho)
    clades = values[511:].reshape(-1, together, n_genes)
    wrong = rng.choice(len(clades), int(moved * len(clades)), replace=False)
    clades[wrong] = clades[rng.permutation(wrong)]
    return dataset(parent, length, values)


def binary(n_nodes, rng):
    return (np.arange(n_nodes) - 1) // 2, np.ones(n_nodes)


def counts(n_genes, rng, rho=0, *, means=(0.01, 0.5), inherited=0, library=0):
    """Poisson counts around log-normal rates, on 500 cells in polytomies."""
    parent, length = grown(500, rng, 20)
    shape = len(parent), n_genes
    level = np.sqrt(inherited) * walk(parent, length, normals(shape, rng, rho))
    level += np.sqrt(1 - inherited) * normals(shape, rng, rho)
    level += library * rng.standard_normal((len(parent), 1))
    rate = np.exp(level - 0.5 + rng.uniform(*np.log(means), n_genes))
    return dataset(parent, length, np.log1p(rng.poisson(rate)))


def series(n_genes, rng, rho=0, *, ar=0.8, noise=0, window=1):
    """31 cells of 10 to 30 frames, whose steps resemble those before, also across divisions."""
    parent, n_obs = binary(31, rng)[0], rng.integers(10, 31, 31)
    point = np.arange(n_obs.sum()) - 1
    point[np.cumsum(n_obs)[:-1]] = (np.cumsum(n_obs) - 1)[parent[1:]]
    steps = normals((len(point), n_genes), rng, rho)
    path = steps.copy()
    for k in range(1, len(point)):
        steps[k] = ar * steps[point[k]] + np.sqrt(1 - ar**2) * steps[k]
        path[k] = path[point[k]] + steps[k]
    path += noise * normals(path.shape, rng, rho)
    back = np.arange(len(point))
    smooth = sum(path[back := np.maximum(point[back], 0)] for _ in range(window - 1)) + path
    values = np.full((31, 30, n_genes), np.nan)
    values[np.arange(30) < n_obs[:, None]] = smooth
    return tc.from_parents(parent, {"v": (("node", "time", "gene"), values)}, n_obs=n_obs)


def programme(n_genes, rng, *, walks=0.0, noise=0.0, size=0.5, tree=grown):
    """On 424 cells, noise plus a walk of `size` times its deviation.

    In all pairs of neighbours the walks correlate at `walks`, and the noise at `noise`.
    """
    parent, length = tree(424, rng)
    shape, pairs = (len(parent), n_genes), n_genes // 2
    values = size * walk(parent, length, normals(shape, rng, walks, pairs))
    return dataset(parent, length, values + normals(shape, rng, noise, pairs))


def one_origin(rng, strays=0):
    """On 100 tips, two traits that arose on one branch. y is lost once, and both have strays."""
    parent, length = grown(100, rng)
    tips, below = is_tip(parent), np.eye(len(parent))
    for node in range(1, len(parent)):
        below[node] += below[parent[node]]
    x = np.where(tips, below[:, np.abs(below[tips].sum(0) - 35).argmin()], np.nan)
    y = x.copy()
    y[rng.choice(np.flatnonzero(x == 1))] = 0
    for values in (x, y):
        flipped = rng.choice(np.flatnonzero(tips), strays, replace=False)
        values[flipped] = 1 - values[flipped]
    return tc.from_parents(parent, {"x": x, "y": y}, branch_length=length)


KINDS = {
    "B cells, raw counts shuffled": shuffled,
    "B cells, log counts of common genes shuffled": partial(
        shuffled, least_cells=20, transform=np.log1p
    ),
    "heritable with noise, 500 tips": heritable,
    "the same on the B cells' tree": partial(heritable, tree=bcell_tree),
    "the same on all 511 nodes": partial(heritable, tree=binary, n_cells=511, tips_only=False),
    "walks that are pulled back to a mean": partial(heritable, pull=1.0),
    "walks with jumps (t, 3 degrees)": partial(heritable, tails=3),
    "levels that switch on two branches": switches,
    "noise whose size varies by cell": uneven,
    "lengths all 1, half the inner branches lost": partial(misdrawn, collapsed=0.5),
    "lengths all 1, 5% of the tips misplaced": partial(misdrawn, moved=0.05),
    "a fifth of the values missing": partial(heritable, n_cells=200, missing=0.2),
    "rare counts in polytomies": counts,
    "the same, half inherited": partial(counts, inherited=0.5),
    "log counts with library sizes": partial(counts, means=(0.1, 10), inherited=0.3, library=0.6),
    "smooth series, AR(1) = 0.8": series,
    "smooth series, AR(1) = 0.95, with noise": partial(series, ar=0.95, noise=0.5),
    "noisy series under a running mean of 5": partial(series, ar=0, noise=2, window=5),
}
