"""Parse PhyloXML."""

import re
from collections import Counter
from collections.abc import Iterator
from xml.etree.ElementTree import Element

from ..._errors import TreeDataError
from ..refusals import if_damaged
from .nodes import ParsedTrees

_START = re.compile(
    r"\s*(?>(?:(?:<\?.*?\?>|<!--.*?-->|<!DOCTYPE[^>\[]*(?:\[.*?\]\s*)?>)\s*)*)<(?:\w+:)?phyloxml\b",
    re.DOTALL,
)
_NAMES = ("name", "taxonomy/scientific_name", "taxonomy/code", "sequence/name")
_NUMBERS = {
    "date": "date/value",
    "lat": "distribution/point/lat",
    "long": "distribution/point/long",
    "alt": "distribution/point/alt",
}
_NUMERIC = re.compile(r"decimal|float|double|.*(?:nteger|[iI]nt|[lL]ong|[sS]hort|[bB]yte)")
_TRUTH = {"true": 1, "1": 1, "false": 0, "0": 0}


def is_phyloxml(head: str) -> bool:
    """Tell whether text is XML whose root is <phyloxml>."""
    return _START.match(head) is not None


def parse(text: str, source: str) -> ParsedTrees:
    """Give the clades of every phylogeny, with their properties, confidences, dates and places."""
    from defusedxml.ElementTree import fromstring

    nodes = ParsedTrees(source)
    with if_damaged(f"{source} is not well-formed XML without entities"):
        root = fromstring(text.lstrip())
    for element in root.iter():
        element.tag = element.tag.rpartition("}")[2]  # without the namespace
    for phylogeny in root.iterfind("phylogeny"):
        roots, title = phylogeny.findall("clade"), _text(phylogeny, "name")
        for k, clade in nodes.walk(roots, lambda clade: clade.findall("clade"), title):
            nodes.name[k] = next(filter(None, (_text(clade, path) for path in _NAMES)), "")
            try:
                _read_clade(clade, k, nodes)
            except ValueError as error:
                where = f"{source}: the clade {nodes.name[k] or k!r}"
                raise TreeDataError(f"{where} has a faulty value ({error}). Correct it.") from None
    # A property is called "authority:name". The authority stays only where it tells two apart.
    short = {key: key.partition(":")[2] or key for key in nodes.values}
    uses = Counter(short.values())
    names = {key: name if uses[name] == 1 else key for key, name in short.items()}
    nodes.values = {names[key]: values for key, values in nodes.values.items()}
    nodes.attrs = {names[key]: attrs for key, attrs in nodes.attrs.items()}
    return nodes


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())


def _read_clade(clade: Element, k: int, nodes: ParsedTrees) -> None:
    """Store a <clade>'s branch length and values on node k. A repeated key is numbered."""
    if length := _text(clade, "branch_length") or clade.get("branch_length", "").strip():
        nodes.length[k] = float(length)
    seen: Counter[str] = Counter()
    for key, text, kind, unit in (found for found in _values(clade) if found[1]):
        seen[key] += 1
        key = key if seen[key] == 1 else f"{key}_{seen[key]}"
        value = _TRUTH.get(text, text) if kind == "boolean" else text
        nodes.set_value(k, key, float(text) if _NUMERIC.fullmatch(kind) else value)
        if unit and (earlier := nodes.attrs.setdefault(key, {"units": unit})["units"]) != unit:
            raise ValueError(f"{key} is in {unit}, but in {earlier} on an earlier clade")


def _values(clade: Element) -> Iterator[tuple[str, str, str, str]]:
    """Give each value's name, text, type in XML Schema, and unit."""
    for found in clade.iterfind("confidence"):
        kind = found.get("type", "")
        yield kind if kind not in ("", "unknown") else "confidence", _text(found, "."), "double", ""
    for key, path in _NUMBERS.items():
        yield key, _text(clade, path), "double", ""
    yield "scientific_name", _text(clade, "taxonomy/scientific_name"), "string", ""
    for found in clade.iterfind("property"):
        kind, unit = (found.get(key, "").rpartition(":")[2] for key in ("datatype", "unit"))
        yield found.get("ref") or "property", _text(found, "."), kind, unit
