"""What the formats of other lattice codes share. Each holds one SU(2) or SU(3) configuration."""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgmodel.io.foreign.span import Span
from lgmodel.support.checks import lattice_name

BYTES_AT_ONCE = 2**22
_LINKS_AT_ONCE = 2**16


def link_count(lattice: Sequence[int]) -> int:
    if len(lattice) < 2 or min(lattice) < 2:
        raise ValueError(f"its lattice is {lattice_name(lattice)}, but needs two extents or more, each of at least 2")
    return math.prod(lattice) * len(lattice)


def payload(data: Span, lattice: Sequence[int], bytes_per_link: int) -> Span:
    """All of `data`, less any blank lines that an editor has put before or after it."""
    needed = link_count(lattice) * bytes_per_link
    surplus = len(data) - needed
    if surplus >= 0 and not bytes(data[:surplus]).strip():
        return data[surplus:]
    if surplus > 0 and not bytes(data[needed:]).strip():
        return data[:needed]
    cause = "it is truncated, or its lattice is wrong" if surplus < 0 else "its lattice or its precision is wrong"
    raise ValueError(f"{cause}: {lattice_name(lattice)} takes {needed:,} bytes of links, and it holds {len(data):,}")


def numbers(data: bytes, dtype: str) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, dtype).astype(np.dtype(dtype).newbyteorder("=")))


def from_rows(values: Tensor, rows: int, colours: int) -> Tensor:
    """Matrices from all their rows, or from all but the last, which a determinant of 1 fixes."""
    entries = torch.view_as_complex(values.view(-1, rows, colours, 2))
    if rows == colours:
        return entries
    if colours == 2:
        last = torch.stack((-entries[:, 0, 1], entries[:, 0, 0]), -1)
    else:
        last = torch.linalg.cross(*entries.to(torch.complex128).unbind(1)).to(entries.dtype)
    return torch.cat((entries, last.conj()[:, None]), 1)


def _thickness(lattice: Sequence[int], axis: int) -> int:
    """The thickness of the slabs across this axis, in which a large lattice is processed."""
    return max(1, _LINKS_AT_ONCE * lattice[axis] // link_count(lattice))


def read_links(body: Span, lattice: Sequence[int], dtype: str, decode: Callable[[Tensor], Tensor]) -> Tensor:
    """Read a body in which the direction runs fastest, and then x. `decode` turns its numbers into matrices."""
    dims = len(lattice)
    thickness = _thickness(lattice, -1)
    links = None
    for k, piece in enumerate(body.pieces(len(body) // lattice[-1] * thickness)):
        slab = decode(numbers(piece, dtype)).unflatten(0, (-1, *reversed(lattice[:-1]), dims))
        links = slab.new_empty((*lattice, *slab.shape[-3:])) if links is None else links
        _last_axis_first(links)[k * thickness : (k + 1) * thickness] = slab
    assert links is not None
    return links


def in_file_order(links: Tensor) -> Iterator[np.ndarray]:
    """Yield the links in the order of the files, slab after slab, each `[sites, D, N, N, 2]`."""
    for slab in _last_axis_first(links).split(_thickness(links.shape[:-3], -1)):
        yield torch.view_as_real(slab.resolve_conj().flatten(0, -4).contiguous()).numpy(force=True)


def _last_axis_first(links: Tensor) -> Tensor:
    return links.permute(*reversed(range(links.ndim - 3)), -3, -2, -1)


def time_last(links: Tensor) -> Tensor:
    """Move time from the first axis and the first direction to the last."""
    return links.movedim(0, -4).roll(-1, -3).contiguous()


def big_endian(values: np.ndarray) -> bytes:
    return values.astype(values.dtype.newbyteorder(">")).tobytes()


def rotated_sums(words: np.ndarray, first: int) -> np.ndarray:
    """MILC's and SciDAC's two checksums: word i, counted from `first`, is rotated by i mod 29 or 31. XOR joins them."""
    places = np.arange(first, first + len(words), dtype=np.uint64)
    shifted = (words.astype(np.uint64) << places % np.uint64(period) for period in (29, 31))
    return np.array([np.bitwise_xor.reduce(each | each >> np.uint64(32)) for each in shifted]).astype(np.uint32)


def plaquette(links: Tensor) -> float:
    """The mean plaquette of one configuration, in double precision."""
    extent = len(links)
    thickness = _thickness(links.shape[:-3], 0)
    total = 0.0
    for first in range(0, extent, thickness):
        count = min(thickness, extent - first)
        # The slice beyond the slab closes its plaquettes.
        slab = links[torch.arange(first, first + count + 1, device=links.device) % extent].to(torch.complex128)
        total += count / extent * link_trace(lgkernels.plaquettes(slab)[:count])
    return total


def link_trace(links: Tensor) -> float:
    diagonals = links.diagonal(dim1=-2, dim2=-1).real
    return sum(each.sum(dtype=torch.float64).item() for each in diagonals) / diagonals.numel()


def verify(name: str, stated: float, found: float, tolerance: float = 1e-6) -> None:
    if not abs(stated - found) <= tolerance:
        raise ValueError(f"its header gives the {name} {stated:.9g}, but its links have {found:.9g}")
