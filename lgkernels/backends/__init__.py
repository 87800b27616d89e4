"""Which back end runs an op."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

import torch

from lgkernels.backends import reference

# Noted here, because a back end may first be loaded in a forked worker.
IMPORTING_PROCESS = os.getpid()

_NAMES = ("cpu", "reference")


class _Forced(threading.local):
    name = ""


_forced = _Forced()


@contextmanager
def use_backend(name: str) -> Iterator[None]:
    """Force the back end "cpu" or "reference" in this thread. A forced back end runs or raises."""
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
        return "cpu" if device.type == "cpu" else "reference"
    _check_name(name, "LGKERNELS_BACKEND")
    if name == "cpu" and device.type != "cpu":
        raise ValueError(f"the cpu back end is forced, but the tensors are on {device}: move them to the CPU")
    return name


def load(name: str) -> ModuleType:
    if name == "reference":
        return reference
    # Numba is slow to import, so it waits for the first call.
    import lgkernels.backends.cpu as cpu

    return cpu


def _check_name(name: str, source: str) -> None:
    if name not in _NAMES:
        raise ValueError(f"{source} names the unknown back end {name!r}: choose {' or '.join(_NAMES)}")
