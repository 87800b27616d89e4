"""How the CPU back end is compiled."""

import contextlib
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numba
from numba.core.codegen import get_host_cpu_features

from lgkernels.backends.cpu.runtime.cache import Cache
from lgkernels.backends.cpu.runtime.linking import ForLinking

F = TypeVar("F", bound=Callable[..., Any])

# What Numba compiles for. Its settings can make that less than the processor has.
FEATURES: str = get_host_cpu_features() if numba.config.CPU_FEATURES is None else numba.config.CPU_FEATURES

# Without Numba's runtime nothing allocates or counts references.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "boundscheck": False, "no_cfunc_wrapper": True}

_variants: dict[Hashable, Callable[..., None]] = {}


def inline(function: F) -> F:
    """Compile a small function into the kernels that call it."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, pipeline_class=ForLinking, **_OPTIONS)


def routine(function: F) -> F:
    """Compile a loop as a function of its own, which kernels call."""
    return numba.njit(function, no_cpython_wrapper=True, pipeline_class=ForLinking, **_OPTIONS)


def kernel(function: F) -> F:
    """Compile an entry point from Python. It releases the GIL, and is kept on disk."""
    dispatcher = numba.njit(function, nogil=True, **_OPTIONS)
    # Numba tries the package's folder and then the user's cache, and raises if it can write to neither.
    with contextlib.suppress(RuntimeError):
        dispatcher._cache = Cache(function)
    return dispatcher


def variant(dispatcher: Any, kind: Hashable, arguments: tuple[Any, ...]) -> Callable[..., None]:
    """The compiled kernel for these arguments. `kind` stands for their types, which Numba is slow to work out."""
    if (dispatcher, kind) not in _variants:
        _variants[dispatcher, kind] = dispatcher.compile(tuple(map(numba.typeof, arguments)))
    return _variants[dispatcher, kind]
