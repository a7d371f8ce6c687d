"""Reading Newick against ete3, and contrasts with the angle against ape.

Times are the least process CPU time of a few runs, after one that compiles the kernels.
"""

import gc
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr
from timing import report

import r_bridge
import treecorr_xr as tc

APE = """function(phy) {
  x <- setNames(phy$data$x, phy$tip.label)
  y <- setNames(phy$data$y, phy$tip.label)
  once <- function() sum(system.time(cor(ape::pic(x, phy), ape::pic(y, phy)))[1:2])
  named <- min(replicate(3, once()))
  x <- unname(x)
  y <- unname(y)
  c(named, min(replicate(3, once())))
}"""


def least_time(work: Callable[[], object], runs: int = 3) -> float:
    times = []
    for _ in range(runs):
        gc.collect()
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
        del result
    return min(times)


def phylogeny(n_tips: int) -> xr.Dataset:
    """Grow a binary tree by splitting random tips, and put it in the order of a tree file."""
    rng = np.random.default_rng(0)
    parent, tips = [-1], [0]
    for draw in rng.random(n_tips - 1).tolist():
        k = int(draw * len(tips))
        parent += [tips[k]] * 2
        tips[k] = len(parent) - 2
        tips.append(len(parent) - 1)
    names = np.full(len(parent), "", object)
    names[tips] = [f"species_{k}" for k in range(n_tips)]
    lengths = rng.exponential(size=len(parent)).round(8) + 0.125
    tree = tc.from_parents(parent, name=names, branch_length=lengths)
    return tc.read_tree(tree.treecorr.to_newick())


def against(work: str, ours: float, other: str, theirs: float, target: int) -> None:
    report(work, f"{ours:.3f} s, {other} {theirs:.3f} s", theirs / ours, at_least=target)


def newick() -> None:
    import ete3

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "tree.nwk"
        phylogeny(200_000).treecorr.to_newick(path)
        ours = least_time(lambda: tc.read_tree(path))
        theirs = least_time(lambda: ete3.Tree(str(path), format=1))
    against("Newick, 200,000 tips", ours, "ete3", theirs, 3)


def contrasts() -> None:
    ds = tc.simulate(0.7, like=phylogeny(2**19), damping="constant", tips_only=True, seed=0)
    try:
        phy = r_bridge.to_phylo(ds)
    except ImportError as error:
        print(f"contrasts and angle: not measured. {error}")
        return
    from rpy2 import robjects

    ours = least_time(lambda: ds.treecorr.delta_theta("x", "y", increments="contrasts"), 5)
    named, unnamed = robjects.r(APE)(phy)
    work = "contrasts and angle, 2^19 tips"
    against(work, ours, "two ape::pic of named vectors and cor", named, 5)
    against(work, ours, "the same of vectors in tip order", unnamed, 5)


def speed():
    newick()
    contrasts()
