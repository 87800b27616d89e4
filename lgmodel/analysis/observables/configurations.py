"""A batch of configurations, with the averages over its lattices that several observables share."""

from collections.abc import Iterator
from functools import cache, partial

import torch
from torch import Tensor

import lgkernels

_ENTRIES_AT_ONCE = 2**22


class Configurations:
    def __init__(self, links: Tensor) -> None:
        self.links = links
        self.lattice = tuple(links.shape[1:-3])
        # Loops and Creutz ratios ask for the same rectangles.
        self.rectangle = cache(partial(_rectangle, links))

    def polyakov_loop(self) -> Tensor:
        """Tr / N of the lines round the last axis, averaged over each configuration."""
        slabs = _lines(self.links, [(len(self.lattice) - 1, self.lattice[-1])])
        lines = torch.cat([each.select(-3, 0).clone() for each in slabs], 1)
        return lines.diagonal(dim1=-2, dim2=-1).flatten(1).cpu().to(torch.complex128).mean(1)

    def digest(self) -> Tensor:
        """A checksum that shows a repeated configuration. It omits the links that a centre transformation changes."""
        turned = (self.links.select(1 + mu, -1)[..., mu, :, :] for mu in range(len(self.lattice)))
        return _sum_of_bits(self.links) - sum(map(_sum_of_bits, turned))


def _sum_of_bits(links: Tensor) -> Tensor:
    """Sum the entries' bits in single precision, so that a converted copy has the same sum."""
    pieces = links.flatten(1).split(_ENTRIES_AT_ONCE, 1)
    return torch.stack([x.to(torch.complex64).view(torch.int64).sum(1) for x in pieces]).sum(0)


def _rectangle(links: Tensor, first: tuple[int, int], second: tuple[int, int]) -> Tensor:
    """Re Tr / N, averaged over each configuration's sites. A side is a direction and a length."""
    total = torch.zeros(len(links), dtype=torch.float64, device="cpu")
    for loops in _lines(links, [first, second, (first[0], -first[1]), (second[0], -second[1])]):
        total += loops.diagonal(dim1=-2, dim2=-1).real.flatten(1).cpu().sum(1, dtype=torch.float64)
    return total / links[0, ..., 0, 0, :].numel()


def _lines(links: Tensor, path: list[tuple[int, int]]) -> Iterator[Tensor]:
    """To save memory, a large lattice is cut into slabs across the first axis that the path does not follow."""
    axis = next((1 + mu for mu in range(links.shape[-3]) if mu not in dict(path)), None)
    slabs = min(links.shape[axis] // 2, links.numel() // _ENTRIES_AT_ONCE) if axis else 1
    return (lgkernels.wilson_line(slab, path) for slab in links.tensor_split(max(1, slabs), axis or 0))
