"""Let one message name options and calls as Python, R or the command spells them.

A message holds an `Option` or a `Call` in place of Python code. The current `Language` spells it
when the message becomes text. That is Python, unless the command or the R bridge has set another
with `speaking`.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Literal

ANY: Any = object()
"""The value of an option that is only named."""


@dataclass(frozen=True)
class Option:
    """An option by its Python name: `noise=True`, `noise = TRUE` or `--noise`.

    >>> f"Use {Option('given', 'age')}, or {Option('errors')}."
    "Use given='age', or errors=."
    """

    name: str
    value: Any = ANY

    @property
    def offered(self) -> bool:
        """Whether this option exists in the interface in use: Python, R or the command."""
        return _language.offers(self)

    def __str__(self) -> str:
        return _language.option(self)


class Call:
    """A function or method by its Python name: `cycles()`, `cell_cycles()` or `--cycles`.

    >>> str(Call("fit", "x", "y", noise=True))
    "fit('x', 'y', noise=True)"
    """

    def __init__(self, name: str, /, *arguments: object, **options: object) -> None:
        self.name, self.arguments, self.keywords = name, arguments, options
        self.options = [Option(*item) for item in options.items()]

    @property
    def offered(self) -> bool:
        """Whether this function exists in the interface in use: Python, R or the command."""
        return _language.offers(self)

    def __str__(self) -> str:
        return _language.call(self)


@dataclass(frozen=True)
class Phrase:
    """Advice that has its own wording in Python, in R and for the command.

    `str` gives the wording of the current language, or Python's where that is None.
    """

    python: str
    r: str | None = None
    command: str | None = None

    def __str__(self) -> str:
        words: str | None = getattr(self, _language.name)
        return self.python if words is None else words


class Language:
    """Python's spelling. The command and R each have a subclass."""

    name: Literal["python", "r", "command"] = "python"

    def offers(self, item: Option | Call) -> bool:
        """Tell whether this language has the option or function, so a message may advise it."""
        return True

    def value(self, value: object) -> str:
        """Spell the value of an option."""
        return repr(value)

    def option(self, option: Option) -> str:
        """Spell an option, as in "noise=True", or "noise=" if it has no value."""
        return f"{option.name}={'' if option.value is ANY else self.value(option.value)}"

    def call(self, call: Call) -> str:
        """Spell a call, as in "fit('x', 'y', noise=True)"."""
        inside = [*map(repr, call.arguments), *map(self.option, call.options)]
        return f"{call.name}({', '.join(inside)})"

    def statement(self, *calls: Call) -> str:
        """Spell calls that run one after the other on the user's data, as a line to run."""
        return "ds" + "".join(f".treecorr.{self.call(call)}" for call in calls)


_language = Language()


def language() -> Language:
    """Return the current language."""
    return _language


@contextmanager
def speaking(other: Language) -> Iterator[None]:
    """Spell messages in another language, in all threads, since dask's tasks warn too."""
    global _language
    before, _language = _language, other
    try:
        yield
    finally:
        _language = before
