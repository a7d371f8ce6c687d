"""How often fits of individuals, of tree samples and of two groups are right: docs/evidence.md.

The data are drawn with NumPy alone, so that a fault in `tc.simulate` cannot hide one here.
"""

import argparse
import warnings
from pathlib import Path

import numpy as np
from calibration import row, table
from lineages import forest

import treecorr_xr as tc

DIMS = ("node", "replicate")
PER_TREE = 50
"""Datasets that share one drawn tree, or one sample of trees."""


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


SAMPLES = {
    "no doubt": {"doubt": 0, "trees": 2},
    "mild doubt": {"doubt": 0.3},
    "great doubt": {},
    "great doubt, 5 trees": {"trees": 5},
    "great doubt, 15 tips": {"tips": 15},
    "great doubt, jumps (t with 4 degrees of freedom)": {"tails": 4},
}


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
    parent = forest(1, 8)
    second = rng.random(len(parent)) < 0.5
    rho = np.where(second, rhos[1], rhos[0])[:, None]
    own, shared = rng.standard_normal((2, 2, len(parent), replicates))
    x, rest = (own + shared[:, parent]) / np.sqrt(2)
    z = np.array([x, rho * x + np.sqrt(1 - rho**2) * rest])
    for node in range(1, len(parent)):
        z[:, node] += z[:, parent[node]]
    return dataset(parent, None, z, coords={"group": second})


GROUPS = {
    "100 tips: a clade and the rest": (species, {}),
    "30 tips: a clade and the rest": (species, {"tips": 30}),
    "a clade that jumped in x and y": (species, {"shift": 10}),
    "a clade, with jumps (t with 4 degrees of freedom)": (species, {"tails": 4}),
    "100 tips, mingled": (species, {"mingled": True}),
    "255 cells of two fates, sisters alike": (fates, {}),
}


def individuals(rho, replicates, rng, *, tips=50, most=5, shared=0.0, tails=None):
    """Give 1 to `most` individuals of each species, their means, and those means' true errors.

    Individuals vary half as much as the species do, and x and y share `shared` of that variation.
    """
    parent, length = coalesce(0.05 + rng.exponential(size=tips - 1))
    z = evolve(parent, length, rho, replicates, rng)
    counts = rng.integers(1, most + 1, tips)
    of = np.repeat(np.arange(tips), counts)
    size, shape = 0.5 * z[:, :tips].std(1).mean(), (2, len(of), replicates)
    a, b = rng.standard_t(tails, shape) if tails else rng.standard_normal(shape)
    each = z[:, of] + size * np.array([a, shared * a + np.sqrt(1 - shared**2) * b])
    z[:, :tips] = np.add.reduceat(each, np.cumsum(counts) - counts, 1) / counts[:, None]
    error = np.append(size / np.sqrt(counts), np.full(tips - 1, np.nan))
    error *= np.sqrt(tails / (tails - 2)) if tails else 1
    means = dataset(parent, length, z).assign(se=("node", error))
    z = np.concatenate([np.full_like(z, np.nan), each], 1)
    return dataset(np.append(parent, of), np.append(length, np.zeros(len(of))), z), means


WITHIN = {
    "independent in x and y": {},
    "heavy tails (t with 4 degrees of freedom)": {"tails": 4},
    "correlated at 0.8": {"shared": 0.8},
}


def holds(result, truth):
    return float(((result.ci_low <= truth) & (truth <= result.ci_high)).mean())


def individuals_table(datasets, rng):
    table("variation within species", "ρ", "means", "means with `errors`", "individuals")
    for name, options in WITHIN.items():
        for rho in (0, 0.7):
            found = []
            for _ in range(datasets // PER_TREE):
                each, means = individuals(rho, PER_TREE, rng, **options)
                fits = (
                    means.treecorr.fit("x", "y"),
                    means.treecorr.fit("x", "y", errors=("se", "se")),
                    each.treecorr.fit(noise=True),
                )
                found.append([(fit.rho.mean(), holds(fit, rho)) for fit in fits])
            row(name, str(rho), *(f"{r:.2f} ({share:.1%})" for r, share in np.mean(found, 0)))


def sample_table(datasets, rng):
    table("trees", "one tree covers 0", "`fit_trees`", "one tree covers 0.7", "`fit_trees`")
    for name, options in SAMPLES.items():
        shares = []
        for rho in (0, 0.7):
            found = []
            for _ in range(datasets // PER_TREE):
                ds = tree_sample(rho, PER_TREE, rng, **options)
                one = ds.isel(node=ds.lineage == 0).treecorr.fit()
                found.append([holds(one, rho), holds(ds.treecorr.fit_trees(), rho)])
            shares += np.mean(found, 0).tolist()
        row(name, *shares)


def groups_table(datasets, folder, rng):
    table("groups", "rejected at 0 and 0", "at 0.6 and 0.6", "at 0.7 and 0.2")
    for name, (draw, options) in GROUPS.items():
        shares = []
        for rhos in ((0, 0), (0.6, 0.6), (0.7, 0.2)):
            drawn = (draw(rhos, PER_TREE, rng, **options) for _ in range(datasets // PER_TREE))
            results = (ds.treecorr.compare_groups(by="group", damping="constant") for ds in drawn)
            shares.append(np.mean([result.pvalue <= 0.05 for result in results]))
        row(name, *shares)
    if folder is None:
        return
    table("real file, labels dealt at random", "rejected")
    ecoli = ("ecoli/trackmate.xml", "AREA", "PERIMETER")
    files = {
        "*E. coli*": (*ecoli, True),
        "West Nile virus": ("wnv/WNV_relaxed_geo_gamma_MCC.tre", "location1", "location2", True),
        "*E. coli*, `division=False`": (*ecoli, False),
    }
    for name, (path, x, y, division) in files.items():
        options = {"by": "group", "damping": "constant", "division": division}
        ds = tc.read(folder / path)[[x, y]]
        dealt = (rng.random(ds.sizes["node"]) < 0.5 for _ in range(datasets // 5))
        labelled = (ds.assign_coords(group=("node", labels)) for labels in dealt)
        results = (own.treecorr.compare_groups(**options) for own in labelled)
        row(name, np.mean([result.pvalue <= 0.05 for result in results]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--datasets", type=int, default=1000)
    parser.add_argument("--data", type=Path, help="the folder of real files, to label at random")
    parser.add_argument("--only", choices=("individuals", "trees", "groups"))
    args = parser.parse_args()
    warnings.simplefilter("ignore", tc.TreeCorrWarning)
    if args.only in (None, "individuals"):
        individuals_table(args.datasets // 2, np.random.default_rng(0))
    if args.only in (None, "trees"):
        sample_table(args.datasets, np.random.default_rng(0))
    if args.only in (None, "groups"):
        groups_table(args.datasets, args.data, np.random.default_rng(0))
