"""What `screen` takes and gives."""

import genes
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forests import SHAPES, forest, phylogeny, shuffled
from scipy import stats

import treecorr_xr as tc
from treecorr_xr import _progress
from treecorr_xr._stats import run
from treecorr_xr._stats.screen import genes as fitting
from treecorr_xr._stats.screen import pairs as products
from treecorr_xr._stats.screen import screening

PARTS = ("total", "inherited")


@pytest.fixture
def ds():
    drawn = genes.heritable(20, np.random.default_rng(0), 0.8, n_cells=120)
    return drawn.assign_coords(gene=[f"g{k}" for k in range(20)])


@pytest.fixture
def small_tiles(monkeypatch):
    monkeypatch.setattr(products, "_SIDE", 6)


def upper(matrix):
    return matrix.values[np.triu_indices(len(matrix), 1)]


@pytest.mark.parametrize("part", PARTS)
def test_tiles_do_not_show_and_q_is_scipys(ds, part, monkeypatch):
    whole = ds.treecorr.screen("v", dim="gene", part=part)
    monkeypatch.setattr(products, "_SIDE", 6)
    xr.testing.assert_allclose(ds.treecorr.screen(part=part), whole)
    assert whole.r.dims == ("gene_x", "gene_y") and whole.attrs["part"] == part
    assert np.isnan(whole.pvalue.values.diagonal()).all() and (whole.n_used == 120).all()
    np.testing.assert_array_equal(whole.qvalue, whole.qvalue.T)
    bh = stats.false_discovery_control
    np.testing.assert_allclose(upper(whole.qvalue), bh(upper(whole.pvalue)))
    np.testing.assert_allclose(whole.share_qvalue, bh(whole.share_pvalue))


@pytest.mark.parametrize("part", PARTS)
def test_against_counts_each_pair_once(ds, part, small_tiles):
    chosen = ["g7", "g2", "g3", "g19", "g0", "g11", "g12"]
    some = ds.treecorr.screen(against=chosen, part=part)
    whole = ds.treecorr.screen(part=part).sel(gene_x=chosen)
    xr.testing.assert_allclose(some[["r", "pvalue"]], whole[["r", "pvalue"]])
    table = ds.treecorr.screen(against=chosen, part=part, threshold=1)
    assert len(table) == 7 * 13 + 21 and set(table.gene_x) <= set(chosen)
    np.testing.assert_allclose(table.qvalue, stats.false_discovery_control(table.pvalue))
    assert ds.treecorr.screen(against="g7").r.shape == (1, 20)


@pytest.mark.parametrize("threshold", [1e-300, 0.001, 0.05, 0.6, 1])
def test_the_table_holds_the_matrices_pairs_under_the_threshold(ds, threshold, small_tiles):
    whole, table = ds.treecorr.screen(), ds.treecorr.screen(threshold=threshold)
    assert len(table) == (upper(whole.qvalue) <= threshold).sum()
    assert table.pvalue.is_monotonic_increasing
    pairs = {dim: xr.DataArray(table[dim].to_numpy(object)) for dim in whole.r.dims}
    for name in ("r", "pvalue", "qvalue"):
        np.testing.assert_allclose(table[name], whole[name].sel(pairs))
    np.testing.assert_allclose(table.share_y, whole.share.sel(gene=pairs["gene_y"]))


@pytest.mark.parametrize("kind", ["tips", "nodes", "series"])
@pytest.mark.parametrize(("shape", "part"), [*zip(SHAPES, PARTS * 3, strict=True)])
def test_order_offsets_units_and_sign_do_not_matter(shape, kind, part):
    if kind == "tips":
        ds = phylogeny(shape, 1, missing=0.1)
    else:
        ds = forest(shape, 1, series=kind == "series")
    found = ds.treecorr.screen(["x", "y"], part=part)
    other = shuffled(ds.assign(x=1e6 - 1e-3 * ds.x, y=1e9 * ds.y))
    if kind == "tips":
        other["branch_length"] = 1e-9 * other.branch_length
    other = other.treecorr.screen(["y", "x"], part=part)
    np.testing.assert_allclose(other.r[0, 1], -found.r[0, 1], atol=1e-4)
    np.testing.assert_allclose(other.pvalue[0, 1], found.pvalue[0, 1], rtol=1e-2)
    np.testing.assert_allclose(other.share[::-1], found.share, atol=1e-4)
    assert part == "inherited" or found.r[0, 1] > 0


def test_constant_and_empty_genes_are_no_tests(ds):
    clean = ds.isel(gene=slice(3, None)).treecorr.screen()
    ds.v[:, :3] = ds.v[:, :3] * 0 + [0, 0.1, np.nan]
    found = ds.treecorr.screen()
    assert found.r[:3].isnull().all() and found.share[:3].isnull().all()
    xr.testing.assert_allclose(found.isel(dict.fromkeys(found.dims, slice(3, None))), clean)


