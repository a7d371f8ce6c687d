"""Datasets and checks that the tests of stores share."""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import treecorr_xr as tc
from treecorr_xr._model.generations import restored, with_generation_index


@pytest.fixture
def small_blocks(monkeypatch):
    """Chunks of 8 nodes, so that a few small trees fill several."""
    monkeypatch.setattr("treecorr_xr._io.store.draft.block_size", lambda shapes: 8)


def tree(label, n=11, times=None, seed=0):
    """A random tree with the variables x and y."""
    rng = np.random.default_rng([seed, n])
    parent = np.array([-1, *(rng.integers(k) for k in range(1, n))])
    if times is None:
        data = {name: rng.normal(size=n) for name in "xy"}
    else:
        lengths = [times, *rng.integers(1, times + 1, n - 1)]
        data = {name: [rng.normal(size=k) for k in lengths] for name in "xy"}
    return tc.from_parents(parent, data, lineage=label)


def plain(path, **options):
    """What xarray reads without this package's help."""
    ds = xr.open_zarr(path, chunks=None, **options).load()
    assert ds.attrs.pop("treecorr_xr_format") == 1
    return with_generation_index(ds)  # `identical` also compares the types of the indexes.


def assert_holds(path, expected):
    """Both readers give the expected dataset, and `tc.open_zarr` its types too."""
    expected = with_generation_index(restored(expected))
    ours = tc.open_zarr(path).load()
    xr.testing.assert_identical(ours, expected)
    spelled = {key: "NaN" for key, value in expected.attrs.items() if value != value}  # as in JSON
    xr.testing.assert_identical(plain(path), expected.assign_attrs(spelled))
    for name, variable in expected.variables.items():
        if variable.dtype.kind not in "OUT":
            assert ours[name].dtype == variable.dtype, name


def files(path):
    """Every file of a store, with its content."""
    found = (file for file in Path(path).rglob("*") if file.is_file())
    return {file.relative_to(path).as_posix(): file.read_bytes() for file in found}


def format_1_parts():
    """The datasets that were appended, in this order, to make `stores/format-1.zarr`."""

    def part(label, parent, times, first):
        n = len(parent)
        counts = first + np.arange(n)
        lengths = [times, *(1 + k % 3 for k in range(1, n))]
        return tc.from_parents(
            parent,
            {
                "size": [c + np.arange(k) / 4 for c, k in zip(counts, lengths, strict=True)],
                "count": counts.astype(np.int16),
                "a/b": (("gene", "node"), np.outer([1, -1], counts).astype(np.float32)),
            },
            name=[f"細胞{c}" if c % 3 else "" for c in counts],
            lineage=label,
            coords={"gene": ["α", "lacZ"], "born": np.datetime64("2001-02-03") + counts},
        ).assign_attrs(title="Формат 1", numbers=[1, 2.5])

    return [
        part("first", [-1, 0, 0, 1, 1], 3, 0),
        part("второй", [-1, 0, 1, 2, 3, 4, 5, 6], 20, 100),
        part("third", [-1, -1, 0, 1, 1, 0], 2, 200),
    ]
