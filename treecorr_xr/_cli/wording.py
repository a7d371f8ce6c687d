"""The library's messages in the words of the command."""

import re
import shlex

_PHRASES = {
    "noise=True": "--noise",
    "brownian=True": "--brownian",
    "division=False": "--no-division",
    "errors=": "--errors",
    "ds.mean('time')": "--cycles",
    "ds.treecorr.cycles()": "--cycles",
    "both x and y": "both -x and -y",
    "try logarithms": "try --log",
}


def with_flags(message: str) -> str:
    """Reword the statistics' remedies for someone who types flags.

    >>> with_flags("Use given=['age', 'cell type'], noise=True or sign=-1.")
    "Use --given age --given 'cell type', --noise or --sign -1."
    """
    message = re.sub(r"\bgiven=(\[[^]]*\]|'[^']*'|)", _given, message)
    message = re.sub(r"\b(normalize|increments|damping|by|sign)='([a-z]+)'", r"--\1 \2", message)
    message = re.sub(r"\bsign=(-?1)\b", r"--sign \1", message)
    message = re.sub(r"(?<=make them text), as in ds\..*", ", such as w1 for 1.", message)
    for phrase, flag in _PHRASES.items():
        message = message.replace(phrase, flag)
    return message


def _given(match: re.Match[str]) -> str:
    names = re.findall(r"'([^']*)'", match[1])
    return " ".join(f"--given {shlex.quote(name)}" for name in names) or "--given"
