"""The maps of 1×1 matrices."""

import math

import torch
from torch import Tensor

from lgkernels.groups import Group


def expm(m: Tensor) -> Tensor:
    return m.exp()


def logm(m: Tensor) -> Tensor:
    """The logarithm, with +iπ on the cut whatever the sign of the zero."""
    log = torch.log(m)
    return torch.where((m.imag == 0) & (log.imag < 0), log + 2j * math.pi, log)


def group_exp(x: Tensor) -> Tensor:
    return torch.complex(x.cos(), x.sin())[..., None]


def group_log(u: Tensor, group: Group) -> Tensor:
    return logm(torch.where(u == 0, 1, u)).imag[..., 0].contiguous()


def project(m: Tensor, group: Group) -> Tensor:
    return group_exp(group_log(m, group))
