"""Opening HDF5 files so that full disks, Ctrl-C and the user's own handles do no harm."""

import io
import os
import signal
import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import h5py

from lgmodel.support.atomic import replacing

_MAGIC = b"\x89HDF\r\n\x1a\n"
_SMALLEST_USER_BLOCK = 512


def is_hdf5(path: Path) -> bool:
    """Whether the file has HDF5's signature. That may follow a user block, whose size is a power of two."""
    with path.open("rb") as file:
        offset = 0
        while (found := file.read(len(_MAGIC))) and found != _MAGIC:
            offset = file.seek(max(_SMALLEST_USER_BLOCK, 2 * offset))
    return bool(found)


class Source:
    """A file that stays readable when a later run replaces it, and that HDF5 holds only during a read.

    HDF5 is given no name, so it takes no lock, and cannot clash with the user's handle on the same file.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._descriptor = os.open(path, os.O_RDONLY)
        weakref.finalize(self, os.close, self._descriptor)
        # Opening anew gives each thread and each forked worker a position of its own.
        by_descriptor = Path(f"/proc/self/fd/{self._descriptor}")
        self._name = by_descriptor if by_descriptor.exists() else path.absolute()

    @property
    def version(self) -> tuple[int, int]:
        status = self._name.stat()
        return status.st_ino, status.st_mtime_ns

    @contextmanager
    def open(self) -> Iterator[h5py.File]:
        with self._name.open("rb") as stream, explained(self.path), h5py.File(stream, "r") as file:
            yield file

    def head(self, size: int) -> bytes:
        with self._name.open("rb") as stream:
            return stream.read(size)


@contextmanager
def explained(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    except (OSError, KeyError, TypeError, RuntimeError, OverflowError) as error:
        if "already open for write" in str(error):
            cause = "a program has it open for writing: close it there, or run `h5clear -s` on it if that one has died"
        else:
            cause = f"it is truncated or damaged ({error})"
        raise ValueError(f"cannot read {path}: {cause}") from None


@contextmanager
def creating(path: Path, folder: Path | None, user_block: bytes) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """The file, and a function to call between writes, which raises what has happened during them.

    HDF5 crashes, or leaves a broken file, if an exception reaches it from a write.
    """
    with (
        replacing(path, folder) as opened,
        _Draft(opened.fileno(), "r+", closefd=False) as draft,
        _signals_held() as deliver,
    ):

        def check() -> None:
            deliver()
            if draft.failure:
                raise draft.failure

        # From format 1.10 on, HDF5 has checksums for its own structures.
        with h5py.File(draft, "w", libver=("v110", "v110"), userblock_size=len(user_block)) as file:
            yield file, check
        draft.seek(0)
        draft.write(user_block)
        check()


class _Draft(io.FileIO):
    """A file that notes a failed write in place of raising it into HDF5."""

    failure: BaseException | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        with self._noting_failure():
            while rest:
                rest = rest[super().write(rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        with self._noting_failure():
            super().truncate(size)
        return size or 0

    @contextmanager
    def _noting_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            self.failure = error


@contextmanager
def _signals_held() -> Iterator[Callable[[], None]]:
    """Hold back Python's signal handlers, such as that of Ctrl-C, until the yielded function is called."""
    held: list[tuple[int, Any]] = []
    numbers = signal.valid_signals() if threading.current_thread() is threading.main_thread() else ()
    handlers = {int(number): handler for number in numbers if callable(handler := signal.getsignal(number))}

    def deliver() -> None:
        while held:
            number, frame = held.pop(0)
            handlers[number](number, frame)

    with ExitStack() as stack:
        stack.callback(deliver)
        for number, handler in handlers.items():
            stack.callback(signal.signal, number, handler)
            signal.signal(number, lambda number, frame: held.append((number, frame)))
        yield deliver
