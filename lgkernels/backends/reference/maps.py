"""Functions of one matrix, and the maps between the algebra, the group and general matrices. Each N has its own."""

import math
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.reference import size1, size2, size3
from lgkernels.backends.reference.size2.group import from_quaternion, with_phase
from lgkernels.groups import GROUPS, Group, group_of_algebra


def _maps_for(size: int) -> Any:
    return size1 if size == 1 else size2 if size == 2 else size3


def expm(m: Tensor) -> Tensor:
    return _maps_for(m.shape[-1]).expm(m)


def logm(m: Tensor) -> Tensor:
    return _maps_for(m.shape[-1]).logm(m)


def group_exp(x: Tensor) -> Tensor:
    return _maps_for(group_of_algebra(x.shape[-1]).size).group_exp(x)


def group_log(u: Tensor, group: Group) -> Tensor:
    return _maps_for(group.size).group_log(u, group)


def project(m: Tensor, group: Group) -> Tensor:
    return _maps_for(group.size).project(m, group)


def renormalized(u: Tensor, group: Group) -> Tensor:
    """Remove the rounding of an update. At N = 3, the method of Gram and Schmidt is much faster than `project`."""
    if group.size < 3:
        return project(u, group)
    rows: list[Tensor] = []
    for row in u.unbind(-2)[: 3 - group.is_special]:
        rest = row - sum(each * (each.conj() * row).sum(-1, keepdim=True) for each in rows)
        rows.append(rest * (rest.conj() * rest).real.sum(-1, keepdim=True).rsqrt())
    return torch.stack([*rows, torch.linalg.cross(*rows).conj()] if group.is_special else rows, -2)


def haar(normals: Tensor, turns: Tensor, group: Group) -> Tensor:
    """Haar-random elements, from normal numbers for N - 1 complex rows and a uniform one for the phase."""
    if group.size == 1:
        return size1.group_exp(2 * math.pi * turns[..., None])
    if group.size == 2:
        q = torch.nn.functional.normalize(normals, dim=-1)
        u = from_quaternion(q[..., 0], q[..., 1:])
    else:
        rows, special = torch.complex(normals[..., 0::2], normals[..., 1::2]).unflatten(-1, (2, 3)), GROUPS["SU3"]
        u = renormalized(renormalized(rows, special), special)
    return u if group.is_special else with_phase(u, 2 * math.pi * turns)