def test_a_gap_is_as_if_the_cell_were_not_there(ds):
    tips = np.flatnonzero(ds.v[:, 0].notnull())
    ds.v[tips[::3], :2] = np.nan
    found, alone = ds.treecorr.screen(), ds.isel(gene=[0, 1]).treecorr.screen()
    assert found.n_used.values[:3].tolist() == [80, 80, 120]
    assert found.r[0, 1] == pytest.approx(alone.r.values[0, 1], abs=0.02)
    ds.v[:, 2] = ds.v[:, 3]
    ds.v[tips[:60], 2] = np.nan
    assert ds.treecorr.screen().r[2, 3] > 0.93


def test_genes_that_share_no_cell_have_no_result():
    x, y = [1.0, 2, 4, 3, 7, 5], [3.0, 9, 8, 1, 0, 2]
    gap = [np.nan] * 6
    data = {"x": [np.nan, *x, np.nan, *gap], "y": [np.nan, *gap, np.nan, *y]}
    two = tc.from_parents([-1] + [0] * 6 + [-1] + [7] * 6, data, branch_length=np.ones(14))
    assert two.treecorr.screen().pvalue.isnull().all()


@pytest.mark.parametrize("length", [0.0, 1e-300, 1e-9])
def test_tiny_lengths(ds, length):
    ds["branch_length"] = ds.branch_length.where(ds.node % 3 == 0, length)
    found = ds.treecorr.screen(threshold=0.01)
    assert len(found) >= 9 and (found.r > 0.5).sum() >= 9


def test_absent_lengths_count_as_one(ds):
    found = ds.drop_vars("branch_length").treecorr.screen()
    ds["branch_length"] = 0 * ds.branch_length + 1
    xr.testing.assert_allclose(found, ds.treecorr.screen())


def test_variables_are_screened_like_genes(ds):
    traits = ds.drop_dims("gene").assign({g: ds.v.sel(gene=g).variable for g in ds.gene.values})
    xr.testing.assert_allclose(traits.treecorr.screen(dim="gene"), ds.treecorr.screen())
    found = traits.treecorr.screen(given="g0")
    assert found.r.dims == ("variable_x", "variable_y") and "g0" not in found["variable"]


def test_each_group_is_screened_alone(ds):
    kinds = pd.Categorical.from_codes(ds.node.values % 3 - 1, ["late", "early"], ordered=True)
    ds = ds.assign_coords(kind=("node", kinds))
    found, table = ds.treecorr.screen(by="kind"), ds.treecorr.screen(by="kind", threshold=1)
    assert found.kind.values.tolist() == list(table.kind.unique()) == ["late", "early"]
    for code, kind in enumerate(kinds.categories):
        alone = ds.assign(v=ds.v.where(ds.node % 3 == code + 1)).treecorr
        xr.testing.assert_allclose(found.sel(kind=kind, drop=True), alone.screen())
        np.testing.assert_allclose(table.r[table.kind == kind], alone.screen(threshold=1).r)


def test_given_a_label_takes_out_its_means(ds):
    ds = ds.assign_coords(batch=("node", np.array(["a", "b", "c"])[ds.node % 3]))
    shifted = ds.assign(v=ds.v + 5.0 * (ds.node % 3) ** 2)
    assert (upper(shifted.treecorr.screen().qvalue) < 0.05).all()
    found = shifted.treecorr.screen(given="batch")
    xr.testing.assert_allclose(found, ds.treecorr.screen(given="batch"), atol=1e-6)
    assert found.attrs["given"] == "batch"


def test_the_example_movie_gives_its_truths(tmp_path):
    movie = tc.read(tc.write_examples(tmp_path)[0], node="cell", parent="mother", time="frame")

    def pairs(**options):
        table = movie.treecorr.screen(threshold=0.01, **options)
        return dict(zip(table.variable_x + "," + table.variable_y, table.r, strict=True))

    assert set(pairs()) == set(pairs(given="age", division=True)) == {"green,red"}
    assert pairs(part="inherited") == {"green,red": pytest.approx(0.7, abs=0.08)}
    flicker = np.random.default_rng(0).normal(0, 50, 90)[movie.clock.fillna(0).astype(int)]
    movie = movie[["green", "blue"]].assign(green=movie.green + flicker, blue=movie.blue + flicker)
    assert not pairs()
    assert movie.drop_vars("clock").treecorr.screen().pvalue[0, 1] < 1e-9


def test_steps_across_divisions_are_left_out():
    ds = tc.simulate(0, 7, n_obs=6, seed=1)
    jump = ("node", np.random.default_rng(0).normal(0, 10, ds.sizes["node"]))
    ds = ds.assign(jump=jump).pipe(lambda d: d.assign(x=d.x + d.jump, y=d.y + d.jump))
    assert ds.treecorr.screen(["x", "y"], division=True).r[0, 1] > 0.8
    assert abs(ds.treecorr.screen(["x", "y"]).r[0, 1]) < 0.1


