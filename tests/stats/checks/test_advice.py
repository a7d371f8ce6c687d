"""A user who follows the warnings ends at the truth, or is told why there is none."""

import numpy as np
import pytest
from advice import fitted, followed, misses, real_pairs
from kinds import CELLS, CLEAN, KINDS, SERIES, adder, movie, pairs, species, wells
from scipy import signal

import treecorr_xr as tc
from treecorr_xr._stats.checks import time_scale

pytestmark = pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")


def paths(name, n=3):
    _, draw, options = KINDS[name]
    rng = np.random.default_rng(2)
    return [followed(draw(rng), options) for _ in range(n)]


def kinds_of(path):
    return [warning.kind for _, said in path for warning in said]


@pytest.mark.parametrize(
    ("name", "check", "option"),
    [
        ("adder", "reverting", "reverting"),
        ("x passes into y", "reverting", "reverting"),
        ("fast, slow, noisy", "reverting", "noise"),
        ("cells with noise", "noise", "noise"),
        ("default damping", "damping", "damping"),
        ("pulses at mid-life", "trend", "given"),
        ("tips, shared trend", "trend", "given"),
        ("tips, 4% noise", "noise", "noise"),
        ("noise grows with the value", "noise", "noise"),
        ("two tracks swap", "outliers", "damping"),
    ],
)
def test_the_remedies_lead_to_the_truth(name, check, option):
    truth, ends = KINDS[name].truth, paths(name)
    first, last = (np.mean([path[k][0].rho for path in ends]) for k in (0, -1))
    assert abs(last - truth) < 0.08 < abs(first - truth)
    for path in ends:
        assert check in kinds_of(path)
        assert path[-1][0].attrs[option]


@pytest.mark.parametrize(
    "name", ["y is 3 frames late", "y is smoothed", "y is interpolated", "y matures slowly"]
)
def test_a_filtered_reporter_is_sent_to_the_correlogram(name):
    for path in paths(name):
        (warning,) = [own for own in path[-1][1] if own.kind == "time_scale"]
        assert "correlogram(" in str(warning)


def test_an_adder_is_never_sent_to_noise():
    for path in paths("adder", 5):
        assert "noise" not in kinds_of(path)


def test_test_and_compare_say_that_reversion_misleads_them():
    ds = adder(np.random.default_rng(0))
    with pytest.warns(tc.TreeCorrWarning, match="The angle misleads as much as ρ does"):
        ds.treecorr.test("x", "y", n_resamples=9, sign="auto")
    with pytest.warns(tc.TreeCorrWarning, match="Dataset b: The steps depend on the values"):
        tc.compare(ds, ds, "x", "y", **CELLS)


def test_an_estimate_at_the_boundary_names_its_cause():
    fit, said = fitted(adder(np.random.default_rng(0)), CELLS | {"noise": True})
    assert abs(fit.rho) > 0.98
    assert any(own.options.get("reverting") for own in said)


def test_logarithms_are_advised_and_no_other_damping():
    said = paths("noise grows with the value", 1)[0][0][1]
    assert said[0].figures["logarithms"] == ["x", "y"]
    assert "damping" not in [own.kind for own in said]


def test_a_slow_trend_under_noise_is_found():
    rng = np.random.default_rng(1)
    ds = movie(rng, 0, noise=4, trees=12)
    ds = ds + 6 * np.sin(ds.time / 7)
    path = followed(ds, SERIES | {"noise": True})
    assert kinds_of(path)[0] == "trend"
    assert misses(path[0][0], 0) and not misses(path[-1][0], 0)


def test_clean_walks_pass():
    rng = np.random.default_rng(3)
    said = [fitted(draw(rng), options)[1] for _, draw, options in [*CLEAN.values()] * 4]
    assert sum(map(bool, said)) <= 2


def test_real_series_end_without_the_correlation_that_their_faults_feign(shared_data):
    pairs = {name: rest for name, *rest in real_pairs(shared_data)}
    for name in ["mother_machine: s_b_um_ss, delta_s_ss", "realtrace: length, gfp"]:
        path = followed(*pairs[name])
        assert any(misses(fit, 0) for fit, _ in path)
        assert not path[-1][1] and not misses(path[-1][0], 0)


