"""A sample of trees and two groups on one tree, against naive references and known truths."""

import comparative
import numpy as np
import pytest
import xarray as xr
from forests import covered
from scipy import optimize, stats

import treecorr_xr as tc
from treecorr_xr._stats.correlation.mixture import mix

STATED = ["rho", "ci_low", "ci_high", "pvalue"]


def sample(rho=0.6, seed=0, replicates=1, **options):
    options = {"tips": 30, "trees": 8, "doubt": 0.2} | options
    ds = comparative.tree_sample(rho, replicates, np.random.default_rng(seed), **options)
    return ds.squeeze("replicate") if replicates == 1 else ds


def species(rhos=(0.8, 0.0), seed=0, **options):
    return comparative.species(rhos, 1, np.random.default_rng(seed), **options).squeeze("replicate")


def normal_fits(z, spread):
    ends = (np.tanh(z + k * stats.norm.ppf(0.95) * spread) for k in (0, -1, 1))
    return *ends, 2 * stats.norm.sf(abs(z) / spread)


def test_normal_fits_give_the_quantiles_of_their_mixture():
    z, spread = np.array([-0.1, 0.3, 0.5, 1.4]), np.array([0.3, 0.1, 0.2, 0.5])

    def below(at, share=0):
        return stats.norm.cdf(at, z, spread).mean() - share

    quantiles = [np.tanh(optimize.brentq(below, -9, 9, (share,))) for share in (0.5, 0.05, 0.95)]
    found = mix(*normal_fits(z, spread), 0.9)
    np.testing.assert_allclose([found[k] for k in STATED], [*quantiles, 2 * below(0)], atol=1e-8)
    assert found["tree_share"] == pytest.approx(z.var() / (z.var() + (spread**2).mean()))


def test_one_fit_at_the_edge_does_not_carry_the_others_off():
    fits = np.array(normal_fits(np.full(99, 0.5), 0.1))
    found = mix(*np.column_stack([fits, [1, 1, 1, 0], [np.nan] * 4]), 0.9)
    np.testing.assert_allclose([found[k] for k in STATED[:3]], fits[:3, 0], atol=0.01)


def test_the_pvalue_agrees_with_the_interval():
    found = sample(0.6, replicates=200, tips=21, doubt=0.7).treecorr.fit_trees(model="paper")
    excludes = (found.ci_low > 0) | (found.ci_high < 0)
    assert 30 < excludes.sum() < 170 and (excludes == (found.pvalue < 0.05)).all()


@pytest.mark.parametrize("options", [{}, {"noise": True}, {"confidence": 0.8, "given": "size"}])
def test_copies_of_one_tree_give_its_fit(options):
    tree = sample(-0.6, trees=1, tips=40)
    tree["size"] = tree.x + tree.x[::-1].fillna(1).values + np.sin(tree.node) / 9
    one = tree.treecorr.fit("x", "y", **options)
    many = tc.concat([tree] * 3).treecorr.fit_trees("x", "y", **options)
    for name in [*STATED, "n_used", *["noise_share_x"] * ("noise" in options)]:
        assert many[name].item() == pytest.approx(one[name].item(), abs=1e-7), name
    assert many.n_trees == 3 and many.tree_share < 1e-12


def test_the_interval_covers_where_that_of_one_tree_does_not():
    shares, options = [], {"model": "paper", "interval": "profile"}
    for seed in range(8):
        ds = sample(0.0, seed, 50, tips=50, trees=20, doubt=1.2)
        fits = ds.isel(node=ds.lineage == 0).treecorr.fit(**options)
        shares.append([covered(one, 0).mean() for one in (fits, ds.treecorr.fit_trees(**options))])
    one, mixture = np.mean(shares, 0)
    assert one < 0.9 and mixture > 0.93


def test_a_tree_without_a_fit_is_left_out_and_counted():
    ds = sample()
    found = ds.assign(x=ds.x.where(ds.lineage != 2)).treecorr.fit_trees()
    assert found.n_trees == 7
    xr.testing.assert_allclose(found, ds.isel(node=ds.lineage != 2).treecorr.fit_trees())


