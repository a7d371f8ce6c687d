"""The rows of a table, each with its node and time. This is what becomes the dataset."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NoReturn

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
    """The nodes of a table, in the order of their ids, and the rows that belong to them.

    `of_row` and `times` have a value for each row, and the other arrays one for each node. Those
    two must not be changed once `order` has been used.
    """

    frame: pd.DataFrame
    of_row: Ints  # the position of each row's node
    ids: Array
    parent: Ints  # positions, with -1 for a root
    times: Any = None  # numbers, dates or durations
    lineage: Array | None = None  # by default the root's id
    generation: Ints | None = None  # by default from the depth
    absent_mother: Array | None = None  # the id of a mother of two who has no row, or ""

    @cached_property
    def order(self) -> Ints:
        """The rows in order of node and time. Equal ones keep their order."""
        order = np.argsort(self.of_row, kind="stable")
        times = order if self.times is None else self.times[order]
        falls = (times[1:] < times[:-1]) & (np.diff(self.of_row[order]) == 0)
        return np.lexsort((self.times, self.of_row)) if falls.any() else order

    def quote(self, which: int | Ints | Bools) -> str:
        """Quote the ids of some nodes."""
        return listing(as_text(np.atleast_1d(self.ids[which])))

    def at(self, which: Bools) -> str:
        """Name each marked node's first row for a message, as "rows 2, 5"."""
        return at(self.frame, first_rows(self.of_row)[which])

    def depths_and_roots(self) -> tuple[Ints, Ints]:
        """Give each node's depth and root. A cycle is refused, with its ids in the message."""
        try:
            return depths_and_roots(self.parent, lambda node: str(self.ids[node]))
        except TreeDataError as fault:
            raise error(self.frame, str(fault)) from None

    def lineage_labels(self) -> Array:
        """Give each node's lineage: the stated one, or else the id of its root."""
        return self.ids[self.depths_and_roots()[1]] if self.lineage is None else self.lineage

    def only_children(self) -> Bools:
        """Mark the nodes that have a parent and no sibling."""
        return np.asarray((self.parent >= 0) & (child_counts(self.parent)[self.parent] == 1))

    def with_rows(self, kept: Bools | Ints) -> "Nodes":
        """Keep some rows. The nodes stay as they are."""
        times = None if self.times is None else self.times[kept]
        return replace(self, frame=self.frame.iloc[kept], of_row=self.of_row[kept], times=times)

    def take(self, which: Ints, of_row: Ints, parent: Ints) -> "Nodes":
        """Make new nodes over the same rows, with the ids and labels of the old nodes `which`.

        `of_row` and `parent` hold positions among the new nodes.
        """
        columns = self.lineage, self.generation, self.absent_mother
        taken = (None if column is None else column[which] for column in columns)
        return Nodes(self.frame, of_row, self.ids[which], parent, self.times, *taken)

    def joined(self, continues: Bools) -> "Nodes":
        """Merge each marked node into its parent. A merged run keeps the id of its first node."""
        heads = np.flatnonzero(~continues)
        run = (np.cumsum(~continues) - 1)[depths_and_roots(np.where(continues, self.parent, -1))[1]]
        return self.take(heads, run[self.of_row], np.append(run, -1)[self.parent[heads]])

    def per_node(self, key: str, values: Array, what: str) -> Array:
        """Reduce `values` (row,) to one for each node, and refuse a node whose rows differ.

        `key` is their column, and `what` is their name in the message, such as "lineages".
        """
        shared: Array = values[first_rows(self.of_row)]
        if (differs := values != shared[self.of_row]).any():
            node = self.of_row[differs][0]
            self.refuse_two(node, what, self.frame[self.of_row == node], key)
        return shared

    def refuse_two(self, node: int, what: str, rows: pd.DataFrame, key: str) -> NoReturn:
        """Refuse a node whose `rows` contradict each other in a column."""
        found = cells_at(rows, key, ~rows[key].duplicated().to_numpy())
        raise error(
            rows,
            f"Node {self.quote(node)} has two {what}, {found}. Give each node one. If ids start "
            f"anew in each lineage, name that column with {Option('lineage')}.",
        )

    def read_lineages(self, key: str) -> Array:
        """Give each node's lineage. One of its rows may state it, or the founder for her tree."""
        codes, labels = sorted_codes(read_ids(self.frame, key, blank=True))
        if not is_blank(labels[:1]).any():
            return np.asarray(labels[self.per_node(key, codes, "lineages")])
        stated = np.zeros(len(self.ids), np.int64)
        np.maximum.at(stated, self.of_row, codes)
        self.per_node(key, np.where(codes == 0, stated[self.of_row], codes), "lineages")
        stated = np.where(stated == 0, stated[self.depths_and_roots()[1]], stated)
        return as_integers(labels[stated]) if stated.all() else as_text(labels[stated])
