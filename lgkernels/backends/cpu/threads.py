"""Running kernels on as many threads as torch may use, alone or as a team that waits for one another."""

import ctypes
import os
import sys
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic

from lgkernels.backends.cpu.jit import inline, kernel, routine
from lgkernels.backends.cpu.lanes import call_llvm
from lgkernels.backends.cpu.memory import data_pointer

_ARRIVALS, _ABANDONED = 0, 1

if sys.platform == "win32":
    _yield = ctypes.windll.kernel32.SwitchToThread
else:
    _yield = ctypes.CDLL(None).sched_yield
binding.add_symbol("lgkernels_yield", ctypes.cast(_yield, ctypes.c_void_p).value)


class Team(NamedTuple):
    """One thread's view of those that share a piece of work."""

    rank: int
    size: int
    signals: np.ndarray


ALONE = Team(0, 1, np.zeros(2, np.int64))


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.size = 0
        self.executor: ThreadPoolExecutor | None = None

    def start(self, work: Callable[[Team], None], members: list[Team]) -> list[Any]:
        # Teams queue whole, or two of them could each hold half of the threads and wait for ever.
        with self.lock:
            if self.executor is None or self.size < len(members):
                self.size = len(members)
                self.executor = ThreadPoolExecutor(self.size, "lgkernels")
            return [self.executor.submit(work, member) for member in members]


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


def run_team(work: Callable[[Team], None], size: int) -> None:
    """Call `work` on `size` threads at once, this one included."""
    if size <= 1:
        return work(ALONE)
    signals = np.zeros(2, np.int64)

    def guarded(member: Team) -> None:
        try:
            work(member)
        except BaseException:
            signals[_ABANDONED] = 1
            raise

    others = []
    try:
        others = _pool.start(guarded, [Team(rank, size, signals) for rank in range(1, size)])
        work(Team(0, size, signals))
        for other in others:
            other.result()
    except BaseException:
        signals[_ABANDONED] = 1
        wait(others)
        raise


@inline
def share(team: Team, count: int) -> range:
    """This thread's part of `range(count)`."""
    return range(count * team.rank // team.size, count * (team.rank + 1) // team.size)


@intrinsic
def _fetch_add(typing: Any, array: Any, index: Any, amount: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = builder.gep(data_pointer(context, builder, array, values[0]), [values[1]])
        return builder.atomic_rmw("add", pointer, values[2], "seq_cst")

    return types.int64(array, types.intp, types.int64), emit


@intrinsic
def _yield_thread(typing: Any) -> Any:
    return types.int32(), lambda context, builder, *_: call_llvm(builder, "lgkernels_yield", ir.IntType(32), [])


@routine
def barrier(team: Team) -> None:
    """Wait until the whole team has come here."""
    if team.size > 1:
        complete = (_fetch_add(team.signals, _ARRIVALS, 1) // team.size + 1) * team.size
        while _fetch_add(team.signals, _ARRIVALS, 0) < complete and not _fetch_add(team.signals, _ABANDONED, 0):
            _yield_thread()


@kernel
def meet(team: Team) -> None:
    """`barrier`, for Python."""
    barrier(team)
