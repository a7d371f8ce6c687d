"""Small work is interpreted, large work is compiled, and the results are the same."""

import math
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from both_ways import both_ways

import treecorr_xr as tc
from treecorr_xr._kernels import compiling, interpreting
from treecorr_xr._kernels.compiling import kernel


@pytest.fixture
def kernels_both_ways():
    """Here kernels choose their way as they do for a user."""


def is_compiled(one):
    return "compiled" in vars(one)


def total(values):
    result = 0.0
    for k in range(values.size):
        result += values[k]
    return result


def test_small_work_needs_no_numba():
    program = """
import sys, treecorr_xr as tc
ds = tc.simulate(0.9, 9, seed=1)
ds.treecorr.delta_theta(), ds.treecorr.pearson(), ds.treecorr.delta_theta(increments="contrasts")
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", program], check=True)


def test_large_input_is_compiled_at_once():
    one = kernel(total)
    assert one(np.ones(100)) == 100 and not is_compiled(one)
    assert one(np.ones(interpreting.MOST_STEPS)) == interpreting.MOST_STEPS and is_compiled(one)


def test_many_small_calls_end_up_compiled(monkeypatch):
    monkeypatch.setattr(compiling, "PATIENCE", 0.02)
    one = kernel(total)
    assert {one(np.ones(100)) for _ in range(5000)} == {100} and is_compiled(one)


def test_at_once_compiles_small_work():
    one, other = kernel(total), kernel(total)
    with compiling.at_once():
        one(np.ones(3))
    other(np.ones(3))
    assert is_compiled(one) and not is_compiled(other)


def draws(rounds, rng, out):
    for _ in range(rounds):
        for k in range(out.size):
            out[k] += rng.random()


def test_long_work_on_small_input_is_undone_and_compiled():
    rng, out, one = np.random.default_rng(1), np.ones(100), kernel(draws)
    one(2, rng, out)
    assert not is_compiled(one)
    one(10_000, rng, out)
    assert is_compiled(one)
    reference = np.random.default_rng(1)
    np.testing.assert_allclose(out, 1 + reference.random((10_002, 100)).sum(0), rtol=1e-12)
    assert rng.random() == reference.random()


def test_long_work_is_seen_after_one_turn():
    calls = []

    def nested():
        for turn in interpreting.STAND_INS["range"](1000):
            calls.append(turn)
            interpreting.STAND_INS["range"](1000)

    with pytest.raises(interpreting.Unfit):
        interpreting.attempt(nested, (), {}, 60)
    assert calls == [0]


def count_into(out, row, turns):
    for _ in range(turns):
        for k in range(out.shape[1]):
            out[row, k] += 1


def test_undoing_spares_what_other_threads_wrote():
    out, one = np.zeros((8, 50)), kernel(count_into)
    turns = [500] * 4 + [10**4] + [500] * 3
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(one, [out] * 8, range(8), turns))
    np.testing.assert_array_equal(out, np.repeat(turns, 50).reshape(8, 50))


def awkward(a, b, n):
    return a / b, a**0.5 if a > 0 else 0.0, math.exp(a), n // int(b), max(a, b), min(b, a)


def outside_domain(a):
    return math.sqrt(a), 1 / math.sqrt(a), math.log(a), math.log1p(a), math.asin(a)


def wrapping(narrow, wide, unsigned):
    return narrow[0] * 2, wide[0] * 4, unsigned[0] - np.uint64(1)


NARROW, WIDE, UNSIGNED = np.ones(1, np.int32), np.ones(1, np.int64), np.ones(1, np.uint64)


@pytest.mark.parametrize(
    ("function", "calls"),
    [
        (awkward, [(1.0, 0.0, 7), (0.0, 0.0, 7), (1e3, 2.0, -7), (np.nan, 2.0, 7), (2.0, -3.0, 7)]),
        (outside_domain, [(0.0,), (-1.0,), (-2.0,), (2.0,), (np.nan,), (np.inf,), (0.3,)]),
        (
            wrapping,
            [
                (NARROW << 30, WIDE, UNSIGNED),
                (NARROW, WIDE << 62, UNSIGNED),
                (NARROW, WIDE, UNSIGNED * 0),
            ],
        ),
        (total, [(np.full(100, 0.1, np.float32),), (np.full(2, 1e308),)]),
    ],
)
def test_edges_give_what_machine_code_gives(function, calls):
    compiled = kernel(function).compiled
    for args in calls:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            assert repr(kernel(function)(*args)) == repr(compiled(*args))


def test_a_domain_error_needs_no_compiler():
    one = kernel(outside_domain)
    assert one(0.0)[:3] == (0, np.inf, -np.inf) and math.isnan(one(-1.0)[0])
    assert not is_compiled(one)


def test_the_statistics_agree_to_the_last_digit():
    ds = tc.simulate(0.6, 6, lineages=2, seed=1)
    ds["x"][[5, 40]] = [np.nan, np.inf]
    ds = ds.assign_coords(branch_length=("node", np.arange(ds.sizes["node"]) % 4 / 2))
    options = [
        {"by": "lineage"},
        {"summary": "median", "outside": "drop", "sigma": 0.5},
        {"normalize": None, "increments": "ratio", "sign": "auto"},
        {"brownian": True, "normalize": "pooled"},
        {"increments": "contrasts"},
        {"centres": "adaptive"},
    ]
    for own in options:
        with both_ways(10**5) as compared, warnings.catch_warnings():
            warnings.simplefilter("ignore", tc.TreeCorrWarning)
            ds.treecorr.delta_theta(**own)
            assert compared["angle.angles"] == 1
            ds.treecorr.test(n_resamples=19, seed=1, **own)


def shifting(values):
    return values[0] << 8


def test_the_suite_notices_a_kernel_that_differs():
    with both_ways(100), pytest.raises(AssertionError, match="shifting differs"):
        kernel(shifting)(np.ones(1, np.uint8))
