"""The bilinear convolution of L-CNNs."""

from contextlib import AbstractContextManager, nullcontext

import torch
from torch import Tensor

from lgkernels._torch_internals import in_autocast
from lgkernels.backends.reference.matrix import unit_like
from lgkernels.backends.reference.transport import transport
from lgkernels.geometry.paths import stencil


def bilinear_conv(links: Tensor, left: Tensor, right: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
    """The weight may lack the daggers of the left factors."""
    moved = [transport(links, right, path) for path in stencil(links.shape[-3], kernel_size)[1:]]
    left, right = _extended(left, weight.shape[1] > left.shape[-3] + 1), _extended(torch.cat([right, *moved], -3))
    # The weights go first, as one matrix product over the transported channels.
    with _without_autocast(weight.device.type):
        if weight.is_complex():
            mixed = torch.einsum("lmn,...njk->...lmjk", weight, right)
        else:
            mixed = torch.complex(*torch.einsum("lmn,...njk->...lmjk", weight, torch.stack((right.real, right.imag))))
    return torch.einsum("...mij,...lmjk->...lik", left, mixed).contiguous()


def _without_autocast(device_type: str) -> AbstractContextManager[object]:
    """There are no complex numbers of half precision to go on with."""
    return torch.autocast(device_type, enabled=False) if in_autocast() else nullcontext()


def _extended(field: Tensor, has_daggers: bool = True) -> Tensor:
    """The channels, their daggers and the unit matrix."""
    unit = unit_like(field).expand(*field.shape[:-3], 1, -1, -1)
    return torch.cat((field, field.mH, unit) if has_daggers else (field, unit), -3)
