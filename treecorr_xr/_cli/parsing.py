"""Build click's commands from tables of flags.

A table maps a flag's usage, as `--help` shows it, to its help text. The usage gives its type:

    --test                      a switch
    --noise/--no-noise          a switch with both values
    --seed N, --alpha X         an integer, a float
    --by NAME, --sign 1|-1      text, which the library checks
    --errors NAME NAME          two values
    --lags N...                 one or more values
    --cycles [SUMMARY]          a value that may be left out, and is then ""

A flag that is not typed has the value None and is not passed on, so every default is the library's.
"""

import re
from collections.abc import Iterable, Mapping
from itertools import groupby
from types import SimpleNamespace
from typing import Any

import click

Flags = Mapping[str, str]

_REPEATED = {"--given", "--exclude", "--edges", "--measurements", "--traits", "--var", "--against"}
_PYTHON_NAMES = {"--resamples": "n_resamples"}


class Args(SimpleNamespace):
    """The values of a subcommand's arguments and flags, by their names in Python."""

    def get(self, name: str) -> Any:
        """Return a value, or None if this subcommand has no such flag."""
        return vars(self).get(name)

    def typed(self, names: Iterable[str]) -> dict[str, Any]:
        """Return those of the named flags that the user typed, as keywords for the library."""
        return {name: self.get(name) for name in names if self.get(name) is not None}


class Flag(click.Option):
    """An option that is declared by its usage, and belongs to a section of `--help`."""

    def __init__(self, usage: str, help: str = "", section: str = "") -> None:
        spelling, _, metavar = usage.partition(" ")
        self.section = section
        self.takes_several = "..." in metavar
        self.value_is_optional = metavar.startswith("[")
        names = [spelling, *filter(None, [_PYTHON_NAMES.get(spelling)])]
        if not metavar:
            super().__init__(names, is_flag=True, default=None, help=help)
            return
        super().__init__(
            names,
            type={"N": int, "X": float}.get(metavar.strip("."), str),
            nargs=len(metavar.split()),
            multiple=self.takes_several or spelling in _REPEATED,
            metavar=metavar,
            help=help + " May be repeated." * (spelling in _REPEATED),
        )


def names_of(flags: Flags) -> list[str]:
    """Return the Python names of the flags in a table."""
    return [str(Flag(usage).name) for usage in flags]


class Command(click.Command):
    """A subcommand whose help has sections, and whose flags may take several values."""

    @property
    def flags(self) -> dict[str, Flag]:
        """The flags by their Python names."""
        return {str(param.name): param for param in self.params if isinstance(param, Flag)}

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, flags in groupby(self.flags.values(), lambda flag: flag.section):
            with formatter.section(title):
                formatter.write_dl([row for flag in flags if (row := flag.get_help_record(ctx))])

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Rewrite `-x a b` as `-x a -x b`, since click's options take a fixed number of values."""
        flags = {flag.opts[0]: flag for flag in self.flags.values()}
        words: list[str] = []
        for word, following in zip(args, [*args[1:], "--"], strict=False):
            previous = flags.get(words[-2]) if len(words) > 1 else None
            if previous and previous.takes_several and not looks_like_flag(word):
                words.append(words[-2])
            words.append(word)
            if word in flags and flags[word].value_is_optional and looks_like_flag(following):
                words.append("")
        return super().parse_args(ctx, words)


def looks_like_flag(word: str) -> bool:
    """Tell a flag from a value, which may be a negative number."""
    return re.match(r"-[^\d.]", word) is not None
