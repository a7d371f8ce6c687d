"""Parse PhyloXML."""

import re
from collections import Counter
from collections.abc import Iterator
from xml.etree.ElementTree import Element, ParseError

from ..._errors import TreeDataError
from .nodes import Nodes
from .walk import depth_first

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


def parse(text: str, source: str) -> Nodes:
    """Give the clades of every phylogeny, with their properties, confidences, dates and places."""
    nodes = Nodes(source)
    for phylogeny in _root(text, source).iterfind("phylogeny"):
        roots = phylogeny.findall("clade")
        nodes.titles += [_text(phylogeny, "name")] * len(roots)
        for clade, parent in depth_first(roots, lambda c: c.findall("clade"), len(nodes.parent)):
            k = nodes.add(parent, next(filter(None, (_text(clade, p) for p in _NAMES)), ""))
            _read_clade(clade, k, nodes)
    # A property is called "authority:name". The authority stays only where it tells two apart.
    short = {key: key.partition(":")[2] or key for key in nodes.values}
    uses = Counter(short.values())
    names = {key: name if uses[name] == 1 else key for key, name in short.items()}
    nodes.values = {names[key]: values for key, values in nodes.values.items()}
    nodes.attrs = {names[key]: attrs for key, attrs in nodes.attrs.items()}
    return nodes


def _root(text: str, source: str) -> Element:
    from defusedxml import DefusedXmlException
    from defusedxml.ElementTree import fromstring

    try:
        root = fromstring(text.lstrip())
    except DefusedXmlException:
        raise TreeDataError(f"{source} defines XML entities. Remove its DOCTYPE.") from None
    except ParseError as error:
        raise TreeDataError(
            f"{source} is not well-formed XML ({error}). If it was cut short, copy it again."
        ) from None
    namespace = root.tag.removesuffix("phyloxml")
    for element in root.iter():
        element.tag = element.tag.removeprefix(namespace)
    return root


def _text(element: Element, path: str) -> str:
    return " ".join((element.findtext(path) or "").split())


def _read_clade(clade: Element, k: int, nodes: Nodes) -> None:
    where = f"{nodes.source}: the clade {nodes.name[k] or k!r}"

    def number(key: str, text: str) -> float:
        try:
            return float(text)
        except ValueError:
            raise TreeDataError(f"{where} has {text!r} for {key!r}. Write a number.") from None

    if length := _text(clade, "branch_length") or clade.get("branch_length", "").strip():
        nodes.length[k] = number("branch_length", length)
    seen: Counter[str] = Counter()
    for key, text, kind, unit in _values(clade):
        if not text:
            continue
        seen[key] += 1
        key = key if seen[key] == 1 else f"{key}_{seen[key]}"
        if _NUMERIC.fullmatch(kind):
            nodes.set_value(k, key, number(key, text))
        else:
            nodes.set_value(k, key, _TRUTH.get(text, text) if kind == "boolean" else text)
        if unit and (earlier := nodes.attrs.setdefault(key, {"units": unit})["units"]) != unit:
            raise TreeDataError(
                f"{where} has {key!r} in {unit!r}, and an earlier one in {earlier!r}. "
                "Convert them to one unit."
            )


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
