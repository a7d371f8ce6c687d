"""The library's messages in the words of the command."""

import re


def with_flags(message: str) -> str:
    """Reword the statistics' remedies for someone who types flags."""
    message = re.sub(r"\b(normalize|increments|damping|by)='([a-z]+)'", r"--\1 \2", message)
    return message.replace("ds.mean('time')", "--mean").replace("both x and y", "both -x and -y")
