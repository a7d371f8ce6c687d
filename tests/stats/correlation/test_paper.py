"""The paper's model, against general optimisers, exact densities and known truths."""

from functools import partial

import numpy as np
import pytest
import xarray as xr
from forests import covered, forest, phylogeny, shuffled
from scipy import optimize, special, stats

import treecorr_xr as tc

compare = partial(tc.compare, model="paper")


def steps(ds):
    """The increments of a tree whose root is its first node, and their generations."""
    dx, dy = (ds[name].values[1:] - ds[name].values[ds.parent.values[1:]] for name in "xy")
    return dx, dy, ds.node_generation.values[1:]


def test_pearson_is_numpys():
    ds = tc.simulate(0.7, mean=[1, 2, 3, 4, 5, 6], seed=1)
    dx, dy, i = steps(ds)
    result = ds.treecorr.pearson()
    each = [np.corrcoef(dx[i == g], dy[i == g])[0, 1] for g in range(1, 7)]
    assert float(result.r) == pytest.approx(np.corrcoef(dx, dy)[0, 1])
    np.testing.assert_allclose(result.r_generation, [np.nan, *each])
    standardised = ds.treecorr.pearson(normalize="generation").r
    assert float(standardised) == pytest.approx(np.average(each, weights=2 ** np.arange(6)))
    assert float((ds + 1e9).treecorr.pearson().r) == pytest.approx(float(result.r), abs=1e-6)


def test_pooled_fit_is_a_general_optimisers():
    ds = tc.simulate(-0.7, 10, mean=(1, -2), std=(2, 0.5), seed=1)
    dx, dy, i = steps(ds)

    def cost(p):
        f = np.sign(p[0]) * abs(p[0]) ** i
        u, v = (dx - p[1]) / p[3], (dy - p[2]) / p[4]
        density = stats.norm.logpdf(u) + stats.norm.logpdf(v, f * u, np.sqrt(1 - f * f))
        return len(i) * np.log(p[3] * p[4]) - density.sum()

    bounds = [(-0.99, 0.99), (-9, 9), (-9, 9), (0.1, 9), (0.1, 9)]
    best = optimize.minimize(cost, [-0.5, 0, 0, 1, 1], bounds=bounds)
    fit = ds.treecorr.fit(model="paper", normalize="pooled").sel(generation=3)
    found = fit[["rho", "mean_x", "mean_y", "std_x", "std_y"]].to_dataarray()
    np.testing.assert_allclose(found, best.x, atol=1e-3)
    assert float(fit.aic) == pytest.approx(2 * best.fun + 10, abs=0.05)
    assert float(fit.correlation) == pytest.approx(float(fit.rho) ** 3)


def test_fit_by_generation_follows_the_exact_density_of_r():
    ds = tc.simulate(0.8, 9, mean=list(range(8)), std=list(range(1, 9)), seed=2)
    pearson = ds.treecorr.pearson().isel(generation=slice(1, None))
    r, n, i = pearson.r_generation.values, pearson.n_generation.values, np.arange(1, 9)
    grid = np.linspace(0, 0.99, 9901)
    f = grid[:, None] ** i
    series = special.hyp2f1(0.5, 0.5, n - 0.5, (1 + f * r) / 2)
    loglik = ((n - 1) / 2 * np.log(1 - f * f) - (n - 1.5) * np.log(1 - f * r) + np.log(series)).sum(
        1
    )
    inside = grid[2 * (loglik.max() - loglik) < stats.chi2.ppf(0.95, 1)]
    fit = ds.treecorr.fit(model="paper", interval="profile")
    assert not fit.pooled
    found = [fit.rho, fit.ci_low, fit.ci_high]
    np.testing.assert_allclose(found, [grid[loglik.argmax()], inside[0], inside[-1]], atol=2e-4)
    dx, _, generation = steps(ds)
    assert float(fit.mean_x[8]) == pytest.approx(dx[generation == 8].mean())
    assert float(fit.std_x[8]) == pytest.approx(dx[generation == 8].std(), rel=0.02)


def test_auto_pools_unless_anova_or_bartlett_object():
    ds = tc.simulate(0.5, replicates=60, seed=1)
    expected = []
    for k in range(60):
        *both, i = steps(ds.isel(replicate=k))
        samples = [[d[i == g] for g in range(1, 7)] for d in both]
        pvalues = [test(*s).pvalue for s in samples for test in (stats.f_oneway, stats.bartlett)]
        expected.append(min(pvalues) >= 0.1)
    assert 0 < sum(expected) < 60
    assert ds.treecorr.fit(model="paper").pooled.values.tolist() == expected


@pytest.mark.parametrize("damping", ["exponential", "linear", "constant"])
@pytest.mark.parametrize("rho", [-0.6, 0, 0.9])
def test_intervals_cover(rho, damping):
    ds = tc.simulate(rho, replicates=1000, damping=damping, seed=1)
    assert 0.92 <= covered(ds.treecorr.fit(model="paper", damping=damping), rho).mean() <= 0.98


@pytest.mark.parametrize("truth", ["exponential", "linear", "constant"])
def test_aic_finds_the_damping(truth):
    ds = tc.simulate(0.8, 11, damping=truth, seed=1)
    aic = {
        d: ds.treecorr.fit(model="paper", damping=d).aic
        for d in ("exponential", "linear", "constant")
    }
    assert min(aic, key=aic.get) == truth


