"""Find the columns that the options name, and reduce each role to one column."""

import re

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._model.names import free_name
from ..._typing import Array
from .frames import find_column, fold, match_column, new_frame, text_array, with_columns, without
from .ids import (
    as_text,
    equals,
    first_rows,
    group_codes,
    is_blank,
    means_no_parent,
    positions,
    read_ids,
    varies,
)
from .options import ROLES, Options, listed
from .values import is_empty, parsed, unify_case

Table = tuple[pd.DataFrame, Options]
"""A frame, and options that name its columns exactly."""

_PLACE = re.compile(
    "(id)?(fov|field|pos(ition)?|channel|lane|trench|trap|well|dish|plate|movie|lineage|colony"
    "|family|replicate|experiment|day)(id.*|n[or]?|num(ber)?|name|index)?"
)


def columns_of(frame: pd.DataFrame, key: object, role: str) -> list[str]:
    """Give the columns that an option names, such as "image,object", in the table's spelling.

    If one column has the whole name, with its comma, then that column is meant.
    """
    if isinstance(key, str) and (whole := match_column(frame, key)) is not None:
        return [whole]
    if not (names := key.split(",") if isinstance(key, str) else listed(key)):
        raise ValueError(f"{Option(role)} names no column.")
    return [find_column(frame, name, role) for name in names]


def resolve(frame: pd.DataFrame, options: Options) -> Table:
    """Give a frame with one column for each role, and options that name those columns exactly."""
    parts = {r: columns_of(frame, options.given[r], r) for r in ROLES if r in options.given}
    for role in ("time", "generation"):
        if len(parts.get(role, ())) > 1:
            raise ValueError(f"{Option(role)} takes one column, not {listing(parts[role])}.")
    linked = options.paths is not None or options.edges is not None
    for role in () if options.chain else ("node",) if linked else ("node", "parent"):
        if role not in parts and (key := match_column(frame, role)) and [key] not in parts.values():
            parts[role] = [key]
    node, scope = parts.get("node", []), parts.get("lineage", [])
    if node and node == parts.get("parent"):
        raise ValueError(f"{listing(node)} cannot be both the node and the parent column.")

    by_trees = node if len(scope) == 1 else []
    frame = with_columns(frame, {key: _lineage_column(frame, key, by_trees) for key in scope})
    keys = {}
    for role, names in parts.items():
        keys[role] = names[0]
        if len(names) > 1 or (role == "parent" and len(node) > 1):
            is_parent = role == "parent"
            ids = _parent_ids(frame, names, node, options) if is_parent else joined(frame, names)
            keys[role] = free_name("_".join(names), frame.columns)
            frame = with_columns(frame, {keys[role]: ids})
    if len(node) > 1:
        frame = without(frame, *set(parts.get("parent", ())) - set(node))
    labels = [key for names in (node, scope) if len(names) > 1 for key in names]
    labels = [key for key in labels if key != keys.get("time")]
    labels += options.labels or []
    return frame, options.replace(**keys, scope=scope, labels=labels)


def _lineage_column(frame: pd.DataFrame, key: str, node: list[str]) -> Array:
    """Read a column of lineages, and fill it down if only the head of each block states it.

    If ids do not start anew, the trees tell each row's lineage instead, in any order of the rows.
    """
    ids = read_ids(frame, key, blank=True)
    if ids.dtype.kind == "O" and frame[key].dtype != "category":
        ids = unify_case(ids, key)
    stated = ~is_blank(ids)
    if stated.all():
        return ids
    repeated = (stated[1:] & (ids[1:] == ids[:-1])).any()
    heads_only = stated[0] and stated.mean() <= 0.5 and not repeated
    cells = [frame[part].to_numpy() for part in node]
    if heads_only and (not node or varies(ids, group_codes(*cells), stated)):
        return np.asarray(ids[stated][np.cumsum(stated) - 1])
    return as_text(ids)


def joined(frame: pd.DataFrame, parts: list[str]) -> Array:
    """Give the ids of one column, or "a/b" for several. A row with a blank part has no id."""
    columns = [read_ids(frame, key, blank=True) for key in parts]
    if len(columns) == 1:
        return columns[0]
    codes = group_codes(*columns)
    rows = zip(*(as_text(column[first_rows(codes)]) for column in columns), strict=True)
    escaped = ([part.replace("\\", r"\\").replace("/", r"\/") for part in row] for row in rows)
    return np.asarray(text_array("/".join(row) if all(row) else "" for row in escaped)[codes])


def completed(frame: pd.DataFrame, parts: list[str], node: list[str], role: str) -> list[str]:
    """Give all columns of a key that refers to a node, such as the parent's.

    If `parts` has fewer columns than `node`, the node's first ones are put in front: with the node
    ["image", "object"], the parts ["parent"] become ["image", "parent"].
    """
    if len(parts) > len(node):
        raise ValueError(f"{Option(role)} has more columns than {Option('node')}.")
    return [find_column(frame, key, role) for key in node[: len(node) - len(parts)]] + parts


def _parent_ids(frame: pd.DataFrame, parts: list[str], node: list[str], options: Options) -> Array:
    """Give each row's parent as a joined id such as "3/12", or "" for a root.

    The last column of `parts` shows whether there is no parent.
    """
    ids = joined(frame, completed(frame, parts, node, "parent"))
    stated = [read_ids(frame, key, blank=True) for key in parts]
    declared = np.logical_and.reduce([equals(part, options.no_parent) for part in stated])
    unknown = positions(pd.unique(joined(frame, node)), ids) < 0
    return np.where(declared | (unknown & means_no_parent(stated[-1])), "", ids)


def with_roles(frame: pd.DataFrame, options: Options, **columns: Array) -> Table:
    """Add a column for each of some roles, under a name that is not in use."""
    names = {role: free_name(role, frame.columns) for role in columns}
    return with_columns(frame, {names[r]: columns[r] for r in columns}), options.replace(**names)


def place_columns(frame: pd.DataFrame) -> list[str]:
    """Name the columns, such as "well", that may say where a cell was filmed."""
    return [key for key in frame.columns if _PLACE.fullmatch(fold(key))]


def varying_places(frame: pd.DataFrame, group: Array) -> list[str]:
    """Give the `place_columns` whose value differs between rows of the same `group`."""
    found = []
    for key in place_columns(frame):
        codes, labels = pd.factorize(frame[key].to_numpy(), use_na_sentinel=False)
        values = parsed(new_frame({key: labels}, range(len(labels))), key).values
        measured = values.dtype.kind == "f" and (values > np.floor(values)).any()
        if not measured and len(labels) > 1 and varies(codes, group, ~is_empty(values)[codes]):
            found.append(key)
    return found
