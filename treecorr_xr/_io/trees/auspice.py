"""Parse Nextstrain's Auspice JSON, version 2."""

import json
import re
import unicodedata

from ..._errors import TreeDataError
from ..refusals import if_damaged
from .nodes import ParsedTrees
from .walk import deep_recursion

_START = re.compile(r'\s*(?:(?://|```)[^\n]*\n\s*)?\{\s*"[^"\n]*"\s*:')
_KEYS = re.compile(r'"(?:tree|node_attrs|colorings|panels)"\s*:|"version"\s*:\s*"v2"\s*,\s*"meta"')
_CUMULATIVE = ("div", "num_date")


def is_json(head: str) -> bool:
    """Tell whether text begins as a JSON object does, perhaps below a comment or a code fence."""
    return _START.match(head) is not None


def is_auspice(head: str) -> bool:
    """Tell whether text is JSON with one of Auspice's keys near its start."""
    return is_json(head) and _KEYS.search(head) is not None


def parse(text: str, source: str, length: str | None) -> ParsedTrees:
    """Parse the trees, with each node's `node_attrs` as its values.

    `length` names a cumulative attribute, whose increase along a branch is the branch's length. By
    default it is "div" or "num_date", whichever more nodes have.
    """
    with if_damaged(f"{source} is not valid JSON"), deep_recursion():
        content = json.loads(text)
    if not isinstance(tree := content.get("tree"), dict | list):
        raise TreeDataError(f"{source} is JSON without a 'tree', of a kind that is not read.")
    with if_damaged(f"{source} is no tree of Auspice's", "`augur validate export-v2` says more"):
        # Some files hold the numbers of a continuous trait as text.
        colorings = (content.get("meta") or {}).get("colorings") or ()
        continuous = [c["key"] for c in colorings if c.get("type") == "continuous"]
        nodes = ParsedTrees(source, numeric={*_CUMULATIVE, *continuous})
        roots = tree if isinstance(tree, list) else [tree]
        for k, node in nodes.walk(roots, lambda node: node.get("children") or []):
            nodes.name[k] = unicodedata.normalize("NFC", str(node.get("name", "")))
            for key, value in (node.get("node_attrs") or {}).items():
                value = value.get("value") if isinstance(value, dict) else value
                nodes.set_value(k, key, float(value) if isinstance(value, int) else value)
    inner = set(nodes.parent)  # Their traits were inferred from those of the tips.
    inferred = [key for key, values in nodes.values.items() if inner & values.keys()]
    nodes.attrs = {key: {"reconstructed": 1} for key in inferred if key not in _CUMULATIVE}
    present = [key for key in _CUMULATIVE if key in nodes.values]
    if length or present:
        nodes.take_increase(length or max(present, key=lambda key: len(nodes.values[key])))
    return nodes
