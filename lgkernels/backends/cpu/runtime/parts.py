"""An op's kernel on several threads, each with a part of the rows. The kernel starts them itself.

Threads that Python started would queue for the GIL, which takes longer than a small op.
"""

import math
from collections.abc import Hashable
from functools import partial
from typing import Any, NamedTuple

import torch
from llvmlite import ir
from numba.core import cgutils

from lgkernels.backends.cpu.runtime import openmp
from lgkernels.backends.cpu.runtime.jit import variant
from lgkernels.backends.cpu.runtime.threads import run_tasks
from lgkernels.backends.cpu.simd.macros import INT, call_llvm, macro

# A thread pays for its start after about this many 2×2 products.
_PRODUCTS_PER_THREAD = 8_000
# In LLVM, a kernel's arguments follow its result and its exception.
_NUMBER = 2


class Part(NamedTuple):
    """A kernel's first argument."""

    number: int  # or minus the number of threads, for all parts
    parts: int
    rows: int
    grain: int  # a part begins at a multiple of this

    @property
    def longest(self) -> int:
        """The rows of the longest part."""
        return -(-self.rows // self.grain // self.parts) * self.grain


def parts_for(rows: int, cost: int) -> int:
    """Each row costs about so many matrix products."""
    return max(1, min(rows * cost // _PRODUCTS_PER_THREAD, torch.get_num_threads()))


def cut(rows: int, cost: int) -> Part:
    return Part(0, parts_for(rows, cost), rows, 1)


def cut_lattices(rows: int, lattice: tuple[int, ...], parts: int) -> Part:
    """Into whole lattices, if that is fair to the threads."""
    volume = math.prod(lattice)
    lattices = rows // volume
    return Part(0, parts, rows, volume if lattices % parts == 0 or lattices >= 4 * parts else 1)


def spread(kernel: Any, whole: Part, *arguments: Any, kind: Hashable = None) -> None:
    """Call `kernel(part, *arguments)` for every part. For `kind`, see `variant`."""
    kernel = kernel if kind is None else variant(kernel, kind, (whole, *arguments))
    if whole.parts == 1:
        kernel(whole, *arguments)
    elif openmp.is_usable():
        # For why it is not the number of parts, see `openmp.run`.
        kernel(Part(-torch.get_num_threads(), *whole[1:]), *arguments)
    else:
        run_tasks(lambda number: kernel(Part(number, *whole[1:]), *arguments), whole.parts)


def _member(kernel: Any, arguments: Any) -> Any:
    """What each of OpenMP's threads runs. There may be fewer of them than parts."""
    member = ir.Function(kernel.module, ir.FunctionType(ir.VoidType(), [arguments]), f"{kernel.name}.member")
    member.linkage = "internal"
    builder = ir.IRBuilder(member.append_basic_block())
    values = cgutils.unpack_tuple(builder, builder.load(member.args[0]))
    rank, size = (builder.sext(call_llvm(builder, name, ir.IntType(32), []), INT) for name in openmp.RANK_AND_SIZE)
    with cgutils.for_range_slice(builder, rank, values[_NUMBER + 1], size) as (number, _):
        builder.call(kernel, [*values[:_NUMBER], number, *values[_NUMBER + 1 :]], attrs=["noinline"])
    builder.ret_void()
    return member


@macro
def fork(builder: Any, part: Part) -> tuple[Any, Any]:
    """A kernel's first statement, which gives the start and the stop of its rows.

    Given all parts, the kernel calls itself for each, and returns from here.
    """
    kernel, word = builder.function, ir.IntType(32)
    if len(kernel.args) > _NUMBER:  # not in the trial that finds the result's type
        with builder.if_then(builder.icmp_signed("<", part.number, INT(0))):
            arguments = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, kernel.args))
            pointers = map(
                partial(builder.bitcast, typ=cgutils.voidptr_t), (_member(kernel, arguments.type), arguments)
            )
            threads = builder.trunc(builder.neg(part.number), word)
            call_llvm(builder, openmp.PARALLEL, ir.VoidType(), [*pointers, threads, word(0)])
            builder.ret(word(0))
    return rows_of.function(builder, part)


@macro
def rows_of(builder: Any, part: Part) -> tuple[Any, Any]:
    grains = builder.sdiv(part.rows, part.grain)
    start, stop = (builder.mul(grains, each) for each in (part.number, builder.add(part.number, INT(1))))
    return tuple(builder.mul(builder.sdiv(each, part.parts), part.grain) for each in (start, stop))
