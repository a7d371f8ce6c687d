from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import xarray as xr
from angle import tested as shares
from forests import SHAPES, forest, phylogeny, shuffled
from scenarios import SCENARIOS, binary, series

import treecorr_xr as tc
from treecorr_xr import _threads as threads
from treecorr_xr._increments.differences import steps_of
from treecorr_xr._increments.options import AngleOptions
from treecorr_xr._increments.selection import select
from treecorr_xr._stats import run as running
from treecorr_xr._stats.angle import pair_matrix, resampling, sample
from treecorr_xr._stats.angle import test as angle_test


@pytest.mark.parametrize("name", [*SCENARIOS][1::2])
def test_a_true_null_is_rejected_about_as_often_as_stated(name):
    # 300 datasets give a standard error of 1.3%. benchmarks/angle.py has more, of every kind.
    rejected, covered = shares(SCENARIOS[name], 0, 300, 39, np.random.default_rng(1))
    assert 0.01 <= rejected <= 0.09
    assert 0.85 <= covered <= 0.995


@pytest.mark.parametrize("name", ["Gaussian", "series with AR(1) = 0.8", "tip-only Brownian"])
def test_a_strong_correlation_is_found(name):
    rejected, covered = shares(SCENARIOS[name], 0.9, 50, 39, np.random.default_rng(1))
    assert rejected > 0.85
    assert covered > 0.85


@pytest.mark.parametrize("levels", [2, 4])
def test_series_of_few_families(levels):
    draw = partial(series, levels=levels, frames=(20, 40), ar=0.5, division=4)
    assert 0.01 <= shares(draw, 0, 300, 19, np.random.default_rng(1))[0] <= 0.09
    strong = tc.simulate(0.9, levels, n_obs=(20, 40), damping="constant", seed=1)
    assert strong.treecorr.test(model="paper", seed=1).pvalue < 0.005


def test_steps_that_persist_from_mother_to_daughter():
    # Mirroring each family on its own, without joining it to its mother's, rejects about 20%.
    rng, parent = np.random.default_rng(1), binary(9)
    z = rng.standard_normal((2, len(parent), 150))
    for kept in (0.8, 1):  # first the steps, then their sums
        for node in range(1, len(parent)):
            z[:, node] += kept * z[:, parent[node]]
    dims = ("node", "replicate")
    ds = tc.from_parents(parent, {"x": (dims, z[0]), "y": (dims, z[1])})
    assert (ds.treecorr.test(model="paper", n_resamples=39, seed=1).pvalue <= 0.05).mean() <= 0.1


@pytest.mark.parametrize(
    "ds",
    [
        forest("binary", 1),
        forest("binary", 1, n=7, series=True),
        phylogeny("binary", 1),
        phylogeny("random", 1),
    ],
)
def test_a_seed_gives_one_result_on_any_number_of_cores(ds, monkeypatch):
    monkeypatch.setattr(sample, "_VALUES_AT_ONCE", 200)
    found = []
    for cores in (1, 2, 5):
        monkeypatch.setattr(threads, "cores", lambda cores=cores: cores)
        found.append(ds.expand_dims(copy=2).treecorr.test(model="paper", n_resamples=99, seed=1))
    assert found[0].identical(found[1])
    assert found[0].identical(found[2])
    assert found[0].isel(copy=0).equals(found[0].isel(copy=1))


