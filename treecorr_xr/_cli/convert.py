"""`convert`, which collects files in a zarr store."""

import functools
import os
from collections import Counter
from pathlib import PurePath

import click
import numpy as np
import xarray as xr

from .._errors import TreeDataError, check_choice, listing, without_credentials
from .._io.formats import read
from .._io.outputs import identity
from .._io.store import is_store, open_zarr, write_all
from .._progress import progress
from . import inputs
from .flags import READING, Args
from .subcommand import command

_MAIN = {
    "--append": "Add to the store if it exists.",
    "--overwrite": "Replace the store if it exists.",
    "--labels auto|file|own": "The lineages' labels. own keeps those in the files, and file puts "
    "the file's name before them. auto is own for one file without --append, and otherwise file.",
    "--quiet": "Show no progress and no summary.",
}
_RENUMBERED = ("node", "parent", "lineage", "source_node", "source_parent")


@command(
    click.Argument(["files"], nargs=-1, required=True),
    click.Argument(["store"], metavar="OUT.zarr"),
    sections={"Main options": _MAIN} | READING,
)
def convert(args: Args) -> None:
    """Collect files in one zarr store, reading one at a time.

    The store changes only when every file has been read, so a bad file leaves it as it was.
    """
    _check(args)
    n_files, n_nodes, automatic = len(args.files), 0, args.labels in (None, "auto")
    keep_labels = args.labels == "own" or (automatic and n_files == 1 and not args.append)
    with (
        write_all(args.store, append=bool(args.append), overwrite=bool(args.overwrite)) as add,
        progress("converting", n_files, " files", show=not args.quiet) as advance,
    ):
        for k, (path, name) in enumerate(zip(args.files, _names(args.files), strict=True)):
            try:
                ds = read(path, **inputs.reading_options(args, k, n_files))
                if args.append and automatic:
                    _refuse_repeat(ds, args.store)
                add(ds if keep_labels and "lineage" in ds.variables else _labelled(ds, name))
            except ValueError as error:
                where = "" if os.path.basename(path) in str(error) else f"{path}: "
                raise TreeDataError(f"{where}{error} Nothing was stored.") from None
            n_nodes += ds.sizes["node"]
            del ds  # Free its memory before the next file is read.
            advance(1)
    if not args.quiet:
        files = "1 file" if n_files == 1 else f"{n_files:,} files"
        print(f"Stored {n_nodes:,} nodes from {files} in {without_credentials(args.store)}")


def _check(args: Args) -> None:
    """Refuse contradictory flags and missing or repeated paths, before any file is read."""
    files, store = args.files, args.store
    check_choice("--labels", args.labels or "auto", ("auto", "file", "own"))
    if args.append and args.overwrite:
        raise ValueError("Give --append or --overwrite, not both.")
    for flag, paths in args.typed(("edges", "measurements")).items():
        if len(paths) != len(files):
            raise ValueError(f"Give --{flag} once for each file, in the same order.")
    for path in files:
        if "://" not in path:
            os.stat(os.path.expanduser(path))
    keys = {path: path if "://" in path else identity(path) for path in (*files, store)}
    counts = Counter(keys[path] for path in files)
    if twice := [path for path in dict.fromkeys(files) if counts[keys[path]] > 1]:
        raise ValueError(f"{listing(twice)} is given more than once. Give each file once.")
    if keys[store] in counts:
        raise ValueError(f"{store} is both a file to read and the store to write.")
    if not store.rstrip("/" + os.sep).lower().endswith(".zarr") and not is_store(store):
        raise ValueError(
            f"The last argument is the store to write, and {store} does not end in .zarr. "
            "Add a name such as cells.zarr."
        )


def _refuse_repeat(ds: xr.Dataset, store: str) -> None:
    """Refuse a file whose first lineage is in the store already, with the same label and values.

    Appending puts the file's name before its labels, which would hide that it is a repeat.
    """
    if "lineage" not in ds.variables or not ds.sizes["node"]:
        return
    label = ds.variables["lineage"][0].values[()]
    try:
        stored = open_zarr(store, lineages=[label])
    except (TreeDataError, FileNotFoundError):  # Damage is reported when the store is written.
        return
    first = ds.isel(node=np.asarray((ds.variables["lineage"] == label).data))
    if "time" in first.dims and "time" in stored.dims:
        frames = slice(min(first.sizes["time"], stored.sizes["time"]))
        first, stored = first.isel(time=frames), stored.isel(time=frames)
    if all(
        name in stored.variables and variable.equals(stored.variables[name])
        for name, variable in first.variables.items()
        if "node" in variable.dims and name not in _RENUMBERED
    ):
        raise TreeDataError(
            f"Its lineage {listing([label])} is already in {store}, with the same values. "
            "Leave the file out, or add it all the same with --labels file."
        )


def _names(files: list[str]) -> list[str]:
    """Give each file a distinct name: its stem, with as much of its path as is needed."""
    files = list(map(without_credentials, files))
    paths = [PurePath(os.path.abspath(path)) for path in files]
    stems = [PurePath(p.stem).stem if p.suffix in (".gz", ".bz2", ".xz") else p.stem for p in paths]
    for depth in range(max(len(path.parts) for path in paths)):
        folders = [path.parts[-1 - depth : -1] for path in paths]
        for ends in (stems, [path.name for path in paths]):
            names = ["/".join((*folder, end)) for folder, end in zip(folders, ends, strict=True)]
            if len(set(names)) == len(names):
                # A file's name need not be valid Unicode, but a label must be.
                return [name.encode(errors="backslashreplace").decode() for name in names]
    return files


def _labelled(ds: xr.Dataset, name: str) -> xr.Dataset:
    """Label the lineages NAME:LABEL, or NAME where the file has no labels."""
    if "lineage" not in ds.variables:
        return ds.assign_coords(lineage=("node", np.array([name], object).repeat(ds.sizes["node"])))
    prefixed = np.frompyfunc(functools.cache(lambda label: f"{name}:{label}"), 1, 1)
    labels = xr.apply_ufunc(
        prefixed, ds.variables["lineage"], dask="parallelized", output_dtypes=[object]
    )
    return ds.assign_coords(lineage=labels)
