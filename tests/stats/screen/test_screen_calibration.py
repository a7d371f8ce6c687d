"""A few screens of each kind in benchmarks/genes.py. The benchmark runs hundreds."""

from functools import partial

import genes
import numpy as np
import pytest


def two_clusters(n_genes, rng):
    parent, length = genes.grown(14, rng)
    shape = len(parent), n_genes
    return genes.dataset(parent, length, (rng.random(shape) < 0.3) + rng.normal(0, 0.05, shape))


def two_values(n_genes, rng):
    parent, length = genes.grown(30, rng)
    return genes.dataset(parent, length, rng.choice([-1.0, 1.0], (len(parent), n_genes)))


KINDS = genes.KINDS | {"two clusters": two_clusters, "two values": two_values}


def pvalues(found):
    p = found.pvalue.values[np.triu_indices(found.sizes["gene"], 1)]
    return p[np.isfinite(p)]


@pytest.mark.parametrize("kind", KINDS)
def test_independent_genes_have_no_small_pvalues(kind, request):
    if "B cells" in kind:
        request.getfixturevalue("shared_data")
    p = pvalues(
        KINDS[kind](60 if "missing" in kind else 200, np.random.default_rng(0)).treecorr.screen()
    )
    assert 0.002 < (p <= 0.05).mean() < 0.06
    assert (p <= 0.001).mean() < 0.001 + 3 * np.sqrt(0.001 / len(p)) and p.min() > 0.005 / len(p)


@pytest.mark.parametrize(
    "draw",
    [genes.heritable, partial(genes.heritable, missing=0.1), genes.series],
    ids=["tips", "gaps", "smooth"],
)
def test_planted_pairs_are_found_with_their_correlation(draw):
    table = draw(120, np.random.default_rng(0), -0.4).treecorr.screen(threshold=0.05)
    true = table.gene_x // 2 == table.gene_y // 2
    assert true.sum() >= 45 and (~true).sum() <= 7
    assert table.r[true].mean() == pytest.approx(-0.4, abs=0.05)


@pytest.mark.parametrize(
    ("pairs", "least", "most"),
    [
        ({"walks": 1}, 0.85, 1),
        ({}, 0.005, 0.07),
        ({"noise": 0.5}, 0.005, 0.07),
        ({"noise": 0.9, "size": 1}, 0.005, 0.07),
    ],
)
def test_inherited_finds_a_programme_and_no_tie_within_cells(pairs, least, most):
    rng = np.random.default_rng(0)
    found = [genes.programme(200, rng, **pairs).treecorr.screen(part="inherited") for _ in range(4)]
    assert least <= np.mean([f.pvalue.values.diagonal(1)[::2] <= 0.05 for f in found]) <= most


def test_inherited_r_is_that_of_the_walks():
    ds = genes.programme(100, np.random.default_rng(0), walks=0.5, noise=-0.5, size=1.5)
    r = ds.treecorr.screen(part="inherited").r.values.diagonal(1)[::2]
    assert r.mean() == pytest.approx(0.5, abs=0.07)


def test_shuffled_counts_are_not_called_heritable(shared_data):
    found = genes.shuffled(1000, np.random.default_rng(0)).treecorr.screen(against=0)
    assert (found.share_pvalue <= 0.05).mean() < 0.05 and found.share_qvalue.min() > 0.05


def test_the_b_cells_inherit_their_antibody_and_share_their_mitochondria(shared_data):
    ds = genes.bcell()
    ds = ds.sel(gene=(ds.counts > 0).sum("node") >= 20)
    found = ds.treecorr.screen(against="ENSG00000198804")  # MT-CO1
    assert found.qvalue.sel(gene_y="ENSG00000198712") < 1e-8  # MT-CO2
    assert found.share_qvalue.sel(gene="ENSG00000211897") < 0.05  # IGHG3
