"""Ordinary xarray work gives the right result or a refusal. docs/data-model.md lists the rest."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import treecorr_xr as tc


@pytest.fixture(scope="module")
def movie():
    return tc.simulate(0.7, 6, n_obs=(4, 9), seed=1)


@pytest.fixture(scope="module")
def genes():
    ds = tc.simulate(0.7, 6, seed=1)
    return ds.assign(counts=xr.concat([ds.x, ds.y], pd.Index(["a", "b"], name="gene")))


def angle(ds, *args, **options):
    result = ds.treecorr.delta_theta(*args, **options)
    return float(result), int(result.n_used)


def renumbered(ds):
    return ds.assign_coords(time=np.arange(ds.sizes["time"]))


RESAMPLED = {
    "interp": lambda ds: renumbered(ds.interp(time=np.arange(2 * ds.sizes["time"] - 1) / 2)),
    "coarsen": lambda ds: renumbered(ds.coarsen(time=2, boundary="pad").mean()),
    "every other frame": lambda ds: renumbered(ds.isel(time=slice(None, None, 2))),
    "shift": lambda ds: ds.pad(time=(0, 1)).pipe(renumbered).shift(time=1),
}


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("work", RESAMPLED)
def test_resampled_series_are_counted_anew(movie, work, lazy):
    ds = RESAMPLED[work](movie)
    counted = ds.assign_coords(n_obs=(ds.x.notnull() * (ds.time + 1)).max("time"))
    ds = ds.chunk(node=40) if lazy else ds
    assert angle(ds) == pytest.approx(angle(counted))
    assert angle(ds, division=False)[1] == int(ds.x.diff("time").count())


def test_stale_lengths_from_a_file_are_refused(movie):
    ds = RESAMPLED["interp"](movie).drop_encoding()
    for method in (ds.treecorr.validate, ds.treecorr.delta_theta, ds.treecorr.cycles):
        with pytest.raises(tc.TreeDataError, match="values after the end of their series"):
            method()


def test_what_rolling_spills_into_the_padding_is_ignored(movie):
    ds = movie.rolling(time=3, min_periods=1).mean()
    assert angle(ds.treecorr.validate()) == angle(ds.where(ds.time < ds.n_obs))


@pytest.mark.parametrize("wanted", [[2, 3], slice(2, 3), np.arange(1, 7) // 2 == 1, 3])
@pytest.mark.parametrize(
    "work",
    [
        lambda ds: ds[["x", "y"]],
        lambda ds: ds.map(np.negative),
        lambda ds: xr.Dataset({"x": ds.x, "y": 2 * ds.y}),
        lambda ds: ds.treecorr.subtree(0)[["x", "y"]],
        lambda ds: tc.concat([ds[["x", "y"]]]),
    ],
)
def test_selected_generations_are_remembered(movie, wanted, work):
    some = movie.sel(generation=wanted)
    expected, found = some.treecorr.pearson(), work(some).treecorr.pearson()
    assert found.n_used == expected.n_used < movie.treecorr.pearson().n_used
    assert float(found.r) == pytest.approx(float(expected.r))


def test_a_dataset_aligns_with_one_from_a_file(movie, tmp_path):
    movie.to_netcdf(tmp_path / "movie.nc")
    assert (movie - xr.load_dataset(tmp_path / "movie.nc")).x.max() == 0


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("code", [-999, -9999])
def test_codes_for_missing_values(movie, code, lazy):
    lost = (movie.node + movie.time) % 7 == 0
    coded = movie.where(~lost, code)
    assert angle(coded.chunk(node=31) if lazy else coded) == pytest.approx(
        angle(movie.where(~lost))
    )


def test_a_possible_code_counts_only_far_from_the_other_values(movie):
    lost = (movie.node + movie.time) % 7 == 0
    assert angle(movie.where(~lost, 999)) == angle(movie.where(~lost))
    assert angle((100 * movie).where(~lost, 999))[1] == angle(movie)[1]


@pytest.mark.parametrize("lazy", [False, True])
def test_filled_ancestors_give_way_to_the_tips(lazy):
    tips = tc.simulate(0.7, 6, tips_only=True, seed=1) + 5
    tips = tips.assign_coords(branch_length=1.0 + tips.node % 3)
    filled = tips.fillna(0)
    assert angle(filled.chunk(node=31) if lazy else filled) == pytest.approx(angle(tips))


def test_mothers_who_all_share_a_fate_are_not_filled_in():
    ds = tc.simulate(0, 5, seed=1)
    ds = ds.assign(died=((ds.x > 0) & (ds.node_generation == 4)).astype(float))
    assert ds.treecorr.pearson("died", "y").n_used == 30  # Contrasts would be 15.


def test_quantities_are_joined_in_one_unit(movie):
    pytest.importorskip("pint_xarray")
    microns = movie.pint.quantify(x="um")
    both = tc.concat([microns, microns.pint.to(x="nm")])
    np.testing.assert_allclose(both.x[63:], movie.x)
    assert both.x.units == "micrometer"
    assert tc.from_parents([-1], {"x": microns.x.data[:1]}).x.units == "micrometer"
    with pytest.raises(tc.TreeDataError, match="cannot be converted"):
        tc.concat([microns, movie.pint.quantify(x="s")])


def test_a_datatree_is_joined(movie):
    tree = xr.DataTree.from_dict({"a": movie, "day/b": movie.isel(node=slice(7))})
    expected = tc.concat({"a": movie, "day/b": movie.isel(node=slice(7))})
    xr.testing.assert_identical(tc.concat(tree), expected)
    assert tc.concat(dict(tree["day"].children)).lineage.values.tolist() == ["b"] * 7


@pytest.mark.parametrize(
    "work",
    [
        lambda ds: ds.isel(time=[0, 1, 2]),
        lambda ds: ds.isel(time=slice(None, None, 2)),
        lambda ds: ds.isel(time=slice(None, None, -1)),
        lambda ds: ds.where(ds.time < 2),
        lambda ds: ds.cumsum("time").assign_coords(time=ds.time),
        lambda ds: ds.diff("time"),
    ],
)
def test_sound_work_gets_no_message(movie, work):
    assert angle(work(movie).treecorr.validate())[1] > 0


@pytest.mark.parametrize("fill", [lambda ds: ds.fillna(0), lambda ds: ds.where(ds.x < 99, 0)])
def test_filled_padding_is_no_data(movie, fill):
    filled = fill(movie).treecorr.validate()
    assert angle(filled) == angle(movie)
    xr.testing.assert_allclose(
        filled.treecorr.cycles(whole=False).x.variable, movie.x.mean("time").variable
    )


def test_values_per_cell_that_where_has_spread_over_frames(movie):
    ds = movie.assign(a=movie.x.max("time"), b=movie.y.max("time"))
    spread = ds.where(ds.x.notnull())
    assert angle(spread, "a", "b") == angle(ds, "a", "b")
    with pytest.raises(tc.TreeDataError, match="never changes within a node"):
        angle(spread, "a", "y")


def test_the_series_of_another_movie(movie):
    other = tc.simulate(0.7, 6, n_obs=(4, 9), seed=2)
    with pytest.raises(tc.TreeDataError, match=r"tc\.pair"):
        angle(movie.assign(other=other.y), "x", "other")
    with pytest.raises(tc.TreeDataError, match=r"belongs to other nodes.*with pair"):
        angle(movie, "x", other.y)


@pytest.mark.parametrize("last", [[2.0], [2.0, 6.0, 7.0]], ids=["ragged", "even"])
def test_masks_in_a_list_of_series(last):
    rows = [[1.0, -9, 2.0], [1.0, 3.0, -9], last]
    ds = tc.from_parents([-1, 0, 0], {"x": [np.ma.masked_equal(row, -9) for row in rows]})
    np.testing.assert_equal(ds.x.values[:2], [[1, np.nan, 2], [1, 3, np.nan]])


def test_the_last_frame_of_each_cell(movie):
    last = movie.isel(time=movie.n_obs - 1).treecorr.validate()
    assert angle(last) == angle(movie.treecorr.cycles("last", whole=False))


def test_a_pair_saves_as_netcdf(movie, tmp_path):
    named = movie.assign_coords(name=("node", [f"c{k}" for k in movie.node.values]))
    both = tc.pair(named, named)
    both.to_netcdf(tmp_path / "pair.nc")
    saved = xr.load_dataset(tmp_path / "pair.nc")
    assert angle(saved, "x_a", "y_b") == angle(movie)
    assert saved.pairing.tolist() == list(both.pairing.values())


@pytest.mark.filterwarnings("ignore:Inheritance lasts")
@pytest.mark.parametrize("method", ["delta_theta", "pearson", "relatives"])
def test_arrays_stand_for_names(genes, method):
    run = getattr(genes.treecorr, method)
    a, b = genes.counts.sel(gene="a"), genes.counts.sel(gene="b")
    xr.testing.assert_equal(run(a, y=b.isel(node=slice(None, None, -1))), run("x", "y"))


def test_arrays_in_options_and_plots(genes, movie):
    odd = genes.assign_coords(odd=genes.node % 2 == 1)
    assert (genes.treecorr.delta_theta("x", "y", by=odd.odd).values).tolist() == (
        odd.treecorr.delta_theta("x", "y", by="odd").values.tolist()
    )
    doubled = movie.treecorr.cycles(q=(2 * movie.x, "change")).q
    xr.testing.assert_allclose(doubled, 2 * movie.treecorr.cycles("change").x)
    ax = genes.treecorr.plot.angle(genes.counts.sel(gene="a"), "y")
    assert ax.get_xlabel().startswith("counts[gene=a]")


def test_an_array_on_some_nodes_is_missing_on_the_others(genes):
    some = genes.isel(node=slice(31))
    assert angle(genes, some.x, "y") == angle(some, "x", "y")


def test_one_gene_against_all(genes):
    result = genes.treecorr.delta_theta(genes.counts.sel(gene="a"), genes.counts)
    assert result.sel(gene="b").item() == angle(genes, "x", "y")[0]
