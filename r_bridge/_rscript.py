"""Run an R script with the R package installed for that run, and without reticulate.

The script runs in the ordinary Rscript. On its first request the package starts
`python -m r_bridge._rscript`, and sends requests down a pipe (see `treecorrxr/R/python.R`).
"""

import os
import shlex
import signal
import struct
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from ._embedded import PACKAGE, r_program
from ._service import exchange

_LENGTH = struct.Struct("<d")
"""A message on the pipe starts with its length, as a double because R has no 64-bit integer."""


def run_script(script: str, args: Sequence[str]) -> int:
    """Run the script with `library(treecorrxr)` available, and return its exit status."""
    if os.name == "nt":
        raise OSError("On Windows, install the R package treecorrxr and run the script in Rscript.")
    Path(script).open("rb").close()  # Python says best why a file cannot be opened.
    program = r_program()
    # R puts the system's libraries first, with which a Python from pyenv or conda may not start.
    server = ["env", f"LD_LIBRARY_PATH={os.environ.get('LD_LIBRARY_PATH', '')}"]
    server += [sys.executable, "-P", "-m", __name__]
    with tempfile.TemporaryDirectory() as library:
        quick = ["--no-test-load", "--no-byte-compile", "--no-staged-install", "--no-docs"]
        install = [program, "CMD", "INSTALL", *quick, "-l", library, str(PACKAGE)]
        done = subprocess.run(install, input="", capture_output=True, text=True, errors="replace")
        if done.returncode:
            raise OSError(f"R could not install the package treecorrxr:\n{done.stderr.strip()}")
        libraries = os.pathsep.join(filter(None, [library, os.environ.get("R_LIBS")]))
        variables = {"R_LIBS": libraries, "TREECORRXR_SERVER": shlex.join(server)}
        rscript = [str(Path(program).with_name("Rscript")), script, *args]
        status = _wait(subprocess.Popen(rscript, env=os.environ | variables))
    return status if status >= 0 else 128 - status


def _wait(child: subprocess.Popen[bytes]) -> int:
    """Wait for R, and pass on the signals that should stop it."""
    handlers = {
        number: signal.signal(number, lambda received, _: child.send_signal(received))
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
        if signal.getsignal(number) is not signal.SIG_IGN
    }
    try:
        return child.wait()
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _serve() -> None:
    """Answer requests until R closes the pipe. Each follows R's working directory."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    requests, replies, sys.stdout = sys.stdin.buffer, sys.stdout.buffer, sys.stderr

    def receive() -> bytes:
        header = requests.read(_LENGTH.size)
        return header and requests.read(int(_LENGTH.unpack(header)[0]))

    while folder := receive():
        os.chdir(folder)
        reply = exchange(receive())
        replies.writelines([_LENGTH.pack(len(reply)), reply])
        replies.flush()


if __name__ == "__main__":
    _serve()
    os._exit(0)  # Do not outlive R to collect the compiler's garbage.
