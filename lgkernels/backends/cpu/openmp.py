"""Running short, independent tasks on torch's own OpenMP threads.

Between torch calls those threads spin. Ours would have to be woken, and then compete with them for cores.
"""

import ctypes
import os
from collections.abc import Callable

import torch

from lgkernels.backends import IMPORTING_PROCESS
from lgkernels.backends.cpu.threads import run_team

_Region = ctypes.CFUNCTYPE(None, ctypes.py_object)
_call = _Region(lambda function: function())

try:
    _parallel = ctypes.CDLL(torch._C.__file__).GOMP_parallel
    _parallel.argtypes, _parallel.restype = (_Region, ctypes.py_object, ctypes.c_uint, ctypes.c_uint), None
    _available = True
except (OSError, AttributeError):
    _available = False


def run_tasks(task: Callable[[int], None], count: int) -> None:
    """Call `task(0)` to `task(count - 1)`, in parallel."""
    if count == 1:
        return task(0)
    # OpenMP's threads do not survive a fork.
    if not _available or os.getpid() != IMPORTING_PROCESS:
        return run_team(lambda team: task(team.rank), count)
    numbers, errors = iter(range(count)), []

    def take_tasks() -> None:
        try:
            for number in numbers:
                task(number)
        except BaseException as error:
            errors.append(error)

    # Asking for fewer threads than torch does would make OpenMP end the others, and start them again later.
    _parallel(_call, take_tasks, torch.get_num_threads(), 0)
    if errors:
        raise errors[0]
