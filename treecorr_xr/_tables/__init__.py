"""Tables, in memory and in files."""

from .delimited import write_csv
from .export import to_table
from .files import read_frame
from .read import from_table, read_table
from .table import type_column

__all__ = ["from_table", "read_frame", "read_table", "to_table", "type_column", "write_csv"]
