"""A table of traits, from a file, pandas, AnnData or R, and which of its columns has the labels."""

import re
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, listing
from ..._messages import Option
from ..._typing import Array
from ..notes import note
from ..tables.frames import UNNAMED, error, find_column, fold, text_array
from .matching import Matcher

_LABEL_NAME = re.compile(
    r"(?=..)(tip|tree)?(species|sp|tax(on|a)|cell|node|otu|strain|sample)?(id|label|name)?s?"
)
_DECIMAL = re.compile(r"-?\d+[.,]\d+$")
_MEASUREMENT_NAME = re.compile(r".*(rank|count|score|size)s?")


class Genes(NamedTuple):
    """Matrices with a row for each row of a table, and a column for each gene."""

    matrices: dict[str, Any]  # dense or sparse
    names: Array
    annotations: pd.DataFrame | None = None  # a row for each gene


@dataclass
class TraitTable:
    """Values with a row for each species or cell."""

    source: str  # what messages call it
    frame: pd.DataFrame = field(default_factory=pd.DataFrame)  # as `tables.frames` describes
    row_names: Array | None = None  # labels that stand outside the columns
    row_names_key: str = "the index"  # what messages and `label=` call them
    row_names_are_integers: bool = False  # so they may be mere positions
    text_stays_text: bool = False  # even where it spells numbers
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)  # of the columns
    genes: Genes | None = None
    matrix_columns: dict[str, xr.Variable] = field(default_factory=dict)  # R's frames have these
    coords: dict[str, Array] = field(default_factory=dict)  # along the dims of `matrix_columns`


def without_row_numbers(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop an unnamed first column that counts 1, 2, 3, ..., as R's write.csv adds."""
    if (first := UNNAMED.format(1)) not in frame:
        return frame
    counts_rows = np.array_equal(text_array(frame[first]), text_array(range(1, len(frame) + 1)))
    return frame.drop(columns=first) if counts_rows else frame


def as_labels(values: Array) -> Array | None:
    """Give a column as text, with "" where missing, or None if it cannot hold labels."""
    if values.dtype.kind == "O":
        return values
    if values.dtype.kind not in "iuf":
        return None
    whole = np.where(absent := pd.isna(values), 0, values)
    if values.dtype.kind == "f" and ((whole != np.round(whole)) | (abs(whole) >= 2**53)).any():
        return None
    return text_array(map(int, whole.tolist()), absent)


def label_candidates(matcher: Matcher, table: TraitTable) -> dict[str, Array]:
    """Give the row names and every column that could hold labels, as text."""
    candidates = {}
    names = table.row_names
    if names is not None and (not table.row_names_are_integers or matcher.count(names)):
        candidates[table.row_names_key] = names
    for key, dtype in table.frame.dtypes.items():
        if dtype.kind == "O" or matcher.has_numbers:
            labels = as_labels(table.frame[key].to_numpy())
            candidates |= {} if labels is None else {str(key): labels}
    # One with few distinct values, such as a diet, cannot compete with one that matches many nodes.
    exact = {key: matcher.count(labels, exactly=True) for key, labels in candidates.items()}
    most = max(exact.values(), default=0)
    if 2 * most > len(table.frame) > 0:  # Measurements are then not worth respelling.
        candidates = {k: v for k, v in candidates.items() if exact[k] or not _DECIMAL.match(v[0])}
    return {key: labels for key, labels in candidates.items() if 2 * len(set(labels)) > most}


def find_labels(
    matcher: Matcher,
    table: TraitTable,
    candidates: dict[str, Array],
    label: str | None,
    individuals: bool,
) -> tuple[str, Array]:
    """Give the name and the labels of the column that `label` names, or else that fits the tree."""
    if label is not None:
        if table.row_names is not None and label == table.row_names_key:
            return label, table.row_names
        key = find_column(table.frame, label, "labels")
        if (labels := as_labels(table.frame[key].to_numpy())) is None:
            raise error(table.frame, f"The column {key!r} holds measurements, not labels.")
        return key, labels
    if not candidates:
        raise TreeDataError(
            f"{table.source} has no labels, and traits are never joined by position. "
            "Add a column or row names with the labels of the tips."
        )
    key = _best_candidate(matcher, table, candidates, individuals)
    if key == table.row_names_key and table.row_names_are_integers:
        _check_integer_row_names(matcher, table, candidates[key])
    return key, candidates[key]


def _best_candidate(
    matcher: Matcher, table: TraitTable, candidates: dict[str, Array], individuals: bool
) -> str:
    """Choose the candidate with the most matches, or refuse if another contradicts it."""
    if len(candidates) == 1:
        return next(iter(candidates))
    matches = {key: matcher.matches(labels) for key, labels in candidates.items()}
    counts = {key: len(set(found) - {""}) for key, found in matches.items()}
    named = [key for key in candidates if _LABEL_NAME.fullmatch(fold(key))]
    # Among equal counts, a column named as labels are comes first, then one spelled as the tree is.
    respelled = {key: np.count_nonzero(matches[key] != candidates[key]) for key in candidates}
    keys = sorted(candidates, key=lambda key: (-counts[key], key not in named, respelled[key]))
    keys = [key for key in keys if 2 * counts[key] > counts[keys[0]]] or keys[:1]
    # Counts and ranks hit numbered tips too. Their repeats, or else their names, give them away.
    keys = [k for k in keys if individuals or counts[k] == (matches[k] != "").sum()] or keys
    keys = [key for key in keys if not _MEASUREMENT_NAME.fullmatch(fold(key))] or keys
    typed_as_text = [k for k in keys if k in table.frame and table.frame[k].dtype.kind == "O"]
    if set(named) & set(keys) or (typed_as_text and table.text_stays_text):
        positions = {UNNAMED.format(1)} if matcher.has_numbers else set()
        positions |= {table.row_names_key} if table.row_names_are_integers else set()
        keys = [key for key in keys if key not in positions]
    best, *others = keys
    both = {key: (matches[key] != "") & (matches[best] != "") for key in others}
    if rivals := [key for key in others if (matches[key] != matches[best])[both[key]].any()]:
        # A serial number called "id" is no evidence if it fits numbered tips no better.
        clear = not matcher.has_numbers or counts[best] > counts[rivals[0]]
        if not clear or [key for key in named if key in (best, *rivals)] != [best]:
            raise TreeDataError(
                f"{table.source}: each of {listing([best, *rivals])} could hold the tree's labels, "
                f"and they disagree. Name the right one with {Option('label')}."
            )
        note(f"The traits were joined by their column {best!r}, and not by {listing(rivals)}.")
    return best


def _check_integer_row_names(matcher: Matcher, table: TraitTable, labels: Array) -> None:
    """Refuse integer row names that may be row numbers and not the tree's labels."""
    if table.row_names_key == TraitTable.row_names_key:
        raise TreeDataError(
            f"{table.source} has only integers in an index without a name, and traits are never "
            "joined by position. If they are the tree's labels, use traits.rename_axis('id')."
        )
    count_up = np.array_equal(labels, text_array(range(1, len(labels) + 1)))
    if count_up and not np.array_equal(labels, matcher.tip_labels[: len(labels)]):
        raise TreeDataError(
            f"{table.source} has the row names 1 to {len(labels)}. If they are the tree's labels, "
            f"give {Option('label', table.row_names_key)}. If they are mere positions, add a "
            "column with the labels."
        )
