"""The nodes that a parser has found, on their way to a dataset."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from ..._errors import TreeDataError, nearest
from ..._model.construct import from_parents
from .columns import column_from_text, spread


@dataclass
class ParsedTrees:
    """Trees in preorder. `values` has, for each attribute, the values by the nodes' positions."""

    source: str
    parent: list[int] = field(default_factory=list)
    name: list[str] = field(default_factory=list)
    length: list[float] = field(default_factory=list)
    titles: list[Any] = field(default_factory=list)  # one for each tree; "" for none
    values: dict[str, dict[int, Any]] = field(default_factory=dict)
    attrs: dict[str, dict[str, Any]] = field(default_factory=dict)  # of each attribute's variable
    numeric: set[str] = field(default_factory=set)  # the attributes whose text spells numbers

    def walk(
        self, roots: list[Any], children: Callable[[Any], Iterable[Any]], title: str = ""
    ) -> Iterator[tuple[int, Any]]:
        """Add the nodes of nested objects in preorder, and yield each one's position and object.

        The caller then sets the node's name, length and values.
        """
        self.titles += [title] * len(roots)
        waiting = [(root, -1) for root in reversed(roots)]
        while waiting:
            (node, parent), position = waiting.pop(), len(self.parent)
            self.parent.append(parent)
            self.name.append("")
            self.length.append(np.nan)
            yield position, node
            waiting += [(child, position) for child in children(node)][::-1]

    def set_value(self, node: int, key: str, value: object) -> None:
        """Store a node's value of an attribute. Anything but one number or text is ignored."""
        if isinstance(value, str | Real | np.bool_):
            self.values.setdefault(key, {})[node] = value

    def numbers(self, key: str) -> Any:
        """Give an attribute that must hold numbers, with NaN on the nodes without it."""
        self.numeric.add(key)
        values = self.column(key).values
        if values.dtype.kind == "O":
            raise TreeDataError(f"{self.source}: {key!r} must hold numbers to give branch lengths.")
        return values.astype(np.float64)

    def take_increase(self, key: str) -> None:
        """Take each branch's length from an attribute that accumulates from the root, as time does.

        One that falls along every branch is an age, counted back from the tips.
        """
        if key not in self.values:
            hint = nearest(key, self.values)
            raise TreeDataError(f"{self.source} has no attribute {key!r}. {hint}")
        total, parent = self.numbers(key), np.array(self.parent)
        steps = np.where(parent >= 0, total - total[parent], np.nan)
        self.length = (steps if (steps > 0).any() else np.abs(steps)).tolist()

    def column(self, key: str) -> xr.Variable:
        """Give an attribute as a variable along `node`.

        Text is parsed as numbers only if other nodes hold numbers, or if the key is in `numeric`.
        """
        given, n = self.values[key], len(self.parent)
        if text := sum(isinstance(value, str) for value in given.values()):
            as_text = text == len(given) and key not in self.numeric
            variable = column_from_text(key, given, n, as_text=as_text, source=self.source)
        else:
            variable = xr.Variable("node", spread(np.array([*given.values()], float), given, n))
        variable.attrs |= self.attrs.get(key, {})
        return variable

    def dataset(self, root_generation: int | None, generation: Any = None) -> xr.Dataset:
        """Build the dataset of the trees, with names and branch lengths but without `values`."""
        if not self.parent:
            raise TreeDataError(f"{self.source} holds no tree. Is it the right file, and whole?")
        parent, lengths, titles = np.array(self.parent), np.array(self.length), self.titles
        named = all(titles) and len(set(titles)) == len(titles)
        lineages = np.array(titles, object) if named else np.arange(len(titles))
        return from_parents(
            parent,
            name=np.array(self.name, object),
            lineage=lineages[np.cumsum(parent < 0) - 1],
            branch_length=None if np.isnan(lengths).all() else lengths,
            generation=generation,
            root_generation=root_generation,
        )
