"""`screen`: which of many genes vary together, with false discoveries controlled."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, check_choice, listing, nearest, warn
from ..._increments.options import Given, IncrementOptions, provenance
from ..._increments.selection import Selection, further_coords, groups_in, own_order, select
from ..._messages import Message, Option, Phrase
from ..._model.schema import numeric_variables, tree_shaped
from ..._typing import Array, Ints
from ..run import in_own_order
from . import diagnostics
from .empirical import LEAST_GENES, EmpiricalNull
from .genes import Genes
from .observations import Sample, gather, samples
from .pairs import Tile, best_pairs, matrices, qvalues, tiles

PARTS = ("total", "inherited")
NULLS = ("theoretical", "empirical")
LIBRARY_SIZE = "library_size"

_SHARES = ("share", "share_pvalue", "share_qvalue")
_RESULTS = ("r", "pvalue", "qvalue", "n_used", "share_x", "share_y", *_SHARES)

_MOST_ENTRIES = 150_000_000
"""Matrices with more entries are refused: with their q-values they would take over 8 GB."""

_MOST_TRAITS = 100
"""Up to this many variables are taken for traits, which may well all follow the body's size."""


def screen(
    ds: xr.Dataset,
    var: Hashable | Sequence[Hashable] | None = None,
    dim: Hashable | None = None,
    *,
    against: Hashable | Iterable[Hashable] | None = None,
    part: Literal["total", "inherited"] = "total",
    null: Literal["theoretical", "empirical"] = "theoretical",
    threshold: float | None = None,
    given: Given = None,
    by: Hashable | None = None,
    division: bool = True,
    brownian: bool = False,
) -> xr.Dataset | pd.DataFrame:
    """Test every pair of many genes or traits, and control the false discovery rate.

    Each gene is taken for a walk along the tree plus noise that is not inherited, in its own
    proportions. Pairs are correlated in what is left once the likeness of relatives is taken out.
    Time and memory are linear in the number of cells. Dask arrays are read chunk by chunk, and the
    result is not lazy.

    Parameters
    ----------
    var
        A variable with a further dim, or a list of variables without one. By default, the only
        variable that has a further dim, or else all numeric variables that are not in `given`.
    dim
        That dim. For a list it is the name of the new dim, by default "variable".
    against
        One or several labels along `dim`. Only their pairs with all genes are tested.
    part
        "total" asks whether two genes vary together at all. "inherited" asks whether their walks
        do, whatever ties their noise within a cell.
    null
        "empirical" is for a tree that may be partly wrong, such as one rebuilt from CRISPR edits.
        A pair must then stand out from those of genes that are about as inherited, which also hides
        broad real programmes. It takes at least 50 genes.
    threshold
        If given, the result is a table of the pairs whose q-value is at most this, and no matrix
        is held.
    given
        What the genes merely share, as for `delta_theta`. "library_size" stands for each cell's
        sum over the genes, unless a variable has that name.
    by
        A label of the nodes. Each group is screened on its own, as if the other nodes had no
        values, and has its own q-values.
    division, brownian
        As for `delta_theta`.

    Returns
    -------
    Dataset or DataFrame
        `r`, its two-sided `pvalue` and Benjamini and Hochberg's `qvalue`, along `<dim>_x` and
        `<dim>_y`. Along `dim`: the inherited `share` of each gene's variance, `share_pvalue`,
        `share_qvalue` and the coordinate `n_used`. A constant gene has NaN, and is no test.
        With `threshold`, a row for each pair, the surest first, with `share_x` and `share_y`.
        The attributes of either hold the options, and with the empirical null its widest
        `null_spread`.

    Notes
    -----
    A gene has the covariance σ² (I + k C), where C is that of Brownian motion on the tree, scaled
    to a variance of 1 among the cells. k is fitted by REML, `share` is k / (1 + k), and its p-value
    is that of the likelihood ratio. `r` is the cosine of two genes' independent contrasts [1]_,
    each at its own k, after generalised least squares on `given`. Its t test takes the largest of
    the Gaussian variance and two sandwich variances, over contrasts and over cells. The q-values
    are those of [2]_. "inherited" regresses each gene on the best linear prediction of the other's
    walk, given that of its noise, and averages the two z.

    The empirical null [3]_ puts the genes in up to eight classes by `share`. It divides each z by
    the 90th percentile of ``|z|`` between its two classes over 1.645, where that is above 1.

    The model, the contrasts and the q-values are standard. The variances of the test, "inherited"
    and the classes of the null are this project's own, and rest on its simulations. None of it is
    in the paper of the angle. The theoretical null takes the tree as true, and the empirical one
    takes most pairs as independent.

    References
    ----------
    .. [1] Felsenstein, J. (1985). Phylogenies and the comparative method. The American Naturalist
       125, 1-15.
    .. [2] Benjamini, Y. and Hochberg, Y. (1995). Controlling the false discovery rate: a practical
       and powerful approach to multiple testing. Journal of the Royal Statistical Society B 57,
       289-300.
    .. [3] Efron, B. (2004). Large-scale simultaneous hypothesis testing: the choice of a null
       hypothesis. Journal of the American Statistical Association 99, 96-104.

    Examples
    --------
    >>> import treecorr_xr as tc
    >>> ds = tc.simulate(-0.9, 8, damping="constant", seed=1)
    >>> round(float(ds.treecorr.screen(["x", "y"]).r.loc["x", "y"]), 1)
    -0.9
    """
    options = IncrementOptions(division=division, brownian=brownian, given=given)
    job = Screen(ds, var, dim, against, part, by, options, null)
    if threshold is not None:
        check_threshold(threshold)
        table = job.stacked([job.table(genes, threshold) for genes in job.fitted()])
        table.attrs.update(job.attrs, threshold=float(threshold))
        return table
    if job.n_groups * len(job.rows) * len(job.labels) > _MOST_ENTRIES:
        raise TreeDataError(
            f"The matrices of {len(job.labels):,} genes would not fit in memory. Ask for a table "
            f"of the best pairs with {Option('threshold', 0.05)}, or name some genes with "
            f"{Option('against')}."
        )
    return job.labelled([job.matrices(genes).merge(job.shares(genes)) for genes in job.fitted()])


