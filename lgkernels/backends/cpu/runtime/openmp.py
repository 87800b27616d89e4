"""Borrowing torch's own OpenMP threads.

Between torch calls those threads spin. Others would have to be woken, and then compete with them for cores.
"""

import ctypes
import os
from collections.abc import Callable
from typing import Any

import torch
from llvmlite import binding

from lgkernels._torch_internals import EXTENSION_FILE
from lgkernels.backends.requirements import IMPORTING_PROCESS

_Region = ctypes.CFUNCTYPE(None, ctypes.py_object)

_found: tuple[Any, ...]
try:
    # As for torch's own calls, a runtime that is preloaded, such as Intel's, comes before the one that torch links to.
    _file = None if os.name == "posix" and hasattr(ctypes.CDLL(None), "GOMP_parallel") else EXTENSION_FILE
    _library = ctypes.CDLL(_file)
    # Unlike GOMP_parallel, this pair keeps the calling thread out of a ctypes callback, which would swallow Ctrl-C.
    _start, _end = _library.GOMP_parallel_start, _library.GOMP_parallel_end
    _start.argtypes, _start.restype, _end.restype = (_Region, ctypes.py_object, ctypes.c_uint), None, None
    # These two return at once, so they keep the GIL.
    _rank, _size = (getattr(ctypes.PyDLL(_file), f"omp_get_{x}") for x in ("thread_num", "num_threads"))
    _found = _library.GOMP_parallel, _rank, _size
except (OSError, AttributeError):
    _found = ()

_enter = _Region(lambda member: member(_rank(), _size()))

# For kernels. Without OpenMP they call none of these, but the names must still lead somewhere.
PARALLEL, *RANK_AND_SIZE = _SYMBOLS = "lgkernels_parallel", "lgkernels_rank", "lgkernels_size"
for _name, _function in zip(_SYMBOLS, _found or [_enter] * 3, strict=True):
    binding.add_symbol(_name, ctypes.cast(_function, ctypes.c_void_p).value)


def is_usable() -> bool:
    # OpenMP's threads do not survive a fork.
    return bool(_found) and os.getpid() == IMPORTING_PROCESS


def run(member: Callable[[int, int], None], abandon: Callable[[], None]) -> None:
    """Call `member(rank, size)` on all threads at once. If this one fails, `abandon` must let the others return."""
    # Asking for fewer threads than torch does would make OpenMP end the others, and start them again later.
    threads = torch.get_num_threads()
    try:
        _start(_enter, member, threads)
        member(0, _size())
    except BaseException:
        abandon()
        raise
    finally:
        _end()
