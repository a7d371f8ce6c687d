"""Read a table whose columns of ids and times have plain names, such as cell, mother and frame."""

import re
from collections.abc import Callable, Collection, Iterator
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError
from ..._messages import Call, Option, Phrase
from ..._model.topology import child_counts, parent_positions
from ..._typing import Ints
from ..notes import collecting, note
from .frames import error, fold, match_column, values_of
from .ids import first_rows, group_codes, means_no_parent, n_groups, positions, read_ids
from .options import Options
from .roles import resolve, varying_places
from .rows import excluded

_ID = "(u?id|n[or]|num(ber)?|label|name)"
_CELL = "(cell|track(let)?|node|spot)"
_UNIT = r"[(\[]?(s|sec(ond)?s?|min(ute)?s?|h|hrs?|hours?|d|days?)[)\]]?"
_NAMES = {
    "node": [f"(u?id)?{_CELL}{_ID}?|[tu]?id|label|name"],
    "parent": [f"(u?id)?(parent|mother|par|mom){_CELL}?{_ID}?"],
    # Frames come first, because a time may be an age.
    "time": ["frames?(i|id|n[or]|num(ber)?|index)?", f"(t|time(point)?)({_UNIT})?|minutes?|hours?"],
}
MOST_CHILDREN = 3
"""If most mothers have more, the ids count rows, or the parent's column is a flag."""

Choice = dict[str, Any]
"""Options that name the columns."""


def candidates(names: Collection[str], role: str) -> list[str]:
    """Give the columns whose names suggest a role.

    >>> candidates(["Time (min)", "area", "Frame", "birth_time"], "time")
    ['Frame', 'Time (min)']
    """
    return [name for usual in _NAMES[role] for name in names if re.fullmatch(usual, fold(name))]


def guess(
    frame: pd.DataFrame, options: Options, read: Callable[[Options], xr.Dataset]
) -> xr.Dataset | None:
    """Guess the columns of the ids and times, and give the dataset, or None without candidates.

    `read` builds a dataset from options, and is tried on each choice of columns. It is an error if
    the choices give different forests, or if all fail.
    """
    readings: list[tuple[Choice, xr.Dataset, list[str]]] = []
    faults = []
    for choice, trial, places in _choices(frame, options):
        try:
            with collecting() as notes:
                ds = read(trial)
            if not options.split_mothers:
                _check_family_sizes(frame, ds)
        except TreeDataError as fault:
            faults.append(f"{fault} The columns were guessed, as in {_call(frame, choice)}.")
            continue
        if places:
            raise _ambiguous(frame, [choice | {"lineage": ",".join(places)}, choice])
        if not any(_alike(ds, other) for _, other, _ in readings):
            readings.append((choice, ds, notes))
    if len(readings) > 1:
        raise _ambiguous(frame, [choice for choice, _, _ in readings])
    if faults and all("orphans" in choice for choice, _, _ in readings):
        raise TreeDataError(faults[0])
    if not readings:
        return None
    choice, ds, notes = readings[0]
    for sentence in notes:
        note(sentence)
    return ds.assign_attrs(columns_taken=", ".join(f"{k} {v!r}" for k, v in choice.items()))


