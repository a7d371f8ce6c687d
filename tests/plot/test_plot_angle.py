"""What the wedge plot shows is measured off the Axes, and compared with the statistic."""

import io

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


def lines(ax, gid):
    return [line.get_xydata() @ [1, 1j] for line in ax.lines if line.get_gid() == gid]


def points(ax):
    (dots,) = (c for c in ax.collections if c.get_gid() == "points")
    return np.asarray(dots.get_offsets()) @ [1, 1j]


def widths(ax):
    return [np.angle(high / low, deg=True) % 360 for low, _, high in lines(ax, "wedge")]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"summary": "median"},
        {"summary": "median", "alpha": 0.1},
        {"summary": "min"},
        {"centres": "equation", "outside": "drop"},
        {"centres": "adaptive", "sign": -1},
        {"centres": -7},
        {"normalize": None, "division": False},
        {"normalize": "pooled", "increments": "raw"},
    ],
)
def test_the_wedge_is_as_wide_as_the_statistic(options):
    ds = tc.simulate(0.8, 6, n_obs=(2, 5), mean=(-6, 1), seed=1)
    ax, expected = ds.treecorr.plot.angle(**options), ds.treecorr.delta_theta(**options)
    assert widths(ax) == pytest.approx([expected.item()])
    assert len(points(ax)) == expected.n_used and f"{expected.item():.1f}°" in ax.get_title()
    assert ax.get_aspect() == 1


def test_points_side_points_and_ellipses_against_plain_arithmetic():
    ds = tc.simulate(0.8, seed=2)
    ax = ds.treecorr.plot.angle()
    steps = np.array([ds[v].values[1:] - ds[v].values[ds.parent.values[1:]] for v in "xy"])
    limit, clouds = stats.chi2(2).ppf(0.95), []
    for i in range(1, 7):
        own = stats.zscore(steps[:, ds.node_generation.values[1:] == i], axis=1)
        clouds.append(own + limit + 0.1 * sum(1 / j for j in range(1, i + 1)))
    expected = [1, 1j] @ np.hstack(clouds)
    np.testing.assert_allclose(np.sort(points(ax).imag), np.sort(expected.imag))

    polar = np.sort(np.angle(expected))
    (sides,) = lines(ax, "side points")
    np.testing.assert_allclose(np.sort(np.angle(sides)), [*polar[:7], *polar[-7:]])
    np.testing.assert_allclose(np.angle(lines(ax, "wedge")[0][0]), polar[:7].mean())

    for outline, own in zip(lines(ax, "ellipse"), clouds[2:], strict=True):
        gap = np.array([outline.real, outline.imag]) - own.mean(axis=1, keepdims=True)
        np.testing.assert_allclose((gap * np.linalg.solve(np.cov(own, ddof=0), gap)).sum(0), limit)


@pytest.mark.parametrize("model", [{}, {"tips_only": True}, {"n_obs": 3}])
def test_groups_that_cut_across_a_tree_each_get_their_wedge(model):
    ds = tc.simulate(0.7, 9, seed=3, **model)
    labels = np.random.default_rng(0).choice(np.array(["a", "b", "", None], object), 511)
    ds = ds.assign_coords(fate=("node", labels), branch_length=("node", np.ones(511)))
    expected = ds.treecorr.delta_theta(by="fate")
    assert expected.size == 2
    assert widths(ds.treecorr.plot.angle(by="fate")) == pytest.approx(expected.values)


def test_a_contrast_stands_twice():
    ds = tc.simulate(-0.8, tips_only=True, seed=1)
    ax = ds.assign_coords(branch_length=ds.node * 0 + 1.0).treecorr.plot.angle(sign="auto")
    assert len(points(ax)) == 126 and "63 contrasts" in ax.get_title()
    assert "negated" in ax.get_ylabel()


def test_an_outlier_does_not_shrink_the_picture():
    ds = tc.simulate(0.5, 12, seed=1)
    ds.x.values[-1] = 1e3
    ax = ds.treecorr.plot.angle()
    assert ax.get_xlim()[0] < 0 < ax.get_xlim()[1] < 15 < points(ax).real.max()
    assert [text.get_text() for text in ax.texts] == ["1 point beyond the frame"]


def test_a_deep_tree_gets_a_colour_bar_and_a_small_vector_file():
    ax = tc.simulate(0.99, 400, branching=1, lineages=20, seed=1).treecorr.plot.angle()
    assert len(lines(ax, "ellipse")) == 12 and len(ax.figure.axes) == 2
    ax.figure.savefig(file := io.BytesIO(), format="svg")
    assert file.tell() < 600_000


def test_given_axes_and_parts_left_out():
    _, (left, right) = pyplot.subplots(1, 2)
    plot = tc.simulate(0.5, seed=1).treecorr.plot
    assert plot.angle(ax=right, ellipses=False, side_points=False, legend=False) is right
    assert len(right.lines) == 1 and right.get_legend() is None and not left.has_data()


def test_text_stays_text():
    odd = "_$\\nosuch{$"
    ds = tc.simulate(0.5, lineages=2, seed=1).rename(x=odd)
    ds = ds.assign_coords({odd + "2": ("node", np.array([odd, "b"], object)[ds.lineage])})
    figure = ds.treecorr.plot.angle(odd, "y", by=odd + "2").figure
    figure.canvas.draw()
    assert sum(odd in text.get_text() for text in set(figure.findobj(Text))) == 3


def test_real_data(shared_data):
    ds = tc.read(shared_data / "ecoli" / "trackmate.xml")
    ax = ds.treecorr.plot.angle("AREA", "PERIMETER", division=False)
    assert widths(ax) == pytest.approx([9.98640946]) and len(points(ax)) == 381


@pytest.mark.parametrize(
    ("model", "options", "error", "message"),
    [
        ({"replicates": 2}, {}, tc.TreeDataError, r"isel\(replicate=0\)"),
        ({"lineages": 21}, {"by": "lineage"}, tc.TreeDataError, "room for 20 groups"),
        ({"lineages": 2, "std": 0}, {"by": "lineage"}, tc.TreeDataError, "No group"),
        ({}, {"x": "X", "y": "y"}, tc.TreeDataError, "Did you mean 'x'"),
        ({}, {"centers": "tables"}, TypeError, "Did you mean 'centres'"),
        ({}, {"ax": "left"}, ValueError, "one matplotlib Axes"),
    ],
)
def test_mistakes_open_no_figure(model, options, error, message):
    with pytest.raises(error, match=message):
        tc.simulate(0.5, seed=1, **model).treecorr.plot.angle(**options)
    assert not pyplot.get_fignums()
