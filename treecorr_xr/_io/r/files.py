"""Find the tree, and the values that belong to it, in a file that R saved."""

import os
from pathlib import Path
from typing import Any

import xarray as xr

from ..._errors import TreeDataError, nearest
from ..._messages import Option
from ..notes import records_notes
from ..refusals import choose
from ..text import FilePath
from ..trees.matching import plain_form
from ..trees.traits import R_EXTENSIONS, join_traits
from . import ape
from .parsing import load
from .traits import read_trees
from .values import RValue, named_list
from .vectors import text_of


def read_r_file(
    path: FilePath,
    traits: Any = None,
    *,
    tree: str | None = None,
    label: str | None = None,
    individuals: bool = False,
    dim: str | None = None,
    na: str | None = None,
) -> xr.Dataset:
    """Read a `phylo` or `multiPhylo` of ape from an .rds or .RData file, and join traits to it.

    `tree` names the object if the file has several. `traits` is as in `read_tree`, or names one or
    several objects of the file. By default it is those objects that hold the tree's labels.
    """
    objects = _objects(load(path))
    trees = [name for name, value in objects.items() if ape.is_tree(value)]
    if not trees:
        raise TreeDataError(f"{path} holds no ape 'phylo' or 'multiPhylo'. Save one with saveRDS.")
    phy = objects[choose("tree", tree, trees, path, "tree")]
    if traits is None:
        tips = {plain_form(n) for ds in ape.read_each(phy) for n in ds["name"].values if n}
        traits = [name for name, value in objects.items() if _has_labels(value, tips)] or None
    elif isinstance(traits, str) and (traits in objects or not Path(traits).expanduser().exists()):
        traits = [traits]
    if isinstance(traits, list | tuple):
        for name in traits:
            if name not in objects:
                raise TreeDataError(
                    f"{name!r} is neither a file nor an object in {path}. {nearest(name, objects)}"
                )
        traits = named_list({name: objects[name] for name in traits})
    return with_traits(phy, traits, label, individuals, dim, na)


@records_notes
def with_traits(
    tree: RValue,
    traits: Any,
    label: str | None,
    individuals: bool = False,
    dim: str | None = None,
    na: str | None = None,
) -> xr.Dataset:
    """Build the dataset of a `phylo` or `multiPhylo`, with traits from R, a file or a DataFrame."""
    if isinstance(traits, str | os.PathLike) and Path(traits).suffix.lower() in R_EXTENSIONS:
        traits = load(traits)
        traits = traits if traits.attr("names") else traits.values[0]
    if traits is None or isinstance(traits, RValue):
        if na is not None:
            raise ValueError(f"{Option('na')} applies to a file of text, not to R's objects.")
        if dim is not None and traits is None:
            raise ValueError(f"{Option('dim')} describes the traits. Give {Option('traits')} too.")
        return read_trees(tree, traits, label=label, individuals=individuals, dim=dim)
    bare = read_trees(tree, named_list({}))
    return join_traits(bare, traits, label=label, individuals=individuals, dim=dim, na=na)


def _objects(found: RValue) -> dict[str, RValue]:
    """Give a file's objects by name. A list that holds a tree, as geiger's do, is unpacked."""
    objects = {}
    for name, value in found.items():
        if value.kind == "list" and not ape.is_tree(value) and any(map(ape.is_tree, value.values)):
            for k, (key, element) in enumerate(value.items(), 1):
                objects[f"{name}${key or k}" if len(found) > 1 else key or str(k)] = element
        else:
            objects[name] = value
    return objects


def _has_labels(value: RValue, tips: set[str]) -> bool:
    """Tell whether an R object has any of `tips` in its names, row names or columns of text."""
    if value.inherits("data.frame"):
        columns = [c for c in value.values if c.kind == "character" or c.inherits("factor")]
        places = [value.attrs.get("row.names"), *columns]
    elif value.kind in ("logical", "integer", "double", "character"):
        places = [value.attrs.get("names"), *value.attr("dimnames")[:1]]
    else:
        return False
    labelled = (p for p in places if p and (p.kind == "character" or p.inherits("factor")))
    return any(not tips.isdisjoint(map(plain_form, text_of(place))) for place in labelled)