def test_fit_mixes_a_sample_by_itself_and_test_refuses_it():
    ds = sample()
    mixed, found = ds.treecorr.fit_trees(), ds.drop_vars("lineage").treecorr.fit()
    xr.testing.assert_allclose(found, mixed)
    assert "a sample of trees is mixed" in found.description and found.n_used == 29
    assert ds.treecorr.fit(by="lineage").n_used.values.tolist() == [29] * 8
    halves = ds.assign_coords(half=("node", np.where(ds.node % 59 < 15, "a", "b")))
    first = ds.assign(x=ds.x.where(halves.half == "a")).treecorr.fit()
    grouped = halves.treecorr.fit(by="half").sel(half="a").drop_vars("half")
    np.testing.assert_allclose(grouped[STATED].to_array(), first[STATED].to_array(), atol=2e-3)
    with pytest.raises(tc.TreeDataError, match="count each species many times"):
        ds.treecorr.test()


def test_lineages_of_other_tips_are_no_sample():
    ds = sample()
    with pytest.raises(tc.TreeDataError, match="not alternative trees"):
        ds.assign_coords(name=ds.node.astype(str)).treecorr.fit_trees()


def test_a_sample_in_a_store_and_under_another_name(tmp_path):
    ds = sample()
    ds.treecorr.to_zarr(tmp_path / "trees.zarr")
    expected = ds.treecorr.fit_trees()
    xr.testing.assert_allclose(tc.open_zarr(tmp_path / "trees.zarr").treecorr.fit_trees(), expected)
    renamed = ds.rename(lineage="draw")
    xr.testing.assert_allclose(renamed.treecorr.fit_trees(over="draw"), expected)
    with pytest.raises(tc.TreeDataError, match="over="):
        renamed.treecorr.fit_trees()
    with pytest.raises(TypeError, match="no groups"):
        ds.treecorr.fit_trees(by="lineage")


@pytest.mark.parametrize("mingled", [False, True])
def test_groups_of_species_are_compared_on_their_pruned_trees(mingled):
    ds = species(mingled=mingled)
    pruned = (ds[["x", "y"]].where(ds.group == label) for label in (False, True))
    expected = tc.compare(*pruned, "x", "y", confidence=0.9)
    found = ds.treecorr.compare_groups(by="group", confidence=0.9)
    for name in ("rho_a", "rho_b", "difference", "n_used"):
        assert found[name].item() == pytest.approx(expected[name].item(), abs=3e-3)
    for name in ("ci_low", "ci_high", "pvalue"):
        assert found[name].item() == pytest.approx(expected[name].item(), abs=0.02)
    assert (found.group_a, found.group_b) == ("False", "True")


def test_a_step_belongs_to_the_cell_that_it_ends_in():
    ds = comparative.fates((0.8, 0.0), 1, np.random.default_rng(0)).squeeze("replicate")
    options = {"by": "group", "model": "paper", "damping": "constant", "normalize": "pooled"}
    found = ds.treecorr.compare_groups(groups=[True, False], **options)
    steps = np.array([own[1:] - own[ds.parent[1:]] for own in (ds.x.values, ds.y.values)])
    for name, label in {"rho_a": True, "rho_b": False}.items():
        expected = np.corrcoef(steps[:, ds.group.values[1:] == label])[0, 1]
        assert found[name].item() == pytest.approx(expected, abs=1e-6)
    assert found.ci_high < 0 and found.n_used == 254


@pytest.mark.parametrize(
    ("groups", "words"),
    [
        (None, "has 4 labels .* Name two with groups="),
        (["meat", "leafs"], "Did you mean 'leaves'"),
        (["meat", "meat"], "two different"),
        ("ab", "needs two labels"),
        (["meat", "rare"], "'rare' has too few values"),
    ],
)
@pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")
def test_groups_that_cannot_be_compared(groups, words):
    ds = species()
    diet = np.resize(np.array(["meat", "leaves", "seeds"], object), ds.sizes["node"])
    diet[0] = "rare"
    with pytest.raises(ValueError, match=words):
        ds.assign_coords(diet=("node", diet)).treecorr.compare_groups(by="diet", groups=groups)


def test_noise_that_only_close_sisters_show_gives_an_interval_on_both_sides():
    rng = np.random.default_rng(0)
    parent, length = comparative.coalesce(0.05 + rng.exponential(size=48))
    length = np.where(parent == 49, 1e-6, 20 * length / length.sum())
    values = comparative.evolve(parent, length, 0, 20, rng, noise=0.1)
    fit = comparative.dataset(parent, length, values).treecorr.fit(noise=True)
    assert (fit.rho - fit.ci_low).min() > 0.15 and (fit.ci_high - fit.rho).min() > 0.15
