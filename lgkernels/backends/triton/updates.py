"""The Langevin proposal and its Metropolis test, on ordinary tensors."""

import math

import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.triton.action import half_trace, lattice_sum, plaquette, wilson_action_backward
from lgkernels.backends.triton.elements import exponential, log_proposal_ratio, reverse_push
from lgkernels.backends.triton.entries import dagger, load_matrix, matrix_of, product, store_matrix
from lgkernels.backends.triton.fours import Four, add_scaled, load_algebra, scale, store_algebra
from lgkernels.backends.triton.group import exponential_backward
from lgkernels.backends.triton.lattice import Lattice, lattice_of, site_at
from lgkernels.backends.triton.launch import items, kernel, launch, number


@triton.jit
def _move(
    drift: tl.tensor, noise: tl.tensor, index: tl.tensor, step_size: tl.tensor, kick: tl.tensor, u1: tl.constexpr
) -> Four:
    return add_scaled(scale(step_size, load_algebra(drift, index, u1)), kick, load_algebra(noise, index, u1))


@kernel
def _langevin(
    count: tl.int64,
    links: tl.tensor,
    drift: tl.tensor,
    noise: tl.tensor,
    out: tl.tensor,
    step_size: tl.float64,
    kick: tl.float64,
    u1: tl.constexpr,
) -> None:
    index, live = items(count)
    x = _move(drift, noise, index, number(step_size, links), number(kick, links), u1)
    store_matrix(out, index, product(matrix_of(exponential(x, u1)), load_matrix(links, index)), live)


@kernel
def _langevin_backward(
    count: tl.int64,
    grad: tl.tensor,
    links: tl.tensor,
    drift: tl.tensor,
    noise: tl.tensor,
    grad_links: tl.tensor,
    grad_drift: tl.tensor,
    grad_noise: tl.tensor,
    step_size: tl.float64,
    kick: tl.float64,
    u1: tl.constexpr,
) -> None:
    index, live = items(count)
    step_size, kick = number(step_size, links), number(kick, links)
    x, g = _move(drift, noise, index, step_size, kick, u1), load_matrix(grad, index)
    grad_x = exponential_backward(product(g, dagger(load_matrix(links, index))), x, u1)
    store_matrix(grad_links, index, product(dagger(matrix_of(exponential(x, u1))), g), live)
    store_algebra(grad_drift, index, scale(step_size, grad_x), live, u1)
    store_algebra(grad_noise, index, scale(kick, grad_x), live, u1)


@kernel
def _log_acceptance(
    count: tl.int64,
    lattice: Lattice,
    links: tl.tensor,
    out: tl.tensor,
    proposal: tl.tensor,
    drift: tl.tensor,
    proposal_drift: tl.tensor,
    noise: tl.tensor,
    half_kick: tl.float64,
    beta: tl.float64,
    u1: tl.constexpr,
) -> None:
    row, live = items(count)
    site, half_kick, beta = site_at(lattice, row), number(half_kick, links), number(beta, links)
    total = tl.full(row.shape, 0.0, out.dtype.element_ty)
    for nu in range(lattice.dims):
        index = row * lattice.dims + nu
        push = reverse_push(half_kick, load_algebra(drift, index, u1), load_algebra(proposal_drift, index, u1))
        total += log_proposal_ratio(push, load_algebra(noise, index, u1))
        if beta != 0:
            for mu in range(nu):
                before, after = plaquette(lattice, links, site, mu, nu), plaquette(lattice, proposal, site, mu, nu)
                total += beta * (half_trace(after) - half_trace(before))
    tl.store(out + row, total, live)


@kernel
def _proposal_ratio_backward(
    count: tl.int64,
    grad: tl.tensor,
    lattice: Lattice,
    drift: tl.tensor,
    proposal_drift: tl.tensor,
    noise: tl.tensor,
    grad_drift: tl.tensor,
    grad_noise: tl.tensor,
    half_kick: tl.float64,
    u1: tl.constexpr,
) -> None:
    index, live = items(count)
    g, half_kick = tl.load(grad + index // lattice.dims // lattice.volume), number(half_kick, grad)
    push = reverse_push(half_kick, load_algebra(drift, index, u1), load_algebra(proposal_drift, index, u1))
    way_back = add_scaled(load_algebra(noise, index, u1), 1.0, push)
    store_algebra(grad_drift, index, scale(-g * half_kick, way_back), live, u1)
    store_algebra(grad_noise, index, scale(-g, push), live, u1)


def langevin_step(links: Tensor, drift: Tensor, noise: Tensor, step_size: float) -> Tensor:
    out, kick = links.new_empty(links.shape), math.sqrt(2 * step_size)
    launch(_langevin, links.numel() // 4, links, drift, noise, out, step_size, kick, drift.shape[-1] == 4)
    return out


def langevin_step_backward(
    grad: Tensor, links: Tensor, drift: Tensor, noise: Tensor, step_size: float
) -> tuple[Tensor, ...]:
    grads = tuple(tensor.new_empty(tensor.shape) for tensor in (links, drift, noise))
    settings = step_size, math.sqrt(2 * step_size), drift.shape[-1] == 4
    launch(_langevin_backward, links.numel() // 4, grad, links, drift, noise, *grads, *settings)
    return grads


def log_acceptance(
    links: Tensor, proposal: Tensor, drift: Tensor, proposal_drift: Tensor, noise: Tensor, step_size: float, beta: float
) -> Tensor:
    settings = math.sqrt(step_size / 2), beta, drift.shape[-1] == 4
    return lattice_sum(_log_acceptance, links, proposal, drift, proposal_drift, noise, *settings).to(drift.dtype)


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
    grad_drift, grad_noise = drift.new_empty(drift.shape), drift.new_empty(drift.shape)
    tensors = grad, lattice_of(links), drift, proposal_drift, noise, grad_drift, grad_noise
    launch(_proposal_ratio_backward, links.numel() // 4, *tensors, math.sqrt(step_size / 2), drift.shape[-1] == 4)
    grad_links, grad_proposal = (
        wilson_action_backward(coupling * grad, u)[0] if beta else u.new_zeros(u.shape)
        for coupling, u in ((beta, links), (-beta, proposal))
    )
    return grad_links, grad_proposal, grad_drift, grad_drift.clone(), grad_noise
