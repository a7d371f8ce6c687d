"""`regress`: how often its intervals and tests are right, and its speed against R's packages.

phylolm is looked for by the Rscript in $PHYLOLM_RSCRIPT, or else by that on the PATH.
"""

import os
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np
from timing import best, datasets, report

import treecorr_xr as tc

SLOPE = 0.5


def yule(n_tips, rng):
    """Give the parents, which come first, and the depths of a pure-birth tree of height 1."""
    parent, depth, alive, now = [-1, 0, 0], [0.0] * 3, [1, 2], 0.0
    while True:
        now += rng.exponential(1 / len(alive))
        if len(alive) == n_tips:
            break
        k = rng.integers(len(alive))
        depth[alive[k]] = now
        parent += [alive[k]] * 2
        depth += [0.0] * 2
        alive[k] = len(parent) - 2
        alive.append(len(parent) - 1)
    depth = np.array(depth)
    depth[alive] = now
    return np.array(parent), depth / now


def inherit(parent, steps, kept=1.0):
    """Let each node keep a share of its parent's value and add its step. Parents come first."""
    values, kept = steps.tolist(), np.broadcast_to(kept, len(parent)).tolist()
    for node, above in enumerate(parent.tolist()):
        if above >= 0:
            values[node] += kept[node] * values[above]
    return np.array(values)


def walk(parent, variance, rng, kept=1.0, shift=0.0):
    return inherit(parent, rng.normal(size=len(parent)) * np.sqrt(variance) + shift, kept)


def clade(parent, share):
    """Mark the clade whose share of the nodes is nearest to the given one."""
    size = np.ones(len(parent))
    for node in range(len(parent) - 1, 0, -1):
        size[parent[node]] += size[node]
    top = np.arange(len(parent)) == np.abs(size / size[0] - share).argmin()
    return inherit(parent, 1.0 * top) > 0


def phylogeny(n_tips, rng):
    """Give the parents, the branch lengths, the depths and a mask of the tips."""
    parent, depth = yule(n_tips, rng)
    is_tip = ~np.isin(np.arange(len(parent)), parent)
    return parent, depth - depth[np.maximum(parent, 0)], depth, is_tip


def on_tips(parent, length, is_tip, x, y):
    values = {"x": np.where(is_tip, x, np.nan), "y": np.where(is_tip, y, np.nan)}
    return tc.from_parents(parent, values, branch_length=length)


