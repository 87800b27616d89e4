"""A stretch of an open file. It is read a piece at a time, so that a large file is never held beside its links."""

import os
from collections.abc import Iterator
from typing import BinaryIO


class Span:
    def __init__(self, file: BinaryIO, places: range | None = None) -> None:
        self._file = file
        self._places = range(file.seek(0, os.SEEK_END)) if places is None else places

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, part: slice) -> "Span":
        return Span(self._file, self._places[part])

    def __bytes__(self) -> bytes:
        self._file.seek(self._places.start)
        return self._file.read(len(self))

    def pieces(self, size: int) -> Iterator[bytes]:
        return (bytes(self[first : first + size]) for first in range(0, len(self), size))
