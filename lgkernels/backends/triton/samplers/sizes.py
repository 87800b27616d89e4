"""The numbers that change from level to level. They lie on the device, so that one graph serves every level."""

from typing import Any, NamedTuple

import torch
import triton
import triton.language as tl


class Numbers(NamedTuple):
    """`Sizes` and the factor of the force or the score: floats on the host, and what `load_sizes` reads in a kernel."""

    step: Any
    beta: Any
    allowance: Any
    strength: Any


class SizesOnDevice:
    """`Numbers`, followed by the modulation of each hidden channel."""

    def __init__(self, hidden: int, dtype: torch.dtype, device: torch.device) -> None:
        self.numbers = torch.empty(len(Numbers._fields) + 3 * hidden, dtype=dtype, device=device)
        self.modulation = self.numbers[len(Numbers._fields) :]
        self._values: list[float] = []

    def set(self, sizes: Numbers, modulation: list[float]) -> None:
        if (values := [*sizes, *modulation]) != self._values:
            # The driver takes its own copy of so few bytes, and does not wait for the device.
            self.numbers.copy_(torch.tensor(values, dtype=self.numbers.dtype, device="cpu"), non_blocking=True)
            self._values = values


@triton.jit
def load_sizes(numbers: tl.tensor) -> Numbers:
    """The compiler drops the loads that a kernel leaves unused."""
    return Numbers(*[tl.load(numbers + k) for k in (0, 1, 2, 3)])
