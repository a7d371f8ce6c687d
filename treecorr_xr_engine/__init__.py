"""The engine behind ``xr.open_dataset(path, engine="treecorr")``.

xarray imports every engine that is installed before it opens any file. This one lies outside
`treecorr_xr`, so that only those who ask for it pay for importing the library.
"""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint


class Engine(BackendEntrypoint):
    """Reads what `treecorr_xr.read` does, with its options. It claims no file unless named."""

    description = "Cell lineages and phylogenies, as treecorr_xr.read reads them"
    open_dataset_parameters = ("filename_or_obj", "drop_variables")

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        import treecorr_xr

        ds = treecorr_xr.read(filename_or_obj, **options)
        for variable in ds.variables.values():
            if variable.chunks is not None:
                variable.encoding["preferred_chunks"] = dict(variable.chunksizes)
        return ds.drop_vars(drop_variables or (), errors="ignore")
