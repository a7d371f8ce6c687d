"""The cache of machine code, in a copy of the kernels that each test may upgrade."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import treecorr_xr

INNER = """
from .._codes import ADDED
from .compiling import kernel

@kernel
def inner(a):
    return a * 2 + ADDED
"""
OUTER = """
from .compiling import kernel
from .inner import inner

@kernel
def outer(a):
    return inner(a)
"""
CALL = """
from copied._kernels.outer import outer
{before}
print(outer.compiled(10), sum(outer.compiled.stats.cache_hits.values()))
"""
# Python ignores the signal, so that a write past this limit fails as one past a quota does.
QUOTA = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, ({0}, {0}))"


@pytest.fixture
def package(tmp_path):
    source, copy = Path(treecorr_xr.__file__).parent, tmp_path / "copied"
    shutil.copytree(source / "_kernels", copy / "_kernels", ignore=shutil.ignore_patterns("__py*"))
    for name in ("_progress.py", "_typing.py"):
        shutil.copy(source / name, copy)
    (copy / "_codes.py").write_text("ADDED = 1")
    (copy / "_kernels" / "inner.py").write_text(INNER)
    (copy / "_kernels" / "outer.py").write_text(OUTER)
    return copy


def call(package, before=""):
    """Give the result of a new process, and whether it came from the cache."""
    own = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA")}
    command = [sys.executable, "-B", "-c", CALL.format(before=before)]
    done = subprocess.run(command, cwd=package.parent, env=own, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    return tuple(map(int, done.stdout.split()))


def cached(package):
    return sorted((package / "_kernels").glob("__pycache__/*.nb*"))


def test_a_change_in_any_source_invalidates_it(package):
    assert [call(package), call(package)] == [(21, False), (21, True)]
    (package / "_kernels" / "inner.py").write_text(INNER.replace("* 2", "* 3"))
    assert call(package) == (31, False)
    (package / "_codes.py").write_text("ADDED = 2")
    assert call(package) == (32, False)
    assert len(cached(package)) == 2  # The old files are gone.


def test_an_upgrade_under_a_running_process_stores_no_old_code(package):
    upgrade = "open('copied/_codes.py', 'w').write('ADDED = 2')"
    assert [call(package, upgrade), call(package)] == [(21, False), (22, False)]


def test_a_full_disk_stops_no_result_and_revives_no_old_code(package):
    assert call(package, QUOTA.format(0)) == (21, False) and not cached(package)
    call(package)
    data, index = (path.stat().st_size for path in cached(package))
    (package / "_codes.py").write_text("ADDED = 2")
    assert call(package, QUOTA.format((data + index) // 2)) == (22, False)
    assert call(package) == (22, False)


def test_a_damaged_cache_is_replaced(package):
    call(package)
    for path in cached(package):
        path.write_bytes(path.read_bytes()[:20])
    assert [call(package), call(package)] == [(21, False), (21, True)]
