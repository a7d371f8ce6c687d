"""Tables without ids, in which each row is the daughter of the row before."""

import re

import numpy as np
import pandas as pd

from ..._errors import listing
from ..._messages import Option
from ..._typing import Array, Bools, Ints
from ..notes import note
from .frames import UNNAMED, at, error, fold, values_of
from .ids import group_codes, n_groups, read_ids
from .options import Options
from .roles import Table, resolve, varying_places, with_roles
from .values import counts, parsed

_GENERATION = "gen(eration)?(n[or]|num(ber)?|index|id)?"
_BIRTH = "(birth|start)(frame|time).*|(frame|time)(of|at)?birth.*|frame"


def link_rows(frame: pd.DataFrame, options: Options) -> Table:
    """Add columns of ids and parents. A row's id is its position, from 0."""
    table, roles = resolve(frame, options)
    if places := varying_places(table, _chains(table, roles)):
        blocks = group_codes(_chains(table, roles), *values_of(table, *places))
        scope = [*roles.scope, *places]
        if 2 * np.count_nonzero(np.diff(blocks)) > len(blocks):
            raise error(
                frame,
                f"{listing(places)} changes from row to row. If it tells chains apart, give "
                f"{Option('lineage', ','.join(scope))}. If it is a measurement, rename it.",
            )
        note(f"The chains are told apart by {listing(scope)}.")
        table, roles = resolve(frame, options.replace(lineage=scope))
    chain = _chains(table, roles)
    generation = roles.generation or _generation_column(table, chain)
    rank = np.arange(len(chain)) if generation is None else counts(table, generation)
    order = np.lexsort((rank, chain))
    mothers, daughters = order[:-1], order[1:]
    linked = chain[mothers] == chain[daughters]
    if generation is None:
        linked[linked] = ~_breaks(table, chain, mothers[linked], daughters[linked])
    else:
        steps = rank[daughters] - rank[mothers]
        if len(again := np.flatnonzero(linked & (steps == 0))):
            raise error(
                frame,
                f"{at(frame, order[again[0] :][:2]).capitalize()} have the same lineage and "
                f"{generation!r}. Tell the chains apart with {Option('lineage')}.",
            )
        linked &= steps == 1
    parents = np.full(len(chain), -1)
    parents[daughters[linked]] = mothers[linked]
    roles = roles.replace(only_child="division")
    return with_roles(table, roles, node=np.arange(len(chain)), parent=parents)


def _chains(frame: pd.DataFrame, options: Options) -> Ints:
    """Give the number of each row's chain, from the lineage column. Without one, all are 0."""
    if options.lineage is None:
        return np.zeros(len(frame), np.int64)
    return group_codes(read_ids(frame, options.lineage))


def _named(frame: pd.DataFrame, pattern: str) -> dict[str, Array]:
    """Give the columns of numbers or dates whose names fit a pattern."""
    found = {k: parsed(frame, k).values for k in frame.columns if re.fullmatch(pattern, fold(k))}
    return {key: values for key, values in found.items() if values.dtype.kind in "iufM"}


def _generation_column(frame: pd.DataFrame, chain: Ints) -> str | None:
    """Find a column of generations that contradicts the order of the rows."""
    order = np.argsort(chain, kind="stable")
    for key, values in _named(frame, _GENERATION).items():
        steps = np.diff(values[order].astype(np.float64))[np.diff(chain[order]) == 0]
        if ((steps < 1) | (steps > 1)).any():
            note(f"The rows of each chain were ordered by {key!r}. A gap in it breaks the chain.")
            return key
    return None


def _breaks(frame: pd.DataFrame, chain: Ints, mothers: Ints, daughters: Ints) -> Bools:
    """Mark the pairs of rows, `mothers` and `daughters`, between which a chain is broken.

    An empty or deleted row breaks a chain, and so does a label that returns after other chains.
    Rows that are out of order are refused.
    """
    dated = _named(frame, _BIRTH) | _named(frame, _GENERATION)
    for key, values in dated.items():
        if (early := values[daughters] <= values[mothers]).any():
            raise error(
                frame,
                f"By {key!r}, the cell in {at(frame, daughters[early])} is no daughter of the row "
                f"before. Sort the rows by it, or tell the chains apart with {Option('lineage')}.",
            )
    adjacent = daughters == mothers + 1
    # Chains may take turns row by row, but a label that returns after a block was used twice.
    in_blocks = 4 * (np.count_nonzero(np.diff(chain)) + 1) <= len(chain)
    breaks = ~adjacent & in_blocks
    saved = _named(frame, fold(UNNAMED.format(1))).values()  # the row numbers of pandas and R
    # An empty row in a file parts two chains, unless their labels say that they are one.
    labelled = frame.attrs.get("source") and chain.any()
    for numbers in saved if labelled else (frame.index.to_numpy(), *saved):
        if numbers.dtype.kind != "i" or n_groups(chain, numbers) < len(numbers):
            continue
        steps = numbers[daughters] - numbers[mothers]
        if (steps > 0).all():
            breaks |= adjacent & (steps > steps[adjacent].min(initial=2**62))
        elif not dated:
            raise error(
                frame,
                f"The rows were reordered: the numbers fall at {at(frame, daughters[steps < 0])}. "
                "Restore the order of birth, or drop the row numbers if this is that order.",
            )
    if breaks.any():
        where = at(frame, daughters[breaks])
        note(f"A new chain starts after an empty or deleted row, or other chains, in {where}.")
    return np.asarray(breaks)
