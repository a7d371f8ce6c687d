"""The correlation, p-value and q-value of every pair of whitened genes, a tile at a time."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ..._progress import progress
from ..._typing import Array, Floats, Ints
from .genes import LEAST_DF, Genes, autocorrelations
from .observations import unit

_SIDE, _MOST_ON_A_SIDE = 384, 2**23
"""The side of a tile has up to this many genes, and fewer if they have more values than this."""


_SHORT_LAGS = 6
"""Smoothing and noise tie contrasts over about this many frames at most."""
_LEAST_LASTING = 0.005
"""Beyond those lags, a mean product of autocorrelations counts from this size on."""

Spread = Callable[[Ints, Ints], Floats]
"""Gives the standard deviation of z for the pairs of some genes with some others."""


class Tile(NamedTuple):
    """A block of the matrices of r and p, for the genes at the positions x and those at y.

    If x is y, only the upper triangle has p-values, so that each pair is tested once.
    """

    x: Ints
    y: Ints
    r: Floats
    pvalue: Floats


def tiles(
    genes: Genes, against: Ints | None, among: Ints | None = None, spread: Spread | None = None
) -> Iterator[Tile]:
    """Test pairs of genes, and yield the results a `Tile` at a time.

    A pair is tested if one gene is in `against` and both are in `among`; None stands for all genes.
    Each z is divided by its `spread` under the null, if that is given.
    """
    from scipy.special import erfc

    usable = genes.usable if among is None else np.intersect1d(genes.usable, among)
    if genes.inherited:  # A tile then needs few fits.
        usable = usable[np.argsort(genes.fit[usable], kind="stable")]
    chosen = np.ones(len(usable), bool) if against is None else np.isin(usable, against)
    side = min(_SIDE, max(_MOST_ON_A_SIDE // max(genes.tree.n, 1), 64))
    first, rest = (
        [part[low : low + side] for low in range(0, len(part), side)]
        for part in (usable[chosen], usable[~chosen])
    )
    test = _inherited if genes.inherited else _total
    total = sum(len(x) * sum(map(len, first[k:] + rest)) for k, x in enumerate(first))
    with progress("screening", total, " pairs") as advance:
        for k, rows in enumerate(first):
            x = _Side(genes, rows)
            for columns in first[k:] + rest:
                with np.errstate(divide="ignore", invalid="ignore"):
                    r, z = test(x, x if columns is rows else _Side(genes, columns))
                pvalue = erfc(z / (spread(rows, columns) if spread else 1) * np.sqrt(0.5))
                if columns is rows:
                    pvalue[np.tri(len(rows), dtype=bool)] = np.nan
                yield Tile(rows, columns, r, pvalue)
                advance(r.size)


class _Side:
    """The genes along one side of a tile."""

    def __init__(self, genes: Genes, index: Ints) -> None:
        self.genes, self.index = genes, index
        self.contrasts = genes.contrasts.take(index, axis=1)
        self.by_cell: Array = genes.by_cell.take(index, axis=1)
        self.autocorrelations = genes.autocorrelations[:, index]
        kurtosis, skewness = genes.kurtosis[index], genes.skewness[index]
        self.kurtosis_deficit = np.maximum(3 - kurtosis, 0)
        # Kurtosis less squared skewness is 1 for two values, and 3 for a Gaussian. This weight
        # is 0 for the former and 1 for the latter.
        self.continuous = np.clip(kurtosis - skewness**2 - 1.5, 0, 1)
        codes, self.fit = np.unique(genes.fit[index], return_inverse=True)
        every = list(genes.fits)
        self.fits = [every[code] for code in codes]
        self.models = list(dict.fromkeys(fit.model for fit in self.fits))
        place = {model: k for k, model in enumerate(self.models)}
        self.model = np.array([place[w.model] for w in self.fits])[self.fit]
        self.weights = np.array([model.df_rows for model in self.models])
        self.df_model = np.array([model.df_model for model in self.models])
        self.squares = np.square(self.contrasts)
        if genes.tree.joins.in_polytomy.any():
            factors = np.array([fit.leverage_factor for fit in self.fits], self.squares.dtype)
            self.squares *= np.ascontiguousarray(factors.T).take(self.fit, axis=1)

    def within(self, other: "_Side") -> Array:
        """Give each gene's sum of squared contrasts over the rows that each gene of `other` has."""
        there = (other.weights.T > 0).astype(self.contrasts.dtype)
        return np.asarray(np.square(self.contrasts).T @ there)[:, other.model]


