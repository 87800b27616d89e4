"""Progress on standard error: a bar on a terminal, sparse lines in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import Any, TypeVar

from tqdm import tqdm

Advance = Callable[[int], object]
Batch = TypeVar("Batch", bound=Sized)

_BAR = {"bar_format": "{l_bar}{bar}| {elapsed}<{remaining}", "delay": 0.5}
_LINES = {"bar_format": "{desc}: {percentage:.0f}% after {elapsed}", "delay": 5, "mininterval": 10}


class _Bar(tqdm):
    # tqdm's monitor is a thread, which would be running when the user forks.
    monitor_interval = 0


class _Lines(_Bar):
    """A log gets whole lines, ever more rarely, and no carriage returns."""

    mininterval: float

    def display(self, msg: str | None = None, pos: Any = None) -> None:
        if msg is None and time.time() >= self.last_print_t + self.mininterval:
            print(self, file=self.fp, flush=True)
            self.mininterval = min(1.3 * self.mininterval, 600)

    def clear(self, nolock: bool = False) -> None:
        """A line that has been written stays."""


@contextmanager
def show_progress(label: str, total: int, enabled: bool) -> Iterator[Advance]:
    kind, style = (_Bar, _BAR) if sys.stderr and sys.stderr.isatty() else (_Lines, _LINES)
    with kind(desc=label, total=total, leave=False, miniters=1, disable=not (enabled and sys.stderr), **style) as bar:
        yield bar.update


def counted(batches: Iterable[Batch], advance: Advance) -> Iterator[Batch]:
    for batch in batches:
        yield batch
        advance(len(batch))


def say(line: str, enabled: bool = True) -> None:
    """Write a line without breaking a bar."""
    if enabled and sys.stderr:
        _Bar.write(line, sys.stderr)
