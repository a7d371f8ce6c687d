"""Values that return to a mean, against least squares, a dense likelihood and nlme."""

import numpy as np
import pytest
import xarray as xr
from checks import slip
from forests import shuffled
from kinds import adder, cells, movie, species
from r_tools import needs_r, r
from reverting import inside, irregular, unchecked, unusual
from scipy import linalg, optimize, stats

import treecorr_xr as tc
from treecorr_xr._increments.differences import steps_of
from treecorr_xr._increments.options import IncrementOptions
from treecorr_xr._increments.selection import select
from treecorr_xr._stats.checks.analysis import with_errors
from treecorr_xr._stats.correlation import state_space_fit
from treecorr_xr._stats.correlation.model import Model
from treecorr_xr._stats.correlation.reversion import guesses
from treecorr_xr._stats.correlation.state_space_fit import state_space_fits

pytestmark = pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")
F = np.array([[0.6, -0.2], [0.5, 0.3]])
REVERTING = {"reverting": True, "damping": "constant"}
PROFILE = {"interval": "profile", "normalize": "pooled"}


def rng(seed=1):
    return np.random.default_rng(seed)


def regression(ds, labels=None):
    """Regress daughters on mothers, with an intercept for each label."""
    z, parent = np.column_stack([ds.x, ds.y]), ds.parent.values
    child = np.flatnonzero(parent >= 0)
    labels = np.zeros(len(child)) if labels is None else labels[child]
    design = np.column_stack([z[parent[child]], labels[:, None] == np.unique(labels)])
    slopes = np.linalg.lstsq(design, z[child])[0]
    return slopes[:2].T, z[child] - design @ slopes, design


def test_one_value_per_cell_is_a_regression_on_the_mother():
    ds = cells(rng(), 0.5, F)
    ds = ds.assign(y=100 * ds.y + 7)
    matrix, left, design = regression(ds)
    fit, n = unchecked(ds, **PROFILE), len(left)
    assert float(fit.rho) == pytest.approx(np.corrcoef(left.T)[0, 1], abs=1e-3)
    np.testing.assert_allclose(fit.inheritance, matrix, rtol=2e-3)
    assert fit.inheritance.sel(to="y", of="x") > 30
    variances = np.outer(
        (left**2).sum(0) / (n - 1), np.linalg.inv(design.T @ design).diagonal()[:2]
    )
    np.testing.assert_allclose(fit.inheritance_high - fit.inheritance, 1.96 * variances**0.5, 0.01)
    np.testing.assert_allclose(fit.inheritance_low + fit.inheritance_high, 2 * fit.inheritance)
    loglik = stats.multivariate_normal(cov=np.cov(left.T)).logpdf(left).sum()
    np.testing.assert_allclose([fit.loglik, fit.aic], [loglik, 18 - 2 * loglik], atol=0.01)
    for end in ("", "_low", "_high"):
        kept = fit[f"inheritance{end}"].values.diagonal()
        np.testing.assert_allclose(kept ** [fit[f"half_life_{v}{end}"] for v in "xy"], 0.5)
    # A correlation with n - 3 degrees of freedom: the intercept and the two slopes take one each.
    statistic = -(n - 3) * np.log1p(-(np.corrcoef(left.T)[0, 1] ** 2))
    assert stats.chi2.isf(fit.pvalue, 1) == pytest.approx(statistic, rel=5e-4)
    steps = ds.treecorr.increments().x.groupby("node_generation").mean()
    np.testing.assert_allclose(fit.mean_x, steps)


@pytest.mark.parametrize("option", ["given", "normalize"])
def test_each_label_or_generation_has_its_own_intercept(option):
    ds = unusual(rng(), 0.5, batches=3)
    ds = ds + np.sin(ds.node_generation.values) * xr.ones_like(ds.x)
    labels = ds.batch if option == "given" else ds.node_generation
    options = {"given": "batch"} if option == "given" else {"normalize": "generation"}
    matrix, left, _ = regression(ds, labels.values)
    fit = unchecked(ds, **PROFILE | options)
    np.testing.assert_allclose(fit.inheritance, matrix, atol=1e-3)
    assert float(fit.rho) == pytest.approx(np.corrcoef(left.T)[0, 1], abs=1e-3)


