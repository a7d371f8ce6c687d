"""Writing a store and reading it back."""

import json
import pickle
import shutil
import tracemalloc
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from store_helpers import (
    assert_holds,
    files,
    format_1_parts,
    plain,
    small_blocks,  # noqa: F401
    tree,
)

import treecorr_xr as tc
from treecorr_xr._io.store import is_store, layout, storage

FORMAT_1 = Path(__file__).parent / "released" / "format-1.zarr"
blocks = pytest.mark.usefixtures("small_blocks")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cells.zarr"


def rich():
    ds = tree("линия", 21, times=19)
    n, k = 21, np.arange(21)
    texts = ["", "AB", "細胞", "🌳 it's", "a\0b", "a\0c", "x" * 300]
    numbers = {t: ("node", k.astype(t)) for t in ["i1", "u1", "i2", "u4", "f2", "f4", "c8", "c16"]}
    ds = ds.assign(
        **numbers,
        huge=("node", np.full(n, 2**64 - 1, np.uint64) - k.astype(np.uint64)),
        alive=("node", k % 2 == 0),
        frames=(("time", "node"), np.arange(19 * n, dtype=np.int32).reshape(19, n)),
        面積=(("gene", "node", "replicate"), np.arange(6.0 * n).reshape(3, n, 2), {"units": "µm²"}),
        weight=("gene", [0.5, np.inf, np.nan]),
    ).assign_coords(
        name=("node", np.array(texts * 3, object)),
        gene=["lacZ", "α", ""],
        phase=(("node", "time"), np.array(texts, object)[np.arange(n * 19).reshape(n, 19) % 7]),
        clock=(ds.x * 1e9).variable.astype("m8[ns]") + np.datetime64("2020-01-01", "ns"),
        age=("node", k.astype("m8[s]")),
        plate="p1",
        dose=3,
    )
    ds["node"].attrs["note"] = "ids"
    ds["generation"].attrs["note"] = "counted"
    return ds.assign_attrs(title="Зебрафиш", nested={"a": [1, 2.5, None, True]}, gap=np.nan)


CASES = {
    "whole": lambda ds: ds,
    "ids with gaps": lambda ds: ds.isel(node=[17, 2, 9, 3, 20]),
    "a stretch": lambda ds: ds.isel(node=slice(5, 19)),
    "reversed": lambda ds: ds.isel(node=slice(None, None, -1), time=slice(None, None, -1)),
    "some generations": lambda ds: ds.sel(generation=[3, 2]),
    "one generation": lambda ds: ds.sel(generation=2),
    "some times": lambda ds: ds.isel(time=[2, 5]),
    "one time": lambda ds: ds.isel(time=0),
    "no times": lambda ds: ds.isel(time=[]),
    "no nodes": lambda ds: ds.isel(node=[]),
    "no genes": lambda ds: ds.isel(gene=[]),
    "small ids": lambda ds: ds.assign_coords(
        node=ds.node.astype("i2"), parent=("node", ds.parent.values.astype("i2"))
    ),
    "lazy": lambda ds: ds.chunk(node=5, time=4, gene=2),
}


@blocks
@pytest.mark.parametrize("case", CASES)
def test_everything_survives(path, case):
    ds = CASES[case](rich())
    ds.treecorr.to_zarr(path)
    assert_holds(path, ds.compute())


def test_the_dataset_is_left_as_it_was(path):
    ds = rich().assign_attrs(shape=np.array([1, 2]))
    before = ds.copy(deep=True)
    ds.treecorr.to_zarr(path)
    xr.testing.assert_identical(ds, before)
    assert isinstance(ds.attrs["shape"], np.ndarray)
    assert tc.open_zarr(path).attrs["shape"] == [1, 2]


def test_plain_xarray_gives_a_dataset_for_the_accessor(path):
    ds = tc.concat([tree("b", 63), tree("a", 80)])
    ds.treecorr.to_zarr(path)
    opened = xr.open_zarr(path)
    opened.treecorr.validate()
    xr.testing.assert_identical(plain(path, consolidated=False), ds)
    opened.treecorr.to_zarr(path.with_name("copy.zarr"))
    assert_holds(path.with_name("copy.zarr"), ds)


