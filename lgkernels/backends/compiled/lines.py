"""Wilson lines, and fields that are carried along them."""

import math
from functools import cache

from torch import Tensor

from lgkernels.backends.compiled.base import Grads, Ops
from lgkernels.formulas.gauge import lines
from lgkernels.geometry.loops import wilson_loops
from lgkernels.geometry.paths import Path, Sums, one_line_each, planes, rectangle

Wanted = tuple[bool, ...]
_ALL = True, True, True


@cache
def squares(dims: int) -> Sums:
    return one_line_each([rectangle(mu, nu) for mu, nu in planes(dims)])


class LineOps(Ops):
    def wilson_line(self, links: Tensor, path: Path) -> Tensor:
        out = self._kernels.empty(links.shape[:-3] + links.shape[-2:], links.dtype, links)
        return self._along(lines.itself, one_line_each([path]), links, [], out)

    def wilson_line_backward(self, grad: Tensor, links: Tensor, path: Path) -> Grads:
        return (self._kernels.paths_backward(grad, one_line_each([path]), links),)

    def plaquettes(self, links: Tensor) -> Tensor:
        return self._field(lines.itself, squares(links.shape[-3]), links, [])

    def plaquettes_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return (self._kernels.paths_backward(grad, squares(links.shape[-3]), links),)

    def staples(self, links: Tensor) -> Tensor:
        return self._field(lines.itself, wilson_loops(links.shape[-3]).staples, links, [])

    def staples_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return (self._kernels.paths_backward(grad, wilson_loops(links.shape[-3]).staples, links),)

    def topological_charge(self, links: Tensor) -> Tensor:
        return self._lattice_sum(self._numbers(lines.flux, squares(2), links, []), links, 0.5 / math.pi).round()

    def transport(self, links: Tensor, field: Tensor, path: Path) -> Tensor:
        return self._kernels.transport(links, field, path, "matrix")

    def transport_backward(self, grad: Tensor, links: Tensor, field: Tensor, path: Path) -> Grads:
        return self._kernels.transport_backward(grad, links, field, path, "matrix")

    def transport_columns(self, links: Tensor, columns: Tensor, path: Path) -> Tensor:
        return self._kernels.transport(links, columns, path, "column")

    def transport_columns_backward(self, grad: Tensor, links: Tensor, columns: Tensor, path: Path) -> Grads:
        return self._kernels.transport_backward(grad, links, columns, path, "column")

    def bilinear_conv(self, links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
        return self.bilinear_conv_keeping(links, field, weight, kernel_size, (False,) * 3)[0]

    def bilinear_conv_keeping(self, links: Tensor, field: Tensor, weight: Tensor, size: int, wanted: Wanted) -> Grads:
        """The convolution, followed by any intermediate tensors that speed up the `wanted` gradients."""
        if not len(weight):
            return (field.new_empty((*field.shape[:-3], 0, *field.shape[-2:])),)
        return self._kernels.bilinear_conv(links, field, weight, size, wanted[1])

    def bilinear_conv_backward(
        self,
        grad: Tensor,
        links: Tensor,
        field: Tensor,
        weight: Tensor,
        size: int,
        wanted: Wanted = _ALL,
        *kept: Tensor,
    ) -> Grads:
        """A gradient that is not `wanted` may hold anything."""
        if not len(weight):
            return tuple(tensor.new_zeros(tensor.shape) for tensor in (links, field, weight))
        return self._kernels.bilinear_conv_backward(grad, links, field, weight, size, wanted, *kept)
