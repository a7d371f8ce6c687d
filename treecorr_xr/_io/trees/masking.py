"""Replace quoted labels and comments by numbers, so that a tree splits at its punctuation."""

import re
from typing import NoReturn

from ..._errors import TreeDataError

QUOTED, COMMENT = "\x01", "\x02"
"""What was set aside stands in the text as its number between two of these marks."""
ASIDE = re.compile(f"[{QUOTED}{COMMENT}]([0-9]+)[{QUOTED}{COMMENT}]")
COMMENTS = re.compile(f"{COMMENT}([0-9]+){COMMENT}")
_LABEL = re.compile(f"{QUOTED}([0-9]+){QUOTED}")
_MOST_NESTING = 8


def _special() -> re.Pattern[str]:
    """Compile the pattern whose first group matches comments, quoted labels and SIMMAP lengths.

    Its second group matches from a fault, such as an unclosed quote, to the end of the text.
    """
    # Groups are atomic, not possessive: Debian 12's Python 3.11.2 matches possessive ones wrongly.
    comment = r"\[[^\[\]]*+\]"
    for _ in range(_MOST_NESTING):
        comment = rf"\[(?>(?:[^\[\]]++|{comment})*)\]"
    # In a comment that holds values, a quoted value may hold brackets.
    text = r'(?<=[=,{&:])"(?>(?:[^"]++|"")*)"(?=[=,}:\]])'
    values = rf'\[&(?>(?:[^\[\]"]++|{text}|"|{comment})*)\]'
    # A quote opens a label only where a label can start: O'Brien needs no quotes.
    start = r"(?<![^\s(),;=\]].)"
    single = rf"'{start}(?>(?:[^']++|'')*)'"
    double = rf'"{start}[^"\r\n]*+"(?=\s*+[,):;=\[])'
    faults = rf"'{start}.*|\[.*|\].*|{QUOTED}.*|{COMMENT}.*"
    simmap = r"(?<=:)\{[^{}()\[\];]*+\}"  # a length, as the time spent in each state
    masked = rf"{values}|(?!\[&){comment}|{single}|{double}|{simmap}"
    return re.compile(rf"({masked})|({faults})", re.DOTALL)


_SPECIAL = _special()
_FAULTS = {
    "'": "This quote is never closed. Inside a quoted label, write a quote as ''.",
    "[": f"This comment is never closed, or nests more than {_MOST_NESTING} deep.",
    "]": "This ']' closes no comment. Put a label with brackets in single quotes.",
}


class Masked:
    """The text of a tree file, with each quoted label and comment replaced by its number."""

    def __init__(self, text: str, source: str) -> None:
        """Mask `text`, and refuse an unclosed quote or comment. `source` names it in messages."""
        self.source = source
        self._original = text
        parts = _SPECIAL.split(text) if any(c in text for c in "'\"[]{\x01\x02") else [text]
        if len(parts) > 1 and (rest := parts[-2]):
            fault = _FAULTS.get(rest[0], "There is a control character. Is this a tree file?")
            self._fail_at(len(text) - len(rest), fault)
        self.aside: list[str] = parts[1::3]
        marks = (COMMENT if item[0] == "[" else QUOTED for item in self.aside)
        parts[1::3] = [f"{mark}{k}{mark}" for k, mark in enumerate(marks)]
        del parts[2::3]
        self.text = "".join(parts)

    def restore(self, piece: str) -> str:
        """Give a piece of the masked text as the file has it."""
        return ASIDE.sub(lambda found: self.aside[int(found[1])], piece)

    def label(self, piece: str, position: int) -> str:
        """Give the label that a piece without comments or outer spaces stands for."""
        if found := _LABEL.fullmatch(piece):
            quoted = self.aside[int(found[1])]
            return quoted[1:-1].replace("''", "'") if quoted[0] == "'" else quoted[1:-1]
        if QUOTED in piece or "\n" in piece or "\r" in piece:
            self.fail(
                position,
                f"{self.restore(piece)[:80]!r} is not one label. Is a comma or a ';' missing? "
                "If it is one, put all of it in single quotes and write a quote inside as ''.",
            )
        return piece

    def fail(self, position: int, fault: str) -> NoReturn:
        """Raise an error about a position in the masked text."""
        self._fail_at(len(self.restore(self.text[:position])), fault)

    def _fail_at(self, position: int, fault: str) -> NoReturn:
        """Raise an error with the line and column of a position in the original text."""
        lines = re.split(r"\r\n?|\n", self._original[:position])
        near = self._original[max(position - 20, 0) : position + 20]
        raise TreeDataError(
            f"{self.source}, line {len(lines)}, column {len(lines[-1]) + 1} "
            f"(near {near!r}): {fault}"
        )
