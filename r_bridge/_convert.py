"""The public functions, which join rpy2 to the conversions."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from treecorr_xr import TreeDataError
from treecorr_xr._io.r.files import read_r_file, with_traits
from treecorr_xr._io.r.values import named_list

from . import _ape, _embedded


def from_phylo(
    phy: Any, data: Any = None, *, label: str | None = None, individuals: bool = False
) -> xr.Dataset:
    """Build a dataset from an ape `phylo` or `multiPhylo`, or a `phylo4d`, as rpy2 gives it.

    The node ids are ape's node numbers, which run on from one tree to the next. `root.edge` is
    the root's `branch_length`. Each tree of a `multiPhylo` is a `lineage`.

    Parameters
    ----------
    data
        Values to join by label: an R data frame, matrix or named vector (which becomes the
        variable "value"), a dict or named R list of these, a pandas DataFrame, or a file. For a
        `multiPhylo`, also an R list with a data frame per tree. By default `phy$data`.
    label
        The column with the labels. By default the row names or the column that match best.
    individuals
        Whether rows with one label are individuals of that species. Each becomes a tip on a branch
        of length 0, for `fit(noise=True)`.
    """
    if not _embedded.is_r_object(phy):
        raise TreeDataError(
            f"from_phylo needs an R object from rpy2, not {type(phy).__name__}. If a conversion "
            "such as pandas2ri is active, fetch the tree outside it. For files use read_rds."
        )
    return with_traits(_embedded.from_r(phy), _copied(data), label, individuals)


def _copied(data: Any) -> Any:
    """Copy an rpy2 object, or a dict of them, out of R. Anything else stays as it is."""
    if _embedded.is_r_object(data):
        return _embedded.from_r(data)
    if isinstance(data, Mapping) and all(map(_embedded.is_r_object, data.values())):
        return named_list({key: _embedded.from_r(value) for key, value in data.items()})
    return data


def to_phylo(ds: xr.Dataset, *, variables: bool | str | Sequence[str] = True) -> Any:
    """Return an ape `phylo` as an rpy2 object, or a `multiPhylo` if there are several roots.

    The variables, all or those chosen, go into the data frame `phy$data`, in the order of ape's
    node numbers, where `from_phylo` finds them again. ape allows no root with one child: such
    nodes are folded into `root.edge`, and trees that never branch are left out, with a warning.
    """
    return _embedded.to_r(_ape.write(ds, variables))


def read_rds(
    path: str | os.PathLike[str],
    data: Any = None,
    *,
    tree: str | None = None,
    label: str | None = None,
    individuals: bool = False,
) -> xr.Dataset:
    """Read a `phylo` or `multiPhylo` from an .rds or .RData file, with the values saved beside it.

    As in `tc.read`, the file is read without R, and can run no code.

    Parameters
    ----------
    data
        The name of an object in the file, a list of such names, or anything that `from_phylo`
        takes. By default every data frame, matrix and vector that has labels of the tree's tips.
    tree
        The name of the tree, where the file holds several.
    label, individuals
        As in `from_phylo`.
    """
    return read_r_file(path, _copied(data), tree=tree, label=label, individuals=individuals)
