"""The Kalman filter and its search, against dense covariance matrices, SciPy and nlme."""

import numpy as np
import pytest
from r_tools import needs_r, r
from scipy import linalg, optimize, stats

import treecorr_xr as tc
from treecorr_xr._gaussian.kalman_kernels import Problem
from treecorr_xr._gaussian.state_space import QUARTER, RHO, StateSpace

POINT = np.array([0.6, 1.1, 0.9, 0.5, 0.2, 0.4, -0.3, 0.1, -0.2, -0.5])


def problem(*, timed=False, damped=False, tips=False, depth=0.0, signed=False, n=70):
    """A random tree with polytomies, gaps, known errors and a level for each step."""
    rng = np.random.default_rng(1)
    before = np.array([-1, *(rng.integers(k // 2, k + 1) for k in range(n - 1))])
    elapsed = rng.uniform(0.2, 2, n) if timed or tips else np.ones(n)
    seen = rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], n) * np.sqrt(elapsed)[:, None]
    for k in range(1, n):
        seen[k] += seen[before[k]]
    seen += 0.6 * rng.standard_normal((n, 2))
    seen[before[1:] if tips else 1 + rng.choice(n - 1, 15)] = np.nan
    generation = rng.integers(3, size=n)
    table = (
        np.sin(np.linspace(0, QUARTER, 401))[:, None] ** [1, 2, 3] if damped else np.empty((0, 1))
    )
    known, level = rng.uniform(0, 0.1, (n, 2)), rng.standard_normal((n, 2)) * (not tips)
    arrays = before, seen, elapsed, known, level, generation, table, np.empty(0)
    return Problem(*arrays, depth, not (timed or tips), tips, signed)


def dense_loglik(space, point):
    """Give the log-density of all values, less what the first one predicts of them."""
    (steps, noise, d), data = space.parameters(point), space.problem
    n = len(data.before)
    mean, reach, loading = np.zeros((n, 2)), np.tile(np.eye(2), (n, 1, 1)), np.zeros((n, 2, 2 * n))
    for k in range(1, n):
        step, time, above = steps.copy(), data.elapsed[k], data.before[k]
        if len(data.damping):
            step[0, 1] = step[1, 0] = steps[0, 1] * abs(np.sin(point[0])) ** data.generation[k]
        f, step = np.eye(2) + d, step * time
        if d.any() and not data.discrete:
            f, lasting = linalg.expm(d * time), linalg.solve_continuous_lyapunov(d, -step / time)
            step = lasting - f @ lasting @ f.T
        mean[k] = data.level[k] + f @ (mean[above] - data.level[k])
        reach[k], loading[k] = f @ reach[above], f @ loading[above]
        loading[k, :, 2 * k : 2 * k + 2] = np.real(linalg.sqrtm(step))
    seen = ~np.isnan(data.seen[:, 0])
    loading = loading[seen].reshape(-1, 2 * n)
    v = loading @ loading.T + np.kron(np.eye(seen.sum()), noise) + np.diag(data.known[seen].ravel())
    predicted = (reach[seen][1:] @ np.linalg.inv(reach[seen][0])).reshape(-1, 2)
    contrasts = np.hstack([-predicted, np.eye(len(predicted))])
    values = contrasts @ (data.seen - mean)[seen].ravel()
    density = stats.multivariate_normal(cov=contrasts @ v @ contrasts.T).logpdf(values)
    return density + len(values) / 2 * np.log(2 * np.pi)


@pytest.mark.parametrize(
    ("form", "reverting"),
    [
        ({}, False),
        ({}, True),
        ({"timed": True}, False),
        ({"timed": True}, True),
        ({"damped": True}, True),
        ({"signed": True}, True),
        ({"tips": True}, False),
        ({"tips": True, "depth": 5}, False),
    ],
)
def test_the_likelihood_is_that_of_the_dense_covariance(form, reverting):
    space, point = StateSpace(problem(**form), True, reverting), POINT.copy()
    point[6:] *= reverting
    assert space.logliks(point[None]).item() == pytest.approx(dense_loglik(space, point), abs=1e-5)


def test_on_tips_rho_is_the_correlation_of_the_values():
    space = StateSpace(problem(tips=True, depth=5), True, False)
    steps, noise, _ = space.parameters(POINT * (np.arange(10) < 6))
    total = 5 * steps + noise
    assert total[0, 1] / np.sqrt(total[0, 0] * total[1, 1]) == pytest.approx(np.sin(POINT[0]))
    assert min(np.linalg.eigvalsh(steps).min(), np.linalg.eigvalsh(noise).min()) > 0


@pytest.mark.parametrize(
    ("form", "reverting"),
    [({}, False), ({}, True), ({"damped": True}, False), ({"tips": True, "depth": 5}, False)],
)
def test_the_maximum_and_the_profile_are_those_of_scipy(form, reverting):
    space = StateSpace(problem(**form, n=400), True, reverting)
    space.fit(np.zeros(1, int))

    def highest(angle=None):
        free = space.free[angle is not None :]

        def cost(values):
            point = np.zeros(10)
            point[0], point[free] = angle or 0, values
            return -space.logliks(point[None]).item()

        return -optimize.minimize(cost, (POINT * np.where(np.arange(10) < 6, 1, 0.1))[free]).fun

    assert space.converged and space.loglik == pytest.approx(highest(), abs=2e-3)
    assert space.loss_of_sign() == pytest.approx(space.loglik - highest(0.0), abs=5e-3)
    for end in space.interval(RHO, 1.92, (-QUARTER, QUARTER)):
        assert space.loglik - highest(end) == pytest.approx(1.92, abs=0.02)


@needs_r
def test_equals_nlme_with_pagels_lambda():
    """On a level tree, one variable's walk with noise is Pagel's λ.

    A second copy of the tree has x and y swapped. That makes x + y and x - y independent in the
    best model, so nlme can fit each by itself.
    """
    found = r(
        """
        set.seed(1)
        tree <- ape::rcoal(60)
        tree$edge.length <- tree$edge.length / max(ape::branching.times(tree))
        draw <- function(step, noise) ape::rTraitCont(tree, sigma = step) + rnorm(60, sd = noise)
        d <- data.frame(p = draw(2, 0.3), q = draw(1, 0.4), tip = tree$tip.label)
        variances <- function(formula) {
            fit <- nlme::gls(formula, d, ape::corPagel(0.7, tree, form = ~tip), method = "REML")
            lambda <- coef(fit$modelStruct$corStruct, unconstrained = FALSE)
            fit$sigma^2 * c(lambda, 1 - lambda)
        }
        list(tree$edge, tree$edge.length, d$p, d$q, variances(p ~ 1), variances(q ~ 1))
        """
    )
    edge, length, p, q, of_p, of_q = (np.array(part) for part in found)
    parent, lengths = np.full(119, -1), np.zeros(119)
    parent[edge[:, 1] - 1], lengths[edge[:, 1] - 1] = edge[:, 0] - 1, length
    p, q = (np.concatenate([own, np.full(59, np.nan)]) for own in (p, q))
    copies = [
        tc.from_parents(parent, {"x": p + side * q, "y": p - side * q}, branch_length=lengths)
        for side in (1, -1)
    ]
    fit = tc.concat(copies).treecorr.fit(noise=True)
    expected = (of_p - of_q) / (of_p + of_q)
    np.testing.assert_allclose([fit.rho, fit.noise_rho], expected, atol=3e-3)
    # With no options, ρ is that of the values as measured.
    total = (of_p.sum() - of_q.sum()) / (of_p + of_q).sum()
    assert float(tc.concat(copies).treecorr.fit().rho) == pytest.approx(total, abs=3e-3)
    share = (of_p + of_q)[1] / (of_p + of_q).sum()
    assert float(fit.noise_share_x) == pytest.approx(share, rel=0.01)


@needs_r
def test_a_pull_on_tips_equals_nlme():
    """In two copies together, x + y and x - y are independent, and each is a multiple of p."""
    found = r(
        """
        set.seed(2)
        tree <- ape::rcoal(50)
        tree$edge.length <- tree$edge.length / max(ape::node.depth.edgelength(tree))
        p <- ape::rTraitCont(tree, "OU", sigma = 1, alpha = 3) + rnorm(50, sd = 0.1)
        d <- data.frame(p, tip = tree$tip.label)
        at <- function(a) logLik(nlme::gls(p ~ 1, d, ape::corMartins(a, tree, ~tip, TRUE)))
        alpha <- optimize(at, c(0.1, 100), maximum = TRUE)$maximum
        fall <- function(a) 4 * (at(alpha) - at(a)) - qchisq(0.95, 1) / 2
        ends <- c(uniroot(fall, c(alpha, 200))$root, uniroot(fall, c(0.01, alpha))$root)
        list(tree$edge, tree$edge.length, p, as.numeric(at(alpha)), c(alpha, ends))
        """
    )
    edge, length, p, (loglik,), alphas = (np.array(part) for part in found)
    parent, lengths = np.full(99, -1), np.zeros(99)
    parent[edge[:, 1] - 1], lengths[edge[:, 1] - 1] = edge[:, 0] - 1, length
    p = np.concatenate([p, np.full(49, np.nan)])
    copies = [
        tc.from_parents(parent, {"x": p * (2 + k), "y": p * (2 - k) + 9 * k}, branch_length=lengths)
        for k in (1, -1)
    ]
    fit = tc.concat(copies).treecorr.fit(model="paper", reverting=True)
    assert float(fit.rho) == pytest.approx(0.6, abs=2e-3)
    found = [fit.half_life_x, fit.half_life_x_low, fit.half_life_x_high]
    np.testing.assert_allclose(found, np.log(2) / alphas, rtol=0.01)
    # There are four series of 49 contrasts, and a Jacobian of 4 for each of the 98 pairs.
    assert float(fit.loglik) == pytest.approx(4 * loglik - 98 * np.log(4), abs=0.01)
