import numpy as np
import pytest
import xarray as xr

import treecorr_xr as tc

WALK = {"rho": 0.5, "generations": 4, "n_obs": (4, 9), "seed": 3}


def test_noise_is_added_to_the_same_walk_with_its_own_correlation():
    walk = tc.simulate(**WALK, replicates=400)
    error = tc.simulate(**WALK, replicates=400, noise=(2, 0.5), noise_rho=-0.6) - walk
    assert (error.x.isnull() == walk.x.isnull()).all()
    np.testing.assert_allclose([error.x.std(), error.y.std()], [2, 0.5], rtol=0.02)
    assert float(xr.corr(error.x, error.y)) == pytest.approx(-0.6, abs=0.02)
    assert abs(xr.corr(error.x, error.x.shift(time=1))) < 0.02
    assert abs(xr.corr(error.x, walk.x)) < 0.02


def test_noise_on_tips_in_one_variable():
    walk, seen = (tc.simulate(0.5, 11, tips_only=True, seed=1, noise=n) for n in (0, (0, 3)))
    xr.testing.assert_identical(seen.x, walk.x)
    assert seen.y.count() == 1024 and float((seen.y - walk.y).std()) == pytest.approx(3, rel=0.06)


def test_ratios_take_noise_and_trend_in_their_logarithm():
    options = WALK | {"increments": "ratio", "marginal": "gamma", "replicates": 100}
    ratio = np.log(tc.simulate(**options, noise=0.1, age_trend=np.sqrt) / tc.simulate(**options))
    assert float((ratio.x - np.sqrt(ratio.time)).std()) == pytest.approx(0.1, rel=0.05)


def test_a_trend_starts_anew_in_every_node():
    extra = tc.simulate(**WALK, age_trend=(6, lambda age: -(age**2))) - tc.simulate(**WALK)
    for node in range(15):
        age = np.arange(extra.n_obs.values[node])
        np.testing.assert_allclose(extra.x[node, age], 6 * (1 - np.exp(-age / 3)), atol=1e-12)
        np.testing.assert_allclose(extra.y[node, age], -(age**2), atol=1e-12)


@pytest.mark.parametrize("frames", [(0, 1000), (2, 20), (11, 19), (14, 14)])
def test_a_movie_shows_the_observations_in_its_frames(frames):
    options = WALK | {"lineages": 3, "noise": 1, "age_trend": 4}
    whole, movie = tc.simulate(**options), tc.simulate(**options, frames=frames)
    ends, expected = {-1: 0}, {}
    for node, parent, n in zip(
        *(whole[c].values for c in ("node", "parent", "n_obs")), strict=True
    ):
        ends[node] = ends[parent] + n
        series = zip(range(ends[parent], ends[node]), whole.x.values[node], strict=False)
        if seen := [pair for pair in series if frames[0] <= pair[0] <= frames[1]]:
            expected[node] = (parent if parent in expected else -1, seen)
    assert movie.treecorr.validate().node.values.tolist() == list(expected)
    for node, (parent, seen) in expected.items():
        cell = movie.sel(node=node).dropna("time")
        assert (cell.parent, cell.n_obs) == (parent, len(seen))
        assert list(zip(cell.clock.values, cell.x.values, strict=True)) == seen
    assert set(movie.generation.values) == set(movie.node_generation.values)


def test_frames_are_read_on_the_clock_of_a_borrowed_tree():
    like = tc.simulate(**WALK, frames=(0, 1000))
    movie = tc.simulate(
        0, like=like.assign_coords(clock=like.clock * 10), frames=(25, 95), replicates=2
    )
    assert (movie.clock.min(), movie.clock.max()) == (30, 90)
    assert movie.x.dims == ("node", "time", "replicate")


def test_a_generator_is_drawn_from_no_further_without_noise():
    rng = np.random.default_rng(0)
    tc.simulate(0.5, 3, seed=rng)
    assert rng.standard_normal() == np.random.default_rng(0).standard_normal(13)[-1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"noise": -1}, "noise must be from 0 up"),
        ({"noise": True}, "noise must be from 0 up, not True"),
        ({"noise": 1, "noise_rho": 2}, "noise_rho must be from -1 to 1"),
        ({"noise_rho": 0.5}, "Give noise= too"),
        ({"age_trend": 1}, "age_trend= needs series"),
        ({"frames": (0, 5)}, "frames= needs series"),
        ({"n_obs": 3, "age_trend": lambda age: age[1:]}, "a finite number for each age"),
        ({"n_obs": 3, "frames": 5}, r"\(first, last\)"),
        ({"n_obs": 3, "frames": (50, 60)}, "The trees last from 0 to 20"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        tc.simulate(0.5, **options)