def check_threshold(threshold: object) -> None:
    """Raise `ValueError` unless this is a q-value."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) <= 1):
        raise ValueError(f"threshold must be a q-value above 0 and up to 1, not {threshold!r}.")


class Screen:
    """The checked arguments of a screen. It fits each group's genes, and labels what they give."""

    def __init__(
        self,
        ds: xr.Dataset,
        var: Any,
        dim: Hashable | None,
        against: Any,
        part: str,
        by: Hashable | None,
        options: IncrementOptions,
        null: str = "theoretical",
    ) -> None:
        check_choice("part", part, PARTS)
        check_choice("null", null, NULLS)
        ds = tree_shaped(ds)
        steps = {name: getattr(options, name) for name in ("given", "division", "brownian")}
        self.attrs = provenance("screen", part=part, null=null, by=by, **steps)
        self._nulls: dict[Genes, EmpiricalNull] = {}
        self._library_size = LIBRARY_SIZE in options.given and LIBRARY_SIZE not in ds.variables
        if self._library_size:
            options = replace(options, given=[g for g in options.given if g != LIBRARY_SIZE])
        self._selection = select(ds, names_of(ds, var, dim, {*options.given, by}), options)
        self.dim, self._coords, self._variables = _columns(self._selection, dim)
        self.pair = f"{self.dim}_x", f"{self.dim}_y"
        self.labels: Array = self._coords[self.dim].values
        self._against = None if against is None else _positions(self.labels, against, self.dim)
        self.rows = np.arange(len(self.labels)) if self._against is None else self._against
        against = None if against is None else self.labels[self.rows]
        self.attrs |= provenance("screen", var=self._selection.names, dim=self.dim, against=against)
        self._groups = None if by is None else groups_in(self._selection.ds, by)
        self.n_groups = 1 if self._groups is None else len(self._groups.labels)
        if not self.n_groups:
            raise TreeDataError(f"No node has a label in {by!r}.")
        if by in _RESULTS:
            raise TreeDataError(f"The result needs the name {by!r}. Rename yours first.")

    def fitted(self) -> list[Genes]:
        """Read the values and fit each group. The values are let go before any pair is tested."""
        first = self._variables[0][..., 0]  # The checks of a forest's shape look at one gene.
        group = None if self._groups is None else np.repeat(*self._groups.runs[0])
        forest = replace(self._selection, values=[first], batch={}).load(group, self.n_groups)
        values, fitted, misplaced = gather(forest, self._variables), [], []
        warnings: dict[str, Message] = {}  # the first of each kind
        for sample in samples(forest, *values, self._selection.options, self._library_size):
            genes = Genes(sample, self.attrs["part"] == "inherited")
            fitted.append(genes)
            if self.attrs["null"] == "empirical" and len(genes.usable) >= LEAST_GENES:
                self._nulls[genes] = EmpiricalNull.of(genes)
            else:
                misplaced += sample.nodes[diagnostics.misplaced_tips(genes)].tolist()
            for message in filter(None, self._diagnose(genes, sample)):
                warnings.setdefault(message.kind, message)
        if all(len(genes.usable) < 2 for genes in fitted):
            warnings = {"no_pairs": diagnostics.NO_PAIRS}
        if misplaced:
            warnings["misplaced"] = diagnostics.misplaced(forest.describe(np.array(misplaced)))
        if self._nulls:
            self.attrs["null_spread"] = max(float(own.spread.max()) for own in self._nulls.values())
        for message in warnings.values():
            warn(message)
        return fitted

    def _diagnose(self, genes: Genes, sample: Sample) -> Iterator[Message | None]:
        n, k = len(genes.usable), int(np.isin(genes.usable, self.rows).sum())
        size = None
        if not 1 < len(self._variables) <= _MOST_TRAITS:
            size = diagnostics.shared_size(genes, sample.values, self._library_size)
        if self._library_size:
            size = size or diagnostics.forced_opposition(genes, sample.values)
        yield size
        if self.attrs["null"] == "empirical":
            yield diagnostics.few_for_null(n) if 1 < n < LEAST_GENES else None
        elif not (size or sample.stepwise):
            yield diagnostics.wide_null(genes)
        if genes.inherited and (n_pairs := k * (n - k) + k * (k - 1) // 2):
            yield diagnostics.no_power(genes, sample, n_pairs)

    def _tiles(self, genes: Genes) -> Iterator[Tile]:
        found = tiles(genes, self._against)
        return map(self._nulls[genes], found) if genes in self._nulls else found

    def matrices(self, genes: Genes) -> xr.Dataset:
        """Give r, p and q."""
        r, p, q = matrices(self._tiles(genes), self.rows, len(self.labels))
        return xr.Dataset({"r": (self.pair, r), "pvalue": (self.pair, p), "qvalue": (self.pair, q)})

    def among(self, genes: Genes, labels: Array) -> pd.DataFrame:
        """Give r of some genes with each other."""
        rows = np.flatnonzero(pd.Index(self.labels).isin(labels))
        r = matrices(tiles(genes, None, rows), rows, len(self.labels))[0][:, rows]
        return pd.DataFrame(r, self.labels[rows], self.labels[rows])

    def shares(self, genes: Genes) -> xr.Dataset:
        """Give each gene's inherited share."""
        found = genes.share, genes.pvalue, qvalues(genes.pvalue)
        variables = {name: ((self.dim,), v) for name, v in zip(_SHARES, found, strict=True)}
        return xr.Dataset(variables, {"n_used": ((self.dim,), genes.n_used)})

    def table(self, genes: Genes, threshold: float) -> pd.DataFrame:
        """List the pairs with q up to a threshold. A gene of `against` stands first."""
        x, y, r, p, q = best_pairs(self._tiles(genes), threshold)
        swap = (x > y) & np.isin(y, self.rows)
        x, y = np.where(swap, y, x), np.where(swap, x, y)
        names = {self.pair[0]: self.labels[x], self.pair[1]: self.labels[y]}
        shares = {"share_x": genes.share[x], "share_y": genes.share[y]}
        return pd.DataFrame(names | {"r": r, "pvalue": p, "qvalue": q} | shares)

    def stacked(self, tables: list[pd.DataFrame]) -> pd.DataFrame:
        """Join the groups' tables, with their labels in a first column."""
        if self._groups is None:
            return tables[0]
        by, labels = self._groups.dim, self._groups.labels
        for table, label in zip(tables, labels, strict=True):
            table.insert(0, by, label)
        order = own_order(self._selection.ds, by, labels)
        return pd.concat([tables[int(k)] for k in order], ignore_index=True)

    def labelled(self, results: list[xr.Dataset]) -> xr.Dataset:
        """Join the groups' matrices, and add the genes' coordinates."""
        result, coords = results[0], dict(self._coords)
        if self._groups is not None:
            index = pd.Index(self._groups.labels, name=self._groups.dim)
            result = xr.concat(results, index, coords="all")
        for name, coord in self._coords.items():
            coords[f"{name}_x"] = xr.Variable(self.pair[0], coord.values[self.rows], coord.attrs)
            coords[f"{name}_y"] = xr.Variable(self.pair[1], coord.values, coord.attrs)
        own = {name: coord for name, coord in coords.items() if name not in result.variables}
        result = result.assign_coords(own).assign_attrs(self.attrs)
        return in_own_order(result, self._selection.ds, self._groups)


def names_of(
    ds: xr.Dataset, var: Any, dim: Hashable | None, taken: set[Hashable]
) -> list[Hashable]:
    """Name the variables to screen. By default those in `taken` are left out."""
    if isinstance(var, list | tuple | np.ndarray | pd.Index):
        names = list(dict.fromkeys(var))
    elif var is not None:
        return [var]
    else:
        names = [name for name in numeric_variables(ds) if name not in taken]
        further = {name: set(ds.variables[name].dims) - {"node", "time"} for name in names}
        wide = [name for name in names if further[name]]
        wide = [name for name in wide if dim in further[name]] or wide
        if len(wide) > 1:
            raise TreeDataError(f"Name one of {listing(wide, 20)} to screen, with {Option('var')}.")
        names = wide or names
    if not names:
        table = Phrase(str(Option("traits")), r="`data`")
        raise TreeDataError(
            f"There is no numeric variable to screen. Add a table of values with {table}."
        )
    return names


def _columns(
    selection: Selection, dim: Hashable | None
) -> tuple[Hashable, dict[Hashable, xr.Variable], list[xr.Variable]]:
    """Give the dim of the genes, its coordinates, and the variables as (node[, time], gene)."""
    names, batch = selection.names, selection.batch
    if any(set(column.dims) - {"node", "time"} for column in selection.columns.values()):
        raise TreeDataError(
            f"A variable in {Option('given')} must have one value per node, not one per gene."
        )
    if len(names) > 1 and not batch:
        dim = "variable" if dim is None else dim
        variables = [v.set_dims((dim, *v.dims)).transpose(..., dim) for v in selection.values]
        return dim, {dim: xr.Variable(dim, np.array(names, object))}, variables
    if len(names) > 1 or not batch:
        raise TreeDataError(
            "Screen one variable that has a further dim, such as 'gene', or a list of several that "
            f"have none. Of {listing(names)}, the further dims are: {listing(batch) or 'none'}."
        )
    if dim is not None and dim not in batch:
        raise TreeDataError(f"dim must be a further dim of {names[0]!r}: {listing(batch)}.")
    dim = list(batch)[-1] if dim is None else dim
    if others := [d for d in batch if d != dim]:
        example = Phrase(f", as in ds.isel({others[0]}=0)", r="", command="")
        raise TreeDataError(
            f"{names[0]!r} has the further dims {listing(batch)}, and a screen takes one. "
            f"Select first{example}."
        )
    if not batch[dim]:
        raise TreeDataError(f"Nothing is left along {dim!r} to screen. Select some.")
    coords = {k: v for k, v in further_coords(selection.ds, {dim}).items() if v.dims}
    coords.setdefault(dim, xr.Variable(dim, np.arange(batch[dim])))
    return dim, coords, [selection.values[0].transpose(..., dim)]


def _positions(labels: Array, against: Any, dim: Hashable) -> Ints:
    wanted = np.asarray(list(against) if isinstance(against, set) else against, object)
    index = pd.Index(labels)
    names = list(dict.fromkeys(np.atleast_1d(wanted).tolist()))
    if not names:
        raise ValueError(
            f"{Option('against')} is empty. Name some genes, or leave it out to test all pairs."
        )
    for label in names:
        if label not in index:
            raise TreeDataError(f"There is no {label!r} along {dim!r}. {nearest(label, labels)}")
    return np.asarray(index.get_indexer_for(pd.Index(names)), np.int64)
