import gc
import tracemalloc

import dask
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from forests import SHAPES, forest, phylogeny, shuffled

import treecorr_xr as tc
from treecorr_xr._model import chunking
from treecorr_xr._stats import cell_trees
from treecorr_xr._stats import passes as lazy
from treecorr_xr._stats.angle import streaming
from treecorr_xr._stats.dask import blocks


@pytest.fixture(params=["gathered", "streamed"])
def mode(request, monkeypatch):
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)  # Otherwise small chunks would be merged.
    if request.param == "streamed":
        monkeypatch.setattr(lazy, "MOST_GATHERED", -1)
    with dask.config.set(scheduler="synchronous"):
        yield


def refuse(*args, **kwargs):
    raise AssertionError("something was computed")


def check(ds, chunks, method="delta_theta", **options):
    result = getattr(ds.chunk(chunks).treecorr, method)("x", "y", **options)
    assert dask.is_dask_collection(result)
    expected = getattr(ds.treecorr, method)("x", "y", **options)
    xr.testing.assert_allclose(result.compute(), expected, rtol=1e-6 if method == "fit" else 1e-10)
    assert result.attrs == expected.attrs
    assert result.n_used.dtype == expected.n_used.dtype


def collection(**keywords):
    return tc.simulate(0.7, 5, lineages=12, branching=(1, 3), seed=3, **keywords)


@pytest.mark.parametrize(("shape", "series"), [*zip(SHAPES, [False, True] * 3, strict=True)])
def test_any_forest_in_any_order_and_chunks(mode, shape, series):
    ds = forest(shape, 1, series=series)
    check(ds, {"node": 37}, by="condition", normalize="pooled")
    check(shuffled(ds), {"node": 26}, normalize="pooled")
    check(ds.drop_isel(node=[3, 4, 9]), {"node": 60}, by="condition", normalize="pooled")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"normalize": None},
        {"brownian": True},
        {"brownian": True, "normalize": "pooled", "summary": "median"},
        {"increments": "ratio", "summary": "min", "alpha": 0.2},
        {"increments": "raw", "sign": "auto"},
        {"division": False, "sign": -1},
        {"centres": "equation", "outside": "drop", "sigma": 2, "tau": 0},
    ],
)
def test_options(mode, options):
    ds = forest("forest", 2, n=150, series=True)
    for by in (None, "condition"):
        check(ds, {"node": 41, "time": 2}, by=by, **options)


@pytest.mark.parametrize(
    ("change", "options"),
    [
        (lambda ds: ds, {}),
        (lambda ds: ds, {"by": "half", "summary": "median", "alpha": 0.6}),
        (lambda ds: ds, {"increments": "contrasts", "outside": "drop", "sigma": 4}),
        (lambda ds: ds.round(), {"normalize": None, "summary": "min"}),  # ties, also at the cuts
        (lambda ds: ds.assign(y=ds.x + 1e-7 * ds.y), {}),
        (lambda ds: ds.assign(y=ds.y.where(ds.node > 500, ds.x)), {}),  # tails in some chunks
        (lambda ds: ds.expand_dims(gene=2), {"by": "half"}),
    ],
)
def test_long_tails_are_cut_before_they_are_collected(monkeypatch, change, options):
    ds = change(tc.simulate(0.7, 5, lineages=30, seed=3))
    ds.coords["half"] = ds.lineage % 2
    monkeypatch.setattr(lazy, "MOST_GATHERED", -1)
    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    monkeypatch.setattr(streaming, "MOST_IN_TAILS", 0)
    held, tails = [], streaming.Tails.of
    monkeypatch.setattr(streaming.Tails, "of", lambda *a: held.append(t := tails(*a)) or t)
    check(ds, {"node": 100}, **options)
    directions = sum(len(keys) for found in held for keys in found.keys)
    assert held[0].sizes.sum() < directions < 3 * held[0].sizes.sum() or "normalize" in options


def test_adaptive_centres(mode):
    ds = collection()
    result = ds.chunk(node=100).treecorr.delta_theta(centres="adaptive")
    assert float(result) == pytest.approx(float(ds.treecorr.delta_theta(centres="adaptive")))


@pytest.mark.parametrize(
    ("size", "by"),
    [(1, "lineage"), (50, None), (50, "generation"), ((0, 100, 0, 3, -1), "lineage")],
)
def test_chunks_that_cut_lineages(mode, size, by):
    ds = collection().isel(node=slice(20 if size == 1 else None))
    size = (*size[:-1], ds.sizes["node"] - 103) if isinstance(size, tuple) else size
    check(ds, {"node": size}, by=by)


