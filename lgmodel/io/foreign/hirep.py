"""HiRep's files: the number of colours, four extents with time first, the plaquette, and quaternions or matrices."""

import struct

from torch import Tensor

from lgkernels.layouts import from_quaternions
from lgmodel.io.foreign import binary
from lgmodel.io.foreign.span import Span

_HEADER = struct.Struct(">5id")


def matches(start: bytes) -> bool:
    """Whether the header makes sense, since the format has no magic number."""
    if len(start) < _HEADER.size:
        return False
    colours, *lattice, plaquette = _HEADER.unpack_from(start)
    return 2 <= colours <= 16 and min(lattice) > 0 and abs(plaquette) <= 1.001


def read(data: Span) -> Tensor:
    colours, *lattice, plaquette = _HEADER.unpack(bytes(data[: _HEADER.size]))
    if colours > 3:
        raise ValueError(f"it holds SU({colours}) links, and only SU(2) and SU(3) are read")
    body = data[_HEADER.size :]
    per_matrix = 16 * colours**2
    if colours == 3 or len(body) >= per_matrix * binary.link_count(lattice):
        values = binary.numbers(bytes(binary.payload(body, lattice, per_matrix)), ">f8")
        links = binary.from_rows(values, colours, colours).view(*lattice, 4, colours, colours)
    else:
        q = binary.numbers(bytes(binary.payload(body, lattice, 32)), ">f8").view(*lattice, 4, 4)
        links = from_quaternions(q * q.new_tensor([1, 1, -1, 1]))
    binary.verify("plaquette", plaquette, binary.plaquette(links))
    return binary.time_last(links)
