"""`regress`, `relatives` and `correlogram` on stores, and what must not change their answers."""

import dask
import numpy as np
import pytest
import xarray as xr
from forests import shuffled
from kinds import movie
from regression import cells, species, two_valued

from treecorr_xr._model import chunking
from treecorr_xr._stats import cell_trees
from treecorr_xr._stats.dask import pieces

CALLS = {
    "regress": lambda ds, **by: ds.treecorr.regress("y", ["x", "kind"], **by),
    "logistic": lambda ds, **by: ds.treecorr.regress("fate", "x", **by),
    "relatives": lambda ds, **by: ds.treecorr.relatives("x", "fate", **by),
    "given": lambda ds, **by: ds.treecorr.relatives("x", given=["generation", "lineage"], **by),
    "trend": lambda ds, **by: ds.treecorr.relatives("x", given=["birth_time", "dose"], **by),
    "changes": lambda ds, **by: ds.treecorr.correlogram("x", span=1, given=["y", "kind"], **by),
    "correlogram": lambda ds, **by: ds.treecorr.correlogram("x", "y", span=[1, 2], **by),
}


def lineages(n_trees):
    rng = np.random.default_rng(0)
    ds = cells("inheritance 0.5", n_trees, rng)
    ds["x"] = ds.x.where(ds.node % 11 > 0)
    ds["kind"] = ("node", rng.choice(["a", "b", "c"], ds.sizes["node"]).astype(object))
    ds["fate"] = xr.where(ds.y > 0, "lived", "died").astype(object)
    born = ds.node_generation + rng.random(ds.sizes["node"]) / 2
    ds = ds.assign_coords(well=ds.node // 63 % 2, dose=ds.node // 63 % 5 / 10, birth_time=born)
    return ds.assign_coords(barcode=ds.node // 63 % 25)


@pytest.fixture
def in_pieces(monkeypatch):
    """Give a function that makes pieces small. Its list records the nodes at hand at once."""

    def start(size):
        def recording(forest, codes):
            sizes.append(len(forest.ids))
            return of_groups(forest, codes)

        sizes, of_groups = [], cell_trees._trees_of_groups
        monkeypatch.setattr(cell_trees, "PIECE", size)
        monkeypatch.setattr(cell_trees, "_trees_of_groups", recording)
        return sizes

    with dask.config.set(scheduler="synchronous"):
        yield start


@pytest.mark.parametrize(
    ("name", "n_trees", "by"),
    [
        *((name, 24, None) for name in CALLS),
        ("regress", 44, "well"),
        ("given", 44, "well"),
        ("relatives", 100, "barcode"),
        ("regress", 24, "generation"),
        ("regress", 2, None),
        ("correlogram", 2, "well"),
    ],
)
@pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")
def test_a_store_gives_the_same_lazily_and_a_piece_at_a_time(in_pieces, name, n_trees, by):
    ds = lineages(n_trees)
    expected = CALLS[name](ds, by=by)
    sizes = in_pieces(n_trees * 20)
    result = CALLS[name](ds.chunk(node=n_trees * 23), by=by)
    assert not sizes and all(variable.chunks is not None for variable in result.values())
    xr.testing.assert_allclose(result.compute(), expected)
    xr.testing.assert_allclose(CALLS[name](ds, by=by), expected)
    assert result.attrs == expected.attrs
    assert max(sizes) < len(ds.node) / 2 or n_trees == 2


@pytest.mark.parametrize("span", [None, 2])
@pytest.mark.parametrize("given", ["age", "phase", "clock"])
def test_the_pieces_share_one_trend(in_pieces, given, span):
    """The later lineages lie higher, which a trend for each piece would take out."""
    ds = movie(np.random.default_rng(0), 0.5, trees=40)
    ds = ds + 30 * (ds.node >= 300) + 5 * np.sin(ds.time / 3)
    options = {"lags": [0, 3], "span": span, "given": given}
    whole = ds.treecorr.correlogram("x", "y", **options)
    sizes = in_pieces(4000)
    found = ds.treecorr.correlogram("x", "y", **options)
    xr.testing.assert_allclose(found, whole, atol=1e-3)
    xr.testing.assert_allclose(ds.chunk(node=77).treecorr.correlogram("x", "y", **options), found)
    assert max(sizes) < len(ds.node) / 2


@pytest.mark.parametrize("name", [*CALLS, "tips", "two-valued tips"])
def test_offsets_units_and_the_order_of_nodes_change_no_test(name):
    rng = np.random.default_rng(0)
    ds, call = lineages(3), CALLS.get(name, lambda ds: ds.treecorr.regress("y", "x"))
    if "tips" in name:
        ds = species("λ = 0.5", 40, rng) if name == "tips" else two_valued("a real effect", rng)
        changed = ds.assign_coords(branch_length=1e4 * ds.branch_length)
    else:
        changed = ds
    changed = shuffled(changed.assign(x=1e-9 * (ds.x + 1e6), y=1e12 * (ds.y - 1e6)))
    before, after = call(ds), call(changed)
    for key in {"r", "ci_low"} if "r" in before else {"joint_pvalue", "f_value"}:
        np.testing.assert_allclose(after[key], before[key], 1e-4, 1e-8)


def test_the_kind_of_data_is_told_from_trees_that_have_values(monkeypatch):
    ds = lineages(24)
    ds = ds.assign(x=ds.x.where(ds.node >= 63 * 8))
    monkeypatch.setattr(pieces, "PIECE", 300)
    monkeypatch.setattr(chunking, "MOST_VALUES", 300)
    assert ds.treecorr.fit("x", "y").attrs["model"] == "cells"
    assert "sisters_x" in ds.treecorr.report("x").table.index


def test_the_means_of_cut_cells_are_blanked_a_piece_at_a_time(monkeypatch):
    ds = movie(np.random.default_rng(0), 0.5, trees=40)
    means = ds.assign_coords(n_obs=ds.n_obs.where(ds.node % 15 < 7, 3)).mean("time")
    expected = means.treecorr.relatives("x")
    assert expected.n.sel(relation="mother-daughter") == 40 * 6
    monkeypatch.setattr(chunking, "CELLS", 200)
    xr.testing.assert_allclose(means.chunk(node=77).treecorr.relatives("x").compute(), expected)


def test_sisters_without_a_mother_stay_sisters_across_pieces(in_pieces):
    ds = lineages(30).drop_sel(node=[0, 63])
    ds = ds.isel(
        node=np.argsort(~ds.node.isin(ds.treecorr.subtree([1, 64]).node).values, stable=True)
    )
    expected = ds.treecorr.relatives("y")
    assert expected.n.sel(relation="sisters") == 30 * 31
    in_pieces(62)
    xr.testing.assert_allclose(ds.chunk(node=62).treecorr.relatives("y").compute(), expected)
