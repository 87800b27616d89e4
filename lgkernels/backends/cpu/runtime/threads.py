"""Running kernels on as many threads as torch may use, alone or as a team that waits for one another."""

import ctypes
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import binding, ir

from lgkernels.backends.cpu.runtime import openmp, own_threads
from lgkernels.backends.cpu.runtime.jit import inline, routine
from lgkernels.backends.cpu.simd.macros import Array, call_llvm, macro

_ARRIVALS, _ABANDONED, _CLAIMED = _SIGNALS = range(3)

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


def new_signals() -> np.ndarray:
    return np.zeros(len(_SIGNALS), np.int64)


def run_team(work: Callable[[Team], None], size: int) -> None:
    """Call `work` on up to `size` threads at once, this one included."""
    signals, errors = new_signals(), []
    if size <= 1:
        return work(Team(0, 1, signals))

    def abandon() -> None:
        signals[_ABANDONED] = 1

    def member(rank: int, present: int) -> None:
        try:
            if rank < size:
                work(Team(rank, min(size, present), signals))
        except BaseException as error:
            abandon()
            errors.append(error)

    if openmp.is_usable():
        openmp.run(member, abandon)
    else:
        own_threads.run(member, abandon, size)
    if errors:
        raise errors[0]


def run_tasks(task: Callable[[int], None], count: int) -> None:
    """Call `task(0)` to `task(count - 1)`, in parallel."""

    def take_tasks(team: Team) -> None:
        for number in range(team.rank, count, team.size):
            task(number)

    run_team(take_tasks, count)


@inline
def share(team: Team, count: int) -> range:
    """This thread's part of `range(count)`."""
    return range(count * team.rank // team.size, count * (team.rank + 1) // team.size)


@macro
def _fetch_add(builder: Any, signals: Array, index: Any, amount: Any) -> Any:
    return builder.atomic_rmw("add", builder.gep(signals.data, [index]), amount, "seq_cst")


@macro
def _swap_if(builder: Any, signals: Array, index: Any, old: Any, new: Any) -> Any:
    return builder.extract_value(builder.cmpxchg(builder.gep(signals.data, [index]), old, new, "seq_cst"), 1)


@inline
def claim(team: Team, item: int) -> bool:
    """Try to take an item for this team. Items must be tried in order from 0.

    Threads that work alone and share their signals each take the next free one, so a slow core holds up no other.
    """
    return team.size > 1 or _swap_if(team.signals, _CLAIMED, item, item + 1)


@macro
def _yield_thread(builder: Any) -> Any:
    return call_llvm(builder, "lgkernels_yield", ir.IntType(32), [])


@routine
def barrier(team: Team) -> None:
    """Wait until the whole team has come here."""
    if team.size > 1:
        complete = (_fetch_add(team.signals, _ARRIVALS, 1) // team.size + 1) * team.size
        while _fetch_add(team.signals, _ARRIVALS, 0) < complete and not _fetch_add(team.signals, _ABANDONED, 0):
            _yield_thread()