@pytest.mark.parametrize("module", [angle_test, pair_matrix])
def test_progress_is_counted_and_an_interrupt_ends_the_work(module, monkeypatch):
    ds = tc.simulate(0.5, 8, replicates=40, seed=1)
    ds["x"] = ds.x.where((ds.node != 100) | (ds.replicate > 3))
    monkeypatch.setattr(sample, "_VALUES_AT_ONCE", 2000)
    monkeypatch.setattr(pair_matrix, "_VALUES", 2000)
    monkeypatch.setattr(threads, "cores", lambda: 2)
    counts, made, interrupt = [], [], False

    @contextmanager
    def progress(what, total, show=True):
        def advance(count):
            counts.append(count / total)
            if interrupt and len(counts) == 2:
                raise KeyboardInterrupt

        yield advance

    def watched(jobs):
        return threads.in_threads(made.append(job) or job for job in jobs)

    monkeypatch.setattr(module, "progress", progress)
    monkeypatch.setattr(module, "in_threads", watched)
    run = (
        partial(ds.treecorr.pairwise, "x")
        if module is pair_matrix
        else partial(ds.treecorr.test, model="paper", n_resamples=9)
    )
    result = run()
    assert sum(counts) == pytest.approx(1)
    assert max(counts) < 0.25
    assert len(made) > 20
    if module is pair_matrix:
        each = ds.assign(y=ds.x.isel(replicate=37)).treecorr.delta_theta()
        np.testing.assert_allclose(result[37], each, atol=1e-9)
    counts, made, interrupt = [], [], True
    with pytest.raises(KeyboardInterrupt):
        run()
    assert len(made) <= 6


def test_null_mean_is_the_mean_angle_of_independent_data():
    independent = tc.simulate(0, replicates=2000, seed=1).treecorr.delta_theta().mean()
    result = tc.simulate(0.6, replicates=40, seed=2).treecorr.test(
        model="paper", n_resamples=99, seed=1
    )
    assert float(result.null_mean.mean()) == pytest.approx(float(independent), abs=0.3)


@pytest.mark.parametrize("series", [False, True])
@pytest.mark.parametrize("shape", SHAPES)
def test_node_order_and_flattening_change_nothing(shape, series):
    ds = forest(shape, 3, series=series)
    options = {"model": "paper", "n_resamples": 49, "seed": 5, "normalize": "pooled"}
    result = ds.treecorr.test(**options)
    assert result.delta_theta == ds.treecorr.delta_theta(normalize="pooled")
    assert result.ci_low <= result.delta_theta <= result.ci_high
    xr.testing.assert_allclose(shuffled(ds).treecorr.test(**options), result)
    xr.testing.assert_allclose((3 * ds + 1e3).treecorr.test(**options), result)
    if series:
        xr.testing.assert_allclose(ds.treecorr.flatten().treecorr.test(**options), result)


@pytest.mark.parametrize(
    "ds",
    [
        tc.simulate(0.5, 5, lineages=4, seed=1),
        tc.simulate(0.5, 4, n_obs=12, seed=1),
        phylogeny("random", 1),
    ],
)
def test_the_default_ignores_offsets_units_and_the_order_of_nodes(ds):
    changed = shuffled(ds.assign(x=250 * ds.x - 7e3, y=ds.y / 30 + 2))
    results = (data.treecorr.test(n_resamples=49, seed=5) for data in (ds, changed))
    xr.testing.assert_allclose(*results, rtol=1e-4, atol=3e-3)


def test_a_very_large_group_is_sampled_whatever_the_chunks(monkeypatch):
    monkeypatch.setattr(running, "SAMPLE_SIZE", 600)
    ds = tc.simulate(0.9, 4, lineages=100, seed=1)
    options = {"model": "paper", "n_resamples": 19, "seed": 1}
    result = ds.treecorr.test(**options)
    assert (result.n_used, result.sample_size) == (40 * 14, 600)
    assert "random whole trees" in result.description
    xr.testing.assert_allclose(shuffled(ds).chunk(node=500).treecorr.test(**options), result)
    assert "sample_size" not in ds.treecorr.test(by="lineage", **options).attrs


def test_a_group_gets_the_result_that_it_gets_alone():
    ds = tc.simulate([0.1, 0.9], lineages=2, seed=1)
    both = ds.treecorr.test(model="paper", by="lineage", seed=3)
    for label in (0, 1):
        alone = ds.isel(node=(ds.lineage == label).values).treecorr.test(model="paper", seed=3)
        xr.testing.assert_allclose(both.sel(lineage=label).drop_vars("lineage"), alone)
    assert both.null_mean[0] != ds.treecorr.test(model="paper", by="lineage", seed=4).null_mean[0]


