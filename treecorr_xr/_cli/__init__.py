"""The `treecorr-xr` command. Each subcommand calls the library's public functions."""

import atexit
import functools
import gc
import io
import os
import signal
import sys
import warnings
from collections.abc import Sequence

import click

from .._errors import TreeCorrWarning, without_credentials
from .._progress import say
from .._version import __version__
from .angle import angle, demo
from .convert import convert
from .correlations import correlogram, relatives
from .info import info
from .regress import regress
from .report import report
from .screen import screen
from .tools import examples, rscript, study

_STATISTICS = [report, angle, regress, correlogram, relatives, screen]
_TOOLS = [info, examples, demo, convert, study, rscript]


@click.group(
    commands=[*_STATISTICS, *_TOOLS],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__, message="treecorr-xr %(version)s")
def cli() -> None:
    """Do two quantities rise and fall together along a tree?

    Start with "info" to see how a file is read, and then with "report".
    """


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status. A user's mistake gives one message."""
    if argv is None:
        _prepare_process()
    say_once = functools.cache(say)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", TreeCorrWarning)
            warnings.showwarning = lambda text, *_, **__: say_once(f"warning: {text}")
            status = cli.main(argv, "treecorr-xr", standalone_mode=False)
        sys.stdout.flush()
    except BrokenPipeError:  # The reader, such as `head`, has all that it wanted.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except click.Abort:
        return 130
    except click.ClickException as error:
        error.show(usage := io.StringIO())
        say(without_credentials(usage.getvalue().rstrip()))
        return error.exit_code
    except (ValueError, OSError, ImportError, MemoryError) as error:
        message = str(error) or type(error).__name__
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        say(without_credentials(f"treecorr-xr: error: {message}"))
        return 1
    return status or 0


def _prepare_process() -> None:
    """Set what belongs to the whole process, and so must not change when a program calls `main`."""
    # Python's handler would wait for compiled code to return. A store survives a killed writer.
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
    atexit.register(gc.freeze)  # Collecting the compiler's garbage would only delay the exit.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # On Windows a file or a pipe would get a code page that has no Δ or ρ.
            encoding = None if stream.isatty() else "utf-8"
            stream.reconfigure(encoding=encoding, errors="backslashreplace")
