"""Compute each group in its chunk if it lies whole there, and the rest in one more task."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd

from ..._increments.differences import steps_of
from ..._increments.selection import Forest, Runs, runs_of, undecided
from ..._typing import Bools, Ints
from ..statistic import Results, Statistic, map_arrays
from .chunks import Chunked, Trees, decided, joined, part
from .graph import Stage, stage

Piece = tuple[Ints, Results]
"""The codes of some groups, and their results."""

_Outcome = tuple[Piece | None, Forest | None, bool]
"""What is done, what is left, and whether an inner node has values."""


def pieces(data: Chunked, statistic: Statistic[Any]) -> list[Stage]:
    """Give, for each block, tasks whose pieces hold every group once."""

    def in_chunk(k: int) -> partial[_Outcome]:
        codes = data.runs[k][0]
        codes = codes[codes >= 0]
        return partial(_in_chunk, statistic, np.unique(codes[data.spanning[codes]]))

    chunks = data.sweep("chunk", in_chunk, None)
    rests = [stage("rest", [(partial(_rest, statistic), own.keys)], [own]) for own in chunks]
    flags = [stage("inner", [(itemgetter(2), *own.keys)], [own]) for own in rests]
    inner = stage("inner", [(any, [own.keys[0] for own in flags])], flags)
    return [
        stage(
            "pieces",
            [(itemgetter(0), key) for key in own.keys]
            + [(partial(_last, statistic), *rest.keys, *inner.keys)],
            [own, rest, inner],
        )
        for own, rest in zip(chunks, rests, strict=True)
    ]


def _in_chunk(statistic: Statistic[Any], spanning: Ints, forest: Forest, links: Ints) -> _Outcome:
    trees = Trees(forest, links)
    inner = undecided(statistic.options, forest.times) and trees.has_inner_value()
    if undecided(statistic.options, forest.times) and not inner:
        return None, forest, False  # Only all chunks together can tell if these are tip data.
    if not trees.ends.size and not spanning.size:
        return _compute(statistic, forest, inner), None, inner
    if "group" not in forest.columns:
        return None, forest, inner
    group = forest.columns["group"]
    loose = np.zeros(forest.n_groups + 1, bool)  # The last stands for no group.
    loose[spanning] = loose[group[trees.ends]] = True
    if trees.lie_in_groups():
        heads, lengths = runs_of(group)
        later = np.repeat(loose[heads], lengths)
        rest = part(forest, later, copy=True)
        if inner and not statistic.kinship and 10 * np.count_nonzero(later) < len(later):
            # A few results that are thrown away cost less than cutting their nodes out.
            columns = forest.columns | {"parent": trees.parent}
            whole = replace(forest, ids=pd.RangeIndex(len(later)), columns=columns)
            codes, found = _results(statistic, whole, (heads, lengths), inner)
            keep = ~loose[codes]
            return (codes[keep], map_arrays(lambda own: own[:, keep], found)), rest, inner
        return _compute(statistic, part(forest, ~later), inner), rest, inner
    cut = trees.cut()
    loose[group[cut]] = True
    loose[-1] = False
    later = loose[group]
    here = _with_groups(forest, trees.holding(~later & (group >= 0)), ~later, copy=False)
    rest = _with_groups(forest, cut | trees.holding(later), later, copy=True)
    return _compute(statistic, here, inner), rest, inner


def _with_groups(forest: Forest, nodes: Bools, counted: Bools, *, copy: bool) -> Forest | None:
    """Keep the marked nodes. Those that are not counted serve only as starting points."""
    own = part(forest, nodes, copy=copy)
    if own is None or (counted := counted[nodes]).all():
        return own
    return replace(
        own, columns=own.columns | {"group": np.where(counted, own.columns["group"], -1)}
    )


def _rest(statistic: Statistic[Any], outcomes: list[_Outcome]) -> _Outcome:
    forest = joined([outcome[1] for outcome in outcomes])
    inner = any(outcome[2] for outcome in outcomes)
    if forest is not None and undecided(statistic.options, forest.times) and not inner:
        return None, forest, False  # Another block may still have values on inner nodes.
    return _compute(statistic, forest, inner), None, inner


def _last(statistic: Statistic[Any], rest: _Outcome, inner: bool) -> Piece | None:
    return rest[0] or _compute(statistic, rest[1], inner)


def _compute(statistic: Statistic[Any], forest: Forest | None, inner: bool) -> Piece | None:
    if forest is None:
        return None
    runs = runs_of(forest.columns["group"]) if "group" in forest.columns else None
    return _results(statistic, forest, runs, inner)


def _results(statistic: Statistic[Any], forest: Forest, runs: Runs | None, inner: bool) -> Piece:
    codes = np.zeros(1, np.int64)
    if runs is not None:
        # Numbered as they first appear, the groups of a collection need no sorting.
        heads, lengths = runs
        codes, first, own = np.unique(heads, return_index=True, return_inverse=True)
        order = np.argsort(np.where(codes < 0, len(heads), first))
        own = np.where(heads < 0, -1, np.argsort(order)[own])
        codes = codes[order][: np.count_nonzero(codes >= 0)]
        columns = forest.columns | {"group": np.repeat(own, lengths)}
        forest = replace(forest, columns=columns, n_groups=len(codes))
    steps = steps_of(forest, decided(statistic.options, inner), kinship=statistic.kinship)
    return codes, statistic.compute(steps)
