"""The errors that several readers have in common."""

from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager

from .._errors import TreeCorrWarning, TreeDataError, listing, nearest
from .._messages import Option

_PASSED_ON = (TreeDataError, TreeCorrWarning, PermissionError, MemoryError, ImportError)
_STOPS = (KeyboardInterrupt, SystemExit, GeneratorExit)


@contextmanager
def if_damaged(
    fault: str, remedy: str = "If it was cut short, copy or save it again"
) -> Iterator[None]:
    """Turn an error inside the block into a `TreeDataError` that states `fault` and `remedy`.

    Other libraries meet damaged input with errors of any type. Our own errors, interrupts, and
    errors of permission, memory or import pass through.
    """
    try:
        yield
    except (*_PASSED_ON, *_STOPS):
        raise
    except BaseException as error:  # A panic of Rust's is no Exception.
        raise TreeDataError(f"{fault} ({type(error).__name__}: {error}). {remedy}.") from None


def refuse_options(options: Mapping[str, object], where: str) -> None:
    """Refuse any of `options` that is not None, saying that it "does not apply `where`"."""
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{Option(name)} does not apply {where}.")


def choose(
    option: str, given: str | None, found: Collection[str], source: object, what: str
) -> str:
    """Give the name among `found`, such as a sheet's, that the user gave, or else the only one.

    An unknown name is refused, and so are several without a choice. `option`, `source` and `what`
    are the words for the option, the file and the kind of part in that message.
    """
    if given is None and len(found) > 1:
        names = listing(found)
        raise TreeDataError(f"{source} has the {what}s {names}. Choose one with {Option(option)}.")
    if given is not None and given not in found:
        raise TreeDataError(f"{source} has no {what} {given!r}. {nearest(given, found)}")
    return next(iter(found)) if given is None else given
