"""Turn what `saveRDS` and `save` write into values, without R. No code in a file is run.

The library rdata stops at objects that ordinary workspaces hold, such as the result of `glm`, so
the format is read here. It is described in "R Internals", under Serialization Formats.
"""

import io
import math
import re
from contextlib import suppress
from typing import Any

import numpy as np

from ..._errors import TreeDataError
from ..._typing import Array
from ..refusals import if_damaged
from ..text import FilePath, read_bytes
from ..trees.walk import deep_recursion
from .values import NA_INTEGER, RValue

# `save` writes a line such as RDX3 before what `saveRDS` writes, which is a letter for the format
# (big-endian, native or ASCII) and then the format's version.
_START = re.compile(
    rb"(RD[XAB][23]\r?\n)?(X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n(\d{6}\r?\n){2})"
)
_MAX_SEQUENCES = 2**24
"""R stores 1:n as its two ends. So many elements of such sequences are spelled out in a file."""

# The low byte of an object's flags is its type.
_SYMBOL, _ENVIRONMENT, _STRING, _BYTECODE, _POINTER, _WEAK_REFERENCE = 1, 4, 9, 21, 22, 23
_RECIPE, _NULL, _REFERENCE = 238, 254, 255
_PAIRS = (2, 3, 5, 6, 17)  # pairlists, functions, promises, calls and dots
_PRIMITIVES, _NAMED_ENVIRONMENTS, _CONSTANTS = (7, 8), (247, 248, 249), (241, 242, *range(250, 254))
_NUMBERS = {
    10: ("logical", "i4"),
    13: ("integer", "i4"),
    14: ("double", "f8"),
    15: ("other", "c16"),
    24: ("other", "u1"),
}
_CHARACTER, _LISTS, _S4 = 16, {19: "list", 20: "other"}, 25
_HAS_ATTRIBUTES, _HAS_TAG, _IS_LATIN1 = 1 << 9, 1 << 10, 1 << 14


def is_r_file(start: bytes) -> bool:
    """Tell from the unpacked start of a file whether `saveRDS` or `save` wrote it."""
    return _START.match(start) is not None


def load(path: FilePath) -> RValue:
    """Give the objects of an .RData file as a named list, or that of an .rds file in a list."""
    if not (start := _START.match(data := read_bytes(path))):
        raise TreeDataError(f"{path} is no .rds or .RData file. Save it with saveRDS() or save().")
    with if_damaged(f"{path} is damaged"), deep_recursion():
        value = _Parser(data, start.start(2)).value()
    if not start[1]:
        return RValue("list", [value])
    return RValue("list", list(value.attrs.values()), {"names": _text(list(value.attrs))})


def _text(values: list[Any]) -> RValue:
    return RValue("character", np.fromiter(values, object, len(values)))


