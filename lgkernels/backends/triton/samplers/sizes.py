"""The numbers that change from level to level. They lie on the device, so that one graph serves every level."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.interface import Coupling


class Numbers(NamedTuple):
    """The numbers that all chains share: floats on the host, and what `load_sizes` reads in a kernel."""

    step: Any
    allowance: Any
    strength: Any  # of the score
    # The `push` of a leap that reads the copy 0, 1 or 2 of the links. The first reads 0, and the rest 1 and 2 in turn.
    first_push: Any
    odd_push: Any
    even_push: Any


_PUSHES = tl.constexpr(Numbers._fields.index("first_push"))


class SizesOnDevice:
    """`Numbers`, followed by the modulation of each hidden channel."""

    def __init__(self, hidden: int, dtype: torch.dtype, device: torch.device) -> None:
        with torch.inference_mode(False):
            self.numbers = torch.empty(len(Numbers._fields) + 3 * hidden, dtype=dtype, device=device)
        self.modulation = self.numbers[len(Numbers._fields) :]
        self._values: list[float] = []

    def set(self, sizes: Numbers, modulation: list[float]) -> None:
        if (values := [*sizes, *modulation]) != self._values:
            # The driver takes its own copy of so few bytes, and does not wait for the device.
            self.numbers.copy_(torch.tensor(values, dtype=self.numbers.dtype, device="cpu"), non_blocking=True)
            self._values = values


class PerChain:
    """A coupling for each chain. One number for all is written only when it changes."""

    def __init__(self, values: Tensor) -> None:
        self.values = values
        self._number: float | None = None

    def set(self, coupling: Coupling) -> None:
        if isinstance(coupling, Tensor):
            self.values.copy_(coupling)
            self._number = None
        elif coupling != self._number:
            self.values.fill_(coupling)
            self._number = coupling


@triton.jit
def load_sizes(numbers: tl.tensor) -> Numbers:
    """The compiler drops the loads that a kernel leaves unused."""
    return Numbers(*[tl.load(numbers + k) for k in (0, 1, 2, 3, 4, 5)])


@triton.jit
def load_push(numbers: tl.tensor, copy: tl.tensor) -> tl.tensor:
    """Computed in the kernel, it would make ptxas spill where a whole program is one launch."""
    return tl.load(numbers + _PUSHES + copy)
