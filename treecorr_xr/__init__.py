"""Do two quantities rise and fall together along a tree?

Importing the package adds the accessor `ds.treecorr` to every `xarray.Dataset`.
"""

from . import _accessor, study, theory  # noqa: F401
from ._errors import TreeCorrWarning, TreeDataError
from ._io.formats import read
from ._io.store import open_zarr
from ._io.tables import from_table, read_table
from ._io.trackers import read_ctc, read_geff, read_starrynite, read_trackmate
from ._io.trees import from_ete3, from_networkx, from_treedata, read_tree
from ._model.concat import concat
from ._model.construct import from_parents
from ._model.pair import pair
from ._simulate import simulate
from ._simulate.examples import write_examples
from ._stats.compare import compare
from ._version import __version__ as __version__

__all__ = [
    "TreeCorrWarning",
    "TreeDataError",
    "compare",
    "concat",
    "from_ete3",
    "from_networkx",
    "from_parents",
    "from_table",
    "from_treedata",
    "open_zarr",
    "pair",
    "read",
    "read_ctc",
    "read_geff",
    "read_starrynite",
    "read_table",
    "read_trackmate",
    "read_tree",
    "simulate",
    "study",
    "theory",
    "write_examples",
]
