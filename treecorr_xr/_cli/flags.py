"""Tables of flags, and those that several subcommands share.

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
from types import SimpleNamespace
from typing import Any

import click

Flags = Mapping[str, str]

_REPEATED = {"--given", "--exclude", "--edges", "--measurements", "--traits", "--var", "--against"}
_TYPES = {"N": int, "X": float}

_SHARED = {
    "-x NAME": "The first variable. Not needed if the file has only two.",
    "-y NAME": "The second variable.",
    "--by NAME": "Give a result for each value of this label, such as lineage.",
    "--given NAME": "Take out a variable, a label, or the trend with age, phase, clock or date.",
    "--log": "Take the logarithm of the values first.",
    "--cycles [SUMMARY]": "Give each cell that was seen whole one value: its mean (the default), "
    "median, first, last, change, linear_rate or exponential_rate.",
    "--division/--no-division": "Use or leave out the steps across divisions.",
    "--brownian/--no-brownian": "Scale each step by the time that it took.",
    "--seed N": "Make the random draws repeatable.",
    "--centres tables|equation|adaptive": "Where the generations' centres lie (default: tables).",
    "--plot FILE": "Draw the result, as .png, .pdf or .svg.",
    "--output FILE": "Write the result to a file, as CSV or with --json as JSON.",
    "--json": "Give the result as JSON.",
}

READING: dict[str, Flags] = {
    "Reading a tree": {
        "--traits FILE": "A table of traits, to join to the tree by label.",
        "--label COLUMN": "The column of that table that holds the labels.",
        "--individuals": "The table has several rows for a species.",
        "--dim NAME": "Read the traits as one variable, counts, along a dimension of this name.",
        "--tree NAME": "Which tree to read, where a file holds several.",
        "--length NAME": "The branch lengths in Auspice and TreeData files.",
        "--comments/--no-comments": "Read the values in a tree's comments (the default).",
    },
    "Reading a table or a tracker's output": {
        "--node COLUMN": "The cell's id. Join several columns with commas: image,object.",
        "--parent COLUMN": "The id of its mother. Usual names of columns need no flag.",
        "--time COLUMN": "The time or frame, where a cell has several rows.",
        "--lineage COLUMN": "The movie or lineage, in which ids may start anew: day,well.",
        "--exclude COLUMN=VALUE": "Leave out the rows that have this value.",
        "--generation COLUMN": "The generation. Without --node, each row is a ready increment.",
        "--root-generation N": "The generation of the roots.",
        "--paths prefix|heap": "Ids tell their parent: 1, 10, 11, or n, 2n, 2n+1.",
        "--chain": "There are no ids. In a lineage, each row is the daughter of the row before.",
        "--detections": "Each row is a detection, and --parent names the previous one.",
        "--edges FILE": "A table of links in place of --parent, or TrackMate's edges.",
        "--source COLUMN": "The parent in the table of links.",
        "--target COLUMN": "The child in the table of links.",
        "--measurements FILE": "The values for a Cell Tracking Challenge track file.",
        "--no-parent ID": "The parent that marks a root, if a cell has that id too.",
        "--split-mothers/--no-split-mothers": "Cut the series of a budding mother at each birth.",
        "--only-child division|gap": "What comes before a cell that has no sister.",
        "--orphans error|root": "What becomes of a cell whose mother is absent.",
        "--duplicates error|first|last|mean": "What to keep of repeated rows.",
        "--merges error|cut|longest": "What to do where tracks merge.",
        "--all-tracks": "Ignore TrackMate's track filters in a GEFF graph.",
    },
    "Where a file is ambiguous": {
        "--format NAME": "The reader, such as table or tree. By default the content decides.",
        "--encoding NAME": "The code page, such as cp932.",
        "--sep MARK": "The character between columns, or tab.",
        "--decimal MARK": "The decimal mark: a point or a comma.",
        "--na missing|label": "What NA means in a column of text.",
        "--sheet NAME": "The sheet of a workbook.",
        "--time-format PATTERN": "The pattern of the times, such as '%d/%m/%Y %H:%M'.",
    },
}
"""The options of `tc.read`, by section of the help."""

READING_FLAGS = [usage for table in READING.values() for usage in table]

COMPANIONS = ("edges", "measurements", "traits")
"""The options that name a further file to read. With several files, each may have its own."""


class Args(SimpleNamespace):
    """The values of a subcommand's arguments and flags, by their names in Python."""

    def get(self, name: str) -> Any:
        """Return a value, or None if this subcommand has no such flag."""
        return vars(self).get(name)

    def typed(self, *groups: Iterable[str]) -> dict[str, Any]:
        """Return the flags that the user typed, as keywords. A group is a table, or some names."""
        names = [python_name(usage) for group in groups for usage in group]
        return {name: self.get(name) for name in names if self.get(name) is not None}


class Flag(click.Option):
    """An option that is declared by its usage, and belongs to a section of `--help`."""

    def __init__(self, usage: str, help: str, section: str) -> None:
        """Derive the option's type and number of values from a `usage` such as "--lags N..."."""
        spelling, _, metavar = usage.partition(" ")
        self.section = section
        self.takes_several = "..." in metavar
        self.value_is_optional = metavar.startswith("[")
        kind: dict[str, Any] = {"is_flag": True, "default": None}
        if metavar:
            kind = {"type": _TYPES.get(metavar.strip("."), str), "nargs": len(metavar.split())}
            kind |= {"multiple": self.takes_several or spelling in _REPEATED, "metavar": metavar}
        help += " May be repeated." if spelling in _REPEATED else ""
        super().__init__([spelling, python_name(usage)], help=help, **kind)


def python_name(usage: str) -> str:
    """Return the library's name for a flag.

    >>> python_name("--split-mothers/--no-split-mothers"), python_name("--resamples N")
    ('split_mothers', 'n_resamples')
    """
    name = re.split("[ /]", usage)[0].lstrip("-").replace("-", "_")
    return "n_resamples" if name == "resamples" else name


def flags_of(command: click.Command) -> dict[str, Flag]:
    """Return a subcommand's flags by their Python names."""
    return {str(param.name): param for param in command.params if isinstance(param, Flag)}


def looks_like_flag(word: str) -> bool:
    """Tell a flag from a value, which may be a negative number."""
    return re.match(r"-[^\d.]", word) is not None


def shared(names: str) -> dict[str, str]:
    """Pick shared flags, as in `shared("-x -y --division")`."""
    rows = {python_name(usage): (usage, help) for usage, help in _SHARED.items()}
    return dict(rows[python_name(name)] for name in names.split())
