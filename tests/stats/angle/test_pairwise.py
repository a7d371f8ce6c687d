import dask
import numpy as np
import pytest
import xarray as xr
from forests import forest, phylogeny, shuffled

import treecorr_xr as tc


def genes(ds, n=7):
    """Some genes share their gaps; one has its own, one is constant and one partly so."""
    rng = np.random.default_rng(0)
    noise = xr.DataArray(rng.normal(size=(n, *ds.x.shape)), dims=("gene", *ds.x.dims))
    values = (noise + ds.x * xr.DataArray(np.linspace(-2, 2, n), dims="gene")).copy()
    values[1, ::9] = np.nan
    values[2] = values[2] * 0 + 5
    values[3] = values[3].where(ds.node_generation > 2, values[3] * 0)
    return ds.assign(level=values).assign_coords(gene=[f"g{k}" for k in range(n)])


def check(ds, **options):
    level = ds.level.reset_coords(drop=True)
    both = ds.assign(a=level.rename(gene="gene_x"), b=level.rename(gene="gene_y"))
    expected = both.treecorr.delta_theta("a", "b", **options)
    assert expected.notnull().sum() > 10
    for data in (ds, ds.chunk(gene=3, node=50)):
        result = data.treecorr.pairwise("level", dim="gene", **options)
        assert dask.is_dask_collection(result) == (data is not ds)
        result = result.compute().transpose(*expected.dims)
        if "sign" in result.coords:
            result["sign"] = result.sign.where(result.notnull(), expected.sign)
        xr.testing.assert_allclose(result, expected, atol=1e-9)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"by": "condition"},
        {"normalize": "pooled", "brownian": True},
        {"normalize": None, "increments": "ratio"},
        {"sign": -1, "summary": "median"},
        {"sign": "auto", "alpha": 0.2, "sigma": 0.5},
        {"centres": "equation", "outside": "drop"},
        {"centres": -3.0},
        {"centres": 0.5, "increments": "raw", "normalize": "pooled"},
    ],
)
def test_each_entry_is_that_pairs_angle(options):
    check(genes(forest("binary", 1, n=127, series=len(options) % 2 == 1)), **options)


def test_contrasts_prune_pair_by_pair():
    ds = genes(phylogeny("binary", 1, missing=0.05))
    check(ds)
    check(ds.assign_coords(half=ds.node % 2), by="half")


@pytest.mark.parametrize("ds", [forest("binary", 1, series=True), phylogeny("random", 1)])
def test_offsets_units_and_the_order_of_nodes_do_not_matter(ds):
    ds = genes(ds)
    units = xr.DataArray(np.geomspace(1e-3, 1e3, 7), dims="gene")
    changed = shuffled(ds.assign(level=(ds.level + 100) * units))
    found, expected = (data.treecorr.pairwise("level") for data in (changed, ds))
    xr.testing.assert_allclose(found, expected, atol=1e-7)


def test_more_genes_than_one_job_takes_and_a_further_dim():
    ds = genes(tc.simulate(0.5, 6, seed=1), n=40)
    check(ds.assign(level=xr.concat([ds.level, ds.level**2], "dose")))


def test_the_dim_is_found_or_named_in_the_error():
    ds = genes(tc.simulate(0.5, seed=1))
    assert ds.treecorr.pairwise("level").sel(gene_x="g0", gene_y="g0") == 0
    with pytest.raises(tc.TreeDataError, match="further dim of 'level': 'gene'"):
        ds.treecorr.pairwise("level", dim="genes")
    with pytest.raises(tc.TreeDataError, match="Stack variables"):
        ds.treecorr.pairwise("x")
