"""`regress` on one value per cell, against a jackknife that fits anew."""

import numpy as np
import pytest
import xarray as xr
from forests import shuffled
from lineages import filmed, lives
from numpy.testing import assert_allclose
from scipy import stats

import treecorr_xr as tc
from treecorr_xr._stats.regression import regress


def cells(sizes, kept=0.9, seed=0):
    """Binary trees in which x and the residuals are inherited."""
    rng = np.random.default_rng(seed)
    tree = np.repeat(np.arange(len(sizes)), sizes)
    within = np.concatenate([(np.arange(size) - 1) // 2 for size in sizes])
    parent = np.where(within < 0, -1, within + (np.cumsum(sizes) - sizes)[tree])
    x, e = values = rng.normal(size=(2, len(parent)))
    for node in np.flatnonzero(parent >= 0):
        values[:, node] = kept * values[:, parent[node]] + (1 - kept**2) ** 0.5 * values[:, node]
    return tc.from_parents(parent, {"x": x, "y": 2 + 0.5 * x + e}, lineage=tree)


def test_equals_leaving_out_each_tree_and_fitting_anew():
    ds = cells([63, 31, 63, 1, 40, 63, 127, 63, 31, 50, 2])
    ds["x"] = ds.x.where(ds.node % 7 > 0)
    result, ds = regress(shuffled(ds), "y", "x", confidence=0.9), ds.dropna("node")
    x, y, tree = ds.x.values, ds.y.values, ds.lineage.values
    whole = np.polyfit(x, y, 1)[::-1]
    shifts = np.array([np.polyfit(x[tree != k], y[tree != k], 1)[::-1] for k in range(11)]) - whole
    assert_allclose(result.coefficient, whole)
    assert_allclose(result.covariance, shifts.T @ shifts * 10 / 11)
    share = np.bincount(tree, (x - x.mean()) ** 2) / np.sum((x - x.mean()) ** 2)
    t = stats.t(1 / np.sum(share**2) - 1, whole[1], result.std_error[1])
    assert_allclose([result.ci_low[1], result.ci_high[1]], t.interval(0.9))
    assert_allclose([result.pvalue[1], result.joint_pvalue[0]], 2 * t.cdf(0))
    assert (result.n_trees, result.attrs["data"], result.model) == (11, "cells", "independent")


def test_the_classical_interval_is_that_of_independent_cells():
    ds = cells([31] * 3)
    result, line = regress(ds, "y", "x", interval="classical"), stats.linregress(ds.x, ds.y)
    assert_allclose(result.std_error, [line.intercept_stderr, line.stderr])
    assert_allclose([result.pvalue[1], result.r_squared], [line.pvalue, line.rvalue**2])


def test_unequal_trees_are_cut_only_if_their_clades_are_independent():
    sizes = [255, 127, 7, 7, 7, 7]
    assert regress(cells(sizes), "y", "x").df[1] < 3
    assert regress(cells(sizes, kept=0), "y", "x").df[1] > 4


def test_only_the_selected_generations_count():
    ds = cells([31] * 8)
    result = regress(ds.sel(generation=[4]), "y", "x")
    last = ds.isel(node=ds.node_generation.values == 4)
    assert_allclose(result.coefficient[::-1], np.polyfit(last.x, last.y, 1))
    assert (result.n_dropped, result.n_trees, result.attrs["data"]) == (0, 8, "cells")


def test_a_series_is_sent_to_cycles():
    ds = tc.from_parents([-1, 0, 0], {"x": [[1.0, 2], [3, 4], [5, 7]], "y": [[1.0, 2]] * 3})
    for series in ds, ds.treecorr.flatten():
        with pytest.raises(tc.TreeDataError, match=r"'y' is a series.*cycles\(\)"):
            regress(series, "y", "x")


def test_a_model_for_tips_is_refused():
    with pytest.raises(tc.TreeDataError, match="model='ou' is for measurements on the tips"):
        regress(cells([31] * 8), "y", "x", model="ou")


def test_the_mother_machine_gives_the_adder(shared_data):
    path = shared_data / "mother_machine" / "glucose.txt"
    ds = tc.read(path, chain=True, lineage=["FOV_ID_ss", "channel_ID_ss"])
    result = regress(ds, "delta_s_ss", "s_b_um_ss")
    assert_allclose(result.coefficient, [2.4441, -0.1161], 0, 5e-5)
    reach = (result.ci_high - result.coefficient)[1]
    assert_allclose([reach, result.r_squared**0.5], [0.046, 0.083], 0, 5e-4)
    assert (result.n_trees, result.n_used) == (327, 12_592)


def test_groups_may_be_an_array():
    ds = cells([15] * 12)
    late = (ds.lineage > 5).rename("late")
    each = ds.treecorr.regress("y", "x", by=late).coefficient.sel(late=True)
    assert_allclose(each, regress(ds.isel(node=late), "y", "x").coefficient)


@pytest.mark.parametrize("n_trees", [1, 4])
def test_few_trees_are_cut_into_small_clades_only_if_those_are_independent(n_trees):
    assert regress(cells([511] * n_trees), "y", "x").df[1] < 4
    assert regress(cells([511] * n_trees, kept=0.1), "y", "x").df[1] > 4


def test_few_trees_that_differ_in_both_means_are_left_out_whole():
    ds = cells([127] * 4, kept=0)
    assert regress(ds, ds.y + ds.lineage % 2, "x").df[1] > 4
    assert regress(ds, ds.y + ds.lineage % 2, ds.x + ds.lineage // 2).df[1] <= 3


def test_a_treatment_of_too_few_trees_has_no_interval():
    def treated(n_trees, n_treated):
        ds = cells([31] * n_trees, kept=0)
        return regress(ds, "y", ["x", (ds.lineage < n_treated).rename("drug")])

    for counts in (4, 2), (12, 1):
        with pytest.warns(tc.TreeCorrWarning, match="The terms 'drug' have no interval"):
            result = treated(*counts)
        assert result.pvalue.isnull().values.tolist() == [False, False, True]
        assert result.coefficient.notnull().all() and result.joint_pvalue[1].isnull()
    df = treated(30, 3).df
    assert df.sel(term="drug") < 3 < 20 < df.sel(term="x")


def test_pieces_of_trees_are_left_out_with_their_lineage():
    ds = cells([15] * 8)
    expected = regress(ds.sel(generation=[3]), "y", "x").covariance
    assert_allclose(regress(ds.treecorr.tips(), "y", "x").covariance, expected)
    with pytest.raises(tc.TreeDataError, match="ancestors were selected away"):
        regress(ds.drop_vars("lineage").treecorr.tips(), "y", "x")
    one_of_each = ds.treecorr.subtree(np.arange(1, 120, 15))
    assert regress(one_of_each, "y", "x").n_trees == 8


def test_cells_that_the_movie_cuts_make_no_slope_after_a_mean_over_time():
    rng = np.random.default_rng(0)
    movie = filmed(lives(rng, founders=20, shape=1e6))
    age = movie.frame - movie.frame.max("time")
    age = age.where(movie.parent < 0, movie.time) + 60 * (movie.parent < 0)
    x, y = ((age / 60 + 0 * movie.frame + rng.normal(0, 0.1, (len(age), 1))) for _ in "xy")
    means = movie.assign(x=x, y=y).mean("time")
    assert xr.corr(means.x, means.y) > 0.6
    result = regress(means, "y", "x").sel(term="x")
    assert -0.3 < result.ci_low < 0 < result.ci_high < 0.3
    assert result.n_used == np.isin(means.node, means.parent)[means.parent >= 0].sum()
