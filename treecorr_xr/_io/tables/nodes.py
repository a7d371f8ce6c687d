"""The nodes that the rows of a table belong to."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._model.topology import child_counts, depths_and_roots
from ..._typing import Array, Bools, Ints
from .frames import at, cells_at, error
from .ids import as_integers, as_text, first_rows, is_blank, read_ids, sorted_codes


@dataclass
class Nodes:
    """The nodes of a table, in the order of their ids."""

    of_row: Ints  # each row's node; the other arrays have a value for each node
    ids: Array
    parent: Ints  # positions, with -1 for a root
    lineage: Array | None = None  # by default the root's id
    generation: Ints | None = None  # by default from the depth
    absent_mother: Array | None = None  # the id of a mother of two who has no row, or ""

    def quote(self, which: int | Ints | Bools) -> str:
        """Quote the ids of some nodes."""
        return listing(as_text(np.atleast_1d(self.ids[which])))

    def take(self, which: Ints, of_row: Ints, parent: Ints) -> "Nodes":
        """Make nodes that take their ids and lineages from `which` of these."""
        columns = self.lineage, self.generation, self.absent_mother
        taken = (None if column is None else column[which] for column in columns)
        return Nodes(of_row, self.ids[which], parent, *taken)

    def only_children(self) -> Bools:
        """Mark the nodes that have a parent and no sibling."""
        return np.asarray((self.parent >= 0) & (child_counts(self.parent)[self.parent] == 1))

    def joined(self, continues: Bools) -> "Nodes":
        """Let the marked nodes continue their parents. A run takes the id of its first node."""
        heads = np.flatnonzero(~continues)
        run = (np.cumsum(~continues) - 1)[depths_and_roots(np.where(continues, self.parent, -1))[1]]
        return self.take(heads, run[self.of_row], np.append(run, -1)[self.parent[heads]])

    def with_rows(self, kept: Bools | Ints | slice) -> "Nodes":
        """Keep some rows. Every node must keep one."""
        return replace(self, of_row=self.of_row[kept])


def climb(frame: pd.DataFrame, nodes: Nodes) -> tuple[Ints, Ints]:
    """Give each node's depth and root, or name the ids of a cycle."""
    try:
        return depths_and_roots(nodes.parent, lambda node: str(nodes.ids[node]))
    except TreeDataError as fault:
        raise error(frame, str(fault)) from None


def per_node(frame: pd.DataFrame, key: str, values: Array, nodes: Nodes, what: str) -> Array:
    """Give each node's value of a column that must not vary within a node."""
    first = first_rows(nodes.of_row)
    expected = values[first][nodes.of_row]
    if (differs := (values != expected) & ~(pd.isna(values) & pd.isna(expected))).any():
        refuse_two(frame, key, nodes, nodes.of_row, nodes.of_row[differs][0], what)
    return np.asarray(values[first])


def refuse_two(
    frame: pd.DataFrame, key: str, nodes: Nodes, of_row: Ints, node: int, what: str
) -> None:
    """Refuse a node whose rows contradict each other in a column."""
    rows = np.flatnonzero(of_row == node)
    found = cells_at(frame, key, rows[~frame[key].iloc[rows].duplicated()])
    raise error(
        frame,
        f"Node {nodes.quote(node)} has two {what}, {found}. Give each node one. If ids start anew "
        f"in each lineage, name that column with {Option('lineage')}.",
    )


def lineages(frame: pd.DataFrame, key: str, nodes: Nodes) -> Array:
    """Give each node's lineage. One of its rows may state it, or the founder for her whole tree."""
    codes, labels = sorted_codes(read_ids(frame, key, blank=True))
    if not is_blank(labels[:1]).any():
        return np.asarray(labels[per_node(frame, key, codes, nodes, "lineages")])
    stated = np.zeros(len(nodes.ids), np.int64)
    np.maximum.at(stated, nodes.of_row, codes)
    per_node(frame, key, np.where(codes == 0, stated[nodes.of_row], codes), nodes, "lineages")
    stated = np.where(stated == 0, stated[climb(frame, nodes)[1]], stated)
    return as_integers(labels[stated]) if stated.all() else as_text(labels[stated])


def in_order(of_row: Ints, times: Array | None) -> Ints:
    """Sort the rows by node and time, and keep the order of equal ones."""
    order = np.argsort(of_row, kind="stable")
    if times is not None:
        ordered = times[order]
        if ((ordered[1:] < ordered[:-1]) & (np.diff(of_row[order]) == 0)).any():
            return np.lexsort((times, of_row))
    return order


def rows_of(frame: pd.DataFrame, nodes: Nodes, which: Bools) -> str:
    """Name the first row of each marked node."""
    return at(frame, first_rows(nodes.of_row)[which])
