"""Read tree files: Newick, NHX, NEXUS and BEAST here, and Auspice and PhyloXML by their parsers."""

import os
import re

import xarray as xr

from ..notes import records_notes
from ..refusals import refuse_options
from ..text import FilePath, read_text
from . import auspice, nexus, phyloxml
from .columns import add_columns
from .comments import read_comments
from .masking import Masked
from .newick import PAML_HEADER, parse_newick
from .traits import Traits, join_traits

_GAP = r"(?>(?:\s++|\[[^\]]*+\])*)"
_NEXUS = re.compile(rf"\ufeff?{_GAP}{nexus.START}")
_START = re.compile(rf"\ufeff?{_GAP}{PAML_HEADER}[\w.-]*+{_GAP}\(")
_NODE = rf"{_GAP}(?:[\w.-]+|'[^']*'){_GAP}(?::[0-9.eE+-]+)?{_GAP};\s*"
# A bare "name;" without a line end may be the header of a table that was cut short.
_ONE_NODE = re.compile(rf"(?=.*[:\[\n]){_NODE}")
_ASIDE = re.compile(r"(?<![^\s(),])'(?>(?:[^']++|'')*)'?|\[[^\]]*+\]?")


def looks_like_tree(head: str) -> bool:
    """Tell from the start of a file whether it holds trees, and is not, say, a table.

    >>> looks_like_tree("[&R] ((a:1,b:2):1,"), looks_like_tree("mass(kg),area(km2)\\n1,2\\n")
    (True, False)
    """
    if _NEXUS.match(head) or auspice.is_auspice(head) or phyloxml.is_phyloxml(head):
        return True
    if not (start := _START.match(head)):
        return _ONE_NODE.fullmatch(head) is not None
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


@records_notes
def read_tree(
    path: FilePath,
    traits: "Traits | None" = None,
    *,
    label: str | None = None,
    dim: str | None = None,
    individuals: bool = False,
    length: str | None = None,
    comments: bool = True,
    root_generation: int | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    na: str | None = None,
) -> xr.Dataset:
    """Read the trees of a Newick, NHX, NEXUS, BEAST, PhyloXML or Auspice (Nextstrain) file.

    Nodes are numbered in preorder. Each tree is a `lineage`: its name if all have distinct names,
    and else its number from 0. Labels stay as written, so underscores are kept and Newick's support
    values are the `name` of inner nodes. `branch_length` is NaN where one is absent, and is left
    out if all are.

    Parameters
    ----------
    path
        The file, which may be compressed with gzip, or Newick text from "(" to ";".
    traits
        A CSV, TSV or xlsx file, or a DataFrame, with a row per tip or node. Rows are joined by
        label, never by position, and the attribute `reading_notes` lists those that do not match. A
        table with the labels in its header and a row per gene becomes one variable, `counts`. An
        AnnData, or its .h5ad or zarr file, is read as in `from_treedata`.
    label
        The column of `traits` with the labels. By default the one, or the index, that fits best.
        Where genes are in rows, the column with their names, by default the first.
    dim
        The name of the dim of genes, "gene" by default. Give it for a table with a column per gene,
        to get one variable `counts` in place of a variable for each column.
    individuals
        Whether the rows are individuals, several to a label. Each becomes a new tip on a branch of
        length 0, from which `fit` learns the variation within species.
    length
        In an Auspice file, the attribute whose increase is a branch's length: "div" (by default,
        if the file has it) or "num_date".
    comments
        Whether the values in the tree file, such as [&rate=0.1], become variables.
    root_generation
        The generation of each root, 0 by default.
    encoding
        That of both files, where it is not Unicode.
    sep, decimal, sheet, na
        How to read the file of traits, as in `read_table`.

    Examples
    --------
    >>> import pandas as pd, treecorr_xr as tc
    >>> traits = pd.DataFrame({"species": ["cat", "ox", "dog"], "mass": [4.0, 700.0, 20.0]})
    >>> ds = tc.read_tree("((dog:1,cat:1)95:2,ox:3);", traits)
    >>> ds.name.values.tolist(), ds.mass.values.tolist()
    (['', '95', 'dog', 'cat', 'ox'], [nan, nan, 20.0, 4.0, 700.0])
    """
    about = {"label": label, "dim": dim, "sep": sep, "decimal": decimal, "sheet": sheet, "na": na}
    if isinstance(path, str) and _is_newick(path):
        text, source = path, "The Newick text"
    else:
        text, source = read_text(path, encoding=encoding), str(path)
    refuse_options({"length": None if auspice.is_json(text) else length}, "outside Auspice's files")
    if auspice.is_json(text):
        nodes = auspice.parse(text, source, length)
    elif phyloxml.is_phyloxml(text):
        nodes = phyloxml.parse(text, source)
    else:
        header = nexus.HEADER.match((masked := Masked(text, source)).text)
        nodes = nexus.parse_nexus(masked, header.end()) if header else parse_newick(masked)
        if comments:
            read_comments(nodes)
    ds = nodes.dataset(root_generation)
    ds = add_columns(ds, {key: nodes.column(key) for key in nodes.values}) if comments else ds
    return join_traits(ds, traits, individuals=individuals, encoding=encoding, **about)


def _is_newick(text: str) -> bool:
    bare = text.strip()
    return bare.endswith(";") and bare.startswith(("(", "[", "#")) and not os.path.exists(text)
