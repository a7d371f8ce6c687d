"""Tables, in memory and in files."""

from .delimited import write_csv
from .export import to_table
from .read import from_table, read_table

__all__ = ["from_table", "read_table", "to_table", "write_csv"]
