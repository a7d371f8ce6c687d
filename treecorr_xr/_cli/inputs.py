"""Not built yet."""

import argparse

import xarray as xr


def configure(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to read a file (not the file arguments themselves)."""


def load(path: str, args: argparse.Namespace) -> xr.Dataset:
    """Read one file as the flags say."""
    raise NotImplementedError


def configure_pairing(parser: argparse.ArgumentParser) -> None:
    """Add the flags that say how to pair two files."""


def load_pair(a: str, b: str, args: argparse.Namespace) -> xr.Dataset:
    """Read two files and pair them, with the suffixes _a and _b."""
    raise NotImplementedError
