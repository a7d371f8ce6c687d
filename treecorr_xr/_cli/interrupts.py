"""Let Ctrl-C end the command soon and without a traceback, whatever it is doing.

The package imports this module before anything slow, so that its own imports are covered too.
"""

import os
import signal
import socket
import sys
import threading
import time
from contextlib import suppress

STATUS = 130

GRACE = 1.0
"""Seconds for cleaning up. A store survives a writer that is cut off after that."""

pressed = threading.Event()


def watch() -> None:
    """Take over Ctrl-C for the rest of this process, unless it is ignored or has a handler."""
    in_main = threading.current_thread() is threading.main_thread()
    if not in_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    # Python handles a signal only between its own instructions, but writes to this socket at once.
    ours, theirs = socket.socketpair()
    theirs.setblocking(False)
    signal.set_wakeup_fd(theirs.detach(), warn_on_full_buffer=False)
    signal.signal(signal.SIGINT, _interrupt)
    threading.Thread(target=_enforce, args=(ours,), daemon=True).start()


def _interrupt(*details: object) -> None:
    pressed.set()
    # Libraries may report the exception, swallow it or turn it into another.
    sys.excepthook = lambda *details: os._exit(STATUS)
    sys.unraisablehook = lambda details: None
    threading.excepthook = lambda details: None
    raise KeyboardInterrupt


def _enforce(signals: socket.socket) -> None:
    """End the process if machine code, the compiler or a busy thread keeps it going."""
    while numbers := signals.recv(64):
        if signal.SIGINT in numbers and signal.getsignal(signal.SIGINT) is _interrupt:
            time.sleep(GRACE)
            if os.isatty(2):
                os.write(2, b"\n")  # A progress bar may still stand there.
            os._exit(STATUS)


def status() -> int:
    """Give the status after an interrupt. A real Ctrl-C ends the process without its threads."""
    if pressed.is_set():
        with suppress(OSError, ValueError):
            sys.stdout.flush()
        os._exit(STATUS)
    return STATUS


def _is_command() -> bool:
    program = sys.argv[0] if sys.argv else ""
    if program == "-m":  # Python is still importing the package of the module that it will run.
        return sys.orig_argv[-len(sys.argv)].removeprefix("-m") == "treecorr_xr"
    return os.path.basename(program).removesuffix(".exe") == "treecorr-xr"


if _is_command():
    watch()
