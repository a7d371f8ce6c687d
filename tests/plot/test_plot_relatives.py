"""The plot of relatives shows the numbers of `relatives`."""

import numpy as np
import pytest
from lineages import inherited
from matplotlib import pyplot

import treecorr_xr as tc
from treecorr_xr import _plot
from treecorr_xr._stats.relatives import relatives


@pytest.fixture
def ds():
    yield inherited(2, np.random.default_rng(0), trees=10, levels=4, twist="two")[0]
    pyplot.close("all")


def drawn(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def test_points_bars_and_crosses(ds):
    ds = ds.isel(replicate=0)
    ax, result = _plot.relatives(ds, "x", confidence=0.8), relatives(ds, "x", confidence=0.8)
    np.testing.assert_allclose(drawn(ax, "points")[0].get_ydata(), result.r)
    ends = np.array(drawn(ax, "bars")[0].get_segments())[..., 1]
    np.testing.assert_allclose(ends.T, [result.ci_low, result.ci_high])
    mother, sisters = result.r.values[:2]
    assert drawn(ax, "expected")[0].get_ydata().tolist() == [mother**2 * sisters, mother**2]
    assert ax.get_xticklabels()[1].get_text() == "sisters\n(70)"


def test_groups_keep_their_text(ds):
    ds = ds.isel(replicate=0).assign_coords(well=("node", np.repeat([r"$\a$", "_b"], 75)))
    ax = _plot.relatives(ds, "x", "y", by="well")
    ax.figure.canvas.draw()
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"$\a$", "_b"]
    expected = relatives(ds, "x", "y", by="well").r
    np.testing.assert_allclose([line.get_ydata() for line in drawn(ax, "points")], expected)
    assert not drawn(ax, "expected")


def test_further_dims_are_refused(ds):
    with pytest.raises(tc.TreeDataError, match="one value of 'replicate'"):
        _plot.relatives(ds, "x")
