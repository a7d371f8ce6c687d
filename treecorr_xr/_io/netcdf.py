"""Read the netCDF files that xarray writes from tree-shaped datasets."""

import os
import re

import numpy as np
import xarray as xr

from .._errors import TreeDataError
from .._model.schema import FIELDS, tree_shaped
from .containers import HDF5
from .refusals import if_damaged
from .text import FilePath, location


def is_netcdf(start: bytes) -> bool:
    """Tell from the start of a file whether it is netCDF: classic, or HDF5 with netCDF's marks."""
    if start.startswith(HDF5):
        return b"_NCProperties" in start or b"_Netcdf4" in start
    return start.startswith((b"CDF\x01", b"CDF\x02", b"CDF\x05"))


def read_netcdf(path: FilePath) -> xr.Dataset:
    """Read a file into memory, with the types that ids and text had before they were written."""
    os.stat(file := location(path))
    remedy = "It is damaged, or it is netCDF-4 and needs: pip install netCDF4"
    with if_damaged(f"{path} cannot be read as netCDF", remedy):
        # xarray would take a user's unit "hours since birth" for that of dates, and fail.
        with xr.open_dataset(file, decode_cf=False) as raw:
            units = {str(name): str(v.attrs.get("units")) for name, v in raw.variables.items()}
        not_dates = {key: False for key in units if re.search(r"since +[^\d ]", units[key])}
        ds = xr.load_dataset(file, decode_times=not_dates or True)
    if "parent" not in ds.variables:
        raise TreeDataError(f"{path} is netCDF, but has no 'parent'. Export its table as CSV.")
    for name, variable in ds.variables.items():
        if variable.dtype.kind in "UT":
            ds = ds.assign({name: variable.astype(object)})
        elif name in FIELDS and variable.dtype.kind == "i":
            ds = ds.assign({name: variable.astype(np.int64)})
    try:
        return tree_shaped(ds.drop_encoding(), keep_scalar=True)
    except TreeDataError as error:
        raise TreeDataError(f"{path}: {error}") from None
