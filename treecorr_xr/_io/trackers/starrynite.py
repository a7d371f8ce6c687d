"""StarryNite and AceTree tables of C. elegans embryos, whose cell names give the lineage."""

import re
import unicodedata
from collections.abc import Sequence
from typing import Literal, Unpack

import numpy as np
import xarray as xr

from ..._errors import listing
from ..notes import note, records_notes
from ..tables.build import build
from ..tables.frames import error, fold, match_column, text_array, with_columns, without
from ..tables.ids import as_text, read_ids, sorted_codes
from ..tables.loading import read_frame
from ..tables.options import Dialect, Options, TableOptions
from ..tables.roles import resolve, with_roles
from ..tables.rows import without_totals
from ..text import FilePath

# The early divisions.
_DIVISIONS = {
    "P0": ("AB", "P1"),
    "P1": ("EMS", "P2"),
    "EMS": ("MS", "E"),
    "P2": ("C", "P3"),
    "P3": ("D", "P4"),
    "P4": ("Z2", "Z3"),
}
_MOTHERS = {"P0": ""} | {cell: mother for mother, pair in _DIVISIONS.items() for cell in pair}
# Every later division adds its direction: anterior, posterior, left, right, dorsal or ventral.
_DESCENDANT = re.compile(r"(AB|MS|E|C|D|Z2|Z3)([aplrdv]{1,40})")


def ancestry(name: str) -> tuple[str, int] | None:
    """Give the mother and the generation of a cell, or None if the name is no lineage name.

    >>> ancestry("ABal"), ancestry("E"), ancestry("Nuc12")
    (('ABa', 4), ('EMS', 4), None)
    """
    mother = name[:-1] if _DESCENDANT.fullmatch(name) else _MOTHERS.get(name)
    return None if mother is None else (mother, 1 + (ancestry(mother) or ("", 0))[1])


def is_embryo(rows: Sequence[Sequence[str]]) -> bool:
    """Tell from its first rows whether a table has cell names and times, and no parents."""
    for k, row in enumerate(rows):
        names = [fold(cell) for cell in row]
        if {"cell", "time"} <= set(names):
            if {"celltime", "blot"} & set(names):
                return True
            at = names.index("cell")
            cells = {_spelled(below[at]) for below in rows[k + 1 :] if at < len(below)}
            named = [cell for cell in cells if ancestry(cell)]
            sure = any(re.match("AB|EMS|MS", cell) for cell in named)
            return sure and 2 * len(named) > len(cells) and "parent" not in names
    return False


@records_notes
def read_starrynite(
    path: FilePath,
    *,
    node: str = "cell",
    time: str = "time",
    lineage: str | None = None,
    duplicates: Literal["error", "first", "last", "mean"] = "error",
    **dialect: Unpack[Dialect],
) -> xr.Dataset:
    """Read a StarryNite or AceTree table of a C. elegans embryo: one row per cell and time.

    Parents and generations follow from the names, with P0 in generation 1. A cell whose mother was
    not filmed is a root, and the embryo is one `lineage`, "P0". Nuclei without a lineage name are
    left out, and counted in `attrs["nuclei_left_out"]`.

    Parameters
    ----------
    node, time
        The columns of the cell's name and of the time.
    lineage
        The column that tells the embryos apart, if the table holds several.
    duplicates, **dialect
        As in `read_table`.
    """
    roles = {"node": node, "time": time, "lineage": lineage}
    options = Options.checked(TableOptions, roles | {"duplicates": duplicates})
    saved = Options.checked(Dialect, dialect)
    frame = read_frame(path, saved, options.columns(*roles), lambda key: key == lineage)
    frame, options = resolve(without_totals(frame), options)
    codes, labels = sorted_codes(as_text(read_ids(frame, options.node, blank=True)))
    names = text_array(map(_spelled, labels))
    found = [ancestry(name) for name in names]
    named = np.array([cell is not None for cell in found])
    if not named.any():
        raise error(
            frame,
            f"The column {options.node!r} has {listing(labels)}, and no lineage name such as ABal "
            "or EMS. Name the cells in AceTree, or read the file as a table with a parent column.",
        )
    if not named.all():
        note(f"Nuclei without a lineage name were left out: {listing(labels[~named])}.")
    mothers, generations = zip(*(cell or ("", 0) for cell in found), strict=True)
    filmed = set(names)
    added = {
        "parent": text_array(mother if mother in filmed else "" for mother in mothers)[codes],
        "generation": np.array(generations)[codes],
    } | ({} if lineage else {"lineage": np.full(len(frame), "P0", object)})
    frame = without(frame, match_column(frame, "cellTime"))
    frame, options = with_roles(with_columns(frame, {options.node: names[codes]}), options, **added)
    ds = build(frame[named[codes]], options.replace(orphans="root", split_mothers=False))
    return ds.assign_attrs(nuclei_left_out=int((~named).sum()))


def _spelled(name: str) -> str:
    """Give a cell's name in its standard spelling: "ABal" for AB.al, AB al or ABAL."""
    name = re.sub(r"[ .']", "", unicodedata.normalize("NFKC", name))
    if name.upper() in _MOTHERS:
        return name.upper()
    found = re.fullmatch(_DESCENDANT.pattern, name, re.IGNORECASE | re.ASCII)
    return found[1].upper() + found[2].lower() if found and name != "DVA" else name  # a neuron
