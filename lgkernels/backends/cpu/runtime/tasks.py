"""An op's rows, cut into tasks for several threads. The kernel starts those threads itself.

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


class Task(NamedTuple):
    """One thread's share of the rows. It is every kernel's first argument."""

    number: int  # of this task. Minus the number of threads stands for all tasks.
    tasks: int
    rows: int
    grain: int  # a task begins at a multiple of this

    @property
    def longest(self) -> int:
        """The rows of the longest task."""
        return -(-self.rows // self.grain // self.tasks) * self.grain


def tasks_for(rows: int, cost: int) -> int:
    """How many tasks pay off, if each row costs about `cost` matrix products."""
    return max(1, min(rows * cost // _PRODUCTS_PER_THREAD, torch.get_num_threads()))


def cut(rows: int, cost: int) -> Task:
    return Task(0, tasks_for(rows, cost), rows, 1)


def cut_lattices(rows: int, lattice: tuple[int, ...], tasks: int) -> Task:
    """Cut the rows into tasks of whole lattices, if that shares the work evenly."""
    volume = math.prod(lattice)
    lattices = rows // volume
    return Task(0, tasks, rows, volume if lattices % tasks == 0 or lattices >= 4 * tasks else 1)


def spread(kernel: Any, whole: Task, *arguments: Any, kind: Hashable = None) -> None:
    """Call `kernel(task, *arguments)` for every task. For `kind`, see `variant`."""
    kernel = kernel if kind is None else variant(kernel, kind, (whole, *arguments))
    if whole.tasks == 1:
        kernel(whole, *arguments)
    elif openmp.is_usable():
        # Asking for fewer threads than torch does would make OpenMP end the others.
        kernel(Task(-torch.get_num_threads(), *whole[1:]), *arguments)
    else:
        run_tasks(lambda number: kernel(Task(number, *whole[1:]), *arguments), whole.tasks)


def _member(kernel: Any, arguments: Any) -> Any:
    """What each of OpenMP's threads runs. There may be fewer of them than tasks."""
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
def fork(builder: Any, task: Task) -> tuple[Any, Any]:
    """A kernel's first statement, which gives the start and the stop of its rows.

    Given all tasks, the kernel calls itself for each, and returns from here.
    """
    kernel, word = builder.function, ir.IntType(32)
    if len(kernel.args) > _NUMBER:  # not in the trial that finds the result's type
        with builder.if_then(builder.icmp_signed("<", task.number, INT(0))):
            arguments = cgutils.alloca_once_value(builder, cgutils.make_anonymous_struct(builder, kernel.args))
            pointers = map(
                partial(builder.bitcast, typ=cgutils.voidptr_t), (_member(kernel, arguments.type), arguments)
            )
            threads = builder.trunc(builder.neg(task.number), word)
            call_llvm(builder, openmp.PARALLEL, ir.VoidType(), [*pointers, threads, word(0)])
            builder.ret(word(0))
    return rows_of.function(builder, task)


@macro
def rows_of(builder: Any, task: Task) -> tuple[Any, Any]:
    grains = builder.sdiv(task.rows, task.grain)
    start, stop = (builder.mul(grains, each) for each in (task.number, builder.add(task.number, INT(1))))
    return tuple(builder.mul(builder.sdiv(each, task.tasks), task.grain) for each in (start, stop))
