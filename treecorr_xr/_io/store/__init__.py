"""Collections of lineages in zarr. docs/stores.md describes the format."""

from .reading import is_store, open_zarr
from .writing import to_zarr, write_all

__all__ = ["is_store", "open_zarr", "to_zarr", "write_all"]
