"""Kinds of data with a known ρ, for all benchmarks and tests.

`KINDS` maps a name to the true ρ and to `draw(rng)`, which gives a dataset of `x` and `y`. The
truth is what `fit` promises: see the table in docs/correlation.md. `CLEAN` holds plain walks, with
the options of the true model. All are drawn with NumPy alone, so that a fault in `tc.simulate`
cannot hide one in a statistic.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import signal

import treecorr_xr as tc


class Kind(NamedTuple):
    truth: float
    draw: Callable[[np.random.Generator], xr.Dataset]
    options: dict | None = None


def pairs(rng, rho, n):
    """Draw n standard pairs that correlate at ρ, which may be one number for each."""
    x, own = rng.standard_normal((2, n))
    return np.column_stack([x, rho * x + np.sqrt(1 - np.square(rho)) * own])


def binary_trees(trees, levels):
    """Give the parents, and the generations from 0, of some full binary trees."""
    tree, k = np.divmod(np.arange(trees * (size := 2**levels - 1)), size)
    return np.where(k == 0, -1, tree * size + (k - 1) // 2), np.log2(k + 1).astype(int)


def cells(rng, rho, inheritance=((1, 0), (0, 1)), *, noise=0.0, trees=12, levels=6, fading=False):
    """One value per cell: `inheritance` times her mother's, plus a step."""
    parent, generation = binary_trees(trees, levels)
    z = pairs(rng, rho ** np.maximum(generation * fading, 1), len(parent))
    for level in range(1, levels):
        z[generation == level] += z[parent[generation == level]] @ np.transpose(inheritance)
    z += noise * rng.standard_normal(z.shape)
    return tc.from_parents(parent, {"x": z[:, 0], "y": z[:, 1]})


