"""The plots of a regression, a correlogram and a screen show the numbers of those statistics."""

import io

import genes
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

import treecorr_xr as tc
from treecorr_xr import _plot

ODD = r"_$\nosuch$"


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture
def cells():
    rng = np.random.default_rng(0)
    x, z, noise = rng.normal(size=(3, 60))
    kind = np.array([ODD, "b"], object)[np.arange(60) % 2]
    y = 1 + np.where(kind == "b", 2, -1) * x + 0.5 * z + noise
    ds = tc.from_parents(np.full(60, -1), {"x": x, "y": y, "z": z})
    return ds.assign_coords(kind=("node", kind))


def drawn(ax, gid):
    ax.figure.savefig(io.BytesIO())  # Text that was taken for mathtext would raise.
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def band_at(band, at):
    x, y = band.get_paths()[0].vertices.T
    return np.unique(y[x == at])


def test_the_line_and_band_are_those_of_the_textbook(cells):
    ax = _plot.regression(cells, "y", "x", interval="classical", confidence=0.9)
    x, y = cells.x.values, cells.y.values
    fit, (line,), (band,) = stats.linregress(x, y), drawn(ax, "fit"), drawn(ax, "band")
    np.testing.assert_allclose(drawn(ax, "points")[0].get_offsets().T, [x, y])
    np.testing.assert_allclose(line.get_ydata(), fit.intercept + fit.slope * line.get_xdata())
    t, end = stats.t(58).ppf(0.95), x.max()
    half = t * fit.stderr * np.sqrt(x.var() + (end - x.mean()) ** 2)
    np.testing.assert_allclose(band_at(band, end), line.get_ydata()[-1] + np.array([-half, half]))
    low, high = fit.slope - t * fit.stderr, fit.slope + t * fit.stderr
    assert ax.get_title() == f"slope {fit.slope:.2f} ({low:.2f} to {high:.2f}), 60 cells"


@pytest.mark.parametrize(("x", "by"), [(["kind", "x", ("x", "kind")], None), ("x", "kind")])
def test_each_level_has_its_line(cells, x, by):
    ax = _plot.regression(cells, "y", x, by=by)
    for k, (line, points) in enumerate(zip(drawn(ax, "fit"), drawn(ax, "points"), strict=True)):
        own = cells.x.values[k::2], cells.y.values[k::2]
        np.testing.assert_allclose(np.polyfit(*line.get_xydata().T, 1), np.polyfit(*own, 1))
        np.testing.assert_allclose(points.get_offsets().T, own)
    assert [text.get_text().split("\n")[0] for text in ax.get_legend().get_texts()] == [ODD, "b"]


def test_further_numbers_are_held_at_their_means(cells):
    ax, fit = _plot.regression(cells, "y", ["x", "z"]), cells.treecorr.regress("y", ["x", "z"])
    adjusted = cells.y - fit.coefficient.sel(term="z") * (cells.z - cells.z.mean())
    np.testing.assert_allclose(drawn(ax, "points")[0].get_offsets()[:, 1], adjusted)
    assert ax.get_ylabel() == "y, at the mean z"


def test_a_boolean_counts_as_0_and_1(cells):
    lines = [
        drawn(_plot.regression(cells, "y", ["x", flag]), "fit")[0].get_xydata()
        for flag in (cells.z > 0, 1.0 * (cells.z > 0))
    ]
    np.testing.assert_array_equal(*lines)


def test_a_factor_alone_and_residuals(cells):
    means = drawn(_plot.regression(cells, "y", "kind"), "fit")[0].get_ydata()
    np.testing.assert_allclose(means, [cells.y[k::2].mean() for k in range(2)])
    ax, fit = _plot.regression(cells, "y", "x", residuals=True), cells.treecorr.regress("y", "x")
    np.testing.assert_allclose(drawn(ax, "points")[0].get_offsets().T, [fit.fitted, fit.residual])


def test_the_lizards_show_the_published_slope(shared_data):
    folder = shared_data / "lizards"
    ds = tc.read(folder / "lepidosaur-tree.nex", traits=folder / "max_bf.csv")
    ax = _plot.regression(ds, np.log(ds.max_bf), np.log(ds.max_svl), interval="classical")
    assert ax.get_title() == "slope 2.59 (2.33 to 2.84), 156 tips, λ = 0.96"


