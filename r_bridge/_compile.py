"""Run each statistic once, so that its kernels are in numba's cache.

`install_treecorr` and `make test` run it.
"""

import treecorr_xr as tc
from treecorr_xr._errors import quiet


def main() -> None:
    """Compile for one value per node, for series and for tips, and say how far it has come."""
    datasets = {
        "lineages": tc.simulate(0.5, seed=1),
        "time series": tc.simulate(0.5, n_obs=3, seed=1),
        "phylogenies": tc.simulate(0.5, tips_only=True, seed=1),
    }
    for kind, ds in datasets.items():
        print(f"  for {kind}", flush=True)
        with quiet():
            ds.treecorr.report()
            ds.treecorr.screen(["x", "y"])


if __name__ == "__main__":
    main()
