"""The paths on the lattice that ops are defined by."""

from collections.abc import Sequence

Path = Sequence[tuple[int, int]]


def planes(dims: int) -> list[tuple[int, int]]:
    """(0, 1), (0, 2), …, (1, 2), …"""
    return [(mu, nu) for mu in range(dims) for nu in range(mu + 1, dims)]


def square(mu: int, nu: int, size: int = 1) -> Path:
    return (mu, size), (nu, size), (mu, -size), (nu, -size)


def staples(mu: int, dims: int) -> list[Path]:
    """Every way from x to x + mu round three sides of a plaquette."""
    return [((nu, side), (mu, 1), (nu, -side)) for nu in range(dims) if nu != mu for side in (1, -1)]


def stencil(dims: int, kernel_size: int) -> list[Path]:
    """The positions that a convolution reads, in the order of its weights."""
    offsets = [(mu, side * reach) for mu in range(dims) for side in (-1, 1) for reach in range(1, kernel_size)]
    return [(), *((offset,) for offset in offsets)]