def test_nodes_without_a_label(mode):
    ds = collection()
    label = np.where(ds.node % 5 == 0, "", ds.lineage.astype(str)).astype(object)
    check(ds.assign_coords(label=("node", label)), {"node": 90}, by="label")


def test_further_dims_and_unlike_chunks(mode):
    ds = collection(replicates=5)
    ds["y"] = ds.y + xr.DataArray([0.0, 1, 2], {"dose": [1, 2, 4]}) * ds.x
    expected = ds.treecorr.delta_theta(by="lineage")
    for lazy_ds in (
        ds.chunk(node=120, replicate=2, dose=2),
        ds.chunk(replicate=2),
        ds.assign(y=ds.y.variable.chunk({"node": 77})),
        ds.assign(x=ds.x.variable.chunk({"node": 50}), y=ds.y.variable.chunk({"node": 77})),
    ):
        xr.testing.assert_allclose(lazy_ds.treecorr.delta_theta(by="lineage").compute(), expected)


@pytest.mark.parametrize("increments", ["auto", "contrasts"])
def test_contrasts(mode, increments):
    ds = tc.concat([phylogeny(shape, 4, missing=0.1) for shape in SHAPES])
    ds.coords["half"] = ds.node % 2
    for data, by in (ds, "lineage"), (ds, "half"), (shuffled(ds), None):
        check(data, {"node": 200}, by=by, increments=increments)


def test_one_inner_value_anywhere_decides_for_differences(mode):
    ds = tc.concat([phylogeny("binary", seed) for seed in range(3)]).expand_dims(gene=2).copy(True)
    ds["x"][1, -121:] = np.sin(np.arange(121))
    ds["y"][1, -121:] = np.cos(np.arange(121))
    assert ds.treecorr.delta_theta(by="lineage").notnull().sum() == 1
    check(ds, {"node": 121, "gene": 1}, by="lineage")


def test_a_handful_of_inner_values_give_way_to_the_tips(mode):
    ds = tc.concat([phylogeny("binary", seed) for seed in range(3)])
    ds["x"][:3], ds["y"][:3] = [1.0, 2, 4], [2.0, 1, 7]
    assert ds.treecorr.delta_theta().n_used == 180
    check(ds, {"node": 100})


@pytest.mark.parametrize("by", [None, "lineage"])
def test_inference(mode, by):
    ds = collection(n_obs=(2, 4))
    check(ds, {"node": 110}, "test", by=by, model="paper", n_resamples=19, seed=1)
    check(ds, {"node": 110}, "pearson", by=by)
    check(ds, {"node": 110}, "fit", by=by, model="paper")


def test_nothing_is_computed_until_asked(mode):
    ds = collection().chunk(node=50)
    labelled = ds.assign_coords(lineage=ds.lineage.variable.compute())
    with dask.config.set(scheduler=refuse):
        results = [
            ds.treecorr.delta_theta(),
            ds.treecorr.fit(model="paper"),
            ds.treecorr.test(model="paper"),
            labelled.treecorr.delta_theta(by="lineage"),
        ]
        with pytest.raises(ValueError, match="centres needs one"):
            ds.treecorr.delta_theta(centres=[1, 2])
    assert all(map(dask.is_dask_collection, results))


def test_errors_come_on_computing(mode):
    ds = collection()
    empty = (ds * np.nan).chunk(node=50).treecorr.delta_theta(increments="difference")
    with pytest.raises(tc.TreeDataError, match="were dropped"):
        empty.compute()
    with pytest.raises(tc.TreeDataError, match="ids repeat"):
        ds.assign_coords(node=ds.node % 100).chunk(node=100).treecorr.delta_theta().compute()


