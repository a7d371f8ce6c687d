"""From a table and the roles of its columns to a dataset."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import check_choice, listing
from ..._model.construct import from_parents
from ..._model.schema import FIELDS
from ..._typing import Array, Bools, Ints
from . import paths, repeats
from .assemble import Nodes, assemble, constant, first_rows, lineages, variables
from .detections import MERGES, fold_runs
from .ids import Ids, marks_root, read_ids, read_parents, refuse_orphans
from .table import Column, Table, option
from .times import check_births, check_midnight, read_times

ROLES = ("node", "parent", "time", "lineage", "generation")
_PARENT_LIKE = re.compile("parent|mother|ancestor|predecessor|prev", re.IGNORECASE)


@dataclass(frozen=True)
class Options:
    """The arguments of `from_table`."""

    node: str | None = None
    parent: str | None = None
    time: str | None = None
    lineage: str | None = None
    generation: str | None = None
    paths: str | None = None
    detections: bool = False
    orphans: str = "error"
    duplicates: str = "error"
    merges: str = "error"
    root_generation: int | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        check_choice("paths", self.paths, (None, *paths.SCHEMES))
        check_choice("detections", self.detections, (False, True))
        check_choice("orphans", self.orphans, ("error", "root"))
        check_choice("duplicates", self.duplicates, repeats.RULES)
        check_choice("merges", self.merges, MERGES)
        given = {name for name, value in vars(self).items() if value != getattr(Options, name)}
        for a, b in [
            ("paths", "parent"),
            ("paths", "detections"),
            ("generation", "detections"),
            ("generation", "root_generation"),
        ]:
            if {a, b} <= given:
                raise ValueError(f"Give {option(a)} or {option(b)}, not both.")
        for a, b in [("merges", "detections"), ("time_format", "time")]:
            if a in given and b not in given:
                raise ValueError(f"{option(a)} applies only together with {option(b)}.")

    def expected(self) -> list[str]:
        """Name the columns that the header must have."""
        return [str(getattr(self, role)) for role in ROLES if getattr(self, role) is not None]

    def found_in(self, table: Table) -> "Options":
        """Replace each column's name by the table's own spelling, and fill in the defaults."""
        keys = {r: table.find(getattr(self, r), r) for r in ROLES if getattr(self, r) is not None}
        for role in ("node",) if self.paths else ("node", "parent"):
            if role not in keys and (key := table.match(role)) and key not in keys.values():
                keys[role] = key
        if "node" in keys and keys["node"] == keys.get("parent"):
            raise ValueError(f"{keys['node']!r} cannot be both the node and the parent column.")
        return replace(self, **keys)  # type: ignore[arg-type]


def build(table: Table, options: Options) -> xr.Dataset:
    """Build the dataset. `options` spells the columns as the table does."""
    if options.node is None:
        alone = Options(generation=options.generation, lineage=options.lineage)
        if options.generation is not None and options == alone:
            return _increments(table, options)
        raise table.error(
            f"Name the columns of the ids with {option('node')} and {option('parent')}, or for "
            f"ready increments give only {option('generation')}. The columns are "
            f"{listing(table.columns, 30)}."
        )
    ids = read_ids(table, options.node)
    if options.detections:
        return _detections(table, options, ids)
    scoped = _scoped(table, options, ids)
    if options.parent is not None:
        nodes = _by_column(table, options, ids, scoped)
    elif options.paths is None and options.generation is not None and options.time is None:
        nodes = scoped.nodes(np.full(len(scoped.keys), -1))
    else:
        scheme = options.paths or _recognise(table, ids)
        parents, levels = paths.ANCESTRY[scheme](table, ids)
        nodes = _by_path(table, options, ids, scoped, parents, levels)
        options = replace(options, root_generation=None)
    return finish(table, options, nodes)


def linked_nodes(table: Table, options: Options) -> Nodes:
    """Give the nodes of a table that has a node column and a parent column."""
    assert options.node is not None
    ids = read_ids(table, options.node)
    return _by_column(table, options, ids, _scoped(table, options, ids))


def named_nodes(table: Table, options: Options, ids: Ids, parents: Array, levels: Ints) -> Nodes:
    """Give the nodes of ids whose parents' labels and levels are known."""
    return _by_path(table, options, ids, _scoped(table, options, ids), parents, levels)


