"""The options that say how the rows of a table form trees."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal, TypedDict, cast, get_args, get_origin

import pandas as pd

from ..._errors import check_choice, nearest
from ..._messages import Option
from ..text import FilePath

Key = str | Sequence[str]
"""One column, or several: as a list, or with commas between them."""
Exclude = Mapping[str, Any] | str | Iterable[str]
"""Each column's value or values, or "column=value", or several of those."""

ROLES = ("node", "parent", "time", "lineage", "generation")


class Dialect(TypedDict, total=False):
    """How a file spells its table. The docstring of `read_table` describes these options."""

    encoding: str
    sep: str
    decimal: str
    sheet: str


class TrackOptions(TypedDict, total=False):
    """The options of `from_table` that every reader of tracks takes."""

    split_mothers: bool
    only_child: Literal["division", "gap"]
    orphans: Literal["error", "root"]
    root_generation: int


class RowOptions(TrackOptions, total=False):
    """The same, with those for the rows of measurements."""

    node: Key
    time: str
    duplicates: Literal["error", "first", "last", "mean"]
    merges: Literal["error", "cut", "longest"]
    na: Literal["missing", "label"]


class TableOptions(RowOptions, total=False):
    """The options of `from_table`, whose docstring describes them. None stands for the default."""

    parent: Key
    lineage: Key
    generation: str
    paths: Literal["prefix", "heap"]
    chain: bool
    detections: bool
    edges: FilePath | pd.DataFrame | Mapping[Any, Any]
    source: Key
    target: Key
    no_parent: str | int
    exclude: Exclude
    time_format: str


class FileOptions(TableOptions, Dialect):
    """The options of `read_table`."""


_EXCLUSIVE = {
    "chain": ("node", "parent", "time", "paths", "detections", "edges", "no_parent", "only_child"),
    "paths": ("parent", "detections", "edges", "no_parent"),
    "edges": ("parent", "no_parent"),
    "generation": ("detections", "root_generation"),
    "detections": ("split_mothers", "only_child"),
}
_NEEDS = {
    "merges": ("detections",),
    "time_format": ("time",),
    "split_mothers": ("time",),
    "source": ("edges", "target"),
    "target": ("edges", "source"),
}


class Options:
    """The options as attributes, each None unless it was given.

    Readers add some of their own:

    name
        The column of the nodes' names.
    scope
        The columns that `lineage` was joined from.
    labels
        Columns that identify something, and so become coordinates even if they hold numbers.
    parent_once
        Whether some rows of a node may name its parent while others name none.
    linked_only
        Whether detections without any link are left out.
    ids_left_out
        The ids of the rows that are left out. Links to them are no faults.
    exported
        What `to_table` noted beside the columns, if it wrote the table.
    tracks
        Whether the rows come from a track file. Its empty rows are no padding, and its tracks
        may merge.
    """

    def __init__(self, **given: Any) -> None:
        self.given = {name: value for name, value in given.items() if value is not None}

    @classmethod
    def checked(cls, allowed: type, options: Mapping[str, Any]) -> "Options":
        """Check a user's options against a TypedDict, and drop those that state the default."""
        known, given = allowed.__annotations__, dict(options)
        for name, value in options.items():
            if name not in known:
                raise TypeError(f"There is no option {name!r}. {nearest(name, known)}")
            kind = known[name]
            if value is not None and (kind is bool or cast(Any, get_origin(kind)) is Literal):
                check_choice(name, value, get_args(kind) or (False, True))
                if value == "error" or (not value and name != "split_mothers"):
                    del given[name]
        return cls(**given)

    def __getattr__(self, name: str) -> Any:
        return self.given.get(name)

    def replace(self, **changes: Any) -> "Options":
        """Give a copy with some options changed. None unsets one."""
        return Options(**self.given | changes)

    def check_together(self) -> None:
        """Refuse options that contradict each other, or that would be ignored."""
        given = [name for name, value in self.given.items() if value is not False]
        needs = _NEEDS | ({"only_child": ("time",)} if self.only_child == "gap" else {})
        for name in given:
            for other in _EXCLUSIVE.get(name, ()):
                if other in given:
                    raise ValueError(f"Give {Option(name)} or {Option(other)}, not both.")
            for other in needs.get(name, ()):
                if other not in given:
                    raise ValueError(f"{Option(name)} applies only together with {Option(other)}.")

    def columns(self, *roles: str) -> list[str]:
        """Name the columns that are given for some roles."""
        return [name for role in roles for name in listed(self.given.get(role))]


def listed(key: object) -> list[str]:
    """Give a list of columns as it is, and one column as a list."""
    if key is None:
        return []
    return [str(name) for name in key] if isinstance(key, list | tuple) else [str(key)]
