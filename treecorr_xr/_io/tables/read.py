"""`from_table` and `read_table`, which decide what role each column has."""

import os
import re
from collections.abc import Mapping
from typing import Unpack

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import listing
from ..._messages import Option, Phrase
from ..._typing import Bools
from ..notes import note, records_notes
from ..text import FilePath, location, read_head
from . import chains, export, layouts, paths
from .build import build, finish
from .frames import error, fold, frame_like, match_column, tidy_frame, values_of
from .guessing import candidates, guess
from .ids import as_text, group_codes, n_groups, read_ids
from .layouts import Layout
from .loading import read_frame
from .nodes import Nodes
from .options import ROLES, FileOptions, Options, TableOptions
from .roles import columns_of, completed, joined, place_columns, resolve, varying_places
from .rows import as_list, excluded, rules, without_totals

_ENDS = ("source", "target")
_USUAL_ENDS = [
    (parent + suffix, child + suffix)
    for parent, child in [_ENDS, ("parent", "child"), ("mother", "daughter"), ("from", "to")]
    for suffix in ("", "_id", "_cell_ID", "_track_id")
]
"""The usual names of the two columns of a table of edges."""


@records_notes
def from_table(df: pd.DataFrame, **options: Unpack[TableOptions]) -> xr.Dataset:
    """Build a dataset from one row per node, or one per node and time, in any order.

    Columns of numbers become variables. Text and categorical columns become coordinates. A column
    that has a reserved name, such as "generation", but not its role becomes "generation_column".

    If no column of ids is named, the tables of ilastik, CellProfiler, Mastodon, Cell-ACDC, btrack,
    ultrack, napari, motile, laptrack, pycellin, molyso and DeLTA are recognised, and
    `attrs["layout"]` says which. Otherwise columns with plain names, such as cell, mother and
    frame, are taken if they form a forest in only one way, and `attrs["columns_taken"]` names them.
    Whatever else the reader decided or left out is in `attrs["reading_notes"]`.

    Parameters
    ----------
    node, parent
        The columns of the ids: integers, whole floats or text. By default "node" and "parent".
        A root's parent is missing or itself. It may also be 0, a negative number or "root", if no
        node has that id. An id may take several columns, as a list or as "image,object". A parent
        with fewer columns shares the first ones with its child. One row of a node may state it
        for all.
    time
        The column that orders a node's series: numbers, dates or clock times. It becomes `clock`.
    lineage
        The column or columns of the lineage or movie, in which ids may start anew. By default
        each tree is a lineage, named after its root.
    generation
        The column of the generation, which otherwise follows from the depth. Given without
        `node`, each row is a ready increment, for `increments="raw"`.
    paths
        For ids that need no parent column: "prefix" (1, 10, 11) or "heap" (n, 2n, 2n + 1).
    chain
        For a table without ids, as from a mother machine: in a lineage, each row is the daughter
        of the row before. With `generation`, that orders the rows, and a gap starts a new tree.
    detections
        Whether each row is one detection and `parent` links it to the previous one. An
        unbranched run of detections then becomes one node. Links that each take one frame show
        this without the option.
    edges
        In place of `parent`: a table with one row per link, as a file or a DataFrame, or a
        mapping from each child to its parent or parents, such as the graph of napari's tracks.
    source, target
        The columns of `edges` that hold the parent and the child, unless they have usual names.
    no_parent
        The value that marks a root even though a node has it as its id, such as 0.
    split_mothers
        Whether a mother keeps her id after a birth, as in budding yeast. Her series is then cut at
        each birth, and goes on as her daughter's sister, named "id#2", "id#3" and so on.
        By default this is done where a daughter begins before her mother ends.
    only_child
        Whether a node without siblings follows a "division", or continues its parent after a "gap"
        in tracking. By default it is a gap if frames were skipped there, and not before sisters.
    exclude
        Rows to leave out, as ``{"well": ["B2", "B3"], "dead": True}`` or ``"dead=1"``. They are
        counted in `attrs["rows_left_out"]`. A node that loses its parent becomes a root.
    orphans
        "root" makes a root of a node whose parent is not in the table.
    duplicates
        What to keep of rows with the same node and time: the "first", the "last" or the "mean".
    merges
        Where detections merge, "cut" starts a new tree, and "longest" continues the longest track.
    root_generation
        By default 0 where nodes hold one value and 1 where they hold series.
    na
        Whether the text NA in a column of labels is "missing" or a "label". The same goes for
        N/A, #N/A and NaN. By default they are missing in a file, except for NA among codes of
        continents, and labels in a DataFrame. Ids and lineages keep them.
    time_format
        The `strptime` pattern of the time column, such as "%d/%m/%Y %H:%M".

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> df = pd.DataFrame({"cell": ["b", "a"], "mother": ["a", None], "size": [1.1, 2.0]})
    >>> ds = tc.from_table(df, node="cell", parent="mother")
    >>> ds.name.values.tolist(), ds.parent.values.tolist(), ds["size"].values.tolist()
    (['a', 'b'], [-1, 0], [2.0, 1.1])
    """
    frame, given = tidy_frame(df), Options.checked(TableOptions, options)
    return to_dataset(frame, given.replace(exported=df.attrs.get(export.LAYOUT)))


