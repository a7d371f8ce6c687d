"""A skipped frame gives the same dataset as an empty one."""

import numpy as np
import pytest

import treecorr_xr as tc

PARENT = [-1, 0, 0, -1]
FRAMES = [np.arange(12), np.arange(12, 22), np.arange(12, 20), np.arange(3, 15)]
SKIPPED = [[4, 5, 9], [12, 13, 14], [], [7]]

CLOCKS = {
    "frames": lambda frames: frames,
    "jittered minutes": lambda frames: 2.5 * frames + 0.1 * np.sin(frames),
    "dates": lambda frames: np.datetime64("2020-01-01", "s") + 300 * frames,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_skipped_frames_and_late_daughters_become_empty_frames(clock):
    seen = [np.setdiff1d(frames, lost) for frames, lost in zip(FRAMES, SKIPPED, strict=True)]
    data = {"x": [1.0 * frames for frames in seen]}
    ds = tc.from_parents(PARENT, data, clock=[CLOCKS[clock](frames) for frames in seen])
    for k, frames in enumerate(FRAMES):
        assert ds.n_obs[k] == len(frames)
        expected = np.where(np.isin(frames, SKIPPED[k]), np.nan, frames)
        np.testing.assert_array_equal(ds.x[k, : len(frames)], expected)
        times = ds.clock.values[k, : len(frames)] - CLOCKS[clock](frames)
        assert abs(times).max().astype(float) < 0.3
    assert np.nanmax(ds.treecorr.increments().x) == 1 and "7 in all" in ds.reading_notes


@pytest.mark.parametrize(
    "clocks",
    [
        [np.cumsum(np.random.default_rng(0).uniform(1, 3, 40))],
        [np.cumsum(np.random.default_rng(0).integers(1, 4, 40))],
        [[0, 1, 2, 4, 8, 16, 24]],
        [[*range(12), 14, 17, 20, 23]],  # The interval was changed.
        [np.arange(30), np.arange(30), 2 * np.arange(9)],  # Another movie has another interval.
    ],
)
def test_uneven_sampling_stays(clocks):
    ds = tc.from_parents([-1] * len(clocks), {"x": clocks}, clock=clocks)
    assert ds.n_obs.values.tolist() == [len(clock) for clock in clocks]


def test_relatives_show_the_skipped_frames_however_many_they_are():
    cells = np.arange(1, 64)
    frames = 10 * np.log2(cells).astype(int)[:, None] + np.arange(10)
    kept = np.random.default_rng(0).random(frames.shape) < 0.55
    seen = [row[keep] for row, keep in zip(frames, kept, strict=True)]
    ds = tc.from_parents(cells // 2 - 1, {"x": seen}, clock=seen)
    assert ds.x.sel(node=slice(15, None)).diff("time").max() == 1


def test_a_long_pause_takes_little_room():
    clock = [[0, 1, 2, 3, 10**9, 10**9 + 1]]
    ds = tc.from_parents([-1], {"x": clock}, clock=clock)
    assert ds.sizes["time"] < 50 and ds.treecorr.increments().x.count() == 4
