"""`given="phase"`, a column `age` that counts frames, and the dates of tips."""

import kinds
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.interpolate import BSpline

import treecorr_xr as tc

INSIDE = {"division": False, "normalize": "pooled"}


def pulses(seed=0, rho=0, **shape):
    return kinds.with_course(np.random.default_rng(seed), rho, kinds.pulse, **shape)


def r(ds, given, **options):
    return ds.treecorr.pearson("x", "y", given=given, **INSIDE | options).r.values


@pytest.mark.parametrize("more", [[], ["z"], ["clock"]])
def test_equals_least_squares_on_a_dense_basis(more):
    ds = pulses()
    ds["z"] = ds.x + ds.y + 5 * np.random.default_rng(1).standard_normal(ds.x.shape)
    inner = (ds.time.values < ds.n_obs.values[:, None])[:, 1:]
    phase = np.minimum(ds.time.values / (ds.n_obs.values[:, None] - 1), 1)
    basis = BSpline(np.arange(-3, 28) / 24, np.eye(27), 3)(phase)
    frame = ds.clock.values[:, 1:][inner]
    columns = [np.diff(basis, axis=1)[inner], np.ones(inner.sum())]
    columns += [np.diff(ds.z)[inner]] * ("z" in more)
    columns += [frame[:, None] == np.unique(frame)] * ("clock" in more)
    design = np.column_stack(columns)
    steps = np.column_stack([np.diff(ds[name])[inner] for name in "xy"])
    left = steps - design @ np.linalg.lstsq(design, steps)[0]
    assert r(ds, ["phase", *more]) == pytest.approx(np.corrcoef(left.T)[0, 1], abs=1e-5)
    # Each column of the basis takes a degree of freedom from the likelihood ratio.
    fit = ds.expand_dims("one").treecorr.fit(
        "x",
        "y",
        model="paper",
        given=["phase", *more],
        damping="constant",
        interval="profile",
        **INSIDE,
    )
    df = len(left) - np.linalg.matrix_rank(design) + 1
    ratio = -df * np.log1p(-(fit.rho.item() ** 2))
    assert stats.chi2.isf(fit.pvalue.item(), 1) == pytest.approx(ratio, rel=2e-3)


@pytest.mark.parametrize("rho", [0, 0.6])
@pytest.mark.parametrize("cut", [False, True])
def test_gives_the_truth_where_age_does_not(rho, cut):
    ds = pulses(rho=rho, cut=cut)
    assert r(ds, "age") > 0.65
    assert r(ds, "phase") == pytest.approx(rho, abs=0.06)
    assert r(ds, "phase", division=True) == pytest.approx(rho, abs=0.06)


def test_cut_cells_are_dropped_and_counted():
    ds = pulses(cut=True)
    last = ~np.isin(ds.node, ds.parent)
    result = ds.treecorr.pearson(given="phase", division=False)
    assert result.n_dropped == (ds.n_obs[last] - 1).sum()


def test_a_steady_growth_and_a_halving_are_no_course():
    ds = pulses()
    grown = ds + 3 * ds.clock - 90 * ds.node_generation
    for division in (False, True):
        assert r(grown, "phase", division=division) == pytest.approx(
            r(ds, "phase", division=division), abs=1e-3
        )


def test_groups_batches_chunks_and_flat_data_agree():
    ds = pulses()
    ds = ds.assign_coords(half=ds.node // 45)
    grouped = r(ds, "phase", by="half")
    for half in (0, 1):
        assert grouped[half] == pytest.approx(r(ds.isel(node=ds.half == half), "phase"), abs=1e-6)
    np.testing.assert_allclose(r(ds.chunk(node=20), "phase", by="half"), grouped)
    both = ds.assign(y=xr.concat([ds.y, -ds.y.where(ds.time != 7)], "kind"))
    np.testing.assert_allclose(
        r(both, "phase"), [r(both.isel(kind=k), "phase") for k in (0, 1)], atol=1e-6
    )
    assert r(ds.treecorr.flatten(), "phase") == pytest.approx(r(ds, "phase"), abs=1e-6)


def test_ratios_raw_values_and_uneven_frames():
    ds = pulses()
    assert abs(r(np.exp(ds / 100), "phase", increments="ratio")) < 0.06
    steps = kinds.with_course(np.random.default_rng(0), 0, kinds.pulse, memory=(0, 0))
    assert abs(r(steps, "phase", increments="raw")) < 0.06
    even = kinds.movie(np.random.default_rng(0), 0, lives=(30, 30))
    clock = np.random.default_rng(0).uniform(0.2, 3, even.x.shape).cumsum(1)
    share = (clock - clock[:, :1]) / np.ptp(clock, axis=1, keepdims=True)
    uneven = even.assign({name: even[name] + 20 * np.sin(6 * share) for name in "xy"})
    assert abs(r(uneven.assign_coords(clock=(even.x.dims, clock)), "phase")) < 0.06


def test_fit_and_test_take_it():
    ds = pulses(rho=0.6, noise=0.7).treecorr
    fit = ds.fit(given="phase", division=False, damping="constant", noise=True)
    assert fit.ci_low < 0.6 < fit.ci_high < 0.75
    assert pulses().treecorr.test(given="phase", n_resamples=39, seed=1, sign="auto").pvalue > 0.05


def test_needs_series():
    with pytest.raises(tc.TreeDataError, match="given='phase' needs a series"):
        kinds.adder(np.random.default_rng(0)).treecorr.pearson(given="phase")


def test_a_column_that_counts_frames_is_the_age():
    ds = pulses()
    hours = (ds.time / 12 + 0 * ds.x).round(2).transpose(*ds.x.dims)
    for own in (ds.assign(age=hours), ds.assign(age=hours).treecorr.flatten()):
        assert r(own, "age") == pytest.approx(r(ds, "age"))
    other = ds.x + np.random.default_rng(1).standard_normal(ds.x.shape)
    for name in ("age", "phase"):
        assert r(ds.assign({name: other}), name) == r(ds.assign(z=other), "z")


def test_on_tips_the_date_is_the_clock_or_the_depth():
    ds = kinds.species(np.random.default_rng(0), 0, trend=4)
    depth = ds.branch_length.values.copy()
    for node, parent in enumerate(ds.parent.values[1:], 1):
        depth[node] += depth[parent]

    def fit(own, given):
        return own.treecorr.pearson("x", "y", given=given).r.item()

    assert fit(ds, None) > 0.5 > 0.2 > abs(fit(ds, "date"))
    assert fit(ds, "date") == pytest.approx(fit(ds.assign(z=("node", depth)), "z"))
    dated = ds.assign_coords(clock=("node", depth**2))
    assert fit(dated, "date") == pytest.approx(fit(ds.assign(z=("node", depth**2)), "z"))
    with pytest.raises(tc.TreeDataError, match="are of one date"):
        fit(kinds.species(np.random.default_rng(0), 0), "date")
    with pytest.raises(tc.TreeDataError, match="is for values on tips"):
        fit(pulses(), "date")
