"""Ops on single matrices, over any batch axes. N is 1, 2 or 3."""

from typing import Any

from torch import Tensor

from lgkernels.groups import group_of_algebra
from lgkernels.ops import checks
from lgkernels.ops.binding import bind, empty_algebra, empty_like_first


def _empty_matrices(x: Tensor, *_: Any) -> Tensor:
    return x.new_empty((*x.shape[:-1], *[group_of_algebra(x.shape[-1]).size] * 2), dtype=x.dtype.to_complex())


_expm = bind("expm", "Tensor a", empty_like_first)
_logm = bind("logm", "Tensor m", empty_like_first)
_matmul = bind("matmul", "Tensor a, Tensor b", empty_like_first, is_selective=True)
_trace = bind("trace", "Tensor m", lambda m: m.new_empty(m.shape[:-2]), is_linear=True)
_project = bind("project", "Tensor m, str group", empty_like_first)
_group_exp = bind("group_exp", "Tensor x", _empty_matrices)
_group_log = bind("group_log", "Tensor u, str group", empty_algebra)
unchecked_algebra_matrix = bind("algebra_matrix", "Tensor x, bool is_hermitian", _empty_matrices, is_linear=True)
unchecked_algebra_part = bind("algebra_part", "Tensor m, bool is_hermitian, str group", empty_algebra, is_linear=True)


def expm(a: Tensor) -> Tensor:
    """The exponential of complex matrices `[..., N, N]`. It replaces `torch.linalg.matrix_exp`.

    One that overflows has non-finite entries. At N = 3 the kernels also give those where the eigenvalues lie over
    about 10⁷ apart, or 10¹⁶ in double precision, since rounding would leave no digit.
    """
    checks.matrices("a", a)
    return _expm(a)


def logm(m: Tensor) -> Tensor:
    """The principal logarithm of complex matrices `[..., N, N]`.

    A negative real eigenvalue gets +iπ, though at N = 3 rounding may move it off the cut unless the matrix is
    unitary. A matrix that is singular to rounding gives non-finite entries.
    """
    checks.matrices("m", m)
    return _logm(m)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """The product of complex matrices `[..., N, N]`, whose batch axes broadcast. Views such as `.mH` are not copied."""
    checks.matrices("a", a)
    checks.matrices("b", b, like=a)
    return _matmul(*checks.broadcast("a", a, "b", b, 2))


def trace(m: Tensor) -> Tensor:
    """The complex trace of matrices `[..., N, N]`."""
    checks.matrices("m", m)
    return _trace(m)


def group_exp(x: Tensor) -> Tensor:
    """exp(i x·T) for real `x`, whose last axis tells the group: 1, 3, 4, 8 or 9 for U1, SU2, U2, SU3 or U3.

    T is σ/2 or Gell-Mann's λ/2, followed by 1/√(2N) for U(2) and U(3). For U(1), T = 1.
    """
    checks.algebra("x", x)
    return _group_exp(x)


def group_log(u: Tensor, group: str) -> Tensor:
    """The shortest `x` with `group_exp(x) = u`. A matrix outside the group is projected first."""
    checks.matrices("u", u)
    return _group_log(u, checks.group(group, "u", u))


def project(m: Tensor, group: str) -> Tensor:
    """The element of the group that is nearest to each matrix `[..., N, N]` in the Frobenius norm."""
    checks.matrices("m", m)
    return _project(m, checks.group(group, "m", m))