def test_stores_on_a_cluster_of_processes(tmp_path, monkeypatch):
    from dask.distributed import Client, LocalCluster

    monkeypatch.setattr(blocks, "BLOCK_VALUES", 1)
    ds = collection(n_obs=(2, 4))
    ds.treecorr.to_zarr(tmp_path / "all.zarr")
    cluster = LocalCluster(
        1, host="127.0.0.1", threads_per_worker=2, dashboard_address="127.0.0.1:0"
    )
    with cluster, Client(cluster) as client:
        stored = tc.open_zarr(tmp_path / "all.zarr").chunk(node=200)
        plain = xr.open_zarr(tmp_path / "all.zarr").chunk(node=200)
        for most, data in ((2**22, stored), (-1, stored), (2**22, plain), (-1, stored.persist())):
            monkeypatch.setattr(lazy, "MOST_GATHERED", most)
            by = None if most < 0 else "lineage"
            expected = ds.treecorr.delta_theta(by=by)
            np.testing.assert_allclose(data.treecorr.delta_theta(by=by), expected, rtol=1e-10)
        options = {"model": "paper", "by": "lineage", "n_resamples": 19, "seed": 1}
        xr.testing.assert_allclose(stored.treecorr.test(**options), ds.treecorr.test(**options))

        client.run(lambda: setattr(cell_trees, "PIECE", 100))
        monkeypatch.setattr(chunking, "CELLS", 100)
        ds = tc.simulate(0.7, 4, lineages=24, n_obs=6, seed=3)
        ds.treecorr.to_zarr(tmp_path / "many.zarr")
        both = ds, tc.open_zarr(tmp_path / "many.zarr").chunk(node=200)
        cells = [data.treecorr.cycles(whole=False).treecorr for data in both]
        xr.testing.assert_allclose(*(c.relatives("x", given="lineage").compute() for c in cells))
        xr.testing.assert_allclose(*(c.regress("y", "x").compute() for c in cells))
        xr.testing.assert_allclose(*(d.treecorr.correlogram("x", lags=1).compute() for d in both))

        for data in both:
            data["x"] = data.x.where((data.node != 20) | (data.time != 3), 1e4)
        reports = [data.treecorr.report("x", "y") for data in both]
        pd.testing.assert_frame_equal(*(report.table for report in reports))
        assert reports[1].caveats == reports[0].caveats != []  # A worker gave this warning.


def test_options_that_contrasts_ignore(mode):
    check(phylogeny("binary", 1), {"node": 50}, division=False)


def test_a_stores_names_are_read_for_contrasts_alone(mode, tmp_path):
    ds = phylogeny("binary", 1).assign_coords(name=("node", [f"t{k}" for k in range(121)]))
    ds["branch_length"][7] = np.nan
    for label, data in (("tips", ds), ("full", full := ds.fillna(ds.node / 99))):
        data.treecorr.to_zarr(tmp_path / label)
    with pytest.raises(tc.TreeDataError, match="the nodes 't7'"):
        tc.open_zarr(tmp_path / "tips").treecorr.delta_theta().compute()
    (tmp_path / "full" / "name" / "c" / "0").unlink()
    stored = tc.open_zarr(tmp_path / "full").treecorr.delta_theta()
    assert float(stored) == pytest.approx(float(full.treecorr.delta_theta()))


def test_a_graph_keeps_nothing_of_the_chunks_that_are_done(mode):
    ds = tc.simulate(0.7, lineages=200, seed=1)
    ds.treecorr.delta_theta(), ds.chunk(node=5000).treecorr.delta_theta().compute()  # imports
    for ids in (pd.RangeIndex(ds.sizes["node"]), pd.Index(2 * ds.node.values)):
        parent = ("node", np.where(ds.parent < 0, -1, ids.copy(deep=True).values[ds.parent]))
        data = ds.assign_coords(node=ids, parent=parent).chunk(node=5000)
        result = data.treecorr.delta_theta()
        tracemalloc.start()
        try:
            result.compute()
            gc.collect()
            held = tracemalloc.take_snapshot().filter_traces(
                [tracemalloc.Filter(True, "*/pandas/*")]
            )
        finally:
            tracemalloc.stop()
        assert sum(trace.size for trace in held.traces) < 2 * len(ids)


@pytest.mark.parametrize("size", [405, 433])
def test_chunks_far_larger_than_a_lineage(mode, size):
    ds = tc.simulate(0.7, 4, lineages=100, seed=1)
    check(ds, {"node": size}, by="lineage")
    # Labels that come back in later chunks, and an unlabelled lineage on a border.
    label = np.where(ds.lineage == size // 15, "", (ds.lineage % 97).astype(str)).astype(object)
    ds = ds.assign_coords(label=("node", label))
    check(ds, {"node": size}, by="label")
    check(
        ds.assign_coords(node=ds.node * 2, parent=ds.parent * 2),
        {"node": size},
        "pearson",
        by="label",
    )
