"""Each option of `fit` overrides one choice."""

import numpy as np
import pytest
import xarray as xr
from forests import covered
from kinds import cells, irregular, movie, species, wells

import treecorr_xr as tc

ERRORS = {"errors": ("ex", "ey")}


def rng(seed=1):
    return np.random.default_rng(seed)


def awkward_tips():
    """Polytomies, zero lengths, a tip without values, and known errors."""
    rng = np.random.default_rng(3)
    parent = [-1, *(rng.integers(k // 3 + 1) for k in range(89))]
    length = rng.exponential(size=90) * (rng.random(90) > 0.15)
    z = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 90) * np.sqrt(length)[:, None]
    for node in range(1, 90):
        z[node] += z[parent[node]]
    errors, other = rng.uniform(0.1, 0.6, (90, 2)), rng.standard_normal(90)
    z += np.hypot(errors, 0.5) * rng.standard_normal((90, 2)) + 0.5 * other[:, None]
    z[[*parent[1:], 89]] = np.nan
    values = {"x": z[:, 0], "y": z[:, 1], "ex": errors[:, 0], "ey": errors[:, 1], "z": other}
    return tc.from_parents(parent, values, branch_length=length)


@pytest.mark.parametrize(
    ("options", "n_parameters"),
    [({}, 3), ({"noise": True}, 6), (ERRORS, 3), (ERRORS | {"noise": True, "given": "z"}, 8)],
)
def test_the_aic_counts_the_parameters(options, n_parameters):
    """Σ has three, Ω has three, and a covariate has a slope in x and one in y."""
    fit = awkward_tips().treecorr.fit("x", "y", model="paper", **options)
    assert float(fit.aic + 2 * fit.loglik) == pytest.approx(2 * n_parameters)


@pytest.mark.parametrize("draw", [species, movie])
def test_errors_of_zero_give_the_papers_fit(draw):
    ds = (1000 * draw(rng(), 0.5)).assign(zero=lambda ds: 0 * ds.x, z=lambda ds: np.sin(ds.x))
    options = {"model": "paper", "damping": "constant", "normalize": "pooled", "given": "z"}
    plain, filtered = (
        ds.treecorr.fit("x", "y", errors=e, **options) for e in (None, ("zero",) * 2)
    )
    names = ["rho", "ci_low", "ci_high"]
    xr.testing.assert_allclose(filtered[names], plain[names], atol=0.01)
    assert float(filtered.loglik) == pytest.approx(float(plain.loglik), abs=0.05)


def test_on_tips_without_noise_rho_is_that_of_the_contrasts():
    ds = species(rng(), 0.6, noise=0.3)
    assert float(ds.treecorr.fit(noise=False).rho) == pytest.approx(
        ds.treecorr.pearson().r.item(), abs=1e-3
    )


def test_known_errors_are_taken_out():
    ds = species(rng(), 0.8, n_tips=400)
    noisy = ds + 0.8 * xr.DataArray(
        rng(2).standard_normal((2, 799)), {"v": ["x", "y"]}, ("v", "node")
    ).to_dataset("v")
    assert noisy.treecorr.fit().ci_high < 0.7
    fit = noisy.assign(se=0 * ds.x + 0.8).treecorr.fit("x", "y", errors=("se", "se"))
    assert covered(fit, 0.8) and "less their known errors" in fit.description


@pytest.mark.parametrize(("noise", "share"), [(0, 0), (1, 2 / 3)])
def test_noise_is_taken_out_of_single_values_on_request(noise, share):
    fit = cells(rng(), 0.7, noise=noise, trees=30).treecorr.fit(noise=True)
    assert covered(fit, 0.7) and (fit.noise_pvalue < 0.01) == bool(noise)
    assert float(fit.noise_share_x) == pytest.approx(share, abs=0.1)


def test_trees_that_differ_do_not_feign_noise():
    assert wells(rng(), 0.5, 2).treecorr.fit(noise=True).noise_pvalue > 0.01


def test_a_damping_gives_rho_of_the_first_generation():
    ds = tc.simulate(0.9, 7, n_obs=20, noise=0.7, seed=1)
    fit = ds.treecorr.fit(damping="exponential")
    assert covered(fit, 0.9) and ds.treecorr.fit().ci_high < 0.7
    assert float(fit.correlation.sel(generation=3)) == pytest.approx(float(fit.rho) ** 3)
    custom = ds.treecorr.fit(damping=lambda i, rho: rho**i)
    xr.testing.assert_allclose(custom, fit)
    assert "generation 1" in fit.description


def test_an_option_leaves_the_other_choices_automatic():
    ds = movie(rng(), 0.6, noise=1).treecorr
    default, measured, across = ds.fit(), ds.fit(noise=False), ds.fit(division=True)
    assert measured.rho < 0.35 and "noise_rho" not in measured and "inheritance" in measured
    assert across.n_used + across.n_dropped == default.n_used + default.n_dropped + 84
    assert covered(across, 0.6) and "inheritance" not in ds.fit(reverting=False)


def test_given_adds_to_the_trends():
    ds = movie(rng(), 0, noise=0.5)
    z = movie(rng(), 0).x.copy(data=rng(5).standard_normal(ds.x.shape).cumsum(1))
    ds = (ds + z + 8 * np.exp(-ds.time / 3)).assign(z=z).treecorr
    fit = ds.fit("x", "y", given="z")
    assert covered(fit, 0) and ds.fit("x", "y").ci_low > 0.3
    assert "age" in fit.description and "'z'" in fit.description


def test_half_lives_are_in_the_unit_of_the_clock():
    ds = irregular(rng(), 0.6)
    fit = ds.assign_coords(clock=60 * ds.clock).treecorr.fit()
    assert fit.half_life_x_low < 60 * np.log(2) / 0.5 < fit.half_life_x_high < 1.5 * fit.half_life_x
    assert fit.half_life_y_low < 60 * np.log(2) / 0.05 < fit.half_life_y_high


def test_ratios_are_fitted_as_they_are():
    ds = np.exp(0.01 * movie(rng(), 0.6))
    assert covered(ds.treecorr.fit(increments="ratio"), 0.6)


def test_mistakes_are_named():
    ds = awkward_tips()
    with pytest.raises(ValueError, match="names of two variables"):
        ds.treecorr.fit("x", "y", errors="ex")
    with pytest.raises(tc.TreeDataError, match="standard errors of 88 are missing"):
        ds.assign(ex=ds.ex.where(ds.node != 88)).treecorr.fit("x", "y", **ERRORS)
    with pytest.raises(ValueError, match="take logarithms"):
        ds.treecorr.fit("x", "y", noise=True, increments="ratio")
    with pytest.raises(ValueError, match="model must be one of"):
        ds.treecorr.fit("x", "y", model="plain")
