"""HiRep's files: the number of colours, four extents, the plaquette, and quaternions or matrices. Time is axis 0."""

import struct

from torch import Tensor

from lgkernels.layouts import from_quaternions
from lgmodel.io import binary

_HEADER = struct.Struct(">5id")


def matches(start: bytes) -> bool:
    """The format has no magic number, so the header has to make sense."""
    if len(start) < _HEADER.size:
        return False
    colours, *lattice, plaquette = _HEADER.unpack_from(start)
    return 2 <= colours <= 16 and min(lattice) > 0 and abs(plaquette) <= 1.001


def read(data: bytes) -> Tensor:
    colours, *lattice, plaquette = _HEADER.unpack_from(data)
    if colours != 2:
        raise ValueError(binary.SU3.replace("SU(3)", f"SU({colours})"))
    body = data[_HEADER.size :]
    if len(body) >= 64 * binary.link_count(lattice):
        matrices = binary.from_rows(binary.numbers(binary.payload(body, lattice, 64), ">f8"), 2)
        links = matrices.view(*lattice, 4, 2, 2)
    else:
        q = binary.numbers(binary.payload(body, lattice, 32), ">f8").view(*lattice, 4, 4)
        links = from_quaternions(q * q.new_tensor([1, 1, -1, 1]))
    binary.verify("plaquette", plaquette, binary.plaquette(links))
    return links
