"""Between matrices and the coefficients of the generators T."""

import torch
from torch import Tensor

from lgkernels.backends.reference.matrix import trace, unit_like
from lgkernels.groups import GROUPS, Group, group_of_algebra

# Sums of real multiples, by group. Unlike a matrix product, no setting of torch lowers their precision.
Terms = list[list[tuple[int, float]]]


def _terms(group: Group) -> tuple[Terms, Terms]:
    """Which reals of a matrix each iT has, and which iT each real has."""
    places = [(i, j) for i in range(group.size) for j in range(group.size)]
    entries = [[1j * T.get(place, 0) for place in places] for T in group.generators]
    rows = [[x for z in row for x in (z.real, z.imag)] for row in entries]
    return _nonzero(rows), _nonzero(list(map(list, zip(*rows, strict=True))))


def _nonzero(rows: list[list[float]]) -> Terms:
    return [[(k, x) for k, x in enumerate(row) if x] for row in rows]


_TERMS = {name: _terms(group) for name, group in GROUPS.items()}


def _combined(reals: Tensor, terms: Terms) -> Tensor:
    parts = reals.unbind(-1)
    sums = [[weight * parts[k] for k, weight in each] or [torch.zeros_like(parts[0])] for each in terms]
    return torch.stack([sum(others, first) for first, *others in sums], -1)


def to_algebra(m: Tensor, group: Group) -> Tensor:
    """The coefficients of (m - m†)/2i, which are Im Tr(T m) / Tr T²."""
    return _combined(torch.view_as_real(m.resolve_conj()).flatten(-3), _TERMS[group.name][0]) / group.norm


def from_algebra(x: Tensor) -> Tensor:
    """i x·T"""
    group = group_of_algebra(x.shape[-1])
    return torch.view_as_complex(_combined(x, _TERMS[group.name][1]).unflatten(-1, (group.size, group.size, 2)))


def algebra_matrix(x: Tensor, is_hermitian: bool) -> Tensor:
    # torch.compile fails on an argument that is a complex view of a real tensor.
    return -1j * from_algebra(x) if is_hermitian else from_algebra(x).clone()


def algebra_part(m: Tensor, is_hermitian: bool, group: Group) -> Tensor:
    return to_algebra(1j * m if is_hermitian else m, group)


def anti_hermitian_part(m: Tensor, group: Group) -> Tensor:
    """(m - m†)/2, without its trace for SU(N). Comments call it TA(m)."""
    part = (m - m.mH) / 2
    return part - trace(part)[..., None, None] / group.size * unit_like(m) if group.is_special else part
