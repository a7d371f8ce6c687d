import io

import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm

import treecorr_xr as tc


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def coloured(ax):
    (lines,) = (
        c for c in ax.collections if isinstance(c, LineCollection) and c.get_array() is not None
    )
    return lines


def strokes(ds, var=None, **options):
    """Map each value drawn to its (left, right, row)."""
    lines = coloured(ds.treecorr.plot.tree(var, **options))
    pairs = zip(lines.get_array(), lines.get_segments(), strict=True)
    return {float(value): (a[0], b[0], a[1]) for value, (a, b) in pairs}


def cherry(**more):
    return tc.from_parents([-1, 0, 0, 1, 1], {"x": [0.0, 1, 2, 3, 4]}, **more)


def test_one_value_per_node_goes_by_generation():
    assert strokes(cherry()) == {
        0: (-0.5, 0.5, 1.25),
        1: (0.5, 1.5, 0.5),
        2: (0.5, 1.5, 2),
        3: (1.5, 2.5, 0),
        4: (1.5, 2.5, 1),
    }


def test_series_follow_the_clock_or_are_counted():
    ds = tc.from_parents([-1, 0, 0], {"x": [[1, 2], [3], [4, 5]]}, clock=[[10, 20], [30], [30, 60]])
    by_clock = {1: (0, 10, 0.5), 2: (10, 20, 0.5), 3: (20, 30, 0), 4: (20, 30, 1), 5: (30, 60, 1)}
    counted = {1: (0, 1, 0.5), 2: (1, 2, 0.5), 3: (2, 3, 0), 4: (2, 3, 1), 5: (3, 4, 1)}
    assert strokes(ds) == strokes(ds.isel(time=[1, 0]).transpose("time", ...)) == by_clock
    assert strokes(ds, along="observation") == strokes(ds.drop_vars("clock")) == counted
    ages = ds.assign_coords(clock=ds.clock - ds.clock.min("time"))
    assert strokes(ages) == counted
    hours = ds.assign_coords(clock=ds.clock * np.timedelta64(60, "m"))
    assert strokes(hours) == by_clock
    dates = hours.assign_coords(clock=hours.clock + np.datetime64("1970-01-01"))
    assert strokes(dates)[5] == pytest.approx((30 / 24, 60 / 24, 1))


def test_a_phylogeny_with_values_at_the_tips_only():
    ds = cherry(branch_length=[np.nan, 3, 5, 2, 0], name=["", "", "c", "a", "b"])
    ds = ds.where(ds.x > 1)
    assert strokes(ds) == {2: (0, 5, 2), 3: (3, 5, 0), 4: (3, 3, 1)}
    ax = ds.treecorr.plot.tree()
    dots, strip = ax.collections[-2:]
    assert dots.get_offsets().tolist() == [[5, 2], [5, 0], [3, 1]]
    assert strip.get_array().ravel().tolist() == [3, 4, 2] and strip.get_clim() == (2, 4)
    places = {text.get_text(): text.xy for text in ax.texts[1:]}
    assert {name: row for name, (_, row) in places.items()} == {"c": 2, "a": 0, "b": 1}
    assert all(at > strip.get_coordinates()[..., 0].max() > 5 for at, _ in places.values())


def test_strips_follow_the_rows_of_the_tips():
    odd = r"_$\nosuch$"
    ds = tc.from_parents(
        [-1, 0, 0, -1, 3, 3],
        {odd: [9, 1, np.nan, 9, 3, 4]},
        name=["", "a", "b", "", "c", "d"],
    ).assign_coords(diet=("node", ["", odd, "meat", "", "meat", ""]))
    ax = ds.treecorr.plot.tree([odd, "diet"])
    ax.figure.savefig(io.BytesIO())
    rows = [round(text.xy[1]) for text in ax.texts[2:]]
    numbers, labels = (mesh.get_array().filled(-1).ravel()[rows] for mesh in ax.collections[-2:])
    assert numbers.tolist() == [1, -1, 3, 4] and labels.tolist() == [0, 1, 1, -1]
    bar, key = ax.child_axes
    assert bar.get_ylabel() == odd and bar.get_ylim() == (1, 4)
    assert [text.get_text() for text in key.get_legend().get_texts()] == [odd, "meat"]


def test_a_few_values_do_not_take_all_the_colours(shared_data):
    ds = tc.read(shared_data / "celegans" / "CD20241009_JIM767_25_L1.csv")
    lines = coloured(ds.treecorr.plot.tree("blot"))
    quartiles = lines.norm(np.nanpercentile(ds.blot, [25, 75]))
    np.testing.assert_allclose(quartiles, [3 / 7, 4 / 7])
    assert lines.colorbar.extend == "both"
    whole = coloured(ds.treecorr.plot.tree("blot", norm="linear"))
    assert whole.get_clim() == (ds.blot.min(), ds.blot.max())


