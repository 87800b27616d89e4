"""HiRep's files: the number of colours, four extents with time first, the plaquette, and quaternions or matrices."""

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
    if colours > 3:
        raise ValueError(f"it holds SU({colours}) links, and only SU(2) and SU(3) are read")
    body, per_matrix = data[_HEADER.size :], 16 * colours**2
    if colours == 3 or len(body) >= per_matrix * binary.link_count(lattice):
        values = binary.numbers(bytes(binary.payload(body, lattice, per_matrix)), ">f8")
        links = binary.from_rows(values, colours, colours).view(*lattice, 4, colours, colours)
    else:
        q = binary.numbers(bytes(binary.payload(body, lattice, 32)), ">f8").view(*lattice, 4, 4)
        links = from_quaternions(q * q.new_tensor([1, 1, -1, 1]))
    binary.verify("plaquette", plaquette, binary.plaquette(links))
    return binary.time_last(links)