def finish(
    table: Table, options: Options, nodes: Nodes, identifiers: Collection[str] = ()
) -> xr.Dataset:
    """Add times, lineages and generations to nodes whose parents are known."""
    clock = None
    if options.time is not None:
        clock = read_times(table, options.time, options.time_format)
        if options.time_format is None:
            check_midnight(table, options.time, clock.values, nodes.owner, nodes.parent)
    if options.lineage is not None:
        nodes.lineage = lineages(table, options.lineage, nodes)
    if (key := options.generation) is not None:
        nodes.generation = constant(table, key, table.counts(key), nodes, "generations")
    rest = table.without(*(getattr(options, role) for role in ROLES))
    hint = " at one time." if clock else f". For series, name the time with {option('time')}."
    if options.lineage is None:
        hint += f" If ids start anew in each lineage, name that column with {option('lineage')}."
    rest, kept = repeats.resolve(rest, nodes, clock and clock.values, options.duplicates, hint)
    nodes.owner = nodes.owner[kept]
    clock = clock and Column(clock.values[kept], clock.attrs)
    if clock is not None:
        check_births(rest, clock.values, nodes.owner, nodes.parent)
    ds = assemble(
        rest,
        nodes,
        sequence=None if clock is None else clock.values,
        clock=clock,
        root_generation=options.root_generation,
        identifiers=identifiers,
    )
    return _with_lineage_column(ds, options)


def _with_lineage_column(ds: xr.Dataset, options: Options) -> xr.Dataset:
    """Keep the lineage under its column's name too, so that `by=` takes either."""
    if options.lineage is None or options.lineage in ds.variables or options.lineage in FIELDS:
        return ds
    if options.lineage.lower() == "lineage":
        return ds
    return ds.assign_coords({options.lineage: ds.variables["lineage"].copy()})


@dataclass
class _Scoped:
    """The nodes as numbers: an id's position, plus an offset per lineage if ids start anew."""

    ids: Ids
    keys: Ints  # per node, in order
    owner: Ints  # per row

    def own(self) -> Ints:
        return self.keys % len(self.ids.labels)

    def locate(self, node: Ints, wanted: Ints) -> Ints:
        """Give the node with the `wanted` id in the lineage of each `node`, or -1."""
        keys = (self.keys - self.own())[node] + wanted
        return np.where(wanted < 0, -1, pd.Index(self.keys).get_indexer(pd.Index(keys)))

    def nodes(self, parent: Ints) -> Nodes:
        return Nodes(self.owner, self.ids.labels[self.own()], parent)


def _scoped(table: Table, options: Options, ids: Ids) -> _Scoped:
    n = len(ids.labels)
    if options.lineage is not None:
        codes, labels = read_ids(table, options.lineage, blank=True)
        keys = codes * n + ids.codes
        stated = (labels != "")[codes]
        if len(pd.unique(keys[stated])) > len(pd.unique(ids.codes[stated])):
            read_ids(table, options.lineage)  # Now every row must state its lineage.
            return _Scoped(ids, *np.unique(keys, return_inverse=True))
    return _Scoped(ids, np.arange(n), ids.codes)


def _parent_rows(table: Table, options: Options, ids: Ids, scoped: _Scoped) -> tuple[Ints, Ints]:
    """Give each row's parent node, and a code that differs wherever the stated parent does."""
    assert options.parent is not None
    (codes, labels), found = read_parents(table, options.parent, ids)
    parent = scoped.locate(scoped.owner, found[codes])
    lost: Bools = parent < 0
    unknown = np.unique(codes[lost])
    lost &= np.isin(codes, unknown[[not marks_root(label) for label in labels[unknown]]])
    if options.orphans == "error":
        where = " in the same lineage" * (len(scoped.keys) > len(ids.labels))
        if lost.any() and not where:
            bare = {label.lstrip("0") for label in ids.labels.tolist()}
            where = " (leading zeros count)" * (labels[codes[lost.argmax()]].lstrip("0") in bare)
        refuse_orphans(table, lost, labels[codes], where)
    parent[parent == scoped.owner] = -1
    return parent, np.where(lost, -2 - codes, parent)


