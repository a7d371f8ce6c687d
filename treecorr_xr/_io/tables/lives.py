"""Decide from the times where one cell ends and the next begins."""

import re
from dataclasses import replace

import numpy as np

from ..._messages import Option
from ..._typing import Bools, Ints
from ..notes import note
from .frames import error, fold, without
from .ids import as_text
from .nodes import Nodes
from .options import ROLES, Options
from .roles import varying_places
from .times import CLOCK
from .values import is_empty

_DAY = np.timedelta64(24, "h")


class Lives:
    """Each node's first and last time, and its place among the rows in order of node and time."""

    def __init__(self, nodes: Nodes) -> None:
        """Find each node's first and last row. The nodes must have times."""
        self.nodes, self.times, self.order = nodes, nodes.times, nodes.order
        self.lengths = np.bincount(nodes.of_row)
        self.stops = np.cumsum(self.lengths)
        self.starts = self.stops - self.lengths
        self.first_row, self.last_row = self.order[self.starts], self.order[self.stops - 1]
        self.first, self.last = self.times[self.first_row], self.times[self.last_row]
        self.born = nodes.parent >= 0

    def mothers_at_birth(self, child: Ints) -> Ints:
        """Give, for each child, the place in `order` of its mother's first row from its birth on.

        If the mother has no such row, that is the place after her last one.
        """
        distinct, rank = np.unique(self.times, return_inverse=True)
        births = self.nodes.parent[child] * len(distinct) + rank[self.first_row[child]]
        rows = (self.nodes.of_row * len(distinct) + rank)[self.order]
        return np.asarray(np.searchsorted(rows, births))


def reshape(nodes: Nodes, options: Options) -> tuple[Nodes, bool]:
    """Trim empty padding rows, split mothers that live on after a birth, and bridge gaps.

    Returns the new nodes, and whether any mother was split.
    """
    lives, split = Lives(nodes), options.split_mothers
    if options.time_format is None:
        _check_midnight(lives, options.time)
    if not (options.tracks or options.exported) and (empty := _padding(lives, options)).any():
        note(f"Empty rows before births or after divisions were left out: {empty.sum():,}.")
        lives = Lives(nodes.with_rows(~empty))
    if nodes.generation is not None and (split or options.only_child == "gap"):
        both = f"{Option('split_mothers')} and {Option('only_child', 'gap')}"
        raise error(
            nodes.frame, f"{both} do not apply where a column or the ids state the generations."
        )
    if split or (split is None and _mothers_live_on(lives, options)):
        lives = Lives(_split_mothers(lives))
    was_split = len(lives.born) > len(nodes.ids)
    may_have_gaps = options.only_child != "division" and nodes.generation is None
    if may_have_gaps and (gaps := _after_gap(lives, options)).any():
        note(f"Only children that continue their parent after a gap: {gaps.sum():,}.")
        return lives.nodes.joined(gaps), was_split
    return lives.nodes, was_split


def _check_midnight(lives: Lives, key: str) -> None:
    """Refuse times of day that seem to pass midnight, since sorting would put the morning first."""
    times, first, last = lives.times[lives.order], lives.first, lives.last
    if times.dtype.kind != "m" or not CLOCK.fullmatch(str(lives.nodes.frame[key].iloc[0])):
        return
    ages = len(first) > 1 and not first.astype(np.int64).any()
    steps = np.diff(times, prepend=times[0])
    steps[lives.starts] = 0
    wraps = np.maximum.reduceat(steps, lives.starts) > _DAY - (last - first)
    wraps |= lives.born & (last[lives.nodes.parent] - first > _DAY / 2)
    if wraps.any() and times.max() < _DAY and not ages:
        raise error(
            lives.nodes.frame,
            f"The times of day in {key!r} seem to pass midnight, near "
            f"{lives.nodes.at(wraps)}. Add the date, or count the hours on past 24. "
            f"If they do not, give their pattern with {Option('time_format')}, such as '%H:%M'.",
        )


def _padding(lives: Lives, options: Options) -> Bools:
    """Mark the empty rows before a node's first values and after its last, if they are padding.

    They are if they stand at most divisions, and outnumber the empty rows inside the series.
    """
    nothing, of_row, born = np.zeros(len(lives.order), bool), lives.nodes.of_row, lives.born
    births, divisions = lives.first_row[born], lives.last_row[lives.nodes.parent[born]]
    empty = ~nothing
    for _, column in without(lives.nodes.frame, *options.columns(*ROLES)).items():
        cells = column.to_numpy()
        if not (cells == cells[lives.first_row][of_row]).all():  # A label fills its padding too.
            empty &= is_empty(cells)
            if 2 * (empty[births] | empty[divisions]).sum() <= born.sum():
                return nothing
    filled = np.append(0, np.cumsum(~empty[lives.order]))
    before, after = (np.repeat(filled[at], lives.lengths) for at in (lives.starts, lives.stops))
    outside = nothing.copy()
    outside[lives.order] = ((filled[1:] == before) | (filled[:-1] == after)) & (after > before)
    inside = empty & ~outside & (filled[lives.stops] > filled[lives.starts])[of_row]
    return outside if outside.sum() > inside.sum() else nothing


