"""Give skipped frames their place in a series, so that no step is taken across them."""

import numpy as np
import xarray as xr

from .._typing import Array, Bools, Floats, Ints
from .notes import notes_of
from .schema import blank, check_padding, observed_frames
from .topology import depths_and_roots, parent_positions

TOLERANCE = 0.2
"""A step is on the grid if it is within this share of a frame of a whole number of frames."""


def with_skipped_frames(ds: xr.Dataset) -> xr.Dataset:
    """Insert an empty frame wherever a regular `clock`, or a relative, shows that one was skipped.

    The frames between a mother's last and her daughter's first go to the daughter. Series that are
    sampled unevenly stay as they are. A reading note counts what was inserted.

    >>> import treecorr_xr as tc
    >>> tc.from_parents([-1], {"x": [[1, 2, 3, 4, 7]]}, clock=[[0, 1, 2, 3, 6]]).x.values
    array([[ 1.,  2.,  3.,  4., nan, nan,  7.]])
    """
    if "clock" not in ds.variables or ds.variables["clock"].ndim != 2 or ds.sizes["time"] < 2:
        return ds
    clock = ds.variables["clock"].transpose("node", "time").values
    lengths, parent = ds.variables["n_obs"].values, parent_positions(ds)
    observed = observed_frames(ds)
    waits = _since_previous(clock, parent, lengths)
    steps = waits / np.timedelta64(1, "s") if waits.dtype.kind == "m" else waits.astype(np.float64)
    steps[~(observed & (steps > 0) & (steps < np.inf))] = np.nan
    steps[(parent < 0) | (lengths[parent] == 0), 0] = np.nan
    shortest = np.fmin.reduce(steps[:, 1:], axis=None, initial=np.inf)
    if not np.fmax.reduce(steps, axis=None, initial=0) > 1.5 * shortest:
        return ds
    seen = _seen_in_relatives(clock, observed, parent, lengths, steps)
    skipped = np.maximum(_missing_from_grid(steps, seen), seen)
    # A very long pause is shortened, since every series is padded to the longest.
    if not (skipped := skipped.clip(max=max(steps.shape[1], 30))).any():
        return ds

    # Each observation is repeated for the empty frames before it, which are then blanked.
    repeats = (skipped + 1)[observed]
    n_obs = lengths + skipped.sum(1)
    check_padding(len(n_obs), n_obs.max(), int(lengths.sum()), len(ds.data_vars))
    inside = np.arange(n_obs.max()) < n_obs[:, None]
    node, time = (np.repeat(index, repeats) for index in np.nonzero(observed))
    ahead = np.repeat(np.cumsum(repeats), repeats) - 1 - np.arange(len(node))
    source = np.full(inside.shape, -1)
    source[inside] = np.where(ahead == 0, time, -1)
    result = take_frames(ds, source, n_obs)
    times = blank(inside.shape, clock.dtype)
    back = waits[node, time] * (ahead / (skipped[node, time] + 1))
    times[inside] = np.where(ahead == 0, clock[node, time], clock[node, time] - back)
    result.coords["clock"] = ("node", "time"), times, ds.variables["clock"].attrs
    note = f"Skipped frames count as missing values: {skipped.sum():,} in all."
    return result.assign_attrs(notes_of([ds], note))


def _since_previous(values: Array, parent: Ints, lengths: Ints) -> Array:
    """Give each value (node, time) less the one before it, which at birth is the mother's last."""
    before = np.column_stack([values[parent, lengths[parent] - 1], values[:, :-1]])
    return np.asarray(values - before)


def _seen_in_relatives(
    clock: Array, observed: Bools, parent: Ints, lengths: Ints, steps: Floats
) -> Ints:
    """Count the frames before each observation that other cells of its tree have, but it lacks.

    This applies only if the cells were filmed together, so that most of their times are shared.
    """
    observed = observed & (clock == clock)
    times, rank = np.unique(clock[observed], return_inverse=True)
    in_tree = depths_and_roots(parent)[1][np.nonzero(observed)[0]] * len(times) + rank
    _, frame, n_cells = np.unique(in_tree, return_inverse=True, return_counts=True)
    are_ages = np.isnan(steps[parent >= 0, 0]).sum() > (parent >= 0).sum() / 2
    if are_ages or np.mean(n_cells[frame] > 1) < 0.5:
        return np.zeros(clock.shape, np.int64)
    frames = np.zeros(clock.shape, np.int64)
    frames[observed] = frame
    return np.where(np.isnan(steps), 0, _since_previous(frames, parent, lengths) - 1)


def _missing_from_grid(steps: Floats, seen: Ints) -> Ints:
    """Count the frames skipped before each observation, from the time since the one before it."""
    # Movies with different intervals may share a dataset, so a long cell has its own.
    known = ~np.isnan(steps[:, 1:])
    per_frame = (steps / (seen + 1))[:, 1:]
    usual = np.nanquantile(per_frame, 0.5, method="lower")
    interval = np.where(known.sum(1) >= 4, _lower_median(per_frame), usual)
    frames = steps / interval[:, None]
    whole = np.rint(frames)
    on_grid = (np.abs(frames - whole) <= TOLERANCE) & (whole >= 1)
    if on_grid[:, 1:][known].mean() < 0.9 or ((whole - seen)[:, 1:][known] == 1).mean() < 0.6:
        return np.zeros(steps.shape, np.int64)
    # Three equal steps in a row are no accident: the interval was changed during the movie.
    run = (whole[:, :-2] == whole[:, 1:-1]) & (whole[:, 1:-1] == whole[:, 2:])
    for shift in range(3):
        whole[:, shift : shift + run.shape[1]][run] = 1
    return np.asarray(np.clip(np.nan_to_num(whole) - 1, 0, 2**31), np.int64)


def _lower_median(rows: Floats) -> Floats:
    """Give each row's middle value, or the lower of the two. NaN is left out."""
    middle = np.maximum(np.count_nonzero(~np.isnan(rows), axis=1) - 1, 0) // 2
    return np.take_along_axis(np.sort(rows), middle[:, None], 1)[:, 0]


def take_frames(ds: xr.Dataset, source: Ints, n_obs: Ints) -> xr.Dataset:
    """Rebuild every series from the frames `source` (node, time), with -1 for an empty frame."""
    result = ds.drop_dims("time").assign_coords(
        time=np.arange(source.shape[1]), n_obs=("node", n_obs)
    )
    nodes = xr.Variable("node", np.arange(len(source)))
    frames = xr.Variable(("node", "time"), source)
    for name, variable in ds.variables.items():
        if "time" in variable.dims and name != "time":
            is_id = name in ds.coords and variable.dtype.kind == "i" and name != "clock"
            series = variable.set_dims({"node": len(source), **variable.sizes})
            taken = series.isel(node=nodes, time=frames).transpose(*series.dims)
            taken = taken.where(frames >= 0, -1 if is_id else blank((), variable.dtype)[()])
            taken.attrs = variable.attrs
            (result.coords if name in ds.coords else result)[name] = taken
    return result
