"""Progress on standard error: a bar on a terminal, sparse lines in a log."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sized
from contextlib import contextmanager
from typing import TypeVar

Advance = Callable[[int], object]
Batch = TypeVar("Batch", bound=Sized)


@contextmanager
def show_progress(label: str, total: int, enabled: bool) -> Iterator[Advance]:
    if not enabled or sys.stderr is None:
        yield lambda amount: None
    elif sys.stderr.isatty():
        # Only a terminal needs it, so `make gpu-check` does not.
        from tqdm import tqdm

        layout = "{l_bar}{bar}| {elapsed}<{remaining}"
        with tqdm(desc=label, total=total, bar_format=layout, leave=False, delay=0.5) as bar:
            yield bar.update
    else:
        yield _Lines(label, total)


def counted(batches: Iterable[Batch], advance: Advance) -> Iterator[Batch]:
    for batch in batches:
        yield batch
        advance(len(batch))


def say(line: str, enabled: bool = True) -> None:
    """A line that does not break a bar."""
    if not enabled or sys.stderr is None:
        return
    if sys.stderr.isatty():
        from tqdm import tqdm

        tqdm.write(line, sys.stderr)
    else:
        print(line, file=sys.stderr)


class _Lines:
    def __init__(self, label: str, total: int) -> None:
        self.label, self.total, self.done = label, total, 0
        self.start, self.due = time.monotonic(), 5.0

    def __call__(self, amount: int) -> None:
        self.done += amount
        elapsed = time.monotonic() - self.start
        if elapsed >= self.due:
            self.due = elapsed + min(max(10.0, elapsed / 3), 600.0)
            print(
                f"{self.label}: {self.done / max(self.total, 1):.0%} after {elapsed:.0f} s", file=sys.stderr, flush=True
            )
