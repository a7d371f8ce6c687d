"""The paths that only long runs of one generation take."""

import numpy as np
import pytest

from treecorr_xr._codes import COUNT, MEAN_X, N_MOMENTS, SXX, SXY
from treecorr_xr._increments import moment_kernels


@pytest.mark.parametrize("after", [0, 1, 200])
def test_a_run_of_any_length_ends_where_it_does(after):
    for length in range(1, 700):
        gen = np.repeat(np.array([5, 3, 4, 3], np.int32), [2, length, min(after, 1), after])
        assert moment_kernels.run_end(gen, 2, len(gen)) == 2 + length
    assert moment_kernels.run_end(gen, 2, 300) == 300


def test_the_moments_of_many_points_far_from_zero():
    rng = np.random.default_rng(1)
    gen = np.repeat(rng.integers(3, size=2000), rng.integers(1, 400, 2000)).astype(np.int32)
    (dx, dy), table = rng.normal(1e6, 1, (2, len(gen))), np.zeros((3, N_MOMENTS))
    moment_kernels.accumulate((dx, dy, gen, np.empty(0, np.int64)), len(gen), 0, 3, True, table)
    for g, row in enumerate(table):
        x, y = dx[gen == g], dy[gen == g]
        expected = len(x), x.mean(), *np.cov(x, y, ddof=0)[0] * len(x)
        np.testing.assert_allclose(row[[COUNT, MEAN_X, SXX, SXY]], expected, rtol=1e-9)
