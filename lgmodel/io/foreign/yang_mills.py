"""The files of C. Bonati's yang-mills: a line with D, the extents, an index and an MD5 sum, and then quaternions.

Its direction 0 is time.
"""

import hashlib
import re

from torch import Tensor

from lgkernels.layouts import from_quaternions
from lgmodel.io.foreign import binary
from lgmodel.io.foreign.span import Span

_HEADER = re.compile(rb"(?:\xef\xbb\xbf)?\s*((?:\d+[ \t]+){4,})([0-9a-fA-F]{32})[ \t]*(?:\r\n|\n|\r)")


def matches(start: bytes) -> bool:
    return _HEADER.match(start) is not None


def read(data: Span) -> Tensor:
    header = _HEADER.match(bytes(data[: binary.BYTES_AT_ONCE]))
    assert header is not None
    dims, *lattice, _ = map(int, header[1].split())
    if dims != len(lattice):
        raise ValueError(f"its header gives {dims} dimensions, but {len(lattice)} extents")
    if len(data) - header.end() == 144 * binary.link_count(lattice):
        raise ValueError("it holds SU(3) links, and the files of yang-mills are read for SU(2) alone")
    body = binary.payload(data[header.end() :], lattice, 32)
    if (found := hashlib.md5(bytes(body), usedforsecurity=False).hexdigest()) != header[2].decode().lower():
        raise ValueError(f"its checksum is {header[2].decode()}, but its data give {found}")
    links = binary.read_links(body, lattice, ">f8", lambda values: from_quaternions(values.view(-1, 4)))
    return binary.time_last(links)
