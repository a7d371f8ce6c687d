"""Start the R that rpy2 embeds, and pass values to it and from it."""

import contextlib
import functools
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from treecorr_xr._io.r.values import RValue

from ._wire import decode, encode

PACKAGE = Path(__file__).parent / "treecorrxr"
_PIP = f"{sys.executable} -m pip install"
_RPY2 = '"rpy2>=3.6" "rpy2-rinterface!=3.6.6,!=3.6.7"'


def r_program() -> str:
    """Find the R that rpy2 would use, or say how to get one."""
    home = os.environ.get("R_HOME")
    found = shutil.which("R", path=os.path.join(home, "bin") if home else None)
    if found is None and home:
        raise ImportError(f"R_HOME is {home!r}, where there is no R. Mend it with: unset R_HOME")
    if found is None:
        raise ImportError(
            "R is not installed, or not on the PATH. On Debian or Ubuntu, install it with: "
            "sudo apt-get install r-base-dev r-cran-ape (on macOS: brew install r)"
        )
    return found


@contextlib.contextmanager
def _restoring_library_path() -> Iterator[None]:
    """Undo rpy2's change of the library path, which matters only to child processes.

    With the system's libraries first, a Python from pyenv or conda loads the wrong libpython, and
    dask's workers fail to start.
    """
    before = os.environ.get("LD_LIBRARY_PATH")
    try:
        yield
    finally:
        os.environ.pop("LD_LIBRARY_PATH", None)
        if before is not None:
            os.environ["LD_LIBRARY_PATH"] = before


@_restoring_library_path()
def import_rinterface() -> Any:
    """Import rpy2's low-level interface without starting R, or say how to mend it."""
    if "rpy2.rinterface" in sys.modules:
        return sys.modules["rpy2.rinterface"]
    if os.name != "nt":  # There rpy2 also finds R in the registry.
        r_program()
    try:
        import rpy2.rinterface
    except Exception as error:  # A mismatch shows as ImportError, OSError, cffi's error and more.
        if isinstance(error, ModuleNotFoundError) and error.name in ("rpy2", "rpy2.rinterface"):
            raise ImportError(f"This needs rpy2. Install it with: {_PIP} {_RPY2}") from None
        raise ImportError(
            f"The installed rpy2 does not fit this R ({error}). Build one that does with: "
            f"{_PIP} --force-reinstall --no-cache-dir {_RPY2}"
        ) from error
    return rpy2.rinterface


@functools.cache
@_restoring_library_path()
def _functions() -> Any:
    """Start R if need be, and give an R environment with `wire_encode` and `wire_decode`."""
    rinterface = import_rinterface()
    rinterface.initr()
    base = rinterface.baseenv
    functions = base["new.env"](parent=base)
    base["sys.source"](str(PACKAGE / "R" / "wire.R"), envir=functions)
    return functions


def is_r_object(value: object) -> bool:
    """Tell whether a value is an R object of rpy2, without importing rpy2."""
    return "rpy2.rinterface" in sys.modules and isinstance(value, import_rinterface().Sexp)


def from_r(value: Any) -> RValue:
    """Copy an rpy2 object into an `RValue`."""
    return decode(np.asarray(_functions()["wire_encode"](value)).tobytes())


def to_r(value: RValue) -> Any:
    """Turn an `RValue` into an object of `rpy2.robjects`, whatever conversion rules are active."""
    functions = _functions()
    from rpy2.robjects import default_converter

    raw = import_rinterface().ByteSexpVector.from_memoryview(memoryview(encode(value)))
    with default_converter.context():
        return default_converter.rpy2py(functions["wire_decode"](raw))