class _Parser:
    """Reads objects in order. Code, environments and the like get the kind "other".

    A symbol holds its name. A pairlist holds its elements, and has the tagged ones as `attrs`.
    """

    def __init__(self, data: bytes, start: int) -> None:
        """Read the format, version and encoding from the header, which begins at `start`."""
        self._file = io.BytesIO(data)
        self._file.seek(start)
        self._format = self._file.readline()[:1]
        self._references: list[RValue] = []
        self._spelled_out = 0
        version = self._numbers("i4", 3)[0]
        self._encoding = self._bytes(self._integer()).decode() if version == 3 else "utf-8"

    def _numbers(self, dtype: str, n: int) -> Array:
        if self._format == b"A":
            return np.array([_from_ascii(next(self._file), dtype) for _ in range(n)], dtype)
        stored = np.dtype((">" if self._format == b"X" else "<") + dtype)
        return np.frombuffer(self._bytes(n * stored.itemsize), stored).astype(dtype)

    def _integer(self) -> int:
        # This is the usual format. NumPy would be slow on the two integers before each string.
        if self._format == b"X":
            return int.from_bytes(self._bytes(4), signed=True)
        return int(self._numbers("i4", 1)[0])

    def _bytes(self, n: int) -> bytes:
        """Read the next n bytes or, in the ASCII format, the next line without its escapes."""
        if self._format == b"A":  # Text has C's escapes, of which Python lacks \\?.
            line = re.sub(rb"\\(\?)|(\\.)", rb"\1\2", next(self._file).strip())
            return line.decode("unicode_escape").encode("latin1")
        if len(data := self._file.read(n)) != n:
            raise EOFError("it ends too early")
        return data

    def _string(self, flags: int) -> str | None:
        """Read one string, or None for NA. `flags` says whether it is marked as Latin-1."""
        if (n := self._integer()) == -1:
            return None
        text = self._bytes(n)
        for encoding in ("cp1252", "latin1") if flags & _IS_LATIN1 else ("utf-8", self._encoding):
            with suppress(UnicodeError, LookupError):
                return text.decode(encoding)
        return text.decode("utf-8", "backslashreplace")

    def _strings(self) -> list[str | None]:
        return [self._string(self._integer()) for _ in range(self._integer())]

    def value(self, flags: int | None = None) -> RValue:
        """Read the next object, whose flags may have been read already."""
        flags = self._integer() if flags is None else flags
        code = flags & 255
        if code == _NULL or code in _CONSTANTS:
            return RValue("NULL" if code == _NULL else "other")
        if code == _REFERENCE:
            return self._references[(flags >> 8 or self._integer()) - 1]
        if code in _PAIRS:
            return self._pairlist(flags)
        value = self._content(code, flags)
        attrs = self.value().attrs if flags & _HAS_ATTRIBUTES or code == _RECIPE else {}
        return value if value.kind == "other" else self._with_attributes(value, attrs)

    def _pairlist(self, flags: int) -> RValue:
        """Read a pairlist, or a call or function, which R stores in the same way."""
        pairs = RValue("other", [])
        while flags & 255 in _PAIRS:
            self._skip(bool(flags & _HAS_ATTRIBUTES))
            tag = self.value() if flags & _HAS_TAG else None
            pairs.values.append(self.value())
            if tag and isinstance(tag.values[0], str):
                pairs.attrs[tag.values[0]] = pairs.values[-1]
            flags = self._integer()
        pairs.values.append(self.value(flags))
        return pairs

    def _content(self, code: int, flags: int) -> RValue:
        """Read what stands between an object's flags and its attributes."""
        if code in _NUMBERS:
            kind, dtype = _NUMBERS[code]
            if self._format == b"A" and dtype == "c16":  # Each part has its own line.
                return RValue(kind, self._numbers("f8", 2 * self._integer()))
            return RValue(kind, self._numbers(dtype, self._integer()))
        if code == _CHARACTER:
            return _text(self._strings())
        if code in _LISTS:
            return RValue(_LISTS[code], [self.value() for _ in range(self._integer())])
        if code == _S4:
            return RValue("list", [])  # Its slots are attributes.
        if code == _RECIPE:
            return self._expanded(self.value().values[0].values[0], self.value())
        other = RValue("other")
        if code in (_SYMBOL, _ENVIRONMENT, _POINTER, _WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            self._references.append(other)
        if code == _SYMBOL:
            other.values = [self._string(self._integer())]
        elif code == _STRING or code in _PRIMITIVES:
            self._string(flags)
        elif code in _NAMED_ENVIRONMENTS:
            self._integer()
            self._strings()
        elif code == _ENVIRONMENT:
            self._integer()
            self._skip(4)
        elif code == _POINTER:
            self._skip(2)
        elif code == _BYTECODE:
            self._integer()
            self._skip_bytecode(_BYTECODE)
        elif code != _WEAK_REFERENCE:
            raise ValueError(f"R has no objects of type {code}")
        return other

    def _skip(self, n: int) -> None:
        for _ in range(n):
            self.value()

    def _skip_bytecode(self, code: int) -> None:
        """Step over a compiled function or one of its constants, which have types of their own."""
        if code == 244:  # a call that is used again, and its number
            code = int(self._numbers("i4", 2)[1])
        if code == _BYTECODE:
            self._skip(1)
            for _ in range(self._integer()):
                self._skip_bytecode(self._integer())
        elif code in (2, 6, 239, 240):  # a pairlist or a call; the last two have attributes
            self._skip(2 if code > 6 else 1)
            self._skip_bytecode(self._integer())
            self._skip_bytecode(self._integer())
        elif code == 243:  # the number of an earlier call
            self._integer()
        else:
            self._skip(1)

    def _with_attributes(self, value: RValue, attrs: dict[str, RValue]) -> RValue:
        """Attach attributes to a value, expand compact row names, and check that they fit."""
        value.attrs = attrs
        rows = attrs.get("row.names")
        if rows and rows.kind == "integer" and len(rows) == 2 and rows.values[0] == NA_INTEGER:
            # This is 1 to n in short. If n is negative, the names are automatic, and no labels.
            attrs["row.names"] = self._sequence("integer", n := int(rows.values[1]), 1, 1)
            if n <= 0:
                del attrs["row.names"]
        if not _is_sound(value):
            raise ValueError(f"the attributes of a {value.kind} do not fit its elements")
        return value

    def _expanded(self, recipe: str, state: RValue) -> RValue:
        """Spell out a vector that R stored as a recipe (ALTREP)."""
        if recipe in ("compact_intseq", "compact_realseq"):
            n, first, step = state.values
            return self._sequence("integer" if "int" in recipe else "double", int(n), first, step)
        if recipe.startswith("wrap_"):
            return RValue(state.values[0].kind, state.values[0].values)
        if recipe == "deferred_string" and (numbers := state.values[0]).kind != "other":
            whole, penalty = numbers.kind == "integer", int(state.values[1].values[0])
            return _text([_as_character(x, whole, penalty) for x in numbers.values.tolist()])
        return RValue("other")

    def _sequence(self, kind: str, n: int, first: float, step: float) -> RValue:
        """Spell out an arithmetic sequence of n numbers, within the limit of `_MAX_SEQUENCES`."""
        if n < 0 or self._spelled_out + n > _MAX_SEQUENCES:
            return RValue("other")
        self._spelled_out += n
        values = first + step * np.arange(n)
        return RValue(kind, values.astype("i4" if kind == "integer" else "f8"))


def _from_ascii(line: bytes, dtype: str) -> float:
    word = line.decode().strip()
    if dtype != "f8":
        return NA_INTEGER if word == "NA" else int(word, 16 if dtype == "u1" else 10)
    return np.nan if word == "NA" else float.fromhex(word) if "x" in word else float(word)


def _is_sound(value: RValue) -> bool:
    """Tell whether a value's dims, names, levels and columns fit it, as in an undamaged file."""
    shape = value.attr("dim") or [len(value)]
    labels = [*value.attr("dimnames"), value.attrs.get("names") if len(shape) == 1 else None]
    sizes = zip([*shape[: len(labels) - 1], shape[0]], labels, strict=True)
    if len(value) and (math.prod(shape) != len(value) or min(shape) < 0):
        return False
    if len(value) and any(names and len(names) != size for size, names in sizes):
        return False
    if value.inherits("factor"):
        codes = value.values[value.values != NA_INTEGER]
        return bool(((codes >= 0) & (codes <= len(value.attr("levels")))).all())
    if value.inherits("difftime"):
        return value.attr("units") in (["secs"], ["mins"], ["hours"], ["days"], ["weeks"])
    if value.inherits("data.frame"):
        columns = [c for c in value.values if c.kind not in ("list", "other", "NULL")]
        columns += [rows] if (rows := value.attrs.get("row.names")) else []
        return len({(c.attr("dim") or [len(c)])[0] for c in columns}) <= 1
    return True


def _as_character(number: float, whole: bool, penalty: int) -> str | None:
    """Spell a number as R does: in 15 digits, and with an exponent where that is shorter."""
    if whole:
        return None if number == NA_INTEGER else str(number)
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    number = float(f"{number:.15g}") + 0.0
    fixed = np.format_float_positional(number, trim="-")
    short = np.format_float_scientific(number, trim="-")
    return short if len(fixed) > len(short) + penalty else fixed
