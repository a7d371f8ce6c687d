"""Stores on Windows and macOS, by simulation: held files, names of files, and the lock file."""

import os
import subprocess
import sys
import threading
import time
import unicodedata
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
import xarray as xr
from store_helpers import plain, tree

import treecorr_xr as tc
from treecorr_xr._io import outputs
from treecorr_xr._io.store import locks, storage


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def without_case(monkeypatch):
    """Make a store's folder ignore case but keep it."""

    def spelt(path):
        found = os.sep
        for part in Path(path).parts[1:]:
            there = os.listdir(found) if os.path.isdir(found) else []
            found = os.path.join(found, next((n for n in there if n.lower() == part.lower()), part))
        return found

    path = storage.Storage._path
    monkeypatch.setattr(storage.Storage, "_path", lambda self, key: spelt(path(self, key)))


@pytest.mark.parametrize("refusals", [3, 1000])
def test_a_held_file_is_waited_for(monkeypatch, refusals):
    tree("a").treecorr.to_zarr("cells.zarr")
    replace, tries = os.replace, []

    def held(source, target):
        if target.endswith("cells.zarr/zarr.json") and len(tries) < refusals:
            tries.append(target)
            raise PermissionError(13, "Access is denied")
        replace(source, target)

    monkeypatch.setattr(os, "replace", held)
    monkeypatch.setattr(outputs, "_WAITS", [0] * 5)
    if refusals == 3:
        tree("b").treecorr.to_zarr("cells.zarr", append=True)
    else:
        with pytest.raises(PermissionError, match=r"Access is denied.*zarr\.json"):
            tree("b").treecorr.to_zarr("cells.zarr", append=True)
    stored = set(tc.open_zarr("cells.zarr").lineage.values)
    assert (len(tries), stored) == ((3, {"a", "b"}) if refusals == 3 else (6, {"a"}))


def test_a_store_can_be_copied_to_any_system():
    names = ["Parent", "X", 'a<b>:"c"|?*', "CON", "aux.1", "Nul ", "COM1", "lpt¹", "dot.", "gap "]
    names += ["dot", "gap", "é", "e\u0301", "É", "ZARR.JSON", "n" * 199 + "." + "n" * 60, "Conc"]
    odd = xr.Dataset({name: ("node", np.arange(11) + k) for k, name in enumerate(names)})
    ds = odd.merge(tree("a"))
    ds.treecorr.to_zarr("cells.zarr")
    xr.testing.assert_identical(tc.open_zarr("cells.zarr").load(), ds)
    folders = os.listdir("cells.zarr")
    assert len({unicodedata.normalize("NFC", name).lower() for name in folders}) == len(folders)
    is_reserved = getattr(os.path, "isreserved", lambda name: PureWindowsPath(name).is_reserved())
    for name in folders:
        assert not (set(name) & set('<>:"|?*') or name[-1] in ". " or is_reserved(name)), name
    assert {"parent", "Conc", "dot"} <= set(plain("cells.zarr").variables)
    np.testing.assert_array_equal(plain("cells.zarr").parent, ds.parent)


@pytest.mark.usefixtures("without_case")
def test_a_variable_replaces_one_that_differs_in_case():
    for k, name in enumerate(["Area", "area", "area", "AREA"]):
        ds = tree("a").assign({name: ("node", np.arange(11) + k)})
        ds.treecorr.to_zarr("cells.zarr", overwrite=True)
        xr.testing.assert_identical(tc.open_zarr("cells.zarr").load(), ds)


def test_a_writer_that_waited_for_a_failed_one_still_keeps_others_out():
    place, seen = storage.open_storage("cells.zarr"), []

    def write():
        with locks.exclusive(place):
            # Another process finds a lock by its path alone.
            code = (
                "import locket; locket.lock_file('cells.zarr/_treecorr/lock', timeout=0).acquire()"
            )
            seen.append(subprocess.run([sys.executable, "-c", code], capture_output=True).stderr)

    # The second path gives the waiting thread a lock of its own, as a process would have.
    os.symlink(".", "here")
    first = storage.open_storage("cells.zarr")
    first.root = os.path.abspath("here/cells.zarr")
    with locks.exclusive(first):
        (second := threading.Thread(target=write)).start()
        time.sleep(0.2)
    second.join()
    assert b"LockError" in seen[0]
