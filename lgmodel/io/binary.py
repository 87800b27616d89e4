"""What the formats of other lattice codes share. Each holds one SU(2) configuration."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgmodel._checks import lattice_name
from lgmodel.plaquette import mean_plaquette

SU3 = "it holds SU(3) links, and only U(2) and SU(2) are supported"


def link_count(lattice: Sequence[int]) -> int:
    if len(lattice) < 2 or min(lattice) < 2:
        raise ValueError(f"its lattice is {lattice_name(lattice)}, but needs two extents or more, each of at least 2")
    return math.prod(lattice) * len(lattice)


def payload(data: bytes, lattice: Sequence[int], bytes_per_link: int) -> bytes:
    """All of `data`, less any blank lines that an editor has put before or after it."""
    needed = link_count(lattice) * bytes_per_link
    surplus = len(data) - needed
    if surplus >= 0 and not data[:surplus].strip():
        return data[surplus:]
    if surplus > 0 and not data[needed:].strip():
        return data[:needed]
    cause = "it is truncated, or its lattice is wrong" if surplus < 0 else "its lattice or its precision is wrong"
    raise ValueError(f"{cause}: {lattice_name(lattice)} takes {needed:,} bytes of links, and it holds {len(data):,}")


def numbers(data: bytes, dtype: str) -> Tensor:
    return torch.from_numpy(np.frombuffer(data, dtype).astype(np.dtype(dtype).newbyteorder("=")))


def first_axis_fastest(values: Tensor, lattice: Sequence[int]) -> Tensor:
    """`[*lattice, D, ...]` from `[links, ...]`, in which the direction runs fastest, and then x."""
    return lgkernels.layouts.from_flat_sites(values.view(-1, len(lattice), 2, 2), lattice, "F").contiguous()


def from_rows(values: Tensor, rows: int) -> Tensor:
    """Matrices from their first row or both. The first is (a, b), and the second (-b*, a*)."""
    entries = torch.view_as_complex(values.view(-1, rows, 2, 2))
    if rows == 2:
        return entries
    a, b = entries[:, 0].unbind(-1)
    return torch.stack((a, b, -b.conj(), a.conj()), -1).view(-1, 2, 2)


def in_file_order(links: Tensor) -> np.ndarray:
    """`[sites, D, 2, 2, 2]`, the inverse of the two functions above."""
    return torch.view_as_real(lgkernels.layouts.to_flat_sites(links, "F").contiguous()).numpy(force=True)


def big_endian(values: np.ndarray) -> bytes:
    return values.astype(values.dtype.newbyteorder(">")).tobytes()


def plaquette(links: Tensor) -> float:
    return mean_plaquette(links.to(torch.complex128)).mean().item()


def link_trace(links: Tensor) -> float:
    return links.diagonal(dim1=-2, dim2=-1).real.mean(dtype=torch.float64).item()


def verify(name: str, stated: float, found: float, tolerance: float = 1e-6) -> None:
    if not abs(stated - found) <= tolerance:
        raise ValueError(f"its header gives the {name} {stated:.9g}, but its links have {found:.9g}")
