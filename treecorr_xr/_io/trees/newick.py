"""Parse Newick trees, in one pass and without recursion."""

import math
import re
from itertools import accumulate

from ..._errors import listing
from .masking import COMMENT, COMMENTS, QUOTED, Masked
from .nodes import ParsedTrees

_MARKS = re.compile(r"([(),])")
_LINE_BREAK = re.compile(r"(?<=\S)\r?\n(?=\S)")
_NO_LENGTH = ("", "na", "nan")


class NewickTrees(ParsedTrees):
    """The nodes of the trees parsed so far, each parent before its children."""

    def __init__(self, masked: Masked) -> None:
        super().__init__(masked.source)
        self.masked = masked
        self.comments: list[tuple[int, str]] = []  # a node, and a comment of it that holds values

    def add_tree(self, text: str, start: int, title: str = "") -> None:
        """Parse one tree, which stands at `start` in the masked text and lacks its ';'."""
        parts = _MARKS.split(text)
        at = list(accumulate(map(len, parts), initial=start))
        root = len(self.parent)
        if len(parts) > 1:
            # ape writes a tree's name before it. A comment there is about the tree, not the root.
            before = self.masked.label(COMMENTS.sub("", parts[0]).strip(), start)
            title, parts[0] = title or before, ""
        self.titles.append(title)
        described = self._add_topology(parts, at)
        self.name += [""] * len(described)
        self.length += [math.nan] * len(described)
        names, lengths = self.name, self.length
        long_lines = len(text) > 30 * text.count("\n")
        for node, k in enumerate(described, root):
            piece = parts[k]
            if COMMENT in piece:
                piece = self._take_comments(node, piece)
            # A wrapped line may break anywhere. In a short list of names, a comma may be missing.
            if "\n" in piece and (long_lines or ":" in piece):
                piece = _LINE_BREAK.sub("", piece)
            label, _, number = piece.partition(":")
            label = label.strip()
            if QUOTED in label or "\n" in label or "\r" in label:
                label = self.masked.label(label, at[k])
            names[node] = label
            if number:
                lengths[node] = self._length(label, number, at[k])

    def _add_topology(self, parts: list[str], at: list[int]) -> list[int]:
        """Add one tree's nodes to `parent`, and give the index of each one's text in `parts`.

        `parts` is the tree's text, split at "(", ")" and ",", with those marks kept. `at` holds
        where each part starts. A node's text is its label and its length.
        """
        parent, fail = self.parent, self.masked.fail
        root = len(parent)
        described: list[int] = []
        inside = closed = -1  # the node whose "(" is open, and the one whose ")" came last
        for k, mark in zip(range(0, len(parts), 2), [*parts[1::2], ";"], strict=True):
            if mark == "(":
                if closed >= 0 or (parts[k] and self._take_comments(len(parent), parts[k]).strip()):
                    fail(
                        at[k + 1],
                        "This '(' needs a ',' before it, or a ';' if it starts another tree. "
                        "Put a label with brackets in single quotes.",
                    )
                parent.append(inside)
                described.append(k)
                inside = len(parent) - 1
                continue
            if closed >= 0:
                described[closed - root] = k
                closed = -1
            else:
                parent.append(inside)
                described.append(k)
            if inside < 0 and mark != ";":
                fail(at[k + 1], f"This {mark!r} is outside the tree: a '(' is missing before it.")
            if mark == ")":
                closed, inside = inside, parent[inside]
        if inside >= 0:
            fail(
                at[-1],
                "The tree ends here with a '(' still open. Is the file cut short? "
                "Put a label with ';' or brackets in single quotes.",
            )
        return described

    def _take_comments(self, node: int, piece: str) -> str:
        """Give a node's text without comments, and keep those with values in `comments`."""
        parts = COMMENTS.split(piece)
        for number in parts[1::2]:
            if (comment := self.masked.aside[int(number)]).startswith("[&"):
                self.comments.append((node, comment))
        return "".join(parts[::2])

    def _length(self, label: str, number: str, position: int) -> float:
        """Read the branch length of one node, or raise an error that shows its place."""
        try:
            if QUOTED in number and (steps := self.masked.restore(number).strip())[0] == "{":
                # SIMMAP writes {state,time:state,time}.
                return sum(float(step.partition(",")[2]) for step in steps[1:-1].split(":"))
            if "_" not in number:
                return float(number)
        except ValueError:
            if number.strip().lower() in _NO_LENGTH:
                return math.nan
        self.masked.fail(
            position,
            f"The branch length {listing([self.masked.restore(number.strip())])} of "
            f"{listing([label]) if label else 'a node'} is not a number. "
            "Is a ',' missing? Put a label with ':' in single quotes.",
        )


PAML_HEADER = r"(?:[0-9]+(?:[ \t]+[0-9]+)?[ \t]*\r?\n\s*(?=\())?"
"""PAML and PHYLIP put the number of species, and that of trees, in a line before the trees."""
_DECIMAL_COMMA = re.compile(r":\s*-?[0-9]+,[0-9]+(?:[eE][-+]?[0-9]+)?\s*[,)]")


def parse_newick(masked: Masked) -> NewickTrees:
    """Parse the trees of a Newick file. The last may lack its ';'."""
    forest = NewickTrees(masked)
    if (found := _DECIMAL_COMMA.search(masked.text)) and not re.search(r":\s*-?\d*\.", masked.text):
        masked.fail(
            found.start(),
            "This looks like a branch length with a decimal comma. Write lengths with a point. "
            "If the number after the comma is a tip's label, put it in single quotes.",
        )
    start = len(masked.text) - len(re.sub(rf"\A\s*{PAML_HEADER}", "", masked.text))
    for text in masked.text[start:].split(";"):
        stop = start + len(text)
        if "(" in text or COMMENTS.sub("", text).strip():
            # Without brackets or a ';', any word would pass for a tree of one node.
            if "(" not in text and (stop == len(masked.text) or "," in text):
                masked.fail(
                    stop - len(text.lstrip()),
                    "This is not a tree in a format that is read. Export it as Newick or NEXUS.",
                )
            forest.add_tree(text, start)
        start = stop + 1
    return forest
