"""Find the trees of a NEXUS file, and the labels that their tips stand for."""

import re
from collections.abc import Iterator

from ..._errors import listing
from .masking import COMMENT, COMMENTS, Masked
from .newick import NewickTrees

_GAP = rf"(?>(?:\s++|{COMMENT}[0-9]+{COMMENT})*)"
START = r"(?i:#nexus\b|(?=begin\s+\w+\s*;))"
"""What a NEXUS file starts with. Archives often drop the first line, and leave the first block."""
HEADER = re.compile(_GAP + START)
_COMMAND = re.compile(rf"{_GAP}([A-Za-z]*)")


def parse_nexus(masked: Masked, start: int) -> NewickTrees:
    """Parse the TREES blocks that follow the header, which ends at `start`."""
    forest = NewickTrees(masked)
    block = ""
    taxa: list[str] = []
    table: dict[str, str] = {}
    for command, text, at in _commands(masked.text, start):
        if command == "begin":
            block, table = COMMENTS.sub("", text).strip().lower(), {}
        elif command in ("end", "endblock"):
            block = ""
        elif block == "taxa" and command == "taxlabels":
            taxa = [masked.label(word, at) for word in COMMENTS.sub(" ", text).split()]
        elif block == "trees" and command == "translate":
            table = _translation(masked, text, at)
        elif block == "trees" and command in ("tree", "utree"):
            title, equals, tree = text.partition("=")
            cut_short = "(" not in tree and at + len(text) == len(masked.text)
            if not equals or "(" in title or cut_short or not tree.strip():
                masked.fail(at, "A tree must be given as: TREE name = (a,b);")
            title = masked.label(COMMENTS.sub("", title).strip().lstrip("* \t"), at)
            root = len(forest.parent)
            forest.add_tree(tree, at + len(text) - len(tree), title)
            _translate(forest, root, table, taxa, at)
        elif block == "trees" and command not in ("title", "link") and "(" in text:
            masked.fail(at, "This is not a TREE command. Is a ';' missing or misplaced before it?")
    return forest


def _commands(text: str, start: int) -> Iterator[tuple[str, str, int]]:
    """Give each command's first word in lower case, its other text, and where that starts."""
    for piece in text[start:].split(";"):
        if found := _COMMAND.match(piece):
            yield found[1].lower(), piece[found.end() :], start + found.end()
        start += len(piece) + 1


def _translation(masked: Masked, text: str, at: int) -> dict[str, str]:
    """Parse a TRANSLATE command, such as "1 dog, 2 cat", into a map from key to label."""
    table: dict[str, str] = {}
    for entry in text.split(","):
        words = COMMENTS.sub(" ", entry).strip().split(None, 1)
        if len(words) == 1:
            masked.fail(at, "Each entry of TRANSLATE needs a key and a label, then a comma.")
        if words:
            key, label = (masked.label(word, at) for word in words)
            if table.setdefault(key, label) != label:
                masked.fail(at, f"TRANSLATE gives the key {key!r} twice. Keep one.")
        at += len(entry) + 1
    return table


def _translate(
    forest: NewickTrees, root: int, table: dict[str, str], taxa: list[str], at: int
) -> None:
    """Replace the keys on the last tree's tips by their labels, from `table` or else `taxa`.

    The tree starts at the node `root`. Inner labels may be support values, so they stay.
    """
    names, inner = forest.name, set(forest.parent[root:])
    tips = [node for node in range(root, len(names)) if node not in inner]
    labels = {*taxa, *table.values()}
    if not table:
        # Without a table, a number that is no taxon's label is a position in TAXLABELS.
        if all(names[tip] in labels for tip in tips):
            return
        table = {str(k): label for k, label in enumerate(taxa, 1)}
    unknown = [
        name
        for tip in tips
        if (name := names[tip]).isdigit() and name not in table and name not in labels
    ]
    if table and unknown:
        forest.masked.fail(
            at, f"The tips {listing(unknown)} are in neither TRANSLATE nor TAXLABELS. Add them."
        )
    for tip in tips:
        names[tip] = table.get(names[tip], names[tip])