class Dense:
    """The likelihood from the covariance of all values, given the first of each line."""

    def __init__(self, ds, division=True, brownian=False, given=None, errors=None, **_):
        ds = ds if "time" in ds.dims else ds.expand_dims(time=1, axis=1)
        lives = ds.n_obs.values if "n_obs" in ds.coords else np.ones(ds.sizes["node"], int)
        node, age = np.nonzero(np.arange(ds.sizes["time"]) < lives[:, None])
        mother = np.where(ds.parent < 0, -1, np.cumsum(lives)[ds.parent] - 1)[node]
        self.before = np.where(age > 0, np.arange(len(node)) - 1, mother if division else -1)
        self.z = np.column_stack([ds[name].values[node, age] for name in "xy"])
        self.seen = np.isfinite(self.z).all(1)
        for k, above in enumerate(self.before):  # A line starts at its first value.
            if above >= 0 and self.before[above] < 0 and not self.seen[above]:
                self.before[k] = -1
        clock = ds.clock.values[node, age] if brownian else None
        self.elapsed = clock - clock[self.before] if brownian else None
        self.covariate = ds[given].values[node, age] if given else np.empty((len(node), 0))
        self.known = 0 * self.z
        if errors:
            self.known = np.column_stack([ds[name].values[node, age] ** 2 for name in errors])

    def __call__(self, matrix, step, noise, flat):
        """Give the restricted and the full log-likelihood. `matrix` is F, or log F per time."""
        n, first = len(self.z), self.seen & (self.before < 0)
        mean, design = np.zeros((n, 2)), np.zeros((n, 2, 2 + 2 * (self.covariate.ndim == 1)))
        loading, own = np.zeros((n, 2, n, 2)), np.zeros((n, 2, n, 2))
        centre, spread = self.z[self.seen].mean(0), np.diag(self.z[self.seen].var(0))
        centre = (self.z[first].sum(0) + centre) / (first.sum() + 1)
        spread = ((self.z[first] - centre).T @ (self.z[first] - centre) + spread) / first.sum()
        direct = np.einsum("nk,ij->nikj", self.covariate.reshape(n, -1), np.eye(2)).reshape(
            n, 2, -1
        )
        for k, above in enumerate(self.before):
            loading[k, :, k] = np.eye(2)
            if first[k]:
                error = noise + np.diag(self.known[k])
                gain = error @ np.linalg.inv(spread) * (not flat)
                mean[k], own[k, :, k] = (
                    self.z[k] - gain @ (self.z[k] - centre),
                    error - gain @ error,
                )
                design[k, :, 2:] = -direct[k]
            elif above >= 0:
                f, b, own[k, :, k] = self.transition(matrix, step, k)
                mean[k], design[k] = f @ mean[above], f @ design[above]
                loading[k] += np.tensordot(f, loading[above], 1)
                design[k, :, :2] += b
        design[:, :, 2:] += direct
        rest = self.seen & ~first
        loading = loading[rest].reshape(-1, 2 * n)
        v = loading @ own.reshape(2 * n, -1) @ loading.T + np.diag(self.known[rest].ravel())
        root = linalg.cholesky(v + np.kron(np.eye(rest.sum()), noise), lower=True)
        values = linalg.solve_triangular(root, (self.z - mean)[rest].ravel(), lower=True)
        design = linalg.solve_triangular(root, design[rest].reshape(len(v), -1), lower=True)
        left = values - design @ np.linalg.lstsq(design, values)[0]
        full = stats.norm.logpdf(left).sum() - np.log(root.diagonal()).sum()
        return full - np.linalg.slogdet(design.T @ design)[1] / 2, full

    def transition(self, matrix, step, k):
        if self.elapsed is None:
            return matrix, np.eye(2), step
        f = linalg.expm(matrix * self.elapsed[k])
        lasting = linalg.solve_continuous_lyapunov(matrix, -step)
        return f, np.linalg.solve(matrix, f - np.eye(2)), lasting - f @ lasting @ f.T


def gappy_cells():
    ds = cells(rng(), 0.5, F, trees=3, levels=5)
    return ds.assign(x=ds.x.where((ds.node % 4 != 1) & (ds.node != 0)))


def singular_cells():
    ds = adder(rng()).isel(node=slice(126))
    return ds.assign(y=ds.y.where(ds.node % 7 > 1))


def noisy_series():
    ds = movie(rng(), 0.6, (0.7, 0.85), noise=0.6, trees=1, lives=(5, 9))
    other, errors = rng(2).standard_normal(ds.x.shape), rng(3).uniform(0.2, 0.7, ds.x.shape)
    ds = ds.assign(z=(ds.x.dims, other), e=(ds.x.dims, errors))
    return ds.assign(x=(ds.x + 0.3 * ds.z).where(rng(4).random(ds.x.shape) > 0.1))


