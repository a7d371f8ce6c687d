"""The record of how a dataset was read, which `info` and the report show."""

from collections.abc import Iterable

import xarray as xr

NOTES = "reading_notes"
"""The attribute that holds one sentence in each line."""


def notes_of(datasets: Iterable[xr.Dataset], *more: str) -> dict[str, str]:
    """Give attrs that hold the datasets' reading notes and the sentences `more`, each once."""
    lines = [line for ds in datasets for line in str(ds.attrs.get(NOTES, "")).splitlines()]
    text = "\n".join(dict.fromkeys([*lines, *more]))
    return {NOTES: text} if text else {}
