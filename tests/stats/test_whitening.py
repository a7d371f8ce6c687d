"""The pruning pass gives what dense algebra gives."""

import numpy as np
import pytest
from forests import parents

from treecorr_xr._gaussian.whitening import Whitening, pruned


def case(shape):
    """Give a tree's whitening with observations on some tips and inner nodes, and their V."""
    rng = np.random.default_rng(0)
    parent, length = parents(shape, 41, rng), rng.exponential(size=41)
    path = np.eye(41)
    for node in np.flatnonzero(parent >= 0):
        path[node] += path[parent[node]]
    observed = rng.permutation(41)[:25]
    path, noise = path[observed], rng.exponential(size=25)
    path = path * ~path.all(0)  # The root is the observations' common ancestor.
    tree = pruned(parent, length, observed)
    return Whitening(tree.joins, tree.length, noise), path * length @ path.T + np.diag(noise)


@pytest.mark.parametrize("shape", ["binary", "ladder", "random", "star"])
def test_against_the_inverse_of_the_covariance(shape):
    whitening, covariance = case(shape)
    one, inverse = np.eye(25), np.linalg.inv(covariance)
    total = inverse.sum()
    restricted = inverse - np.outer(inverse.sum(0), inverse.sum(0)) / total
    contrasts, departures = whitening.contrasts(one), whitening.departures(one)
    np.testing.assert_allclose(contrasts @ covariance @ contrasts.T, np.eye(24), atol=1e-12)
    np.testing.assert_allclose(departures.T @ departures, restricted, atol=1e-12)
    variance = (departures @ covariance @ departures.T).diagonal()
    np.testing.assert_allclose(whitening.row_variance, variance)
    transposed = whitening.transpose(np.eye(len(departures)), 25)
    np.testing.assert_allclose(transposed, departures.T, atol=1e-12)
    logdet = np.linalg.slogdet(covariance)[1] + np.log(total)
    assert whitening.log_determinant == pytest.approx(logdet)


def test_a_sure_small_value_keeps_its_digits_beside_a_vague_large_one():
    """The mean of the first two tips shows in its contrast with a third, which is exactly 0."""
    tree = pruned(np.array([-1, 0, 1, 1, 0]), np.zeros(5), np.array([2, 3, 4]))
    for order in [0, 1, 2], [1, 0, 2]:
        whitening = Whitening(tree.joins, tree.length, np.array([1e-80, 1.0, 0])[order])
        contrast = whitening.contrasts(np.array([[1e-40], [1.0], [0]])[order])[0]
        assert abs(contrast) == pytest.approx([1], rel=1e-9)
