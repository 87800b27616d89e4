"""Plaquettes, and what follows from them. The action and the force are those of β = 1."""

import math
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels._groups import GENERATORS
from lgkernels._paths import planes, square
from lgkernels.backends.triton.elementary import atan2, filled
from lgkernels.backends.triton.entries import (
    Matrix,
    dagger,
    determinant,
    diagonal,
    from_pauli,
    load_matrix,
    plus,
    product,
    scaled,
    select,
    store_matrix,
    to_pauli,
)
from lgkernels.backends.triton.fours import load_algebra, scalar, scale, store_algebra
from lgkernels.backends.triton.lattice import Lattice, Site, crossing, lattice_of, sideways, site_at
from lgkernels.backends.triton.launch import items, kernel, launch
from lgkernels.backends.triton.pauli import Pauli
from lgkernels.backends.triton.walks import Hops, cross, hops_of, lines, lines_backward


@triton.jit
def _staple(lattice: Lattice, links: tl.tensor, site: Site, mu: tl.tensor, hop: tl.tensor) -> Matrix:
    """From x to x + μ, by way of `hop`."""
    first, corner = cross(lattice, links, site, hop)
    second, corner = cross(lattice, links, corner, 2 * mu + 1)
    return product(product(first, second), cross(lattice, links, corner, hop ^ 1)[0])


@triton.jit
def _staples(lattice: Lattice, links: tl.tensor, index: tl.tensor) -> Matrix:
    """The sum of those round the link `index`."""
    site, mu = site_at(lattice, index // lattice.dims), index % lattice.dims
    total = diagonal(links, index, 0.0)
    for number in range(2 * lattice.dims - 2):
        total = plus(total, _staple(lattice, links, site, mu, sideways(mu, number)))
    return total


@triton.jit
def plaquette(lattice: Lattice, links: tl.tensor, site: Site, mu: tl.tensor, nu: tl.tensor) -> Matrix:
    link = cross(lattice, links, site, 2 * mu + 1)[0]
    return product(link, dagger(_staple(lattice, links, site, mu, 2 * nu + 1)))


@triton.jit
def half_trace(m: Matrix) -> tl.tensor:
    return 0.5 * (m.a.re + m.d.re)


@triton.jit
def _loop_gradient(grad: tl.tensor, index: tl.tensor, u1: tl.constexpr) -> Matrix:
    """From the gradient of a link's force to that of link · staples†, an anti-Hermitian matrix."""
    g = load_algebra(grad, index, u1)
    return from_pauli(Pauli(scalar(filled(g.s, 0.0)), scale(-0.25, g)))


@kernel
def _action(count: tl.int64, lattice: Lattice, links: tl.tensor, out: tl.tensor) -> None:
    row, live = items(count)
    site = site_at(lattice, row)
    total = tl.full(row.shape, 0.0, out.dtype.element_ty)
    for nu in range(1, lattice.dims):
        for mu in range(nu):
            total += 1 - half_trace(plaquette(lattice, links, site, mu, nu))
    tl.store(out + row, total, live)


@kernel
def _action_backward(count: tl.int64, grad: tl.tensor, lattice: Lattice, links: tl.tensor, out: tl.tensor) -> None:
    index, live = items(count)
    g = tl.load(grad + index // lattice.dims // lattice.volume)
    store_matrix(out, index, scaled(-0.5 * g, _staples(lattice, links, index)), live)


@kernel
def _force(count: tl.int64, lattice: Lattice, links: tl.tensor, out: tl.tensor, u1: tl.constexpr) -> None:
    index, live = items(count)
    loops = product(load_matrix(links, index), dagger(_staples(lattice, links, index)))
    store_algebra(out, index, scale(-0.5, to_pauli(loops).im), live, u1)


@kernel
def _force_backward(
    count: tl.int64, grad: tl.tensor, lattice: Lattice, links: tl.tensor, out: tl.tensor, u1: tl.constexpr
) -> None:
    """Σ grad·force is the sum of all plaquettes with one link U replaced by G†U, so each staple has a tangent."""
    index, live = items(count)
    site, mu = site_at(lattice, index // lattice.dims), index % lattice.dims
    own = _loop_gradient(grad, index, u1)
    total = diagonal(links, index, 0.0)
    for number in range(2 * lattice.dims - 2):
        hop = sideways(mu, number)
        line, tangent, corner = diagonal(links, index, 1.0), own, site
        for side in range(3):
            at, forwards, corner = crossing(lattice, corner, tl.where(side == 1, 2 * mu + 1, hop ^ (side >> 1)))
            link = load_matrix(links, at)
            change = product(dagger(_loop_gradient(grad, at, u1)), link)
            link, change = select(forwards, link, dagger(link)), select(forwards, change, dagger(change))
            line, tangent = product(line, link), plus(product(tangent, link), product(line, change))
        total = plus(total, tangent)
    store_matrix(out, index, total, live)


@kernel
def _flux(count: tl.int64, lattice: Lattice, links: tl.tensor, out: tl.tensor) -> None:
    row, live = items(count)
    det = determinant(plaquette(lattice, links, site_at(lattice, row), 0, 1))
    tl.store(out + row, atan2(det.im, det.re), live)


def lattice_sum(kernel: triton.JITFunction, links: Tensor, *arguments: Any) -> Tensor:
    """Run a kernel that gives a number for each site, and sum each lattice's in double precision."""
    terms = links.new_empty(links.shape[:-3], dtype=links.dtype.to_real())
    launch(kernel, terms.numel(), lattice_of(links), links, terms, *arguments)
    return terms.flatten(-links.shape[-3]).sum(-1, dtype=torch.float64)


def _squares(links: Tensor) -> tuple[Hops, ...]:
    return tuple(hops_of(square(mu, nu)) for mu, nu in planes(links.shape[-3]))


def plaquettes(links: Tensor) -> Tensor:
    squares = _squares(links)
    return lines(links, squares, (len(squares),))


def plaquettes_backward(grad: Tensor, links: Tensor) -> tuple[Tensor]:
    return (lines_backward(grad, links, _squares(links)),)


def wilson_action(links: Tensor) -> Tensor:
    return lattice_sum(_action, links).to(links.dtype.to_real())


def wilson_action_backward(grad: Tensor, links: Tensor) -> tuple[Tensor]:
    out = links.new_empty(links.shape)
    launch(_action_backward, links.numel() // 4, grad, lattice_of(links), links, out)
    return (out,)


def wilson_force(links: Tensor, group: str) -> Tensor:
    out = links.new_empty((*links.shape[:-2], GENERATORS[group]), dtype=links.dtype.to_real())
    launch(_force, links.numel() // 4, lattice_of(links), links, out, group == "U2")
    return out


def wilson_force_backward(grad: Tensor, links: Tensor, group: str) -> tuple[Tensor]:
    out = links.new_empty(links.shape)
    launch(_force_backward, links.numel() // 4, grad, lattice_of(links), links, out, group == "U2")
    return (out,)


def topological_charge(links: Tensor) -> Tensor:
    return (lattice_sum(_flux, links) / (2 * math.pi)).round()
