"""The Langevin proposal and its Metropolis test, on ordinary tensors."""

import math

import numpy as np
from torch import Tensor

from lgkernels.backends.cpu.action import action_density, lattice_sum, wilson_action_backward
from lgkernels.backends.cpu.entries import adjoint, from_link, product
from lgkernels.backends.cpu.group import exponential_backward
from lgkernels.backends.cpu.jit import inline, kernel
from lgkernels.backends.cpu.lanes import full, width
from lgkernels.backends.cpu.launch import like, map_rows, reals, u1_of
from lgkernels.backends.cpu.pauli import Four, add_scaled, exponential, reverse_noise_excess, scale
from lgkernels.backends.cpu.tensors import (
    read_algebra,
    read_algebra_run,
    read_run,
    rows_from,
    write_algebra_run,
    write_numbers,
    write_run,
)

Array = np.ndarray


@inline
def _exponent(drift: Array, noise: Array, row: int, stop: int, step_size: float, u1: bool | None) -> Four:
    x = scale(full(drift, step_size), read_algebra_run(drift, row, stop, u1))
    return add_scaled(x, full(noise, math.sqrt(2 * step_size)), read_algebra_run(noise, row, stop, u1))


@kernel
def _langevin(
    start: int, stop: int, links: Array, drift: Array, noise: Array, out: Array, step_size: float, u1: bool | None
) -> None:
    for row in range(start, stop, width(out)):
        move = from_link(exponential(_exponent(drift, noise, row, stop, step_size, u1), u1))
        write_run(out, row, stop, product(move, read_run(links, row, stop)))


@kernel
def _langevin_backward(
    start: int,
    stop: int,
    grad: Array,
    links: Array,
    drift: Array,
    noise: Array,
    grad_links: Array,
    grad_drift: Array,
    grad_noise: Array,
    step_size: float,
    u1: bool | None,
) -> None:
    for row in range(start, stop, width(grad)):
        g, x = read_run(grad, row, stop), _exponent(drift, noise, row, stop, step_size, u1)
        write_run(grad_links, row, stop, product(adjoint(from_link(exponential(x, u1))), g))
        grad_x = exponential_backward(product(g, adjoint(read_run(links, row, stop))), x, u1)
        write_algebra_run(grad_drift, row, stop, scale(full(grad, step_size), grad_x), u1)
        write_algebra_run(grad_noise, row, stop, scale(full(grad, math.sqrt(2 * step_size)), grad_x), u1)


@kernel
def _log_acceptance(
    start: int,
    stop: int,
    periods: Array,
    links: Array,
    squares: Array,
    out: Array,
    proposal: Array,
    drift: Array,
    proposal_drift: Array,
    noise: Array,
    step_size: float,
    beta: float,
    u1: bool | None,
) -> None:
    half_kick = full(links, math.sqrt(step_size / 2))
    for first in range(start, stop, width(links)):
        rows, total = rows_from(first, stop, links), full(links, 0)
        if beta != 0:
            total = beta * (
                action_density(periods, links, rows, squares) - action_density(periods, proposal, rows, squares)
            )
        for mu in range(links.shape[1]):
            here, there = read_algebra(drift, rows, mu, u1), read_algebra(proposal_drift, rows, mu, u1)
            total -= reverse_noise_excess(half_kick, here, there, read_algebra(noise, rows, mu, u1))
        write_numbers(out, first, stop, total)


def langevin_step(links: Tensor, drift: Tensor, noise: Tensor, step_size: float) -> Tensor:
    return map_rows(_langevin, 3, [links, drift, noise], [like(links)], step_size, u1_of(drift))[0]


def langevin_step_backward(
    grad: Tensor, links: Tensor, drift: Tensor, noise: Tensor, step_size: float
) -> tuple[Tensor, ...]:
    inputs = [links, drift, noise]
    return map_rows(_langevin_backward, 6, [grad, *inputs], list(map(like, inputs)), step_size, u1_of(drift))


def log_acceptance(
    links: Tensor, proposal: Tensor, drift: Tensor, proposal_drift: Tensor, noise: Tensor, step_size: float, beta: float
) -> Tensor:
    arrays = [reals(tensor, channels=True) for tensor in (proposal, drift, proposal_drift, noise)]
    return lattice_sum(_log_acceptance, 3, links, *arrays, step_size, beta, u1_of(drift)).to(drift.dtype)


def log_acceptance_backward(
    grad: Tensor,
    links: Tensor,
    proposal: Tensor,
    drift: Tensor,
    proposal_drift: Tensor,
    noise: Tensor,
    step_size: float,
    beta: float,
) -> tuple[Tensor, ...]:
    half_kick = math.sqrt(step_size / 2)
    push = half_kick * (drift + proposal_drift)
    weight = -grad.reshape(*grad.shape, *[1] * (drift.ndim - grad.ndim))
    grad_drift = (half_kick * weight * (noise + push)).contiguous()
    return (
        *wilson_action_backward(beta * grad, links),
        *wilson_action_backward(-beta * grad, proposal),
        grad_drift,
        grad_drift.clone(),
        (weight * push).contiguous(),
    )
