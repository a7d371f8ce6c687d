"""Write a dataset as Newick, NHX or NEXUS."""

import gzip
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, check_choice, nearest
from ..._messages import Call, Option
from ..._model.schema import FIELDS, describer
from ..._model.topology import child_counts, parent_positions
from ..._typing import Array, Ints
from ..text import FilePath, location
from .walk import preorder

_BARE = {
    "newick": re.compile(r"(?!#)[^\s\x00-\x1f\x7f\ufeff'\"()\[\]{},;:=\\]*"),
    "nexus": re.compile(r"[^\s\x00-\x1f\x7f\ufeff'\"()\[\]{},;:=\\/*`+<>-]*"),
}
_BARE_KEY = re.compile(r"[^\s\x00-\x1f\"'\[\]{}(),;:=&]+")
_BARE_WORD = re.compile(
    rf"(?i)(?=[a-z])(?!(inf|infinity|nan|na|n/a|null|none)$){_BARE_KEY.pattern}"
)


def to_newick(
    ds: xr.Dataset,
    path: FilePath | None = None,
    *,
    variables: bool | str | Sequence[str] | None = None,
    format: str = "newick",
) -> str:
    """Give the trees as text, one per line, with every digit and with labels quoted as needed.

    Parameters
    ----------
    path
        A file to write the text to as well, in UTF-8, and compressed if the name ends in ".gz".
    variables
        The values to write in comments: some names, `True` for all or `False` for none. By
        default "newick" has none, so that every program reads it, and the others have all.
    format
        "newick" or "nexus", whose comments are BEAST's, or "nhx". NEXUS also keeps `lineage`,
        as the name of each tree.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.from_parents([-1, 0, 0], {"x": [1.0, 2.0, 0.5]}, name=["", "a", "it's"])
    >>> ds.treecorr.to_newick()
    "(a,'it''s');\\n"
    >>> ds.treecorr.to_newick(variables=True)
    "(a[&x=2.0],'it''s'[&x=0.5])[&x=1.0];\\n"
    """
    check_choice("format", format, ("newick", "nhx", "nexus"))
    parent = parent_positions(ds)
    if not len(parent):
        raise TreeDataError("The dataset has no nodes, so there is no tree to write.")
    spelled = [_label(name, "nexus" if format == "nexus" else "newick") for name in labels(ds)]
    comments = _comments(ds, format != "newick" if variables is None else variables, format)
    lengths = [""] * len(parent)
    if "branch_length" in ds.variables:
        numbers = ds.variables["branch_length"].values.tolist()
        lengths = [f":{number!r}" if number == number else "" for number in numbers]
    rest = (lengths, comments) if format == "nhx" else (comments, lengths)
    fields = list(map("".join, zip(spelled, *rest, strict=True)))
    trees = _trees(parent, preorder(parent, describer(ds)), fields)
    if format == "nexus":
        tips = np.flatnonzero(child_counts(parent) == 0)
        text = _nexus(ds, parent, trees, [spelled[tip] for tip in tips])
    else:
        text = "".join(f"{tree};\n" for tree in trees)
    if path is not None:
        file, content = Path(location(path)), text.encode()
        file.write_bytes(gzip.compress(content, mtime=0) if file.suffix == ".gz" else content)
    return text


def labels(ds: xr.Dataset) -> list[str]:
    """Give each node's name as text, which is empty where it has none."""
    if "name" not in ds.variables:
        return [""] * ds.sizes["node"]
    names = ds.variables["name"].values
    return ["" if gap else str(name) for name, gap in zip(names, pd.isna(names), strict=True)]


def chosen_variables(ds: xr.Dataset, variables: bool | str | Sequence[str]) -> list[str]:
    """Resolve a `variables=` option to names. `True` is all of the user's that vary by node."""
    per_node = [str(name) for name, v in ds.variables.items() if "node" in v.dims]
    if isinstance(variables, bool):
        return [name for name in per_node if variables and name not in FIELDS]
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in names:
        if name not in per_node:
            raise ValueError(f"The nodes have no variable {name!r}. {nearest(name, per_node)}")
    return names