def test_a_forest_in_any_order_has_no_overlap():
    ds = tc.simulate(0.5, 5, branching=(0, 3), lineages=9, increments="raw", seed=1)
    drawn = strokes(ds, "x")
    shuffled = ds.isel(node=np.random.default_rng(1).permutation(ds.sizes["node"]))
    assert strokes(shuffled, "x") == drawn and len(drawn) == ds.sizes["node"]
    left, _, row = np.array([drawn[value] for value in ds.x.values]).T
    for level in np.unique(left):
        assert (np.diff(row[left == level]) > 0.999).all()
    ax = ds.treecorr.plot.tree("lineage")
    assert [t.get_text() for t in ax.get_yticklabels()] == list("012345678")
    assert [t.get_text() for t in ax.get_legend().get_texts()] == list("012345678")


def test_generations_selected_away_have_no_colour():
    assert set(strokes(cherry().sel(generation=[1]))) == {1, 2}


def test_text_stays_text():
    odd = r"$\nosuch$ 5%"
    ds = tc.from_parents(
        [-1, -1, 0], {odd: [1.0, 2, 3]}, name=[odd, "_b", odd], lineage=[odd, "_low", odd]
    )
    ax = ds.treecorr.plot.tree(labels="all")
    assert ax.figure.axes[1].get_ylabel() == odd and len(ax.texts) == 3
    ax.figure.savefig(io.BytesIO())  # As mathtext, the unknown command would raise.
    ax = ds.treecorr.plot.tree("lineage")
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [odd, "_low"]
    ax.figure.savefig(io.BytesIO())


def test_colour_options_and_given_axes():
    ds = tc.simulate(0.5, mean=5, seed=1) + 1
    _, given = pyplot.subplots()
    ax = ds.treecorr.plot.tree("x", ax=given, norm="log", cmap="magma", vmax=20, colorbar=False)
    lines = coloured(ax)
    assert ax is given and ax.figure.axes == [ax] and isinstance(lines.norm, LogNorm)
    assert lines.get_clim() == (1, 20) and lines.get_cmap().name == "magma"
    robust = coloured(ds.treecorr.plot.tree("x", robust=True))
    np.testing.assert_allclose(robust.get_clim(), np.percentile(ds.x, [2, 98]))


@pytest.mark.parametrize("model", [{"generations": 16}, {"generations": 60_000, "branching": 1}])
def test_large_and_deep_trees_are_thinned_but_keep_their_extent(model):
    ds = tc.simulate(0.5, seed=1, **model)
    lines = coloured(ds.treecorr.plot.tree("x", norm="linear"))
    ends = np.array(lines.get_segments())[..., 0]
    assert len(ends) < 10_000 and lines.get_clim() == (ds.x.min(), ds.x.max())
    assert (ends.min(), ends.max()) == pytest.approx((-0.5, model["generations"] - 0.5), rel=0.01)


def test_bare_and_single_node_trees():
    assert len(tc.simulate(0.5, 3).treecorr.plot.tree().figure.axes) == 1
    assert strokes(cherry().isel(node=[3])) == {3: (1.5, 2.5, 0)}


@pytest.mark.parametrize(
    ("ds", "options", "message"),
    [
        (cherry(), {"var": "X"}, "Did you mean 'x'"),
        (cherry(), {"along": "clock"}, "needs a clock"),
        (cherry(), {"along": "time"}, "along must be one of"),
        (cherry(), {"labels": "tips"}, "needs the nodes' 'name'"),
        (cherry(), {"var": ["x"] * 9}, "up to 8 variables"),
        (tc.simulate(0.5, 2, n_obs=2), {"var": ["x", "y"]}, r"take cycles\(\) first"),
        (cherry(), {"ax": [1, 2]}, "one matplotlib Axes"),
        (cherry().isel(node=[]), {}, "nothing to draw"),
        (cherry().expand_dims(gene=2), {}, r"ds.isel\(gene=0\)"),
    ],
)
def test_mistakes_open_no_figure(ds, options, message):
    with pytest.raises(ValueError, match=message):
        ds.treecorr.plot.tree(**options)
    assert not pyplot.get_fignums()


def test_a_table_of_cells_is_drawn_along_its_times_of_birth_and_division():
    ds = tc.simulate(0, 4, seed=0)
    life = np.random.default_rng(0).uniform(20, 40, 15)
    end = life.copy()
    for cell in range(1, 15):
        end[cell] += end[(cell - 1) // 2]
    ax = ds.assign(born=("node", end - life), divided=("node", end)).treecorr.plot.tree("x")
    strokes = np.array(ax.collections[1].get_segments())
    np.testing.assert_allclose(strokes[:, :, 0].T, [end - life, end], atol=1e-9)
    assert ax.get_xlabel() == "time"
