"""Ctrl-C ends the command with status 130 and no traceback."""

import os
import signal
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(os.name == "nt", reason="sends POSIX signals")

# Each stands in for the work of `info`, and never ends by itself.
WORK = {
    "python": "ready(); time.sleep(600)",
    "machine code": "spin = numba.njit('f8(f8)', nogil=True)(spin); ready(); spin(1.0)",
    "a busy thread": "threading.Thread(target=time.sleep, args=[600]).start(); ready(); spin(1.0)",
    "a callback, as in the compiler": "ctypes.CFUNCTYPE(None)(lambda: (ready(), spin(1.0)))(); "
    "spin(1.0)",
    "a library that raises something else": "disguise()",
}

PROGRAM = """
import ctypes, math, sys, threading, time
from treecorr_xr._cli import info, main

def ready():
    print("ready", flush=True)

def spin(value):
    while value < 2:
        value = math.cos(value)
    return value

def disguise():
    try:
        ready(); time.sleep(600)
    except KeyboardInterrupt:
        raise ImportError("initialisation failed")

def run(args):
    try:
        {work}
    finally:
        print("cleaned up", flush=True)

info.run, sys.argv[1:] = run, ["info", "any"]
sys.exit(main())
"""


def interrupted(command, **options):
    """Press Ctrl-C at the first line of output. Gives (status, the other output, stderr)."""
    with subprocess.Popen(
        command,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        **options,
    ) as child:
        try:
            assert child.stdout.readline() == "ready\n"
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.2)
            child.send_signal(signal.SIGINT)
            return child.wait(30), child.stdout.read(), child.stderr.read()
        finally:
            child.kill()


@pytest.mark.parametrize("place", WORK)
def test_during_work(place):
    work = "import numba; " * ("numba" in WORK[place]) + WORK[place]
    program = PROGRAM.format(work=work.replace("spin = ", "global spin; spin = "))
    status, output, errors = interrupted([sys.executable, "-c", program])
    assert (status, errors) == (130, "")
    assert output == "cleaned up\n" or place in ("machine code", "a callback, as in the compiler")
