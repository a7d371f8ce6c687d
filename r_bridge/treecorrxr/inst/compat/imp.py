"""All that reticulate 1.28 needs, while it inspects a Python, of a module that 3.12 removed."""

import importlib.util


def find_module(name: str) -> tuple[None, str | None, None]:
    """Give a package's folder, or a module's file, in second place."""
    spec = importlib.util.find_spec(name)
    if spec is None:
        raise ImportError(name)
    return None, next(iter(spec.submodule_search_locations or ()), spec.origin), None
