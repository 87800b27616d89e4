"""Which back end runs an op."""

import importlib.util
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import torch

from lgkernels.backends import reference, requirements
from lgkernels.backends.compiled import CompiledOps

_NAMES = ("triton", "cpu", "reference")

HAS_TRITON = importlib.util.find_spec("triton") is not None
NO_TRITON = "Triton is not installed. It is published for Linux alone, where `pip install triton` adds it."

_BY_DEVICE = {"cpu": "cpu", "cuda": "triton" if HAS_TRITON else "reference"}


class _Forced(threading.local):
    def __init__(self) -> None:
        # `torch.compile` would take a default on the class for the value.
        self.name = ""


_forced = _Forced()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force the back end "triton", "cpu" or "reference" in this thread. A forced back end runs or raises."""
    _check_name(name, "use_backend")
    previous, _forced.name = _forced.name, name
    try:
        yield
    finally:
        _forced.name = previous


def forced() -> str:
    """The name of the forced back end, if there is one."""
    return _forced.name or os.environ.get("LGKERNELS_BACKEND", "")


def select(device: torch.device) -> str:
    """The name of the back end for tensors on `device`."""
    name = forced()
    if not name:
        return _BY_DEVICE.get(device.type, "reference")
    _check_name(name, "LGKERNELS_BACKEND")
    if name == "cpu" and device.type != "cpu":
        raise ValueError(f"the cpu back end is forced, but the tensors are on {device}: move them to the CPU")
    return name


def default_device() -> torch.device:
    """A GPU if there is one, unless the CPU's back end is forced."""
    return torch.device("cuda" if forced() != "cpu" and torch.cuda.is_available() else "cpu")


def load(name: str) -> Any:
    """The back end's ops and its `BackendChains`."""
    if name == "reference":
        return reference
    _check_versions("triton" if name == "triton" else "numba")
    return _compiled(name)


@cache
def _compiled(name: str) -> CompiledOps:
    # Numba and Triton are slow to import, so each waits for its first call.
    return CompiledOps(importlib.import_module(f"{__name__}.{name}"))


@cache
def _check_versions(compiler: str) -> None:
    """Refuse an unsupported compiler, which would fail deep inside a kernel. Another torch may work, so only warn."""
    requirements.refuse(requirements.compiler_problem(importlib.import_module(compiler)))
    if problem := requirements.version_problem(torch):
        warnings.warn(problem, RuntimeWarning, stacklevel=2)


def _check_name(name: str, source: str) -> None:
    if name not in _NAMES:
        raise ValueError(f"{source} names the unknown back end {name!r}: choose triton, cpu or reference")
    if name == "triton" and not HAS_TRITON:
        raise ValueError(f"{source} asks for the triton back end, but {NO_TRITON}")