def test_names_that_no_folder_can_have(path):
    names = ["a/b", "a%2Fb", "a\\b", ".", "..", "", "zarr.json", "_treecorr", "__x", "é" * 200, "X"]
    ds = tree("a").assign({name: ("node", np.arange(11) + k) for k, name in enumerate(names)})
    ds = ds.assign_coords({"cell type": ("node", np.arange(11))})
    ds.treecorr.to_zarr(path)
    xr.testing.assert_identical(tc.open_zarr(path).load(), ds)
    assert len(plain(path).variables) == len(ds.variables)
    assert [file.name for file in path.parent.iterdir()] == [path.name]


def test_attributes_never_change_values(path):
    ds = tree("a")
    ds.x.attrs = {"scale_factor": 10, "_FillValue": 0.5, "coordinates": "y", "long_name": "size"}
    ds.y.attrs = {"units": "hours since fertilisation"}
    ds.attrs = {"coordinates": "polar"}
    ds.treecorr.to_zarr(path)
    xr.testing.assert_identical(tc.open_zarr(path).load(), ds)
    xr.testing.assert_equal(plain(path), ds)


def test_text_of_any_type_comes_back_as_objects(path):
    ds = tree("a", 3).assign_coords(
        fixed=("node", np.array(["a", "bb", ""])),
        holes=("node", np.array(["a", None, np.nan], object)),
        kind=("node", pd.Categorical(["u", "v", "u"])),
    )
    ds.treecorr.to_zarr(path)
    found = tc.open_zarr(path)
    assert [found[name].values.tolist() for name in ("fixed", "holes", "kind")] == [
        ["a", "bb", ""],
        ["a", "", ""],
        ["u", "v", "u"],
    ]
    assert found.fixed.dtype == object


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: ds.drop_vars("parent"), "'parent'.* is missing"),
        (lambda ds: ds.assign_coords(parent=("node", [1, 2, 0])), "cycle"),
        (lambda ds: ds.assign_coords(parent=("node", [1, 2, 0])).chunk(node=1), "cycle"),
        (lambda ds: ds.assign_coords(node=[0, 1, 1]), "ids repeat"),
        (lambda ds: ds.assign_coords(parent=("node", [-5, 0, 0])), "at least -1"),
        (lambda ds: ds.assign(z=("node", np.array([1, "a", {}], object))), "'z' holds objects"),
        (lambda ds: ds.assign(z=("node", np.array([b"a"] * 3))), "'z' has the type"),
        (lambda ds: ds.assign(z=("node", pd.array([2**53 + 1, None, 3]))), "'z' has gaps"),
        (lambda ds: ds.assign({3: ds.x}), "names that are text"),
        (lambda ds: ds.assign_attrs(when=object()), "An attribute holds <object"),
        (lambda ds: ds.assign(z=(("a", "b"), [[1]])).stack(c=["a", "b"]), "'c' holds objects"),
    ],
)
def test_what_cannot_be_stored_is_refused_before_a_folder_is_made(path, change, message):
    with pytest.raises(tc.TreeDataError, match=message):
        change(tree("a", 3)).treecorr.to_zarr(path)
    assert not path.exists()


TARGETS = {
    "text": str,
    "file URL": lambda path: path.as_uri(),
    "memory URL": lambda path: f"memory://{path.parent.name}/cells.zarr",
    "memory store": lambda path: zarr.storage.MemoryStore(),
    "local store": zarr.storage.LocalStore,
    "fsspec store": lambda path: zarr.storage.FsspecStore.from_url(f"memory://{path}"),
}


