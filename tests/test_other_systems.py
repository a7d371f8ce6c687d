"""Windows and macOS, by simulation: code pages, held files, and the names of files."""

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
from store_helpers import files, plain, tree

import treecorr_xr as tc
from treecorr_xr._io import outputs
from treecorr_xr._io.store import backends, locks


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["day[1] a.csv", "day[1] b.csv", "other.csv"]):
        table = tc.simulate(0.8, 5, seed=seed).treecorr.to_table()
        table.assign(name=table.node, well="細胞").to_csv(name, index=False)


@pytest.fixture
def without_case(monkeypatch):
    """Make a store's folder ignore case but keep it, as on Windows and macOS."""

    def spelt(path):
        found = os.sep
        for part in Path(path).parts[1:]:
            there = os.listdir(found) if os.path.isdir(found) else []
            found = os.path.join(found, next((n for n in there if n.lower() == part.lower()), part))
        return found

    path, exists = backends.Folder._path, os.path.exists
    monkeypatch.setattr(backends.Folder, "_path", lambda self, key: spelt(path(self, key)))
    monkeypatch.setattr(os.path, "exists", lambda own: exists(spelt(os.path.abspath(own))))
    monkeypatch.setattr(
        backends.Folder,
        "walk",
        lambda self, prefix: [
            f"{prefix}/{file.relative_to(self._path(prefix))}"
            for file in Path(self._path(prefix)).rglob("*")
            if file.is_file()
        ],
    )


def test_redirected_output_is_utf8():
    run = [sys.executable, "-m", "treecorr_xr", "angle", "other.csv", "-x", "x", "-y", "y"]
    done = subprocess.run(run, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert done.stdout.startswith("Δθ = ".encode())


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


@pytest.mark.parametrize("link", [os.link, os.symlink])
@pytest.mark.parametrize(
    "words",
    [
        "angle other.csv -x x -y y --output same.svg",
        "angle same.svg -x x -y y --json --output other.csv",
        "angle other.csv -x x -y y --plot same.svg",
        "screen other.csv --var x --var y --shares same.svg",
    ],
)
def test_no_output_replaces_an_input(command, link, words):
    link("other.csv", "same.svg")
    before = files(Path())
    status, _, err = command(*words.split())
    assert status == 1 and "would be overwritten" in err and files(Path()) == before


@pytest.mark.parametrize("numbered", [True, False])
def test_nor_in_another_case(monkeypatch, numbered):
    stat = os.stat

    def ignoring_case(path, **more):
        mode, number, *rest = stat(str(path).replace("OTHER", "other"), **more)
        return os.stat_result((mode, number * numbered, *rest))

    outputs.check(["OTHER.csv"], ["other.csv"])
    monkeypatch.setattr(os, "stat", ignoring_case)
    outputs.check(["day[1] a.csv"], ["other.csv"])
    with pytest.raises(ValueError, match=r"OTHER\.csv would be overwritten, and other\.csv"):
        outputs.check(["OTHER.csv"], ["other.csv"])
    with pytest.raises(ValueError, match="would be overwritten"):
        outputs.check(["new.csv", "NEW.csv"], [])


def test_nor_a_part_of_a_store(command):
    command("convert", "other.csv", "cells.zarr")
    angle = "angle", "cells.zarr", "-x", "x", "-y", "y", "--json", "--output"
    assert "and cells.zarr with it" in command(*angle, "cells.zarr/zarr.json")[2]
    assert command(*angle, "result.json")[0] == 0


def test_convert_knows_a_file_by_any_name(command):
    os.link("other.csv", "same.csv")
    assert "more than once" in command("convert", "other.csv", "same.csv", "all.zarr")[2]


@pytest.mark.parametrize("windows", [False, True])
@pytest.mark.parametrize("existed", [False, True])
def test_a_failed_convert_leaves_nothing(command, monkeypatch, existed, windows):
    Path("bad.csv").write_text("node,parent,x\n1,2,1\n2,1,1\n")
    if existed:
        os.mkdir("all.zarr")
    remove = os.remove

    def unless_open(path):
        if any(own.resolve() == Path(path) for own in Path("/proc/self/fd").iterdir()):
            raise PermissionError(13, "The file is in use")
        remove(path)

    if windows:
        monkeypatch.setattr(os, "remove", unless_open)
    assert command("convert", "other.csv", "bad.csv", "all.zarr")[0] == 1
    assert [path.name for path in Path().glob("all.zarr/**")] == ["all.zarr"] * existed
    assert command("convert", "other.csv", "all.zarr")[0] == 0


def test_a_writer_that_waited_for_a_failed_one_still_keeps_others_out():
    place, seen = backends.Folder("cells.zarr"), []

    def write():
        with locks.exclusive(place):
            # Another process finds a lock by its path alone.
            code = (
                "import locket; locket.lock_file('cells.zarr/_treecorr/lock', timeout=0).acquire()"
            )
            seen.append(subprocess.run([sys.executable, "-c", code], capture_output=True).stderr)

    # The second path gives the waiting thread a lock of its own, as a process would have.
    os.symlink(".", "here")
    first = backends.Folder("cells.zarr")
    first.folder = os.path.abspath("here/cells.zarr")
    with locks.exclusive(first):
        (second := threading.Thread(target=write)).start()
        time.sleep(0.2)
    second.join()
    assert b"LockError" in seen[0]
