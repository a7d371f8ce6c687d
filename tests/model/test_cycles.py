"""One value per cell, against a loop over cells and on movies that cut their cells."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from lineages import filmed, lives

import treecorr_xr as tc
from treecorr_xr._model import chunking, lifetimes
from treecorr_xr._model.cycles import SUMMARIES, cycles
from treecorr_xr._model.lifetimes import table_times

nan = np.nan


def movie(frames, parent, **more):
    """Cells that are seen in the given frames, 5 minutes apart, and whose size is the frame."""
    frames = [np.array(own, float) for own in frames]
    ds = tc.from_parents(parent, {"size": frames}, clock=[5 * own for own in frames], **more)
    ds.clock.attrs["units"], ds["size"].attrs["units"] = "min", "µm"
    return ds


@pytest.fixture
def family():
    return movie([[1, 2], [3, 4, 5], [3, 4], [6, 7], [6]], [-1, 0, 0, 1, 1])


@pytest.fixture
def ragged():
    rng = np.random.default_rng(0)
    ds = tc.simulate(0.5, 5, n_obs=(1, 9), seed=rng)
    x = np.exp(ds.x / 9).where(rng.random(ds.x.shape) > 0.2)
    clock = rng.uniform(1, 3, x.shape).cumsum(1)
    return ds.assign(x=x.where(ds.time < ds.n_obs, 7)).assign_coords(clock=(x.dims, clock))


def by_hand(values, times, how):
    kept = np.isfinite(values)
    values, times = values[kept], times[kept]
    if len(values) < (2 if how == "change" or "rate" in how else 1):
        return nan
    if "rate" in how:
        return np.polyfit(times, values if how == "linear_rate" else np.log(values), 1)[0]
    ends = {"first": values[0], "last": values[-1], "change": values[-1] - values[0]}
    return ends[how] if how in ends else getattr(np, how)(values)


@pytest.mark.parametrize("how", [how for how in SUMMARIES if how != "duration"])
def test_summaries_skip_padding_and_gaps_and_follow_the_clock(ragged, how):
    rows = zip(ragged.x.values, ragged.clock.values, ragged.n_obs.values, strict=True)
    expected = [by_hand(x[:n], clock[:n], how) for x, clock, n in rows]
    np.testing.assert_allclose(cycles(ragged[["x"]], how, whole=False).x, expected, atol=1e-12)


def test_order_chunks_flattening_and_further_dims_change_nothing(ragged):
    named = {how: ("x", how) for how in SUMMARIES}
    expected = cycles(ragged, **named)
    turned = ragged.isel(node=slice(None, None, -1), time=slice(None, None, -1)).transpose()
    xr.testing.assert_allclose(cycles(turned, **named).sortby("node"), expected)
    xr.testing.assert_allclose(cycles(ragged.treecorr.flatten(), **named), expected)
    lazy = cycles(ragged.chunk(node=7, time=4), **named)
    assert lazy["median"].chunks is not None
    xr.testing.assert_allclose(lazy.compute(), expected)
    genes = cycles(ragged.assign(x=ragged.x.expand_dims(gene=["a", "b"], axis=-1)), **named)
    xr.testing.assert_allclose(genes.sel(gene="b", drop=True), expected)


def test_only_cells_with_a_mother_and_a_daughter_are_whole(family):
    np.testing.assert_equal(cycles(family)["size"].values, [nan, 4, nan, nan, nan])
    np.testing.assert_equal(cycles(family, whole=False)["size"].values, [1.5, 4, 3.5, 6.5, 6])


def test_durations_and_units(family):
    named = {"life": "duration", "speed": ("size", "linear_rate"), "born": ("size", "first")}
    cells = cycles(family, whole=False, **named)
    assert cells.life.values.tolist() == [10, 15, 10, 10, 5]
    assert [v.units for v in cells.values()] == ["min", "µm/min", "µm"]
    frames = cycles(family.drop_vars("clock"), whole=False, **named)
    assert (frames.life.values.tolist(), frames.speed[1]) == ([2, 3, 2, 2, 1], 1)
    dates = pd.Timestamp("2024-01-01") + pd.to_timedelta(family.clock.values.ravel(), "min")
    dated = family.assign_coords(clock=(family.clock.dims, dates.values.reshape(5, 3)))
    assert cycles(dated, "duration").duration[1] == 900
    ages = family.assign_coords(clock=family.clock - family.clock.min("time"))
    assert cycles(ages, "duration").duration[1] == 15


def test_a_mother_without_observations_shows_no_birth():
    ds = movie([[], [3, 4], [5, 6], [7, 8], []], [-1, 0, 1, 2, 3])
    assert whole_cells(ds) == [2]


def test_labels_and_values_per_cell_stay(family):
    well = np.array([["a"] * 3] * 2 + [["b", "b", "junk"]] * 3, object)
    phase = np.array([["G1", "S", "S"]] * 5, object)
    dims = ("node", "time")
    cells = cycles(family.assign(well=(dims, well), phase=(dims, phase), depth=family.node * 2.0))
    assert cells.well.values.tolist() == list("aabbb") and "phase" not in cells
    assert cells.depth.values.tolist() == [0, 2, 4, 6, 8]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"summary": "rate"}, "'linear_rate'"),
        ({"born": ("sise", "first")}, "Did you mean 'size'"),
        ({"born": ("size", "start")}, "summary of born"),
        ({"born": "size"}, r"born=\('size', 'first'\)"),
        ({"born": ("parent", "first")}, "not a series"),
        ({"time": "duration"}, "cannot name"),
        ({"summary": "last", "life": "duration"}, "not both"),
    ],
)
def test_bad_requests(family, options, message):
    with pytest.raises(ValueError, match=message):
        cycles(family, **options)


def test_a_number_that_labels_cells_keeps_its_groups_whole():
    ds = tc.simulate(0.5, 7, n_obs=(3, 12), lineages=2, seed=1)
    ds["dose"] = 0 * ds.x + 0.1 * (ds.lineage + 1)
    assert len(np.unique(ds.dose.mean("time"))) > 2
    assert np.unique(cycles(ds).dose.dropna("node")).tolist() == [0.1, 0.2]


def tracks(parent, lengths):
    """Cells that follow their mothers without a gap."""
    clock = []
    for mother, life in zip(parent, lengths, strict=True):
        clock.append(np.arange(life) + (clock[mother][-1] + 1.0 if mother >= 0 else 0))
    return tc.from_parents(parent, {"x": clock}, clock=clock)


def whole_cells(ds):
    return ds.node.values[cycles(ds, whole=False).cycle_status != "cut"].tolist()


def test_a_mother_machine_has_no_pieces():
    assert whole_cells(tracks([-1, 0, 1, 2, 3], [3, 10, 8, 12, 2])) == [1, 2, 3]


def test_a_track_in_two_pieces_is_not_two_cells():
    ds = tracks([-1, 0, 1, 0, 2, 2], [10, 5, 5, 20, 10, 10])
    assert whole_cells(ds) == []
    assert "2 of the cut cells are an only daughter" in cycles(ds, whole=False).reading_notes


def test_lives_tell_pieces_from_a_lost_sister():
    parent = [-1, 0, 0, 1, 2, 2, 3, 3]
    assert whole_cells(tracks(parent, [10] * 8)) == [1, 2, 3]
    assert whole_cells(tracks(parent, [10, 4, 10, 6, 10, 10, 10, 10])) == [2]


@pytest.mark.parametrize(
    ("daughter", "whole"),
    [
        (range(13, 16), [1, 3, 4]),
        (range(15, 18), [1, 3, 4]),  # Two frames are missing.
        (range(16, 19), [1]),  # She came into view late.
        (range(6, 9), [1, 4]),  # A bud, whose mother lived on.
    ],
)
def test_a_division_must_be_in_view(daughter, whole):
    stop = daughter.stop
    frames = [[0, 1], [2, 3], [1, 2], range(3, 13), daughter, [stop, stop + 1], [4, 5]]
    assert whole_cells(movie(frames, [-1, 0, -1, 2, 3, 4, 1])) == whole


def test_what_cannot_be_summed_up_is_said(family):
    for summary in "last", "duration":
        with pytest.raises(tc.TreeDataError, match="has none"):
            cycles(family.mean("time").drop_vars("size"), summary)
    with pytest.raises(tc.TreeDataError, match=r"No cell was seen.*whole=False"):
        cycles(family.isel(node=[0, 1]))
    with pytest.raises(tc.TreeDataError, match="No cell that has a mother and a daughter"):
        cycles(tc.simulate(0.5, 4, tips_only=True, seed=0))
    with pytest.warns(tc.TreeCorrWarning, match="0 or less"):
        assert cycles(family - 3, "exponential_rate")["size"].isnull().all()


def test_the_whole_cells_of_a_file_are_those_that_it_marks(shared_data):
    path = shared_data.parent / "cases/cells/cut_cells.csv"
    ds = tc.read(path, node="cell", parent="mother", time="frame")
    cells = cycles(ds)
    assert (cells.whole.dropna("node") == 1).all()
    assert (cells.cells_whole, cells.cells_cut, cells.cells_late) == (20, 32, 0)


@pytest.mark.parametrize("staggered", [False, True])
def test_the_end_of_the_movie_does_not_shorten_the_lives(staggered):
    table = lives(np.random.default_rng(0), founders=400, staggered=staggered)
    cells = cycles(table)
    assert table.life.where(cells.cycle_status != "cut").mean() < 56
    assert cells.life.mean() == pytest.approx(60, rel=0.02)
    slope = cells.treecorr.regress("life", "birth_time").sel(term="birth_time")
    assert slope.ci_low < 0 < slope.ci_high
    assert cells.cells_whole == cells.life.count() < cells.cells_whole + cells.cells_late


def test_series_and_tables_keep_the_same_cells():
    table = lives(np.random.default_rng(0), founders=20)
    expected = cycles(table)
    for ds in filmed(table), table.drop_vars("life"), table.drop_vars("t1"), expected:
        cells = cycles(ds, life="duration")
        np.testing.assert_equal(cells.life.values, expected.life.values)
        np.testing.assert_equal(cells.birth_time.values, table.t0.where(table.parent >= 0).values)


def test_cells_that_never_divide_do_not_make_every_cell_late():
    rng = np.random.default_rng(0)
    table = lives(rng, end=300)
    resting = table.node[(rng.random(len(table.node)) < 0.2) & (table.parent >= 0)]
    gone = table.treecorr.subtree(table.parent.isin(resting)).node
    table = table.assign(t1=table.t1.where(~table.node.isin(resting), 300)).drop_sel(node=gone)
    cells = cycles(table.drop_vars("life"), life="duration")
    assert cells.cells_whole > 200 and cells.life.mean() == pytest.approx(60, rel=0.05)


def test_a_movie_that_is_too_short_is_refused():
    table = lives(np.random.default_rng(0), end=100, founders=200)
    with pytest.raises(tc.TreeDataError, match="The movie is too short"):
        cycles(table)
    np.testing.assert_equal(cycles(table, whole=False).life.values, table.life.values)


def test_a_table_without_times_keeps_the_cells_with_a_mother_and_a_daughter():
    fate = ("node", ["divided", "divided", "died", "died"])
    table = tc.from_parents([-1, 0, 0, 1], {"born_size": [2, 3, 1, 2.5]}).assign(fate=fate)
    cells = cycles(table)
    np.testing.assert_equal(cells.born_size.values, [nan, 3, nan, nan])
    assert cells.fate.values.tolist() == fate[1] and table_times(table) is None


def test_a_time_of_birth_alone_is_known_by_its_name():
    table = lives(np.random.default_rng(0), founders=5)
    assert table_times(table[["t0", "reporter"]]) is None
    birth, end = table_times(table[["t0"]].rename(t0="Born"))
    np.testing.assert_equal([birth, end], [table.t0, table.t1.where(table.node.isin(table.parent))])


@pytest.mark.parametrize("layout", ["table", "series", "reversed", "shuffled"])
def test_a_large_store_is_judged_a_chunk_at_a_time(monkeypatch, layout):
    table = lives(rng := np.random.default_rng(0), founders=80, staggered=True)
    ds, n = filmed(table) if layout == "series" else table, table.sizes["node"]
    order = {"reversed": np.arange(n)[::-1], "shuffled": rng.permutation(n)}
    ds, of_all = ds.isel(node=order.get(layout, slice(None))), cycles(table)
    monkeypatch.setattr(chunking, "CELLS", n // 3)
    expected, sizes, judge = cycles(ds, life="duration"), [], lifetimes._judge
    assert expected.cells_cut == of_all.cells_cut
    assert expected.life.mean() == pytest.approx(float(of_all.life.mean()), rel=0.03)
    monkeypatch.setattr(lifetimes, "_judge", lambda *a: sizes.append(len(a[2])) or judge(*a))
    lazy = cycles(ds.chunk(node=n // 4), life="duration")
    assert all(v.chunks for name, v in lazy.variables.items() if v.dims == ("node",) != (name,))
    xr.testing.assert_identical(lazy.compute(), expected)
    assert max(sizes) < n / 2
