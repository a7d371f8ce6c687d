"""`Screen` makes the choices that the user left open, fits the genes, and labels the results."""

from collections.abc import Hashable
from dataclasses import replace
from itertools import combinations
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from ..._errors import TreeDataError, check_choice, listing
from ..._increments.cut_cells import LEFT_OUT, without_cut_cells
from ..._increments.options import IncrementOptions, provenance
from ..._increments.selection import Selection, own_order, select
from ..._messages import Option
from ..._model.lifetimes import with_birth_time
from ..._model.schema import tree_shaped
from ..._model.two_valued import with_zero_and_one
from ..._typing import Array
from ..dask import Blocks, computed
from ..regression.changes import rests_on_few
from ..run import SAMPLE_SIZE, check_free, in_own_order, needs_sample
from .counts import recognise, refuse_opposition, refuse_shared_size
from .genes import Genes
from .null import MANY_GENES, Tests
from .observations import Observations, Sample
from .pairs import best_pairs, matrices, qvalue_matrix, qvalues, tiles
from .variables import gather, gene_columns, names_of, positions_of

Null = Literal["auto", "theoretical", "empirical"]

LIBRARY_SIZE = "library_size"

_DEFAULTS: dict[str, Any] = {"part": "total", "null": "auto"}
_DEFAULTS |= dict.fromkeys(["counts", "given", "by", "division", "brownian"])

_SHARES = ("share", "share_pvalue", "share_qvalue")
_RESULTS = ("r", "pvalue", "qvalue", "n_used", "share_x", "share_y", *_SHARES)

_MOST_ENTRIES = 150_000_000
"""Matrices with more entries are refused: with their q-values they would take over 8 GB."""

_MEANING = {
    "total": "what relatives do not predict in two variables",
    "inherited": "the inherited changes of two variables, with the noise taken out",
}


def check_threshold(threshold: object) -> None:
    """Raise `ValueError` unless this is a q-value."""
    if not (isinstance(threshold, Real) and 0 < float(threshold) <= 1):
        raise ValueError(f"threshold must be a q-value above 0 and up to 1, not {threshold!r}.")


