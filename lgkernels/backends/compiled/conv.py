"""The bilinear convolution and its derivatives, from kernels that take real weights.

A complex weight is a real one on more right factors: after the transported channels come those times i, and then
i times the unit matrix. Given `Dual` links and right factors, the kernels take the change of those factors.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from lgkernels.backends.compiled.arguments import Dual, change_in
from lgkernels.backends.compiled.base import Grads, Ops, Wanted

_ALL = (True,) * 4


class ConvOps(Ops):
    def bilinear_conv(self, links: Tensor, left: Tensor, right: Tensor, weight: Tensor, size: int) -> Tensor:
        return self.bilinear_conv_keeping(links, left, right, weight, size, (False,) * 4)[0]

    def bilinear_conv_keeping(
        self, links: Tensor, left: Tensor, right: Tensor, weight: Tensor, size: int, wanted: Wanted
    ) -> Grads:
        """The convolution, followed by any intermediate tensors that speed up the `wanted` gradients."""
        if not len(weight):
            return (left.new_empty((*left.shape[:-3], 0, *left.shape[-2:])),)
        return self._kernels.bilinear_conv(links, left, right, _as_real(weight), size, wanted[1])

    def bilinear_conv_backward(
        self,
        grad: Tensor,
        links: Tensor,
        left: Tensor,
        right: Tensor,
        weight: Tensor,
        size: int,
        wanted: Wanted = _ALL,
        *kept: Tensor,
    ) -> Grads:
        if not len(weight):
            return tuple(tensor.new_zeros(tensor.shape) for tensor in (links, left, right, weight))
        arguments = grad, links, left, right, _as_real(weight), size, wanted, *kept
        *grads, grad_weight = self._kernels.bilinear_conv_backward(*arguments)
        return *grads, _as_complex(grad_weight) if weight.is_complex() else grad_weight

    def bilinear_conv_second(
        self,
        directions: Sequence[Tensor],
        grad: Tensor,
        links: Tensor,
        left: Tensor,
        right: Tensor,
        weight: Tensor,
        size: int,
    ) -> Grads:
        """The layer is linear in the weight and in either factor, so its change is a sum of layers."""

        def layer(links: Tensor, left: Tensor, right: Tensor, weight: Tensor) -> Grads:
            value, *kept = self.bilinear_conv_keeping(links, left, right, weight, size, _ALL)
            return value, *self.bilinear_conv_backward(grad, links, left, right, weight, size, _ALL, *kept)

        d_links, d_left, d_right, d_weight = directions
        value, of_links, of_left, of_right, of_weight = layer(
            Dual.of(links, d_links), left, Dual.of(right, d_right), weight
        )
        # The changes of the weight and of the left factors share one layer, in which the unit matrix does not change.
        channels = left.shape[-3]
        sides = 1 + (weight.shape[1] > channels + 1)
        blocks = torch.cat([each[:, :-1].unflatten(1, (sides, channels)) for each in (d_weight, weight)], 2)
        more = layer(
            links, torch.cat((left, d_left), -3), right, torch.cat((blocks.flatten(1, 2), d_weight[:, -1:]), 1)
        )
        of_block = more[4][:, :-1].unflatten(1, (sides, 2 * channels))[:, :, channels:].flatten(1, 2)
        return (
            value + more[0],
            change_in(of_links) + more[1],
            of_left + more[2][..., :channels, :, :],
            change_in(of_right) + more[3],
            of_weight + pad(of_block, (0, 0, 0, 1)),
        )


def _as_real(weight: Tensor) -> Tensor:
    if not weight.is_complex():
        return weight
    plain, daggered, unit = weight.detach().split_with_sizes((weight.shape[2] // 2, weight.shape[2] // 2, 1), 2)
    # The dagger of iW is -iW†.
    blocks = plain.real, plain.imag, unit.imag, daggered.real, -daggered.imag, torch.zeros_like(unit.real), unit.real
    return torch.cat(blocks, 2)


def _as_complex(grad: Tensor) -> Tensor:
    """From the gradient by the weight of `_as_real`, to that by the complex one."""
    near = grad.shape[2] // 4
    re, im, unit_im, daggered_re, daggered_im, _, unit_re = grad.split_with_sizes((near, near, 1, near, near, 1, 1), 2)
    return torch.complex(torch.cat((re, daggered_re, unit_re), 2), torch.cat((im, -daggered_im, unit_im), 2))
