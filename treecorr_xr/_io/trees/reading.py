"""Read Newick, NHX, NEXUS and BEAST files."""

import os
import re

import numpy as np
import xarray as xr

from ..._errors import TreeDataError
from ..._model.construct import from_parents
from ..text import FilePath, read_text
from .comments import comment_columns
from .masking import Masked
from .newick import parse_newick
from .nexus import HEADER, parse_nexus
from .traits import Traits, add_columns, join_traits, typed_text

_GAP = r"(?>(?:\s++|\[[^\]]*+\])*)"
_NEXUS = re.compile(rf"\ufeff?{_GAP}#nexus\b", re.IGNORECASE)
_START = re.compile(rf"\ufeff?{_GAP}(?:[\w.-]*+){_GAP}\(")
_ASIDE = re.compile(r"(?<![^\s(),])'(?>(?:[^']++|'')*)'?|\[[^\]]*+\]?")


def looks_like_tree(head: str) -> bool:
    """Tell from the start of a file whether it is Newick or NEXUS, and not, say, a table.

    >>> looks_like_tree("[&R] ((a:1,b:2):1,"), looks_like_tree("mass(kg),area(km2)\\n1,2\\n")
    (True, False)
    """
    if _NEXUS.match(head):
        return True
    if not (start := _START.match(head)):
        return False
    text = _ASIDE.sub("", head[start.end() :])
    depth = 1
    for mark in re.finditer(r"[()]", text):
        depth += 1 if mark[0] == "(" else -1
        if depth == 0:
            # Only the root's label and length may follow. A header such as (um);(s) has no comma.
            branches = re.search("[,:(]", text[: mark.start()]) or start[0].strip() == "("
            ending = r"[^(),;\n]*+\s*(?:;[ \t]*(?:\n|$|(?=[\w.-]*\(.*?[,:]))|$)"
            return bool(branches and re.match(ending, text[mark.end() :]))
    return True


def read_tree(
    path: FilePath,
    traits: Traits | None = None,
    *,
    label: str | None = None,
    comments: bool = True,
    root_generation: int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> xr.Dataset:
    """Read the trees of a Newick, NHX, NEXUS or BEAST file. Nodes are numbered in preorder.

    Each tree is a `lineage`: its name if all have distinct names, and else its number from 0.
    Labels stay as written, so underscores are kept and support values are the `name` of inner
    nodes. `branch_length` is NaN where one is absent, and is left out if all are.

    Parameters
    ----------
    path
        The file, which may be compressed with gzip, or Newick text from "(" to ";".
    traits
        A CSV, TSV or xlsx file, or a DataFrame, with a row per tip or node. Rows are joined by
        label, never by position, and a warning lists the labels that do not match.
    label
        The column of `traits` with the labels. By default the one, or the index, that fits best.
    comments
        Whether values in comments, such as [&rate=0.1] and [&&NHX:S=human], become variables.
    root_generation
        The generation of each root, 0 by default.
    encoding
        That of both files, where it is not Unicode.
    sep, decimal, sheet
        How to read the file of traits, as in `read_table`.

    Examples
    --------
    >>> import pandas as pd, treecorr_xr as tc
    >>> traits = pd.DataFrame({"species": ["cat", "ox", "dog"], "mass": [4.0, 700.0, 20.0]})
    >>> ds = tc.read_tree("((dog:1,cat:1)95:2,ox:3);", traits)
    >>> ds.name.values.tolist(), ds.mass.values.tolist()
    (['', '95', 'dog', 'cat', 'ox'], [nan, nan, 20.0, 4.0, 700.0])
    """
    if traits is None and any(option is not None for option in (label, sep, decimal, sheet)):
        raise ValueError("label, sep, decimal and sheet describe the traits. Give traits= too.")
    if isinstance(path, str) and _is_newick(path):
        masked = Masked(path, "The Newick text")
    else:
        masked = Masked(read_text(path, encoding=encoding), str(path))
    header = HEADER.match(masked.text)
    forest = parse_nexus(masked, header.end()) if header else parse_newick(masked)
    if not forest.roots:
        raise TreeDataError(f"{masked.source} holds no tree. Is it the right file, and whole?")
    n, titles = len(forest.parent), forest.titles
    named = all(titles) and len(set(titles)) == len(titles)
    lineages = np.array(titles, object) if named else np.arange(len(titles))
    lengths = np.array(forest.length)
    ds = from_parents(
        np.array(forest.parent),
        name=np.array(forest.name, object),
        lineage=np.repeat(lineages, np.diff([*forest.roots, n])),
        branch_length=None if np.isnan(lengths).all() else lengths,
        root_generation=root_generation,
    )
    if comments and forest.comments:
        columns = [
            (key, typed_text(key, text, n, as_text=quoted, source=masked.source))
            for key, text, quoted in comment_columns(forest)
        ]
        ds = add_columns(ds, columns, masked.source)
    if traits is None:
        return ds
    reading = {"encoding": encoding, "sep": sep, "decimal": decimal, "sheet": sheet}
    return join_traits(ds, traits, label=label, **reading)


def _is_newick(text: str) -> bool:
    bare = text.strip()
    return bare.endswith(";") and bare.startswith(("(", "[", "#")) and not os.path.exists(text)