def uneven_series():
    ds = irregular(rng(), 0.5, (0.9, 0.2)).isel(node=slice(3))
    return ds.assign(y=(ds.y + 0.5 * ds.x).where(ds.time % 6 != 2))


MODELS = {
    "gaps": (gappy_cells, {}),
    "singular F": (singular_cells, {}),
    "noise": (noisy_series, {"noise": True}),
    "inside cells": (noisy_series, {"noise": True, "division": False}),
    "errors and a covariate": (noisy_series, {"errors": ("e", "e"), "given": "z"}),
    "elapsed times": (uneven_series, {"brownian": True}),
}


@pytest.mark.parametrize("name", MODELS)
def test_is_the_peak_of_the_dense_restricted_likelihood(name):
    make, keywords = MODELS[name]
    ds, own = make(), dict(keywords)
    model = Model(**REVERTING, noise=own.pop("noise", False), errors=own.pop("errors", None))
    options = with_errors(IncrementOptions(**own), model.errors)
    steps = steps_of(select(ds, "xy", options, kinship=True).load(), options, kinship=True)
    fit, dense = next(state_space_fits(steps, options, model, [True])), Dense(ds, **keywords)
    space, matrix, step = fit.search.space, fit.inheritance, fit.step_covariance[-1]
    if options.brownian:
        matrix, step = linalg.logm(matrix) / space.time, step / space.time
    noise = fit.noise_covariance * model.noise

    # The reported loglik is of increments over the root of their time, which gaps lengthen.
    full = dense(matrix, step, noise, flat=True)[1]
    assert fit.loglik - space.log_lengths() / 2 == pytest.approx(full, abs=1e-6)

    def restricted(change):
        a, b = np.eye(2) + change[4:].reshape(2, 2, 2) / 10
        moved = matrix + change[:4].reshape(2, 2) / 10
        return dense(moved, a @ step @ a.T, b @ noise @ b.T, flat=False)[0]

    slopes = optimize.approx_fprime(np.zeros(12), restricted, 1e-6)
    assert np.abs(slopes).max() < 0.05
    public = unchecked(ds, **PROFILE | keywords)
    np.testing.assert_allclose([public.rho, public.loglik], [fit.rho, fit.loglik], atol=0.02)


@pytest.fixture(scope="module", params=["rcoal", "rtree"])
def by_nlme(request):
    """Fit p on a level or a dated tree, as a walk, with Pagel's λ, and with a pull."""
    found = r(
        """
        set.seed(2)
        tree <- getFromNamespace(shape, "ape")(50)
        tree$edge.length <- tree$edge.length / max(ape::node.depth.edgelength(tree))
        p <- ape::rTraitCont(tree, "OU", sigma = 1, alpha = 3) + rnorm(50, sd = 0.1)
        d <- data.frame(p, tip = tree$tip.label, depth = diag(ape::vcv(tree)))
        walk <- nlme::gls(p ~ 1, d, ape::corBrownian(1, tree, ~tip), nlme::varFixed(~depth))
        noisy <- nlme::gls(p ~ 1, d, ape::corPagel(0.8, tree, ~tip), nlme::varFixed(~depth))
        martins <- function(alpha) nlme::gls(p ~ 1, d, ape::corMartins(alpha, tree, ~tip, TRUE))
        alpha <- optimize(function(a) -logLik(martins(a)), c(0.1, 100))$minimum
        logliks <- sapply(list(walk, noisy, martins(alpha)), logLik)
        fall <- function(a) 4 * (logliks[3] - logLik(martins(a))) - qchisq(0.95, 1) / 2
        ends <- c(uniroot(fall, c(alpha, 200))$root, uniroot(fall, c(0.01, alpha))$root)
        list(tree$edge, tree$edge.length, p, logliks, c(alpha, ends), martins(alpha)$sigma)
        """,
        shape=request.param,
    )
    edge, length, p, logliks, alphas, (sigma,) = (np.array(part) for part in found)
    parent, lengths = np.full(99, -1), np.zeros(99)
    parent[edge[:, 1] - 1], lengths[edge[:, 1] - 1] = edge[:, 0] - 1, length
    p = np.concatenate([p, np.full(49, np.nan)])
    # In the two copies together, x + y and x - y are independent, and each is a multiple of p.
    copies = [
        tc.from_parents(parent, {"x": p * (2 + k), "y": p * (2 - k) + 9 * k}, branch_length=lengths)
        for k in (1, -1)
    ]
    return request.param, copies, logliks, alphas, sigma


