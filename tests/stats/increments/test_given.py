import numpy as np
import pytest
import reference
import xarray as xr
from forests import forest, shuffled

pytestmark = pytest.mark.filterwarnings("ignore:.*(too few to trust|generations of under five)")

KINDS = ["age", "clock", "z", "condition", ["condition", "z", "age"], ["age", "clock"]]


def movie(shape, seed):
    """An awkward forest with frames for a clock, a covariate with gaps, and some unknown labels."""
    ds, rng = forest(shape, seed, n=150, series=True), np.random.default_rng(seed)
    frames = 3 * ds.node_generation % 7 + ds.time * rng.choice([1, 1, 1, 2], (1, 1)).item()
    frames = frames + 10 * ds.node_generation + xr.DataArray(rng.integers(0, 2, 150), dims="node")
    z = ds.x.where(np.isfinite(ds.x), 1) + rng.normal(size=ds.x.shape)
    return ds.assign(z=z.where(rng.random(z.shape) > 0.02)).assign_coords(
        clock=frames.where(ds.time < ds.n_obs),
        condition=ds.condition.where(rng.random(150) > 0.03, ""),
        plate=("node", rng.choice(["a", "b"], 150)),
    )


@pytest.mark.parametrize("given", KINDS, ids=str)
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("binary", {}),
        ("forest", {"brownian": True}),
        ("random", {"normalize": "pooled", "division": False}),
        ("chains", {"increments": "ratio"}),
    ],
)
def test_the_angle_is_that_of_least_squares_residuals(shape, options, given):
    ds = movie(shape, 1)
    expected, n = reference.given_angle(ds, given, **options)
    result = shuffled(ds).treecorr.delta_theta("x", "y", given=given, **options)
    assert result.item() == pytest.approx(expected, abs=1e-7)
    assert result.n_used == n
    plain = ds.treecorr.delta_theta("x", "y", **options)
    assert result.n_used + result.n_dropped == plain.n_used + plain.n_dropped


@pytest.mark.parametrize("given", KINDS, ids=str)
def test_a_group_and_a_replicate_are_adjusted_on_their_own(given):
    a, b = movie("binary", 2), movie("binary", 2)
    b = b.assign(x=b.x.where(b.node % 9 > 0) ** 2, z=b.z**2)
    both = a.assign({name: xr.concat([a[name], b[name]], "replicate") for name in "xz"})
    result = both.treecorr.delta_theta("x", "y", given=given, by="plate")
    for k, ds in enumerate([a, b]):
        expected, n = reference.given_angle(ds, given, group=(ds.plate == "b").values)
        own = result.sel(plate="b").isel(replicate=k)
        assert (own.item(), own.n_used) == (pytest.approx(expected, abs=1e-7), n)
    lazy = both.chunk(node=40, replicate=1).treecorr.delta_theta("x", "y", given=given, by="plate")
    xr.testing.assert_allclose(lazy.compute(), result)
