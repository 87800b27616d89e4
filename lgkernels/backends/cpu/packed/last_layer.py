"""The score network's last layer, which needs the anti-Hermitian part of its output alone.

With the folded weights of `lgkernels.backends.folding`, that is

    Σ B {a, b′}/2 + C {b, a′}/2 + A a×a′ - D b×b′.

It falls into two halves of one form: that of (a₀′, b⃗′), which is all there is for SU(2), and that of (b₀′, a⃗′).
One half of the transported channels fits in the first-level cache, and two local channels share each load.
"""

from typing import NamedTuple

import numpy as np

from lgkernels.backends.cpu.jit import inline
from lgkernels.backends.cpu.lanes import REGISTERS, Lanes, full, zero
from lgkernels.backends.cpu.packed.fields import Field, load_half, load_quaternion
from lgkernels.backends.cpu.pauli import Four, add_anticommutator, add_commutator, add_scaled, scale, zeros

# A half's scalar summed with one weight, and its vector with two.
Sums = tuple[Lanes, Four, Four]


class LastLayer(NamedTuple):
    products: np.ndarray  # [halves, outputs, pairs of local channels, near + 1, 6]: the weights of two `Sums`
    linear: np.ndarray  # [outputs, near + 1]: the unit matrix times b′. Only the neighbours' are used.


def arrange(folded: np.ndarray, dtype: np.dtype) -> LastLayer:
    """From `[outputs, local + 1, near + 1, (A, B, C, D)]`."""
    outputs, channels = len(folded), folded.shape[1] - 1
    a, b, c, d = np.moveaxis(folded[:, :channels].copy(), -1, 0)
    # Two local channels meet in both orders. The earlier one takes both terms, which halves that block.
    local, later, not_earlier = np.s_[..., :channels], np.tri(channels, k=-1).T, np.tri(channels).T
    mirrored = [sign * each[local].swapaxes(1, 2) for sign, each in ((-1, a), (1, c), (1, b), (-1, d))]
    for each, mirror in zip((a, b, c, d), mirrored, strict=True):
        each[local] = not_earlier * each[local] + later * mirror
    # Likewise, 1·b joins b·1.
    c[..., -1] += folded[:, -1, :channels, 1]
    halves = np.stack([np.stack([c, b, -d], -1), np.stack([b, c, a], -1)])
    halves = np.pad(halves, [(0, 0), (0, 0), (0, channels % 2), (0, 0), (0, 0)])
    pairs = halves.reshape(2, outputs, -1, 2, *halves.shape[-2:]).swapaxes(3, 4)
    return LastLayer(pairs.reshape(*pairs.shape[:4], 6).astype(dtype, "C"), folded[:, -1, :, 1].astype(dtype, "C"))


@inline
def _load(near: Field, n: int) -> tuple[Lanes, Four]:
    s, x, y, z = load_quaternion(near, 0, n)
    return s, (zero(s), x, y, z)


@inline
def _add(sums: Sums, weights: np.ndarray, k: int, s: Lanes, v: Four) -> Sums:
    return (
        sums[0] + weights[k] * s,
        add_scaled(sums[1], full(s, weights[k + 1]), v),
        add_scaled(sums[2], full(s, weights[k + 2]), v),
    )


@inline
def _two_sums(weights: np.ndarray, near: Field, first: int) -> tuple[Sums, Sums]:
    count = len(weights) - 1
    s, v = _load(near, first)
    w, unit = weights[first], weights[count]
    one = unit[0] + w[0] * s, scale(full(s, w[1]), v), scale(full(s, w[2]), v)
    two = unit[3] + w[3] * s, scale(full(s, w[4]), v), scale(full(s, w[5]), v)
    # Unsigned, or Numba would test each index for wrapping round.
    for n in range(np.uint64(first + 1), np.uint64(count)):
        s, v = _load(near, n)
        one, two = _add(one, weights[n], 0, s, v), _add(two, weights[n], 3, s, v)
    return one, two


@inline
def _contract(weights: np.ndarray, near: Field, first: int) -> tuple[Sums, Sums]:
    if REGISTERS > 16:
        return _two_sums(weights, near, first)
    # Each pass keeps half of the fourteen sums, and the compiler drops the others.
    return _two_sums(weights, near, first)[0], _two_sums(weights, near, first)[1]


@inline
def _add_products(total: Four, local: Field, site: int, channel: int, half: int, sums: Sums, u1: bool | None) -> Four:
    """With (x, y) = (a, b) in the first half, and (b, a) in the second."""
    own = load_half(local, site, channel, half)
    other = zeros(local) if u1 is None else load_half(local, site, channel, 1 - half)
    x, y = (own[0], other[1], other[2], other[3]), (other[0], own[1], own[2], own[3])
    return add_commutator(add_anticommutator(add_scaled(total, sums[0], y), x, sums[1]), y, sums[2])


@inline
def _linear(weights: np.ndarray, near: Field, first: int) -> Four:
    """Over the neighbours' channels. Odd and even ones have a sum each, so that neither waits for the other."""
    even = scale(full(near, weights[first]), load_quaternion(near, 0, first))
    odd = scale(full(near, weights[first + 1]), load_quaternion(near, 0, first + 1))
    for n in range(first + 2, near.shape[1], 2):
        even = add_scaled(even, full(near, weights[np.uint64(n)]), load_quaternion(near, 0, n))
        odd = add_scaled(odd, full(near, weights[np.uint64(n + 1)]), load_quaternion(near, 0, n + 1))
    return add_scaled(even, full(near, 1), odd)


@inline
def output_half(layer: LastLayer, mu: int, half: int, local: Field, site: int, near: Field, u1: bool | None) -> Four:
    """One half's share of an output. `near` has that half of the transported channels."""
    channels, nothing = local.shape[1], full(near, 0)
    if u1 is None or half == 0:
        _, x, y, z = _linear(layer.linear[mu], near, channels)
        total = zero(near), x, y, z
    else:
        total = _linear(layer.linear[mu], near, channels)[0], nothing, nothing, nothing
    for first in range(0, channels, 2):
        one, two = _contract(layer.products[half, mu, first >> 1], near, first)
        total = _add_products(total, local, site, first, half, one, u1)
        if first + 1 < channels:
            total = _add_products(total, local, site, first + 1, half, two, u1)
    return total
