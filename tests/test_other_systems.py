"""Windows and macOS, by simulation: code pages, held files, and the names of files."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from store_helpers import files

import treecorr_xr as tc
from treecorr_xr._io import outputs


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for seed, name in enumerate(["day[1] a.csv", "day[1] b.csv", "other.csv"]):
        table = tc.simulate(0.8, 5, seed=seed).treecorr.to_table()
        table.assign(name=table.node, well="細胞").to_csv(name, index=False)


def test_redirected_output_is_utf8():
    run = [sys.executable, "-m", "treecorr_xr", "angle", "--help"]
    done = subprocess.run(run, env=os.environ | {"PYTHONIOENCODING": "cp1252"}, capture_output=True)
    assert "ρ".encode() in done.stdout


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
