"""The maps of 3×3 matrices.

Torch's decompositions have no derivative at equal eigenvalues, which links have all the time. So they only find the
value, from detached numbers. An iteration that starts there then gives three derivatives.
"""

import math
from typing import Any

import torch
from torch import Tensor

from lgkernels._torch_internals import in_forward_mode
from lgkernels.backends.reference.algebra import from_algebra, to_algebra
from lgkernels.backends.reference.matrix import determinant, matmul, unit_like
from lgkernels.groups import Group

_ROOTS = 8
_BISECTIONS = 60


class _Exponential(torch.autograd.Function):
    """`matrix_exp` with a scaled backward pass. Torch's own loses a bit for each doubling of the incoming gradient."""

    generate_vmap_rule = True

    @staticmethod
    def forward(m: Tensor) -> Tensor:
        return torch.linalg.matrix_exp(m.contiguous())

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor], output: Tensor) -> None:
        ctx.save_for_backward(*inputs)

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> Tensor:
        """The upper right corner of exp [[m†, grad], [0, m†]]."""
        scale, size = _scaled(grad)[1].clamp(min=1), grad.shape[-1]
        dagger = ctx.saved_tensors[0].mH
        rows = torch.cat((dagger, grad / scale), -1), torch.cat((torch.zeros_like(dagger), dagger), -1)
        return _matrix_exp(torch.cat(rows, -2))[..., :size, size:] * scale


def _matrix_exp(m: Tensor) -> Tensor:
    return _Exponential.forward(m) if in_forward_mode() or torch.compiler.is_compiling() else _Exponential.apply(m)


def expm(m: Tensor) -> Tensor:
    """exp(s) · exp(m - s). Torch's series would cancel if all eigenvalues lay far left of zero."""
    # By Gershgorin's theorem no eigenvalue lies right of s, so a negative s lets neither factor overflow.
    fixed = m.detach()
    diagonal = fixed.diagonal(0, -2, -1)
    shift = (diagonal.real + (fixed.abs().sum(-1) - diagonal.abs())).amax(-1).clamp(max=0)[..., None, None]
    return shift.exp() * _matrix_exp(m - shift * unit_like(m))


def group_exp(x: Tensor) -> Tensor:
    return _matrix_exp(from_algebra(x))


def logm(m: Tensor) -> Tensor:
    m, scale = _scaled(m)
    q, t = _schur(m.detach())
    eigenvalues, eps = t.diagonal(0, -2, -1), torch.finfo(scale.dtype).eps
    # The eigenvalues of a triangular matrix are exact, however small.
    is_rounded = m.detach().tril(-1).abs().amax((-2, -1)) > 0
    is_singular = is_rounded & (torch.linalg.svdvals(_finite(t))[..., -1] < 8 * eps) | (eigenvalues == 0).any(-1)
    log = _log_around(m, q, t, _logs(eigenvalues)) + scale.log() * unit_like(m)
    return log * torch.where(is_singular, math.nan, 1)[..., None, None].to(scale.dtype)


def group_log(u: Tensor, group: Group) -> Tensor:
    u = project(u, group)
    q, t = _schur(u.detach())
    eigenvalues = t.diagonal(0, -2, -1)
    angles = _logs(eigenvalues).imag
    if group.is_special:
        # The principal ones may add up to ±2π. The outermost on that side then goes round the other way.
        turns = (angles.sum(-1, keepdim=True) / (2 * math.pi)).round()
        is_outermost = (turns * angles).argmax(-1, keepdim=True) == torch.arange(3, device=u.device)
        angles = angles - 2 * math.pi * turns * is_outermost
    # U itself has the sines of the angles. Adding only the rest keeps the digits of a small logarithm.
    value = u.detach() + matmul(q * 1j * (angles - eigenvalues.imag)[..., None, :], q.mH)
    return to_algebra(value + _variation(_log_around(u, q, torch.diag_embed(eigenvalues), 1j * angles, 3)), group)


def project(m: Tensor, group: Group) -> Tensor:
    m = _scaled(m)[0]
    start = u = _nearest(m.detach(), group)
    generators = from_algebra(torch.eye(group.dimension, dtype=m.real.dtype, device=m.device))
    # Newton's method for the maximum of Re Tr(U†m), with the curvature of the start: each step adds an order.
    k = matmul(start.mH, m.detach())[..., None, :, :]
    curvature = to_algebra(matmul(generators, k) + matmul(k.mH, generators), group) / 2
    (values, vectors), eps = _eigh(_finite(curvature)), torch.finfo(curvature.dtype).eps
    # The pseudo-inverse, without a product that autocast or TF32 would round.
    inverse = matmul(vectors * torch.where(values > eps * values[..., -1:], 1 / values, 0)[..., None, :], vectors.mT)
    for _ in range(3):
        x = (inverse * to_algebra(matmul(u.mH, m), group)[..., None, :]).sum(-1)
        # A step mends the start's rounding. A long one would come from a maximum that is not unique.
        turn = from_algebra(torch.where(x.abs().amax(-1, keepdim=True) < eps**0.5, x, _variation(x)))
        u = u + matmul(u, turn + matmul(turn, turn + matmul(turn, turn) / 3) / 2)
    return u