@records_notes
def read_table(path: FilePath, **options: Unpack[FileOptions]) -> xr.Dataset:
    """Read a CSV, TSV, xlsx, xls or ods file.

    It takes the options of `from_table`. Those below are needed only where a file leaves doubt,
    and a message then asks for them.

    Parameters
    ----------
    encoding
        The code page, such as "cp932".
    sep
        The character between cells.
    decimal
        The decimal mark, "." or ",".
    sheet
        The name of the sheet of a workbook.
    """
    given = Options.checked(FileOptions, options)
    named = given.columns("node", "parent", "lineage", "time" if given.time_format else "")
    named += [key for key, _ in rules(given.exclude)]
    ids = {fold(part) for name in [*named, "lineage"] for part in [name, *name.split(",")]}

    def may_hold_ids(name: str) -> object:
        return fold(name) in ids or candidates([name], "node") or candidates([name], "parent")

    expect = given.columns(*ROLES) or ["node", "parent"]
    frame = read_frame(path, given, expect, may_hold_ids, layouts.header_of)
    return to_dataset(frame, given)


def to_dataset(frame: pd.DataFrame, options: Options) -> xr.Dataset:
    """Build the dataset of a frame, after finding out what kind of table it is.

    It may have been written by `to_table` or by a known tracker. Otherwise the options name its
    columns, or those are guessed.
    """
    if not len(frame):
        raise error(frame, "The table has no rows.")
    if export.is_exported(frame, options):
        return export.from_exported(frame, options, _read)
    frame, options = without_totals(frame), options.replace(exported=None)
    layout = None if options.chain else layouts.of_table(frame.columns, timed=bool(options.time))
    if layout is not None and layouts.follows(frame, layout, options):
        frame = layout.prepare(frame)
        ds = _read(frame, layouts.options_for(frame, layout, options), layout)
        return ds.assign_attrs(layout=layout.name, rows_left_out=ds.attrs.get("rows_left_out", 0))
    if layout is layouts.CELLPROFILER and not re.search("(?i)track", str(options.parent)):
        raise error(
            frame,
            "This is a table of CellProfiler, whose Parent_ columns name other objects of the same "
            f"image. Leave out {Option('node')} and {Option('parent')} to follow its tracks.",
        )
    if not options.given.keys() & {"node", "parent", "paths", "generation", "chain", "edges"}:
        if tracker := layouts.of_edges(frame.columns):
            remedy = f"Read its table of cells or spots, and give this one as {Option('edges')}."
            raise error(frame, f"These are the links of {tracker.name}. {remedy}")
        by_paths = match_column(frame, "node") and not layouts.parent_like(frame.columns)
        guessed = None if by_paths else guess(frame, options, lambda trial: _read(frame, trial))
        if guessed is not None:
            return guessed
    return _read(frame, options, layout)


def _read(frame: pd.DataFrame, options: Options, layout: Layout | None = None) -> xr.Dataset:
    """Build the dataset of a frame whose columns the options name, without its excluded rows."""
    options.check_together()
    unwanted = excluded(frame, options.exclude)
    untracked = np.zeros_like(unwanted) if layout is None else layouts.untracked(frame, layout)
    if (left_out := unwanted | untracked).all():
        raise error(frame, "Every row is untracked or excluded. Nothing is left to read.")
    if options.chain:
        table, roles = chains.link_rows(frame, options)
    else:
        table, roles = resolve(frame, options)
        if scope := _movie_columns(table, roles, ~left_out):
            note(f"Ids start anew in each {listing(scope)}, which was taken as the lineage.")
            table, roles = resolve(frame, options.replace(lineage=scope))
    if roles.node is None:
        ds = _increments(table[~unwanted], roles)
    else:
        if roles.parent is None and roles.paths is None and roles.edges is None:
            roles = _without_parents(table, roles)
        if roles.paths is not None:
            table, roles = paths.link_rows(table, roles)
        elif roles.edges is not None:
            node = columns_of(frame, options.node or "node", "node")
            roles = roles.replace(edges=_edges(roles, node))
        if untracked.any():
            note(f"Untracked, dummy, dead or excluded rows were left out: {untracked.sum():,}.")
        ids = pd.unique(read_ids(table[left_out], roles.node, blank=True))
        tracked = table[~untracked] if untracked.any() else table
        ds = build(tracked, roles.replace(ids_left_out=ids), unwanted[~untracked])
    if options.exclude is not None or untracked.any():
        ds.attrs["rows_left_out"] = ds.attrs.get("rows_left_out", 0) + int(left_out.sum())
    return ds