def test_a_regression_without_one_picture_opens_no_figure(cells):
    with pytest.raises(tc.TreeDataError, match="no predictor"):
        _plot.regression(cells, "y", [])
    with pytest.raises(tc.TreeDataError, match="one value of 'gene'"):
        _plot.regression(cells.assign(y=cells.y.expand_dims(gene=2)), "y", "x")
    assert not pyplot.get_fignums()


def test_a_correlogram_has_a_curve_for_each_span_and_group():
    ds = tc.simulate(0.7, 4, n_obs=10, lineages=12, seed=1).rename(y=ODD)
    ds = ds.assign_coords(well=ds.lineage % 2)
    options = {"lags": [2, -2, 0], "span": [1, 3], "by": "well", "confidence": 0.8}
    ax, found = _plot.correlogram(ds, "x", ODD, **options), ds.treecorr.correlogram
    expected = found("x", ODD, **options).sortby("lag")
    curves = [line.get_ydata() for line in drawn(ax, "points")]
    np.testing.assert_allclose(curves, expected.r.values.reshape(4, 3))
    last = expected.isel(well=1, span=1, lag=2)
    np.testing.assert_allclose(band_at(drawn(ax, "band")[-1], 2), [last.ci_low, last.ci_high])
    assert ax.get_legend().get_texts()[1].get_text() == "0, span 3"

    ax = _plot.correlogram(ds, "x", ODD, lags=0, span=[1, 2, 8])
    expected = [[1, 2, 8], found("x", ODD, lags=0, span=[1, 2, 8]).r.values.ravel()]
    np.testing.assert_allclose(drawn(ax, "points")[0].get_xydata().T, expected)


@pytest.mark.parametrize(("n_genes", "shown"), [(12, 12), (60, 40)])
def test_the_heatmap_holds_the_screen(n_genes, shown):
    ds = genes.heritable(n_genes, np.random.default_rng(0), 0.6, n_cells=150)
    ds = ds.assign_coords(gene=[f"{ODD}{k}" for k in range(n_genes)])
    _, given = pyplot.subplots()
    ax = _plot.screen(ds, ax=given, threshold=0.01)
    assert ax is given and not drawn(ax, "none")
    names = [text.get_text() for text in ax.get_xticklabels()]
    expected = ds.treecorr.screen().sel(gene_x=names, gene_y=names)
    r = np.where(np.eye(shown), np.nan, expected.r)
    np.testing.assert_allclose(ax.images[0].get_array().filled(np.nan), r)
    dots = {tuple(at) for at in ax.collections[0].get_offsets().tolist()}
    assert dots == set(zip(*np.nonzero(expected.qvalue.values <= 0.01), strict=True))
    assert (np.abs(r.diagonal(1)) > 0.4).sum() == shown // 2  # Partners stand side by side.


def test_a_square_bends_the_line(cells):
    ax = _plot.regression(cells.assign(y=cells.x**2 + cells.z / 9), "y", ["x", cells.x**2])
    at, line = drawn(ax, "fit")[0].get_xydata().T
    curve = np.polyfit(cells.x, cells.x**2 + cells.z / 9, 2)
    np.testing.assert_allclose(line, np.polyval(curve, at))
    np.testing.assert_allclose(drawn(ax, "points")[0].get_offsets()[:, 1], cells.x**2 + cells.z / 9)
    assert ax.get_title() == "60 cells"


def test_a_small_groups_band_does_not_flatten_the_rest(cells):
    ax = _plot.regression(cells, "y", "x", by=(cells.node < 3).rename("few"), confidence=0.999)
    assert np.ptp(ax.get_ylim()) <= 2.01 * np.ptp(cells.y.values)


def test_a_large_slope_is_written_out(cells):
    title = _plot.regression(cells.assign(y=15000 * cells.x + 9 * cells.z), "y", "x").get_title()
    assert title.startswith(("slope 15,00", "slope 14,99"))


def test_labels_do_not_cover_each_other(cells):
    levels = ("node", [f"a long level {k % 12}" for k in range(60)])
    sizes = [400, *[3] * 8]
    forest = tc.concat([tc.from_parents([-1, *[0] * n]) for n in sizes])
    for ax, labels in [
        (_plot.regression(cells.assign_coords(kind=levels), "y", "kind"), "get_xticklabels"),
        (_plot.tree(forest), "get_yticklabels"),
    ]:
        ax.figure.draw_without_rendering()
        boxes = [text.get_window_extent().padded(-1.5) for text in getattr(ax, labels)()]
        assert len(boxes) > 2 and all(box.count_overlaps(boxes) == 1 for box in boxes)
