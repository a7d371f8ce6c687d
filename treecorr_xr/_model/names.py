"""Find a name that is not in use."""

from collections.abc import Container


def free_name(name: str, taken: Container[object], suffix: str = "_") -> str:
    """Add `suffix` to a name until it is not among the `taken` ones.

    >>> free_name("time", {"time", "time_"})
    'time__'
    """
    while name in taken:
        name += suffix
    return name
