import numpy as np
import pytest
import reference
import xarray as xr
from confounders import GIVEN, strangers
from confounders import tested as rejected
from forests import forest, phylogeny, shuffled
from r_tools import needs_r, r
from scenarios import tips

import r_bridge
import treecorr_xr as tc
from treecorr_xr._increments.differences import steps_of
from treecorr_xr._increments.options import IncrementOptions
from treecorr_xr._increments.selection import select
from treecorr_xr._stats import passes as lazy

pytestmark = pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")

KINDS = ["age", "clock", "z", "condition", ["condition", "z", "age"], ["age", "clock"]]


def movie(shape, seed):
    """An awkward forest with frames for a clock, a covariate with gaps, and some unknown labels."""
    ds, rng = forest(shape, seed, n=150, series=True), np.random.default_rng(seed)
    frames = 3 * ds.node_generation % 7 + ds.time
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
    chunked = both.chunk(node=40, replicate=1).treecorr.delta_theta(
        "x", "y", given=given, by="plate"
    )
    xr.testing.assert_allclose(chunked.compute(), result)


@pytest.mark.parametrize("given", ["age", "z", ["condition", "z"]], ids=str)
def test_every_way_in_gives_the_same_residuals(given, monkeypatch):
    ds = movie("binary", 3)
    ds["y"], ds["x"] = ds.y.where(np.isfinite(ds.x)), ds.x.where(np.isfinite(ds.y))
    options = {"given": given, "normalize": "pooled"}
    d = reference.residuals(ds, **options)[1]
    assert ds.treecorr.pearson("x", "y", **options).r == pytest.approx(np.corrcoef(d.T)[0, 1])

    angle = ds.treecorr.delta_theta("x", "y", given=given)
    assert angle.attrs["given"] == ", ".join(np.atleast_1d(given))
    steps = ds.treecorr.increments(given=given)
    gaps = ds.x.where(ds.node != 70)
    both = ds.assign(all=xr.concat([ds.x, ds.y, gaps], "gene")).treecorr.pairwise(
        "all", given=given
    )
    monkeypatch.setattr(lazy, "MOST_GATHERED", -1)
    for other in (
        steps.treecorr.delta_theta("x", "y", increments="raw"),
        ds.treecorr.flatten().treecorr.delta_theta("x", "y", given=given),
        ds.chunk(node=60).treecorr.delta_theta("x", "y", given=given),
        ds.treecorr.test("x", "y", model="paper", given=given, n_resamples=9).delta_theta,
        tc.compare(ds, ds, "x", "y", given=given).delta_theta_a,
        both[0, 1],
    ):
        assert float(other) == pytest.approx(angle.item())
    assert both[1, 2] == pytest.approx(
        ds.assign(x=gaps).treecorr.delta_theta("x", "y", given=given).item()
    )


@pytest.mark.parametrize("given", ["clock", "z", ["condition", "z"]], ids=str)
@pytest.mark.parametrize("normalize", ["generation", "pooled"])
def test_the_degrees_of_freedom_are_the_rank_of_the_design(given, normalize):
    ds, options = movie("forest", 4), IncrementOptions(normalize, given=given)
    generation, _, rank = reference.residuals(ds, given, normalize=normalize)
    moments = steps_of(select(ds, "xy", options).load(), options).moments(options.pooled)
    centring = 1 if options.pooled else len(set(generation))
    assert moments.df_model.sum() == pytest.approx(rank - centring, abs=0.5)


@needs_r
def test_on_tips_it_is_the_partial_correlation_of_pic():
    phy = r("set.seed(1); ape::rtree(60)")
    table = r(
        """z <- ape::rTraitCont(phy); diet <- sample(c("grass", "meat", "seeds"), 60, TRUE)
        x <- z + ape::rTraitCont(phy) + (diet == "meat"); y <- x - 3 * z + ape::rTraitCont(phy)
        data.frame(x, y, z = replace(z, 1:3, NA), diet)""",
        phy=phy,
    )
    ds = r_bridge.from_phylo(phy, table).treecorr
    for given, terms in (("z", "z"), (["z", "diet"], "z + diet")):
        (expected,) = r(
            """t <- na.omit(table); phy <- ape::keep.tip(phy, rownames(t))
            pic <- function(m) apply(m, 2, function(v) ape::pic(setNames(v, rownames(t)), phy))
            given <- pic(model.matrix(reformulate(terms), t)[, -1, drop = FALSE])
            e <- lm.fit(given, pic(t[c("x", "y")]))$residuals
            sum(e[, 1] * e[, 2]) / sqrt(prod(colSums(e^2)))""",
            table=table,
            phy=phy,
            terms=terms,
        )
        assert float(ds.pearson("x", "y", given=given).r) == pytest.approx(expected, abs=1e-10)
        assert float(ds.fit("x", "y", model="paper", given=given).rho) == pytest.approx(
            expected, abs=1e-6
        )