@needs_r
def test_tips_equal_nlme(by_nlme):
    shape, copies, (walk, noisy, martins), (alpha, *ends), sigma = by_nlme
    ds = tc.concat(copies)
    fit = unchecked(ds)
    assert float(fit.rho) == pytest.approx(0.6, abs=1e-3)
    np.testing.assert_allclose([fit.half_life_x, fit.half_life_y], np.log(2) / alpha, rtol=5e-3)
    found = [fit.half_life_x_low, fit.half_life_x_high]
    np.testing.assert_allclose(found, np.log(2) / np.array(ends), rtol=0.02)
    assert float(fit.std_x.max()) == pytest.approx(sigma * np.sqrt(5 * 2 * alpha), rel=5e-3)
    # Four series of 49 contrasts, and a Jacobian of 4 for each of the 98 pairs.
    jacobian = 98 * np.log(4)
    assert float(fit.loglik) == pytest.approx(4 * martins - jacobian, abs=0.01)
    assert float(fit.aic) == pytest.approx(8 - 2 * float(fit.loglik))
    plain = unchecked(ds, reverting=False)
    assert float(plain.loglik) == pytest.approx(4 * walk - jacobian, abs=1e-6)
    if shape == "rcoal":  # Only on a level tree is λ the same as noise.
        fit = unchecked(ds, reverting=False, noise=True)
        assert float(fit.loglik) == pytest.approx(4 * noisy - jacobian, abs=0.01)


@pytest.mark.parametrize("model", [{}, {"noise": True}, {"reverting": True}])
def test_the_aic_of_tips_ignores_the_unit_and_prefers_the_true_tree(model):
    ds = species(rng(), 0.5, n_tips=60)
    wrong = np.where(ds.x.notnull(), ds.branch_length + 1, ds.branch_length)
    true, longer, other = (
        float(
            unchecked(
                ds.assign_coords(branch_length=("node", length)), **{"reverting": False} | model
            ).aic
        )
        for length in (ds.branch_length.values, 1000 * ds.branch_length.values, wrong)
    )
    assert true == pytest.approx(longer, abs=1e-3) and true < other - 10


