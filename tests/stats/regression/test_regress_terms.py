"""The terms of `regress`, its groups and further dims, and its answers to bad input."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from r_tools import needs_r, r

import treecorr_xr as tc
from treecorr_xr._stats.regression import Columns, regress

N = 60


@pytest.fixture
def ds():
    """Unrelated cells, for which the classical fit is `lm`'s."""
    rng = np.random.default_rng(0)
    x, z, e = rng.normal(size=(3, N))
    g, h = rng.choice(["b", "a", "c"], N), rng.choice(["u", "v"], N)
    data = {"x": x, "z": z, "y": x + (g == "b") + e}
    return tc.from_parents([-1] * N, data, name=[f"n{k}" for k in range(N)]).assign(
        g=("node", g), h=("node", h)
    )


def lm(ds, code):
    from rpy2 import robjects

    values = {k: robjects.FloatVector(ds[k].values) for k in "xyz"}
    return r(code, **values, **{k: robjects.StrVector(ds[k].values.tolist()) for k in "gh"})


@needs_r
@pytest.mark.parametrize(
    ("formula", "x"),
    [
        ("1", []),
        ("x * z", ["x", "z", ("x", "z")]),
        ("g * h", ["g", "h", ("g", "h")]),
        ("x:g", [("x", "g")]),
        ("g + x:g", ["g", ("x", "g")]),
        ("x + h + x:g", ["x", "h", ("x", "g")]),
        ("0 + x", ["x"]),
        ("0 + x + g + h", ["x", "g", "h"]),
        ("0 + g:h", [("g", "h")]),
    ],
)
def test_terms_are_coded_as_in_r(ds, formula, x):
    result = regress(ds, "y", x, interval="classical", intercept=formula[0] != "0")
    b, p, rest = lm(
        ds,
        f"m <- lm(y ~ {formula}); s <- summary(m)\n"
        "list(coef(m), coef(s)[, 4], c(s$r.squared, s$sigma, AIC(m)))",
    )
    assert_allclose(np.sort(result.coefficient), np.sort(b))
    assert_allclose(np.sort(result.pvalue), np.sort(p))
    assert_allclose([result.r_squared, result.sigma, result.aic], rest, atol=1e-12)


@needs_r
def test_each_predictor_is_tested_after_all_that_do_not_contain_it(ds):
    result = regress(ds, "y", ["x", "g", ("x", "g")], interval="classical")
    p = lm(ds, "c(anova(lm(y ~ g * x))[2, 5], anova(lm(y ~ x * g))[2:3, 5])")
    assert_allclose(result.joint_pvalue, p)
    assert result.joint_df.to_series().to_dict() == {"x": 1, "g": 2, "x:g": 2}


def test_arrays_keep_their_labels_in_lists_and_tuples(ds):
    result = regress(
        ds, 2 * ds.y, [np.exp(ds.x), ds.h, (np.exp(ds.x), "h"), ds.x.rename(None) ** 3]
    )
    assert result.term.values.tolist() == ["intercept", "x", "h[v]", "x:h[v]", "x′"]
    assert result.term_predictor.values.tolist() == ["", "x", "h", "x:h", "x′"]
    named = ds.assign(y=2 * ds.y, x=np.exp(ds.x), cube=ds.x**3)
    assert_allclose(
        result.covariance, regress(named, "y", ["x", "h", ("x", "h"), "cube"]).covariance
    )
    assert {"y": "y", "interval": "robust", "intercept": 1}.items() <= result.attrs.items()


def test_the_reference_is_the_first_level_that_complete_rows_have(ds):
    ds["g"] = ("node", pd.Categorical(ds.g.values, ["unused", "c", "b", "a"]))
    assert regress(ds, "y", "g").term.values.tolist() == ["intercept", "g[b]", "g[a]"]
    y = ds.y.where(np.asarray(ds.g.data) != "c")
    assert regress(ds, y, "g").term.values.tolist() == ["intercept", "g[a]"]


def test_rows_without_a_level_are_left_out(ds):
    result = regress(ds, "y", ds.g.where(ds.node > 4, ""))
    assert_allclose(result.coefficient, regress(ds.isel(node=slice(5, N)), "y", "g").coefficient)
    assert result.n_dropped == result.fitted.isnull().sum() == 5


def test_columns_from_elsewhere_make_one_predictor(ds):
    ds = ds.assign(v1=ds.g == "b", v2=ds.g == "c")
    result = regress(ds, "y", [Columns("f(g)", {"gb": "v1", "gc": "v2"}), "x"])
    assert result.term.values.tolist() == ["intercept", "gb", "gc", "x"]
    assert_allclose(result.joint_pvalue, regress(ds, "y", ["g", "x"]).joint_pvalue)


