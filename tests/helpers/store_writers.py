"""Writers that the tests run in other processes."""

import itertools
import os
import shutil
import signal

import numpy as np
from store_helpers import tree

import treecorr_xr as tc
from treecorr_xr._io.store import draft


def with_z(label, n, times, z):
    return tree(label, n, times).drop_vars("y").assign(z=("node", np.full(n, z)))


OLD = with_z("old", 5, 2, 1)
LATER = with_z("later", 6, 50, 1)
SCENARIOS = {
    "create": (with_z("new", 5, 2, 1), {}),
    "append": (with_z("new", 9, 20, 1), {"append": True}),
    "widen": (with_z("new", 2, 2, 0.5), {"append": True}),
    "overwrite": (with_z("new", 4, 20, 1), {"overwrite": True}),
}


def die_at(step):
    """Send this process SIGKILL just before it changes a file for the `step`th time."""
    steps = itertools.count()

    def guarded(function):
        def call(*args):
            if next(steps) == step:
                os.kill(os.getpid(), signal.SIGKILL)
            return function(*args)

        return call

    os.replace, os.remove = guarded(os.replace), guarded(os.remove)


def killed_at_every_step(folder):
    draft.block_size = lambda shapes: 8
    os.fsync = lambda descriptor: None  # It matters only when the power fails.
    OLD.treecorr.to_zarr(folder / "old")
    tc.open_zarr(folder / "old").load(scheduler="synchronous")  # Import once for all children.
    for name, (ds, options) in SCENARIOS.items():
        for step in itertools.count():
            path = folder / name / f"{step:03}"
            if options:
                shutil.copytree(folder / "old", path)
            if (child := os.fork()) == 0:
                die_at(step)
                ds.treecorr.to_zarr(path, **options)
                os._exit(0)
            status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
            if status == 0:
                break
            assert status == -signal.SIGKILL


def appending(path, start, prefix, count, sender=None):
    """Append lineages once all writers are ready, and report how many are stored."""
    start.wait()
    for k in range(count):
        tree(f"{prefix}{k}", seed=k).treecorr.to_zarr(path, append=True)
        if sender:
            sender.send(k + 1)
