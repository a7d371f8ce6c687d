"""Intervals that allow for increments that depend on each other."""

from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from forests import covered, shuffled
from scenarios import SCENARIOS, cells, series
from scipy import linalg, stats

import treecorr_xr as tc
from treecorr_xr._stats.correlation import difference

compare = partial(tc.compare, model="paper")


@pytest.mark.parametrize("name", SCENARIOS)
def test_covers_on_every_kind_of_data(name):
    fit = SCENARIOS[name](0, 400, np.random.default_rng(1)).treecorr.fit(model="paper")
    assert covered(fit, 0).mean() > 0.9
    assert ((fit.pvalue < 0.05).values == ~covered(fit, 0)).all()


def test_compare_covers_on_smooth_series():
    rng = np.random.default_rng(1)
    a, b = series(0.8, 300, rng, ar=0.8), cells(0.8, 300, rng, levels=10)
    result = compare(a, b)
    assert covered(result, 0).mean() > 0.9
    assert covered(compare(a, b, interval="profile"), 0).mean() < 0.85
    assert ((result.pvalue < 0.05).values == ~covered(result, 0)).mean() > 0.98


def test_costs_little_on_gaussian_data():
    ds = cells(0.8, 500, np.random.default_rng(1)).treecorr
    robust, profile = (
        (fit.ci_high - fit.ci_low).values
        for fit in (ds.fit(model="paper"), ds.fit(model="paper", interval="profile"))
    )
    assert (robust >= profile - 1e-6).all() and robust.mean() < 1.15 * profile.mean()


def test_is_a_naive_jackknife_over_families_on_a_large_tree():
    ds = series(0.5, 1, np.random.default_rng(1), levels=9, ar=0.8, damped=False).isel(replicate=0)
    steps = ds.treecorr.increments(division=False)
    table = steps[["x", "y"]].to_dataframe().dropna()
    left_out = [np.arctanh(table.x[table.parent != k].corr(table.y)) for k in table.parent.unique()]
    error = np.sqrt((len(left_out) - 1) * np.var(left_out))
    fit = ds.treecorr.fit(model="paper", damping="constant", normalize="pooled", division=False)
    width = np.arctanh(fit.ci_high) - np.arctanh(fit.ci_low)
    assert float(width) == pytest.approx(2 * error * stats.t.ppf(0.975, 200), rel=0.01)


def test_few_unequal_families_have_few_degrees_of_freedom():
    """The jackknife, Kish's count and Student's t, written out for 20 families of two."""
    rng = np.random.default_rng(3)
    parent = np.r_[np.full(20, -1), np.repeat(np.arange(20), 2)]
    steps = np.repeat(rng.standard_normal((20, 2)) @ [[1, 0.6], [0, 1]], 2, 0)
    steps += 0.3 * rng.standard_normal((40, 2))
    values = np.vstack([np.zeros((20, 2)), steps])
    ds = tc.from_parents(parent, {"x": values[:, 0], "y": values[:, 1]})
    fit = ds.treecorr.fit(model="paper", damping="constant", normalize="pooled")

    correlation = np.corrcoef(steps.T)
    white = stats.zscore(steps) @ np.linalg.inv(linalg.sqrtm(correlation))
    products = np.array([own.T @ own for own in white.reshape(20, 2, 2)])
    left = products.sum(0) - products
    shifts = np.arctanh(left[:, 0, 1] / np.sqrt(left[:, 0, 0] * left[:, 1, 1]))
    sizes = products.trace(axis1=1, axis2=2)
    df = sizes.sum() ** 2 / (sizes**2).sum() * (1 + 20 / 40) - 1
    ratio = -40 * np.log1p(-(correlation[0, 1] ** 2)) / (40 * 19 * shifts.var())
    assert 5 < df < 19
    assert float(fit.pvalue) == pytest.approx(2 * stats.t.sf(np.sqrt(ratio), df), rel=1e-4)


def test_noise_links_mothers_to_daughters():
    """Pure noise has 1 + 1/4 (sisters) + 2/4 (mothers and daughters) times the variance."""
    ds = cells(0, 1, np.random.default_rng(1), levels=16, noise=100).treecorr
    robust, profile = (
        ds.fit(model="paper", damping="constant", interval=k) for k in ("robust", "profile")
    )
    ratio = (robust.ci_high - robust.ci_low) / (profile.ci_high - profile.ci_low)
    assert ratio.item() ** 2 == pytest.approx(1.75, abs=0.1)


def test_one_long_series_is_cut_into_stretches():
    ds = series(0, 400, np.random.default_rng(1), levels=1, frames=(400, 400), ar=0.8)
    assert 0.91 < covered(ds.treecorr.fit(model="paper"), 0).mean() < 0.99


def test_the_order_of_the_nodes_does_not_matter():
    ds = tc.simulate(0.5, 3, branching=12, seed=1)
    ds["x"] = ds.x**3
    first, second = (own.treecorr.fit(model="paper") for own in (ds, shuffled(ds)))
    assert float(first.ci_low) == pytest.approx(float(second.ci_low), abs=1e-6)


def test_means_that_given_takes_out_are_allowed_for():
    ds = series(0, 600, np.random.default_rng(1), levels=3, frames=(30, 30))
    fit = ds.treecorr.fit(model="paper", given="age", damping="constant", interval="profile")
    assert covered(fit, 0).mean() > 0.92


@pytest.mark.parametrize(
    ("rho", "damping", "low", "high"),
    [(0, "exponential", 1.02, 1.2), (0, "constant", 1, 1.01), (0.95, "exponential", 1, 1.0001)],
)
def test_compare_allows_for_the_false_peaks_at_0(rho, damping, low, high, monkeypatch):
    """The likelihood ratio is scaled down only where ρ, ρ², ... can each make a peak."""
    a, b = (tc.simulate(rho, g, replicates=9, seed=g) for g in (7, 10))

    def ratio():
        return stats.chi2.isf(compare(a, b, damping=damping, interval="profile").pvalue, 1)

    scaled = ratio()
    monkeypatch.setattr(difference, "excess", lambda a, b, marked: np.ones(len(marked)))
    assert low - 1e-9 <= np.median(ratio() / scaled) <= high


def test_each_generation_weighs_as_much_as_its_increments_less_one():
    n, generations = np.array([[2.0, 0, 8]]), np.array([1, 2, 3])
    side = SimpleNamespace(n=n, generations=generations, damping="exponential", last=[3])
    at = np.argmin(abs(difference._GRID - 0.5))
    expected = np.sqrt([1, 7]) * np.arctanh([0.5, 0.125])
    np.testing.assert_allclose(difference._curve(side, 0)[:, at], expected)
