"""Walking along paths on ordinary links, with a site in each lane.

A site is its row in the flattened batch. Rows are held as float64, in which finding a neighbour on the
torus takes a few instructions and no table. A hop is 2μ backwards and 2μ + 1 forwards.
"""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lgkernels._paths import Path
from lgkernels.backends.cpu.entries import Entries, adjoint, diagonal, from_pauli, plus, product, to_pauli
from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import Lanes, convert, lane_count, nearest_integer, where
from lgkernels.backends.cpu.memory import aligned_zeros
from lgkernels.backends.cpu.packed.fields import load_matrix, store_matrix
from lgkernels.backends.cpu.tensors import add_to, read


def periods_of(links: Tensor) -> np.ndarray:
    """After how many rows each axis repeats, and a final 1. Entry μ + 1 is the stride of axis μ."""
    lattice = links.shape[-3 - links.shape[-3] : -3]
    return np.array([math.prod(lattice[mu:]) for mu in range(len(lattice) + 1)], np.float64)


def hops_of(path: Path) -> np.ndarray:
    return np.array([2 * mu + (steps > 0) for mu, steps in path for _ in range(abs(steps))], np.int64)


def hop_table(channels: Sequence[Sequence[Path]]) -> np.ndarray:
    """`[channels, paths, hops]`, for channels that each sum over some paths of one length."""
    return np.array([[hops_of(path) for path in paths] for paths in channels])


def matrix_scratch(count: int, like: np.ndarray) -> np.ndarray:
    """Room for `count` matrices in lanes, as one site of a packed field."""
    return aligned_zeros((1, count, 8, lane_count(like.dtype)), like.dtype)


@inline
def _neighbours(periods: np.ndarray, sites: Lanes, hop: int) -> Lanes:
    period, stride = periods[hop >> 1], periods[(hop >> 1) + 1]
    jump = stride if hop & 1 else period - stride
    within = sites - period * nearest_integer((sites + 0.5) * (1 / period) - 0.5)
    return where(within < period - jump, sites + jump, sites + (jump - period))


@inline
def _cross(periods: np.ndarray, links: np.ndarray, sites: Lanes, hop: int) -> tuple[Entries, Lanes]:
    """The link in the direction of the hop, and the sites that it leads to."""
    ends = _neighbours(periods, sites, hop)
    link = read(links, convert(sites if hop & 1 else ends, hop), hop >> 1)
    return (link if hop & 1 else adjoint(link)), ends


@inline
def walk(periods: np.ndarray, links: np.ndarray, rows: Lanes, hops: np.ndarray) -> tuple[Entries, Lanes]:
    """The Wilson line, and the rows where it ends."""
    line, sites = diagonal(links, 1.0), convert(rows, periods)
    for k in range(len(hops)):
        link, sites = _cross(periods, links, sites, hops[k])
        line = product(line, link) if k else link
    return line, convert(sites, rows)


@inline
def sum_of_lines(periods: np.ndarray, links: np.ndarray, rows: Lanes, paths: np.ndarray) -> Entries:
    total = diagonal(links, 0.0)
    for path in range(len(paths)):
        total = plus(total, walk(periods, links, rows, paths[path])[0])
    return total


@inline
def walk_backward(
    grad: Entries,
    periods: np.ndarray,
    links: np.ndarray,
    rows: Lanes,
    hops: np.ndarray,
    trail: np.ndarray,
    grad_links: np.ndarray,
) -> None:
    """Add a line's gradient to its links. `trail` has room for a matrix per hop."""
    line, sites = diagonal(links, 1.0), convert(rows, periods)
    for k in range(len(hops)):
        store_matrix(trail, 0, k, to_pauli(line))
        link, sites = _cross(periods, links, sites, hops[k])
        line = product(line, link)
    for k in range(len(hops) - 1, -1, -1):
        share = product(adjoint(from_pauli(load_matrix(trail, 0, k, True))), grad)
        reverse, before = _cross(periods, links, sites, hops[k] ^ 1)
        forwards = hops[k] & 1
        add_to(
            grad_links,
            convert(before if forwards else sites, rows),
            hops[k] >> 1,
            share if forwards else adjoint(share),
        )
        grad, sites = product(grad, reverse), before
