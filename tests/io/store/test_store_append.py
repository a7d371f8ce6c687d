"""An append gives what `tc.concat` gives, or is refused with nothing written."""

import gc
import itertools
import weakref

import numpy as np
import pytest
import xarray as xr
from store_helpers import assert_holds, files, plain, small_blocks, tree  # noqa: F401

import treecorr_xr as tc
from treecorr_xr._io.store import labels, storage, write_all

pytestmark = pytest.mark.usefixtures("small_blocks")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "cells.zarr"


def store_all(path, parts):
    parts[0].treecorr.to_zarr(path)
    for part in parts[1:]:
        part.treecorr.to_zarr(path, append=True)


@pytest.mark.parametrize("seed", range(3))
def test_random_appends_equal_concat(path, seed):
    rng, parts, views = np.random.default_rng(seed), [], []
    for k in range(4):
        n = int(rng.choice([1, 3, 8, 16, 21]))
        ds = tree(f"L{k}", n, int(rng.choice([1, 3, 16, 17, 50])) if seed else None, seed)
        ds = ds.assign_coords(name=("node", np.array(["é" * 9 * k] * n, object)))
        ds = ds.isel(node=rng.permutation(n))
        (ds.chunk(node=3) if k % 2 else ds).treecorr.to_zarr(path, append=True)
        parts.append(ds)
        views.append(tc.open_zarr(path))
        assert_holds(path, tc.concat(parts))
    xr.testing.assert_identical(plain(path, consolidated=False), tc.concat(parts))
    for k, view in enumerate(views):  # What was opened earlier stays as it was.
        xr.testing.assert_identical(view.load(), tc.concat(parts[: k + 1]))


def test_sisters_whose_mother_is_absent_stay_sisters(path):
    sisters = tc.from_parents([-1, 0, 0, 1, 3], {"x": np.arange(5.0)}).isel(node=[1, 2, 4])
    for _ in range(2):
        sisters.treecorr.to_zarr(path, append=True)
    found = tc.open_zarr(path)
    assert found.node.values.tolist() == [0, 1, 2, 4, 5, 6]
    assert found.parent.values.tolist() == [3, 3, -1, 7, 7, -1]


@pytest.mark.parametrize("order", [1, -1])
def test_an_append_that_would_make_the_store_mostly_padding_is_refused(path, monkeypatch, order):
    monkeypatch.setattr("treecorr_xr._model.schema.MAX_PADDING_BYTES", 10_000)
    first, second = [tree("short", 60, times=1), tree("long", 1, times=200)][::order]
    first.treecorr.to_zarr(path)
    with pytest.raises(tc.TreeDataError, match=r"Cannot append.*Padding 61 nodes"):
        second.treecorr.to_zarr(path, append=True)
    assert_holds(path, first)


def test_a_parent_that_was_selected_away_is_not_adopted(path):
    first = tc.from_parents([3, 0, 0, -1], {"x": [1.0, 2, 3, 4]}).isel(node=[0, 2])
    store_all(path, [first, tc.from_parents([-1, 0], {"x": [5.0, 6]})])
    found = tc.open_zarr(path)
    assert found.node.values.tolist() == [0, 2, 4, 5]
    assert found.parent.values.tolist() == [3, 0, -1, 4]


def test_earlier_generations_are_sorted_in(path):
    parts = [
        tc.from_parents([-1, 0], {"x": [1.0, 2]}, lineage=k, root_generation=k) for k in (9, 4, 0)
    ]
    parts[0] = parts[0].isel(node=[0]).sel(generation=9)
    store_all(path, parts)
    assert plain(path).generation.values.tolist() == [0, 1, 4, 5, 9]
    assert_holds(path, tc.concat(parts))


def test_a_generation_that_was_left_out_is_not_revived(tmp_path):
    a, b = tree("a"), tree("b")
    cut = {"generation": [1, 2]}
    for k, parts in enumerate([[a.sel(cut), b], [a, b.sel(cut)]]):
        with pytest.raises(tc.TreeDataError, match="leaves out the generations 0, 3"):
            store_all(tmp_path / str(k), parts)
    store_all(tmp_path / "both", [a.sel(cut), b.sel(cut)])
    assert_holds(tmp_path / "both", tc.concat([a, b]).sel(cut))


@pytest.mark.parametrize("times", [slice(2), slice(1, None), [4, 0, 2]])
@pytest.mark.parametrize("which", [0, 1])
def test_selected_times_do_not_turn_into_padding(path, times, which):
    parts = [tree("a", times=6), tree("b", times=7)]
    parts[which] = parts[which].isel(time=times)
    store_all(path, parts)
    assert_holds(path, tc.concat(parts))


