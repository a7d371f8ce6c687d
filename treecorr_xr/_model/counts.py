"""An attribute that holds named counts and can be saved as netCDF."""

import numbers

import numpy as np

from .._typing import Array


class Counts(dict[str, int]):
    """A dict that netCDF, which has none, saves as its values in order."""

    def __array__(self, dtype: object = None, copy: object = None) -> Array:
        return np.array(list(self.values()))


# Every netCDF engine makes an array of an attribute, but xarray lets only some types reach it.
# Of those, `Number` is the one that a dict can join.
numbers.Number.register(Counts)
