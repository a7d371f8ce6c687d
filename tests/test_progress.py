"""Long work shows on a terminal and in a notebook, and not in a pipe."""

import sys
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
    assert capsys.readouterr() == ("", "")
    angle.compute()
    output, errors = capsys.readouterr()
    assert not output and ("computing" in errors and "tasks" in errors if seen else not errors)
    da.ones(10, chunks=2).sum().compute()  # not ours
    assert capsys.readouterr() == ("", "")
