"""The closed forms against brute force, and the paper's theorems against the closed forms."""

import numpy as np
import pytest
from scipy import stats

import treecorr_xr as tc
from treecorr_xr import theory

LAMBDA = stats.chi2(2).ppf(0.95)
RHOS = np.linspace(-1, 1, 41)[:, None]


def scattered(n, seed=0, low=-12):
    """Means and deviations, each (2, n)."""
    rng = np.random.default_rng(seed)
    return rng.uniform(low, 12, (2, n)), rng.uniform(0.3, 3, (2, n))


def traced(rho, mean, std, turn=0):
    """Points (2, many) of the 95% contour, from a Cholesky factor, turned about the centre."""
    covariance = np.outer(std, std) * [[1, rho], [rho, 1]]
    t = np.linspace(0, 2 * np.pi, 20_001)
    x, y = np.linalg.cholesky(LAMBDA * covariance) @ [np.cos(t), np.sin(t)]
    return complex(*mean) + (x + 1j * y) * np.exp(1j * np.radians(turn))


def wedge(points):
    """The width and the two slopes of the narrowest wedge at 0 that holds the points."""
    angles = np.angle(points / points.mean())
    edges = points[[angles.argmin(), angles.argmax()]]
    return np.degrees(np.ptp(angles)), np.sort(edges.imag / edges.real)


@pytest.mark.parametrize("alpha", [0.05, 0.3])
def test_the_ellipse_holds_its_share_and_follows_a_contour(alpha):
    ellipse = theory.quantile_ellipse(-0.6, mean=(1, -2), std=(2, 0.5), alpha=alpha)
    law = stats.multivariate_normal([1, -2], [[4, -0.6], [-0.6, 0.25]])
    inside = ellipse.contains(*law.rvs(200_000, random_state=1).T)
    assert inside.mean() == pytest.approx(1 - alpha, abs=0.003)
    np.testing.assert_allclose(law.pdf(np.transpose(ellipse.outline())), ellipse.density)


def test_angle_and_slopes_match_a_traced_contour_on_every_side():
    means, stds = scattered(200)
    rhos, vertex = np.linspace(-0.95, 0.95, 200), (0.5, -1.0)
    ellipse = theory.quantile_ellipse(rhos, mean=means, std=stds)
    angles, slopes = ellipse.angle(vertex=vertex), np.array(ellipse.tangent_slopes(vertex=vertex))
    inside = ellipse.contains(*vertex)
    assert inside.any() and (angles > 90).any()
    assert np.array_equal(np.isnan(angles), inside) and np.isnan(slopes[:, inside]).all()
    for k in np.flatnonzero(~inside):
        width, edges = wedge(traced(rhos[k], means[:, k], stds[:, k]) - complex(*vertex))
        assert angles[k] == pytest.approx(width, abs=1e-2)
        np.testing.assert_allclose(np.arctan(slopes[:, k]), np.arctan(edges), atol=1e-3)


def test_a_vertical_tangent_and_a_line_segment():
    ellipse = theory.quantile_ellipse(0, mean=(np.sqrt(-2 * np.log(0.05)), 9))
    assert np.abs(ellipse.tangent_slopes()).max() > 1e12
    assert ellipse.angle() == pytest.approx(2 * np.degrees(np.arctan(LAMBDA**0.5 / 9)))
    assert theory.population_angle(1, mean=6) == 0
    assert theory.quantile_ellipse(1).contains([1, 3, 1], [1, 3, 0]).tolist() == [1, 0, 0]


def test_the_secant_formula_of_the_normalised_cloud():
    secant = 1 / np.cos(np.radians(theory.population_angle(RHOS, mean=7, std=2)))
    np.testing.assert_allclose(secant, 1 + (1 - RHOS) / (49 / (4 * LAMBDA) - 1))


def test_the_inverse_gives_rho_back_or_nothing():
    mean, std = scattered(2000)
    back = theory.rho_from_angle(
        theory.population_angle(RHOS, mean=mean, std=std), mean=mean, std=std
    )
    found = np.isfinite(back)
    np.testing.assert_allclose(back[found], np.broadcast_to(RHOS, back.shape)[found], atol=1e-6)
    assert found[:, theory.meets_theorem_1(mean=mean, std=std)].all()
    assert np.isnan(theory.rho_from_angle([-5, 80, 160, 200], mean=6)).all()
    # Seen along an axis, ρ and -ρ look alike.
    assert np.isnan(theory.rho_from_angle(theory.population_angle(0.5, mean=(9, 0)), mean=(9, 0)))


def test_theorem_1_holds_and_its_region_is_the_printed_one():
    mean, std = scattered(5000)
    reach = std * np.sqrt(LAMBDA)
    region = (mean > reach).all(0) | (mean < -reach).all(0)
    assert np.array_equal(theory.meets_theorem_1(mean=mean, std=std), region)
    low, _ = theory.quantile_ellipse(RHOS, mean=mean, std=std).tangent_slopes()
    assert np.array_equal((low > 0).all(0), region) and region.sum() > 500


def test_theorem_2_holds_wherever_both_slopes_are_positive():
    mean, std = scattered(5000)
    ellipse = theory.quantile_ellipse(RHOS, mean=mean, std=std)
    positive, change = ellipse.tangent_slopes()[0] > 0, np.diff(ellipse.angle(), axis=0)
    both = positive[1:] & positive[:-1]
    assert both.sum() > 10_000 and (change[both] < 0).all()
    assert (change[~both] > 0).any()