def stated_values(values: Array) -> dict[int, Any]:
    """Give the values that are neither missing nor empty text, by the node's position."""
    present = np.flatnonzero(pd.notna(values) & (values.astype(object) != ""))
    plain = values[present] if values.dtype.kind in "mM" else values[present].tolist()
    return dict(zip(present.tolist(), plain, strict=True))


def _comments(ds: xr.Dataset, variables: bool | str | Sequence[str], format: str) -> list[str]:
    """Give each node's comment, with the values that it has."""
    entries: list[list[str]] = [[] for _ in range(ds.sizes["node"])]
    for name in chosen_variables(ds, variables):
        if (values := ds.variables[name].values).ndim > 1:
            raise TreeDataError(
                f"A tree file holds one value per node, but {name!r} has more. Reduce it, for "
                f"example with {Call('cycles')}, or choose others with {Option('variables')}."
            )
        stated = stated_values(values.astype(np.int8) if values.dtype == bool else values)
        # Other readers of NHX know no quotes, so there only text that needs them gets them.
        words = format == "nhx" and all(_BARE_WORD.fullmatch(str(v)) for v in stated.values())
        spell = str if words or values.dtype.kind in "biuf" else _quoted
        key = name if _BARE_KEY.fullmatch(name) else _quoted(name)
        for node, value in stated.items():
            entries[node].append(f"{key}={spell(value)}")
    opening, mark = ("[&&NHX:", ":") if format == "nhx" else ("[&", ",")
    return [f"{opening}{mark.join(entry)}]" if entry else "" for entry in entries]


def _quoted(value: object) -> str:
    return '"' + str(value).replace('"', '""') + '"'


def _label(name: str, dialect: str) -> str:
    return name if _BARE[dialect].fullmatch(name) else "'" + name.replace("'", "''") + "'"


def _trees(parent: Ints, order: Ints, fields: list[str]) -> list[str]:
    """Give each tree's Newick text, without its semicolon.

    `order` is the preorder, and `fields` holds each node's label, length and comment as one text.
    """
    above, is_inner, nodes = parent.tolist(), (child_counts(parent) > 0).tolist(), order.tolist()
    trees, pieces = [], []
    for node, next_parent in zip(nodes, [*parent[order[1:]].tolist(), -1], strict=True):
        pieces.append("(" if is_inner[node] else fields[node])
        if is_inner[node]:
            continue
        while (node := above[node]) != next_parent:
            pieces += ")", fields[node]
        pieces.append(",")
        if next_parent < 0:
            tree, pieces = "".join(pieces[:-1]), []
            # A lone node without a label would be an empty line, which is no tree.
            trees.append("''" + tree if tree[:1] in ("", "[") else tree)
    return trees


def _nexus(ds: xr.Dataset, parent: Ints, trees: list[str], tips: list[str]) -> str:
    """Wrap Newick trees in a NEXUS file, with a TAXA block of the tips' labels."""
    titles = [f"tree{k + 1}" for k in range(len(trees))]
    if "lineage" in ds.variables:
        given = ds.variables["lineage"].values[parent < 0]
        titles = [_label(str(a), "nexus") or b for a, b in zip(given, titles, strict=True)]
    taxa = [tip for tip in dict.fromkeys(tips) if tip]
    lines = ["#NEXUS"]
    if taxa:
        lines += ["BEGIN TAXA;", f"\tDIMENSIONS NTAX = {len(taxa)};", "\tTAXLABELS"]
        lines += [*(f"\t\t{taxon}" for taxon in taxa), "\t;", "END;"]
    lines.append("BEGIN TREES;")
    lines += [f"\tTREE {title} = [&R] {tree};" for title, tree in zip(titles, trees, strict=True)]
    return "\n".join([*lines, "END;", ""])
