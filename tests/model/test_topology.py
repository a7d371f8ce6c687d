import numpy as np
import pytest
from forests import SHAPES, parents

import treecorr_xr as tc
from treecorr_xr._model.topology import depths_and_roots


@pytest.mark.parametrize("n", [1, 2, 64, 65, 200])
@pytest.mark.parametrize("shape", [*SHAPES, "one chain"])
def test_depths_and_roots_against_a_climb_from_each_node(shape, n):
    rng = np.random.default_rng(0)
    parent = np.arange(n) - 1 if shape == "one chain" else parents(shape, n, rng)
    for node, depth, root in zip(range(n), *depths_and_roots(parent), strict=True):
        path = [node]
        while parent[path[-1]] >= 0:
            path.append(parent[path[-1]])
        assert (depth, root) == (len(path) - 1, path[-1])


@pytest.mark.parametrize("parent", [[0], [1, 0], [-1, 2, 3, 1, 3], [1, 2, 3, 0]])
def test_a_cycle_has_no_root(parent):
    with pytest.raises(tc.TreeDataError, match="form a cycle"):
        depths_and_roots(np.array(parent))
