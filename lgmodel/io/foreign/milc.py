"""MILC's own files: a header of 96 bytes, and SU(3) links in single precision, all in the writer's byte order."""

import struct
import time
from collections.abc import Iterable, Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lgmodel.io.foreign import binary
from lgmodel.io.foreign.span import Span

_MAGIC, _OLDER_MAGIC = 20103, (59354, 53546)
# The magic number, the extents, a date, and whether a list of the sites' order follows. Then come two checksums.
_HEADER = "5i64si"
_BYTES_PER_LINK = 72


def _byte_order(start: bytes) -> str | None:
    known = [(order, struct.pack(f"{order}i", magic)) for order in "<>" for magic in (_MAGIC, *_OLDER_MAGIC)]
    return next((order for order, word in known if start.startswith(word)), None)


def matches(start: bytes) -> bool:
    return _byte_order(start) is not None


def read(data: Span) -> Tensor:
    order = _byte_order(bytes(data[:4]))
    header = struct.Struct(f"{order}{_HEADER}")
    if len(data) < header.size + 8:
        raise ValueError("it is truncated within its MILC header")
    magic, *lattice, _, has_list = header.unpack(bytes(data[: header.size]))
    if magic != _MAGIC:
        raise ValueError(f"it has one of MILC's old layouts, number {magic}: save it again with a current MILC")
    sites = binary.link_count(lattice) // 4
    sums_at = header.size + 4 * sites * bool(has_list)
    body = binary.payload(data[sums_at + 8 :], lattice, _BYTES_PER_LINK)
    stated = struct.unpack(f"{order}2I", bytes(data[sums_at : sums_at + 8]))
    found = _checksums(np.frombuffer(piece, f"{order}u4") for piece in body.pieces(binary.BYTES_AT_ONCE))
    if stated != found:
        raise ValueError("its checksum is {:x} {:x}, but its data give {:x} {:x}".format(*stated, *found))
    links = binary.read_links(body, lattice, f"{order}f4", partial(binary.from_rows, rows=3, colours=3))
    return _reordered(links, np.frombuffer(bytes(data[header.size : sums_at]), f"{order}i4")) if has_list else links


def _reordered(links: Tensor, numbers: np.ndarray) -> Tensor:
    """Sort the sites. `numbers` tells which site each stored one is, with x running fastest."""
    if not np.array_equal(np.sort(numbers), np.arange(len(numbers))):
        raise ValueError("its list of sites is damaged: it does not name each of them once")
    places = np.argsort(numbers).reshape(links.shape[:4], order="F")
    return links[
        tuple(torch.from_numpy(each) for each in np.unravel_index(places, places.shape, order="F"))
    ].contiguous()


def encode(links: Tensor, number: int) -> Iterator[bytes]:
    def slabs() -> Iterator[np.ndarray]:
        return (values.astype(np.float32) for values in binary.in_file_order(links))

    sums = _checksums(values.ravel().view(np.uint32) for values in slabs())
    yield struct.pack(f">{_HEADER}2I", _MAGIC, *links.shape[:4], time.asctime(time.gmtime()).encode(), 0, *sums)
    yield from map(binary.big_endian, slabs())


def _checksums(pieces: Iterable[np.ndarray]) -> tuple[int, ...]:
    sums, first = np.zeros(2, np.uint32), 0
    for words in pieces:
        sums, first = sums ^ binary.rotated_sums(words, first), first + len(words)
    return tuple(sums.tolist())
