"""Work on a dataset in blocks of whole trees: at once in memory, and as dask tasks on a store.

Importing this package does not import dask.
"""

from .blocks import Blocks, batch_parts, lazy_array, lazy_arrays
from .pieces import Pieces
from .reading import computed

__all__ = ["Blocks", "Pieces", "batch_parts", "computed", "lazy_array", "lazy_arrays"]
