"""Writers that are killed, run out of room, or meet each other."""

import errno
import itertools
import multiprocessing
import os
import re
import resource
import shutil
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import store_writers
import xarray as xr
import zarr
from store_helpers import assert_holds, files, plain, small_blocks, tree  # noqa: F401
from store_writers import LATER, OLD, SCENARIOS

import treecorr_xr as tc
from treecorr_xr._io.store import locks, reading, storage, write_all

# The writers are forked from one fresh process, which imports the library once for all.
PROCESSES = multiprocessing.get_context("forkserver")
PROCESSES.set_forkserver_preload(["treecorr_xr", "zarr", "dask.array", "pytest"])


@pytest.fixture
def quick(monkeypatch, small_blocks):  # noqa: F811
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


@pytest.fixture(scope="module")
def killed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("killed")
    process = PROCESSES.Process(target=store_writers.killed_at_every_step, args=(folder,))
    process.start()
    process.join()
    assert process.exitcode == 0
    return folder


def versions(scenario):
    """The datasets in the store before and after a scenario."""
    ds, options = SCENARIOS[scenario]
    return [OLD] if options else [], [OLD, ds] if options.get("append") else [ds]


def committed(path, before, after, with_xarray=True):
    """Tell which of the two versions is there. Plain xarray must see the same."""
    try:
        found = tc.open_zarr(path).load(scheduler="synchronous")
    except tc.TreeDataError as error:
        assert not before and "has not finished" in str(error)
        return before
    parts = after if "new" in found.lineage.values else before
    xr.testing.assert_identical(found, tc.concat(parts))
    if with_xarray:
        xr.testing.assert_identical(plain(path), found)
    return parts


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_writer_killed_at_any_step_leaves_the_old_or_the_new(killed, scenario):
    before, after = versions(scenario)
    outcomes, counts = [], set()
    for step, path in enumerate(sorted((killed / scenario).iterdir())):
        parts = committed(path, before, after, with_xarray=step % 4 == 0)
        outcomes.append(parts is after)
        LATER.treecorr.to_zarr(path, append=True)
        if step % 2:
            committed(path, [*before, LATER], [*after, LATER], with_xarray=False)
        small = ("time/", "generation/")  # Their version before may or may not be kept.
        counts.add((parts is after, sum(not key.startswith(small) for key in files(path))))
    assert outcomes == sorted(outcomes) and min(map(outcomes.count, (False, True))) > 5
    assert len(counts) == 2  # No litter stays, wherever the writer died.


@pytest.mark.usefixtures("quick")
@pytest.mark.parametrize("scenario", ["append", "overwrite"])
def test_a_disk_that_fills_up_at_any_step(tmp_path, monkeypatch, scenario):
    (ds, options), (before, after) = SCENARIOS[scenario], versions(scenario)
    OLD.treecorr.to_zarr(tmp_path / "old")
    for room in itertools.count():
        path = shutil.copytree(tmp_path / "old", tmp_path / str(room))
        writes = itertools.count()

        def replace(*args, room=room, writes=writes, real=os.replace):
            if next(writes) >= room:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
            real(*args)

        with monkeypatch.context() as patch, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", tc.TreeCorrWarning)
            patch.setattr(os, "replace", replace)
            try:
                ds.treecorr.to_zarr(path, **options)
            except OSError as error:
                assert error.errno == errno.ENOSPC and str(path) in error.filename
                assert committed(path, before, after) is before
                assert files(path).keys() == files(tmp_path / "old").keys()
                continue
        assert committed(path, before, after) is after
        assert "The data are stored" in str(caught[0].message)
        break
    assert room > 5
    LATER.treecorr.to_zarr(path, append=True)
    xr.testing.assert_identical(plain(path, consolidated=False), tc.concat([*after, LATER]))


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("scenario", SCENARIOS)
def test_a_power_cut_cannot_undo_what_a_commit_needs(tmp_path, monkeypatch, scenario):
    """A file's bytes last once it is flushed, and its name once its folder is."""
    (ds, options), path = SCENARIOS[scenario], tmp_path.resolve() / "cells.zarr"
    if options:
        OLD.treecorr.to_zarr(path)
    flushed, at_risk, commits = set(), set(), []

    def fsync(descriptor):
        flushed.add(inode := os.fstat(descriptor).st_ino)
        at_risk.discard(inode)

    def replace(source, target, real=os.replace):
        inode, target = os.stat(source).st_ino, Path(target)
        assert inode in flushed or not target.exists(), f"{target} could be left empty"
        if target == path / "zarr.json":
            assert inode in flushed and not at_risk
            commits.append(len(flushed))
        real(source, target)
        at_risk.update({inode} - flushed, [target.parent.stat().st_ino])
        flushed.discard(inode)  # The system may give its number to a later file.

    monkeypatch.setattr(os, "fsync", fsync)
    monkeypatch.setattr(os, "replace", replace)
    ds.treecorr.to_zarr(path, **options)
    assert len(commits) == 1 and commits[0] > 5
    assert path.stat().st_ino not in at_risk  # The commit itself lasts.


