"""The exponential and the logarithm of 2×2 matrices.

Close eigenvalues take a power series, which is smooth where the closed form is 0/0. Each branch gets
harmless input where the other is chosen, so that no NaN reaches a derivative of any order.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from lgkernels.backends.reference.size1 import logm as principal_log

Entries = tuple[Tensor, Tensor, Tensor, Tensor]

COSH = [1 / math.factorial(2 * k) for k in range(11)]  # cosh √z
SINHC = [1 / math.factorial(2 * k + 1) for k in range(11)]  # sinh √z / √z
ATANHC = [1 / (2 * k + 1) for k in range(16)]  # atanh √z / √z


def entries(m: Tensor) -> Entries:
    return m[..., 0, 0], m[..., 0, 1], m[..., 1, 0], m[..., 1, 1]


def from_entries(a: Tensor, b: Tensor, c: Tensor, d: Tensor) -> Tensor:
    return torch.stack((a, b, c, d), -1).unflatten(-1, (2, 2))


def series(z: Tensor, coefficients: Sequence[float]) -> Tensor:
    total = coefficients[-1] * z + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * z + coefficient
    return total


def expm(m: Tensor) -> Tensor:
    a, b, c, d = entries(m)
    mean, half = a / 2 + d / 2, a / 2 - d / 2
    scale = _size(half, b, c).clamp(min=1)
    z = (half / scale) * (half / scale) + (b / scale) * (c / scale)
    near = z.detach().abs().sqrt() * scale < 1

    gap, shift = _split(half / scale, b / scale, c / scale, torch.where(near, 1, z))
    gap, shift = gap * scale, shift * scale
    first, second = torch.where(near, mean, a + shift), torch.where(near, mean, d - shift)
    # An eigenvalue's exponential may overflow although no entry of the result does.
    limit = math.log(torch.finfo(scale.dtype).max) - 8
    headroom = 16 * (torch.maximum(first.real, second.real) > limit).to(scale.dtype)
    first, second = torch.exp(first - headroom), torch.exp(second - headroom)

    z = torch.where(near, z, 0) * scale * scale
    slope = torch.where(near, first * series(z, SINHC), (first - second) / gap)
    even = torch.where(near, series(z, COSH), 1)
    odd = slope * torch.where(near, half, -shift)
    result = from_entries(first * even + odd, slope * b, slope * c, second * even - odd)
    return result * torch.exp(headroom)[..., None, None]


def logm(m: Tensor) -> Tensor:
    a, b, c, d = entries(m)
    scale = torch.maximum(_size(a, b, c), d.detach().abs())
    b, c = b / scale, c / scale
    mean, half = (a / scale + d / scale) / 2, (a / scale - d / scale) / 2
    z = half * half + b * c

    with torch.no_grad():
        shift = _split(half, b, c, z)[1] * scale
        across_cut = (principal_log(a + shift).imag - principal_log(d - shift).imag).abs() > math.pi
        near = (16 * z.abs() < mean.abs() ** 2) & ~across_cut
        singular = ((a / scale) * (d / scale) - b * c).abs() < 2 * torch.finfo(scale.dtype).eps * (b * c).abs()

    gap, shift = _split(half, b, c, torch.where(near, 1, z))
    first, second = (torch.where(near, a / 2 + d / 2, each) for each in (a + shift * scale, d - shift * scale))
    # A common power of four is taken out of the eigenvalues, or the difference of their logarithms would lose digits.
    exponent = (first.detach().abs().sqrt() * second.detach().abs().sqrt()).log2().div(2).trunc()
    # It is divided out in two steps, since its inverse may overflow.
    shrink = torch.exp2(-exponent)
    first, second = (principal_log(each * shrink * shrink) for each in (first, second))
    mean = torch.where(near, mean, 1)
    w = torch.where(near, z, 0) / (mean * mean)
    slope = torch.where(near, series(w, ATANHC) / mean, (first - second) / gap)
    slope = slope * torch.where(singular, math.nan, torch.ones_like(scale))
    even, odd = torch.log1p(-w) / 2 + math.log(4) * exponent, slope * torch.where(near, half, -shift)
    return from_entries(first + even + odd, slope * b, slope * c, second + even - odd)


def _size(diagonal: Tensor, b: Tensor, c: Tensor) -> Tensor:
    return torch.maximum(diagonal.detach().abs(), b.detach().abs().sqrt() * c.detach().abs().sqrt())


def _split(half: Tensor, b: Tensor, c: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
    """The gap between the eigenvalues a + shift and d - shift, and that shift, without cancellation."""
    root = torch.sqrt(z)
    root = torch.where((root * half.conj()).real < 0, -root, root)
    return 2 * root, b * c / torch.where(root + half == 0, 1, root + half)
