"""Wilson lines, and fields that are carried along them."""

import math
from functools import cache

from torch import Tensor

from lgkernels.backends.compiled.base import Grads, Ops, Paths, Wanted
from lgkernels.formulas.gauge import lines
from lgkernels.geometry.paths import Path, Sums, lines_shape, one_line_each, planes, rectangle, staple_sums, unweighted


@cache
def squares(dims: int) -> Sums:
    return one_line_each([rectangle(mu, nu) for mu, nu in planes(dims)])


class LineOps(Ops):
    def wilson_line(self, links: Tensor, path: Path) -> Tensor:
        out = self._kernels.empty(links.shape[:-3] + links.shape[-2:], links.dtype, links)
        return self._along(lines.itself, one_line_each([path]), links, [], out)

    def wilson_line_backward(self, grad: Tensor, links: Tensor, path: Path) -> Grads:
        return (self._kernels.paths_backward(grad, one_line_each([path]), links),)

    def weighted_lines(self, links: Tensor, weights: Tensor, hops: Paths, channels: int, as_lattices: bool) -> Tensor:
        shape = lines_shape(links.shape, channels, weights.shape[-3] // channels, as_lattices)
        out = self._kernels.empty(shape, links.dtype, links)
        self._kernels.along_paths(lines.itself, unweighted(hops, channels), links, [], [out], weights=weights)
        return out

    def weighted_lines_backward(
        self,
        grad: Tensor,
        links: Tensor,
        weights: Tensor,
        hops: Paths,
        channels: int,
        _: bool,
        wanted: Wanted = (True,),
    ) -> Grads:
        return self._kernels.weighted_paths_backward(grad, unweighted(hops, channels), links, weights, None, wanted[0])

    def plaquettes(self, links: Tensor) -> Tensor:
        return self._field(lines.itself, squares(links.shape[-3]), links, [])

    def plaquettes_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return (self._kernels.paths_backward(grad, squares(links.shape[-3]), links),)

    def staples(self, links: Tensor) -> Tensor:
        return self._field(lines.itself, staple_sums(links.shape[-3]), links, [])

    def staples_backward(self, grad: Tensor, links: Tensor) -> Grads:
        return (self._kernels.paths_backward(grad, staple_sums(links.shape[-3]), links),)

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
