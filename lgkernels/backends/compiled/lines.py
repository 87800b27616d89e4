"""Wilson lines, and fields that are carried along them."""

import math

from torch import Tensor

from lgkernels.backends.compiled.base import Grads, Ops, lattice_sum
from lgkernels.formulas import lines
from lgkernels.geometry.loops import wilson_loops
from lgkernels.geometry.paths import Path, Sums, one_line_each, planes, rectangle


def _squares(links: Tensor) -> Sums:
    return one_line_each([rectangle(mu, nu) for mu, nu in planes(links.shape[-3])])


class LineOps(Ops):
    def wilson_line(self, links: Tensor, path: Path) -> Tensor:
        out = self._kernels.empty(links.shape[:-3] + links.shape[-2:], links.dtype, links)
        return self._along(lines.itself, one_line_each([path]), links, [], out)

    def wilson_line_backward(self, grad: Tensor, links: Tensor, path: Path) -> Grads:
        return (self._kernels.paths_backward(grad, one_line_each([path]), links),)

    def plaquettes(self, links: Tensor) -> Tensor:
        return self._field(lines.itself, _squares(links), links, [])

    def plaquettes_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return (self._kernels.paths_backward(grad, _squares(links), links),)

    def staples(self, links: Tensor) -> Tensor:
        return self._field(lines.itself, wilson_loops(links.shape[-3]).staples, links, [])

    def staples_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return (self._kernels.paths_backward(grad, wilson_loops(links.shape[-3]).staples, links),)

    def topological_charge(self, links: Tensor) -> Tensor:
        return (lattice_sum(self._numbers(lines.flux, _squares(links), links, []), links) / (2 * math.pi)).round()

    def transport(self, links: Tensor, field: Tensor, path: Path) -> Tensor:
        return self._kernels.transport(links, field, path, "matrix")

    def transport_backward(self, grad: Tensor, links: Tensor, field: Tensor, path: Path) -> Grads:
        return self._kernels.transport_backward(grad, links, field, path, "matrix")

    def transport_columns(self, links: Tensor, columns: Tensor, path: Path) -> Tensor:
        return self._kernels.transport(links, columns, path, "column")

    def transport_columns_backward(self, grad: Tensor, links: Tensor, columns: Tensor, path: Path) -> Grads:
        return self._kernels.transport_backward(grad, links, columns, path, "column")

    def bilinear_conv(self, links: Tensor, field: Tensor, weight: Tensor, kernel_size: int) -> Tensor:
        return self._kernels.bilinear_conv(links, field, weight, kernel_size)

    def bilinear_conv_backward(self, grad: Tensor, links: Tensor, field: Tensor, weight: Tensor, size: int) -> Grads:
        return self._kernels.bilinear_conv_backward(grad, links, field, weight, size)