def _total(x: _Side, y: _Side) -> tuple[Floats, Floats]:
    """Give r and |z| between the contrasts of the genes x and y, as matrices (x, y).

    z takes the largest of three variances: the classical one, and those from the products in each
    contrast and in each cell.
    """
    r = np.asarray(x.contrasts.T @ y.contrasts, np.float64)
    # A few branches may carry a correlation, or a few cells, each of which is in many contrasts.
    fourth = np.maximum(x.squares.T @ y.squares, x.by_cell.T @ y.by_cell, dtype=np.float64)
    count = np.sqrt(x.weights) @ np.sqrt(y.weights).T
    df = count - np.maximum.outer(x.df_model, y.df_model)
    if len({*x.models, *y.models}) > 1:
        count, df = (a[np.ix_(x.model, y.model)] for a in (count, df))
        size = x.within(y) * y.within(x).T
        size[size < 1e-20] = np.nan
        r /= np.sqrt(size)
        fourth /= size
    if (few := df < LEAST_DF - 1e-6).any():
        r = np.where(few, np.nan, r)
    if (bias := x.genes.size_bias) is not None:
        r -= (bias[:, x.index].T @ bias[::-1, y.index]) * (1 - r * r)
    np.clip(r, -1, 1, out=r)

    # The products' mean square is 1 + 2r² for Gaussian contrasts. Whatever it has beyond that
    # shows that few of them carry the correlation.
    squared = r * r
    inflation = count * fourth - squared * np.multiply.outer(2 * x.continuous, y.continuous)
    # Two-valued genes have longer tails of r than Gaussian ones, by this term of the cumulants.
    flat = np.multiply.outer(x.kurtosis_deficit, y.kurtosis_deficit)
    squared /= np.maximum(inflation, 1 + squared * flat / 12)
    if len(x.autocorrelations):
        df = df / _bartlett(x.autocorrelations, y.autocorrelations, x.genes)
    return r, _deviate(squared, df - 1)


def _bartlett(x: Floats, y: Floats, genes: Genes) -> Floats:
    """Give Bartlett's factor on the variance, from two sets of autocorrelations (lag, gene).

    Where both genes' autocorrelations last, as those of oscillators do, their mean product at the
    later lags is taken to hold between any two observations of a lineage.
    """
    lasting = x[_SHORT_LAGS:].T @ y[_SHORT_LAGS:] / max(len(x) - _SHORT_LAGS, 1)
    if (marked := lasting > _LEAST_LASTING + 3 / genes.tree.n).any():
        # An autocorrelation is scaled down where few contrasts have one so far before them.
        constant = np.full((len(genes.contrasts), 1), len(genes.contrasts) ** -0.5)
        lasting /= np.square(autocorrelations(genes.tree.earlier, constant)[_SHORT_LAGS:]).mean()
    lasting *= marked
    return np.asarray(np.maximum(1 + 2 * x.T @ y, 1) + lasting * genes.lineage_size)


def _deviate(squared: Floats, df: Floats) -> Floats:
    """Give the |z| that has the p-value of Student's test for r²."""
    from scipy.special import betainc, ndtri

    # Hill's normal deviate for t: from 40 degrees up p is within 1% down to 1e-20, and far faster.
    a = df - 0.5
    y = -a * np.log1p(-squared)
    z: Floats = np.sqrt(y) * (1 + (y + 3) / (48 * a * a))
    if (df < 40).any():
        few = (df := np.broadcast_to(df, squared.shape)) < 40
        z[few] = -ndtri(betainc(np.maximum(df[few], 1e-3) / 2, 0.5, 1 - squared[few]) / 2)
    return z


def _inherited(x: _Side, y: _Side) -> tuple[Floats, Floats]:
    """Give r and |z| between the Brownian parts of the genes x and y, as matrices (x, y).

    They average the regressions in both directions.
    """
    forward = _regress(x, y)
    backward = (forward if x is y else _regress(y, x)).transpose(0, 2, 1)
    z, score, information = (forward + backward) / 2
    # A gene that inherits nothing inherits nothing together with another.
    least = np.minimum.outer(x.genes.share[x.index], x.genes.share[y.index])
    r = np.where(least > 0, np.clip(score / information, -1, 1), np.nan)
    return r, np.where(least > 0, np.abs(z), 0 * least)


