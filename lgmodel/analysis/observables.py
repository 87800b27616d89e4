"""From configurations to a number for each."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgmodel.analysis.kinds import POLYAKOV, loops_in, planes_of

# By name, a value for each configuration: the loops, "polyakov", the charge "Q", the user's own, and a "digest" of
# the links. A weighted ensemble adds "log_weights", and a mean over ensembles each draw's "source".
Series = dict[str, np.ndarray]
# The series of a batch.
Observer = Callable[[Tensor], Iterable[tuple[str, Tensor]]]

_ENTRIES_AT_ONCE = 2**22


def observe(batches: Iterable[Tensor], kinds: Iterable[str], *observers: Observer) -> Series:
    """The series that the built-in `kinds` need, and those of the `observers`."""
    observers, dtypes = (partial(_built_in, list(kinds)), *observers), {}
    # Bytes: small tensors that outlive the batches would fragment the heap, by gigabytes for a large file.
    parts: dict[str, bytearray] = defaultdict(bytearray)
    for links in batches:
        for key, values in (pair for observer in observers for pair in observer(links)):
            array = values.numpy(force=True)
            parts[key] += array.tobytes()
            dtypes[key] = array.dtype
    return {key: np.frombuffer(content, dtypes[key]) for key, content in parts.items()}


def _built_in(kinds: list[str], links: Tensor) -> Iterator[tuple[str, Tensor]]:
    rectangle = cache(partial(_rectangle, links))
    for kind in dict.fromkeys(kinds):
        planes = planes_of(kind, tuple(links.shape[1:-3]))
        for key, (a, b, _) in loops_in(kind).items():
            shapes = dict.fromkeys(tuple(sorted([(mu, a), (nu, b)])) for mu, nu in planes)
            yield key, torch.stack([rectangle(*shape) for shape in shapes]).mean(0)
    if "chi_top" in kinds:
        yield "Q", lgkernels.topological_charge(links)
    if set(POLYAKOV) & set(kinds):
        yield "polyakov", _polyakov(links)
    yield "digest", _digest(links)


def _digest(links: Tensor) -> Tensor:
    """It tells a repeated configuration. It leaves out the links that a turn of the centre changes."""
    turned = (links.select(1 + mu, -1)[..., mu, :, :] for mu in range(links.shape[-3]))
    return _sum_of_bits(links) - sum(map(_sum_of_bits, turned))


def _sum_of_bits(links: Tensor) -> Tensor:
    """In single precision, so that a converted copy has the same."""
    pieces = links.flatten(1).split(_ENTRIES_AT_ONCE, 1)
    return torch.stack([x.to(torch.complex64).view(torch.int64).sum(1) for x in pieces]).sum(0)


def _rectangle(links: Tensor, first: tuple[int, int], second: tuple[int, int]) -> Tensor:
    """Re Tr / N, averaged over each configuration's sites. A side is a direction and a length."""
    total = torch.zeros(len(links), dtype=torch.float64, device="cpu")
    for loops in _lines(links, [first, second, (first[0], -first[1]), (second[0], -second[1])]):
        total += loops.diagonal(dim1=-2, dim2=-1).real.flatten(1).cpu().sum(1, dtype=torch.float64)
    return total / links[0, ..., 0, 0, :].numel()


def _polyakov(links: Tensor) -> Tensor:
    slabs = _lines(links, [(links.shape[-3] - 1, links.shape[-4])])
    lines = torch.cat([each.select(-3, 0).clone() for each in slabs], 1)
    return lines.diagonal(dim1=-2, dim2=-1).flatten(1).cpu().to(torch.complex128).mean(1)


def _lines(links: Tensor, path: list[tuple[int, int]]) -> Iterator[Tensor]:
    """To save memory, a large lattice is cut into slabs across the first axis that the path does not follow."""
    axis = next((1 + mu for mu in range(links.shape[-3]) if mu not in dict(path)), None)
    slabs = min(links.shape[axis] // 2, links.numel() // _ENTRIES_AT_ONCE) if axis else 1
    return (lgkernels.wilson_line(slab, path) for slab in links.tensor_split(max(1, slabs), axis or 0))
