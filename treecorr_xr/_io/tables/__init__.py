"""Tables, in memory and in files.

A table is read in four steps. `loading` turns a file into a DataFrame. `read` decides which column
has which role, such as the id or the time. `links` finds each row's node and each node's parent,
which `Nodes` holds. `build` lays those out as a dataset. The trackers' readers end in `build` too.
"""

from .export import to_table
from .read import from_table, read_table
from .writing import write_csv

__all__ = ["from_table", "read_table", "to_table", "write_csv"]