def test_the_loglik_of_awkward_tips_is_that_of_the_filter_without_noise():
    """Polytomies, gaps, groups, a covariate and a further dim, by two routes."""
    random = rng()
    parent = [-1, *(random.integers(k // 3 + 1) for k in range(89))]
    z = random.standard_normal((3, 90, 2))
    z[:, parent[1:]], z[0, 80, 0], z[2, 81] = np.nan, np.nan, np.nan
    values = {name: (("node", "gene"), own) for name, own in zip("xyz", z, strict=True)}
    ds = tc.from_parents(parent, values, branch_length=random.uniform(0.5, 3, 90))
    ds = ds.assign(none=0 * ds.y).assign_coords(kind=("node", random.choice(["a", "b"], 90)))
    plain, filtered = (
        ds.treecorr.fit("x", "y", by="kind", given="z", errors=errors)
        for errors in (None, ("none", "none"))
    )
    # The filter's variances are restricted ones, which costs 1 / n in the full likelihood.
    np.testing.assert_allclose(plain.loglik, filtered.loglik + 0.5 / plain.n_used, atol=0.01)


def test_tips_at_no_distance_have_no_contrast():
    ds = species(rng(), 0.5, pull=3, n_tips=40)
    ds = ds.assign_coords(branch_length=ds.branch_length.where(ds.node < 77, 0))
    fit, plain = unchecked(ds), unchecked(ds, reverting=False)
    assert fit.n_used == plain.n_used == 38 and 0 < fit.loglik - plain.loglik < 20


def test_on_a_walk_the_three_logliks_agree():
    ds = movie(rng(), 0.5, trees=2)
    options = {"division": False, "brownian": True, "normalize": "pooled"}
    models = {"reverting": False}, {"reverting": False, "noise": True}, {}, {"noise": True}
    fits = [unchecked(ds.assign_coords(clock=3 * ds.clock), **options | model) for model in models]
    gains = np.array([fit.loglik - fits[0].loglik for fit in fits])
    assert gains.min() > -0.1 and gains.max() < 8
    assert [round(float(fit.aic / 2 + fit.loglik), 6) for fit in fits] == [5, 8, 9, 12]
    assert fits[2].half_life_x_high == np.inf or fits[2].half_life_x_high > 300


def test_half_lives_are_in_the_unit_of_the_clock():
    ds = irregular(rng(), 0.6)
    fit = unchecked(ds.assign_coords(clock=60 * ds.clock), brownian=True)
    assert inside(fit, "half_life_x", 60 * np.log(2) / 0.5)
    assert inside(fit, "half_life_y", 60 * np.log(2) / 0.05)
    assert fit.half_life_x_high < 1.4 * fit.half_life_x_low and fit.ci_low < 0.6 < fit.ci_high


def test_the_interval_of_a_half_life_on_tips():
    pulled, walk = (unchecked(species(rng(), 0.5, pull=pull, n_tips=400)) for pull in (6, 0))
    assert inside(pulled, "half_life_x", np.log(2) / 6)
    assert 1.3 < pulled.half_life_x_high / pulled.half_life_x_low < 2
    assert walk.half_life_x_high == np.inf and walk.half_life_x_low > 0.5


def test_sisters_that_agree_widen_the_interval_of_the_inheritance():
    ratios = []
    for sisters in (0, 0.99):
        ds = tc.concat([unusual(rng(seed), 0.5, sisters=sisters) for seed in range(12)])
        robust, profile = (unchecked(ds, interval=kind) for kind in ("robust", "profile"))
        widths = [fit.inheritance_high - fit.inheritance_low for fit in (robust, profile)]
        ratios.append(float((widths[0] / widths[1]).mean()))
    np.testing.assert_allclose(ratios, [1.02, np.sqrt(2)], atol=0.1)


def test_the_order_of_nodes_does_not_matter():
    for ds in (
        gappy_cells(),
        tc.concat([species(rng(k), 0.5, pull=3, dated=True) for k in (1, 2)]),
    ):
        names = ["rho", "ci_low", "ci_high", "inheritance", "loglik"]
        xr.testing.assert_allclose(unchecked(ds)[names], unchecked(shuffled(ds))[names], atol=2e-3)


def test_groups_stores_comparisons_and_samples_of_trees(tmp_path):
    a, b = cells(rng(), 0.6, F, trees=4), cells(rng(2), 0, np.diag([0.9, 0.1]), trees=4)
    ds = tc.concat([a, b]).assign_coords(kind=("node", np.repeat(["a", "b"], 252)))
    fit = ds.treecorr.fit(by="kind", **REVERTING)
    assert fit.inheritance.dims == ("kind", "to", "of") and len(fit.treecorr.to_table()) == 2
    np.testing.assert_allclose(fit.inheritance[1], unchecked(b).inheritance, atol=1e-6)
    ds.treecorr.to_zarr(tmp_path / "store.zarr")
    stored = tc.open_zarr(tmp_path / "store.zarr").chunk(node=100)
    lazy = stored.treecorr.fit(by="kind", **REVERTING)
    assert lazy.inheritance.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), fit, atol=5e-3)
    for found in (
        tc.compare(a, b, **REVERTING),
        ds.treecorr.compare_groups(by="kind", **REVERTING),
    ):
        np.testing.assert_allclose([found.rho_a, found.rho_b], fit.rho, atol=0.02)
        assert found.ci_low < 0.6 < found.ci_high and found.pvalue < 1e-6
    tree = species(rng(), 0.5, pull=12, n_tips=50)
    one, sample = unchecked(tree), tc.concat([tree] * 2).treecorr.fit_trees(reverting=True)
    names = ["rho", "half_life_x", "inheritance"]
    xr.testing.assert_allclose(sample[names], one[names], atol=1e-4)


def test_too_little_is_refused():
    with pytest.raises(tc.TreeDataError, match=r"needs at least 12 increments.*Of the 12 here"):
        cells(rng(), 0.5, trees=2, levels=3).treecorr.fit(normalize="pooled", **REVERTING)
    ds = adder(rng())
    halved = ((ds.x + ds.y) / 2).values[ds.parent.values]
    with pytest.raises(tc.TreeDataError, match="follow exactly from those before"):
        ds.assign(x=("node", halved), y=ds.x + ds.y).treecorr.fit(**REVERTING)
    with pytest.raises(ValueError, match="take logarithms"):
        ds.treecorr.fit(increments="ratio", **REVERTING)


def test_two_frames_cannot_tell_noise_from_reversion():
    ds = movie(rng(), 0.6, (0.5, 0.5), noise=0.5, trees=30, lives=(2, 2))
    with pytest.warns(tc.TreeCorrWarning, match="cannot tell ρ.*look alike"):
        ds.treecorr.fit(noise=True, division=False, **REVERTING)


def test_an_estimate_at_one_comes_with_a_way_on():
    with pytest.warns(tc.TreeCorrWarning) as caught:
        adder(rng(0)).treecorr.fit(noise=True, damping="constant")
    (warning,) = (own.message for own in caught if own.message.kind == "boundary")
    assert warning.options["reverting"] is True and "return to a mean" in str(warning)
    with pytest.warns(tc.TreeCorrWarning, match="lies at ±1.*extrapolates"):
        tc.simulate(0.8, 11, damping="constant", seed=1).treecorr.fit(damping="linear")


def test_compare_takes_arrays():
    a, b = (np.exp(tc.simulate(rho, seed=seed)) for rho, seed in ((0.9, 1), (0.3, 2)))
    expected = tc.compare(np.log(a), np.log(b), "x", "y")
    found = tc.compare(a, b, (np.log(a.x), np.log(b.x)), (np.log(a.y), np.log(b.y)))
    xr.testing.assert_allclose(found, expected)
    xr.testing.assert_allclose(tc.compare(a, b, a.x, b.y), tc.compare(a, b))
    with pytest.raises(tc.TreeDataError, match="node ids overlap"):
        tc.compare(a, b, np.log(a.x), "y")
    both = tc.concat([a, b])
    halves = both.isel(node=slice(a.sizes["node"])), both.isel(node=slice(a.sizes["node"], None))
    xr.testing.assert_allclose(tc.compare(*halves, np.log(both.x), np.log(both.y)), expected)
    a, b = (tc.simulate(0.5, replicates=2, seed=seed) for seed in (1, 2))
    found = tc.compare(a, b, a.x.sel(replicate=1), a.y.sel(replicate=1))
    assert float(found.pvalue) == pytest.approx(float(tc.compare(a, b).pvalue[1]))
    with pytest.raises(TypeError, match="Did you mean 'noise'"):
        tc.compare(a, b, noize=True)


def test_the_search_on_noisy_tips_also_starts_from_a_faint_pull(monkeypatch):
    starts = []
    monkeypatch.setattr(state_space_fit, "guesses", lambda *a: starts.extend(guesses(*a)) or starts)
    unchecked(species(np.random.default_rng(0), 0.5, noise=0.3), noise=True)
    faint = starts[1].dynamics
    assert faint[1] == faint[2] == 0 and -0.3 < faint[0] == faint[3] < 0


@pytest.mark.parametrize("seed", range(4))
def test_a_wild_value_does_not_send_the_search_to_a_rho_with_no_likelihood(seed):
    fit = slip(np.random.default_rng(seed)).treecorr.fit(**REVERTING)
    assert -1 <= fit.ci_low < fit.rho < fit.ci_high <= 1 and 0.2 < fit.rho < 0.8


def test_the_noise_share_of_reverting_tips_is_of_their_own_variance():
    fit = unchecked(species(rng(), 0.5, pull=6, noise=0.5, n_tips=3000), noise=True)
    share = 0.5**2 / (1 + 0.5**2)
    np.testing.assert_allclose([fit.noise_share_x, fit.noise_share_y], share, atol=0.04)


def test_the_interval_of_the_inheritance_leaves_out_each_tree():
    ds = unusual(rng(), 0.5, sisters=0.95)
    _, left, design = regression(ds)
    tree = np.flatnonzero(ds.parent >= 0) // 63
    fit = unchecked(ds, normalize="pooled")
    for to, of in np.ndindex(2, 2):
        influence = np.linalg.pinv(design)[of]
        share = np.bincount(tree, influence**2) / (influence @ influence)
        variance = (np.bincount(tree, influence * left[:, to]) ** 2 / (1 - share)).sum()
        reach = stats.t.ppf(0.975, 1 / (share @ share) - 1) * np.sqrt(variance)
        wald = 1.96 * np.sqrt(left[:, to].var() * (influence @ influence))
        found = (fit.inheritance_high - fit.inheritance).values[to, of]
        assert found == pytest.approx(max(reach, wald), rel=0.01)
