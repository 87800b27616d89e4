"""The boundary phases of fermions."""

from collections.abc import Sequence

import torch
from torch import Tensor

# Each direction's real and imaginary part in turn, since an operator's schema has no list of complex numbers.
Phases = Sequence[float]


def antiperiodic(dims: int) -> Phases:
    """Periodic in space, and antiperiodic in time."""
    return [1.0, 0.0] * (dims - 1) + [-1.0, 0.0]


def times_phases(links: Tensor, phases: Phases, conjugate: bool = False) -> Tensor:
    """Multiply the links that cross the boundary by their phases, in place."""
    dims = links.shape[-3]
    for mu in range(dims):
        if (phase := complex(phases[2 * mu], phases[2 * mu + 1])) != 1:
            links.select(mu - dims - 3, -1).select(-3, mu).mul_(phase.conjugate() if conjugate else phase)
    return links


def with_phases(links: Tensor, phases: Phases, dtype: torch.dtype | None = None) -> Tensor:
    """The links on which fermions are periodic: a copy, unless they already are."""
    if list(phases) == [1, 0] * links.shape[-3]:
        return links.to(dtype or links.dtype).resolve_conj().resolve_neg().contiguous()
    return times_phases(links.to(dtype or links.dtype, memory_format=torch.contiguous_format, copy=True), phases)
