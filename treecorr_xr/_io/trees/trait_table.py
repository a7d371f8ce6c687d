"""The form in which traits are joined, whether they come from a file, pandas, AnnData or R."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from ..._typing import Array
from ..tables.frames import UNNAMED, text_array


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
    """Leave out the first column that R's write.csv adds."""
    if (first := UNNAMED.format(1)) not in frame:
        return frame
    counts_rows = np.array_equal(text_array(frame[first]), text_array(range(1, len(frame) + 1)))
    return frame.drop(columns=first) if counts_rows else frame
