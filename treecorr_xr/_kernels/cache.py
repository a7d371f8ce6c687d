"""Keep machine code on disk, for as long as no source of any kernel changes.

numba checks a cached function against its own file alone, though the code holds the kernels that
it calls and their constants. pip leaves the cache behind on an upgrade.
"""

from contextlib import suppress
from pathlib import Path
from types import FunctionType
from typing import Any

from numba.core.caching import FunctionCache

from . import sources


class Cache(FunctionCache):  # type: ignore[misc]
    """The files are named for the sources' digest. No fault of theirs stops a result."""

    def __init__(self, function: Any) -> None:
        named = FunctionType(function.__code__, function.__globals__, closure=function.__closure__)
        named.__qualname__ = f"{function.__qualname__}-{sources.LOADED}"
        self._stem = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}-"
        super().__init__(named)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # A damaged file can raise anything. Without its index, it is replaced.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(Exception):
            if sources.digest() != sources.LOADED:  # The package was upgraded under this process.
                return
            for path in Path(self.cache_path).glob(f"{self._stem}*.nb[ic]"):
                if f"-{sources.LOADED}-" not in path.name:
                    path.unlink(missing_ok=True)
            super().save_overload(signature, compiled)