@blocks
@pytest.mark.parametrize("kind", TARGETS)
def test_paths_urls_and_stores(path, kind):
    target, a, b = TARGETS[kind](path), tree("a", times=2), tree("b", 20, times=40)
    assert not is_store(target)
    with pytest.raises(FileNotFoundError):
        tc.open_zarr(target)
    a.treecorr.to_zarr(target)
    assert is_store(target)
    b.treecorr.to_zarr(target, append=True)
    assert_holds(target, tc.concat([a, b]))
    assert tc.open_zarr(target, lineages="b").sizes["node"] == 20
    with pytest.raises(FileExistsError, match="overwrite=True"):
        a.treecorr.to_zarr(target)
    a.treecorr.to_zarr(target, overwrite=True)
    assert_holds(target, a)


@blocks
def test_wildcards_in_a_url_or_a_name_are_plain_text(tmp_path):
    def named(label):
        return tree(label).rename(x="area [µm]", y="[xy]")

    urls = [f"memory://{tmp_path.name}/{name}.zarr" for name in ("1", "[1]", "*")]
    for url in urls:
        named("old").treecorr.to_zarr(url)
        named(url).treecorr.to_zarr(url, overwrite=True)
    for url in urls:
        assert_holds(url, named(url))
        assert len(storage.open_storage(url).walk("area [µm]")) == 3


def test_a_cache_is_not_written_through(path, tmp_path):
    tree("a").treecorr.to_zarr(path)
    url = f"simplecache::{path.as_uri()}"
    options = {"simplecache": {"cache_storage": str(tmp_path / "cache")}}
    xr.testing.assert_identical(tc.open_zarr(url, storage_options=options).load(), tree("a"))
    with pytest.raises(PermissionError, match="behind a cache"):
        tree("b").treecorr.to_zarr(url, append=True, storage_options=options)
    wrapped = zarr.storage.WrapperStore(zarr.storage.LocalStore(path))
    xr.testing.assert_identical(tc.open_zarr(wrapped).load(), tree("a"))
    with pytest.raises(PermissionError, match="or a wrapper"):
        tree("b").treecorr.to_zarr(wrapped, append=True)


def test_a_zipped_store_opens_but_is_not_written(tmp_path):
    archive = shutil.make_archive(tmp_path / "cells", "zip", FORMAT_1)
    with zarr.storage.ZipStore(archive) as store:
        xr.testing.assert_identical(tc.open_zarr(store).load(), tc.concat(format_1_parts()))
        with pytest.raises(PermissionError, match="read-only"):
            tree("a").treecorr.to_zarr(store, append=True)


@pytest.mark.parametrize("options", [{}, {"append": True}, {"overwrite": True}])
def test_nothing_but_a_store_is_replaced(tmp_path, options):
    (tmp_path / "table.csv").write_text("x\n1\n")
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis" / "chapter.tex").write_text("words")
    zarr.create_group(tmp_path / "tracks.geff", attributes={"geff": {}})
    before = files(tmp_path)
    for name in ["table.csv", "thesis", "tracks.geff"]:
        assert not is_store(tmp_path / name)
        with pytest.raises(FileExistsError, match="not a treecorr-xr store"):
            tree("a").treecorr.to_zarr(tmp_path / name, **options)
        with pytest.raises(tc.TreeDataError, match="not a store"):
            tc.open_zarr(tmp_path / name)
    assert files(tmp_path) == before


@blocks
def test_a_store_can_be_replaced_by_a_lazy_view_of_itself(path):
    ds = tc.concat([tree("a", times=30), tree("b", 30, times=2)])
    ds.treecorr.to_zarr(path)
    (path / "notes.txt").write_text("mine")
    first = tc.open_zarr(path)
    for _ in range(2):
        opened = tc.open_zarr(path)[["x", "generation"]]
        (opened * 2).treecorr.to_zarr(path, overwrite=True)
        with pytest.raises(tc.TreeDataError, match="replaced or removed meanwhile"):
            first.x.compute()
    assert_holds(path, ds.drop_vars("y") * 4)
    assert (path / "notes.txt").read_text() == "mine"
    assert not (path / "y").exists()


def test_append_and_overwrite_exclude_each_other(path):
    with pytest.raises(ValueError, match="not both"):
        tree("a").treecorr.to_zarr(path, append=True, overwrite=True)


