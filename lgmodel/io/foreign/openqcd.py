"""openQCD's files: four extents with time first, the plaquette's trace, and the eight links of each odd site."""

import struct

import numpy as np
import torch
from torch import Tensor

from lgmodel.io.foreign import binary
from lgmodel.io.foreign.span import Span

_HEADER = struct.Struct("<4id")
_BYTES_PER_LINK = 144


def matches(start: bytes) -> bool:
    """Whether the header makes sense, since the format has no magic number."""
    if len(start) < _HEADER.size:
        return False
    *lattice, trace = _HEADER.unpack_from(start)
    return all(0 < extent <= 2**12 and extent % 2 == 0 for extent in lattice) and abs(trace) <= 3.003


def read(data: Span) -> Tensor:
    time, *space, trace = _HEADER.unpack(bytes(data[: _HEADER.size]))
    body = binary.payload(data[_HEADER.size :], (time, *space), _BYTES_PER_LINK)
    links = torch.empty((*space, time, 4, 3, 3), dtype=torch.complex128, device="cpu")
    for t, piece in enumerate(body.pieces(len(body) // time)):
        x, y, z = np.nonzero((np.indices(space).sum(0) + t) % 2)
        sites = np.stack((x, y, z, np.full_like(x, t)))
        # For each direction, the link that leaves the site and the one that enters it.
        pairs = binary.from_rows(binary.numbers(piece, "<f8"), 3, 3).view(-1, 4, 2, 3, 3).roll(-1, 1)
        for mu, step in enumerate(np.eye(4, dtype=int)):
            links[*sites, mu] = pairs[:, mu, 0]
            links[*((sites.T - step) % (*space, time)).T, mu] = pairs[:, mu, 1]
    if not links[..., -1, -1, :, :].any():
        raise ValueError("it has open boundaries in time, and only periodic lattices are read")
    binary.verify("plaquette", trace / 3, binary.plaquette(links))
    return links
