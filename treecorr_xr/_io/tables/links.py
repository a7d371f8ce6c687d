"""Find each node's parent, from a parent column, a table of edges, or ids that are paths."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._model.topology import sum_down
from ..._typing import Array, Bools, Ints
from ..notes import note
from .frames import at, error, new_frame
from .ids import (
    as_text,
    equals,
    group_codes,
    is_blank,
    means_no_parent,
    n_groups,
    positions,
    read_ids,
    sorted_codes,
)
from .nodes import Nodes, climb, refuse_two
from .options import Options


class Links(NamedTuple):
    """Links as positions of nodes."""

    rows: pd.DataFrame  # where each link is stated
    parent: Ints
    child: Ints  # -1 for a child that was excluded


class NodeIndex:
    """Finds nodes by their id, and by their lineage too if ids start anew in each."""

    def __init__(self, frame: pd.DataFrame, options: Options) -> None:
        ids = read_ids(frame, options.node, blank=options.paths == "prefix")
        codes, self.ids = sorted_codes(ids)
        self.lineages, self.keys = None, np.arange(len(self.ids))
        if options.lineage is not None:
            lineage = read_ids(frame, options.lineage, blank=True)
            stated = ~is_blank(lineage)
            if n_groups(codes[stated], lineage[stated]) > n_groups(codes[stated]):
                scope, self.lineages = sorted_codes(read_ids(frame, options.lineage))
                codes, self.keys = pd.factorize(scope * len(self.ids) + codes, sort=True)
        self.nodes = Nodes(codes, self.ids[self.keys % len(self.ids)], np.full(len(self.keys), -1))

    def find(self, ids: Array, lineage: Array | None) -> Ints:
        """Give the position of each node, or -1."""
        found = positions(self.ids, ids)
        if self.lineages is None or lineage is None:
            return found
        keys = positions(self.lineages, lineage) * len(self.ids) + found
        return np.where(found < 0, -1, positions(self.keys, keys))


def edges_of(frame: pd.DataFrame, options: Options, parents: Array) -> pd.DataFrame:
    """Make a table of edges from the parent that each row states."""
    columns = {"source": parents, "target": frame[options.node].to_numpy()}
    if options.lineage is not None:
        columns["lineage"] = frame[options.lineage].to_numpy()
    return new_frame(columns, frame.index, str(frame.index.name), source=frame.attrs.get("source"))


def find_links(index: NodeIndex, edges: pd.DataFrame, options: Options) -> Links:
    """Look up the ends of the edges.

    Sisters whose mother has no row are recorded in `index.nodes`.
    """
    lineage = None
    if index.lineages is not None and len(edges):
        if "lineage" not in edges.columns:
            scope = listing(options.scope)
            raise error(edges, f"Ids start anew in each lineage, so the edges need {scope} too.")
        lineage = read_ids(edges, "lineage", blank=True)
    sources, targets = (read_ids(edges, end, blank=True) for end in ("source", "target"))
    parent, child = index.find(sources, lineage), index.find(targets, lineage)
    declared = equals(sources, options.no_parent)
    parent[declared] = -1
    absent = (parent < 0) & ~declared
    absent[absent] = ~means_no_parent(sources[absent])
    for ids, unknown in ((sources, absent & (child >= 0)), (targets, child < 0)):
        if options.gone is not None:
            unknown[unknown] = positions(options.gone, ids[unknown]) < 0
        if unknown.any() and options.orphans is None:
            where = " in the same lineage" * (lineage is not None)
            raise error(
                edges,
                f"No node has the id {listing(pd.unique(as_text(ids[unknown])))}{where}, which is "
                f"linked in {at(edges, unknown)}. Correct the id, in which leading zeros count, or "
                f"make roots of the nodes that lose a parent with {Option('orphans', 'root')}.",
            )
    if (absent := absent & (child >= 0)).any():
        orphans, first = np.unique(child[absent], return_index=True)
        mothers = as_text(sources[absent][first])
        family = group_codes(mothers, index.keys[orphans] // len(index.ids))
        # Many children of one absent id are founders, for whom that id is a placeholder.
        size = np.bincount(family)[family]
        sisters = size > 1 if options.exported else size == 2
        index.nodes.absent_mother = np.full(len(index.keys), "", object)
        index.nodes.absent_mother[orphans[sisters]] = mothers[sisters]
        note(f"Nodes whose parent has no row are roots: {len(orphans):,} in all.")
    linked = (parent >= 0) & (parent != child)
    if options.edges is None and options.paths is None:
        if options.no_parent is None and (parent >= 0).all():
            _refuse_doubtful_root(edges, index.nodes, parent[~linked], parent[linked])
        if not (options.detections or options.parent_once):
            _refuse_reused_ids(edges, index.nodes, child, linked)
    return Links(edges[linked] if not linked.all() else edges, parent[linked], child[linked])


def _refuse_doubtful_root(edges: pd.DataFrame, nodes: Nodes, roots: Ints, parents: Ints) -> None:
    """If the only root is 0 and its own parent, the parent 0 may just as well mean no parent."""
    names = pd.unique(nodes.ids[roots])
    if len(names) == 1 and means_no_parent(names)[0] and np.isin(parents, roots).any():
        name = str(names[0])
        raise error(
            edges,
            f"A node is named {name!r}, and the parent {name!r} may mean that node or no parent. "
            f"For no parent, give {Option('no_parent', name)}. For that node, give "
            f"{Option('no_parent', 'none')}. If it means both, leave the founders' parents empty.",
        )


def _refuse_reused_ids(edges: pd.DataFrame, nodes: Nodes, child: Ints, linked: Bools) -> None:
    """Refuse a node with a parent in some rows and none in others, unless each states it once."""
    n_links = np.bincount(child[linked] + 1, minlength=len(nodes.ids) + 1)[1:]
    mixed = ~linked & (child >= 0) & (n_links[child] > 0)
    if mixed.any() and n_links.max() > 1:
        refuse_two(edges, "source", nodes, child, child[mixed][0], "parents")


def set_parents(frame: pd.DataFrame, nodes: Nodes, links: Links, options: Options) -> None:
    """Give each node its one parent. Where tracks merge, `merges` decides."""
    present = links.child >= 0
    parent, child = links.parent[present], links.child[present]
    nodes.parent[child] = parent
    merged = np.unique(child[nodes.parent[child] != parent])
    nodes.parent[merged] = -1
    climb(frame, nodes)
    if not len(merged):
        return
    if not (options.detections or options.tracks):
        refuse_two(links.rows, "source", nodes, links.child, merged[0], "parents")
    if options.merges is None:
        raise error(
            frame,
            f"{nodes.quote(np.unique(parent[child == merged[0]]))} merge into "
            f"{nodes.quote(merged[0])}, but a lineage cannot merge. Correct the {len(merged):,} "
            f"such tracks, or give {Option('merges', 'cut')} to start a new tree there, or "
            f"{Option('merges', 'longest')} to continue the longest.",
        )
    if options.merges == "longest":
        history = sum_down(nodes.parent, np.bincount(nodes.of_row))
        order = np.lexsort((-parent, history[parent]))  # The last to be written stays.
        nodes.parent[child[order]] = parent[order]
        climb(frame, nodes)
    rule = "start new trees" if options.merges == "cut" else "continue the longest track"
    note(f"Merges {rule}: {len(merged):,} in all.")