def species(kind, n_tips, rng):
    """Draw x and the residuals independently, by the same process."""
    parent, length, depth, is_tip = phylogeny(n_tips, rng)
    variance, kept, shift = length, 1.0, 0.0
    match kind:
        case "λ = 0.5":
            variance = (length + is_tip) / 2
        case "no signal":
            variance = 1.0 * is_tip
        case "a strong pull":  # The half-life is a tenth of the tree's height.
            kept = 0.5 ** (10 * length)
            variance = np.where(parent < 0, 1, 1 - kept**2)
        case "an early burst":  # The rate falls by a factor of 150.
            variance = np.exp(-5 * (depth - length)) - np.exp(-5 * depth)
        case "one fast clade":
            variance = length * np.where(clade(parent, 0.2), 25, 1)
        case "one shift in both, of 5 deviations":
            shift = 5.0 * (np.arange(len(parent)) == clade(parent, 0.3).argmax())
        case "half of the inner branches wrongly of length 0":
            length = length * (is_tip | (rng.random(len(parent)) < 0.5))
    x, residual = (walk(parent, variance, rng, kept, shift) for _ in "xy")
    y = SLOPE * x + residual
    if kind == "10% of the tips misplaced":
        wrong = rng.choice(np.flatnonzero(is_tip), n_tips // 10, replace=False)
        x[wrong], y[wrong] = x[source := rng.permutation(wrong)], y[source]
    if kind == "4 individuals of each species, x with error":
        source = np.r_[: len(parent), np.flatnonzero(is_tip).repeat(4)]
        is_tip = np.arange(len(source)) >= len(parent)
        x, y = (v[source] + rng.normal(0, 0.1, len(source)) for v in (x, y))
        parent, length = np.where(is_tip, source, parent[source]), length[source] * ~is_tip
    return on_tips(parent, length, is_tip, x, y)


SPECIES = (
    "Brownian motion",
    "λ = 0.5",
    "no signal",
    "a strong pull",
    "an early burst",
    "one fast clade",
    "one shift in both, of 5 deviations",
    "half of the inner branches wrongly of length 0",
    "10% of the tips misplaced",
    "4 individuals of each species, x with error",
)


def two_valued(kind, rng, n_tips=100):
    """Draw a two-valued y on a phylogeny. Only in "a real effect" does it depend on x."""
    parent, length, _, is_tip = phylogeny(n_tips, rng)
    tips = np.flatnonzero(is_tip)

    def switching(changes):
        while True:
            trait = inherit(parent, rng.poisson(changes * length / length.sum())) % 2
            if 5 <= trait[tips].sum() <= n_tips - 5:
                return trait

    def flipped(trait, among, n):
        return trait ^ np.isin(np.arange(len(parent)), rng.choice(among, n, replace=False))

    origin = clade(parent, 0.35)
    x, liability = (walk(parent, length, rng) for _ in "xy")
    match kind:
        case "3 changes in each" | "10 changes in each":
            x, y = (switching(int(kind.split()[0])) for _ in "xy")
        case "Brownian x, 10 changes in y":
            y = switching(10)
        case "one shared origin, one loss":
            x, y = origin, flipped(origin, tips[origin[tips]], 1)
        case "one shared origin, 4 strays in each" | "one shared origin, 15 strays in each":
            x, y = (flipped(origin, tips, int(kind.split()[3])) for _ in "xy")
        case "y arose where x jumped, 4 strays":
            x, y = x + 3 * origin, flipped(origin, tips, 4)
        case "no signal in either":
            x, y = rng.random((2, len(parent))) < 0.3
        case "a real effect":
            scaled = sum((v - v[tips].mean()) / v[tips].std(ddof=1) for v in (x, liability))
            y = scaled + rng.logistic(0, 0.5, len(parent)) > 0
        case "a real effect of a two-valued x":
            x = switching(30)
            y = 2 * x - 1 + liability - liability[tips].mean() + rng.logistic(0, 0.5, len(x)) > 0
    return on_tips(parent, length, is_tip, x, y)


TWO_VALUED = (
    "3 changes in each",
    "10 changes in each",
    "Brownian x, 10 changes in y",
    "one shared origin, one loss",
    "one shared origin, 4 strays in each",
    "one shared origin, 15 strays in each",
    "y arose where x jumped, 4 strays",
    "no signal in either",
    "a real effect",
    "a real effect of a two-valued x",
)


def cells(kind, n_trees, rng):
    """Draw trees of 63 cells, or one of 255, in which x and the residuals are both inherited."""
    sizes = [63 if n_trees > 1 else 255] * n_trees
    if "unequal" in kind:
        sizes = 2 ** rng.integers(3, 9, n_trees) - 1
    within = np.concatenate([(np.arange(size) - 1) // 2 for size in sizes])
    parent = np.where(within < 0, -1, within + np.repeat(np.cumsum(sizes) - sizes, sizes))
    kept = 0.0 if "means" in kind else 0.5 if "0.5" in kind else 0.9
    x, residual = (walk(parent, np.where(parent < 0, 1, 1 - kept**2), rng, kept) for _ in "xy")
    if "means" in kind:  # A fifth of the variance lies between trees.
        x, residual = (v + rng.normal(0, 0.5, n_trees).repeat(sizes) for v in (x, residual))
    if "treatment" in kind:
        x = 1.0 * np.repeat(np.arange(n_trees) < 3, sizes)
    y = SLOPE * x + residual
    if "fate" in kind:  # The inherited residual becomes a logistic one, so SLOPE is the log odds.
        from scipy import stats

        y = SLOPE * x + stats.logistic.ppf(stats.norm.cdf(residual)) > 0
    return tc.from_parents(parent, {"x": x, "y": y})


CELLS = [
    *((kind, n) for kind in ("inheritance 0.5", "inheritance 0.9") for n in (30, 5, 2, 1)),
    ("unequal trees", 10),
    ("unequal trees with their own means", 10),
    ("trees with their own means", 4),
    ("x is a treatment of 3 trees", 10),
    *(("a fate, inheritance 0.9", n) for n in (30, 5, 1)),
]


def shares(draw, outcome, n):
    """Give the share of datasets with this outcome, for the default and the classical interval."""
    found, refused = np.zeros(2), 0
    for _ in range(n):
        ds = draw()
        try:
            fits = [ds.treecorr.regress("y", "x", interval=k) for k in ("robust", "classical")]
            found += [bool(outcome(fit.isel(term=1))) for fit in fits]
        except tc.TreeDataError:
            refused += 1
    return " | ".join(f"{count / n:.0%}" for count in (*found, refused))


def calibrate():
    warnings.simplefilter("ignore", tc.TreeCorrWarning)
    rng, n = np.random.default_rng(0), datasets(400)

    def covers(fit):
        return fit.ci_low <= SLOPE <= fit.ci_high

    print("| two-valued y, 100 tips | p < 0.05 | classical | refused |")
    for kind in TWO_VALUED:
        rejected = shares(partial(two_valued, kind, rng), lambda fit: fit.pvalue < 0.05, n)
        print(f"| {kind} | {rejected} |", flush=True)
    print("\n| data | size | covered | classical | refused |")
    for kind, size in [(kind, size) for kind in SPECIES for size in (100, 30)]:
        print(f"| {kind} | {size} tips | {shares(partial(species, kind, size, rng), covers, n)} |")
    for kind, size in CELLS:
        print(f"| {kind} | {size} trees | {shares(partial(cells, kind, size, rng), covers, n)} |")


def in_r(ds, fit, answer):
    """Give the CPU time of a fit in R and its answer, or None if its package is missing."""
    code = (
        'phy <- ape::read.tree("tree.nwk"); d <- read.csv("traits.csv", row.names = 1)\n'
        f'if (!requireNamespace("{fit.split(":")[0]}", quietly = TRUE)) quit(status = 3)\n'
        f"cat(sum(system.time(fit <- {fit})[1:2]), {answer})"
    )
    ds = ds.assign_coords(name=("node", [f"s{k}" for k in ds.node.values]))
    with tempfile.TemporaryDirectory() as folder:
        ds.treecorr.to_newick(Path(folder) / "tree.nwk")
        ds[["x", "y"]].to_dataframe().set_index("name")[["x", "y"]].dropna().to_csv(
            f"{folder}/traits.csv"
        )
        rscript = os.environ.get("PHYLOLM_RSCRIPT", "Rscript")
        ran = subprocess.run([rscript, "-e", code], cwd=folder, stdout=subprocess.PIPE)
    if ran.returncode == 3:
        return None
    ran.check_returncode()
    return [float(word) for word in ran.stdout.split()]


def speed():
    rng = np.random.default_rng(0)
    logistic = "ape::binaryPGLMM(y ~ x, d, phy)", "fit$B[2]"
    linear = 'phylolm::phylolm(y ~ x, d, phy, "lambda")', "coef(fit)[2]"
    for work, ds, theirs, target in (
        ("a two-valued y, 500 tips", two_valued("a real effect", rng, 500), logistic, 100),
        ("λ, 10,000 tips", species("λ = 0.5", 10_000, rng), linear, 3),
    ):
        (ours,) = best(fit := partial(ds.treecorr.regress, "y", "x"))
        if (found := in_r(ds, *theirs)) is None:
            print(f"{work}: {ours:.3f} s. R lacks the package to compare with.")
            continue
        np.testing.assert_allclose(fit().coefficient[1], found[1], 1e-3)
        detail = f"{ours:.3f} s; {theirs[0].split('(')[0]} {found[0]:.1f} s"
        report(f"`regress`, {work}", detail, found[0] / ours, at_least=target)
    small, large = (two_valued("a real effect", rng, n).treecorr for n in (10_000, 100_000))
    tenth, whole = best(*(partial(ds.regress, "y", "x") for ds in (small, large)), repeats=2)
    detail = f"{whole:.1f} s; a tenth as many"
    report("`regress`, a two-valued y, 100,000 tips", detail, whole / tenth, at_most=15)