def _choices(frame: pd.DataFrame, options: Options) -> Iterator[tuple[Choice, Options, list[str]]]:
    """Yield each plausible choice of the node, parent and time columns.

    Each comes with the options that read it, and with the columns, such as "well", in which its ids
    might start anew.
    """
    nodes, parents, times = (candidates(frame.columns, role) for role in _NAMES)
    by_default = [key for name in ("node", "parent") if (key := match_column(frame, name))]
    if named := len(by_default) == 2:
        if not times or options.given.keys() & {"time", "duplicates", "detections"}:
            return
        nodes, parents = by_default[:1], by_default[1:]
    for node, parent in product(nodes, parents):
        trial = options.replace(node=node, parent=parent)
        rows, roles = resolve(frame, trial)
        rows = rows if options.exclude is None else rows[~excluded(frame, options.exclude)]
        cell = group_codes(*values_of(rows, node, roles.lineage))
        places = varying_places(rows, cell)
        series = options.detections or _is_series(rows, cell, places, times)
        timed = series and times and options.time is None
        if named and not timed:
            return
        absent, share, rooted = _absent_mothers(rows.iloc[first_rows(cell)], node, parent)
        # The mother of all may precede the movie. Other absent ones may be faults, but then a
        # rival choice of columns must not win by default.
        founder = absent == 1 and not (rooted or named)
        rival = 0 < share <= 0.5 and not founder and len(nodes) * len(parents) > 1
        for time in times if timed else [None]:
            choice = {"node": node, "parent": parent} | ({"time": time} if time else {})
            trial = trial.replace(time=time or options.time)
            # Rows that share an id and a time show by themselves that the ids start anew.
            same = [cell, *values_of(rows, time or roles.time)]
            scope = [*roles.scope, *places] if places and n_groups(*same) == len(rows) else []
            yield choice, trial.replace(orphans="root") if founder else trial, scope
            if rival:
                yield choice | {"orphans": "root"}, trial.replace(orphans="root"), scope


def _is_series(frame: pd.DataFrame, cell: Ints, places: list[str], times: list[str]) -> bool:
    """Tell whether rows that share an id are a cell's time series.

    They might instead be different cells, whose ids start anew in each of the columns `places`.
    `cell` numbers each row's id, and `times` are the columns that may hold the time.
    """
    repeats = cell.max(initial=-1) + 1 < len(frame)
    if not (repeats and places):
        return bool(repeats)
    in_place, at_time = (n_groups(cell, *values_of(frame, *by)) for by in (places, times))
    return in_place < len(frame) or at_time == len(frame)


def _absent_mothers(frame: pd.DataFrame, node: str, parent: str) -> tuple[int, float, bool]:
    """Give the number and share of mothers who have no row, and whether any cell is a root."""
    try:
        ids, parents = (read_ids(frame, key, blank=True) for key in (node, parent))
    except TreeDataError:
        return 0, 0, False
    mothers = pd.unique(parents)
    none = means_no_parent(mothers[positions(pd.unique(ids), mothers) < 0])
    rooted = none.any() or (ids.dtype == parents.dtype and (ids == parents).any())
    return int((~none).sum()), (~none).sum() / max(len(mothers), 1), bool(rooted)


def _check_family_sizes(frame: pd.DataFrame, ds: xr.Dataset) -> None:
    """Refuse a guessed reading that links no cells, or gives most parents too many children."""
    children = child_counts(parent_positions(ds))
    of_detections = any(
        ds.variables[key].ndim > 1 for key in ds.coords if candidates([str(key)], "node")
    )
    if not (children.any() or (of_detections and ds.sizes["time"] > 1)):
        raise error(frame, "No cell has its parent in the table.")
    if children.any() and (usual := np.median(children[children > 0])) > MOST_CHILDREN:
        raise error(frame, f"A parent would have {usual:.0f} children. If so, name the columns.")


def _alike(a: xr.Dataset, b: xr.Dataset) -> bool:
    """Tell whether two readings have the same tree, with the same values in the same places."""
    shared = a.data_vars.keys() & b.data_vars.keys()
    same_tree = np.array_equal(parent_positions(a), parent_positions(b))
    return same_tree and all(a.variables[name].equals(b.variables[name]) for name in shared)


def _call(frame: pd.DataFrame, choice: Choice) -> str:
    """Spell a choice of columns as the call, or the options, that a user would type."""
    if (source := frame.attrs.get("source")) and (call := Call("read", source, **choice)).offered:
        return str(call)
    return str(Phrase(", ", command=" ")).join(str(Option(*item)) for item in choice.items())


def _ambiguous(frame: pd.DataFrame, choices: list[Choice]) -> TreeDataError:
    calls = "".join(f"\n  {_call(frame, choice)}" for choice in choices)
    return error(frame, f"The columns can be read in {len(choices)} ways. Choose one:{calls}")
