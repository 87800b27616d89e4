"""Plaquettes, and what follows from them. The action and the force are those of β = 1."""

import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels._groups import GENERATORS
from lgkernels._paths import planes, square, staples
from lgkernels.backends.cpu.elementary import atan2
from lgkernels.backends.cpu.entries import adjoint, determinant, from_pauli, product, to_pauli
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import Lanes, full, width
from lgkernels.backends.cpu.launch import U1, empty, like, map_rows, reals, spread
from lgkernels.backends.cpu.pauli import scale, zeros
from lgkernels.backends.cpu.tensors import read, read_algebra_run, rows_from, write_algebra, write_numbers, write_run
from lgkernels.backends.cpu.transport import lines, lines_backward
from lgkernels.backends.cpu.walks import hop_table, periods_of, sum_of_lines, walk

Array = np.ndarray


@cache
def _squares(dims: int) -> Array:
    return hop_table([[square(mu, nu)] for mu, nu in planes(dims)])


@cache
def _staples(dims: int) -> Array:
    return hop_table([staples(mu, dims) for mu in range(dims)])


@cache
def _loops_through_links(dims: int) -> Array:
    """Along each link, and back round each of its staples."""
    links = np.broadcast_to(2 * np.arange(dims)[:, None, None] + 1, (dims, 2 * dims - 2, 1))
    return np.concatenate((links, _staples(dims)[..., ::-1] ^ 1), -1)


@inline
def action_density(periods: Array, links: Array, rows: Lanes, squares: Array) -> Lanes:
    density = full(links, 0)
    for plane in range(len(squares)):
        loop = walk(periods, links, rows, squares[plane, 0])[0]
        density += 1 - 0.5 * (loop[0].real + loop[3].real)
    return density


@kernel
def _action(start: int, stop: int, periods: Array, links: Array, squares: Array, out: Array) -> None:
    for first in range(start, stop, width(links)):
        write_numbers(out, first, stop, action_density(periods, links, rows_from(first, stop, links), squares))


@kernel
def _flux(start: int, stop: int, periods: Array, links: Array, squares: Array, out: Array) -> None:
    for first in range(start, stop, width(links)):
        det = determinant(walk(periods, links, rows_from(first, stop, links), squares[0, 0])[0])
        write_numbers(out, first, stop, atan2(det.imag, det.real))


@kernel
def _force(start: int, stop: int, periods: Array, links: Array, table: Array, out: Array, u1: bool | None) -> None:
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)
        for mu in range(len(table)):
            loops = product(read(links, rows, mu), adjoint(sum_of_lines(periods, links, rows, table[mu])))
            write_algebra(out, rows, mu, scale(full(links, -0.5), to_pauli(loops)[1]), u1)


@kernel
def _grad_loops(start: int, stop: int, grad_force: Array, out: Array, u1: bool | None) -> None:
    for row in range(start, stop, width(out)):
        g = scale(full(out, -0.25), read_algebra_run(grad_force, row, stop, u1))
        write_run(out, row, stop, from_pauli((zeros(out), g)))


def lattice_sum(site_kernel: Callable[..., None], cost: int, links: Tensor, *arguments: Any) -> Tensor:
    """Each lattice's float64 sum of the number per site that the kernel gives."""
    dims, periods, array = links.shape[-3], periods_of(links), reals(links, channels=True)
    terms = np.empty(len(array), array.dtype)
    spread(site_kernel, len(array), cost * _squares(dims).size, periods, array, _squares(dims), terms, *arguments)
    total = terms.reshape(-1, int(periods[0])).sum(-1, np.float64)
    return torch.from_numpy(total.reshape(links.shape[: -3 - dims]))


def plaquettes(links: Tensor) -> Tensor:
    table = _squares(links.shape[-3])
    return lines(links, table, empty((*links.shape[:-3], len(table), 2, 2), links.dtype))


def plaquettes_backward(grad: Tensor, links: Tensor) -> tuple[Tensor, ...]:
    return lines_backward(grad, links, _squares(links.shape[-3]))


def wilson_action(links: Tensor) -> Tensor:
    return lattice_sum(_action, 1, links).to(links.dtype.to_real())


def wilson_action_backward(grad: Tensor, links: Tensor) -> tuple[Tensor, ...]:
    dims = links.shape[-3]
    result = lines(links, _staples(dims), like(links))
    torch.view_as_real(result).mul_(-0.5 * grad.reshape(*grad.shape, *[1] * (dims + 4)))
    return (result,)


def wilson_force(links: Tensor, group: str) -> Tensor:
    table, array = _staples(links.shape[-3]), reals(links, channels=True)
    out = empty((*links.shape[:-2], GENERATORS[group]), links.dtype.to_real())
    spread(_force, len(array), table.size, periods_of(links), array, table, reals(out, channels=True), U1[group])
    return out


def wilson_force_backward(grad: Tensor, links: Tensor, group: str) -> tuple[Tensor, ...]:
    (grad_loops,) = map_rows(_grad_loops, 1, [grad], [like(links)], U1[group])
    return lines_backward(grad_loops, links, _loops_through_links(links.shape[-3]))


def topological_charge(links: Tensor) -> Tensor:
    return (lattice_sum(_flux, 1, links) / (2 * math.pi)).round()