def test_the_sign_says_which_correlation_is_looked_for():
    ds = tc.simulate(-0.9, seed=1)
    assert ds.treecorr.test(model="paper", seed=1).pvalue > 0.9
    assert ds.treecorr.test(model="paper", seed=1, sign=-1).pvalue == 0.001
    either = ds.treecorr.test(model="paper", seed=1, sign="auto")
    default = ds.treecorr.test(seed=1)
    assert (either.pvalue, either.sign) == (default.pvalue, default.sign) == (0.001, -1)


@pytest.mark.parametrize("options", [{"sign": "auto"}, {"centres": "adaptive"}])
def test_choices_from_the_data_are_made_anew_in_each_resample(options):
    ds = tc.simulate(0, 6, replicates=100, seed=1)
    pvalue = ds.treecorr.test(model="paper", n_resamples=19, seed=1, **options).pvalue
    assert float(pvalue.mean()) == pytest.approx(0.525, abs=0.08)


def test_a_wider_level_gives_a_wider_interval():
    ds = phylogeny("binary", 1)
    narrow, wide = (
        ds.treecorr.test(model="paper", seed=1, confidence=level) for level in (0.5, 0.99)
    )
    assert wide.ci_low < narrow.ci_low < narrow.ci_high < wide.ci_high


def test_a_group_with_nothing_is_nan():
    ds = tc.simulate(0.5, lineages=2, seed=1)
    result = ds.where(ds.lineage == 0).treecorr.test(model="paper", by="lineage", n_resamples=9)
    assert result.n_used.values.tolist() == [126, 0]
    assert result.isel(lineage=0).notnull().to_dataarray().all()
    assert result.isel(lineage=1).isnull().to_dataarray().all()


@pytest.mark.parametrize(
    "options", [{"n_resamples": 0}, {"n_resamples": 9.5}, {"confidence": 95}, {"seed": -1}]
)
def test_bad_options_are_named(options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        tc.simulate(0.5, seed=1).treecorr.test(**options)


def test_values_that_are_not_inherited_in_a_small_tree():
    """Mirroring alone rejects 8% of these, as it cuts most ties between mother and daughter."""
    x, y = np.random.default_rng(0).standard_normal((2, 31, 600))
    ds = tc.from_parents(
        (np.arange(31) - 1) // 2, {"x": (("node", "k"), x), "y": (("node", "k"), y)}
    )
    assert (
        0.02
        < (ds.treecorr.test(model="paper", n_resamples=39, seed=0).pvalue <= 0.05).mean()
        < 0.06
    )


def test_the_null_is_widened_by_the_covariance_that_its_pieces_lose():
    parent, options = binary(7), AngleOptions("pooled")
    values = np.random.default_rng(0).standard_normal((2, len(parent), 300))
    ds = tc.from_parents(
        parent, {k: (("node", "one"), v) for k, v in zip("xy", values, strict=True)}
    )
    steps = steps_of(select(ds, "xy", options).load(), options, kinship=True)
    samples = [sample.Sample.of(steps, k, 0, options) for k in range(300)]
    # Nothing is inherited, so the increments' covariance follows from their two ends.
    one = samples[0].sorted("generation", "family", "age", "cell")
    ends = np.eye(len(parent))[one.columns["cell"]] - np.eye(len(parent))[one.columns["family"]]
    products, piece = (ends @ ends.T) ** 2, resampling._pieces(one)
    truth = products.sum() / products[piece[:, None] == piece].sum()
    found = np.mean([resampling.widening(one) ** 2 for one in samples])
    assert found - 1 == pytest.approx(truth - 1, rel=0.15)