def test_a_custom_damping_and_a_negative_rho():
    ds = tc.simulate(0.8, seed=1)
    fit, custom = (
        ds.treecorr.fit(model="paper"),
        ds.treecorr.fit(model="paper", damping=lambda i, rho: rho**i),
    )
    xr.testing.assert_allclose(custom, fit)
    mirrored = ds.assign(y=-ds.y).treecorr.fit(model="paper")
    np.testing.assert_allclose([mirrored.rho, mirrored.ci_low], [-fit.rho, -fit.ci_high], atol=1e-6)
    assert (mirrored.correlation[1:] < 0).all()


def test_contrasts_are_correlated_through_the_origin():
    ds = phylogeny("random", 1)
    x, y = (ds.treecorr.increments()[name].values for name in "xy")
    r = x @ y / np.sqrt((x @ x) * (y @ y))
    assert float(ds.treecorr.fit(model="paper").rho) == pytest.approx(r, abs=1e-7)
    assert float(ds.treecorr.pearson().r) == pytest.approx(r)


@pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")
@pytest.mark.parametrize("method", ["fit", "pearson"])
def test_groups_order_and_nothing(method):
    ds = forest("binary", 1, n=200, series=True)
    ds["x"] = ds.x.where(ds.condition != "heat")
    options = {"model": "paper"} if method == "fit" else {}
    result = getattr(ds.treecorr, method)(by="condition", division=False, **options)
    again = getattr(shuffled(ds).treecorr, method)(by="condition", division=False, **options)
    xr.testing.assert_allclose(result, again, atol=1e-6)
    first = next(iter(result.data_vars.values()))
    assert first.isnull().values.tolist() == [False, False, True]
    assert result.n_used.sel(condition="heat") == 0
    with pytest.raises(tc.TreeDataError, match="were dropped"):
        getattr((ds * 0).treecorr, method)(**options)


def test_identical_variables():
    ds = tc.simulate(0.5, seed=1)
    for normalize in ("generation", "pooled"):
        assert float(
            ds.treecorr.fit("x", "x", model="paper", normalize=normalize).rho
        ) == pytest.approx(1)


def test_adaptive_centres_make_the_angle_independent_of_depth():
    shallow, deep = (tc.simulate(0.9, g, replicates=30, seed=1).treecorr for g in (9, 13))
    gap = {
        centres: float(deep.delta_theta(centres=centres).mean())
        / float(shallow.delta_theta(centres=centres).mean())
        for centres in ("tables", "adaptive")
    }
    assert gap["tables"] > 1.1
    assert gap["adaptive"] == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("rho", [0, 0.9])
def test_depth_alone_is_no_difference(rho):
    a, b = (tc.simulate(rho, g, replicates=600, seed=g) for g in (6, 10))
    result = compare(a, b, "x", "y")
    assert 0.025 < (result.pvalue < 0.05).mean() < 0.075
    assert ((result.pvalue < 0.05).values == ~covered(result, 0)).mean() > 0.99


def test_compare_finds_a_difference_in_either_order():
    a, b = tc.simulate(0.95, seed=1), tc.simulate(0.6, 9, seed=2)
    one, other = compare(a, b), compare(b, a.chunk(node=50))
    assert one.pvalue < 1e-6 and one.ci_low < 0.35 < one.ci_high
    assert float(one.rho_a) == pytest.approx(
        float(a.treecorr.fit(model="paper", normalize="generation").rho)
    )
    assert one.delta_theta_b == b.treecorr.delta_theta()
    assert one.n_used == 126 + 510
    np.testing.assert_allclose([other.ci_low, other.pvalue], [-one.ci_high, one.pvalue], rtol=1e-4)


def test_compare_agrees_with_fishers_z_on_large_samples():
    a, b = (tc.simulate(r, 2, branching=3000, seed=k) for k, r in enumerate((0.5, 0.47)))
    z = np.diff(np.arctanh([float(ds.treecorr.pearson().r) for ds in (a, b)]))[0]
    expected = 2 * stats.norm.sf(abs(z) / np.sqrt(2 / 2997))
    assert float(compare(a, b).pvalue) == pytest.approx(expected, rel=0.02)


def test_compare_matches_groups_by_label():
    a = tc.simulate([0.9, 0.2], lineages=2, seed=1)
    b = a.assign_coords(lineage=a.lineage + 1)
    result = compare(a, b, by="lineage")
    assert result.pvalue.isnull().values.tolist() == [True, False, True]
    assert float(result.rho_b[1]) == pytest.approx(float(result.rho_a[0]))


def test_compare_names_the_dataset_at_fault():
    a = tc.simulate(0.5, seed=1)
    with pytest.raises(tc.TreeDataError, match=r"Dataset b: There is no variable 'y'"):
        compare(a, a.rename(y="z"), "x", "y")
    xr.testing.assert_identical(compare(a, a[["y", "x"]]), compare(a, a))
    two = tc.simulate(0.5, lineages=2, seed=1)
    with pytest.raises(tc.TreeDataError, match="No label of 'lineage' is in both"):
        compare(two, two.assign_coords(lineage=two.lineage.astype(str)), by="lineage")
    with pytest.raises(tc.TreeDataError, match="'replicate' has length 2 in a and 3"):
        compare(*(tc.simulate(0.5, replicates=n, seed=1).drop_vars("replicate") for n in (2, 3)))


@pytest.mark.parametrize("normalize", ["auto", "generation"])
def test_intervals_cover_on_a_ladder(normalize):
    ladder = tc.from_parents([-1, *(k // 2 * 2 for k in range(80))])
    ds = tc.simulate(0.9, like=ladder, damping="constant", replicates=600, seed=1)
    assert (
        0.92
        <= covered(
            ds.treecorr.fit(model="paper", damping="constant", normalize=normalize), 0.9
        ).mean()
        <= 0.98
    )