def test_a_full_disk_during_the_first_write_does_not_block_the_path(tmp_path):
    path, limits = tmp_path / "cells.zarr", resource.getrlimit(resource.RLIMIT_FSIZE)
    ds = tree("a", 2000)
    resource.setrlimit(resource.RLIMIT_FSIZE, (5000, limits[1]))
    try:
        with pytest.raises(OSError, match="File too large"):
            ds.treecorr.to_zarr(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert not path.exists()
    (path / "x" / "c").mkdir(parents=True)  # Empty folders do not block it either.
    ds.treecorr.to_zarr(path)
    assert_holds(path, ds)


def assert_whole_lineages(path):
    ds = tc.open_zarr(path).load()
    labels = ds.lineage.values[::11].tolist()
    xr.testing.assert_identical(ds, tc.concat([tree(k, seed=int(k[1:])) for k in labels]))
    return labels


def test_three_processes_at_once_of_which_one_is_killed(tmp_path):
    path = tmp_path / "cells.zarr"
    start, (receiver, sender) = PROCESSES.Barrier(3), PROCESSES.Pipe(duplex=False)
    a, b, c = (
        PROCESSES.Process(target=store_writers.appending, args=(path, start, *job))
        for job in [("a", 4), ("b", 4), ("c", 10_000, sender)]
    )
    for process in (a, b, c):
        process.start()
    try:
        assert receiver.poll(120)
        assert_whole_lineages(path)
    finally:
        c.kill()
        for process in (a, b, c):
            process.join()
    assert (a.exitcode, b.exitcode) == (0, 0)
    while receiver.poll():
        reported = receiver.recv()
    tree("d0").treecorr.to_zarr(path, append=True)
    promised = {
        f"{p}{k}" for p, n in zip("abcd", [4, 4, reported, 1], strict=True) for k in range(n)
    }
    assert promised <= set(assert_whole_lineages(path)) <= promised | {f"c{reported}"}


@pytest.fixture(params=["folder", "remote"])
def target(request, tmp_path):
    return tmp_path / "cells.zarr" if request.param == "folder" else f"memory://{tmp_path.name}"


@pytest.mark.usefixtures("quick")
def test_threads_take_turns_and_only_one_gets_a_label(target):
    def append(label):
        try:
            tree(label, seed=int(label[1:])).treecorr.to_zarr(target, append=True)
        except tc.TreeDataError as error:
            return "already stored" in str(error)

    with ThreadPoolExecutor(4) as pool:
        refused = list(pool.map(append, ["a0", "a0", "a1", "a2", "a3", "a1"]))
    assert refused.count(True) == 2
    assert sorted(assert_whole_lineages(target)) == ["a0", "a1", "a2", "a3"]


def test_a_writer_that_waits_too_long_is_refused(target, monkeypatch):
    monkeypatch.setattr(locks, "PATIENCE", 0.1)
    with write_all(target) as add:
        add(tree("a"))
        with pytest.raises(TimeoutError, match="busy with another writer"):
            tree("b").treecorr.to_zarr(target, append=True)
    assert_holds(target, tree("a"))


def test_the_lease_of_a_dead_remote_writer_runs_out(monkeypatch):
    tree("a").treecorr.to_zarr(store := zarr.storage.MemoryStore())
    place = storage.open_storage(store)
    place.write({"_treecorr/writers/dead": b"last sign of life"})
    monkeypatch.setattr(locks, "LEASE", 1.5)
    start = time.monotonic()
    tree("b").treecorr.to_zarr(store, append=True)
    assert time.monotonic() - start > 1.5
    assert_holds(store, tc.concat([tree("a"), tree("b")]))
    assert place.walk("_treecorr/writers") == []


def test_a_living_remote_writer_keeps_its_lease(monkeypatch):
    store = zarr.storage.MemoryStore()
    monkeypatch.setattr(locks, "LEASE", 1.5)
    other = threading.Thread(target=tree("b").treecorr.to_zarr, args=(store, True))
    with write_all(store) as add:
        add(tree("a"))
        other.start()
        other.join(2)
        assert other.is_alive()
    other.join()
    assert_holds(store, tc.concat([tree("a"), tree("b")]))


def test_a_remote_writer_that_lost_its_lease_does_not_commit(monkeypatch):
    tree("a").treecorr.to_zarr(store := zarr.storage.MemoryStore())
    with pytest.raises(TimeoutError, match="out of reach"), write_all(store, append=True) as add:
        add(tree("b"))
        monkeypatch.setattr(time, "time", lambda now=time.time: now() + locks.LEASE)
    assert_holds(store, tree("a"))


def test_an_append_while_a_store_is_being_opened(tmp_path, monkeypatch):
    tree("a").treecorr.to_zarr(path := tmp_path / "cells.zarr")
    find = reading._find_lineages

    def overtaken(*args):
        monkeypatch.setattr(reading, "_find_lineages", find)
        tree("b").treecorr.to_zarr(path, append=True)
        return find(*args)

    monkeypatch.setattr(reading, "_find_lineages", overtaken)
    xr.testing.assert_identical(tc.open_zarr(path, lineages="a").load(), tree("a"))


@pytest.mark.usefixtures("quick")
def test_a_computation_that_fails_halfway_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr("treecorr_xr._io.store.preparing.values_per_node", lambda sizes: 2**22)
    tree("a").treecorr.to_zarr(path := tmp_path / "cells.zarr")
    before = files(path)

    def fail_last(block, block_id=None):
        if block_id == (3,):
            assert len(files(path)) > len(before) + 10
            raise ZeroDivisionError
        return block

    ds = tree("b", 40).chunk(node=10)
    ds["x"] = "node", ds.x.data.map_blocks(fail_last, dtype=float)
    with pytest.raises(ZeroDivisionError):
        ds.treecorr.to_zarr(path, append=True)
    assert files(path).keys() == before.keys()
    assert_holds(path, tree("a"))


def test_long_writes_show_progress_to_who_watches(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("treecorr_xr._progress.DELAY", 0)
    tree("a").treecorr.to_zarr(tmp_path / "piped.zarr")
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    tree("a").treecorr.to_zarr(tmp_path / "watched.zarr")
    assert re.search(r"checking.*/11.*writing.*/11", capsys.readouterr().err, re.DOTALL)