def falls_where_theorem_3_applies(rho, damping):
    mean, std = scattered(2000, low=0)
    mean[1, :500], std[1, :500] = mean[0, :500], std[0, :500]
    model = {"mean": mean, "std": std, "damping": damping}
    applies = theory.meets_theorem_3(rho, 6, **model)
    assert 500 < applies.sum() < 2000
    angles = theory.marginal_ellipse(rho, np.arange(1, 7)[:, None], **model).angle()
    return (np.diff(angles, axis=0)[:, applies] < 0).all()


@pytest.mark.parametrize("damping", ["exponential", "constant"])
def test_theorem_3_holds_for_these_dampings(damping):
    assert all(falls_where_theorem_3_applies(rho, damping) for rho in (0.01, 0.5, 0.9, 0.999))


def test_theorem_3_fails_for_strong_linear_damping():
    assert falls_where_theorem_3_applies(12 / 13, "linear")
    assert not falls_where_theorem_3_applies(0.93, "linear")
    # The counterexample of the docs, without the closed form.
    assert theory.meets_theorem_3(0.99, 6, mean=5, damping="linear")
    first, _ = wedge(traced(0.99, (5, 5), (1, 1)))
    second, _ = wedge(traced(0.99 * (1 + 5 / 6) / 2, (10, 10), (2**0.5, 2**0.5)))
    assert (first, second) == pytest.approx((4.5, 9.0), abs=0.05)


def test_the_conditions_of_theorem_3_are_the_printed_ones():
    (mx, my), (s1, s2) = mean, std = scattered(3000, low=-1)
    cos, sin = (np.sqrt(0.5) * (mx + sign * my) / np.hypot(mx, my) for sign in (1, -1))
    with np.errstate(invalid="ignore"):
        sigma = np.sqrt(np.maximum(s1, s2) ** 2 * (cos**2 - sin**2))
    mu = sigma / s1 * mx * cos - sigma / s2 * my * sin
    printed = mu**2 / (LAMBDA * sigma**2) > np.maximum(0.9 / (cos**2 - sin**2), 1)
    for i in range(1, 5):
        printed &= theory.marginal_ellipse(0.9, i, mean=mean, std=std).tangent_slopes()[0] > 0
    assert np.array_equal(theory.meets_theorem_3(0.9, 4, mean=mean, std=std), printed)


@pytest.mark.parametrize("damping", ["exponential", "linear"])
def test_marginal_ellipses_hold_95_percent_of_simulated_values(damping):
    model = {"mean": (2, 1), "std": (0.5, 3), "damping": damping}
    chain = tc.simulate(0.9, 6, branching=1, replicates=20_000, seed=1, **model)
    ellipses = theory.marginal_ellipse(0.9, np.arange(1, 6)[:, None], **model)
    share = ellipses.contains(chain.x.values[1:], chain.y.values[1:]).mean(axis=1)
    np.testing.assert_allclose(share, 0.95, atol=0.006)


@pytest.mark.parametrize("first", [None, 9.0])
@pytest.mark.parametrize(
    ("damping", "f"),
    [
        ("exponential", 0.8 ** np.arange(1, 7)),
        ("linear", 0.8 * (1 - np.arange(6) / 6)),
        (lambda i, rho: rho / (i + 1), 0.8 / np.arange(2, 8)),
    ],
)
def test_ideal_centres_give_all_generations_one_angle(damping, f, first):
    centres = theory.ideal_centres(0.8, range(1, 7), damping=damping, sigma=2, first=first)
    assert centres[0] == pytest.approx(first or np.sqrt(4 * LAMBDA + 0.1))
    angles = theory.population_angle(f, mean=(centres, centres), std=2)
    np.testing.assert_allclose(angles, angles[0])


@pytest.mark.parametrize("turn", [45, -20, 90])
def test_rotation_matches_turned_points(turn):
    ellipse = theory.quantile_ellipse(0.7, mean=(9, 6), std=(2, 1)).rotated(turn)
    assert ellipse.angle() == pytest.approx(wedge(traced(0.7, (9, 6), (2, 1), turn))[0], abs=1e-4)


def test_rotation_hides_the_sign_only_on_the_diagonal_and_reverses_the_order():
    def turned(rho, **model):
        return theory.quantile_ellipse(rho, **model).rotated().angle()

    np.testing.assert_allclose(turned(RHOS, mean=9, std=(1, 2)), turned(-RHOS, mean=9, std=(1, 2)))
    assert abs(turned(0.8, mean=(5, 8)) - turned(-0.8, mean=(5, 8))) > 5
    assert (np.diff(turned(np.linspace(0, 1, 11), mean=5)) > 0).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: theory.quantile_ellipse(1.2), "rho must be from"),
        (lambda: theory.quantile_ellipse(0, std=(1, 0)), "std must be positive"),
        (lambda: theory.quantile_ellipse(0, alpha=95), "alpha must be"),
        (lambda: theory.population_angle(0, mean=[4, 5, 6]), "a number or a pair"),
        (lambda: theory.marginal_ellipse(0.5, [0, 1], mean=1), "from 1 up"),
        (lambda: theory.marginal_ellipse(0.5, 4, mean=1, last=3), "last must be"),
        (lambda: theory.marginal_ellipse([0.5, 0.6], [1, 2], mean=1), "one number"),
        (lambda: theory.ideal_centres(1, [1, 2]), "below 1"),
        (lambda: theory.ideal_centres(0.5, [1, 2], first=2), "first must exceed"),
        (lambda: theory.ideal_centres(0.5, [1, 2], tau=0), "must be positive"),
    ],
)
def test_wrong_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()
