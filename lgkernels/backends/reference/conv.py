"""The bilinear convolution of L-CNNs."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from lgkernels._torch_internals import in_autocast
from lgkernels.backends.reference.matrix import unit_like
from lgkernels.backends.reference.transport import transport
from lgkernels.geometry.paths import stencil


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
    moved = [transport(links, field, path) for path in stencil(links.shape[-3], kernel_size)[1:]]
    # The weight may be for the first few channels on the left alone.
    left, right = _extended(field[..., : weight.shape[1] // 2, :, :]), _extended(torch.cat([field, *moved], -3))
    # The weights go first, as one real matrix product over the transported channels.
    with _without_autocast(weight.device.type):
        mixed = torch.einsum("lmn,...njk->...lmjk", weight, torch.stack((right.real, right.imag)))
    return torch.einsum("...mij,...lmjk->...lik", left, torch.complex(mixed[0], mixed[1])).contiguous()


def _without_autocast(device_type: str) -> AbstractContextManager[object]:
    """There are no complex numbers of half precision to go on with."""
    return torch.autocast(device_type, enabled=False) if in_autocast() else nullcontext()


def _extended(field: Tensor) -> Tensor:
    """The channels, their daggers and the unit matrix."""
    unit = unit_like(field).expand(*field.shape[:-3], 1, -1, -1)
    return torch.cat((field, field.mH, unit), -3)