def wells(rng, rho, spread, *, shared=True, trees=12, levels=6):
    """Cells that return to their own tree's mean, which x and y may share."""
    ds = cells(rng, rho, [[0.8, 0], [0, 0.1]], trees=trees, levels=levels)
    x, y = spread * pairs(rng, float(shared), trees)[ds.node // (2**levels - 1)].T
    return ds.assign(x=ds.x + x, y=ds.y + y)


def drifting(rng, rho, course, *, trees=12, levels=6, lives=False):
    """Cells with a drift that all share: `course` of the time of birth, as a share of the movie.

    With `lives`, x is the lifetime itself, which the drift does not reach.
    """
    ds = cells(rng, rho, [[0.5, 0], [0, 0.3]], trees=trees, levels=levels)
    parent, life = (
        ds.parent.values,
        60 + 10 * (ds.x.values if lives else rng.normal(size=ds.x.size)),
    )
    birth = rng.uniform(0, 60, len(parent))
    for node in np.flatnonzero(parent >= 0):
        birth[node] = birth[parent[node]] + life[parent[node]]
    drift = course(birth / birth.max())
    ds = ds.assign(x=ds.x + drift * (not lives), y=ds.y + drift)
    return ds.assign_coords(birth_time=("node", birth))


def adder(rng):
    """x is the size at birth, and y the size that is added, whatever x is."""
    parent, generation = binary_trees(12, 6)
    x, y = 1 + [[0.1], [0.15]] * rng.standard_normal((2, len(parent)))
    for level in range(1, 6):
        own = generation == level
        x[own] = (x + y)[parent[own]] * rng.normal(0.5, 0.015, own.sum())
    return tc.from_parents(parent, {"x": x, "y": y})


def movie(rng, rho, memory=(1, 1), *, noise=0.0, reporter=None, trees=6, lives=(20, 40)):
    """Series in which each frame keeps the share `memory` of the last, and adds a step.

    `reporter` turns the whole past of y along a line of descent into what is seen of it.
    """
    parent = binary_trees(trees, 4)[0]
    n_obs, lead_in = rng.integers(lives[0], lives[1] + 1, len(parent)), 60
    z, clock = np.full((2, len(parent), lives[1]), np.nan), np.full((len(parent), lives[1]), np.nan)
    history = []
    for cell, (mother, n) in enumerate(zip(parent, n_obs, strict=True)):
        earlier = pairs(rng, rho, lead_in) if mother < 0 else history[mother]
        history.append(steps := np.vstack([earlier, pairs(rng, rho, n)]))
        x, y = (signal.lfilter([1], [1, -memory[k]], steps[:, k]) for k in (0, 1))
        z[:, cell, :n] = x[-n:], (y if reporter is None else reporter(y))[-n:]
        clock[cell, :n] = len(earlier) - lead_in + np.arange(n)
    z += noise * rng.standard_normal(z.shape)
    dims = ("node", "time")
    return tc.from_parents(parent, {"x": (dims, z[0]), "y": (dims, z[1])}, clock=clock)


def delayed(y):
    return signal.lfilter([0, 0, 0, 1], [1], y)


def averaged(y):
    return signal.lfilter(np.full(5, 0.2), [1], y)


def interpolated(y):
    frames = np.arange(len(y))
    return np.interp(frames, frames[::4], y[::4])


def matured(y):
    return signal.lfilter([0.25], [1, -0.75], y)


def with_course(rng, rho, course, *, cut=False, **shape):
    """Add a course over the share of life to x and y. `cut` ends the last cells early."""
    ds = movie(rng, rho, **shape)
    ds = ds + course(ds.time / (ds.n_obs - 1))
    if not cut:
        return ds
    last = ~np.isin(ds.node, ds.parent)
    n_obs = np.where(last, rng.integers(2, ds.n_obs + 1), ds.n_obs)
    seen = ds.time.values < n_obs[:, None]
    values = {name: (("node", "time"), np.where(seen, ds[name], np.nan)) for name in "xy"}
    return tc.from_parents(ds.parent.values, values, clock=np.where(seen, ds.clock, np.nan))


def pulse(phase):
    return 15 * np.exp(-100 * (phase - 0.5) ** 2)


def wave(phase):
    return 4 * np.sin(2 * np.pi * phase)


def swapped(rng, rho, *, swaps=1, **shape):
    """The tracker mixes up two unrelated last cells, of which one is far larger and brighter."""
    ds = movie(rng, rho, **shape)
    tree = ds.node // 15
    ds = ds + 60 * (tree % 2)
    last = ~np.isin(ds.node, ds.parent)
    dim, bright = (rng.permutation(np.flatnonzero(last & (tree % 2 == k)))[:swaps] for k in (0, 1))
    for a, b in zip(dim, bright, strict=True):
        for z in (ds.x.values, ds.y.values):
            shift = z[b, 9] - z[a, 9]
            z[a, 10:] += shift
            z[b, 10:] -= shift
    return ds


def proportional(rng, rho, *, noise=1.0):
    """Amounts that grow thirtyfold, with steps and noise that are a share of the value."""
    ds = movie(rng, rho, noise=noise)
    return ds.assign({name: np.exp(0.03 * (ds[name] + ds.clock)) for name in "xy"})


def species(rng, rho, *, pull=0.0, noise=0.0, trend=0.0, dated=False, n_tips=128, tails=None):
    """Tips of a pure-birth tree of height 1. `dated` ones are sampled through time.

    `pull` is the rate of an Ornstein-Uhlenbeck process, `noise` a share of the tips' deviation.
    """
    splits = np.cumsum(rng.exponential(1 / np.arange(2, n_tips + 1)))
    parent, depth, living = [-1, 0, 0], np.ones(2 * n_tips - 1), [1, 2]
    depth[0] = 0
    for when in splits[:-1] / splits[-1]:
        node = living.pop(rng.integers(len(living)))
        depth[node] = when
        living += [len(parent), len(parent) + 1]
        parent += [node, node]
    length = np.maximum(depth - depth[parent], 0)
    if dated or trend:
        length[living] = rng.exponential(0.2, n_tips)
    variance = (1 - np.exp(-2 * pull * length)) / (2 * pull) if pull else length
    z = np.sqrt(variance)[:, None] * pairs(rng, rho, len(parent)) + trend * length[:, None]
    if tails:
        z *= np.sqrt(tails / rng.chisquare(tails, (len(z), 1)))
    for node in range(1, len(parent)):
        z[node] += np.exp(-pull * length[node]) * z[parent[node]]
    z += noise * z[living].std() * rng.standard_normal(z.shape)
    z[parent[1:]] = np.nan
    return tc.from_parents(parent, {"x": z[:, 0], "y": z[:, 1]}, branch_length=length)


def irregular(rng, rho, rates=(0.5, 0.05), drift=0.0):
    """An Ornstein-Uhlenbeck process in 60 cells, seen at random times."""
    rates, elapsed = np.array(rates), rng.exponential(size=(60, 30))
    z, both = np.zeros((60, 30, 2)), np.add.outer(rates, rates)
    for frame in range(30):
        t = elapsed[:, frame, None, None] if frame else np.full((60, 1, 1), 1e3)
        root = np.linalg.cholesky(np.array([[1, rho], [rho, 1]]) * -np.expm1(-both * t) / both)
        step = (root @ rng.standard_normal((60, 2, 1)))[..., 0]
        z[:, frame] = np.exp(-rates * t[:, 0]) * z[:, frame - 1] + step
    z += drift * elapsed.cumsum(1)[..., None]
    series = {name: (("node", "time"), z[..., k]) for k, name in enumerate("xy")}
    return tc.from_parents([-1] * 60, series, clock=elapsed.cumsum(1))


def unusual(rng, rho, *, sisters=0.0, sizes=0.0, tails=None):
    """Reverting cells whose sisters' steps agree, or whose steps vary in size."""
    parent, generation = binary_trees(12, 6)
    z = pairs(rng, rho, len(parent))
    second = np.flatnonzero(parent[1:] == parent[:-1]) + 1
    z[second] = sisters * z[second - 1] + np.sqrt(1 - sisters**2) * z[second]
    z *= rng.lognormal(0, sizes, (len(z), 1))
    if tails:
        z *= np.sqrt(tails / rng.chisquare(tails, (len(z), 1)))
    for level in range(1, 6):
        z[generation == level] += z[parent[generation == level]] * [0.8, 0.1]
    return tc.from_parents(parent, {"x": z[:, 0], "y": z[:, 1]})


def chains(rng, rho, *, n=29, length=30, shared=1.0):
    """Lines of single daughters, as in a mother machine, that share each generation's step."""
    z = pairs(rng, rho, n * length).T.reshape(2, n, length) + shared * rng.standard_normal(length)
    place = np.arange(n * length)
    x, y = z.cumsum(2).reshape(2, -1)
    return tc.from_parents(np.where(place % length, place - 1, -1), {"x": x, "y": y})


def spoilt(rng, rho, fault, **shape):
    """A movie with a fault of the microscope or the tracker."""
    ds = movie(rng, rho, **shape)
    chance = xr.DataArray(rng.random(ds.x.shape), dims=ds.x.dims)
    if fault == "flicker":
        frames = rng.standard_normal(200)[ds.clock.fillna(0).values.astype(int)]
        return ds.assign(x=ds.x + 2 * frames, y=ds.y + 2 * frames)
    if fault == "zeros":
        return (ds + 100).where((chance > 0.03) | ds.x.isnull(), 0)
    if fault == "gaps":
        return ds.assign(y=ds.y.where(chance > 0.2))
    if fault == "every third frame":
        return ds.assign(y=ds.y.where(ds.time % 3 == 0))
    assert fault == "halving"
    return ds - xr.DataArray(rng.normal(20, 5, ds.sizes["node"]), dims="node")


def individuals(rng, rho, *, shared=0.8):
    """One to five individuals of each of 60 species, whose departures x and y share."""
    ds = species(rng, rho, n_tips=60)
    tips = np.flatnonzero(ds.x.notnull())
    of = np.repeat(tips, rng.integers(1, 6, len(tips)))
    each = np.column_stack([ds.x[of], ds.y[of]]) + 0.4 * pairs(rng, shared, len(of))
    x, y = np.vstack([np.full((ds.sizes["node"], 2), np.nan), each]).T
    lengths = np.append(ds.branch_length, 0 * of)
    return tc.from_parents(np.append(ds.parent, of), {"x": x, "y": y}, branch_length=lengths)


def tree_sample(rng, rho):
    """Ten trees for the same species, none of which is quite the true one."""
    ds = species(rng, rho, n_tips=50)
    scatter = rng.lognormal(0, 0.4, (10, ds.sizes["node"]))
    return tc.concat([ds.assign_coords(branch_length=ds.branch_length * k) for k in scatter])


def every_node(rng, rho):
    """Counts of mutations on every node, which grow with the length of each branch."""
    parent, years = binary_trees(1, 9)[0], rng.exponential(0.4, 511)
    z = rng.poisson(3 * years, (2, 511)).astype(float)
    for node in range(1, 511):
        z[:, node] += z[:, parent[node]]
    return tc.from_parents(parent, {"x": z[0], "y": z[1]}, branch_length=years)


def oscillators(rng, rho, *, noise=0.1):
    """Two independent oscillators of one period, whose phases the daughters take over."""
    ds = movie(rng, rho)
    start = rng.uniform(0, 2 * np.pi, (2, 6))[:, ds.node // 15, None]
    phases = start + 0.25 * ds.clock.values + 0.05 * np.array([ds.x, ds.y])
    x, y = np.sin(phases) + noise * rng.standard_normal(phases.shape)
    return ds.assign(x=ds.x.copy(data=x), y=ds.y.copy(data=y))


def switches(rng, rho):
    """Two reporters, each of a state that is on or off, and that a cell rarely changes."""
    parent, generation = binary_trees(4, 8)
    on = rng.random((len(parent), 2)) < np.where(generation == 0, 0.5, 0.04)[:, None]
    for level in range(1, 8):
        on[generation == level] ^= on[parent[generation == level]]
    x, y = (4 * on + pairs(rng, rho, len(parent))).T
    return tc.from_parents(parent, {"x": x, "y": y})


def misplaced(rng, rho, *, n_wrong=20, **options):
    """Some species stand in each other's places in the tree."""
    ds = species(rng, rho, **options)
    wrong, order = rng.permutation(np.flatnonzero(ds.x.notnull()))[:n_wrong], ds.node.values.copy()
    order[wrong] = np.roll(wrong, 1)
    return ds.assign({name: ds[name].copy(data=ds[name].values[order]) for name in "xy"})


def shared_noise(rng, rho):
    """The noise of a frame is nearly the same in x and y, as that of one outline is."""
    ds = movie(rng, rho)
    x, y = 1.5 * pairs(rng, 0.9, ds.x.size).T.reshape(2, *ds.x.shape)
    return ds.assign(x=ds.x + x, y=ds.y + y)


def given_the_mother(rho, inheritance, noise, levels=6):
    """Give the correlation of what is new in noisy `cells`, as measured, over all generations."""
    f, step = np.array(inheritance, float), np.array([[1, rho], [rho, 1]])
    mothers, true = [], step
    for _ in range(1, levels):
        mothers, true = [*mothers, true], f @ true @ f.T + step
    mother, error = np.average(mothers, 0, 2.0 ** np.arange(levels - 1)), noise**2 * np.eye(2)
    new = step + error + f @ (mother - mother @ np.linalg.solve(mother + error, mother)) @ f.T
    return new[0, 1] / np.sqrt(new[0, 0] * new[1, 1])


def kind(draw, rho, *arguments, truth=None, true_model=None, **shape):
    truth = rho if truth is None else truth
    return Kind(truth, lambda rng: draw(rng, rho, *arguments, **shape), true_model)


def noisy_cells(rho, inheritance, noise):
    truth = given_the_mother(rho, inheritance, noise)
    return kind(cells, rho, inheritance, noise=noise, truth=truth)


KINDS = {
    "adder": Kind(0, adder),
    "x passes into y": kind(cells, 0, [[0.3, 0], [0.9, 0.3]]),
    "unequal memories": kind(cells, 0.5, [[0.8, 0], [0, 0.1]]),
    "equal memories": kind(cells, 0.5, [[0.5, 0], [0, 0.5]]),
    "nothing is inherited": kind(cells, 0.4, [[0, 0], [0, 0]]),
    "x and y swap, in 3 trees": kind(cells, 0, [[0.2, 0.6], [0.6, 0.2]], trees=3),
    "trees share their own means": kind(wells, 0.5, 1),
    "trees' means differ greatly": kind(wells, 0, 3),
    "trees' means differ faintly": kind(wells, 0.3, 0.4),
    "trees' means differ apart": kind(wells, 0.5, 2, shared=False),
    "50 small trees' means": kind(wells, 0.3, 1, trees=50, levels=4),
    "1,000 small trees' means": kind(wells, 0.3, 1, trees=1000, levels=3),
    "cells with noise": noisy_cells(0.6, [[1, 0], [0, 1]], 0.7),
    "reverting cells, faint noise": noisy_cells(0.5, [[0.6, 0], [0, 0.6]], 0.5),
    "reverting cells, much noise": noisy_cells(0.5, [[0.8, 0], [0, 0.1]], 1),
    "sisters' steps agree": kind(unusual, 0, sisters=0.8),
    "steps vary in size": kind(unusual, 0, sizes=0.7),
    "heavy tails": kind(unusual, 0.5, tails=4),
    "15 cells": kind(cells, 0.5, trees=1, levels=4),
    "29 chains share a trend": kind(chains, 0),
    "one chain": kind(chains, 0.5, n=1, length=200, shared=0),
    "mutations on every node": kind(every_node, 0),
    "fast and slow": kind(movie, 0.6, (0.6, 0.95)),
    "fast, slow, noisy": kind(movie, 0.6, (0.4, 0.8), noise=0.7),
    "series with noise": kind(movie, 0.6, noise=1),
    "series with faint noise": kind(movie, 0.8, noise=0.25),
    "15 series with noise": kind(movie, 0.6, noise=1, trees=1),
    "short lives, noisy": kind(movie, 0.6, noise=1, trees=20, lives=(5, 9)),
    "y is 3 frames late": kind(movie, 0.7, reporter=delayed),
    "y is smoothed": kind(movie, 0.7, reporter=averaged),
    "y is interpolated": kind(movie, 0.7, reporter=interpolated),
    "y matures slowly": kind(movie, 0.7, reporter=matured),
    "y matures slowly, noisy": kind(movie, 0.7, reporter=matured, noise=0.3),
    "y matures slowly, ρ = 0": kind(movie, 0, reporter=matured),
    "pulses at mid-life": kind(with_course, 0, pulse),
    "pulses, last cells cut short": kind(with_course, 0, pulse, cut=True),
    "a wave over life, noisy": kind(with_course, 0.3, wave, noise=0.7),
    "noise grows with the value": kind(proportional, 0.6),
    "two tracks swap": kind(swapped, 0),
    "four swaps, noisy": kind(swapped, 0.3, swaps=4, noise=1),
    "the lamp flickers": kind(spoilt, 0, "flicker", noise=0.5),
    "zeros for lost objects": kind(spoilt, 0.6, "zeros"),
    "a fifth of y is missing": kind(spoilt, 0.6, "gaps", noise=1),
    "y in every third frame": kind(spoilt, 0.6, "every third frame", noise=0.5),
    "both jump at divisions": kind(spoilt, 0, "halving"),
    "frames at random times": kind(irregular, 0.6),
    "the same, with a drift": kind(irregular, 0, (1e-3, 1e-3), 2),
    "tips, 4% noise": kind(species, 0.8, noise=0.2, truth=0.77),
    "tips, 1% noise": kind(species, 0.8, noise=0.1, truth=0.79),
    "tips, half is noise": kind(species, 0.8, noise=1, truth=0.43),
    "tips, strong pull": kind(species, 0.5, pull=12),
    "tips, strong pull, ρ = 0": kind(species, 0, pull=12),
    "tips, weak pull": kind(species, 0.5, pull=3),
    "tips, shared trend": kind(species, 0, trend=4),
    "tips, weak shared trend": kind(species, 0, trend=1),
    "tips with jumps": kind(species, 0.5, tails=3),
    "50 tips with jumps, ρ = 0": kind(species, 0, tails=3, n_tips=50),
    "50 tips, 9% noise": kind(species, 0.7, noise=0.3, n_tips=50, truth=0.65),
    "12 tips": kind(species, 0.5, n_tips=12),
    "individuals": kind(individuals, 0.7),
    "individuals, ρ = 0": kind(individuals, 0),
    "a sample of trees": kind(tree_sample, 0.5),
    "states that rarely switch": kind(switches, 0),
    "oscillators": kind(oscillators, 0),
    "noisy oscillators": kind(oscillators, 0, noise=0.5),
    "the noise is shared": kind(shared_noise, 0),
    "20 of 128 tips are misplaced": kind(misplaced, 0),
    "cells with a steady drift": kind(drifting, 0, lambda time: 20 * time),
    "cells with a daily rhythm": kind(drifting, 0, lambda time: 2 * np.sin(20 * time)),
    "cells whose medium is changed": kind(drifting, 0, lambda time: 3 * (time > 0.8)),
    "90 cells that bleach": kind(drifting, 0.5, lambda time: -8 * time**2, trees=6, levels=4),
    "lifetimes, and a reporter that drifts": kind(drifting, 0.5, lambda t: 9 * t**2, lives=True),
    "cells with times of birth, and no drift": kind(drifting, 0.5, lambda time: 0, lives=True),
}

WALK = {"model": "paper", "damping": "constant"}
INSIDE = WALK | {"division": False}
FADED = np.average(0.8 ** np.arange(1, 6), weights=2 ** np.arange(1, 6))

CLEAN = {
    "756 cells": kind(cells, 0.6, true_model=WALK),
    "63 cells": kind(cells, 0.6, trees=1, true_model=WALK),
    "756 cells, fading": kind(cells, 0.8, fading=True, truth=FADED, true_model=WALK),
    "90 series": kind(movie, 0.6, true_model=INSIDE),
    "90 series, ρ = 0": kind(movie, 0, true_model=INSIDE),
    "15 series": kind(movie, 0.6, trees=1, true_model=INSIDE),
    "128 tips": kind(species, 0.8, true_model=WALK),
    "128 dated tips": kind(species, 0.5, dated=True, true_model=WALK),
    "30 tips, ρ = 0": kind(species, 0, n_tips=30, true_model=WALK),
}