@pytest.mark.parametrize("name", ["7 cells, age", "64 tips, z"])
def test_a_planted_confounder_goes_and_a_correlation_stays(name):
    # 200 datasets give a standard error of 1.5%. The long run is benchmarks/confounders.py.
    (given, draw), rng = GIVEN[name], np.random.default_rng(1)
    assert rejected(draw, 0, 20, rng) > 0.7
    assert rejected(draw, 0, 200, rng, given=given) <= 0.09
    assert rejected(draw, 0.7, 20, rng, given=given) > 0.8


def test_resamples_are_adjusted_anew():
    """x and y are left in one small space, where chance alone makes them far more alike."""
    rng = np.random.default_rng(1)
    ds = tips(0, 100, rng, n_tips=30)
    given = {f"z{k}": ("node", rng.standard_normal(ds.sizes["node"])) for k in range(20)}
    options = {"model": "paper", "given": [*given], "n_resamples": 19, "seed": 1}
    assert (ds.assign(given).treecorr.test("x", "y", **options).pvalue <= 0.05).mean() < 0.11


def test_real_cells_of_one_lifetime_share_only_their_age(shared_data):
    embryo, rng = (
        tc.read(shared_data / "celegans/CD20241009_JIM767_25_L1.csv"),
        np.random.default_rng(1),
    )
    pairs = xr.concat(
        [strangers(embryo, rng, "lifetime") for _ in range(8)],
        "draw",
        coords="minimal",
        compat="override",
    )
    assert pairs.treecorr.pearson(division=False).r.mean() > 0.08
    # Age from birth alone leaves 0.04.
    assert abs(pairs.treecorr.pearson(division=False, given="age").r.mean()) < 0.015


def test_a_variable_of_the_user_called_age_comes_first():
    ds = movie("binary", 5)
    own = ds.rename(z="age").treecorr.delta_theta("x", "y", given="age")
    assert own == ds.treecorr.delta_theta("x", "y", given="z")


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_rounding_is_not_taken_for_what_is_left(kind):
    ds = movie("binary", 5)
    ds["x"] = (1000 + 0.3 * ds.z.where(ds.time < ds.n_obs)).astype(kind)
    with pytest.raises(tc.TreeDataError, match="no spread"):
        ds.treecorr.delta_theta("x", "y", given="z")


def test_an_unnormalised_cloud_keeps_its_place():
    ds = movie("binary", 5)
    ds = ds.assign(x=ds.x + 30 * ds.clock, y=ds.y + 30 * ds.clock)
    options = {"normalize": None, "division": False}
    result = ds.treecorr.test("x", "y", model="paper", given="z", n_resamples=19, **options)
    assert result.delta_theta < 20
    assert result.null_mean < 20


def test_numbers_that_never_change_along_a_line_are_labels():
    ds = tc.simulate(0.5, 4, lineages=6, seed=1)
    ds = ds.assign_coords(well=("node", ds.lineage.values % 3))
    text = ds.assign_coords(well=ds.well.astype(str)).treecorr.delta_theta(given="well")
    assert ds.treecorr.delta_theta(given="well") == text != ds.treecorr.delta_theta()


@pytest.mark.parametrize(
    ("change", "given", "message"),
    [
        (lambda ds: ds, "conditon", "Did you mean 'condition'"),
        (lambda ds: ds, "Age", "Did you mean 'age'"),
        (lambda ds: ds, "y", "nothing of 'y'"),
        (lambda ds: ds, "name", "needs a second increment"),
        (lambda ds: ds.drop_vars("clock"), "clock", "needs the time"),
        (lambda ds: ds.mean("time"), "age", "needs a series"),
        (lambda ds: ds.assign(x=ds.x.mean("time"), y=ds.y.mean("time")), "z", "'z' is a series"),
        (lambda ds: phylogeny("binary", 1).assign_coords(clock=lambda t: t.node), "clock", "tips"),
    ],
)
def test_what_cannot_be_given_is_named(change, given, message):
    ds = movie("binary", 5)
    with pytest.raises(tc.TreeDataError, match=message):
        change(ds.isel(time=[0]) if given == "name" else ds).treecorr.delta_theta(
            "x", "y", given=given
        )


def test_given_takes_names_or_arrays():
    ds = movie("binary", 5)
    by_name = ds.treecorr.delta_theta("x", "y", given="z")
    assert ds.treecorr.delta_theta("x", "y", given=2 * ds.z) == pytest.approx(by_name.item())
    with pytest.raises(TypeError, match="given= takes"):
        ds.treecorr.delta_theta("x", "y", given=3)
