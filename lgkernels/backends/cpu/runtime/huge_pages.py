"""Huge pages, where Linux gives them on request.

Fresh memory faults once per page. With pages of 4 KiB, that takes several times as long as an op that fills them.
"""

import ctypes
import mmap

_HUGE_PAGE = 2**21

_ADVICE = getattr(mmap, "MADV_HUGEPAGE", None)
if _ADVICE is not None:
    _madvise = ctypes.CDLL(None).madvise
    _madvise.argtypes = ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int


def ask_for_huge_pages(address: int, size: int) -> None:
    """Ask for the huge pages that lie wholly in this untouched memory. A refusal does no harm."""
    skipped = -address % _HUGE_PAGE
    if _ADVICE is not None and size - skipped >= _HUGE_PAGE:
        _madvise(address + skipped, (size - skipped) // _HUGE_PAGE * _HUGE_PAGE, _ADVICE)