def test_flattened_datasets_keep_their_sources_apart(path):
    def flat(label):
        return tree(label, 4).assign_coords(
            source_node=("node", [0, 0, 1, 1]),
            source_parent=("node", [-1, -1, 0, 0]),
            source_time=("node", [0, 1, 0, 1]),
        )

    store_all(path, parts := [flat("a"), flat("b"), flat("c")])
    assert_holds(path, tc.concat(parts))


@pytest.mark.parametrize(
    ("old", "new", "dtype"),
    [
        (np.int16(3), np.int64(300), "i2"),
        (np.float32(0.5), np.float64(np.nan), "f4"),
        (np.int16(3), np.int64(2**40), "i8"),
        (np.uint8(3), np.int8(-1), "i2"),
        (np.int64(3), np.float64(0.5), "f8"),
        (np.float32(0.5), np.float64(0.1), "f8"),
        (np.True_, np.int8(2), "i1"),
        (np.datetime64(1, "s"), np.datetime64(1, "ms"), "M8[ms]"),
    ],
)
def test_a_type_widens_only_if_a_value_needs_it(path, old, new, dtype):
    store_all(path, [tree(k).assign(z=("node", np.full(11, z))) for k, z in enumerate([old, new])])
    expected = np.repeat(np.array([old, new], dtype), 11)
    np.testing.assert_array_equal(tc.open_zarr(path).z.values, expected, strict=True)
    np.testing.assert_array_equal(plain(path).z.values, expected, strict=True)
    assert tc.open_zarr(path, lineages=[0]).sizes["node"] == 11


@pytest.mark.parametrize(("lengths", "dtype"), [((3, 3), "u1"), ((3, 20), "f8"), ((20, 3), "f8")])
def test_integer_series_become_floats_when_they_need_padding(path, lengths, dtype):
    parts = [
        tc.from_parents([-1, 0], {"count": np.ones((2, t), "u1")}, lineage=k)
        for k, t in enumerate(lengths)
    ]
    store_all(path, parts)
    assert_holds(path, tc.concat(parts))
    assert tc.open_zarr(path)["count"].dtype == dtype


def test_narrow_ids_widen(path):
    def narrow(ds):
        return ds.assign_coords(parent=("node", ds.parent.values.astype("i1")))

    store_all(path, [narrow(tree("a", 100)), narrow(tree("b", 100))])
    assert_holds(path, tc.concat([tree("a", 100), tree("b", 100)]))


def test_numbers_and_text_as_labels(path):
    store_all(path, parts := [tree(1), tree("b"), tree(3)])
    assert_holds(path, tc.concat(parts))
    with pytest.raises(tc.TreeDataError, match="'1' is already stored"):
        tree("1").treecorr.to_zarr(path, append=True)


def test_several_widenings_in_one_commit(path):
    values = [np.int8(1), np.int16(300), np.int32(2**20), np.int64(2**40), 0.5]
    parts = [tree(k).assign(z=("node", np.full(11, z))) for k, z in enumerate(values)]
    parts[0].treecorr.to_zarr(path)
    with write_all(path, append=True) as add:
        for part in parts[1:]:
            add(part)
            assert_holds(path, parts[0])
    assert_holds(path, tc.concat(parts))
    assert sum(key.startswith("z/") for key in files(path)) == 7 + 1


def genes(label):
    ds = tree(label).assign(count=(("node", "gene"), np.arange(22.0).reshape(11, 2)))
    ds = ds.assign(big=("node", np.full(11, 2**53 + 1))).assign_attrs(time_units="min")
    ds.x.attrs["units"] = "µm"
    return ds.assign_coords(gene=["u", "v"], plate="p1")


def test_dims_and_labels_in_another_order_and_the_stored_attributes_stay(path):
    a, b = genes("a").assign_attrs(note="first"), genes("b").assign_attrs(note="second")
    store_all(path, [a, b.isel(gene=[1, 0]).transpose("gene", ...)])
    assert_holds(path, tc.concat([a, b]).assign_attrs(note="first"))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda ds: genes("a"), "'a' is already stored"),
        (lambda ds: tc.concat([ds, genes("a")]).chunk(node=4), "'a' is already stored"),
        (lambda ds: ds.drop_vars("y"), "lacks 'y'"),
        (lambda ds: ds.drop_vars("lineage"), "lacks 'lineage'"),
        (lambda ds: ds.rename(y="z"), "has no 'z'.*lacks 'y'"),
        (lambda ds: ds.assign(y=ds["count"]), "'y' holds numbers along .gene: 2, node"),
        (lambda ds: ds.assign(y=ds.y.astype(str)), "'y' holds text .* but numbers"),
        (lambda ds: ds.assign(x=ds.x.assign_attrs(units="mm")), "units 'mm'"),
        (lambda ds: ds.assign_attrs(time_units="s"), "time_units 's'"),
        (lambda ds: ds.assign_coords(gene=["u", "w"]), "'gene' differs"),
        (lambda ds: ds.isel(gene=[0]), "gene: 1.* but .*gene: 2"),
        (lambda ds: ds.assign_coords(plate="p2"), "'plate' differs"),
    ],
)
def test_refusals_write_nothing(path, monkeypatch, change, message):
    genes("a").treecorr.to_zarr(path)
    before = files(path)
    monkeypatch.setattr(storage.Storage, "write", lambda *_: pytest.fail("wrote"))
    with pytest.raises(tc.TreeDataError, match=f"Cannot append to .*cells.zarr.*{message}"):
        change(genes("b")).treecorr.to_zarr(path, append=True)
    assert files(path) == before


