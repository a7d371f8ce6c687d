"""Tables, in memory and in files."""

from typing import Any

from .delimited import write_csv
from .files import read_frame
from .table import type_column

__all__ = ["from_table", "read_frame", "read_table", "to_table", "type_column", "write_csv"]


def from_table(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def read_table(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError


def to_table(*args: Any, **kwargs: Any) -> Any:
    raise NotImplementedError
