"""Tables, in memory and in files.

`loading` turns a file into a DataFrame. `read` decides which columns have which role, and `build`
links the rows and lays them out as a dataset. The trackers' readers end in `build` too.
"""

from .export import to_table
from .read import from_table, read_table
from .writing import write_csv

__all__ = ["from_table", "read_table", "to_table", "write_csv"]