def _by_column(table: Table, options: Options, ids: Ids, scoped: _Scoped) -> Nodes:
    assert options.parent is not None
    parent, stated = _parent_rows(table, options, ids, scoped)
    nodes = scoped.nodes(parent[first_rows(scoped.owner, len(scoped.keys))])
    constant(table, options.parent, stated, nodes, "parents")
    return nodes


def _by_path(
    table: Table, options: Options, ids: Ids, scoped: _Scoped, parents: Array, levels: Ints
) -> Nodes:
    own = scoped.own()
    nodes = scoped.nodes(scoped.locate(np.arange(len(own)), ids.find(parents)[own]))
    if options.orphans == "error":
        lost = (nodes.parent < 0) & (levels[own] > 0)
        refuse_orphans(table, lost[nodes.owner], parents[ids.codes])
    first = options.time is not None if options.root_generation is None else options.root_generation
    if first < 0 or first != int(first):
        raise ValueError(f"root_generation must be a whole number from 0 up, not {first!r}.")
    nodes.generation = levels[own] + int(first)
    return nodes


def _recognise(table: Table, ids: Ids) -> str:
    likely = [key for key in table.columns if _PARENT_LIKE.search(key)]
    if likely or (scheme := paths.recognise(table, ids)) is None:
        raise table.error(
            f"Name the parent column with {option('parent')}"
            f"{f', perhaps {listing(likely)}' * bool(likely)}. If the ids are paths, give "
            f"{option('paths', 'prefix')} for 1, 10, 11 or {option('paths', 'heap')} for n, 2n, "
            "2n + 1."
        )
    return scheme


def _detections(table: Table, options: Options, ids: Ids) -> xr.Dataset:
    assert options.node is not None
    if options.parent is None:
        raise table.error(f"Name the link to the previous detection with {option('parent')}.")
    scoped = _scoped(table, options, ids)
    previous, _ = _parent_rows(table, options, ids, scoped)
    nodes = scoped.nodes(np.empty(0, np.int64))
    clock = None if options.time is None else read_times(table, options.time, options.time_format)
    linked = previous >= 0
    earlier, later = previous[linked], nodes.owner[linked]
    if options.time is not None and clock is not None:
        times = constant(table, options.time, clock.values, nodes, "times")
        if (back := times[earlier] >= times[later]).any():
            raise table.error(
                f"The detection in {table.at(np.flatnonzero(linked)[back])} is not later than the "
                f"one that {options.parent!r} links it to. That column must name the previous "
                "detection, and times of day that pass midnight need their date."
            )
    # A merge takes one row for each of its links, so only rows with the same link are repeats.
    rest = table.without(options.parent, options.time)
    labels = {key: rest.columns[key] for key in (options.node, options.lineage) if key is not None}
    rest, kept = repeats.resolve(rest.without(*labels), nodes, previous, options.duplicates, ".")
    order = np.lexsort((previous[kept], nodes.owner[kept]))
    single = order[np.diff(nodes.owner[kept][order], prepend=-1) > 0]
    rest, kept = rest.take(single), kept[single]
    rest.columns |= {key: values[kept] for key, values in labels.items()}
    ds = fold_runs(
        rest,
        options.node,
        Ids(np.arange(len(kept)), nodes.labels),
        earlier,
        later,
        clock=clock and Column(clock.values[kept], clock.attrs),
        merges=options.merges,
        lineage=options.lineage,
        root_generation=options.root_generation,
    )
    return _with_lineage_column(ds, options)


def _increments(table: Table, options: Options) -> xr.Dataset:
    """Make each row a root of the generation that it states. Rows have no id but their place."""
    assert options.generation is not None
    n = len(table)
    rows, lineage = np.arange(n), None
    if options.lineage is not None:
        nodes = Nodes(rows, table.rows, np.full(n, -1))
        lineage = lineages(table, options.lineage, nodes)
        rows = np.argsort(pd.factorize(lineage, sort=True)[0], kind="stable")
    data, coords = variables(table.without(options.generation, options.lineage), rows, None)
    ds = from_parents(
        np.full(n, -1),
        data,
        lineage=None if lineage is None else lineage[rows],
        generation=table.counts(options.generation)[rows],
        coords=coords,
    )
    return _with_lineage_column(ds, options)
