"""HiRep's files: the number of colours, four extents, the plaquette, and quaternions or matrices. Time is axis 0."""

import struct

from torch import Tensor

from lgkernels.layouts import from_quaternions
from lgmodel.io import binary
from lgmodel.io.span import Span

_HEADER = struct.Struct(">5id")


def matches(start: bytes) -> bool:
    """The format has no magic number, so the header has to make sense."""
    if len(start) < _HEADER.size:
        return False
    colours, *lattice, plaquette = _HEADER.unpack_from(start)
    return 2 <= colours <= 16 and min(lattice) > 0 and abs(plaquette) <= 1.001


def read(data: Span) -> Tensor:
    colours, *lattice, plaquette = _HEADER.unpack(bytes(data[: _HEADER.size]))
    if colours != 2:
        raise ValueError(f"it holds SU({colours}) links, and HiRep's files are read for SU(2) alone")
    body = data[_HEADER.size :]
    if len(body) >= 64 * binary.link_count(lattice):
        values = binary.numbers(bytes(binary.payload(body, lattice, 64)), ">f8")
        links = binary.from_rows(values, 2, 2).view(*lattice, 4, 2, 2)
    else:
        q = binary.numbers(bytes(binary.payload(body, lattice, 32)), ">f8").view(*lattice, 4, 4)
        links = from_quaternions(q * q.new_tensor([1, 1, -1, 1]))
    binary.verify("plaquette", plaquette, binary.plaquette(links))
    return links
