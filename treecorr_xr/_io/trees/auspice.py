"""Parse Nextstrain's Auspice JSON, version 2."""

import json
import re
import unicodedata
from typing import Any

from ..._errors import TreeDataError, nearest
from .nodes import Nodes
from .walk import deep_recursion, depth_first

_START = re.compile(r'\s*(?:(?://|```)[^\n]*\n\s*)?\{\s*"[^"\n]*"\s*:')
_KEYS = re.compile(r'"(?:tree|node_attrs|colorings|panels)"\s*:|"version"\s*:\s*"v2"\s*,\s*"meta"')
_CUMULATIVE = ("div", "num_date")


def is_json(head: str) -> bool:
    """Tell whether text begins as a JSON object does, perhaps below a comment or a code fence."""
    return _START.match(head) is not None


def is_auspice(head: str) -> bool:
    """Tell whether text is JSON with one of Auspice's keys near its start."""
    return is_json(head) and _KEYS.search(head) is not None


def parse(text: str, source: str, length: str | None) -> Nodes:
    """Give the nodes, with their `node_attrs`. The increase of `length` is a branch's length."""
    content = _content(text, source)
    nodes = Nodes(source, numeric={*_CUMULATIVE, *_continuous(content)})
    roots = content["tree"] if isinstance(content["tree"], list) else [content["tree"]]
    nodes.titles = [""] * len(roots)
    for node, parent in depth_first(roots, lambda node: node.get("children") or []):
        _part(node, "children", list, nodes, parent)
        attrs = _part(node, "node_attrs", dict, nodes, parent)
        k = nodes.add(parent, unicodedata.normalize("NFC", str(node.get("name", ""))))
        for key, value in attrs.items():
            nodes.set_value(k, key, value.get("value") if isinstance(value, dict) else value)
    inner = set(nodes.parent)  # Their traits were inferred from those of the tips.
    inferred = [key for key, values in nodes.values.items() if inner & values.keys()]
    nodes.attrs = {key: {"reconstructed": 1} for key in inferred if key not in _CUMULATIVE}
    present = [key for key in _CUMULATIVE if key in nodes.values]
    if length is not None and length not in nodes.values:
        raise TreeDataError(f"{source} has no attribute {length!r}. {nearest(length, present)}")
    if length or present:
        nodes.take_increase(length or max(present, key=lambda key: len(nodes.values[key])))
    return nodes


def _content(text: str, source: str) -> Any:
    try:
        with deep_recursion():
            content = json.loads(text)
    except RecursionError:
        raise TreeDataError(f"{source} nests too deeply. Export the tree as Newick.") from None
    except ValueError as error:
        raise TreeDataError(
            f"{source} is not valid JSON ({error}). If it was cut short, copy or save it again."
        ) from None
    if not isinstance(content.get("tree"), dict | list):
        raise TreeDataError(f"{source} is JSON without a 'tree', of a kind that is not read.")
    return content


def _continuous(content: Any) -> list[str]:
    """Name the traits that the file says are numbers, though it may hold them as text."""
    try:
        return [str(c["key"]) for c in content["meta"]["colorings"] if c["type"] == "continuous"]
    except (KeyError, TypeError):
        return []


def _part(node: Any, key: str, kind: type, nodes: Nodes, parent: int) -> Any:
    if isinstance(node, dict) and isinstance(part := node.get(key) or kind(), kind):
        return part
    where = "A root" if parent < 0 else f"A child of {nodes.name[parent] or parent!r}"
    raise TreeDataError(
        f"{nodes.source}: {where} is no node as Auspice has them, with an object 'node_attrs' and "
        "a list 'children'. `augur validate export-v2` says more."
    )
