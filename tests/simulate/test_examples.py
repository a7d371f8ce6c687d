"""The example files hold what `write_examples` says that they hold."""

import hashlib
import io
import random

import dendropy
import numpy as np
import pandas as pd
import pytest

import treecorr_xr as tc
from treecorr_xr._simulate import examples


def test_the_files_are_the_same_everywhere(tmp_path):
    paths = tc.write_examples(tmp_path / "new" / "folder")
    assert {path.name: hashlib.sha256(path.read_bytes()).hexdigest()[:16] for path in paths} == {
        "movie.csv": "92424cb454064002",
        "species.nwk": "b42d146ddaafc0ff",
        "species.csv": "4b0034307a79dd3c",
    }


def test_a_users_file_is_never_replaced(tmp_path):
    (tmp_path / "species.csv").write_text("mine")
    with pytest.raises(FileExistsError, match=r"species\.csv exists"):
        tc.write_examples(tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    assert tc.write_examples(tmp_path / "a") == examples.write_examples(tmp_path / "a")


def test_the_truth_of_the_movie():
    movies = [pd.read_csv(io.StringIO(examples.movie(random.Random(k)))) for k in range(12)]
    rows = pd.concat(movies, keys=range(12), names=["movie"]).reset_index(level=0)
    rows = rows[rows.mother > 0].reset_index(drop=True)
    cells = rows.groupby(["movie", "cell"])
    steps = cells[["area", "green", "red", "blue"]].diff().dropna()
    # A difference holds one step and the noise of two frames.
    variance = steps.green.var() / (1 + 2 * 1.5**2)
    assert variance == pytest.approx(8**2, rel=0.03)
    assert steps.green.cov(steps.red) / variance == pytest.approx(0.7, abs=0.06)
    assert abs(steps.green.corr(steps.blue)) < 0.02
    assert steps.area.corr(steps.blue) > 0.15
    rest = steps - steps.groupby(cells.cumcount()).transform("mean")
    assert abs(rest.area.corr(rest.blue)) < 0.02

    ends = cells.agg(mother=("mother", "first"), birth=("area", "first"), end=("area", "last"))
    pairs = ends.reset_index().join(ends, on=["movie", "mother"], rsuffix="_m", how="inner")
    assert (pairs.birth / pairs.end_m).mean() == pytest.approx(0.5, abs=0.02)
    assert (pairs.end_m - pairs.birth_m).mean() == pytest.approx(200, rel=0.05)


def test_the_truth_of_the_phylogeny():
    contrasts = []
    for seed in range(40):
        newick, table = examples.phylogeny(random.Random(seed))
        ds = tc.read_tree(newick, pd.read_csv(io.StringIO(table)))
        contrasts.append(ds.treecorr.increments("contrasts").to_dataarray().values)
    expected = [[1, 0.7, 0.9, 0], [0.7, 1, 0.63, 0], [0.9, 0.63, 1, 0], [0, 0, 0, 1]]
    found = np.corrcoef(np.concatenate(contrasts, axis=1))
    np.testing.assert_allclose(found, expected, atol=0.05)

    tips = dendropy.Tree.get(data=newick, schema="newick").leaf_nodes()
    np.testing.assert_allclose([tip.distance_from_root() for tip in tips], [50] * 80)
