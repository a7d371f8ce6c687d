"""An R object, held in Python."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

NA_INTEGER = -(2**31)
NA_DOUBLE = np.array([0x7FF00000000007A2], np.uint64).view(np.float64)[0]


@dataclass
class RValue:
    """An R vector. `values` is an array, with None for NA in text, or a list of `RValue`."""

    kind: str
    values: Any = ()
    attrs: dict[str, "RValue"] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.values)

    def attr(self, name: str) -> list[Any]:
        """Give the elements of an attribute, or none if it is absent."""
        return list(self.attrs[name].values) if name in self.attrs else []

    def inherits(self, name: str) -> bool:
        """Tell whether this is of an S3 class."""
        return name in self.attr("class")

    def items(self) -> list[tuple[str, "RValue"]]:
        """Give the elements of a list with their names, which are empty where there are none."""
        names = self.attr("names") or [""] * len(self)
        return [(name or "", value) for name, value in zip(names, self.values, strict=True)]

    def __getitem__(self, name: str) -> "RValue":
        """Give an element of a list, or NULL as R does."""
        names = self.attr("names") if self.kind == "list" else []
        found: RValue = self.values[names.index(name)] if name in names else RValue("NULL")
        return found


def strings(*values: str) -> RValue:
    """Make a character vector."""
    return RValue("character", values)


def named_list(elements: Mapping[str, RValue], *classes: str) -> RValue:
    """Make a list, of some S3 classes."""
    attrs = {"names": strings(*elements)} | ({"class": strings(*classes)} if classes else {})
    return RValue("list", list(elements.values()), attrs)
