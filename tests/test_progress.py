"""Long work shows on a terminal and in a notebook, and not in a pipe."""

import sys
import time
import types

import dask.array as da
import pytest
from dask.callbacks import Callback

import treecorr_xr as tc
from treecorr_xr import _progress


@pytest.fixture(params=["terminal", "notebook", "pipe"])
def seen(request, capsys, monkeypatch):
    """Whether there is someone to see the standard error."""
    monkeypatch.setattr(_progress, "DELAY", 0)
    monkeypatch.setattr(Callback, "active", set())
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    _progress.follow_dask.cache_clear()
    if request.param == "notebook":
        monkeypatch.setitem(sys.modules, "ipykernel", types.ModuleType("ipykernel"))
    monkeypatch.setattr(type(sys.stderr), "isatty", lambda _: request.param == "terminal")
    yield request.param != "pipe"
    _progress.follow_dask.cache_clear()


def test_a_note(seen, capsys):
    _progress.note("Wait.")
    assert capsys.readouterr() == ("", "Wait.\n" * seen)


def test_a_lazy_result_shows_progress_when_it_is_computed(seen, capsys):
    angle = tc.simulate(0.8, lineages=4, seed=1).chunk(node=200).treecorr.delta_theta()
    assert "computing" not in capsys.readouterr().err
    angle.compute()
    output, errors = capsys.readouterr()
    assert not output and ("computing" in errors and "tasks" in errors if seen else not errors)
    da.ones(10, chunks=2).sum().compute()  # not ours
    assert capsys.readouterr() == ("", "")


WORK = {
    "resampling": lambda ds, _: ds.treecorr.test(n_resamples=19, seed=1),
    "fitting": lambda ds, _: ds.treecorr.fit(by="lineage"),
    "cycles [00:": lambda ds, _: ds.treecorr.cycles(),
    "pairs": lambda ds, _: ds.expand_dims(gene=2).treecorr.pairwise("x"),
    "writing": lambda ds, folder: ds.treecorr.to_zarr(folder / "cells.zarr"),
}


@pytest.mark.filterwarnings("ignore::treecorr_xr.TreeCorrWarning")
@pytest.mark.parametrize("word", WORK)
def test_long_work_has_a_bar(seen, capsys, tmp_path, word):
    WORK[word](tc.simulate(0.8, 6, lineages=2, seed=1), tmp_path)
    output, errors = capsys.readouterr()
    assert not output and (word in errors and errors.endswith("\r") if seen else not errors)


def test_a_bar_appears_during_one_long_step(seen, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 0.01)
    monkeypatch.setattr(_progress, "TICK", 0.01)
    errors, until = "", time.monotonic() + (30 if seen else 0.2)
    with _progress.progress("pondering", None):
        while not errors and time.monotonic() < until:
            time.sleep(0.01)
            errors = capsys.readouterr().err
    assert ("pondering [00:" in errors) == seen


def test_quick_work_shows_nothing(seen, capsys, monkeypatch):
    monkeypatch.setattr(_progress, "DELAY", 600)
    with _progress.progress("outer", None), _progress.progress("inner", 2) as advance:
        advance(2)
        _progress.say("A warning.")
    assert capsys.readouterr().err.lstrip("\r") == "A warning.\n"


def test_there_is_one_bar_at_a_time(seen, capsys):
    bar = _progress.progress
    with bar("outer", None), bar("counted", 2), bar("inner", 2):
        _progress.say("A warning.")
    errors = capsys.readouterr().err
    assert ("counted" in errors) == seen and "inner" not in errors
    assert errors.split("\n")[0].split("\r")[-1] == "A warning." and errors.count("\n") == 1