def test_format_1_opens_for_ever(path):
    expected = tc.concat(parts := format_1_parts())
    xr.testing.assert_identical(tc.open_zarr(FORMAT_1).load(), expected)
    xr.testing.assert_identical(plain(FORMAT_1).rename({"a%2Fb": "a/b"}), expected)
    assert tc.open_zarr(FORMAT_1, lineages="второй")["count"].values.tolist() == [*range(100, 108)]
    shutil.copytree(FORMAT_1, path)
    with pytest.raises(tc.TreeDataError, match="'third' is already stored"):
        parts[2].treecorr.to_zarr(path, append=True)
    more = parts[0].assign_coords(lineage=("node", np.full(5, "fourth", object)))
    more.treecorr.to_zarr(path, append=True)
    xr.testing.assert_identical(tc.open_zarr(path).load(), tc.concat([*parts, more]))


def test_a_newer_format_is_refused_by_name(path):
    tree("a").treecorr.to_zarr(path)
    root = json.loads((path / "zarr.json").read_text())
    root["attributes"]["treecorr_xr_format"] = 2
    (path / "zarr.json").write_text(json.dumps(root))
    assert is_store(path)
    for use in [
        lambda: tc.open_zarr(path),
        lambda: tree("b").treecorr.to_zarr(path, append=True),
        lambda: tree("b").treecorr.to_zarr(path, overwrite=True),
    ]:
        with pytest.raises(tc.TreeDataError, match=r"store format 2.*Upgrade"):
            use()


