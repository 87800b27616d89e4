"""The score network's last layer at N = 2, which needs the anti-Hermitian part of its output alone.

With the folded weights of `lgkernels.backends.folding`, that is

    Σ B {a, b′}/2 + C {b, a′}/2 + A a×a′ - D b×b′.

It falls into two halves of one form: that of (a₀′, b⃗′), which is all there is for SU(2), and that of (b₀′, a⃗′).
One half of the transported channels fits in the first-level cache, and two local channels share each load.
"""

from typing import Any, NamedTuple

import numpy as np

from lgkernels.backends.cpu.runtime.jit import inline
from lgkernels.backends.cpu.simd.fields import Field, fours_in, in_fours, load, numbers, zeros
from lgkernels.backends.cpu.simd.lanes import REGISTERS, Item
from lgkernels.backends.cpu.simd.translation import compiled, formulas
from lgkernels.formulas.gauge.bilinear import score_of
from lgkernels.formulas.numbers.quaternions import Pauli, PauliParts
from lgkernels.tracing.reals import Real
from lgkernels.tracing.vectors import Vector, pick


class LastLayer(NamedTuple):
    products: Any  # [halves · outputs · pairs of local channels, near + 1, 6]: the weights of two channels' sums
    linear: Any  # [outputs, near + 1, 1]: the unit matrix times b′. Only the neighbours' are used.


def arrange(folded: np.ndarray, dtype: np.dtype) -> LastLayer:
    """Reorder folded weights `[outputs, local + 1, near + 1, (A, B, C, D)]` for the kernels of this file."""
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
    products = pairs.reshape(-1, pairs.shape[3], 6)
    return LastLayer(products.astype(dtype, "C"), folded[:, -1, :, 1:2].astype(dtype, "C"))


@compiled
def _unit_sums(like: Vector, weights: Vector) -> tuple[Vector, Vector]:
    return Vector(weights.reals[0], *[0] * 6), Vector(weights.reals[3], *[0] * 6)


@compiled
def _add_to_sums(one: Vector, two: Vector, half: Vector, weights: Vector) -> tuple[Vector, ...]:
    """Add one transported channel to the sums of two local ones. Its scalar has one weight, and its vector two."""
    s, *v = half
    return tuple(
        sums + Vector(first * s, *(second * Vector(*v)), *(third * Vector(*v)))
        for sums, (first, second, third) in ((one, weights.reals[:3]), (two, weights.reals[3:]))
    )


@compiled
def _add_products(total: Pauli, own: Vector, other: Vector, sums: Vector) -> Pauli:
    """Add a local channel's terms. (x, y) is (a, b) in the first half and (b, a) in the second, which SU(2) lacks."""
    local, (s, *v) = PauliParts(*own, *other), sums
    x, y = local.a, local.b
    return (total + s * y).plus_anticommutator(x, Pauli(0, *v[:3])).plus_commutator(y, Pauli(0, *v[3:]))


@compiled
def _linear_part(is_second_half: Real, even: Pauli, odd: Pauli) -> Pauli:
    """The first half holds the vector of b′, and the second its scalar."""
    total = even + odd
    return pick(is_second_half, Pauli(total.s, 0, 0, 0), Pauli(0, *total.v))


@compiled
def _add_score(score: Vector, strength: Real, output: Pauli) -> Vector:
    return score + score_of(PauliParts.of(0 * output, output), strength, score)


@inline
def _two_sums(weights: Field, row: int, near: Field, first: int) -> tuple[Item, Item]:
    one, two = _unit_sums(zeros(near), numbers(weights, row, near.channels))
    for n in range(first, near.channels):
        one, two = _add_to_sums(one, two, load(near, 0, n), numbers(weights, row, n))
    return one, two


@inline
def _contract(weights: Field, row: int, near: Field, first: int) -> tuple[Item, Item]:
    if REGISTERS > 16:
        return _two_sums(weights, row, near, first)
    # Each pass keeps half of the fourteen sums, and the compiler drops the others.
    return _two_sums(weights, row, near, first)[0], _two_sums(weights, row, near, first)[1]


@inline
def _add_channel(total: Item, local: Field, site: int, channel: int, half: int, sums: Item) -> Item:
    if fours_in(local) == 1:
        return _add_products(total, load(in_fours(local), site, channel), (), sums)
    own, other = load(in_fours(local), site, 2 * channel + half), load(in_fours(local), site, 2 * channel + 1 - half)
    return _add_products(total, own, other, sums)


@inline
def add_half(
    score: Item, strength: float, layer: LastLayer, half: int, mu: int, dims: int, local: Field, site: int, near: Field
) -> Item:
    """Add one half's share of a link's score. `near` has that half of the transported channels."""
    channels = local.channels
    # Odd and even channels have a sum each, so that neither waits for the other.
    even = odd = zeros(near)
    for n in range(channels, near.channels, 2):
        even = formulas.add_scaled(even, numbers(layer.linear, mu, n), load(near, 0, n))
        odd = formulas.add_scaled(odd, numbers(layer.linear, mu, n + 1), load(near, 0, n + 1))
    total, row = _linear_part(half == 1, even, odd), (half * dims + mu) * ((channels + 1) >> 1)
    for first in range(0, channels, 2):
        one, two = _contract(layer.products, row + (first >> 1), near, first)
        total = _add_channel(total, local, site, first, half, one)
        if first + 1 < channels:
            total = _add_channel(total, local, site, first + 1, half, two)
    return _add_score(score, strength, total)
