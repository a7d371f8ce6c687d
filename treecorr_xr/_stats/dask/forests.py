"""Split forests into whole trees, join them, and sample from them. Nothing here is lazy."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ..._compiling import read_only
from ..._increments.selection import Forest, runs_of
from ..._model.topology import locate, roots
from ..._model.topology_kernels import same_as_parents
from ..._typing import Array, Bools, Ints


def root_positions(forest: Forest) -> Ints:
    """Give the position of each node's root."""
    return roots(locate(forest.ids, forest.columns["parent"]))


def subset(forest: Forest, kept: Bools, *, copy: bool = False) -> Forest | None:
    """Keep the marked nodes, or give None if there are none.

    Without `copy` the result may be a view, which keeps the whole forest in memory.
    """
    count, first = np.count_nonzero(kept), int(kept.argmax())
    if not count:
        return None
    if not copy and kept[first : first + count].all():
        return forest.take(slice(first, first + count))
    return forest.take(np.flatnonzero(kept))


def concatenate(forests: list[Forest]) -> Forest:
    """Join parts of one forest. Only the columns that all of them have are kept."""
    if len(forests) == 1:
        return forests[0]
    names = [name for name in forests[0].columns if all(name in f.columns for f in forests)]
    return replace(
        forests[0],
        ids=pd.Index(np.concatenate([f.ids for f in forests])),
        columns={name: np.concatenate([f.columns[name] for f in forests]) for name in names},
        values=[np.concatenate(v, axis=1) for v in zip(*(f.values for f in forests), strict=True)],
    )


def split_chunk(
    forest: Forest, links: Ints, spanning: Bools | None
) -> tuple[Forest | None, Forest | None]:
    """Split a chunk into the trees that are whole in it, and those that go on in other chunks.

    `links` holds the ids of all nodes that have a child in another chunk. If `spanning` is given,
    it marks the groups with nodes in several chunks, and groups are kept whole too. A tree that
    both parts need is then in both, and each node has its group in one of them and -1 in the other.
    """
    if spanning is not None and "group" not in forest.columns:
        return (None, forest) if spanning.any() else (forest, None)
    stated = forest.columns["parent"]
    parent, linked = locate(forest.ids, stated), locate(forest.ids, links)
    tops = np.flatnonzero(parent < 0)
    ends = np.concatenate([linked[linked >= 0], tops[np.isin(stated[tops], links)]])
    if not ends.size and (spanning is None or not spanning.any()):
        return forest, None
    if spanning is not None:
        group, deferred = forest.columns["group"], np.append(spanning, False)
        if same_as_parents(read_only(parent), read_only(group)):  # As a rule, groups are lineages.
            deferred[group[ends]] = True
            later = deferred[group]
            return subset(forest, ~later), subset(forest, later, copy=True)
    root = roots(parent)

    def trees_of(nodes: Array) -> Bools:
        marked = np.zeros(len(root), bool)
        marked[root[nodes]] = True
        return marked[root]

    cut = trees_of(ends)
    if spanning is None:
        return subset(forest, ~cut), subset(forest, cut, copy=True)
    deferred[group[cut]] = True
    deferred[-1] = False  # This stands for the nodes without a group.
    later = deferred[group]
    here, rest = (
        replace(forest, columns=forest.columns | {"group": np.where(counted, group, -1)})
        for counted in (~later, later)
    )
    return (
        subset(here, trees_of(~later & (group >= 0))),
        subset(rest, cut | trees_of(later), copy=True),
    )


def renumber_groups(forest: Forest) -> tuple[Ints, Forest]:
    """Give the old codes of the groups present, and the forest with these numbered from 0."""
    if "group" not in forest.columns:
        return np.zeros(1, np.int64), forest
    heads, lengths = runs_of(forest.columns["group"])
    codes = pd.unique(heads[heads >= 0])
    group = np.repeat(pd.Index(codes).get_indexer(pd.Index(heads)), lengths)
    return codes, replace(forest, columns=forest.columns | {"group": group}, n_groups=len(codes))


def sample_trees(forest: Forest, n_observations: int, seed: int) -> Forest:
    """Keep random whole trees until they hold `n_observations`, for each group of the roots.

    The trees are ranked by a hash of the seed and their root's id. So a sample of the samples of
    some parts is the sample of the whole.
    """
    root = root_positions(forest)
    tops = np.flatnonzero(root == np.arange(len(root)))
    sizes = np.bincount(root, forest.columns.get("n_obs"), len(root))[tops]
    salt = np.random.SeedSequence(seed).generate_state(1, np.uint64)
    order = np.argsort(pd.util.hash_array(np.asarray(forest.ids[tops]).astype(np.uint64) ^ salt))
    tops, sizes = tops[order], sizes[order]
    group = forest.columns["group"][tops] if "group" in forest.columns else np.zeros(len(tops))
    kept = np.zeros(len(root), bool)
    kept[tops] = pd.Series(sizes).groupby(group).cumsum() - sizes < n_observations
    nodes = np.flatnonzero(kept[root])
    return forest.take(nodes[np.argsort(forest.ids[nodes])])
