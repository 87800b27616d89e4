"""Products of links along sets of paths, and their gradients."""

from functools import lru_cache
from itertools import accumulate, chain
from typing import NamedTuple

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels._paths import Path
from lgkernels.backends.triton.entries import Matrix, dagger, diagonal, load_matrix, plus, product, select, store_matrix
from lgkernels.backends.triton.lattice import (
    Lattice,
    Site,
    crossing,
    lattice_of,
    move,
    row_of,
    site_at,
    site_count,
    table,
)
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.matrix import matmul_backward

Hops = tuple[int, ...]

# The gradient's kernel walks a whole path for each of its links, so longer paths are halved first.
_LONGEST_WALK = 8


class Paths(NamedTuple):
    hops: tl.tensor  # of all paths, one after the other
    bounds: tl.tensor  # where each begins, and the last ends
    number: tl.constexpr


def hops_of(path: Path) -> Hops:
    return tuple(2 * mu + (steps > 0) for mu, steps in path for _ in range(abs(steps)))


@lru_cache(maxsize=1024)
def paths_on(paths: tuple[Hops, ...], device: torch.device) -> Paths:
    # The spare hop gives even an empty path an address.
    hops, bounds = [*chain(*paths), 0], [0, *accumulate(map(len, paths))]
    return Paths(table(np.array(hops), device), table(np.array(bounds), device), tl.constexpr(len(paths)))


@triton.jit
def span(paths: Paths, path: tl.tensor) -> tuple[tl.tensor, tl.tensor]:
    return tl.load(paths.bounds + path), tl.load(paths.bounds + path + 1)


@triton.jit
def cross(lattice: Lattice, links: tl.tensor, site: Site, hop: tl.tensor) -> tuple[Matrix, Site]:
    """The line of one hop, and its end."""
    index, forwards, end = crossing(lattice, site, hop)
    link = load_matrix(links, index)
    return select(forwards, link, dagger(link)), end


@triton.jit
def walk(
    lattice: Lattice, links: tl.tensor, site: Site, paths: Paths, start: tl.tensor, stop: tl.tensor, back: tl.constexpr
) -> tuple[Matrix, Site]:
    """The line of hops `start` to `stop`, and its end. With `back`, they are retraced from last to first."""
    line = diagonal(links, site.place, 1.0)
    for k in range(start, stop):
        hop = tl.load(paths.hops + (start + stop - 1 - k)) ^ 1 if back else tl.load(paths.hops + k)
        link, site = cross(lattice, links, site, hop)
        line = product(line, link)
    return line, site


@kernel
def _lines(count: tl.int64, lattice: Lattice, links: tl.tensor, paths: Paths, out: tl.tensor) -> None:
    row, live = items(count)
    site = site_at(lattice, row)
    for path in range(paths.number):
        start, stop = span(paths, path)
        store_matrix(out, row * paths.number + path, walk(lattice, links, site, paths, start, stop, False)[0], live)


@kernel
def _lines_backward(
    count: tl.int64, grad: tl.tensor, lattice: Lattice, links: tl.tensor, paths: Paths, out: tl.tensor
) -> None:
    """Each link collects from every line that crosses it."""
    row, live = items(count)
    tail = site_at(lattice, row)
    for mu in range(lattice.dims):
        head = move(lattice, tail, 2 * mu + 1)
        total = diagonal(links, row, 0.0)
        for path in range(paths.number):
            start, stop = span(paths, path)
            for k in range(start, stop):
                hop = tl.load(paths.hops + k)
                if hop >> 1 == mu:
                    forwards = (hop & 1) == 1
                    entry = Site(tail.origin, tl.where(forwards, tail.place, head.place))
                    leaving = Site(tail.origin, tl.where(forwards, head.place, tail.place))
                    before, source = walk(lattice, links, entry, paths, start, k, True)
                    after = walk(lattice, links, leaving, paths, k + 1, stop, False)[0]
                    g = load_matrix(grad, row_of(source) * paths.number + path)
                    term = product(product(before, g), dagger(after))
                    total = plus(total, select(forwards, term, dagger(term)))
        store_matrix(out, row * lattice.dims + mu, total, live)


def lines(links: Tensor, paths: tuple[Hops, ...], shape: tuple[int, ...]) -> Tensor:
    """`[*batch, *lattice, *shape, 2, 2]`, where `shape` holds the paths."""
    out = links.new_empty((*links.shape[:-3], *shape, 2, 2))
    launch(_lines, site_count(links), lattice_of(links), links, paths_on(paths, links.device), out)
    return out


def lines_backward(grad: Tensor, links: Tensor, paths: tuple[Hops, ...]) -> Tensor:
    if len(paths) == 1 and len(paths[0]) > _LONGEST_WALK:
        return _by_halves(grad.reshape(*links.shape[:-3], 2, 2), links, paths[0])
    out = links.new_empty(links.shape)
    launch(_lines_backward, site_count(links), grad, lattice_of(links), links, paths_on(paths, links.device), out)
    return out


def _by_halves(grad: Tensor, links: Tensor, hops: Hops) -> Tensor:
    first, second = hops[: len(hops) // 2], hops[len(hops) // 2 :]
    dims = links.shape[-3]
    axes, middle = list(range(-2 - dims, -2)), [first.count(2 * mu + 1) - first.count(2 * mu) for mu in range(dims)]
    later = lines(links, (second,), ()).roll([-steps for steps in middle], axes)
    grad_first, grad_later = matmul_backward(grad, lines(links, (first,), ()), later)
    return lines_backward(grad_first, links, (first,)) + lines_backward(grad_later.roll(middle, axes), links, (second,))
