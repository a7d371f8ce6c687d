"""`regress` on tips, against dense matrices, nlme and a published table."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forests import shuffled
from numpy.testing import assert_allclose
from r_tools import needs_r, r
from scipy import stats

import treecorr_xr as tc
from treecorr_xr._stats.regression import regress

MODELS = ["lambda", "brownian", "ou", "independent"]


def shared_paths(ds, used):
    """Give the Brownian covariance of the tips that are used, below their common ancestor."""
    parent, above = ds.parent.values, np.eye(ds.sizes["node"])
    for node in np.flatnonzero(parent >= 0):
        above[node] += above[parent[node]]
    paths = above[used] * np.nan_to_num(ds.branch_length.values) @ above[used].T
    return paths - paths.min()


def dense_covariance(paths, pagel, alpha=None):
    depth = paths.diagonal()
    v = paths if alpha is None else np.exp(-alpha * (depth[:, None] + depth - 2 * paths))
    return pagel * v + (1 - pagel) * np.diag(v.diagonal())


def dense_fit(v, x, y):
    """Give the coefficients, their covariance, the log-likelihood and the residual squares."""
    inverse = np.linalg.inv(x.T @ np.linalg.solve(v, x))
    b = inverse @ x.T @ np.linalg.solve(v, y)
    squares = (y - x @ b) @ np.linalg.solve(v, y - x @ b)
    loglik = stats.multivariate_normal(x @ b, v * squares / len(y)).logpdf(y)
    return b, inverse * squares / (len(y) - len(b)), loglik, squares


def phylogeny(seed, n=40, sisters=(2,), roots=1, zeros=0.0, missing=0.0, individuals=0):
    """A tree with dated tips. Where branches have length 0, no two tips coincide."""
    rng = np.random.default_rng(seed)
    parent, tips = [-1] * roots, list(range(roots))
    while len(tips) < n:
        split = tips.pop(0 if tips[0] < roots else rng.integers(len(tips)))
        for _ in range(rng.choice(sisters)):
            tips.append(len(parent))
            parent.append(split)
    length = rng.uniform(0.1, 1, len(parent))
    length[(rng.random(len(parent)) < zeros) & np.isin(np.arange(len(parent)), parent)] = 0
    length[tips[-1]] *= not zeros
    length[:roots] = 0
    if individuals:
        parent, length = parent + tips * individuals, np.pad(length, (0, len(tips) * individuals))
    ds = tc.from_parents(parent, branch_length=length)
    is_tip = ~np.isin(np.arange(len(parent)), parent)
    root = np.linalg.cholesky(dense_covariance(shared_paths(ds, is_tip), 0.8))
    x, z, e = np.full((3, len(parent)), np.nan)
    x[is_tip], z[is_tip], e[is_tip] = (root @ rng.normal(size=(is_tip.sum(), 3))).T
    x[rng.random(len(parent)) < missing] = np.nan
    return ds.assign(x=("node", x), z=("node", z), y=("node", 3 + 0.5 * x + e))


def arrays(ds):
    used = np.isfinite(ds.y.values)
    x = np.column_stack([np.ones(used.sum()), ds.x[used], ds.z[used]])
    return shared_paths(ds, used), x, ds.y.values[used]


def covariance_of(result, paths):
    if result.model == "independent":
        return np.eye(len(paths))
    alpha = result.alpha.item() if result.model == "ou" else None
    return dense_covariance(paths, result.pagel_lambda.item(), alpha)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(
    "shape", [{}, {"sisters": (1, 2, 5)}, {"zeros": 0.3}, {"missing": 0.4}, {"roots": 3}], ids=str
)
def test_equals_dense_generalised_least_squares(model, shape):
    ds = phylogeny(1, **shape)
    result = regress(shuffled(ds), "y", ["x", "z"], model=model, interval="classical")
    paths, x, y = arrays(ds)
    v = covariance_of(result, paths)
    b, covariance, loglik, squares = dense_fit(v, x, y)
    assert_allclose(result.coefficient, b, 1e-7)
    assert_allclose(result.covariance, covariance, 1e-6)
    assert_allclose(result.loglik, loglik, 1e-9)
    assert_allclose(result.r_squared, 1 - squares / dense_fit(v, x[:, :1], y)[3], 1e-7)
    assert_allclose(result.residual.sortby("node").dropna("node"), y - x @ b, atol=1e-7)
    t = stats.t(len(y) - 3, b, np.sqrt(covariance.diagonal()))
    assert_allclose([result.ci_low, result.ci_high], t.interval(0.95), 1e-6)
    assert_allclose(result.pvalue, 2 * np.minimum(t.cdf(0), t.sf(0)), 1e-5)
    assert result.aic == pytest.approx(2 * (4 + (model in ("lambda", "ou"))) - 2 * loglik)
    n_tips = ds.sizes["node"] - len(set(ds.parent.values) - {-1})
    assert (result.n_used, result.n_dropped) == (len(y), n_tips - len(y))


@pytest.mark.parametrize("seed", range(2))
def test_lambda_is_the_peak_and_its_interval_that_of_the_profile(seed):
    ds = phylogeny(seed, 60)
    result, (paths, x, y) = regress(ds, "y", [], confidence=0.8), arrays(ds)

    def height(pagel):
        return dense_fit(dense_covariance(paths, float(pagel)), x[:, :1], y)[2]

    assert result.loglik >= max(map(height, np.linspace(0, 1, 41))) - 1e-9
    assert 0 < result.pagel_lambda_low < result.pagel_lambda < result.pagel_lambda_high < 1
    for end in result.pagel_lambda_low, result.pagel_lambda_high:
        assert 2 * (result.loglik - height(end)) == pytest.approx(stats.chi2.ppf(0.8, 1), 1e-4)


def test_sisters_less_alike_than_strangers_give_a_lambda_of_exactly_0():
    ds = tc.simulate(0, 6, damping="constant", tips_only=True, seed=0)
    ds.coords["branch_length"] = xr.ones_like(ds.node)
    result = regress(ds, 0.1 * ds.y + ds.node % 2, "x")
    assert result.pagel_lambda == result.pagel_lambda_low == 0 < result.pagel_lambda_high


@pytest.mark.parametrize("model", ["lambda", "brownian", "ou"])
def test_individuals_of_a_species_get_a_variance_of_their_own(model):
    ds = phylogeny(2, 15, individuals=3)
    result = regress(ds, "y", ["x", "z"], model=model, interval="classical")
    paths, x, y = arrays(ds)
    b, _, loglik, _ = dense_fit(covariance_of(result, paths), x, y)
    assert_allclose([*result.coefficient, result.loglik], [*b, loglik], 1e-7)
    assert 0.5 < result.pagel_lambda < 0.95
    assert result.n_parameters == 5 + (model == "ou")


def test_the_robust_slope_is_hc3_on_felsensteins_contrasts():
    ds = phylogeny(3, 60)
    ds["y"] = ds.y * (1 + ds.x**2)
    contrasts = ds.treecorr.increments(method="contrasts")
    x, y = contrasts.x.dropna("contrast").values, contrasts.y.dropna("contrast").values
    left_out = (y - x * (x @ y) / (x @ x)) / (1 - x * x / (x @ x))
    robust = regress(ds, "y", "x", model="brownian").std_error[1]
    assert robust == pytest.approx(np.linalg.norm(x * left_out) / (x @ x))
    assert robust > 1.2 * regress(ds, "y", "x", model="brownian", interval="classical").std_error[1]


def test_a_star_counts_its_mean_once_and_each_tip_by_its_own_residual():
    rng = np.random.default_rng(0)
    x = rng.normal(size=30)
    y, c = x * x * rng.normal(size=30), x - x.mean()
    data = {"x": np.r_[np.nan, x], "y": np.r_[np.nan, y]}
    ds = tc.from_parents([-1] + [0] * 30, data, branch_length=np.ones(31))
    e, leverage, share = y - y.mean() - c * (c @ y) / (c @ c), c * c / (c @ c), 29 / 30
    expected = np.linalg.norm(c * e / (1 - leverage / share)) / (c @ c) / np.sqrt(share)
    assert regress(ds, "y", "x", model="brownian").std_error[1] == pytest.approx(expected)
    hc3 = np.linalg.norm(c * e / (share - leverage)) / (c @ c)
    assert regress(ds, "y", "x", model="independent").std_error[1] == pytest.approx(hc3, 0.01)


def test_twins_hidden_in_a_polytomy_count_once():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200))

    def error(copies):
        parent = np.r_[-1, [0] * 50, np.arange(1, 51).repeat(4 * copies)]
        data = {"x": x.repeat(copies), "y": y.repeat(copies)}
        data = {name: np.r_[[np.nan] * 51, values] for name, values in data.items()}
        ds = tc.from_parents(parent, data, branch_length=np.where(parent > 0, 1, 1e-3))
        return regress(ds, "y", "x", model="brownian").std_error[1].item()

    assert error(4) == pytest.approx(error(1), 0.15)  # As independent tips they would halve it.


@pytest.mark.parametrize("seed", range(4))
def test_no_combination_is_surer_than_under_the_classical_interval(seed):
    ds = phylogeny(seed)
    robust, classical = (regress(ds, "y", ["x", "z"], interval=k) for k in ("robust", "classical"))
    assert np.linalg.eigvalsh(robust.covariance - classical.covariance).min() > -1e-12


@pytest.mark.parametrize("model", MODELS)
def test_the_order_of_sisters_and_branches_of_no_length_change_nothing(model):
    ds = phylogeny(5, sisters=(2, 3, 6), zeros=0.4)
    parent = ds.parent.values.copy()
    flat = (ds.branch_length.values == 0) & np.isin(ds.node, parent) & (parent >= 0)
    for node in np.flatnonzero(flat):
        parent[parent == node] = parent[node]
    collapsed = ds.assign_coords(parent=("node", parent)).isel(node=~flat)
    assert flat.sum() > 2
    a, b = (regress(d, "y", ["x", "z"], model=model) for d in (ds, shuffled(collapsed)))
    assert_allclose(a.covariance, b.covariance, 1e-5)


def test_the_units_of_the_branches_change_only_the_pull():
    ds = phylogeny(5)
    long = ds.assign_coords(branch_length=ds.branch_length * 1e9)
    a, b = (regress(d, "y", "x", model="ou") for d in (ds, long))
    assert_allclose([*a.std_error, a.alpha], [*b.std_error, b.alpha * 1e9], 1e-4)
    assert a.half_life * a.alpha == pytest.approx(np.log(2))


def test_a_pull_too_strong_to_measure_gives_ordinary_least_squares():
    ds = tc.simulate(0, 6, damping="constant", tips_only=True, seed=0)
    ds.coords["branch_length"] = 1 + ds.node % 3
    ds["y"] = 0.1 * ds.y + ds.node % 2
    ou, plain = (regress(ds, "y", "x", model=model) for model in ("ou", "independent"))
    assert_allclose([*ou.coefficient, ou.loglik], [*plain.coefficient, plain.loglik], 1e-4)


def test_a_tip_at_the_root_is_left_out_by_name():
    ds = phylogeny(7)
    data = {name: np.r_[ds[name], 1.0] for name in "xy"}
    names = [""] * ds.sizes["node"] + ["reference"]
    length = np.r_[ds.branch_length, 0]
    grown = tc.from_parents(np.r_[ds.parent, 0], data, branch_length=length, name=names)
    result = regress(grown, "y", "x")
    assert "'reference' are left out" in result.description
    assert_allclose(result.std_error, regress(ds, "y", "x").std_error)
    assert (result.n_dropped, regress(grown, "y", "x", model="ou").n_dropped) == (1, 0)
    with pytest.raises(tc.TreeDataError, match=r"no length\. Use model='independent'"):
        regress(ds.assign_coords(branch_length=0 * ds.branch_length), "y", "x")


def test_a_stray_value_on_an_inner_node_does_not_turn_tips_into_cells():
    ds = phylogeny(8)
    stray = ds.where(ds.node != 0, 1.0)
    xr.testing.assert_identical(regress(stray, "y", "x"), regress(ds, "y", "x"))


NLME = """
set.seed(5); phy <- %s
d <- data.frame(s = phy$tip.label, x = ape::rTraitCont(phy), g = sample(letters[1:3], 50, TRUE))
d$y <- d$x + (d$g == "b") + ape::rTraitCont(phy, sigma = 1) + rnorm(50, sd = 0.8)
d$depth <- diag(ape::vcv(phy))
fit <- nlme::gls(y ~ x * g, d, correlation = %s, weights = %s, method = "ML")
list(phy, d$x, d$y, d$g, coef(fit), vcov(fit), c(logLik(fit), AIC(fit)))
"""


@needs_r
@pytest.mark.parametrize(
    "tree", ["ape::compute.brlen(ape::rtree(50), power = 0.5)", "ape::rtree(50)"]
)
@pytest.mark.parametrize(
    ("model", "correlation", "weights"),
    [
        ("lambda", "ape::corPagel(0.7, phy, ~s)", "nlme::varFixed(~depth)"),
        ("brownian", "ape::corBrownian(1, phy, ~s)", "nlme::varFixed(~depth)"),
        ("ou", "ape::corMartins(1, phy, ~s)", "NULL"),
        ("independent", "NULL", "NULL"),
    ],
)
def test_equals_nlme(tree, model, correlation, weights):
    phy, x, y, g, b, covariance, fit = r(NLME % (tree, correlation, weights))
    traits = pd.DataFrame({"x": list(x), "y": list(y), "g": list(g)}, list(phy.rx2("tip.label")))
    ds = tc.read_tree(r("ape::write.tree(phy, digits = 17)", phy=phy)[0], traits=traits)
    result = regress(ds, "y", ["x", "g", ("x", "g")], model=model, interval="classical")
    assert_allclose(result.coefficient, b, atol=2e-4)
    assert_allclose(result.std_error, np.sqrt(np.diag(covariance)), 2e-4)
    assert_allclose([result.loglik, result.aic], fit, atol=1e-6)


@pytest.fixture(scope="module")
def lizards(shared_data):
    traits = pd.read_csv(shared_data / "lizards" / "max_bf.csv").set_index("tips")
    return tc.read_tree(shared_data / "lizards" / "lepidosaur-tree.nex", traits=traits)


@pytest.mark.parametrize(
    ("x", "pagel", "df", "f", "slope", "error"),
    [
        ("max_svl", 0.9583, 154, 403.17, 2.5874, 0.1289),
        ("max_hw", 0.9847, 137, 389.41, 2.2104, 0.1120),
        ("max_hh", 0.6723, 131, 617.53, 2.1622, 0.0870),
    ],
)
def test_the_published_regressions_of_bite_force(lizards, x, pagel, df, f, slope, error):
    result = regress(lizards, np.log(lizards.max_bf), np.log(lizards[x]), interval="classical")
    own = result.sel(term=x, predictor=x)
    assert_allclose(
        [own.pagel_lambda, own.coefficient, own.std_error], [pagel, slope, error], 0, 5e-5
    )
    assert (own.df_residual, own.f_value) == (df, pytest.approx(f, abs=0.005))


def test_the_published_interaction_with_diet(lizards):
    x = [np.log(lizards.max_svl), "Diet", (np.log(lizards.max_svl), lizards.Diet)]
    result = regress(lizards, np.log(lizards.max_bf), x, interval="classical")
    own = result.sel(predictor="max_svl:Diet")
    assert (own.df_residual, own.joint_df, own.n_dropped) == (147, 2, 3)
    assert_allclose(
        [own.pagel_lambda, own.f_value, own.joint_pvalue], [0.9623, 1.192, 0.307], 0, 5e-4
    )


def test_individuals_with_a_slope_of_their_own_leave_that_between_species():
    rng, n = np.random.default_rng(0), 64
    parent = np.concatenate(
        [(np.arange(2 * n - 1) - 1) // 2, np.repeat(np.arange(n - 1, 2 * n - 1), 4)]
    )
    walk = rng.normal(size=(2, 2 * n - 1))
    for node in range(1, 2 * n - 1):
        walk[:, node] += walk[:, parent[node]]
    x, e = np.repeat(walk[:, n - 1 :], 4, axis=1)
    scatter, noise = rng.normal(0, 0.5, (2, 4 * n))

    def fit(within):
        values = {"x": x + scatter, "y": x + 0.3 * e + within * scatter + noise / 2}
        values = {name: np.append(np.full(2 * n - 1, np.nan), own) for name, own in values.items()}
        lengths = 1.0 * (np.arange(len(parent)) < 2 * n - 1)
        return regress(tc.from_parents(parent, values, branch_length=lengths), "y", "x")

    assert fit(within=1).coefficient[1] == pytest.approx(1, abs=0.1)
    result = fit(within=0)
    assert 0.8 < result.ci_low[1] < 1 < result.ci_high[1] < 1.2
    assert "between species" in result.description


@pytest.mark.parametrize("hpd", [False, True])
def test_reconstructed_ancestors_give_way_to_the_tips(hpd):
    ds = phylogeny(8)
    values, parent = ds[["x", "y"]].to_array().values.copy(), ds.parent.values
    for node in np.unique(parent)[:0:-1]:
        values[:, node] = np.sin(node) if hpd else values[:, parent == node].mean(1)
    filled = ds.assign(x=("node", values[0]), y=("node", values[1]))
    filled = filled.assign({"y_95%_HPD_low": ds.z}) if hpd else filled
    xr.testing.assert_equal(regress(filled, "y", "x"), regress(ds, "y", "x"))


def test_a_jump_on_one_branch_is_named_and_widens_the_interval():
    ds = tc.simulate(0, 7, damping="constant", tips_only=True, seed=3)
    ds.coords["branch_length"] = 1.0 + 0 * ds.node
    ds = ds + 20 * ds.node.isin(ds.treecorr.subtree(4).node)
    result = regress(ds, "y", "x", model="brownian").sel(term="x")
    assert "A jump on one branch" in result.description
    assert result.ci_low < 0 < 0.5 < result.coefficient


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("level", ["a first", "last"])
def test_a_dummy_for_one_species_equals_dropping_it(model, level):
    ds = phylogeny(4, sisters=(2, 2, 3))
    ds["y"] = ds.y * (1 + ds.x**2)
    odd = ds.node == ds.node[-3]
    result = regress(ds, "y", ["x", xr.where(odd, level, "common")], model=model).sel(term="x")
    dropped = regress(ds, ds.y.where(~odd), "x", model=model).sel(term="x")
    for name in "coefficient", "std_error", "pvalue", "pagel_lambda":
        assert_allclose(result[name], dropped[name], 1e-5)


def test_the_term_of_one_species_is_that_of_dense_generalised_least_squares():
    ds = phylogeny(4)
    ds["z"] = (ds.node == ds.node[-3]).where(ds.y.notnull())
    result, (paths, x, y) = regress(ds, "y", ["x", "z"], interval="classical"), arrays(ds)
    b, covariance, loglik, _ = dense_fit(covariance_of(result, paths), x, y)
    assert_allclose([*result.coefficient, result.loglik], [*b, loglik], 1e-7)
    assert_allclose(result.covariance, covariance, 1e-6)


def test_a_sample_of_trees_is_mixed():
    ds, rng = phylogeny(9), np.random.default_rng(0)
    alone, copies = regress(ds, "y", "x"), regress(tc.concat([ds] * 3), "y", "x")
    for name in "ci_low", "pvalue", "joint_pvalue", "pagel_lambda", "n_used", "n_dropped":
        assert_allclose(copies[name], alone[name], 1e-6)
    lengths = (ds.branch_length * rng.lognormal(0, 0.5, ds.sizes["node"]) for _ in range(4))
    sample = tc.concat(ds.assign_coords(branch_length=length) for length in lengths)
    mixed, each = regress(sample, "y", "x"), regress(sample, "y", "x", by="lineage")
    between = each.coefficient.var("lineage")
    assert_allclose(mixed.coefficient, each.coefficient.mean("lineage"))
    assert_allclose(mixed.std_error**2, (each.std_error**2).mean("lineage") + between)
    assert_allclose(mixed.tree_share, between / mixed.std_error**2)
    assert mixed.n_trees == 4 and "tree_share" not in each


def test_tips_without_their_ancestors_are_refused():
    ds = phylogeny(1)
    with pytest.raises(tc.TreeDataError, match=r"selected away.*model='independent'"):
        regress(ds.dropna("node"), "y", "x")
    unrelated = regress(ds.dropna("node"), "y", "x", model="independent")
    assert_allclose(unrelated.coefficient, regress(ds, "y", "x", model="independent").coefficient)
