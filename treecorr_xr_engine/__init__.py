"""The engine behind ``xr.open_dataset(path, engine="treecorr")``.

xarray imports every engine that is installed before it opens any file. This one lies outside
`treecorr_xr`, so that only those who ask for it pay for importing the library.
"""

from collections.abc import Iterable
from typing import Any

import xarray as xr
from xarray.backends import BackendEntrypoint

# xarray offers these to every engine. The readers leave nothing to decode, so they have no effect.
_DECODERS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "use_cftime",
    "concat_characters",
    "decode_coords",
)


class _Variable(xr.Variable):
    """A variable whose dask chunks are named after its values.

    xarray would name them after the path and time of the main file alone. dask would then take
    the old values for the new ones when only the file of traits has changed.
    """

    __slots__ = ()

    def chunk(self, *args: Any, **options: Any) -> Any:
        options["from_array_kwargs"] = {**(options.get("from_array_kwargs") or {}), "name": None}
        return self.to_base_variable().chunk(*args, **options)


class Engine(BackendEntrypoint):
    """Reads what `treecorr_xr.read` does, with its options. It claims no file unless named."""

    description = "Cell lineages and phylogenies, as treecorr_xr.read reads them"
    open_dataset_parameters = ("filename_or_obj", "drop_variables", *_DECODERS)

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        """Read a file with `treecorr_xr.read`, and prepare its variables for xarray's `chunks=`."""
        import treecorr_xr
        from treecorr_xr._errors import without_credentials

        options = {name: value for name, value in options.items() if name not in _DECODERS}
        ds = treecorr_xr.read(filename_or_obj, **options)
        if drop_variables is not None:
            ds = ds.drop_vars(drop_variables, errors="ignore")
        arrays = {name: _for_chunking(v) for name, v in ds.variables.items() if name not in ds.dims}
        ds = ds.drop_vars(arrays).assign(arrays).set_coords(ds.coords)
        if isinstance(filename_or_obj, str) and "://" in filename_or_obj:
            ds.encoding["source"] = without_credentials(filename_or_obj)
        return ds


def _for_chunking(variable: xr.Variable) -> _Variable:
    """Give the variable as a `_Variable`, with text in memory converted to a fixed width."""
    data = variable.data
    if variable.dtype == object and variable.chunks is None:
        data = data.astype(str)  # chunks="auto" needs to know the size of an element.
    encoding = variable.encoding | {"preferred_chunks": dict(variable.chunksizes)}
    return _Variable(variable.dims, data, variable.attrs, encoding)
