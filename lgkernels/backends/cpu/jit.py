"""How the CPU back end is compiled and cached."""

import contextlib
import hashlib
import logging
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numba
from numba.core.caching import CompileResultCacheImpl, FunctionCache

F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime nothing allocates or counts references.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "boundscheck": False, "no_cfunc_wrapper": True}

_SOURCES = [*sorted(Path(__file__).parent.rglob("*.py")), Path(__file__).parents[1] / "philox.py"]
_DIGEST = hashlib.sha256(b"".join(path.read_bytes() for path in _SOURCES)).hexdigest()[:16]


class _Files(CompileResultCacheImpl):
    """Numba watches only a kernel's own file. With a name of their own, other sources' files are never even read."""

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        return f"{super().get_filename_base(fullname, abiflags)}-{_DIGEST}"


class _Cache(FunctionCache):
    _impl_class = _Files

    def load_overload(self, signature: Any, context: Any) -> Any:
        compiled = super().load_overload(signature, context)
        if compiled is None:
            _announce_compilation()
        return compiled


@cache
def _announce_compilation() -> None:
    logging.getLogger("lgkernels").info("compiling kernels for this processor; later runs will reuse them")


def inline(function: F) -> F:
    """Site mathematics, compiled into its caller."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def routine(function: F) -> F:
    """A loop that kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, **_OPTIONS)


def kernel(function: F) -> F:
    """An entry point from Python. It releases the GIL, and is kept on disk."""
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    # Numba tries the package's folder and then the user's cache, and raises if it can write to neither.
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = _Cache(function)
    return dispatcher