def _regress(x: _Side, y: _Side) -> Floats:
    """Regress each x on the walk of each y, given the noise of that y.

    Gives z, and a numerator and a denominator of the walks' correlation, as (3, x, y).
    """
    genes = x.genes
    walks, noises = (
        np.asarray(a.take(y.index, axis=1), np.float64) for a in (genes.walk, genes.noise)
    )
    spread = [np.sqrt(np.array([w.ratio / w.model.df for w in s.fits]))[s.fit] for s in (x, y)]
    found = np.zeros((3, len(x.index), len(y.index)))
    for k, fit in enumerate(x.fits):
        if fit.ratio == 0:
            continue
        rows, model = x.fit == k, fit.model
        walk, noise = fit(walks), unit(fit(noises))
        whole = np.einsum("ij,ij->j", walk, walk)
        walk -= noise * np.einsum("ij,ij->j", noise, walk)
        size = np.sqrt(np.einsum("ij,ij->j", walk, walk))
        size[size**2 <= 1e-10 * whole] = np.nan
        walk /= size
        contrasts = x.contrasts[:, rows].T
        r, noise_r = contrasts @ walk, contrasts @ noise
        fourth = model.df_rows.sum() * (
            x.squares[:, rows].T @ (walk**2 * fit.leverage_factor[:, None])
        )
        # Correlated noise that happens to look inherited does so in both genes at once.
        inflation = np.maximum(fourth, 1 + noise_r**2)
        if len(x.autocorrelations):
            inflation *= _bartlett(
                x.autocorrelations[:, rows], autocorrelations(genes.tree.earlier, walk), genes
            )
        scale = size * spread[0][rows, None] / spread[1]
        found[:, rows] = r * np.sqrt(model.df / inflation), r * scale, scale**2
    return found


def qvalues(pvalues: Floats) -> Floats:
    """Adjust p-values by Benjamini and Hochberg's method. NaN is no test.

    >>> qvalues(np.array([0.04, 0.01, np.nan, 0.5]))
    array([0.06, 0.03,  nan, 0.5 ])
    """
    # SciPy's `false_discovery_control` takes three times as long on millions of pairs.
    order = np.argsort(np.fmin(pvalues, 2))[: np.count_nonzero(~np.isnan(pvalues))][::-1]
    bound, found = pvalues[order], np.full(len(pvalues), np.nan)
    bound *= len(order) / np.arange(len(order), 0, -1)
    found[order] = np.minimum.accumulate(bound, out=bound)
    return found


def matrices(tiles: Iterable[Tile], rows: Ints, columns: Ints) -> Floats:
    """Gather tiles into the matrices of r and p, as one array (2, row, column).

    `rows` and `columns` are positions of genes, and `columns` is sorted.
    """
    found = np.full((2, len(rows), len(columns)), np.nan)
    row = np.full(columns.max(initial=0) + 1, -1)
    row[rows] = np.arange(len(rows))
    for x, y, *blocks in tiles:
        for matrix, block in zip(found, blocks, strict=True):
            if x is y:
                block = np.where(np.tri(len(x), dtype=bool), block.T, block)
            elif row[y[0]] >= 0:
                matrix[_block(row[y], np.searchsorted(columns, x))] = block.T
            matrix[_block(row[x], np.searchsorted(columns, y))] = block
    return found


def _block(rows: Ints, columns: Ints) -> tuple[Ints | slice, ...]:
    """Index some rows and columns. If they follow each other, slices do it far more quickly."""
    if (np.diff(rows) == 1).all() and (np.diff(columns) == 1).all():
        return slice(rows[0], rows[-1] + 1), slice(columns[0], columns[-1] + 1)
    return np.ix_(rows, columns)


def qvalue_matrix(pvalue: Floats, rows: Ints) -> Floats:
    """Give the q-values of a matrix of p-values, counting a pair that stands twice only once.

    Its columns are all genes, and its rows the genes at the positions `rows`.
    """
    once, square = np.ones(pvalue.shape, bool), _block(np.arange(len(rows)), rows)
    once[square] = upper = ~np.tri(len(rows), dtype=bool)
    q = np.full(pvalue.shape, np.nan)
    q[once] = qvalues(pvalue[once])
    mirrored = q[square]
    mirrored.T[upper] = mirrored[upper]
    q[square] = mirrored
    return q


def best_pairs(tiles: Iterable[Tile], threshold: float) -> tuple[Array, ...]:
    """List the pairs with q up to a threshold, the surest first. Only p up to it are ever held.

    Gives the positions of the two genes, r, p and q.
    """
    kept: list[list[Array]] = [[np.empty(0, kind)] for kind in (np.int32, np.int32, float, float)]
    n_tests = 0
    for tile in tiles:
        n_tests += int(np.count_nonzero(~np.isnan(tile.pvalue)))
        i, j = np.nonzero(tile.pvalue <= threshold)
        found: list[Array] = [tile.x[i], tile.y[j], tile.r[i, j], tile.pvalue[i, j]]
        for column, piece in zip(kept, found, strict=True):
            column.append(piece.astype(column[0].dtype, copy=False))
    x, y, r, p = (np.concatenate(kept.pop(0)) for _ in range(4))
    # The p-values that were let go are the largest, so they count as tests but change no rank.
    chosen = np.flatnonzero(p * n_tests <= threshold * len(p) * (1 + 1e-12))
    q = qvalues(p[chosen]) * (n_tests / max(len(chosen), 1))
    chosen, q = chosen[q <= threshold], q[q <= threshold]
    order = np.lexsort((-np.abs(r[chosen]), p[chosen]))
    chosen = chosen[order]
    return x[chosen], y[chosen], r[chosen], p[chosen], q[order]