def test_widening_never_rounds_a_stored_value(path):
    genes("a").treecorr.to_zarr(path)
    before = files(path)
    with pytest.raises(tc.TreeDataError, match="'big' would need the type float64"):
        genes("b").assign(big=("node", np.full(11, 0.5))).treecorr.to_zarr(path, append=True)
    assert files(path) == before


def singles(names):
    n = len(names)
    return tc.from_parents(np.full(n, -1), {"x": np.zeros(n)}, lineage=list(names))


def test_the_index_finds_every_label_through_merges_and_pages(path, monkeypatch):
    monkeypatch.setattr(labels, "_PAGE_ENTRIES", 4)
    ends = np.cumsum([0, 40, 9, 1, 1, 3, 1, 30, 2])
    store_all(path, [singles(range(a, b)) for a, b in itertools.pairwise(ends)])
    wanted = list(range(ends[-1]))
    assert tc.open_zarr(path, lineages=wanted).lineage.values.tolist() == wanted
    for label in wanted[::7]:
        with pytest.raises(tc.TreeDataError, match=f"'{label}' is already stored"):
            singles([1000, label]).treecorr.to_zarr(path, append=True)


def test_labels_with_equal_hashes_are_told_apart(path, monkeypatch):
    monkeypatch.setattr(labels, "hashes", lambda texts: np.zeros(len(list(texts)), "<u8"))
    store_all(path, [singles("abc"), singles("defghijk")])
    assert tc.open_zarr(path, lineages="e").node.values.tolist() == [4]
    with pytest.raises(tc.TreeDataError, match="'b' is already stored"):
        singles("tuvwxyzb").treecorr.to_zarr(path, append=True)


def test_an_append_touches_as_many_files_in_a_large_store_as_in_a_small_one(tmp_path, monkeypatch):
    touched = []
    for lineages in (20, 420):
        singles(range(lineages)).treecorr.to_zarr(path := tmp_path / str(lineages))
        keys = []
        with monkeypatch.context() as patch:
            real_path, real_walk = storage.Storage._path, storage.Storage.walk

            def record_path(self, key, keys=keys, real=real_path):
                keys.append(key)
                return real(self, key)

            def record_walk(self, prefix, keys=keys, real=real_walk):
                keys.extend(found := real(self, prefix))
                return found

            patch.setattr(storage.Storage, "_path", record_path)
            patch.setattr(storage.Storage, "walk", record_walk)
            singles([-1]).treecorr.to_zarr(path, append=True)
        touched.append(len(keys))
    assert 0 < touched[0] == touched[1]


def test_many_small_datasets_in_one_commit_write_each_file_once(path, monkeypatch):
    written, write = [], storage.Storage.write

    def record(self, items):
        written.extend(items)
        write(self, items)

    monkeypatch.setattr(storage.Storage, "write", record)
    parts = [tree(k, 3, times=1 + 5 * k) for k in range(7)]
    with write_all(path) as add:
        for part in parts:
            add(given := part.copy(deep=True))
            given.x.values[:] = 0
    assert len(written) == len(set(written)) == len(files(path))  # with the note, without the lock
    assert_holds(path, tc.concat(parts))


@pytest.mark.parametrize("waiting", [0, 2, 100])
@pytest.mark.parametrize("label", "abd")
def test_a_label_is_refused_wherever_it_waits(path, monkeypatch, waiting, label):
    monkeypatch.setattr("treecorr_xr._io.store.draft._MAX_WAITING_LABELS", waiting)
    singles("a").treecorr.to_zarr(path)
    with write_all(path, append=True) as add:
        for name in "bcd":
            add(singles(name))
        with pytest.raises(tc.TreeDataError, match=f"'{label}' is already stored"):
            add(singles(label))
        add(singles("e"))
    assert_holds(path, singles("abcde"))
    assert tc.open_zarr(path, lineages=list("abcde")).sizes["node"] == 5


def test_a_loop_of_large_appends_frees_the_earlier_datasets(path, monkeypatch):
    monkeypatch.setattr(xr.Dataset, "nbytes", 2**29)
    gc.disable()
    try:
        references = []
        for label in "ab":
            ds = tree(label)
            ds.treecorr.to_zarr(path, append=True)
            references.append(weakref.ref(ds))
        assert references[0]() is None
    finally:
        gc.enable()