class Screen:
    """The fitted genes of each group. `options` are further keywords of `screen`.

    `dense` says that matrices will be asked for, so that too large ones are refused at once.
    """

    def __init__(
        self,
        ds: xr.Dataset,
        var: Any,
        dim: Hashable | None = None,
        against: Any = None,
        dense: bool = False,
        **options: Any,
    ) -> None:
        options = _DEFAULTS | options
        check_choice("part", options["part"], _MEANING)
        check_choice("null", options["null"], ("auto", "theoretical", "empirical"))
        for name in ("counts", "division", "brownian"):
            check_choice(name, options[name], (True, False, None))
        check_free(_RESULTS, [options["by"]])
        self._options, self._done = options, list[str]()
        given = IncrementOptions(given=options["given"]).given
        blocks = self._select(tree_shaped(ds), var, dim, given)
        self._ds, self._groups = blocks.selection.ds, blocks.groups
        self.dim, self._coords, variables = gene_columns(blocks.selection, dim)
        self.labels: Array = self._coords[self.dim].values
        self._against = None if against is None else positions_of(self.labels, against, self.dim)
        self._rows = np.arange(len(self.labels)) if self._against is None else self._against
        if not blocks.n_groups:
            raise TreeDataError(f"No node has a label in {options['by']!r}.")
        if dense and blocks.n_groups * len(self._rows) * len(self.labels) > _MOST_ENTRIES:
            raise TreeDataError(
                f"The matrices of {len(self.labels):,} genes would not fit in memory. Ask for a "
                f"table of the best pairs with {Option('threshold', 0.05)}, or name some genes "
                f"with {Option('against')}."
            )
        self._tests: list[Tests] = []
        chosen = self._fit(blocks, variables, given)
        chosen |= {"var": blocks.selection.names, "dim": self.dim, "given": given}
        chosen["against"] = None if against is None else self.labels[self._rows]
        self.attrs = provenance("screen", **options | chosen | self._summary())

    def _select(
        self, ds: xr.Dataset, var: Any, dim: Hashable | None, given: tuple[str, ...]
    ) -> Blocks:
        """Check the variables, and give their blocks: of sampled trees if a group is too large."""
        by = self._options["by"]
        names = names_of(ds, var, dim, {*given, by})
        text = [n for n in names if n in ds.variables and ds.variables[n].dtype.kind not in "biuf"]
        ds, ones = with_zero_and_one(ds, text)
        self._done += [f"{one!r} counts as 1 in {name!r}" for name, one in ones.items()]
        steps = IncrementOptions(given=[g for g in given if g != LIBRARY_SIZE or g in ds.variables])
        ds, whole = without_cut_cells(ds, names)
        self._done += [LEFT_OUT] * whole
        ds = ds if "time" in ds.dims else with_birth_time(ds)
        selection = select(ds, names, steps, kinship=True)
        if not needs_sample(blocks := Blocks(selection, by)):
            return blocks
        ids = computed(Blocks(_first_gene(selection), by).sample(SAMPLE_SIZE)).ids
        if len(ids) < ds.sizes["node"]:
            self._done.append(f"it rests on random whole trees of {len(ids):,} nodes in all")
        # Selecting with the index in place would list all of a store's ids in memory.
        places = np.sort((index := ds.get_index("node")).get_indexer(ids))
        sample = selection.ds.drop_vars("node").isel(node=places)
        sample = sample.assign_coords(node=index.take(places))
        return Blocks(select(sample, names, steps, kinship=True), by)

    def _fit(
        self, blocks: Blocks, variables: list[xr.Variable], given: tuple[str, ...]
    ) -> dict[str, Any]:
        """Read the values and fit each group. Gives the choices that were made, for `attrs`."""
        options, selection = self._options, blocks.selection
        forest = _first_gene(selection).load(blocks.group_codes(), blocks.n_groups)
        values, points = gather(forest, variables)
        counts, raw = recognise(values, options["counts"])
        if raw:
            np.log1p(values, out=values)
            self._done.append("the counts are taken as log(1 + count)")
        steps, many = (options["division"], options["brownian"]), len(self.labels) >= MANY_GENES
        found = Observations(selection, forest, values, points, *steps)
        if not (many or counts or found.stepwise or "date" in given):  # Cells share their date.
            found.add_date_trend()

        has_size = bool(forest.named("number"))  # The user's covariate may be a library size.
        asked = LIBRARY_SIZE in given and LIBRARY_SIZE not in selection.options.given
        library_size = asked or (counts and many and LIBRARY_SIZE not in given)
        if library_size and not many:
            refuse_opposition(values, len(values) / blocks.n_groups)
        for sample in found.samples(library_size):
            genes = Genes(sample, options["part"] == "inherited")
            if counts and not (library_size or has_size):
                refuse_shared_size(genes)
            if options["null"] == "empirical":
                _check_enough_for_null(len(genes.usable))
            self._tests.append(Tests(genes, trusted=options["null"] == "theoretical"))

        self._done += found.done
        if trends := ["each cell's library size"] * library_size + found.trends:
            listed = " and ".join(filter(None, [", ".join(trends[:-1]), trends[-1]]))
            self._done.append(f"trends with {listed} are taken out")
        if not (many or found.stepwise) and blocks.n_groups == 1:
            self._done += self._few_changes(genes, sample)
        chosen = {"division": found.division, "brownian": found.brownian}
        return chosen | {"log1p": raw, "library_size": library_size}

    def _summary(self) -> dict[str, Any]:
        """Give the attributes that count the genes, name the null, and say what was done."""
        if all(len(tests.genes.usable) < 2 for tests in self._tests):
            raise TreeDataError(
                "No pair can be tested. That takes two variables that vary, each among at least 3 "
                f"cells of one tree, and more with {Option('given')} or in series. Text with two "
                f"levels is screened only if {Option('var')} names it."
            )
        tested = np.any([tests.genes.fit >= 0 for tests in self._tests], axis=0)
        summary = {"n_genes": len(tested), "n_tested": tested.sum()}
        spread = max(tests.widest for tests in self._tests)
        wider = f"spreads up to {spread:.2f} times as widely as chance on a true tree"
        if any(tests.empirical for tests in self._tests):
            summary |= {"null": "empirical", "null_spread": spread}
            last = f"a pair must stand out from those of similar genes, whose z {wider}"
        elif any(tests.misplacement for tests in self._tests):
            summary |= {"null_spread": spread}
            last = f"the tests allow for misplaced tips, so that z {wider}"
        else:
            last = "the tree is taken as true"
        first = f"r is the correlation of {_MEANING[self._options['part']]}"
        return summary | {"description": "; ".join([first, *self._done, last]) + "."}

    def _few_changes(self, genes: Genes, sample: Sample) -> list[str]:
        """Name the pairs of two-valued traits whose evidence is nearly all in two contrasts."""
        seen = (column[np.isfinite(column)] for column in sample.values.T)
        two_valued = [k for k, column in enumerate(seen) if len(np.unique(column)) == 2]
        pairs = [
            f"{self.labels[i]} with {self.labels[j]}"
            for i, j in combinations(two_valued, 2)
            if rests_on_few(np.square(genes.contrasts[:, i] * genes.contrasts[:, j]))
        ]
        words = f"one or two changes on the tree carry nearly all of {listing(pairs)}"
        return [words] if pairs else []

    def among(self, labels: Array) -> pd.DataFrame:
        """Give r of some genes with each other, in the first group, without constant genes."""
        genes = self._tests[0].genes
        rows = np.flatnonzero(pd.Index(self.labels).isin(labels) & (genes.fit >= 0))
        r = matrices(tiles(genes, None, rows), rows, rows)[0]
        return pd.DataFrame(r, self.labels[rows], self.labels[rows])

    def table(self, threshold: float) -> pd.DataFrame:
        """List the pairs with q up to a threshold. A gene of `against` stands first."""
        tables = []
        for tests in self._tests:
            genes = tests.genes
            x, y, r, p, q = best_pairs(tests.tiles(self._against), threshold)
            swap = (x > y) & np.isin(y, self._rows)
            x, y = np.where(swap, y, x), np.where(swap, x, y)
            names = {f"{self.dim}_x": self.labels[x], f"{self.dim}_y": self.labels[y]}
            shares = {"share_x": genes.share[x], "share_y": genes.share[y]}
            tables.append(pd.DataFrame(names | {"r": r, "pvalue": p, "qvalue": q} | shares))
        if (groups := self._groups) is not None:
            for table, label in zip(tables, groups.labels, strict=True):
                table.insert(0, groups.dim, label)
            tables = [tables[k] for k in own_order(self._ds, groups.dim, groups.labels).tolist()]
        table = pd.concat(tables, ignore_index=True)
        table.attrs.update(self.attrs, threshold=float(threshold))
        return table

    def dataset(self, pairs: bool = True) -> xr.Dataset:
        """Give each gene's inherited share and, with `pairs`, the matrices of r, p and q."""
        pair, rows, results = (f"{self.dim}_x", f"{self.dim}_y"), self._rows, []
        for tests in self._tests:
            genes, data = tests.genes, dict[str, Any]()
            if pairs:
                r, p = matrices(tests.tiles(self._against), rows, np.arange(len(self.labels)))
                q = qvalue_matrix(p, rows)
                data = {"r": (pair, r), "pvalue": (pair, p), "qvalue": (pair, q)}
            shares = zip(_SHARES, (genes.share, genes.pvalue, qvalues(genes.pvalue)), strict=True)
            data |= {name: ((self.dim,), values) for name, values in shares}
            results.append(xr.Dataset(data, {"n_used": ((self.dim,), genes.n_used)}))
        result, coords = results[0], dict(self._coords)
        if (groups := self._groups) is not None:
            result = xr.concat(results, pd.Index(groups.labels, name=groups.dim), coords="all")
        for name, coord in self._coords.items():
            coords[f"{name}_x"] = xr.Variable(pair[0], coord.values[rows], coord.attrs)
            coords[f"{name}_y"] = xr.Variable(pair[1], coord.values, coord.attrs)
        coords = {name: coord for name, coord in coords.items() if name not in result.variables}
        return in_own_order(result.assign_coords(coords).assign_attrs(self.attrs), self._ds, groups)


def _check_enough_for_null(n_genes: int) -> None:
    """Refuse `null="empirical"` for a group with several genes but fewer than `MANY_GENES`."""
    if 1 < n_genes < MANY_GENES:
        raise TreeDataError(
            f"An empirical null takes {MANY_GENES} genes that vary, but there are {n_genes}. "
            f"Leave out {Option('null')}: the default allows for misplaced tips with any number."
        )


def _first_gene(selection: Selection) -> Selection:
    """Keep one gene, which is enough for work on the shape of the forest."""
    first = selection.values[0][tuple(slice(1) for _ in selection.batch)]
    return replace(selection, values=[first], batch=dict.fromkeys(selection.batch, 1))
