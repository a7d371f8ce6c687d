"""Misplaced tips and a drift over the movie do not mislead the defaults."""

import numpy as np
import pytest
from forests import covered, shuffled
from kinds import KINDS, drifting, misplaced, species

from treecorr_xr._gaussian.misplacement import misplaced_share


def share_of(ds, mixing=((1, 0), (0, 1))):
    tips = np.flatnonzero(ds.x.notnull())
    values = np.column_stack([ds.x[tips], ds.y[tips]]) @ np.array(mixing)
    return misplaced_share(ds.parent.values, np.nan_to_num(ds.branch_length), tips, values)[0]


def test_the_share_tells_misplaced_tips_from_noise_whatever_the_correlation():
    rng = np.random.default_rng(1)
    wrong = misplaced(rng, 0.8, n_wrong=200, n_tips=2000)
    assert share_of(wrong) == pytest.approx(1 - 0.9**2, abs=0.07)
    assert share_of(wrong, [[1, 50], [-2, 3]]) == pytest.approx(share_of(wrong))
    on_true_trees = [share_of(species(rng, 0.8, n_tips=1000, noise=0.5)) for _ in range(20)]
    assert np.count_nonzero(on_true_trees) <= 8 and np.mean(on_true_trees) < 0.03


def test_misplaced_tips_make_no_link():
    rng = np.random.default_rng(2)
    drawn = [misplaced(rng, 0, n_wrong=300, n_tips=1000).treecorr for _ in range(20)]
    fits, slopes = [ds.fit() for ds in drawn], [ds.regress("y", "x").isel(term=1) for ds in drawn]
    assert sum(covered(fit, 0) for fit in fits) >= 18
    assert sum(covered(slope, 0) for slope in slopes) >= 18
    classical = [ds.regress("y", "x", interval="classical").isel(term=1) for ds in drawn]
    assert sum(covered(slope, 0) for slope in classical) < 13
    assert all("misplaced" in fit.description for fit in fits[:3])
    assert all("misplaced" in slope.description for slope in slopes[:3])


def test_the_allowance_does_not_depend_on_the_order_of_the_nodes():
    ds = misplaced(np.random.default_rng(3), 0.3, n_wrong=60, n_tips=300)
    fit, other = ds.treecorr.fit(), shuffled(ds).treecorr.fit("y", "x")
    assert float(other.ci_low) == pytest.approx(float(fit.ci_low), abs=5e-3)


@pytest.mark.parametrize("time", ["birth_time", "born", "dates", "clock"])
def test_a_drift_is_taken_out_however_the_times_are_given(time):
    ds = KINDS["cells with a daily rhythm"].draw(np.random.default_rng(4))
    births, ds = ds.birth_time.values, ds.drop_vars("birth_time")
    assert ds.treecorr.fit().ci_low > 0.3
    if time == "dates":
        time, births = "birth_time", np.datetime64("2020-01-01") + (60 * births).astype("m8[s]")
    if time == "clock":  # the time of division
        ends = births + 60
        ends[ds.parent[ds.parent >= 0]] = births[ds.parent >= 0]
        births = ends
    ds = ds.assign_coords({time: ("node", births)}).treecorr
    fit = ds.fit("x", "y")
    assert covered(fit, 0) and "the time of birth" in fit.description
    assert ds.screen(["x", "y"]).pvalue[0, 1] > 0.01
    assert ds.check("x", "y").found["trend"]
    assert ds.test("x", "y", n_resamples=39, seed=1).pvalue > 0.05


def test_times_of_birth_change_nothing_without_a_drift():
    ds = drifting(np.random.default_rng(5), 0.5, lambda time: 0)
    assert ds.treecorr.fit().rho == ds.drop_vars("birth_time").treecorr.fit().rho


def test_a_report_sees_the_inheritance_under_a_daily_rhythm():
    ds = drifting(np.random.default_rng(6), 0, lambda time: 2 * np.sin(20 * time))
    found = ds.treecorr.report("x", "y").table.estimate
    rows = ["memory_x", "memory_y", "sisters_x", "sisters_y"]
    np.testing.assert_allclose(found[rows], [0.5, 0.3, 0.25, 0.09], atol=0.12)


def test_a_screen_takes_the_phase_that_oscillators_keep_for_no_evidence():
    drawn = (KINDS["oscillators"].draw(np.random.default_rng(seed)) for seed in range(20))
    assert sum(ds.treecorr.screen(["x", "y"]).pvalue[0, 1] <= 0.05 for ds in drawn) <= 3
