"""Ops on single matrices, over any batch axes."""

from torch import Tensor

from lgkernels.groups import GROUPS, group_named
from lgkernels.ops import checks
from lgkernels.ops.binding import bind, empty_like_first

_expm = bind("expm", "Tensor a", empty_like_first)
_logm = bind("logm", "Tensor m", empty_like_first)
_matmul = bind("matmul", "Tensor a, Tensor b", empty_like_first)
_project = bind("project", "Tensor m, str group", empty_like_first)
_group_exp = bind("group_exp", "Tensor x", lambda x: x.new_empty((*x.shape[:-1], 2, 2), dtype=x.dtype.to_complex()))
_group_log = bind(
    "group_log",
    "Tensor u, str group",
    lambda u, group: u.new_empty((*u.shape[:-2], GROUPS[group].dimension), dtype=u.dtype.to_real()),
)


def expm(a: Tensor) -> Tensor:
    """The exponential of complex matrices `[..., 2, 2]`. It replaces `torch.linalg.matrix_exp`."""
    checks.matrices("a", a)
    return _expm(a)


def logm(m: Tensor) -> Tensor:
    """The principal logarithm of complex matrices `[..., 2, 2]`.

    A negative real eigenvalue gets +iπ. A matrix that is singular to rounding gives non-finite entries.
    """
    checks.matrices("m", m)
    return _logm(m)


def matmul(a: Tensor, b: Tensor) -> Tensor:
    """The product of complex matrices `[..., N, N]` with N = 1, 2 or 3, whose batch axes broadcast."""
    checks.matrices("a", a, sizes=checks.EVERY_SIZE)
    checks.matrices("b", b, like=a)
    return _matmul(*checks.broadcast("a", a, "b", b, 2))


def group_exp(x: Tensor) -> Tensor:
    """exp(i x·T) with T = (σ1, σ2, σ3, 1)/2, for real `x`: `[..., 4]` for U(2), `[..., 3]` for SU(2)."""
    checks.algebra("x", x)
    return _group_exp(x)


def group_log(u: Tensor, group: str) -> Tensor:
    """The shortest `x` with `group_exp(x) = u`: `[..., 4]` for "U2", `[..., 3]` for "SU2"."""
    checks.matrices("u", u)
    return _group_log(u, group_named(group).name)


def project(m: Tensor, group: str) -> Tensor:
    """The element of "U2" or "SU2" that is nearest to each matrix `[..., 2, 2]` in the Frobenius norm."""
    checks.matrices("m", m)
    return _project(m, group_named(group).name)
