"""How threads share blocks. Each takes whole blocks alone, and then all share the sites of those left over."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch

from lgkernels.backends.cpu.layout import SITES_BEYOND_THE_CACHE
from lgkernels.backends.cpu.runtime.tasks import Task, spread
from lgkernels.backends.cpu.runtime.threads import Team, new_signals, run_team

# Fewer sites than this do not pay for a thread's waiting.
_FEWEST_SITES_PER_MEMBER = 64


class Shares(NamedTuple):
    threads: int
    whole: int  # blocks that one thread takes alone
    left: int

    @property
    def tasks(self) -> int:
        """How many blocks are worked on at once."""
        return self.threads if self.whole else 1


def shares_of(blocks: int, sites: int) -> Shares:
    threads = torch.get_num_threads()
    if sites < threads * _FEWEST_SITES_PER_MEMBER:
        return Shares(min(blocks, threads), blocks, 0)
    left = blocks % threads if sites < threads * SITES_BEYOND_THE_CACHE else blocks
    return Shares(threads, blocks - left, left)


def spread_blocks(kernel: Callable[..., None], shares: Shares, *arguments: Any, kind: Hashable) -> None:
    """Call `kernel(task, team, first, *arguments)`, which must `fork`, and `claim` `task.rows` blocks from `first`.

    `task.number` tells apart the blocks that are worked on at once, and `task.number + team.rank` the threads.
    """

    def member(team: Team) -> None:
        spread(kernel, Task(0, 1, shares.left, 1), team, shares.whole, *arguments, kind=kind)

    if shares.whole:
        spread(kernel, Task(0, shares.tasks, shares.whole, 1), Team(0, 1, new_signals()), 0, *arguments, kind=kind)
    if shares.left:
        run_team(member, shares.threads)
