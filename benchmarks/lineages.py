"""`cycles`, `relatives` and `correlogram`: how often they are right, and how fast.

The data are drawn with NumPy alone, so that a fault in `tc.simulate` cannot hide one here.
"""

import io
from functools import partial

import numpy as np
import pandas as pd
from timing import best, datasets, report

import treecorr_xr as tc


def lives(rng, end=216, founders=60, shape=6.0, drift=0.0, staggered=False):
    """Give one row per cell of a movie. Lives are independent, with a mean of 60 frames.

    With `staggered`, each lineage ends at its own time. The reporter is noise plus a drift.
    """
    rows = []
    for founder in range(founders):
        stop = end + staggered * int(rng.integers(-40, 41))
        waiting = [(-1, -int(rng.integers(60)))]
        for mother, born in waiting:
            division = max(born + round(rng.gamma(shape, 60 / shape)), max(born, 0) + 1)
            waiting += [(len(rows), division)] * 2 * (division < stop)
            rows.append((mother, max(born, 0), min(division, stop), founder))
    parent, birth, last, lineage = np.array(rows).T
    reporter = rng.normal(size=len(rows)) + drift * np.sin(birth / end * 4)
    values = {"t0": birth, "t1": last, "life": last - birth, "reporter": reporter}
    return tc.from_parents(parent, values, lineage=lineage)


def filmed(table):
    """Turn such a table into series, whose one variable is the frame."""
    frames = [np.arange(*span) for span in zip(table.t0.values, table.t1.values, strict=True)]
    return tc.from_parents(table.parent.values, {"frame": frames}, clock=frames)


def forest(trees, levels):
    one = (np.arange(2**levels - 1) - 1) // 2
    return np.concatenate([np.where(one < 0, -1, one + k * len(one)) for k in range(trees)])


def autoregression(parent, theta, phi, replicates, rng):
    """Draw daughter = θ × mother + a step that is correlated at φ between sisters, as (node, ...).

    Every cell has the variance 1. Mothers must come before their daughters.
    """
    values, shared = rng.standard_normal((2, len(parent), replicates))
    step = np.sqrt(phi) * shared[parent] + np.sqrt(1 - phi) * values
    for node in np.flatnonzero(parent >= 0):
        values[node] = theta * values[parent[node]] + np.sqrt(1 - theta**2) * step[node]
    return values


def closed_forms(theta, phi):
    """Give the correlations of that process, in the order of `relatives`."""
    sisters = theta**2 + (1 - theta**2) * phi
    return np.array([theta, sisters, theta**2 * sisters, theta**2])


def inherited(replicates, rng, *, trees=1, levels=8, theta=0.5, phi=0.3, twist=None):
    """Give a dataset and its true correlations. Each `twist` breaks the Gaussian process."""
    parent = forest(trees, levels)
    x, truth = autoregression(parent, theta, phi, replicates, rng), closed_forms(theta, phi)
    y = x
    if twist == "skewed":
        x = y = np.exp(x / 2)
        truth = np.expm1(truth / 4) / np.expm1(1 / 4)
    elif twist == "binary":
        x = y = 1.0 * (x > 0)
        truth = 2 / np.pi * np.arcsin(truth)
    elif twist == "noisy":
        x = y = np.where(rng.random(x.shape) < 0.3, np.nan, x + rng.standard_normal(x.shape))
        truth = truth / 2
    elif twist == "trees differ":
        x = y = x + np.repeat(rng.normal(0, 0.7, (trees, replicates)), 2**levels - 1, axis=0)
        truth = (truth + 0.49) / 1.49
    elif twist == "two":
        y = 0.6 * x + 0.8 * autoregression(parent, theta, phi, replicates, rng)
        truth = 0.6 * truth
    dims = ("node", "replicate")
    return tc.from_parents(parent, {"x": (dims, x), "y": (dims, y)}), truth


TWENTY = partial(inherited, trees=20, levels=4)
FAMILIES = {
    "1 tree of 255, θ = 0, φ = 0": partial(inherited, theta=0, phi=0),
    "1 tree of 255": inherited,
    "1 tree of 63": partial(inherited, levels=6),
    "1 tree of 255, θ = -0.4": partial(inherited, theta=-0.4),
    "1 tree of 255, θ = 0.8": partial(inherited, theta=0.8),
    **{f"{n} trees of 63": partial(inherited, trees=n, levels=6) for n in (2, 3, 6)},
    "6 trees of 63, θ = 0.8": partial(inherited, trees=6, levels=6, theta=0.8),
    "20 trees of 15": TWENTY,
    "20 trees of 15, θ = 0.9": partial(TWENTY, theta=0.9),
    "20 trees of 15, two variables": partial(TWENTY, twist="two"),
    "20 trees of 15, log-normal": partial(TWENTY, twist="skewed"),
    "20 trees of 15, two states": partial(TWENTY, twist="binary"),
    "20 trees of 15, noisy, 30% missing": partial(TWENTY, twist="noisy"),
    "20 trees of 15, each with its own mean": partial(TWENTY, twist="trees differ"),
    **{
        f"{n} trees of 63, each with its own mean": partial(
            inherited, trees=n, levels=6, twist="trees differ"
        )
        for n in (2, 3, 4, 6)
    },
}


