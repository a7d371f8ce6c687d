import os
from pathlib import Path

import pytest

from treecorr_xr._cli import main

os.environ.setdefault("MPLBACKEND", "Agg")
ROOT = Path(__file__).resolve().parents[1]
LIBRARY_PATH = os.environ.get("LD_LIBRARY_PATH")


@pytest.fixture(autouse=True)
def own_library_path():
    """Importing rpy2 changes this, and Python in a child process may then fail to start."""
    _restore_library_path()


@pytest.fixture(scope="module", autouse=True)
def own_library_path_for_fixtures():
    """A module's own fixtures run before those of its tests."""
    _restore_library_path()


def _restore_library_path():
    os.environ.pop("LD_LIBRARY_PATH", None)
    if LIBRARY_PATH is not None:
        os.environ["LD_LIBRARY_PATH"] = LIBRARY_PATH


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real files, which are other people's and not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("../shared/data is absent")
    return folder


@pytest.fixture
def command(capsys):
    """Run `treecorr-xr` in this process; gives (status, stdout, stderr)."""

    def run(*args):
        return main([str(arg) for arg in args]), *capsys.readouterr()

    return run