@pytest.mark.parametrize("chunks", [{"gene": 7}, {"node": 50, "gene": 9}])
def test_dask_gives_the_same(ds, chunks):
    xr.testing.assert_allclose(ds.chunk(chunks).treecorr.screen(), ds.treecorr.screen())
    series = genes.series(10, np.random.default_rng(0)).transpose("gene", "time", ...)
    lazy = series.chunk(chunks | {"time": 11})
    xr.testing.assert_allclose(lazy.treecorr.screen(), series.treecorr.screen())


@pytest.mark.parametrize("part", PARTS)
def test_large_matrices_lose_little_in_single_precision(ds, part, monkeypatch):
    exact = ds.treecorr.screen(part=part)
    monkeypatch.setattr(fitting, "_MOST_DOUBLES", 0)
    xr.testing.assert_allclose(ds.treecorr.screen(part=part), exact, rtol=1e-3, atol=1e-5)


def test_progress_is_shown(ds, monkeypatch, capsys):
    monkeypatch.setattr(_progress, "watched", lambda: True)
    monkeypatch.setattr(_progress, "DELAY", 0)
    ds.treecorr.screen()
    shown = capsys.readouterr().err
    assert all(stage in shown for stage in ("reading", "fitting", "screening"))


def test_a_very_large_group_is_sampled_whatever_the_chunks(monkeypatch):
    ds = tc.simulate(0.6, 4, lineages=200, damping="constant", seed=1)
    for module in (run, screening):
        monkeypatch.setattr(module, "SAMPLE_SIZE", 1500)
    found = ds.treecorr.screen()
    assert (found.n_used == 1500).all() and "whole trees of 1,500 nodes" in found.description
    assert found.r[0, 1] == pytest.approx(0.6, abs=0.07)
    xr.testing.assert_allclose(shuffled(ds).chunk(node=700).treecorr.screen(), found)


def test_copies_of_one_tree_are_refused(ds):
    twice = tc.concat([ds, ds])
    with pytest.raises(tc.TreeDataError, match="each value many times"):
        twice.treecorr.screen()
    assert twice.treecorr.screen(by="lineage").sizes["lineage"] == 2


def test_too_few_cells_are_refused():
    ds = tc.from_parents([-1, -1, -1, -1], {"x": [1.0, 2, 4, 3], "y": [2.0, 1, 5, 4]})
    with pytest.raises(tc.TreeDataError, match="No pair can be tested"):
        ds.treecorr.screen()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"part": "noise"}, "part must be one of"),
        ({"null": "shuffled"}, "null must be one of"),
        ({"counts": True}, "some values are negative"),
        ({"threshold": 5}, "q-value"),
        ({"against": "G1"}, "Did you mean 'g1'"),
        ({"against": []}, "is empty"),
        ({"var": "v", "dim": "genes"}, "further dim of 'v': 'gene'"),
        ({"var": "size"}, "a list of several"),
        ({"var": ["v", "size"]}, "a list of several"),
        ({"var": None}, "Name one of 'v', 'w'"),
        ({"given": "w"}, "not one per gene"),
        ({"given": "clock"}, "needs the time"),
        ({"by": "clone"}, "no coordinate 'clone'"),
        ({"division": False}, "spans a division"),
    ],
)
def test_mistakes_are_named(ds, options, message):
    ds = ds.assign(w=ds.v, size=ds.v.sum("gene"))
    with pytest.raises(ValueError, match=message):
        ds.treecorr.screen(**{"var": "v"} | options)


def test_results_record_the_version_and_the_options(ds):
    ds = ds.assign_coords(kind=("node", np.array(["a", "b"])[ds.node % 2]), size=ds.node % 7)
    options = {"against": ["g1", "g2"], "given": "size", "by": "kind", "brownian": True}
    options["null"] = "theoretical"
    found, table = ds.treecorr.screen(**options), ds.treecorr.screen(threshold=0.2, **options)
    assert found.attrs == {
        "statistic": "screen",
        "treecorr_version": tc.__version__,
        "var": "v",
        "dim": "gene",
        "against": "g1, g2",
        "part": "total",
        "null": "theoretical",
        "given": "size",
        "by": "kind",
        "division": 1,
        "brownian": 1,
        "log1p": 0,
        "library_size": 0,
        "n_genes": 20,
        "n_tested": 20,
        "description": "r is the correlation of what relatives do not predict in two variables; "
        "trends with 'size' are taken out; the tree is taken as true.",
    }
    assert table.attrs == found.attrs | {"threshold": 0.2}


def test_matrices_that_would_not_fit_are_refused(ds, monkeypatch):
    monkeypatch.setattr(screening, "_MOST_ENTRIES", 399)
    with pytest.raises(tc.TreeDataError, match="threshold="):
        ds.treecorr.screen()
    assert len(ds.treecorr.screen(threshold=1)) == 190
