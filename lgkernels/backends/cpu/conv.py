"""The bilinear convolution on ordinary tensors."""

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.cpu.bilinear import contract, output_channel
from lgkernels.backends.cpu.entries import diagonal, from_pauli, plus, sandwich, to_pauli
from lgkernels.backends.cpu.jit import inline, kernel, routine
from lgkernels.backends.cpu.lanes import Lanes, fold_pair, full, lane_count, width
from lgkernels.backends.cpu.launch import accumulate, empty, reals, spread
from lgkernels.backends.cpu.memory import aligned_zeros, load, store
from lgkernels.backends.cpu.packed.fields import load_matrix, store_matrix
from lgkernels.backends.cpu.pauli import Four, Matrix, add_anticommutator, add_commutator, add_scaled, dot, negate
from lgkernels.backends.cpu.tensors import add_to, read, read_once, rows_from, write
from lgkernels.backends.cpu.transport import sandwich_backward
from lgkernels.backends.cpu.walks import matrix_scratch, periods_of, walk, walk_backward
from lgkernels.backends.folding import fold, fold_backward

Array = np.ndarray


@routine
def _collect(periods: Array, links: Array, field: Array, rows: Lanes, rays: Array, near: Array) -> None:
    """Fill `near` with the channels at every position, transported to `rows`."""
    channels, reach = field.shape[1], rays.shape[1]
    for channel in range(channels):
        store_matrix(near, 0, channel, to_pauli(read(field, rows, channel)))
    for position in range(rays.size):
        line, ends = walk(periods, links, rows, rays[position // reach, : position % reach + 1])
        for channel in range(channels):
            moved = sandwich(line, read(field, ends, channel))
            store_matrix(near, 0, (position + 1) * channels + channel, to_pauli(moved))


@kernel
def _conv(
    start: int,
    stop: int,
    periods: Array,
    links: Array,
    field: Array,
    weights: Array,
    rays: Array,
    near: Array,
    out: Array,
) -> None:
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)
        _collect(periods, links, field, rows, rays, near)
        for channel in range(len(weights)):
            write(out, rows, channel, from_pauli(output_channel(weights[channel], near, True)))


@inline
def _cleared(like: Array) -> Four:
    return full(like, 0), full(like, 0), full(like, 0), full(like, 0)


@inline
def _hermitian_times(h: Four, m: Matrix, like: Array) -> Matrix:
    real = add_commutator(add_anticommutator(_cleared(like), h, m[0]), m[1], h)
    return real, add_commutator(add_anticommutator(_cleared(like), h, m[1]), h, m[0])


@inline
def _products_backward(grad: Matrix, weights: Array, near: Array, grad_near: Array, sums: Array) -> None:
    """For one output Σ a·X + ib·Y: add to the local channels' gradient, and put those of X and Y in `sums`."""
    channels = len(weights) - 1
    g, h = grad
    for m in range(channels):
        (xa, xb), (ya, yb) = contract(weights[m], near, True)
        grad_a, grad_b = load_matrix(grad_near, 0, m, True)
        grad_a = add_anticommutator(add_anticommutator(grad_a, g, xa), h, xb)
        grad_a = add_commutator(add_commutator(grad_a, g, xb), xa, h)
        grad_b = add_anticommutator(add_anticommutator(grad_b, h, ya), negate(g), yb)
        grad_b = add_commutator(add_commutator(grad_b, g, ya), h, yb)
        store_matrix(grad_near, 0, m, (grad_a, grad_b))
        a, b = load_matrix(near, 0, m, True)
        real, imaginary = _hermitian_times(b, grad, near)
        store_matrix(sums, m, 0, _hermitian_times(a, grad, near))
        store_matrix(sums, m, 1, (imaginary, negate(real)))
    store_matrix(sums, channels, 0, grad)


@inline
def _contract_backward(sums: Array, weights: Array, near: Array, grad_near: Array, grad_weights: Array) -> None:
    """Pass the gradients of all X and Y on to `near` and the weights, both indexed `[near, sum]`."""
    for n in range(len(weights)):
        a, b = load_matrix(near, 0, n, True)
        grad_a, grad_b = load_matrix(grad_near, 0, n, True)
        for k in range(len(sums)):
            (xa, xb), (ya, yb) = load_matrix(sums, k, 0, True), load_matrix(sums, k, 1, True)
            w = weights[n, k]
            grad_a = add_scaled(add_scaled(grad_a, full(near, w[0]), xa), full(near, w[2]), ya)
            grad_b = add_scaled(add_scaled(grad_b, full(near, w[1]), xb), full(near, w[3]), yb)
            # Four gradients share a register, a quarter each, to keep their sums in the cache.
            folded = fold_pair(fold_pair(dot(xa, a), dot(xb, b)), fold_pair(dot(ya, a), dot(yb, b)))
            store(grad_weights, (n, k), load(grad_weights, (n, k)) + folded)
        store_matrix(grad_near, 0, n, (grad_a, grad_b))


@kernel
def _conv_backward(
    start: int,
    stop: int,
    grad: Array,
    periods: Array,
    links: Array,
    field: Array,
    weights: Array,
    transposed: Array,
    rays: Array,
    scratch: tuple[Array, Array, Array, Array],
    grad_weights: Array,
    grad_links: Array,
    grad_field: Array,
) -> None:
    near, grad_near, sums, trail = scratch
    channels, reach = field.shape[1], rays.shape[1]
    store_matrix(near, 0, near.shape[1] - 1, to_pauli(diagonal(links, 1.0)))
    for first in range(start, stop, width(links)):
        rows = rows_from(first, stop, links)
        _collect(periods, links, field, rows, rays, near)
        for n in range(near.shape[1]):
            store_matrix(grad_near, 0, n, (_cleared(near), _cleared(near)))
        for out in range(len(weights)):
            g = to_pauli(read_once(grad, first, stop, out))
            _products_backward(g, weights[out], near, grad_near, sums[out * (channels + 1) :])
        _contract_backward(sums, transposed, near, grad_near, grad_weights)

        for channel in range(channels):
            add_to(grad_field, rows, channel, from_pauli(load_matrix(grad_near, 0, channel, True)))
        for position in range(rays.size):
            hops = rays[position // reach, : position % reach + 1]
            line, ends = walk(periods, links, rows, hops)
            grad_line = diagonal(links, 0.0)
            for channel in range(channels):
                moved = from_pauli(load_matrix(grad_near, 0, (position + 1) * channels + channel, True))
                grad_line = plus(grad_line, sandwich_backward(moved, line, field, ends, channel, grad_field))
            walk_backward(grad_line, periods, links, rows, hops, trail, grad_links)


def _rays(links: Tensor, kernel_size: int) -> Array:
    """The hops to the farthest position in each of the 2D directions."""
    return np.repeat(np.arange(2 * links.shape[-3])[:, None], kernel_size - 1, 1)


def bilinear_conv(links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
    out = empty((*field.shape[:-3], len(weight), 2, 2), field.dtype)
    u, w, result = (reals(tensor, channels=True) for tensor in (links, field, out))
    weights, rays = fold(weight).numpy(), _rays(links, kernel_size)

    def work(start: int, stop: int) -> None:
        _conv(start, stop, periods_of(links), u, w, weights, rays, matrix_scratch(weights.shape[2], u), result)

    spread(work, len(u), weights.size // 16 + 2 * weights.shape[2])
    return out


def bilinear_conv_backward(
    grad: Tensor, links: Tensor, field: Tensor, weight: Tensor, kernel_size: int
) -> tuple[Tensor, ...]:
    g, u, w = (reals(tensor, channels=True) for tensor in (grad, links, field))
    weights, rays = fold(weight).numpy(), _rays(links, kernel_size)
    outputs, left, right, _ = weights.shape
    transposed = np.ascontiguousarray(weights.reshape(outputs * left, right, 4).swapaxes(0, 1))
    lanes = lane_count(u.dtype)
    partial: dict[int, Array] = {}

    def work(start: int, stop: int, *grads: Array) -> None:
        sums = aligned_zeros((outputs * left, 2, 8, lanes), u.dtype)
        scratch = matrix_scratch(right, u), matrix_scratch(right, u), sums, matrix_scratch(kernel_size, u)
        grad_weights = aligned_zeros((right, outputs * left, lanes), u.dtype)
        _conv_backward(
            start, stop, g, periods_of(links), u, w, weights, transposed, rays, scratch, grad_weights, *grads
        )
        partial[start] = grad_weights.reshape(right, outputs, left, 4, lanes // 4)

    grads = accumulate(work, weights.size // 5 + 8 * right, links, field)
    # Re Tr(M†N) is twice the dot product of Pauli components.
    folded = 2 * np.einsum("nlmki->lmnk", np.sum([partial[start] for start in sorted(partial)], 0))
    return *grads, fold_backward(torch.from_numpy(folded))
