"""Maps between the algebra, SU(2) or U(2), and general matrices. A quaternion (s, v) stands for s + i v·σ."""

import math

import torch
from torch import Tensor

from lgkernels.backends.reference.matrix import determinant
from lgkernels.backends.reference.size2.functions import ATANHC, COSH, SINHC, entries, from_entries, series
from lgkernels.groups import Group


def from_quaternion(s: Tensor, v: Tensor) -> Tensor:
    x, y, z = v.unbind(-1)
    return from_entries(torch.complex(s, z), torch.complex(y, x), torch.complex(-y, x), torch.complex(s, -z))


def to_quaternion(m: Tensor) -> tuple[Tensor, Tensor]:
    a, b, c, d = entries(m)
    return (a + d).real / 2, torch.stack(((b + c).imag, (b - c).real, (a - d).imag), -1) / 2


def with_phase(m: Tensor, angle: Tensor) -> Tensor:
    return torch.complex(angle.cos(), angle.sin())[..., None, None] * m


def group_exp(x: Tensor) -> Tensor:
    v = x[..., :3] / 2
    square = (v * v).sum(-1)
    small = square < 0.01
    z, angle = -torch.where(small, square, 0), torch.where(small, 1, square).sqrt()
    cos = torch.where(small, series(z, COSH[:7]), angle.cos())
    sinc = torch.where(small, series(z, SINHC[:7]), angle.sin() / angle)
    u = from_quaternion(cos, sinc[..., None] * v)
    return with_phase(u, x[..., 3] / 2) if x.shape[-1] == 4 else u


def group_log(u: Tensor, group: Group) -> Tensor:
    if group.is_special:
        return _quaternion_log(*to_quaternion(u))
    phase = _half_phase(u)
    s, v = to_quaternion(with_phase(u, -phase))
    # The same matrix is e^(i(φ ± π))·(-s, -v). Take the form with both eigenphases in (-π, π].
    to_antipode = torch.atan2(torch.linalg.vector_norm(v.detach(), dim=-1), -s.detach())
    flip = (to_antipode < phase) | (to_antipode <= -phase)
    phase = torch.where(flip, torch.where(phase > 0, phase - math.pi, phase + math.pi), phase)
    x = _quaternion_log(torch.where(flip, -s, s), torch.where(flip[..., None], -v, v))
    return torch.cat((x, 2 * phase[..., None]), -1)


def project(m: Tensor, group: Group) -> Tensor:
    largest = m.detach().abs().amax((-2, -1), keepdim=True)
    m = m / largest.clamp(min=torch.finfo(largest.dtype).tiny)
    if group.is_special:
        return _normalize(*to_quaternion(m))
    phase = _half_phase(m)
    return with_phase(_normalize(*to_quaternion(with_phase(m, -phase))), phase)


def _half_phase(m: Tensor) -> Tensor:
    det = determinant(m)
    det = torch.where(det == 0, 1, det)
    return torch.atan2(det.imag, det.real) / 2


def _normalize(s: Tensor, v: Tensor) -> Tensor:
    # Every element is equally near to zero: take the unit matrix.
    s = torch.where(s * s + (v * v).sum(-1) == 0, 1, s)
    scale = torch.rsqrt(s * s + (v * v).sum(-1))
    return from_quaternion(s * scale, v * scale[..., None])


def _quaternion_log(s: Tensor, v: Tensor) -> Tensor:
    # At -1 every axis serves: take the third.
    antipode = ((v * v).sum(-1) < torch.finfo(s.dtype).tiny) & (s <= 0)
    v = torch.cat((v[..., :2], v[..., 2:] + antipode[..., None].to(s.dtype) * 1e-18), -1)
    square = (v * v).sum(-1)
    small = (100 * square < s * s) & (s > 0)
    cos, sin = torch.where(small, s, 1), torch.where(small, 1, square).sqrt()
    near = series(-torch.where(small, square, 0) / (cos * cos), ATANHC[:10]) / cos
    return 2 * torch.where(small, near, torch.atan2(sin, s) / sin)[..., None] * v
