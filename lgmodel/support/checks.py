"""Checks of the settings that every entry point shares."""

import math
import operator
import re
import secrets
from collections.abc import Sequence
from typing import Any

import torch

from lgkernels.chains import default_device

_LARGEST_COUNT = 10**9
_LARGEST_BETA = 10**6
_MOST_DIMS = 10


def number(name: str, value: Any, *, positive: bool = False) -> float:
    try:
        if isinstance(value, bool | str):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError):
        raise TypeError(f"{name} is {value!r}, but must be a number") from None
    if not 0 <= result < math.inf or (positive and result == 0):
        raise ValueError(f"{name} is {value}, but must be finite and {'positive' if positive else 'not negative'}")
    return result


def beta(value: Any) -> float:
    """Check the coupling of a theory that is to be sampled."""
    if (result := number("beta", value)) > _LARGEST_BETA:
        raise ValueError(f"beta is {value}, but must be at most {_LARGEST_BETA:,}")
    return result


def integer(name: str, value: Any, lowest: int = 1, highest: int = _LARGEST_COUNT) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} is {value!r}, but must be an integer")
    if value < lowest:
        raise ValueError(f"{name} is {value}, but must be at least {lowest}")
    if value > highest:
        raise ValueError(f"{name} is {value}, but must be at most {highest:,}")
    return operator.index(value)


def lattice(value: Sequence[int] | str) -> tuple[int, ...]:
    try:
        parts = map(int, re.split("[xX×,]", value)) if isinstance(value, str) else map(operator.index, value)
        extents = tuple(parts)
    except (TypeError, ValueError):
        raise ValueError(f"lattice is {value!r}, but needs whole extents, such as 16x16 or (16, 16)") from None
    if len(extents) < 2:
        raise ValueError(f"lattice is {value!r}, but needs two extents or more, such as 16x16 or 4x4x4x8")
    if len(extents) > _MOST_DIMS:
        raise ValueError(f"lattice is {value!r}, but may have at most {_MOST_DIMS} extents")
    if min(extents) < 2:
        raise ValueError(f"lattice is {value!r}, but every extent must be at least 2")
    if math.prod(extents) * len(extents) > 2**32:
        raise ValueError(f"lattice is {value!r}, which is too large for memory and the noise counter's 2³² links")
    return extents


def lattice_name(extents: Sequence[int]) -> str:
    return "x".join(map(str, extents))


def function_name(function: object) -> str:
    """The name of a function, a `partial` or an object that can be called."""
    return getattr(getattr(function, "func", function), "__name__", type(function).__name__)


def switch(name: str, value: Any) -> None:
    if value not in (True, False):
        raise TypeError(f"{name} is {value!r}, but must be True or False")


def seed(value: int | None) -> int:
    """The seed, or a fresh one."""
    if value is None:
        return secrets.randbits(48)
    return integer("seed", value, lowest=0, highest=2**64 - 1)


def dtype(value: torch.dtype) -> torch.dtype:
    """The links' dtype. A real one stands for the complex one of its precision."""
    if value not in (torch.complex64, torch.complex128, torch.float32, torch.float64):
        raise ValueError(f"dtype is {value!r}, but must be torch.complex64 or torch.complex128")
    return value.to_complex()


def device(value: torch.device | str | None) -> torch.device:
    chosen = default_device() if value is None else value
    try:
        # Filling it starts a kernel, which fails on a card that this torch was not built for.
        return torch.zeros(1, device=chosen).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        remedy = "choose another, such as cpu"
        if str(chosen).startswith("cuda"):
            cause, remedy = _gpu_trouble(cause)
        raise ValueError(f"device {str(chosen)!r} cannot be used: {cause}: {remedy}") from None


def _gpu_trouble(cause: str) -> tuple[str, str]:
    """The cause and the remedy when a CUDA device cannot be used."""
    if not torch.backends.cuda.is_built():
        return f"torch {torch.__version__} is built without CUDA", "install a CUDA build, or use the device cpu"
    if not torch.cuda.is_available():
        return "torch finds no GPU", "check nvidia-smi and CUDA_VISIBLE_DEVICES, or use the device cpu"
    if "no kernel image" in cause:
        return f"torch {torch.__version__} is not built for this card", "install one that is, or use the device cpu"
    return cause, f"choose a free GPU up to cuda:{torch.cuda.device_count() - 1}, or use the device cpu"
