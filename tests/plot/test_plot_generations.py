"""What the plot by generation shows is read off the Axes, and compared with scipy."""

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.text import Text
from scipy import stats

import treecorr_xr as tc


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_points_and_bars_are_those_of_scipy():
    ds = tc.simulate(0.8, increments="raw", seed=1)
    ax = ds.treecorr.plot.generations(increments="raw", confidence=0.9)
    found = [stats.pearsonr(*(ds[v][ds.node_generation == i] for v in "xy")) for i in range(2, 7)]
    (points,), (bars,), (few,) = (drawn(ax, gid) for gid in ("points", "bars", "few"))
    np.testing.assert_allclose(points.get_xydata().T, [range(2, 7), [r.statistic for r in found]])
    ends = np.array(bars.get_segments())[..., 1]
    np.testing.assert_allclose(ends, [r.confidence_interval(0.9) for r in found])
    assert few.get_xdata().tolist() == [0, 1]
    assert f"pooled r = {stats.pearsonr(ds.x, ds.y)[0]:.2f}" in legend(ax)
    assert ax.get_xticklabels()[-1].get_text() == "6\n(64)"


@pytest.mark.parametrize(
    ("damping", "f"),
    [
        ("exponential", lambda i, rho: -(abs(rho) ** i)),
        ("linear", lambda i, rho: rho * (1 - (i - 1) / 8)),
        (lambda i, rho: rho / i**0.2, lambda i, rho: rho / i**0.2),
    ],
)
def test_the_curve_and_its_band_are_the_fit(damping, f):
    ds = tc.simulate(-0.8, 9, damping=damping, seed=1)
    ax = ds.treecorr.plot.generations(damping=damping)
    fit = ds.treecorr.fit(model="paper", damping=damping)
    (curve,), (band,), i = drawn(ax, "fit"), drawn(ax, "band"), np.arange(1, 9)
    np.testing.assert_allclose(curve.get_xydata().T, [i, f(i, fit.rho.item())])
    at, height = band.get_paths()[0].vertices.T
    ends = [f(8, fit.ci_low.item()), f(8, fit.ci_high.item())]
    np.testing.assert_allclose(np.unique(height[at == 8]), ends)
    assert f"ρ = {fit.rho.item():.2f}" in legend(ax)[-1]


def test_each_group_has_its_curve_and_one_without_data_has_none():
    ds = tc.simulate([0.3, 0.5, 0.95], 8, lineages=3, seed=1)
    ds = ds.where(ds.lineage != 1)
    ax = ds.treecorr.plot.generations(by="lineage")
    first = [curve.get_ydata()[0] for curve in drawn(ax, "fit")]
    np.testing.assert_allclose(first, ds.treecorr.fit(model="paper", by="lineage").rho[[0, 2]])
    assert [text[:2] for text in legend(ax)] == ["0:", "2:"]


def test_contrasts_are_one_point_on_a_level_line():
    ds = tc.simulate(0.8, tips_only=True, damping="constant", seed=1)
    ax = ds.assign_coords(branch_length=ds.node * 0 + 1.0).treecorr.plot.generations()
    (point,), (curve,) = drawn(ax, "points"), drawn(ax, "fit")
    assert curve.get_ydata() == pytest.approx([point.get_ydata().item()] * 2, abs=1e-6)
    assert "contrasts" in ax.get_xlabel()


def test_given_axes_and_no_fit():
    _, (left, right) = pyplot.subplots(1, 2)
    plot = tc.simulate(0.5, seed=1).treecorr.plot
    assert plot.generations(ax=right, damping=None, legend=False) is right
    assert drawn(right, "points") and not drawn(right, "fit") and not left.has_data()


def test_text_stays_text():
    odd = "_$\\nosuch{$"
    ds = tc.simulate(0.5, lineages=2, seed=1).rename(x=odd)
    ds = ds.assign_coords({odd + "2": ("node", np.array([odd, "b"], object)[ds.lineage])})
    figure = ds.treecorr.plot.generations(odd, "y", by=odd + "2").figure
    figure.canvas.draw()
    assert sum(odd in text.get_text() for text in set(figure.findobj(Text))) == 3


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ({"replicates": 2}, {}, tc.TreeDataError, r"isel\(replicate=0\)"),
        ({"lineages": 21}, {"by": "lineage"}, tc.TreeDataError, "room for 20 groups"),
        ({"lineages": 2, "std": 0}, {"by": "lineage"}, tc.TreeDataError, "No group"),
        ({}, {"damping": "cubic"}, ValueError, "damping must be"),
        ({}, {"confidence": 95}, ValueError, "between 0 and 1"),
        ({}, {"tau": 1}, TypeError, "no option 'tau'"),
    ],
)
def test_mistakes_open_no_figure(model, options, error, message):
    with pytest.raises(error, match=message):
        tc.simulate(0.5, seed=1, **model).treecorr.plot.generations(**options)
    assert not pyplot.get_fignums()
