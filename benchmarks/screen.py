"""Measure `screen`: python benchmarks/screen.py [PART ...] [--screens N] [--only PATTERN].

The parts are false, power, wrong, reach, inherited, speed, memory and hotspot. The last needs
`hotspotsc`, and the rows of B cells need their files (docs/development.md).
"""

import argparse
import multiprocessing
import re
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec

import genes
import numpy as np
from scipy import sparse, stats
from timing import best, report

import treecorr_xr as tc

GENES = 1000


def kinds(args):
    """Give each kind's name, what draws it, and its options."""
    for name, draw in genes.KINDS.items():
        if re.search(args.only, name) and (genes.BCELL.is_dir() or "B cells" not in name):
            yield name, draw, {"given": "library_size"} if "library" in name else {}


def screened(ds, **options):
    """Give the discoveries, and the figures of each kind of warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        table = ds.treecorr.screen(threshold=0.05, **options)
    ours = [own.message for own in caught if own.category is tc.TreeCorrWarning]
    return table, {own.kind: own.figures for own in ours}


def one(ds, options):
    """Give the number of discoveries, and whether a warning doubts the tree."""
    table, warned = screened(ds, **options)
    return len(table), bool(warned.keys() & {"misplaced", "wide_null"})


def planted(table, n=genes.PLANTED):
    """Give the share of the planted pairs that are found, and that of the false discoveries."""
    true = (table.gene_x // 2 == table.gene_y // 2) & (table.gene_y < 2 * n)
    return true.sum() / n, (~true).sum() / max(len(table), 1)


def false(args):
    print(f"Screens of {GENES:,} independent genes that give any discovery at q ≤ 0.05")
    for name, draw, options in kinds(args):
        rng = np.random.default_rng(1)
        found, warned = np.array([one(draw(GENES, rng), options) for _ in range(args.screens)]).T
        silent = np.count_nonzero(found * (1 - warned))
        detail = f"{sum(found)} pairs in {args.screens} screens, {sum(warned)} of which warn of "
        detail += f"the tree; {silent} have pairs and no warning; in %"
        report(name, detail, 100 * np.mean(found > 0), at_most=7)


def power(args):
    n = max(args.screens // 10, 1)
    print(f"{genes.PLANTED} pairs planted among {GENES:,} genes, {n} screens, q ≤ 0.05")
    for name, draw, options in kinds(args):
        if "shuffled" in name:
            continue
        rho = 0.9 if "count" in name or "half inherited" in name else 0.7 if "B" in name else 0.4
        rng = np.random.default_rng(2)
        tables = (screened(draw(GENES, rng, rho), **options)[0] for _ in range(n))
        found, wrong = np.transpose([planted(table) for table in tables])
        print(
            f"{name}, at {rho}: power {np.mean(found):.0%}, false discovery rate "
            f"{np.mean(wrong):.1%} ± {stats.sem(wrong):.1%}",
            flush=True,
        )


WRONG = {f"{m:.0%} of 512 tips misplaced": partial(genes.rebuilt, moved=m) for m in (0, 0.1, 0.3)}
WRONG["shares up to 1, 5% misplaced"] = partial(genes.misdrawn, moved=0.05)


def wrong(args):
    n = max(args.screens // 5, 1)
    print(f"Trees that are partly wrong: {GENES:,} genes, {n} screens each, q ≤ 0.05, in %")
    for name, draw in WRONG.items():
        rng = np.random.default_rng(7)
        pairs, warned = np.transpose([one(draw(GENES, rng), {}) for _ in range(n)])
        target = {"at_most": 5} if name.startswith("0%") else {"at_least": 90}
        report(name, f"{pairs.mean():.0f} false pairs; warned", 100 * warned.mean(), **target)
        for rho in (0.6, 0.4):
            tables = [screened(draw(GENES, rng, rho), null="empirical")[0] for _ in range(n)]
            found, false = 100 * np.mean([planted(table) for table in tables], axis=0)
            spread = np.mean([table.attrs["null_spread"] for table in tables])
            work = f"  null='empirical', {genes.PLANTED} pairs at {rho}"
            report(work, f"spread {spread:.1f}, {found:.0f}% found; false", false, at_most=10)
            if rho == 0.6:
                report(work, "found", found, at_least=85)


def reach(args):
    n = max(args.screens // 20, 1)
    print(f"part='inherited' at q ≤ 0.05: 5 pairs with one walk among 200 genes, {n} screens each")
    for n_cells, share in ((84, 0.5), (424, 0.2), (424, 0.5), (2000, 0.2)):
        rng, found, said = np.random.default_rng(8), [], []
        for _ in range(n):
            parent, length = genes.grown(n_cells, rng)
            steps = genes.normals((len(parent), 200), rng, 1, 5)
            values = np.sqrt(share / (1 - share)) * genes.walk(parent, length, steps)
            ds = genes.dataset(parent, length, values + rng.standard_normal(values.shape))
            table, warned = screened(ds, part="inherited")
            found.append(planted(table, 5)[0])
            said += [warned["no_power"]["power"]] if "no_power" in warned else []
        stated = f", with a power of {np.mean(said):.0%}" if said else ""
        work = f"{n_cells:,} cells, shares of {share}"
        print(f"{work}: {np.mean(found):.0%} found; {len(said) / n:.0%} warned{stated}", flush=True)


PAIRS = {
    "one programme in both genes": {"walks": 1},
    "independent and heritable": {},
    "heritable, tied within cells at 0.5": {"noise": 0.5},
    "more heritable, tied within cells at 0.9": {"noise": 0.9, "size": 1},
    "not heritable, tied within cells at 0.5": {"noise": 0.5, "size": 0},
}
TREES = {"binary": genes.grown, "polytomies": partial(genes.grown, most_children=8)}


def neighbours(matrix):
    return np.asarray(matrix).diagonal(1)[::2]


def inherited(args):
    n = max(args.screens // 5, 1)
    print(f"part='inherited': pairs with p ≤ 0.05 in %, of 100 on each of {n} trees of 424 cells")
    for name, pairs in PAIRS.items():
        for shape, tree in TREES.items():
            rng = np.random.default_rng(3)
            drawn = (genes.programme(200, rng, tree=tree, **pairs) for _ in range(n))
            p = np.array([neighbours(ds.treecorr.screen(part="inherited").pvalue) for ds in drawn])
            target = {"at_least": 85} if "walks" in pairs else {"at_most": 7}
            report(name, shape, 100 * np.mean(p <= 0.05), **target)


def speed(args):
    rng = np.random.default_rng(4)
    ds = genes.heritable(3000, rng)
    matrix = np.ascontiguousarray(ds.v.dropna("node").values.T)
    calls = partial(np.corrcoef, matrix), ds.treecorr.screen
    plain, total, part = best(*calls, partial(ds.treecorr.screen, part="inherited"))
    detail = f"{total:.2f} s (inherited: {part:.2f} s), np.corrcoef {plain:.3f} s"
    report("3,000 genes on 500 cells", detail, total / plain, at_most=20)
    sizes = [genes.heritable(500, rng, n_cells=n).treecorr.screen for n in (2000, 16000)]
    small, large = best(*sizes, repeats=3)
    detail = f"{small:.2f} s and {large:.2f} s; time per cell"
    report("500 genes on 2,000 and 16,000 cells", detail, large / small / 8, at_most=1.5)


def from_sparse(n_cells, n_genes, options):
    """Screen counts that are 5% above 0. Gives the processor's seconds, and the peak in GB."""
    import anndata

    rng = np.random.default_rng(5)
    parent, length = genes.grown(n_cells, rng, 4)
    names = np.arange(len(parent)).astype(str)
    tree = tc.from_parents(parent, name=names, branch_length=length).treecorr.to_newick()
    draws = (rng.poisson(0.05, (100, n_genes)) for _ in range(n_cells // 100))
    cells = anndata.AnnData(sparse.vstack([sparse.csr_matrix(d, dtype="f4") for d in draws]))
    cells.obs_names = names[genes.is_tip(parent)]
    began = time.process_time()
    tc.read_tree(tree, cells).treecorr.screen(**options)
    return time.process_time() - began, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def memory(args):
    for n_cells, n_genes, options in (
        (500, 20_000, {"threshold": 0.05}),
        (50_000, 2000, {}),
    ):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            seconds, peak = process.submit(from_sparse, n_cells, n_genes, options).result()
        work = f"{n_cells:,} cells by {n_genes:,} genes, sparse, {options}"
        report(work, f"{seconds:.0f} s; peak in GB", peak, at_most=3)


def by_hotspot(ds):
    """Give two-sided p-values from Hotspot's local correlations, with its default 30 neighbours."""
    import anndata
    from hotspot import Hotspot

    ds = ds.assign_coords(name=ds.node.astype(str))
    tips = ds.v.dropna("node")
    cells = anndata.AnnData(stats.zscore(tips.values), {"size": np.ones(len(tips))})
    cells.obs_names = tips["name"].values
    tree = ds.drop_vars("v").treecorr.to_ete3()
    found = Hotspot(cells, model="none", tree=tree, umi_counts_obs_key="size")
    found.create_knn_graph()
    return 2 * stats.norm.sf(np.abs(found.compute_local_correlations(cells.var_names)))


def hotspot(args):
    if not find_spec("hotspot"):
        print("Hotspot is not installed: pip install hotspotsc")
        return
    n = max(args.screens // 20, 1)
    print(f"Pairs with p ≤ 0.05, of 50 on each of {n} trees of 424 cells")
    methods = {
        "Hotspot": by_hotspot,
        "inherited": lambda ds: ds.treecorr.screen(part="inherited").pvalue,
        "total": lambda ds: ds.treecorr.screen().pvalue,
    }
    for name, pairs in PAIRS.items():
        rng = np.random.default_rng(6)
        drawn = [genes.programme(100, rng, **pairs) for _ in range(n)]
        flagged = {k: np.array([neighbours(f(ds)) for ds in drawn]) for k, f in methods.items()}
        print(name, *(f"{k} {np.mean(p <= 0.05):.1%}" for k, p in flagged.items()), sep="; ")
    ds = genes.programme(500, rng)
    times = best(*(partial(method, ds) for method in methods.values()), repeats=2)
    print("500 genes", *(f"{k} {t:.2f} s" for k, t in zip(methods, times, strict=True)), sep="; ")


PARTS = {
    part.__name__: part for part in (false, power, wrong, reach, inherited, speed, memory, hotspot)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", default=list(PARTS))
    parser.add_argument("--screens", type=int, default=200)
    parser.add_argument("--only", default="", help="the kinds of genes whose name matches")
    args = parser.parse_args()
    warnings.simplefilter("ignore", tc.TreeCorrWarning)
    for part in args.parts:
        PARTS[part](args)
