"""The weights of a bilinear layer, in the form that halves its arithmetic.

Write the local channel as a + ib and the transported ones as a′ + ib′, with Hermitian parts. The four blocks of
weights (plain or daggered, left and right) then combine so that a layer is Σ a·X + ib·Y, with X = A a′ + iB b′
and Y = C a′ + iD b′. The unit matrix is one more channel on either side.
"""

from functools import lru_cache

import torch
from torch import Tensor

from lgkernels.backends.interface import Network


def fold(weight: Tensor) -> Tensor:
    """The folded weights `[out, C + 1, CP + 1, (A, B, C, D)]`, with the unit matrix last on both inner axes."""

    def even_and_odd(w: Tensor, axis: int) -> tuple[Tensor, Tensor]:
        half = w.shape[axis] // 2
        plain, daggered, unit = w.split_with_sizes((half, half, 1), axis)
        return torch.cat((plain + daggered, unit), axis), torch.cat((plain - daggered, torch.zeros_like(unit)), axis)

    blocks = [block for left in even_and_odd(weight.detach(), 1) for block in even_and_odd(left, 2)]
    return torch.stack(blocks, -1).contiguous()


def with_left_daggers(weight: Tensor, channels: int) -> Tensor:
    """The weight, with zeros for the daggers of so many left factors if it has none. X and Y are then the same."""
    if weight.shape[1] > channels + 1:
        return weight
    return torch.cat((weight[:, :-1], torch.zeros_like(weight[:, :-1]), weight[:, -1:]), 1)


def fold_backward(grad: Tensor) -> Tensor:
    """From the gradient of the folded weights to that of the weights."""

    def plain_and_daggered(even: Tensor, odd: Tensor, axis: int) -> Tensor:
        (even, unit), (odd, _) = (w.split_with_sizes((w.shape[axis] - 1, 1), axis) for w in (even, odd))
        return torch.cat((even + odd, even - odd, unit), axis)

    a, b, c, d = grad.unbind(-1)
    return plain_and_daggered(plain_and_daggered(a, b, 2), plain_and_daggered(c, d, 2), 1).contiguous()


@lru_cache(maxsize=4)
def fold_network(network: Network, dims: int) -> tuple[Tensor, Tensor]:
    """The folded weights of both layers, in double precision on the CPU."""
    planes, hidden, positions = dims * (dims - 1) // 2, len(network.first), 2 * dims + 1
    needed = ((hidden, 2 * planes + 1, 2 * planes * positions + 1), (dims, 2 * hidden + 1, 2 * hidden * positions + 1))
    if (network.first.shape, network.second.shape) != needed:
        raise ValueError(f"in {dims} dimensions the network's weights must have the shapes {needed}")
    return fold(network.first.to("cpu", torch.float64)), fold(network.second.to("cpu", torch.float64))
