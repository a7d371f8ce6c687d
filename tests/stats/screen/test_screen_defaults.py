"""With no options, `screen` is right on wrong trees, on counts, on traits and on movies."""

import genes
import kinds
import numpy as np
import pytest
import xarray as xr
from regression import two_valued
from scipy import stats

import treecorr_xr as tc
from treecorr_xr._stats.screen import pairs


def n_true(table):
    return ((table.gene_x // 2 == table.gene_y // 2) & (table.gene_y < 2 * genes.PLANTED)).sum()


@pytest.fixture(scope="module")
def wrong():
    return genes.rebuilt(320, np.random.default_rng(0), 0.6, moved=0.15)


@pytest.fixture(scope="module")
def raw():
    """Counts with planted pairs, in cells whose library sizes differ."""
    logged = genes.counts(200, np.random.default_rng(0), 0.9, means=(1, 10), library=0.6)
    return np.expm1(logged).round()


def test_a_wrong_tree_gives_the_planted_pairs(wrong):
    table = wrong.treecorr.screen(threshold=0.05)
    assert n_true(table) >= max(47, 0.9 * len(table))
    assert table.attrs["null"] == "empirical" and "must stand out" in table.attrs["description"]
    assert len(wrong.treecorr.screen(threshold=0.05, null="theoretical")) > 1000


def test_a_few_genes_on_a_wrong_tree(wrong):
    few = wrong.isel(gene=[*range(10), *range(100, 130)])
    table = few.treecorr.screen(threshold=0.05)
    assert 4 <= len(table) <= 6 and (table.gene_y[:4] < 10).all()
    assert len(few.treecorr.screen(threshold=0.05, null="theoretical")) > 20
    with pytest.raises(tc.TreeDataError, match="takes 50 genes that vary, but there are 40"):
        few.treecorr.screen(null="empirical")


@pytest.mark.parametrize(("size", "together"), [(2, 1), (10, 1), (6, 4)])
def test_a_handful_of_genes_allow_for_misplaced_tips(size, together):
    ds = genes.rebuilt(20 * size, np.random.default_rng(0), moved=0.3, together=together)
    screens = [ds.isel(gene=slice(k, None, 20)).treecorr.screen for k in range(20)]
    found = [screen(threshold=0.05) for screen in screens]
    assert sum(len(table) > 0 for table in found) <= 2
    assert sum(len(screen(threshold=0.05, null="theoretical")) > 0 for screen in screens) >= 5
    assert "allow for misplaced tips" in found[0].attrs["description"]


def test_a_handful_of_genes_on_a_true_tree_lose_little():
    ds = genes.rebuilt(10, np.random.default_rng(0), 0.3)
    found = ds.treecorr.screen()
    assert found.null_spread < 1.1 and (found.qvalue.values.diagonal(1)[::2] <= 0.05).all()
    np.testing.assert_array_equal(found.r, ds.treecorr.screen(null="theoretical").r)


def test_a_trait_without_noise_shows_that_no_tip_is_misplaced():
    rng = np.random.default_rng(0)
    found = [two_valued("a real effect", rng).treecorr.screen(["x", "y"]) for _ in range(9)]
    assert np.median([one.null_spread for one in found]) < 1.02


def test_a_few_traits_that_all_follow_one_factor_keep_their_pairs():
    ds = genes.heritable(26, np.random.default_rng(0), n_cells=200)
    traits = ds.isel(gene=slice(25)) + ds.isel(gene=25)
    assert len(traits.treecorr.screen(threshold=0.05)) > 280


def test_a_right_tree_loses_nothing():
    found = genes.rebuilt(320, np.random.default_rng(1), 0.4).treecorr.screen()
    assert 1 <= found.null_spread < 1.12
    assert (found.qvalue.values.diagonal(1)[:100:2] <= 0.05).all()


def test_z_is_divided_by_its_spread_in_eight_classes():
    ds = genes.heritable(400, np.random.default_rng(0), tree=genes.binary, tips_only=False)
    ds = ds + 0.3 * ds.isel(gene=0)
    ds = ds.isel(gene=ds.treecorr.screen(against=0).share.values % 1 > 0).isel(gene=slice(240))
    plain, found = ds.treecorr.screen(null="theoretical"), ds.treecorr.screen()
    assert found.null_spread > 1.2
    z = stats.norm.isf(plain.pvalue.values / 2)
    classes = np.argsort(plain.share.values).reshape(8, 30)
    for block in (np.ix_(a, b) for a in classes for b in classes):
        z[block] /= max(np.nanquantile(z[block], 0.9) / 1.645, 1)
    np.testing.assert_allclose(stats.norm.isf(found.pvalue / 2), z, rtol=0.01, atol=1e-9)
    np.testing.assert_array_equal(found.r, plain.r)


def test_the_null_rests_on_all_genes_in_any_order_and_tiles(wrong, monkeypatch):
    wrong = wrong.assign_coords(gene=np.arange(320))
    whole = wrong.treecorr.screen()
    monkeypatch.setattr(pairs, "_SIDE", 100)
    some = wrong.isel(gene=slice(None, None, -1)).treecorr.screen(against=[5, 200])
    xr.testing.assert_allclose(some.pvalue.sortby("gene_y"), whole.pvalue.sel(gene_x=[5, 200]))


def test_raw_and_logged_counts_give_the_planted_pairs(raw):
    table = raw.treecorr.screen(threshold=0.05)
    assert n_true(table) >= max(47, 0.9 * len(table))
    assert "log(1 + count)" in table.attrs["description"]
    for options in ({}, {"given": "library_size"}):
        logged = np.log1p(raw).treecorr.screen(threshold=0.05, **options)
        np.testing.assert_allclose(logged.pvalue, table.pvalue, rtol=1e-6)
        assert "library size" in logged.attrs["description"] and not logged.attrs["log1p"]
    as_they_are = raw.treecorr.screen(threshold=0.05, counts=False, null="theoretical")
    assert len(as_they_are) > 5000


@pytest.mark.parametrize("transform", [np.log1p, np.positive])
def test_counts_that_were_scaled_to_one_sum(raw, transform):
    table = transform(1e4 * raw / raw.sum("gene")).treecorr.screen(threshold=0.05)
    assert n_true(table) >= max(45, 0.85 * len(table))


def test_the_error_of_the_library_size_ties_no_genes():
    """Without the correction, the precise genes among these make about ten false pairs."""
    rng, n = np.random.default_rng(0), 5000
    level = rng.normal(size=(n, 100)) * rng.uniform(0.1, 1, 100) + rng.uniform(-3, 5, 100)
    counts = rng.poisson(np.exp(level + rng.normal(0, 0.6, (n, 1))))
    found = genes.dataset(np.r_[-1, np.zeros(n - 1, int)], np.ones(n), counts).treecorr.screen()
    assert (found.qvalue <= 0.05).sum() <= 2 and found.null_spread < 1.1


def test_a_few_genes_need_a_library_size_from_all(raw):
    few = raw.assign(size=np.log1p(raw.v).sum("gene")).isel(gene=slice(100, 120))
    with pytest.raises(tc.TreeDataError, match="too few to estimate that size"):
        few.treecorr.screen("v")
    with pytest.raises(tc.TreeDataError, match="even if they are independent"):
        few.treecorr.screen("v", given="library_size")
    assert few.treecorr.screen("v", given="size", threshold=0.05).empty


def test_scores_are_not_taken_for_counts(raw):
    assert "count" not in (raw % 4).treecorr.screen(against=0).description


def test_one_shared_origin_is_no_evidence():
    rng, rejected = np.random.default_rng(0), 0
    for _ in range(20):
        ds = genes.one_origin(rng)
        found = ds.treecorr.screen(["x", "y"])
        rejected += found.pvalue[0, 1] <= 0.05
    assert rejected <= 1
    text = ds.assign(x=("node", np.array(["no", "yes", ""])[ds.x.fillna(2).astype(int)]))
    worded = text.treecorr.screen(["x", "y"])
    xr.testing.assert_allclose(worded, found)
    assert "'yes' counts as 1 in 'x'" in worded.description
    same = ds.assign(y=ds.x).treecorr.screen(["x", "y"])
    assert same.pvalue[0, 1] > 0.05 and "one or two changes" in same.description


@pytest.mark.parametrize(
    "kind",
    [
        "29 chains share a trend",
        "mutations on every node",
        "pulses, last cells cut short",
        "the lamp flickers",
        "both jump at divisions",
        "the same, with a drift",
        "tips, shared trend",
    ],
)
def test_what_two_variables_merely_share_is_taken_out(kind):
    found = kinds.KINDS[kind].draw(np.random.default_rng(0)).treecorr.screen(["x", "y"])
    assert found.pvalue[0, 1] > 0.001


def test_a_series_with_regular_gaps_keeps_its_steps():
    ds = kinds.KINDS["y in every third frame"].draw(np.random.default_rng(0))
    assert ds.treecorr.screen(["x", "y"]).pvalue[0, 1] < 1e-6


def test_reconstructed_ancestors_give_way_to_the_tips():
    tips = genes.heritable(2, np.random.default_rng(0), 0.5, n_cells=60)
    parent, values = tips.parent.values, tips.v.values.copy()
    for node in np.flatnonzero(~genes.is_tip(parent))[::-1]:
        weights = 1 / tips.branch_length.values[parent == node]
        values[node] = np.average(values[parent == node], 0, weights)
    found = tips.copy(data={"v": values}).treecorr.screen()
    xr.testing.assert_allclose(found, tips.treecorr.screen())
    assert "reconstructed ancestors" in found.description
