"""How often `fit` and `regress` hold a true 0 where some tips stand in wrong places."""

from functools import partial

import numpy as np
from correlation import holds, row, table
from genes import rebuilt
from kinds import misplaced
from timing import datasets


def from_edits(rng, share, together=1):
    """Two weakly inherited genes on 512 tips, whose deepest splits hold most of that part."""
    ds = rebuilt(2, rng, moved=share, together=together)
    return ds.assign(x=ds.v[:, 0], y=ds.v[:, 1]).drop_vars("v")


def brownian(rng, share, n_tips, noise=0.0):
    return misplaced(rng, 0, n_wrong=round(share * n_tips), n_tips=n_tips, noise=noise)


TREES = {
    "Brownian, 30 tips": partial(brownian, n_tips=30),
    "Brownian, 128 tips": partial(brownian, n_tips=128),
    "the same, a fifth is noise": partial(brownian, n_tips=128, noise=0.5),
    "Brownian, 1,000 tips": partial(brownian, n_tips=1000),
    "weakly inherited, 512 tips": from_edits,
    "the same, in clades of four": partial(from_edits, together=4),
}


def calibrate():
    table("`fit`; `regress`", "none misplaced", "10%", "30%")
    for seed, (name, draw) in enumerate(TREES.items()):
        rng, cells = np.random.default_rng(1000 + seed), []
        for share in (0, 0.1, 0.3):
            drawn = [draw(rng, share).treecorr for _ in range(datasets(200))]
            results = [(ds.fit(), ds.regress("y", "x").isel(term=1)) for ds in drawn]
            covered = np.mean([[holds(one, 0) for one in both] for both in results], 0)
            cells.append("{:.0%}; {:.0%}".format(*covered))
        row(name, *cells)
