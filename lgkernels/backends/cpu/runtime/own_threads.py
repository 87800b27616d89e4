"""Threads of our own, for where torch's cannot be borrowed."""

import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait


class _Pool:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.size = 0
        self.executor: ThreadPoolExecutor | None = None

    def start(self, member: Callable[[int, int], None], size: int) -> list[Future[None]]:
        # Teams queue whole, or two of them could each hold half of the threads and wait for ever.
        with self.lock:
            if self.executor is None or self.size < size:
                self.size = size
                self.executor = ThreadPoolExecutor(size - 1, "lgkernels")
            return [self.executor.submit(member, rank, size) for rank in range(1, size)]


_pool = _Pool()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=lambda: _Pool.__init__(_pool))


def run(member: Callable[[int, int], None], abandon: Callable[[], None], size: int) -> None:
    """As `openmp.run`, on `size` threads."""
    others = []
    try:
        others = _pool.start(member, size)
        member(0, size)
        wait(others)
    except BaseException:
        abandon()
        wait(others)
        raise
