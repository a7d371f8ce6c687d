"""Find the nodes of a table and their parents, from a parent column or a table of edges."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._model.topology import sum_down
from ..._typing import Ints
from ..notes import note
from .frames import at, error, frame_like
from .ids import (
    as_text,
    equals,
    group_codes,
    is_blank,
    means_no_parent,
    positions,
    read_ids,
    sorted_codes,
    varies,
)
from .nodes import Nodes
from .options import Options


class Links(NamedTuple):
    """Links as positions of nodes."""

    rows: pd.DataFrame  # where each link is stated
    parent: Ints
    child: Ints  # -1 for a child that was excluded


def edges_of(frame: pd.DataFrame, options: Options) -> pd.DataFrame:
    """Make a table of edges from the parent that each row states."""
    ends = {"source": options.parent, "target": options.node, "lineage": options.lineage}
    return frame_like(frame, {end: frame[key].to_numpy() for end, key in ends.items() if key})


def find_nodes(frame: pd.DataFrame, edges: pd.DataFrame, options: Options) -> tuple[Nodes, Links]:
    """Give the table's nodes, and its edges as links between the positions of those nodes.

    An edge to an unknown id is refused, unless `orphans` allows it. The nodes are all roots until
    `set_parents` has been given the links.
    """
    of_row, ids = sorted_codes(read_ids(frame, options.node, blank=options.paths == "prefix"))
    sources, targets = (read_ids(edges, end, blank=True) for end in ("source", "target"))
    parent, child = positions(ids, sources), positions(ids, targets)
    movie = np.zeros(len(ids), np.int64)  # that of each node, where ids start anew in each
    lineage = None if options.lineage is None else read_ids(frame, options.lineage, blank=True)
    if lineage is not None and varies(lineage, of_row, ~is_blank(lineage)):
        codes, movies = sorted_codes(read_ids(frame, options.lineage))
        of_row, keys = pd.factorize(codes * len(ids) + of_row, sort=True)
        if "lineage" in edges.columns:
            first = positions(movies, read_ids(edges, "lineage", blank=True)) * len(ids)
            parent = np.where(parent < 0, -1, positions(keys, first + parent))
            child = np.where(child < 0, -1, positions(keys, first + child))
        elif len(edges):
            scope = listing(options.scope)
            raise error(edges, f"Ids start anew in each lineage, so the edges need {scope} too.")
        movie, ids = keys // len(ids), ids[keys % len(ids)]
    nodes = Nodes(frame, of_row, ids, np.full(len(ids), -1))

    declared = equals(sources, options.no_parent)
    parent[declared] = -1
    absent = (parent < 0) & ~declared & (child >= 0)
    absent[absent] = ~means_no_parent(sources[absent])
    for ends, unknown in ((sources, absent.copy()), (targets, child < 0)):
        if options.ids_left_out is not None:
            unknown[unknown] = positions(options.ids_left_out, ends[unknown]) < 0
        if unknown.any() and options.orphans is None:
            where = " in the same lineage" if movie.any() else ""
            raise error(
                edges,
                f"No node has the id {listing(pd.unique(as_text(ends[unknown])))}{where}, which is "
                f"linked in {at(edges, unknown)}. Correct the id, in which leading zeros count, or "
                f"make roots of the nodes that lose a parent with {Option('orphans', 'root')}.",
            )
    if absent.any():
        orphans, first = np.unique(child[absent], return_index=True)
        mothers = as_text(sources[absent][first])
        family = group_codes(mothers, movie[orphans])
        # Many children of one absent id are founders, for whom that id is a placeholder.
        size = np.bincount(family)[family]
        sisters = size > 1 if options.exported else size == 2
        nodes.absent_mother = np.full(len(ids), "", object)
        nodes.absent_mother[orphans[sisters]] = mothers[sisters]
        note(f"Nodes whose parent has no row are roots: {len(orphans):,} in all.")
    linked = (parent >= 0) & (parent != child)
    if options.edges is None and options.paths is None:
        if options.no_parent is None and (parent >= 0).all():
            _refuse_doubtful_root(edges, nodes, parent[~linked], parent[linked])
        # A node with a parent in some rows and none in others is two, unless each states it once.
        n_links = np.bincount(child[linked] + 1, minlength=len(ids) + 1)[1:]
        mixed = child[~linked & (child >= 0) & (n_links[child] > 0)]
        if len(mixed) and n_links.max() > 1 and not (options.detections or options.parent_once):
            nodes.refuse_two(mixed[0], "parents", edges[child == mixed[0]], "source")
    return nodes, Links(edges if linked.all() else edges[linked], parent[linked], child[linked])


def _refuse_doubtful_root(edges: pd.DataFrame, nodes: Nodes, roots: Ints, parents: Ints) -> None:
    """Refuse a table in which the parent 0, say, may mean either no parent or the node 0.

    That is so if the only root has such an id, is its own parent, and has children.
    """
    names = pd.unique(nodes.ids[roots])
    if len(names) == 1 and means_no_parent(names)[0] and np.isin(parents, roots).any():
        name = str(names[0])
        raise error(
            edges,
            f"A node is named {name!r}, and the parent {name!r} may mean that node or no parent. "
            f"For no parent, give {Option('no_parent', name)}. For that node, give "
            f"{Option('no_parent', 'none')}. If it means both, leave the founders' parents empty.",
        )


def set_parents(nodes: Nodes, links: Links, options: Options) -> None:
    """Fill `nodes.parent` from the links. Where tracks merge, the option `merges` decides."""
    present = links.child >= 0
    parent, child = links.parent[present], links.child[present]
    nodes.parent[child] = parent
    merged = np.unique(child[nodes.parent[child] != parent])
    nodes.parent[merged] = -1
    nodes.depths_and_roots()
    if not len(merged):
        return
    if not (options.detections or options.tracks):
        nodes.refuse_two(merged[0], "parents", links.rows[links.child == merged[0]], "source")
    if options.merges is None:
        raise error(
            nodes.frame,
            f"{nodes.quote(np.unique(parent[child == merged[0]]))} merge into "
            f"{nodes.quote(merged[0])}, but a lineage cannot merge. Correct the {len(merged):,} "
            f"such tracks, or give {Option('merges', 'cut')} to start a new tree there, or "
            f"{Option('merges', 'longest')} to continue the longest.",
        )
    if options.merges == "longest":
        history = sum_down(nodes.parent, np.bincount(nodes.of_row))
        order = np.lexsort((-parent, history[parent]))  # The last to be written stays.
        nodes.parent[child[order]] = parent[order]
        nodes.depths_and_roots()
    rule = "start new trees" if options.merges == "cut" else "continue the longest track"
    note(f"Merges {rule}: {len(merged):,} in all.")
