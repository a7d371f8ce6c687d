"""Tell one version of the kernels from another."""

import hashlib
from pathlib import Path


def digest() -> str | None:
    """Sum up every file that a kernel can depend on, or give None if they are not on disk."""
    folder, whole = Path(__file__).parent, hashlib.sha256()
    try:
        for path in [*sorted(folder.glob("*.py")), folder.parent / "_codes.py"]:
            whole.update(hashlib.sha256(path.read_bytes()).digest())
    except OSError:
        return None
    return whole.hexdigest()[:16]


LOADED = digest()
"""That of the sources when the first kernel was imported."""
