"""Tensors and settings, as kernels take them."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lgkernels.groups import Group


class Dual(Tensor):
    """A value and its first-order change, along a first axis of two. Kernels compute the changes of their results too.

    To torch that is one more batch axis, so any linear step between two kernels holds for both parts.
    """

    @staticmethod
    def of(value: Tensor, change: Tensor | None = None) -> Tensor:
        both = value.new_empty((2, *value.shape))
        both[0], both[1] = value, 0 if change is None else change
        return both.as_subclass(Dual)


def as_batch(tensor: Tensor) -> Tensor:
    return tensor.as_subclass(Tensor) if isinstance(tensor, Dual) else tensor


def change_in(dual: Tensor) -> Tensor:
    return as_batch(dual)[1]


def batch_start(tensor: Tensor) -> int:
    """The first axis that is not that of a `Dual`."""
    return int(isinstance(tensor, Dual))


class Packed(NamedTuple):
    """A field in the form in which a back end walks links. Only that back end's `along_paths` can read it."""

    like: Tensor  # of its shape, precision and device
    data: Any


Operand = Tensor | Packed


def like_of(operand: Operand) -> Tensor:
    return operand.like if isinstance(operand, Packed) else operand


def rows_per_output(sums: Operand, links: Tensor) -> int:
    """How many rows of `weighted_lines` belong to one output before the next begins: a whole lattice, or one site."""
    return math.prod(extents_of(links.shape)) if like_of(sums).ndim > links.ndim else 1


def plain(tensor: Tensor) -> Tensor:
    """The numbers as a kernel reads them: contiguous, and with no sign or conjugation left pending."""
    return tensor.resolve_conj().resolve_neg().contiguous()


def item_length(tensor: Tensor) -> int:
    """How many reals a matrix or an algebra element has."""
    shape = tensor.shape
    return 2 * shape[-2] * shape[-1] if tensor.is_complex() else shape[-1]


def item_count(tensor: Tensor) -> int:
    return tensor.shape[batch_start(tensor) : -2 if tensor.is_complex() else -1].numel()


def site_count(links: Tensor) -> int:
    """The number of sites in the whole batch."""
    return links.shape[batch_start(links) : -3].numel()


def extents_of(shape: torch.Size) -> tuple[int, ...]:
    """The lattice's extents, from the shape of its links."""
    return tuple(shape[-3 - shape[-3] : -3])


def numbers_and_constants(settings: tuple[Any, ...]) -> tuple[tuple[Any, ...], tuple[str, ...]]:
    """Split the settings. A kernel takes numbers as it runs, but is compiled for each string or group."""
    if settings and isinstance(last := settings[-1], Group | str):
        return settings[:-1], (last if isinstance(last, str) else last.name,)
    return settings, ()


class Strided(NamedTuple):
    """A view of matrices that a kernel reads in place, with no copy."""

    memory: Tensor  # plain, `[matrices, N, N]`
    axes: tuple[tuple[int, int], ...]  # the extent and the stride of each, from the innermost


def as_stored(m: Tensor) -> tuple[Tensor, str]:
    """The tensor without its lazy transposition or conjugation, and the letter of `lines.viewed` for those."""
    is_transposed, is_conjugate = m.stride(-2) == 1 and m.shape[-1] > 1, m.is_conj()
    m = m.mT if is_transposed else m
    return (m.conj() if is_conjugate else m).resolve_neg(), "NTCH"[is_transposed + 2 * is_conjugate]


def strided(m: Tensor) -> Strided:
    """Describe a view for a kernel. It is copied only if its matrices have gaps or overlap one another."""
    size = m.shape[-1]
    if (size > 1 and m.stride()[-2:] != (size, 1)) or any(stride % size**2 for stride in m.stride()[:-2]):
        m = m.clone(memory_format=torch.contiguous_format)
    axes = [(1, 1)]
    for extent, stride in zip(m.shape[-3::-1], (each // size**2 for each in m.stride()[-3::-1]), strict=True):
        inner, step = axes[-1]
        if inner == 1 or stride == inner * step:
            axes[-1] = inner * extent, stride if inner == 1 else step
        elif extent > 1:
            axes.append((extent, stride))
    span = 1 + sum((extent - 1) * stride for extent, stride in axes)
    return Strided(m.as_strided((span, size, size), (size**2, size, 1)), tuple(axes))