def channels(rng, k, n, *, adding):
    """Lines of mothers and single daughters: adders, or independent walks."""
    parent = np.where(np.arange(k * n) % n, np.arange(k * n) - 1, -1)
    x, y = rng.standard_normal((2, k, n))
    if adding:
        x, y = 1 + 0.03 * x, 1 + 0.15 * y
        for cell in range(1, n):
            x[:, cell] *= (x[:, cell - 1] + y[:, cell - 1]) / 2
    else:
        x, y = x.cumsum(1), y.cumsum(1)
    return tc.from_parents(parent, {"x": x.ravel(), "y": y.ravel()})


@pytest.mark.parametrize("k", [1, 2])
def test_generations_of_one_or_two_cells_are_checked_too(k):
    rng = np.random.default_rng(0)
    path = followed(channels(rng, k, 300 // k, adding=True), CELLS)
    assert kinds_of(path) == ["reverting"]
    assert path[0][0].rho < -0.4 and not misses(path[-1][0], 0)
    clean = [fitted(channels(rng, k, 300 // k, adding=False), CELLS)[1] for _ in range(60)]
    assert sum(map(bool, clean)) <= 3


def test_a_few_like_steps_at_the_start_of_a_line_are_no_fading_correlation():
    x, y = np.random.default_rng(1).standard_normal((2, 300))
    y[:16] = 0.75 * x[:16] + 0.66 * y[:16]
    ds = tc.from_parents(np.arange(300) - 1, {"x": x.cumsum(), "y": y.cumsum()})
    (constant, said), fading = fitted(ds, CELLS), fitted(ds, {})[0]
    assert 3 < fading.loglik - constant.loglik < 7 and fading.rho > 0.9
    assert not said


def test_a_report_on_one_channel_has_an_angle():
    table = channels(np.random.default_rng(0), 1, 200, adding=False).treecorr.report().table
    assert table.estimate.notna().all() and "normalize='pooled'" in table.call["angle"]


def individuals(rng, rho, **process):
    """Four of each species, which deviate from it a third as much as the species differ."""
    ds = species(rng, rho, **process)
    tips = np.flatnonzero(ds.x.notnull()).repeat(4)
    seen = {k: ds[k].values[tips] + rng.normal(0, ds[k].std() / 3, len(tips)) for k in "xy"}
    values = {k: np.r_[np.nan * ds[k], own] for k, own in seen.items()}
    lengths = np.r_[ds.branch_length, 0 * tips]
    return tc.from_parents(np.r_[ds.parent, tips], values, branch_length=lengths)


@pytest.mark.parametrize("pull", [0, 12])
def test_individuals_are_sent_to_noise_and_never_away_from_it(pull):
    rng = np.random.default_rng(0)
    ends = [followed(individuals(rng, 0.8, pull=pull), {}) for _ in range(4)]
    for path in ends:
        assert kinds_of(path)[0] == "noise" and not path[-1][1]
        assert all(fit.attrs["noise"] for fit, _ in path[1:])
    first, last = (np.mean([path[k][0].rho for path in ends]) for k in (0, -1))
    assert abs(last - 0.8) < 0.05 < abs(first - 0.8)
    assert all(path[-1][0].attrs["reverting"] == bool(pull) for path in ends)


def test_a_report_uses_the_individuals():
    table = individuals(np.random.default_rng(0), 0.8).treecorr.report().table
    assert "noise=True" in table.call["rho"]
    assert table.ci_low["rho"] < 0.8 < table.ci_high["rho"]


def test_a_report_says_when_errors_cannot_be_told_from_what_is_not_inherited():
    report = species(np.random.default_rng(0), 0.5, pull=1e4).treecorr.report()
    assert report.table.estimate["rho"] == pytest.approx(0.5, abs=0.15)
    assert any("any such error is in ρ" in text for text in report.caveats)


def test_trees_of_unequal_height_have_no_dated_tips():
    rng = np.random.default_rng(0)
    first, second = species(rng, 0.5), species(rng, 0.5)
    ds = tc.concat([first, second.assign_coords(branch_length=2 * second.branch_length)])
    assert "date" not in ds.treecorr.report().table.call["rho"]


def test_dates_are_taken_out_of_lazy_tips():
    ds = species(np.random.default_rng(0), 0, trend=4)
    lazy = ds.chunk(node=100).treecorr.fit(given="date").compute()
    assert lazy.rho == pytest.approx(ds.treecorr.fit(given="date").rho.item())


def test_where_both_show_the_likelier_of_noise_and_reversion_is_advised(shared_data):
    ds = tc.read(
        shared_data / "mother_machine/glucose.txt",
        chain=True,
        lineage=["FOV_ID_ss", "channel_ID_ss"],
    )
    ds = ds.rename(elongation_rate_ss="x", s_b_um_ss="y")
    assert [own.kind for own in fitted(ds, CELLS)[1]] == ["reverting"]


def test_a_report_by_tree_does_not_advise_what_it_has():
    ds = tc.concat([species(np.random.default_rng(0), 0.5, n_tips=40)] * 3)
    assert not [text for text in ds.treecorr.report(by="lineage").caveats if "by=" in text]


@pytest.mark.parametrize("span", [1, 4, 16])
def test_the_implied_correlation_over_a_span_is_that_of_a_long_series(span):
    rng, memory = np.random.default_rng(0), np.array([0.6, 0.9])
    steps = pairs(rng, 0.7, 200_000).T
    true = np.array([signal.lfilter([1], [1, -k], v) for k, v in zip(memory, steps, strict=True)])
    seen = true + rng.standard_normal(true.shape)
    implied = time_scale._over(span, np.diag(memory), np.cov(steps), np.eye(2), np.cov(true))
    assert implied == pytest.approx(np.corrcoef(seen[:, span:] - seen[:, :-span])[0, 1], abs=0.01)


def test_dated_tips_without_a_trend_rarely_show_one():
    rng = np.random.default_rng(0)
    tables = [species(rng, 0.5, dated=True, n_tips=40).treecorr.check() for _ in range(50)]
    assert sum(not own.evidence["trend"].startswith("No sign") for own in tables) <= 1


def test_trees_with_their_own_means_are_not_sent_to_noise():
    ends = [followed(wells(np.random.default_rng(seed), 0.5, 1.5), CELLS) for seed in range(4)]
    assert {kind for path in ends for kind in kinds_of(path)} == {"reverting"}
    assert np.mean([path[-1][0].rho for path in ends]) == pytest.approx(0.5, abs=0.03)
    misled, said = fitted(wells(np.random.default_rng(0), 0.5, 1.5), CELLS | {"noise": True})
    assert misses(misled, 0.5)
    assert any(own.options.get("noise") is False for own in said)


def test_a_report_gives_each_tree_its_mean():
    report = wells(np.random.default_rng(0), 0, 3).treecorr.report()
    assert "given='lineage'" in report.table.call["rho"]
    assert report.table.ci_low["rho"] < 0 < report.table.ci_high["rho"]


def test_without_labels_each_tree_is_a_lineage():
    ds = wells(np.random.default_rng(0), 0, 3)
    labelled = ds.assign_coords(lineage=("node", (ds.node.values // 63).astype(str)))
    bare, own = (fitted(d, {"reverting": True, "given": "lineage"})[0] for d in (ds, labelled))
    assert bare.rho == pytest.approx(own.rho.item(), abs=1e-6)
    coarse = ds.assign_coords(lineage=("node", (ds.node.values // 378).astype(str)))
    (said,) = fitted(coarse, CELLS | {"reverting": True, "given": "lineage"})[1]
    assert "Give each tree a label of its own" in str(said)


def test_noise_beside_reversion_is_named_even_where_it_cannot_be_sized():
    ds = KINDS["reverting cells, much noise"].draw(np.random.default_rng(0))
    fit, said = fitted(ds, CELLS | {"reverting": True})
    assert fit.ci_high < 0.5 and [own.kind for own in said] == ["noise"]
    known = {"reverting": True, "errors": ("se", "se")}
    fit, said = fitted(ds.assign(se=1 + 0 * ds.x), CELLS | known)
    assert not (misses(fit, 0.5) or said)
    assert "ρ includes any measurement error" in str(ds.treecorr.report())


def test_a_warning_quotes_the_plain_fit_even_where_one_variable_inherits_nothing(shared_data):
    ds, options = {name[:6]: rest for name, *rest in real_pairs(shared_data)}["mother"]
    fit, (said,) = fitted(ds, options)
    assert said.figures["before"] == pytest.approx(fit.rho.item(), abs=0.01)