def _movie_columns(frame: pd.DataFrame, options: Options, kept: Bools) -> list[str]:
    """Find the columns, such as well, that tell apart rows with the same id and time.

    A channel or a replicate may as well be a further measurement of the same cell.
    """
    if options.node is None or not place_columns(frame):
        return []
    frame = frame if kept.all() else frame[kept]
    same = group_codes(*values_of(frame, options.node, options.lineage, options.time))
    if same.max() + 1 == len(frame):
        return []
    places = [k for k in varying_places(frame, same) if not re.search("(?i)channel|repl", k)]
    if places and n_groups(same, *values_of(frame, *places)) == len(frame):
        return [key for key in frame.columns if key in (*options.scope, *places)]
    return []


def _increments(frame: pd.DataFrame, options: Options) -> xr.Dataset:
    """Read a table without ids, in which each row is a ready increment of some generation."""
    if options.generation is None or options.given.keys() & {"parent", "time", "paths", "edges"}:
        traits = Phrase("", r="If these are species' traits, give their `tree`. ")
        raise error(
            frame,
            f"{traits}Name the columns of the ids with {Option('node')} and {Option('parent')}, "
            f"or for ready increments give only {Option('generation')}. If each row is the "
            f"daughter of the row before, give {Option('chain', True)}. The columns are "
            f"{listing(frame.columns, 30)}.",
        )
    if candidates(frame.columns, "node") and (likely := candidates(frame.columns, "parent")):
        note(f"Each row was read as a ready increment, and not linked by {listing(likely)}.")
    places = np.arange(len(frame))
    return finish(Nodes(frame, places, places, np.full(len(frame), -1)), options)


def _without_parents(frame: pd.DataFrame, options: Options) -> Options:
    """Give the options that link a table with ids but no parent column, or refuse the table.

    With generations and no times, each row is a root. Otherwise the ids must spell paths.
    """
    if options.generation is not None and options.time is None:
        return options.replace(edges={})
    likely = layouts.parent_like(frame.columns)
    if likely or options.detections or (scheme := paths.recognise(frame, options.node)) is None:
        raise error(
            frame,
            f"Name the parent column with {Option('parent')}"
            f"{f', perhaps {listing(likely)}' * bool(likely)}, or a table of links with "
            f"{Option('edges')}. If the ids are paths, give {Option('paths', 'prefix')} for 1, 10, "
            f"11 or {Option('paths', 'heap')} for n, 2n, 2n + 1.",
        )
    note(f"The ids were read as paths, as with {Option('paths', scheme)}.")
    return options.replace(paths=scheme)


def _edges(options: Options, node: list[str]) -> pd.DataFrame:
    """Load the edges, with the columns "source", "target" and, if they state it, "lineage"."""
    edges = options.edges
    ends = [(options.source, options.target)] if options.source else _USUAL_ENDS
    if isinstance(edges, Mapping):
        pairs = [(parent, child) for child in edges for parent in as_list(edges[child])]
        edges, ends = pd.DataFrame(pairs, columns=_ENDS, dtype=object), _USUAL_ENDS
    if _is_empty(edges):
        return pd.DataFrame(columns=_ENDS, dtype=np.int64)
    if isinstance(edges, pd.DataFrame):
        edges = tidy_frame(edges)
    else:
        expect = options.columns("source", "target") or _ENDS
        edges = read_frame(edges, options.replace(sheet=None), expect, header=layouts.header_of)
    if len(ends) > 1:
        ends = [pair for pair in ends if all(match_column(edges, end) for end in pair)]
    if not ends:
        how = f"{Option('source')}, for the parent, and {Option('target')}"
        raise error(edges, f"Name two of the columns {listing(edges.columns, 30)} with {how}.")
    parts = {
        role: completed(edges, columns_of(edges, key, role), node, role)
        for role, key in zip(_ENDS, ends[0], strict=True)
    }
    if options.scope and all(match_column(edges, key) for key in options.scope):
        parts["lineage"] = columns_of(edges, options.scope, "lineage")
    columns = {role: as_text(joined(edges, names)) for role, names in parts.items()}
    return frame_like(edges, columns)


def _is_empty(edges: FilePath | pd.DataFrame) -> bool:
    """Tell whether a table of edges has no rows. A tracker's file may then lack its header too."""
    if isinstance(edges, pd.DataFrame):
        return edges.empty
    small = os.path.isfile(place := location(edges)) and os.path.getsize(place) < 200
    return small and not re.search(r"[\d\n]", read_head(edges).strip())
