"""Sums and choices over whole lattices. With torch's own kernels, these would take much of a small op's time."""

from typing import Any

from numba.core import cgutils
from torch import Tensor

from lgkernels.backends.compiled.arguments import plain
from lgkernels.backends.cpu.runtime.jit import kernel
from lgkernels.backends.cpu.runtime.launch import empty, numbers_of
from lgkernels.backends.cpu.runtime.tasks import Task, cut, fork, spread
from lgkernels.backends.cpu.simd.fields import Field, numbers, store_number
from lgkernels.backends.cpu.simd.macros import macro

# Adding this many terms, or copying this many bytes, takes about as long as one matrix product.
_TERMS_PER_PRODUCT, _BYTES_PER_PRODUCT = 8, 64


@kernel
def _sums(task: Task, terms: Field, factor: float, out: Field) -> None:
    start, stop = fork(task)
    for lattice in range(start, stop):
        # Four sums need not wait for one another.
        a = b = c = d = 0.0
        for k in range(0, terms.channels - 3, 4):
            a, b = a + numbers(terms, lattice, k)[0], b + numbers(terms, lattice, k + 1)[0]
            c, d = c + numbers(terms, lattice, k + 2)[0], d + numbers(terms, lattice, k + 3)[0]
        for k in range(terms.channels & -4, terms.channels):
            a += numbers(terms, lattice, k)[0]
        store_number(out, lattice, factor * (a + b + c + d))


def lattice_sums(terms: Tensor, batch_axes: int, factor: float) -> Tensor:
    terms, out, count = plain(terms), empty(terms.shape[:batch_axes], terms.dtype), terms.shape[batch_axes:].numel()
    spread(_sums, cut(out.numel(), count // _TERMS_PER_PRODUCT), numbers_of(terms, count), factor, numbers_of(out))
    return out


@macro
def _copy(builder: Any, source: Any, target: Any, size: Any) -> None:
    cgutils.raw_memcpy(builder, *(builder.inttoptr(each, cgutils.voidptr_t) for each in (target, source)), size, 1)


@kernel
def _choose(task: Task, flags: Field, new: int, old: int, out: int, size: int) -> None:
    start, stop = fork(task)
    for lattice in range(start, stop):
        _copy((new if numbers(flags, lattice, 0)[0] else old) + lattice * size, out + lattice * size, size)


def choose_lattices(flags: Tensor, new: Tensor, old: Tensor) -> Tensor:
    (flags, new, old), out = map(plain, (flags, new, old)), empty(new.shape, new.dtype)
    size, addresses = new.shape[flags.ndim :].numel() * new.itemsize, (each.data_ptr() for each in (new, old, out))
    spread(_choose, cut(flags.numel(), size // _BYTES_PER_PRODUCT), numbers_of(flags), *addresses, size)
    return out
