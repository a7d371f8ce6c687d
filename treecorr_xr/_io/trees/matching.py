"""Match the rows of a table to the nodes of trees, by label."""

import re
import string
import unicodedata
from collections import Counter
from collections.abc import Iterable
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._model.topology import child_counts, depths_and_roots, parent_positions
from ..._typing import Array, Bools, Ints
from ..notes import note
from ..tables.frames import text_array

_SUPPORT = re.compile(r"[0-9.eE+-]+(?:/[0-9.eE+-]*)*")
_LETTERS = str.maketrans(string.ascii_letters, "a" * 26 + "A" * 26)


class Matcher:
    """Finds the row of each node. Labels are arrays of str, with "" for none.

    A label goes to the tip that has it, in every tree, and otherwise to the inner node that has
    it. With `by_number`, inner nodes also answer to their ids, which is how ape refers to them.
    """

    def __init__(self, ds: xr.Dataset, *, by_number: bool = False) -> None:
        if "name" not in ds.variables:
            raise TreeDataError("The tree has no labels to join traits by. Label its tips.")
        self._parent, self._ids = parent_positions(ds), ds.variables["node"].values
        self._is_tip: Bools = child_counts(self._parent) == 0
        self._names, self._by_number = _normalised(ds.variables["name"].values), by_number
        self._known = set(self._names) - {""}
        if len(self._known) < np.count_nonzero(self._names):
            self._forget_inner_labels()
            self._known = set(self._names) - {""}

    @cached_property
    def _root(self) -> Ints:
        return depths_and_roots(self._parent)[1]

    def _forget_inner_labels(self) -> None:
        """Blank the inner nodes' labels that repeat a tip's, or that are support values.

        The numeric inner labels of a tree count as support values if one of them repeats.
        """
        names = self._names
        inner = np.flatnonzero(~self._is_tip & (names != ""))
        if not inner.size:
            return
        tips_first = np.concatenate([np.flatnonzero(self._is_tip), inner])
        repeated = self._repeats_in_tree(tips_first, names)[-len(inner) :]
        numeric = np.array([bool(_SUPPORT.fullmatch(name)) for name in names[inner]])
        support = numeric & np.isin(self._root[inner], self._root[inner[numeric & repeated]])
        names[inner[support | (_index(names[inner]).isin(names[self._is_tip]) & repeated)]] = ""

    def _repeats_in_tree(self, nodes: Ints, names: Array) -> Bools:
        """Mark the nodes whose label an earlier one of the same tree has."""
        codes = pd.factorize(names[nodes])[0]
        return np.asarray(pd.Index(codes * len(self._root) + self._root[nodes]).duplicated())

    @cached_property
    def has_numbers(self) -> bool:
        """Whether any node has a whole number as its label."""
        return any(map(str.isdigit, self._known))

    @cached_property
    def tip_labels(self) -> Array:
        """The labels of the tips, in the order of their ids."""
        return np.asarray(self._names[self._is_tip][np.argsort(self._ids[self._is_tip])])

    @cached_property
    def _by_plain_form(self) -> dict[str, str]:
        return _unique_plain_forms(self._known)

    def respell(self, labels: Array, *, noted: bool = False) -> Array:
        """Give a table's labels in the tree's spelling, as "Genus_species" for "genus species".

        A label changes only if no other in the table or the tree has its `plain_form`. With
        `noted`, a reading note reports the changes.
        """
        labels = _normalised(labels)
        if self._known.issuperset(labels):
            return labels
        tree, table = self._by_plain_form, _unique_plain_forms(set(labels))
        new = {table[form]: tree[form] for form in table.keys() & tree.keys()}
        if noted and (changed := sorted(label for label in new if new[label] != label)):
            note(
                f"{len(changed):,} labels of the traits differ from the tree's only in spaces, "
                f"punctuation or case, as {changed[0]!r} and {new[changed[0]]!r} do."
            )
        return np.fromiter(map(new.get, labels, labels), object)

    def matches(self, labels: Array) -> Array:
        """Give each label in the tree's spelling, or "" if no node has it."""
        labels = self.respell(labels)
        return np.where(_index(labels).isin(self._known), labels, "")

    def count(self, labels: Array, *, exactly: bool = False) -> int:
        """Count the distinct labels that some node has. `exactly` skips the slow `respell`."""
        return len(self._known.intersection(labels if exactly else self.respell(labels)))

    def rows(self, labels: Array, source: str) -> Ints:
        """Give each node's row in a table with these labels, or -1.

        Reading notes list the rows and the tips that have no match. `source` names the table in
        errors.
        """
        labels = self.respell(labels, noted=True)
        row_of = {label: row for row, label in enumerate(labels.tolist()) if label}
        if len(row_of) < np.count_nonzero(labels):
            twice = [label for label, count in Counter(labels).items() if label and count > 1]
            raise TreeDataError(
                f"{source} has more than one row for {listing(twice)}. If the rows are "
                f"individuals of a species, give {Option('individuals', True)}. Otherwise keep "
                "one row per label."
            )
        names = self._with_numbers(set(row_of))
        rows: Ints = np.array([row_of.get(name, -1) for name in names.tolist()], np.int64)
        matched = np.flatnonzero(rows >= 0)
        shared = np.bincount(rows[matched]).max(initial=0) > 1
        if shared and (repeats := matched[self._repeats_in_tree(matched, names)]).size:
            raise TreeDataError(
                f"{source} has a row for {listing(pd.unique(names[repeats]))}, but several nodes "
                "of one tree have that label. Give them distinct labels, or leave the row out."
            )
        spare = np.delete(labels, rows[matched])
        bare = dict.fromkeys(names[self._is_tip & (rows < 0)])
        if not matched.size:
            raise TreeDataError(
                f"{source}: no label matches the tree. The rows have {listing(spare)}, and the "
                f"tips have {listing(bare)}."
            )
        self._check_inner_rows(names[~self._is_tip & (rows >= 0)], source)
        if len(spare):
            note(f"{len(spare):,} rows of the traits match no node: {listing(spare, 10)}.")
        if len(bare):
            note(f"{len(bare):,} tips have no row in the traits: {listing(bare, 10)}.")
        return rows

    def _check_inner_rows(self, labels: Array, source: str) -> None:
        """Refuse rows for only a few inner nodes, if their `labels` look like those of tips.

        Such rows may be meant for tips that the tree lacks.
        """
        if 0 < 2 * len(labels) < np.count_nonzero(~self._is_tip):
            patterns = set(map(_pattern, self.tip_labels))
            if doubtful := [name for name in dict.fromkeys(labels) if _pattern(name) in patterns]:
                raise TreeDataError(
                    f"{source} has rows for the inner nodes {listing(doubtful)}, but none for most "
                    "others. If these are tips that the tree lacks, leave the rows out. If they "
                    "are ancestors that were measured, add an empty row for each other inner node."
                )

    def _with_numbers(self, labels: set[str]) -> Array:
        """Give the nodes' labels, with ids for inner nodes if the table calls them by those."""
        if not self._by_number or labels <= self._known:
            return self._names
        others, numbers = labels.difference(self.tip_labels), text_array(self._ids)
        inner = set(numbers[~self._is_tip])
        # Where tips are numbered too, a few spare numbers are more likely tips that were pruned.
        if any(name.isdigit() for name in self.tip_labels):
            numbered = inner <= others
        else:
            numbered = len(others & inner) > len(others & self._known)
        return np.where(self._is_tip, self._names, numbers) if numbered else self._names


def plain_form(label: str) -> str:
    """Reduce a label to what stays the same however programs and people write it.

    >>> plain_form("'Canis lupus'") == plain_form("canis_lupus") == plain_form("Canis.lupus")
    True
    """
    return re.sub(r"(?<=.)[\s_.|-]+", "_", label.strip().strip("'\"")).casefold()


def _unique_plain_forms(labels: Iterable[str]) -> dict[str, str]:
    """Map each plain form that only one of the labels has to that label."""
    forms = {label: plain_form(label) for label in labels}
    counts = Counter(forms.values())
    return {form: label for label, form in forms.items() if counts[form] == 1}


def _pattern(label: str) -> str:
    """Give a label's pattern of letters and numbers: "cell7" and "cell12" both give "aaaa0"."""
    return re.sub("[0-9]+", "0", label).translate(_LETTERS)


def _normalised(labels: Array) -> Array:
    """Copy labels as text in Unicode's form NFC, so that equal accented letters compare equal."""
    text = list(map(str, labels.tolist()))
    if not "".join(text).isascii():
        text = [unicodedata.normalize("NFC", label) for label in text]
    return np.fromiter(text, object)


def _index(labels: Array) -> "pd.Index[str]":
    return pd.Index(labels, dtype=object)