def _eigh(m: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh` in pieces, for on a GPU it takes a quarter of a megabyte of workspace for each matrix."""
    values, vectors = zip(*map(torch.linalg.eigh, m.reshape(-1, *m.shape[-2:]).split(2**12)), strict=True)
    return torch.cat(values).view(m.shape[:-1]), torch.cat(vectors).view(m.shape)


def _variation(x: Tensor) -> Tensor:
    """Zero, with the derivatives of x."""
    return x - x.detach()


def _finite(m: Tensor) -> Tensor:
    """Replace NaN, for which a decomposition would refuse the whole batch. `_variation` still passes it on."""
    return torch.where(m.isfinite(), m, 0)


def _scaled(m: Tensor) -> tuple[Tensor, Tensor]:
    """The matrix at about unit size, and its scale. That is a power of two, which rounds nothing."""
    largest = m.detach().abs().amax((-2, -1), keepdim=True)
    scale = largest.clamp(min=torch.finfo(largest.dtype).tiny).log2().round().clamp(max=1020 if m.itemsize > 8 else 124)
    return m * (-scale).exp2(), scale.exp2()


def _nearest(m: Tensor, group: Group) -> Tensor:
    left, sigma, right = torch.linalg.svd(_finite(m))
    if group.is_special:
        # The three share the determinant's angle, and at the best shares all σ sin φ are equal.
        delta = determinant(matmul(left, right)).angle()[..., None]
        ratios = sigma[..., 2:] / sigma[..., :2].clamp(min=torch.finfo(sigma.dtype).tiny)
        last = torch.zeros_like(delta)
        for k in range(1, _BISECTIONS):
            trial = last + delta / 2**k
            total = trial + (ratios * trial.sin()).asin().sum(-1, keepdim=True)
            last = torch.where(total.abs() < delta.abs(), trial, last)
        others = (ratios * last.sin()).asin()
        left = left * torch.exp(-1j * torch.cat((others, delta - others.sum(-1, keepdim=True)), -1))[..., None, :]
    # Where m is off by rounding alone, one Newton step keeps the digits of its small entries.
    u, eps = matmul(left, right), torch.finfo(sigma.dtype).eps
    u = torch.where((u - m).abs().amax((-2, -1), keepdim=True) < eps**0.5 / 4, m, u)
    u = u - matmul(u, matmul(u.mH, u) - unit_like(u)) / 2
    return u * torch.exp(-1j / 3 * determinant(u).angle())[..., None, None] if group.is_special else u


def _schur(m: Tensor) -> tuple[Tensor, Tensor]:
    """A unitary Q and a triangular T with m = Q T Q†. Each eigenvector splits off one row."""
    unit = unit_like(m)
    mean = m.diagonal(0, -2, -1).mean(-1)[..., None, None] * unit
    # Near a multiple of the unit matrix, the rest keeps its own digits.
    mean = mean * (4 * (m - mean).abs().amax((-2, -1), keepdim=True) < mean.abs())
    q, t = unit, _finite(m - mean)
    for k in range(2):
        basis = torch.linalg.qr(torch.linalg.eig(t[..., k:, k:]).eigenvectors[..., :1], "complete").Q
        basis = torch.nn.functional.pad(basis, (k, 0, k, 0)) + k * unit[0] * unit
        q, t = matmul(q, basis), matmul(basis.mH, matmul(t, basis))
    return q, t.triu() + mean


def _logs(eigenvalues: Tensor) -> Tensor:
    """The eigenvalues' logarithms. One that lies below the cut by no more than its rounding counts as on it."""
    log = eigenvalues.log()
    return torch.where(log.imag < 16 * torch.finfo(log.real.dtype).eps - math.pi, log + 2j * math.pi, log)


def _log_around(m: Tensor, q: Tensor, t: Tensor, logs: Tensor, iterations: int = 11) -> Tensor:
    """The logarithm of m = Q T Q† whose eigenvalues have these `logs`: 2ᵏ times that of its 2ᵏ-th root.

    Three derivatives have up to eleven factors off the diagonal, or three if T is diagonal.
    """
    off_diagonal = t.triu(1) + matmul(q.mH, matmul(_variation(m), q))
    for k in range(1, _ROOTS + 1):
        roots = (logs / 2**k).exp()
        sums = roots[..., :, None] + roots[..., None, :]
        per_sum = 1 / torch.where(sums == 0, torch.finfo(sums.real.dtype).eps, sums)
        # (D + Y)² = D² + off_diagonal, and each iteration settles the terms with one more factor.
        y = off_diagonal * per_sum
        for _ in range(iterations - 1):
            y = (off_diagonal - matmul(y, y)) * per_sum
        off_diagonal = y
    y, total = off_diagonal + torch.diag_embed((logs / 2**_ROOTS).expm1()), torch.zeros_like(t)
    for k in range(20, 0, -1):
        total = matmul(y, unit_like(t) / k - total)
    return matmul(q, matmul(2**_ROOTS * total, q.mH))
