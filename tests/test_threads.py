"""Small jobs share the cores, and keep their order and their errors."""

import threading
from contextlib import closing
from functools import partial

import numpy as np
import pytest
from kinds import movie

import treecorr_xr as tc
from treecorr_xr._threads import aside, interleaved


def job(k):
    kernels = {aside(threading.get_ident) for _ in range(k % 4)}
    return k, threading.get_ident(), kernels


def test_python_runs_in_the_calling_thread_and_kernels_in_others():
    order, python, kernels = zip(*interleaved(partial(job, k) for k in range(200)), strict=True)
    assert order == tuple(range(200)) and set(python) == {threading.get_ident()}
    assert kernels[1] and threading.get_ident() not in set().union(*kernels)


@pytest.mark.parametrize("failing", [lambda: 1 / 0, lambda: aside(divmod, 1, 0)])
def test_an_error_reaches_the_caller_and_blocks_no_later_work(failing):
    jobs = [partial(job, k) for k in range(50)]
    with pytest.raises(ZeroDivisionError), closing(interleaved([*jobs, failing, *jobs])) as results:
        list(results)
    assert len(list(interleaved(jobs))) == 50


def test_groups_fitted_side_by_side_equal_those_fitted_alone():
    rng = np.random.default_rng(1)
    parts = [movie(rng, 0.5, noise=0.5, trees=1) for _ in range(5)]
    together = tc.concat(parts).treecorr.fit(by="lineage")
    alone = [[one[name] for name in ("rho", "ci_low")] for one in (p.treecorr.fit() for p in parts)]
    np.testing.assert_allclose(np.c_[together.rho, together.ci_low], alone, atol=1e-4)
