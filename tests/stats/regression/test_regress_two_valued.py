"""`regress` on a response with two values, against R's `glm` and `ape::binaryPGLMM`."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from r_tools import needs_r, r
from regression import cells, two_valued
from scipy import optimize, special

import treecorr_xr as tc
from treecorr_xr._stats.regression import regress
from treecorr_xr._stats.regression.changes import shared_changes


@pytest.fixture
def fates():
    ds = cells("a fate, inheritance 0.9", 12, np.random.default_rng(0))
    return ds.assign(y=ds.y > 0, g=("node", np.resize(list("abc"), ds.sizes["node"])))


@needs_r
def test_cells_equal_glm(fates):
    from rpy2.robjects import FloatVector, StrVector

    values = {"x": FloatVector(fates.x.values), "y": FloatVector(1.0 * fates.y.values)}
    code = """m <- glm(y ~ x * g, binomial, control = list(epsilon = 1e-13))
    list(coef(m), coef(summary(m))[, 4], AIC(m), fitted(m))"""
    b, p, aic, fitted = r(code, **values, g=StrVector(fates.g.values.tolist()))
    result = regress(fates, "y", ["x", "g", ("x", "g")], interval="classical")
    assert_allclose([*result.coefficient, *result.pvalue, result.aic], [*b, *p, *aic], 1e-5)
    assert_allclose(result.fitted, fitted)
    assert_allclose(result.fitted + result.residual, fates.y, atol=1e-12)


def test_the_jackknife_is_close_to_fitting_anew_without_each_tree(fates):
    def fit(kept):
        x, y = np.c_[np.ones(kept.sum()), fates.x[kept]], fates.y.values[kept]
        return optimize.root(lambda b: x.T @ (y - special.expit(x @ b)), [0, 0]).x

    tree, result = fates.node.values // 63, regress(fates, "y", "x")
    shifts = np.array([fit(tree != k) for k in range(12)]) - fit(tree >= 0)
    assert_allclose(result.std_error, np.sqrt((shifts**2).sum(0) * 11 / 12), 0.02)
    assert (result.std_error > 2 * regress(fates, "y", "x", interval="classical").std_error).all()


def test_the_second_level_counts_as_1(fates):
    expected = regress(fates, "y", "x").coefficient
    text = xr.where(fates.y, "divided", "died")
    turned = ("node", pd.Categorical(text.values, ["divided", "unused", "died"]))
    from_r = text.assign_attrs(levels=["", "divided", "died"])
    cases = (text, "divided", 1), (2.0 - fates.y, "2", -1), (turned, "died", -1)
    for y, level, sign in *cases, (from_r, "died", -1):
        result = regress(fates.assign(fate=y), "fate", "x")
        assert (result.family, result.level) == ("binomial", level)
        assert f"log odds that 'fate' is {level!r}" in result.description
        assert_allclose(result.coefficient, sign * expected)


@pytest.mark.parametrize("tips", [False, True])
def test_perfect_separation_is_refused(fates, tips):
    ds = two_valued("a real effect", np.random.default_rng(0)) if tips else fates
    known, rare = ds.y.notnull(), ((ds.y > 0) & (ds.node % 5 == 0)).rename("rare")
    with pytest.raises(tc.TreeDataError, match="perfectly separated by 'x':"):
        regress(ds, (ds.x > 0.1).where(known).rename("high"), "x")
    with pytest.raises(tc.TreeDataError, match="perfectly separated by 'rare':"):
        regress(ds, "y", ["x", rare])
    with pytest.raises(tc.TreeDataError, match="perfectly separated by 'same':"):
        regress(ds, "y", (1.0 * ds.y).rename("same"))


PGLMM = """
set.seed(%d); phy <- ape::%s(50)
d <- data.frame(x = ape::rTraitCont(phy, sigma = 1), g = sample(letters[1:3], 50, TRUE))
d$y <- +(scale(d$x)[, 1] + %s * scale(ape::rTraitCont(phy))[, 1] + rlogis(50) > 0)
fit <- ape::binaryPGLMM(y ~ %s, d, phy)
list(ape::write.tree(phy, digits = 17), phy$tip.label, d$x, d$g, d$y,
     c(fit$B, fit$B.se, fit$B.pvalue, fit$s2))
"""


@needs_r
@pytest.mark.parametrize(
    ("case", "x"),
    [
        ((1, "rtree", 2, "x + g"), ["x", "g"]),
        ((2, "rcoal", 2, "0 + x"), ["x"]),
        ((3, "rtree", 0, "x"), ["x"]),
    ],
)
def test_tips_equal_binary_pglmm(case, x):
    tree, names, *columns, expected = r(PGLMM % case)
    ds = tc.read_tree(
        tree[0], pd.DataFrame(dict(zip("xgy", map(list, columns), strict=True)), list(names))
    )
    fit = regress(ds, "y", x, interval="classical", intercept=case[-1][0] != "0")
    found = [*fit.coefficient, *fit.std_error, *fit.pvalue, fit.phylogenetic_variance]
    assert_allclose(found, expected, 1e-3, 1e-3)


def test_one_shared_origin_is_no_evidence_and_a_real_effect_is():
    rng = np.random.default_rng(0)
    draws = [two_valued("one shared origin, 4 strays in each", rng) for _ in range(8)]
    fits = xr.concat(
        [regress(ds, "y", "x").isel(term=1, predictor=0) for ds in draws],
        "draw",
        coords="minimal",
        compat="override",
        join="override",
    )
    assert regress(draws[0], "y", "x", interval="classical").pvalue[1] < 0.05
    assert (fits.pvalue > 0.05).all() and (fits.ci_low < 0).all() and fits.few_changes.mean() > 0.7
    assert_allclose(fits.joint_pvalue, fits.pvalue, 1e-6)  # SciPy 1.14 inverts t to 1e-7.
    real = regress(two_valued("a real effect", rng, 200), "y", "x")
    assert real.pvalue[1] < 0.001 and real.ci_low[1] > 0 and not real.few_changes.item()
    assert "one or two changes" in fits.description and "changes" not in real.description


def test_the_test_of_a_pair_is_the_same_either_way_round():
    ds = two_valued("one shared origin, one loss", np.random.default_rng(0))
    tips = np.flatnonzero(ds.y.notnull())
    tree, x, y = (ds.parent.values, ds.branch_length.values, tips), ds.x[tips], ds.y[tips]
    pvalue, few_changes = shared_changes(*tree, x.values, y.values)
    assert xr.corr(x, y) > 0.95 and pvalue > 0.1 and few_changes
    assert shared_changes(*tree, y.values, x.values) == (pvalue, few_changes)


def test_the_plot_draws_the_curve(fates):
    from matplotlib.figure import Figure

    ax = fates.treecorr.plot.regression("y", "x", ax=Figure().subplots())
    (curve,), (a, b) = ax.lines, regress(fates, "y", "x").coefficient.values
    assert_allclose(curve.get_ydata(), special.expit(a + b * curve.get_xdata()))
    assert ax.get_ylabel() == "probability that y is True"
