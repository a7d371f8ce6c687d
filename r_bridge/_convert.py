"""The public functions, which join rpy2 to the conversions."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import xarray as xr

from treecorr_xr import TreeDataError
from treecorr_xr._errors import listing, nearest
from treecorr_xr._io.trees.traits import join_traits

from . import _ape, _embedded, _traits
from ._vectors import named_list, text_of
from ._wire import RValue

_R_FILES = (".rds", ".rda", ".rdata")


def from_phylo(phy: Any, data: Any = None, *, label: str | None = None) -> xr.Dataset:
    """Build a dataset from an ape `phylo` or `multiPhylo`, as rpy2 gives it.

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
    """
    if not _embedded.is_r_object(phy):
        raise TreeDataError(
            f"from_phylo needs an R object from rpy2, not {type(phy).__name__}. If a conversion "
            "such as pandas2ri is active, fetch the tree outside it. For files use read_rds."
        )
    return _read(_embedded.from_r(phy), data, label)


def _read(tree: RValue, data: Any, label: str | None) -> xr.Dataset:
    if isinstance(data, Mapping) and not _embedded.is_r_object(data):
        if all(map(_embedded.is_r_object, data.values())):
            data = named_list({key: _embedded.from_r(value) for key, value in data.items()})
    elif _embedded.is_r_object(data):
        data = _embedded.from_r(data)
    elif isinstance(data, str | os.PathLike) and Path(data).suffix.lower() in _R_FILES:
        data = _embedded.load(Path(data).expanduser())
        data = data.values[0] if not data.attr("names") else data
    if data is None or isinstance(data, RValue):
        return _traits.read_trees(tree, data, label=label)
    return join_traits(_traits.read_trees(tree, named_list({})), data, label=label)


def to_phylo(ds: xr.Dataset, *, variables: bool | str | Sequence[str] = True) -> Any:
    """Give an ape `phylo` as an rpy2 object, or a `multiPhylo` if there are several roots.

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
) -> xr.Dataset:
    """Read a `phylo` or `multiPhylo` from an .rds or .RData file, with the values saved beside it.

    R reads the file, and a crafted file can make R run code: read only files that you trust.

    Parameters
    ----------
    data
        The name of an object in the file, a list of such names, or anything that `from_phylo`
        takes. By default every data frame, matrix and vector that has labels of the tree's tips.
    tree
        The name of the tree, where the file holds several.
    label
        As in `from_phylo`.
    """
    objects = _objects(_embedded.load(Path(path).expanduser()))
    trees = [name for name, value in objects.items() if _ape.is_tree(value)]
    if not trees:
        raise TreeDataError(f"{path} holds no ape 'phylo' or 'multiPhylo'. Save one with saveRDS.")
    if tree is None and len(trees) > 1:
        raise TreeDataError(f"{path} holds the trees {listing(trees)}. Choose one with tree=.")
    if tree is not None and tree not in trees:
        raise TreeDataError(f"{path} holds no tree called {tree!r}. {nearest(tree, trees)}")
    phy = objects[trees[0] if tree is None else tree]
    if data is None:
        tips = {name for ds in _ape.read_each(phy) for name in ds["name"].values} - {""}
        data = [name for name, value in objects.items() if _has_labels(value, tips)] or None
    elif isinstance(data, str) and (data in objects or not Path(data).expanduser().exists()):
        data = [data]
    if isinstance(data, list | tuple):
        for name in data:
            if name not in objects:
                raise TreeDataError(
                    f"{name!r} is neither a file nor an object in {path}. {nearest(name, objects)}"
                )
        data = named_list({name: objects[name] for name in data})
    return _read(phy, data, label)


def _objects(found: RValue) -> dict[str, RValue]:
    """Name the objects of a file. A list that holds a tree, as geiger's do, is opened."""
    objects = {}
    for name, value in found.items():
        if (
            value.kind == "list"
            and not _ape.is_tree(value)
            and any(map(_ape.is_tree, value.values))
        ):
            for k, (key, element) in enumerate(value.items(), 1):
                objects[f"{name}${key or k}" if len(found) > 1 else key or str(k)] = element
        else:
            objects[name] = value
    return objects


def _has_labels(value: RValue, tips: set[str]) -> bool:
    if value.inherits("data.frame"):
        columns = [c for c in value.values if c.kind == "character" or c.inherits("factor")]
        places = [value.attrs.get("row.names"), *columns]
    elif value.kind in ("logical", "integer", "double", "character"):
        places = [value.attrs.get("names"), *value.attr("dimnames")[:1]]
    else:
        return False
    labelled = (p for p in places if p and (p.kind == "character" or p.inherits("factor")))
    return any(not tips.isdisjoint(text_of(place)) for place in labelled)