@pytest.mark.parametrize("tips", [False, True])
def test_groups_and_further_dims_are_fitted_one_by_one(ds, tips):
    if tips:
        ds = tc.simulate(0.5, 7, damping="constant", tips_only=True, seed=0)
        ds.coords["branch_length"] = 1.0 + ds.node % 4
        ds["h"] = xr.where(ds.node % 3 == 0, "u", "v")
    y = xr.concat([ds.y, (ds.y**3).where(ds.node % 5 > 0)], pd.Index(["a", "b"], name="gene"))
    result = regress(ds.chunk(), y, "x", by="h")
    assert result.coefficient.dims == ("h", "gene", "term")
    for h, gene in ("u", "b"), ("v", "a"):
        alone, part = (
            regress(ds, y.sel(gene=gene).where(ds.h == h), "x"),
            result.sel(h=h, gene=gene),
        )
        assert_allclose(
            [*part.ci_low, part.aic, part.n_used], [*alone.ci_low, alone.aic, alone.n_used]
        )
        assert_allclose(part.residual.where(ds.h == h), alone.residual)


def test_a_group_may_lack_a_level_or_a_fit(ds):
    ds["h"] = xr.where(
        ds.node < 2, "few", xr.where((ds.g == "c") | (ds.node % 2 > 0), "all", "no c")
    )
    with pytest.warns(tc.TreeCorrWarning, match="For h=few: There is no fit.*only 2 rows"):
        result = regress(ds, "y", ["g", "x"], by="h")
    assert result.coefficient.notnull().sum("term").values.tolist() == [4, 0, 3]
    alone = regress(ds, ds.y.where(ds.h == "no c"), ["g", "x"])
    assert_allclose(result.sel(h="no c").ci_low.dropna("term"), alone.ci_low)
    assert_allclose(result.sel(h="no c").joint_pvalue, alone.joint_pvalue)


@pytest.mark.parametrize(
    ("y", "x", "message"),
    [
        ("y", ["x", "g", "z", "sum"], "'sum' is collinear with 'x', 'z', so"),
        ("y", ["x", "z", "rounded"], "'rounded' is collinear with 'x', 'z', so"),
        ("y", ["x", "x"], "'x' is collinear with 'x'"),
        ("y", ["one"], "'one' is collinear with 'intercept'"),
        ("y", ["g", "is_a", ("g", "is_a")], "'is_a' is collinear with 'intercept', 'g.b.', 'g.c.'"),
        ("y", [("g", "is_a")], r"'g.b.:is_a' is 0 in every complete row"),
        ("y", ["name"], "60 terms .*'name.n1.'.* only 60 rows"),
        ("y", ["same"], "'same' has only the level 's'"),
        ("y", [("x", "x")], "'x:x' repeats a variable"),
        ("y", ["x", "y"], "'y' cannot be a predictor too"),
        ("y", "xx", "no variable 'xx'. Did you mean 'x'"),
        ("y", "x + z", r"no variable 'x \+ z'"),
        ("y", "logged", "'logged' is infinite at 'n5'"),
        ("y", "typo", "'typo' does not hold numbers. '1O' is text"),
        ("g", "x", "'g' must hold numbers or exactly two values, but has 'a', 'b', 'c'"),
        ("one", "x", "'one' does not vary"),
        ("sum", ["x", "z"], "'sum' follows exactly from 'x', 'z'"),
        ("nothing", "x", "only 0 rows are complete"),
    ],
)
def test_a_model_without_a_fit_is_refused_by_its_term(ds, y, x, message):
    ds = ds.assign(sum=ds.x + 2 * ds.z, one=0 * ds.x + 0.1, is_a=ds.g == "a", nothing=ds.x * np.nan)
    ds = ds.assign(rounded=ds["sum"].astype("f4"), same=xr.full_like(ds.g, "s"))
    ds["logged"] = ds.x.where(ds.node != 5, -np.inf)
    ds["typo"] = ds.g.assign_attrs(not_numeric="'1O' is text.")
    with pytest.raises(tc.TreeDataError, match=message):
        regress(ds, y, x)


@pytest.mark.parametrize("x", [np.arange(N), [["x", "z"]], [()], [("x", ("z", "g"))]])
def test_what_is_no_predictor_is_refused(ds, x):
    with pytest.raises(TypeError, match="A variable is a name"):
        regress(ds, "y", x)


def test_a_large_offset_is_not_collinear(ds):
    assert_allclose(
        regress(ds, "y", ds.x + 1e8).std_error[1], regress(ds, "y", "x").std_error[1], 1e-5
    )


def test_a_code_for_a_missing_value_is_missing(ds):
    result = regress(ds, "y", ds.x.where(ds.node > 2, -999))
    assert_allclose(result.ci_low, regress(ds, "y", ds.x.where(ds.node > 2)).ci_low)
    assert result.n_dropped == 3


def test_groups_need_labels(ds):
    with pytest.raises(tc.TreeDataError, match="No node has a label in 'h'"):
        regress(ds.assign(h=xr.full_like(ds.h, "")), "y", "x", by="h")
