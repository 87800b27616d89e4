"""Paths on the lattice. Users give `(direction, steps)` pairs, and kernels walk hops: 2μ back and 2μ + 1 forwards."""

from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, zip_longest
from typing import Any, NamedTuple

import numpy as np

Path = Sequence[tuple[int, int]]
Hops = tuple[int, ...]
# The coefficients of a polynomial in a line's d = 1 - Re Tr L / N. Most are one number.
Weight = tuple[float, ...]
ONE = (1.0,)
# Σ weight · (the Wilson line along the hops)
Sum = tuple[tuple[Weight, Hops], ...]
# What a kernel computes at every site: a sum for each channel.
Sums = tuple[Sum, ...]


class LoopSet(NamedTuple):
    """An action's loops at one site, as operators take them."""

    hops: tuple[Hops, ...]
    weights: tuple[float, ...]  # one `Weight` after the other, all equally long

    @property
    def is_linear(self) -> bool:
        return len(self.weights) == len(self.hops)


class Table(NamedTuple):
    """`Sums` as arrays. A list of starts ends with where its last item ends."""

    hops: Any
    weights: Any  # a tuple, with an array [paths] for each power
    path_starts: Any  # [paths + 1], into the hops
    channel_starts: Any  # [channels + 1], into the paths


@lru_cache(maxsize=1024)
def table_of(sums: Sums) -> Table:
    terms = [term for channel in sums for term in channel]
    # The spare entries give even an empty table an address.
    return Table(
        np.array([hop for _, hops in terms for hop in hops] + [0]),
        tuple(map(np.array, zip_longest(*(weight for weight, _ in terms), (0.0,), fillvalue=0.0))),
        np.array([0, *accumulate(len(hops) for _, hops in terms)]),
        np.array([0, *accumulate(map(len, sums))]),
    )


def hops_of(path: Path) -> Hops:
    return tuple(2 * mu + (steps > 0) for mu, steps in path for _ in range(abs(steps)))


def end_of(path: Path, dims: int) -> tuple[int, ...]:
    """Where a path ends, from its start."""
    return tuple([sum([steps for nu, steps in path if nu == mu]) for mu in range(dims)])


def path_of(hops: Hops) -> Path:
    return tuple((hop >> 1, 1 if hop & 1 else -1) for hop in hops)


def retraced(hops: Hops) -> Hops:
    return tuple(hop ^ 1 for hop in reversed(hops))


def one_line_each(paths: Sequence[Path]) -> Sums:
    return tuple(((ONE, hops_of(path)),) for path in paths)


def planes(dims: int) -> list[tuple[int, int]]:
    """(0, 1), (0, 2), …, (1, 2), …"""
    return [(mu, nu) for mu in range(dims) for nu in range(mu + 1, dims)]


def rectangle(mu: int, nu: int, length: int = 1) -> Path:
    """One link wide. By default it is the plaquette."""
    return (mu, length), (nu, 1), (mu, -length), (nu, -1)


@lru_cache(maxsize=8)
def wilson_set(dims: int) -> LoopSet:
    squares = tuple(hops_of(rectangle(mu, nu)) for mu, nu in planes(dims))
    return LoopSet(squares, ONE * len(squares))


@lru_cache(maxsize=1024)
def are_plaquettes(sums: Sums) -> bool:
    """Whether each path is empty, or a square that goes forwards first."""
    paths = [hops for terms in sums for _, hops in terms if hops]
    return all(len(hops) == 4 and hops[0] & hops[1] & 1 and hops[2:] == (hops[0] - 1, hops[1] - 1) for hops in paths)


def are_staples(sums: Sums) -> bool:
    """Whether each path has the weight 1, and goes round three sides of a square to the next site forwards."""
    terms = [term for each in sums for term in each]
    return all(weight == ONE and len(hops) == 3 and hops[1] & 1 and hops[2] == hops[0] ^ 1 for weight, hops in terms)


def lines_shape(links_shape: Sequence[int], channels: int, outputs: int, as_lattices: bool) -> tuple[int, ...]:
    """The shape of sums of lines. Each channel's outputs are further channels, or lattices along a last batch axis."""
    first_site = -3 - links_shape[-3]
    batch, lattice, matrix = links_shape[:first_site], links_shape[first_site:-3], links_shape[-2:]
    return (
        (*batch, outputs, *lattice, channels, *matrix)
        if as_lattices
        else (*batch, *lattice, channels * outputs, *matrix)
    )


def staple_hops(dims: int) -> list[Hops]:
    """Each direction's staples in turn: the other directions in rising order, each forwards and then backwards."""
    sides = [2 * nu + forwards for nu in range(dims) for forwards in (1, 0)]
    return [(side, 2 * mu + 1, side ^ 1) for mu in range(dims) for side in sides if side >> 1 != mu]


@lru_cache(maxsize=8)
def staple_sums(dims: int) -> Sums:
    return unweighted(staple_hops(dims), dims)


def unweighted(paths: Sequence[Sequence[int]], channels: int) -> Sums:
    """The hops of so many channels in a row, each with as many paths, as sums."""
    terms, count = [(ONE, tuple(hops)) for hops in paths], len(paths) // channels
    return tuple(tuple(terms[first : first + count]) for first in range(0, len(terms), count))


@lru_cache(maxsize=8)
def clovers(of_planes: tuple[tuple[int, int], ...]) -> Sums:
    """The mean of the four plaquettes round a site, all in the sense of `rectangle`."""
    squares = (hops_of(rectangle(mu, nu)) for mu, nu in of_planes)
    return tuple(tuple(((0.25,), hops[k:] + hops[:k]) for k in range(4)) for hops in squares)


def stencil(dims: int, kernel_size: int) -> list[Path]:
    """The positions that a convolution reads, in the order of its weights."""
    offsets = [(mu, side * reach) for mu in range(dims) for side in (-1, 1) for reach in range(1, kernel_size)]
    return [(), *((offset,) for offset in offsets)]
