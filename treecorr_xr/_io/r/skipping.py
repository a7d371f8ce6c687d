"""Step over the objects that rdata 1.1 cannot parse, which saved workspaces often hold.

This builds on rdata's private parser, so it is imported only for a file that needs it.
"""

from typing import Any

from rdata.parser import RObject, RObjectInfo, RObjectType
from rdata.parser._parser import BYTECODE_SPECIAL_SET
from rdata.parser._xdr import ParserXDR

_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 248, 250, 252
_HAS_ATTRIBUTES = 1 << 9


class SkippingParser(ParserXDR):
    """Gives an empty object of no known class for each that it steps over."""

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int is not None and RObjectType(info_int) in BYTECODE_SPECIAL_SET:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        flags = self.parse_int()
        kind = flags & 255
        if kind not in (_WEAK_REFERENCE, _RAW, _PACKAGE, _BASE_NAMESPACE, _UNBOUND):
            self.file.seek(-4, 1)
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        skipped = RObject(RObjectInfo(RObjectType.S4, False, False, False, 0, 0), None, None)
        if kind == _RAW:
            self.file.read(self.parse_int())
        elif kind == _PACKAGE:
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_WEAK_REFERENCE, _PACKAGE):
            references.append(skipped)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return skipped