def covered(result, truth):
    """Give, for each relation, the share of intervals that hold the truth."""
    shares = ((result.ci_low <= truth) & (truth <= result.ci_high)).mean("replicate").values
    return [share if n else "no pairs" for share, n in zip(shares, result.n[0], strict=True)]


def walks(rng, trees, frames=(15, 30), noise=0.0):
    """Draw two walks whose steps correlate at 0.6, on trees of 15 cells."""
    parent = forest(trees, 4)
    n_obs = rng.integers(frames[0], frames[1] + 1, len(parent))
    steps = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], (len(parent), frames[1]))
    values = steps.cumsum(1)
    for node in np.flatnonzero(parent >= 0):
        values[node] += values[parent[node], n_obs[parent[node]] - 1]
    values += noise * rng.normal(size=values.shape)
    x, y = ([v[:n] for v, n in zip(values[..., k], n_obs, strict=True)] for k in (0, 1))
    return tc.from_parents(parent, {"x": x, "y": y})


def holds(result, truth=0.0):
    return ((result.ci_low <= truth) & (truth <= result.ci_high)).values.ravel()


def row(name, shares):
    print(f"| {name} |", " | ".join(f"{share:.0%}" for share in shares), "|", flush=True)


MOVIES = {
    "60 lineages, 216 frames": {},
    "each lineage ends at its own time": {"staggered": True},
    "more variable lives, 400 frames": {"shape": 3.0, "end": 400, "founders": 8},
    "160 frames": {"end": 160, "founders": 200},
    "130 frames": {"end": 130, "founders": 200},
    "100 frames": {"end": 100, "founders": 200},
}


def calibrate():
    rng, n = np.random.default_rng(0), datasets(400)
    print("| lives | refused | mean life, of the truth | slope on birth holds 0 | four relatives |")
    for name, options in MOVIES.items():
        found = []
        for _ in range(n):
            try:
                cells = lives(rng, **options).treecorr.cycles().treecorr
                slope = cells.regress("life", "birth_time").sel(term="birth_time")
            except tc.TreeDataError:
                continue
            kin = cells.relatives("life")
            missed = ~holds(kin) & kin.ci_low.notnull().values  # A short movie has no grandmothers.
            found.append([slope.fitted.mean() / 60, *holds(slope), *~missed])
        row(name, [1 - len(found) / n, *np.mean(found or [[np.nan]], 0)])

    print("\n| relatives | mother | sisters | cousins | grandmother |")
    for name, draw in FAMILIES.items():
        found = [draw(1, rng) for _ in range(n)]
        row(name, np.mean([holds(ds.treecorr.relatives("x", "y"), r) for ds, r in found], 0))
    for given in None, "birth_time", ("birth_time", "lineage"):
        movies = (lives(rng, drift=1.0).treecorr for _ in range(n))
        found = [holds(ds.relatives("reporter", given=given)) for ds in movies]
        row(f"noise with a drift, given {given}", np.mean(found, 0))

    print("\n| correlogram of changes over 4 frames | lag 0 | lag 4 |")
    for trees in 6, 1:
        found = (
            walks(rng, trees).treecorr.correlogram("x", "y", span=4, lags=[0, 4]) for _ in range(n)
        )
        row(f"{trees} trees of 15", np.mean([holds(r, np.array([0.6, 0])) for r in found], 0))


def speed():
    small, large = (walks(np.random.default_rng(0), trees, noise=1.0) for trees in (300, 3000))
    text = large.treecorr.to_table().to_csv(index=False, float_format="%.4f").encode()
    calls = (partial(ds.treecorr.correlogram, "x", "y") for ds in (small, large))
    tenth, whole, reading = best(*calls, lambda: pd.read_csv(io.BytesIO(text)), repeats=3)
    detail = f"{whole:.2f} s; `pandas.read_csv`"
    report("`correlogram`, a million observations", detail, whole / reading, at_most=15)
    report("the same", "a tenth as many", whole / tenth, at_most=12)
