"""From torch tensors to the arguments of kernels."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import Dual, item_length, numbers_and_constants
from lgkernels.backends.cpu.runtime.huge_pages import ask_for_huge_pages
from lgkernels.backends.cpu.simd.fields import DualField, Field, zero_item
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.tracing.records import Formula

# From this size on, an allocation is often fresh from the system.
_FRESH_BYTES = 2**22

REALS = {
    torch.complex64: np.float32,
    torch.complex128: np.float64,
    torch.float32: np.float32,
    torch.float64: np.float64,
}

_ON_THE_CPU = torch.empty(0, device="cpu")

static = cache(Static)


def field_of(tensor: Tensor, channels: int = 1) -> Any:
    """A tensor as a kernel's argument. It must be `plain`, and outlive the call."""
    field = Field(tensor.data_ptr(), channels, zero_item(REALS[tensor.dtype], item_length(tensor)))
    return DualField(*field, field.address + tensor.nbytes // 2) if isinstance(tensor, Dual) else field


def numbers_of(tensor: Tensor, channels: int = 1) -> Field:
    """As `field_of`, with each real as an item."""
    return Field(tensor.data_ptr(), channels, zero_item(REALS[tensor.dtype], 1))


def with_settings(formula: Formula, settings: tuple[Any, ...]) -> tuple[Static, tuple[float, ...]]:
    """The formula with its constant, as `apply` takes them, and its numbers."""
    numbers, constants = numbers_and_constants(settings)
    return static((formula.__name__, *constants)), tuple(map(float, numbers))


def empty(shape: Sequence[int], dtype: torch.dtype, like: Tensor = _ON_THE_CPU) -> Tensor:
    tensor = like.new_empty(size=shape, dtype=dtype)
    if tensor.nbytes >= _FRESH_BYTES:
        ask_for_huge_pages(tensor.data_ptr(), tensor.nbytes)
    return tensor