def _flip_a_bit(file):
    data = bytearray(file.read_bytes())
    data[len(data) // 2] ^= 1
    file.write_bytes(data)


@blocks
@pytest.mark.parametrize(
    "harm", [Path.unlink, _flip_a_bit, lambda file: file.write_bytes(file.read_bytes()[:-5])]
)
def test_harm_to_any_file_is_an_error(path, harm):
    parts = [tree("a", 9, times=2), tree("b", 10, times=18)]
    for part in parts:
        part.treecorr.to_zarr(path, append=True)
    content = files(path)
    state = layout.read_state(storage.open_storage(path))
    # Not read: the copies of metadata, ids that count up, and older versions of small arrays.
    needed = [
        key
        for key in content
        if not key.endswith(("zarr.json", "lock"))
        and not key.startswith("node/")
        and (key in state.seals or not key.startswith(("time/", "generation/")))
    ]
    assert len(needed) > 25
    for key in needed:
        harm(path / key)
        with pytest.raises(tc.TreeDataError, match=f"is damaged: {key} (is missing|fails)"):
            tc.open_zarr(path, lineages=["a", "b"]).load(scheduler="synchronous")
        (path / key).write_bytes(content[key])


@blocks
def test_a_stale_or_misplaced_chunk_is_an_error(path):
    tree("a", 18).treecorr.to_zarr(path)
    old = files(path)
    tree("b", 3).treecorr.to_zarr(path, append=True)
    new = files(path)
    for key, data in [
        ("x/c/2", old["x/c/2"]),
        ("x/c/0", new["x/c/1"]),
        ("x/c/2", new["lineage/c/2"]),
        ("lineage/c/2", new["x/c/2"]),
    ]:
        (path / key).write_bytes(data)
        with pytest.raises(tc.TreeDataError, match=f"{key} is not the chunk that was written"):
            tc.open_zarr(path).load()
        (path / key).write_bytes(new[key])


@pytest.mark.parametrize(
    "harm",
    [
        Path.unlink,
        lambda file: file.write_text(file.read_text()[:100]),
        lambda file: file.write_text(file.read_text().replace('"nodes": 11', '"nodes": 10')),
    ],
)
def test_a_damaged_root_is_an_error_and_is_not_taken_for_an_empty_store(path, harm):
    tree("a").treecorr.to_zarr(path)
    harm(path / "zarr.json")
    before = files(path)
    with pytest.raises(tc.TreeDataError, match="is damaged"):
        tc.open_zarr(path)
    with pytest.raises(tc.TreeDataError, match="is damaged"):
        tree("b").treecorr.to_zarr(path, append=True)
    assert files(path) == before


@blocks
def test_one_lineage_touches_only_its_chunks(path):
    ds = tc.concat([tree(f"L{k}", 10, seed=k) for k in range(6)])
    ds.treecorr.to_zarr(path)
    for key in files(path):
        name, _, block = key.partition("/c/")
        if name != "generation" and block and int(block) not in (1, 2, 5, 6):
            (path / key).unlink()
    found = tc.open_zarr(path, lineages=["L4", "L1"]).load()
    xr.testing.assert_identical(found, ds.isel(node=ds.lineage.isin(["L1", "L4"]).values))


@blocks
@pytest.mark.parametrize(
    "labels",
    [["a", "a\0b", "a\0c"], [7, -1, 2**40], [0.5, 1.0, 2.0], np.arange(3).astype("M8[D]")],
)
def test_lineages_are_found_in_any_node_order(path, labels):
    ds = tc.concat([tree(None, seed=k) for k in range(3)]).isel(node=np.arange(33) * 7 % 33)
    codes = ds.lineage.values
    table = np.array(labels, object if isinstance(labels[0], str) else None)
    ds = ds.assign_coords(lineage=("node", table[codes]))
    ds.treecorr.to_zarr(path)
    for k, label in enumerate(labels):
        found = tc.open_zarr(path, lineages=label).load()
        xr.testing.assert_identical(found, ds.isel(node=codes == k))
    assert tc.open_zarr(path, lineages=[]).load().sizes["node"] == 0
    with pytest.raises(tc.TreeDataError, match="no lineage 'nobody'"):
        tc.open_zarr(path, lineages=[labels[0], "nobody"])


def forest(lineages):
    """Lazy chains of 1,000 nodes, in chunks of 250,000."""
    n = lineages * 1000
    k = da.arange(n, chunks=250_000)
    names = np.array([f"lineage {i}" for i in range(lineages)], object)
    coords = {
        "node": pd.RangeIndex(n),
        "parent": ("node", da.where(k % 1000 == 0, -1, k - 1)),
        "node_generation": ("node", k % 1000),
        "generation": np.arange(1000),
        "lineage": ("node", (k // 1000).map_blocks(names.take, dtype=object)),
    }
    return xr.Dataset({"x": ("node", k / 2)}, coords)


def test_a_large_store_is_streamed_in_and_opens_without_its_nodes(path, monkeypatch):
    ds, longest = forest(2500), []
    compute = dask.base.compute

    def watched(arrays):
        longest.append(max(map(len, arrays.values())))
        return compute(arrays)

    with monkeypatch.context() as patch:
        patch.setattr(dask.base, "compute", watched)
        ds.treecorr.to_zarr(path)
    assert max(longest) == 1_250_000
    tc.open_zarr(path)
    tracemalloc.start()
    opened = tc.open_zarr(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1_000_000
    assert isinstance(opened.get_index("node"), pd.RangeIndex)
    assert opened.chunks["node"] == (2**20, 2**20, 2_500_000 - 2**21)
    assert len(opened.x.data.dask) == 3
    assert len(pickle.dumps(dict(opened.lineage.data.dask))) < 4000
    labels = opened.lineage.data.blocks[1].compute()
    assert len(set(labels)) == 1050 and len(set(map(id, labels))) < 1100
    assert float(opened.x.sum()) == 2_500_000 * 2_499_999 / 4


def test_wide_data_are_chunked_along_the_wide_dim(path):
    values = np.arange(3 * 9000.0).reshape(3, 9000)
    ds = tc.from_parents([-1, 0, 0], {"count": (("node", "gene"), values)})
    ds.treecorr.to_zarr(path)
    assert_holds(path, ds)
    assert tc.open_zarr(path).chunks["gene"] == (2048,) * 4 + (808,)


def test_a_lazy_dataset_can_be_sent_to_another_process():
    received = pickle.loads(pickle.dumps(tc.open_zarr(FORMAT_1)))  # noqa: S301, as dask does
    xr.testing.assert_identical(received.load(), tc.concat(format_1_parts()))
