"""How often `screen` is right with no options, and how fast it is.

The rows of B cells need their files (docs/development.md), and that of Hotspot needs `hotspotsc`.
"""

import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib.util import find_spec

import genes
import kinds
import numpy as np
from scipy import sparse, stats
from timing import best, datasets, report

import treecorr_xr as tc

GENES = 1000
WRONG = {f"{m:.0%} of 512 tips misplaced": partial(genes.rebuilt, moved=m) for m in (0, 0.1, 0.3)}
WRONG["30% of the clades of 4 tips misplaced"] = partial(genes.rebuilt, moved=0.3, together=4)
WRONG["lengths all 1, 30% of 500 tips misplaced"] = partial(genes.misdrawn, moved=0.3)


def discoveries(ds, **options):
    return ds.treecorr.screen(threshold=0.05, **options)


def planted(table, n=genes.PLANTED):
    """Give the share of the planted pairs that are found, and that of the false discoveries."""
    true = (table.gene_x // 2 == table.gene_y // 2) & (table.gene_y < 2 * n)
    return true.sum() / n, (~true).sum() / max(len(table), 1)


def many_genes(n, draws, n_genes=GENES):
    print(f"{n_genes:,} genes at q ≤ 0.05, in %")
    for name, draw in draws.items():
        if "B cells" in name and not genes.BCELL.is_dir():
            continue
        # Genes that differ in their gaps are fitted one by one, which is slow.
        rng, size = np.random.default_rng(1), n_genes // 5 if "missing" in name else n_genes
        found = np.array([len(discoveries(draw(size, rng))) for _ in range(n)])
        detail = f"{found.sum()} pairs in {n} screens of independent genes; screens with any"
        report(name, detail, 100 * np.mean(found > 0), at_most=10)
        if "shuffled" not in name and size > 2 * genes.PLANTED:
            rho = (
                0.9 if "count" in name or "half inherited" in name else 0.7 if "B" in name else 0.4
            )
            tables = (discoveries(draw(size, rng, rho)) for _ in range(max(n // 10, 1)))
            power, false = np.mean([planted(table) for table in tables], axis=0)
            detail = f"{power:.0%} of {genes.PLANTED} pairs at {rho} found; false discoveries"
            report("", detail, 100 * false, at_most=10)


def cost_of_doubt(n):
    print(f"One real pair on a true tree: found by default and with null='theoretical', of {n}")
    for n_cells, rho in ((30, 0.6), (200, 0.25)):
        for n_genes in (2, 10):
            rng, found = np.random.default_rng(9), np.zeros(2)
            for _ in range(n):
                ds = genes.heritable(n_genes, rng, n_cells=n_cells)
                ds.v[:, :2] = genes.heritable(2, rng, rho, tree=partial(_tree_of, ds)).v
                tables = (discoveries(ds, null=null) for null in ("auto", "theoretical"))
                found += [planted(table, 1)[0] / n for table in tables]
            print(f"{n_cells} tips, {n_genes} genes, ρ = {rho}: {found[0]:.0%}, {found[1]:.0%}")


def _tree_of(ds, n_cells, rng):
    return ds.parent.values, np.nan_to_num(ds.branch_length.values)


def two_variables(n):
    print(f"Independent pairs with p ≤ 0.05, of {n} each, in %")
    # On these kinds ρ is 0, yet the values are tied, which is what `screen` asks.
    tied = {"adder", "individuals, ρ = 0", "the noise is shared"}
    draws = {k: v.draw for k, v in kinds.KINDS.items() if v.truth == 0 and k not in tied}
    draws["two traits of one origin"] = genes.one_origin
    draws["the same, with four strays in each"] = partial(genes.one_origin, strays=4)
    for name, draw in draws.items():
        rng = np.random.default_rng(2)
        p = np.array([draw(rng).treecorr.screen(["x", "y"]).pvalue[0, 1] for _ in range(n)])
        report(name, "", 100 * np.mean(p <= 0.05), at_most=8)


def reach(n):
    print(f"part='inherited' at q ≤ 0.05: 5 pairs with one walk among 200 genes, {n} screens each")
    for n_cells, share in ((84, 0.5), (424, 0.2), (424, 0.5), (2000, 0.2)):
        rng, found = np.random.default_rng(8), []
        for _ in range(n):
            parent, length = genes.grown(n_cells, rng)
            steps = genes.normals((len(parent), 200), rng, 1, 5)
            values = np.sqrt(share / (1 - share)) * genes.walk(parent, length, steps)
            ds = genes.dataset(parent, length, values + rng.standard_normal(values.shape))
            found.append(planted(discoveries(ds, part="inherited"), 5)[0])
        print(f"{n_cells:,} cells, shares of {share}: {np.mean(found):.0%} found", flush=True)


PAIRS = {
    "one programme in both genes": {"walks": 1},
    "independent and heritable": {},
    "heritable, tied within cells at 0.5": {"noise": 0.5},
    "more heritable, tied within cells at 0.9": {"noise": 0.9, "size": 1},
    "not heritable, tied within cells at 0.5": {"noise": 0.5, "size": 0},
}


def inherited(n):
    print(f"part='inherited': pairs with p ≤ 0.05 in %, of 100 on each of {n} trees of 424 cells")
    methods = {"ours": lambda ds: ds.treecorr.screen(part="inherited").pvalue}
    methods |= {"Hotspot": by_hotspot} if find_spec("hotspot") else {}
    for name, pairs in PAIRS.items():
        for children in (2, 8):
            rng, tree = np.random.default_rng(3), partial(genes.grown, most_children=children)
            drawn = [genes.programme(200, rng, tree=tree, **pairs) for _ in range(n)]
            target = {"at_least": 85} if "walks" in pairs else {"at_most": 7}
            for method, pvalues in methods.items():
                p = np.array([np.asarray(pvalues(ds)).diagonal(1)[::2] for ds in drawn])
                detail = f"{method}, up to {children} children"
                report(name, detail, 100 * np.mean(p <= 0.05), **target)


def calibrate():
    n = datasets(200)
    many_genes(n, genes.KINDS)
    for n_genes in (GENES, 40, 20, 10, 2):
        many_genes(n, WRONG, n_genes)
    cost_of_doubt(n)
    two_variables(n)
    reach(max(n // 20, 1))
    inherited(max(n // 5, 1))


def speed():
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
    for n_cells, n_genes, options in ((500, 20_000, {"threshold": 0.05}), (50_000, 2000, {})):
        with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as process:
            seconds, peak = process.submit(from_sparse, n_cells, n_genes, options).result()
        work = f"{n_cells:,} cells by {n_genes:,} genes, sparse, {options}"
        report(work, f"{seconds:.0f} s; peak in GB", peak, at_most=3)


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
