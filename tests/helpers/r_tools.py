"""What the tests that need R share."""

import functools
import importlib.util
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
PACKAGE = ROOT / "r_bridge" / "treecorrxr"


@functools.cache
def _lacking():
    if not shutil.which("Rscript"):
        return "R is not installed: run .ci/install-r"
    if subprocess.run([ROOT / ".ci" / "install-r", "--check"], capture_output=True).returncode:
        return "R lacks packages that the tests need: run .ci/install-r"
    if not importlib.util.find_spec("rpy2"):
        return 'rpy2 is not installed: run pip install ".[r]"'
    return ""


needs_r = pytest.mark.skipif(bool(_lacking()), reason=_lacking())


def r(code, **values):
    """Evaluate R code in the R that rpy2 embeds in this process, with some variables."""
    from rpy2 import robjects

    scope = robjects.Environment()
    for name, value in values.items():
        scope[name] = value
    return robjects.r["eval"](robjects.r["str2expression"](code), scope)


def environment(**variables):
    """Give variables under which Python and reticulate import this checkout. None unsets one."""
    defaults = {"PYTHONPATH": ROOT, "RETICULATE_PYTHON": sys.executable}
    defaults["RETICULATE_USE_MANAGED_VENV"] = "no"  # That Python is downloaded from the internet.
    variables = defaults | variables
    # Starting R in this process sets variables that a fresh R must not inherit.
    variables["PYTHON_SESSION_INITIALIZED"] = None
    kept = ("R_HOME", "R_LIBS", "R_LIBS_USER", "R_LIBS_SITE")
    env = {k: v for k, v in os.environ.items() if not k.startswith("R_") or k in kept}
    return {name: str(value) for name, value in (env | variables).items() if value is not None}


def run(*command, cwd=ROOT, input="", **variables):
    """Run a program in that environment."""
    return subprocess.run(
        list(map(str, command)),
        cwd=cwd,
        env=environment(**variables),
        input=input,
        capture_output=True,
        encoding="utf-8",
        check=False,
    )


def rscript(*args, **options):
    """Run `treecorr-xr rscript`."""
    return run(sys.executable, "-m", "treecorr_xr", "rscript", *args, **options)