def _mothers_live_on(lives: Lives, options: Options) -> bool:
    """Tell whether daughters begin before their mothers end, unless the times are ages."""
    first, last, born, parent = lives.first, lives.last, lives.born, lives.nodes.parent
    if not (early := born & (first < last[parent])).any():
        return False
    restart = 2 * (first == first.min())[born].sum() > born.sum() > 2 or (first == first[0]).all()
    # Frames that end alike for mother and daughter look like those of one movie.
    filmed = fold(options.time).startswith("frame") and (last == last[parent])[born].mean() > 0.5
    if re.match(r"(cell)?age", fold(options.time)) or (restart and not filmed):
        note(f"{options.time!r} starts anew in each node, and was read as its age.")
        return False
    places = varying_places(lives.nodes.frame, lives.nodes.of_row)
    may_be_ages = restart or (first <= first[parent])[born].mean() > 1 / 3
    stated = lives.nodes.generation is not None
    if stated or places or may_be_ages or _mothers_are_away(lives, np.flatnonzero(early)):
        lineage = Option("lineage", ",".join(places)) if places else Option("lineage")
        raise error(
            lives.nodes.frame,
            f"The nodes in {lives.nodes.at(early)} begin before their parent ends. If "
            f"mothers keep their ids after a birth, give {Option('split_mothers', True)}. If the "
            f"times are ages, give {Option('split_mothers', False)}. If ids start anew in each "
            f"movie, give {lineage}.",
        )
    return True


def _mothers_are_away(lives: Lives, child: Ints) -> bool:
    """Tell whether most mothers are not seen around these births, as if their ids were reused."""
    cut = lives.mothers_at_birth(child)
    previous, following = (lives.times[lives.order[cut + k]] for k in (-1, 0))
    steps = np.sort(np.diff(np.unique(lives.times)))
    pause = following - previous > 2.5 * steps[len(steps) // 2]
    return bool((pause & (following > lives.first[child])).mean() > 0.5)


def _split_mothers(lives: Lives) -> Nodes:
    """End a mother's node at each birth. She goes on as "id#2", the sister of her daughter."""
    nodes, order = replace(lives.nodes, lineage=lives.nodes.lineage_labels()), lives.order
    child = np.flatnonzero(lives.born)
    mother = nodes.parent[child]
    cut = lives.mothers_at_birth(child)
    if (unseen := cut == lives.starts[mother]).any():
        note(f"Cells seen no later than their mothers are roots: {nodes.quote(child[unseen])}.")
    # Some trackers let both daughters begin in their mother's last frame.
    in_last = lives.first[child] == lives.last[mother]
    twins = in_last & (np.bincount(mother, in_last)[mother] > 1)
    begins = np.zeros(len(order), bool)
    begins[lives.starts] = begins[cut[(cut < lives.stops[mother]) & ~twins]] = True
    piece = np.cumsum(begins) - 1
    of_row = np.empty_like(piece)
    of_row[order] = piece
    parent = np.arange(piece[-1] + 1) - 1
    parent[piece[lives.starts]] = -1
    parent[piece[lives.starts[child[~unseen]]]] = piece[cut[~unseen] - 1]
    cell = nodes.of_row[order[begins]]
    pieces = nodes.take(cell, of_row, parent)
    number = np.arange(len(cell)) - piece[lives.starts][cell] + 1
    if len(later := np.flatnonzero(number > 1)):
        pieces.ids = as_text(pieces.ids)
        pieces.ids[later] = [f"{pieces.ids[k]}#{number[k]}" for k in later]
        note(f"Mothers who keep their id were split at each birth: {len(later):,} in all.")
    return pieces


def _after_gap(lives: Lives, options: Options) -> Bools:
    """Mark the only children that are their parent, found again after the tracker lost it.

    Without `only_child` these are the ones that skip frames, where sisters do not.
    """
    nodes, only = lives.nodes, lives.nodes.only_children()
    first, end = lives.first, lives.last[nodes.parent]
    if options.only_child == "gap":
        if (early := only & (first <= end)).any():
            fault = f"The only child in {nodes.at(early)} begins before any gap."
            raise error(nodes.frame, f"{fault} Try {Option('split_mothers', True)}.")
        return only
    if options.tracks:  # The Cell Tracking Challenge writes a gap in just this way.
        return np.asarray(only & (first > end + 1))
    if not only.any() or len(lives.order) == len(only):
        return np.zeros(len(only), bool)
    steps = np.diff(lives.times[lives.order])[np.diff(nodes.of_row[lives.order]) == 0]
    step = np.sort(steps)[9 * len(steps) // 10]  # the time between frames
    waits = np.where(first > end, first - end, 0 * step)
    sisters = np.sort(waits[lives.born & ~only])
    skips = only & (waits > 1.5 * max([step, *sisters[len(sisters) // 2 :][:1]]))
    # Where most only children follow at once, one daughter is followed, and some were seen late.
    skips &= 2 * skips.sum() >= only.sum()
    if skips.any() and not len(sisters):
        raise error(
            lives.nodes.frame,
            f"Every child is an only child, and those in {nodes.at(skips)} follow "
            f"skipped frames. If the tracker lost cells and found them again, give "
            f"{Option('only_child', 'gap')}, and otherwise {Option('only_child', 'division')}.",
        )
    return np.asarray(skips)
