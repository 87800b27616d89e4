"""The calls of a back end's kernels that all ops are made of."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from lgkernels.backends.compiled.arguments import as_batch
from lgkernels.geometry.paths import Sums
from lgkernels.tracing.records import Formula

Grads = tuple[Tensor, ...]
# Hops and their weights, which an operator passes on as lists.
Paths = Sequence[Sequence[int]]
Numbers = Sequence[float]
# Which of an op's tensors need their gradient. Any other gradient may hold anything.
Wanted = tuple[bool, ...]


class Ops:
    def __init__(self, kernels: Any) -> None:
        self._kernels, self.BackendChains = kernels, kernels.BackendChains

    def _map(self, formula: Formula, inputs: list[Tensor], out: Tensor, *settings: Any) -> Tensor:
        self._kernels.elementwise(formula, inputs, [out], *settings)
        return out

    def _linear(self, formula: Formula, inputs: list[Tensor], out: Tensor, *settings: Any) -> Tensor:
        """`_map` for a linear formula, which takes the two parts of a `Dual` as one more batch axis."""
        self._map(formula, list(map(as_batch, inputs)), as_batch(out), *settings)
        return out

    def _grads(self, formula: Formula, grad: Tensor, inputs: list[Tensor], *settings: Any) -> Grads:
        grads = [self._like(tensor) for tensor in inputs]
        self._kernels.elementwise(formula, [grad, *inputs], grads, *settings)
        return tuple(grads)

    def _along(
        self, formula: Formula, sums: Sums, links: Tensor, inputs: Sequence[Tensor], out: Tensor, *settings: Any
    ) -> Tensor:
        self._kernels.along_paths(formula, sums, links, inputs, [out], *settings)
        return out

    def _field(self, formula: Formula, sums: Sums, links: Tensor, inputs: Sequence[Tensor], *settings: Any) -> Tensor:
        """Apply the formula along paths, with a matrix as the result for each site and sum."""
        out = self._kernels.empty((*links.shape[:-3], len(sums), *links.shape[-2:]), links.dtype, links)
        return self._along(formula, sums, links, inputs, out, *settings)

    def _numbers(self, formula: Formula, sums: Sums, links: Tensor, inputs: Sequence[Tensor], *settings: Any) -> Tensor:
        """Apply the formula along paths, with one number as the result for each site and sum."""
        return self._along(formula, sums, links, inputs, self._reals(links, *links.shape[:-3], len(sums), 1), *settings)

    def _like(self, tensor: Tensor) -> Tensor:
        return self._kernels.empty(tensor.shape, tensor.dtype, tensor)

    def _reals(self, like: Tensor, *shape: int) -> Tensor:
        return self._kernels.empty(shape, like.dtype.to_real(), like)

    def _lattice_sum(self, terms: Tensor, links: Tensor, factor: float = 1.0) -> Tensor:
        return self._kernels.lattice_sums(as_batch(terms), links.ndim - links.shape[-3] - 3, factor)


def at_every_site(per_lattice: Tensor, links: Tensor, channels: int) -> Tensor:
    """Repeat each lattice's number as `[*batch, *lattice, channels, 1]`. That is the gradient of `_lattice_sum`."""
    return per_lattice.reshape(*per_lattice.shape, *[1] * (links.shape[-3] + 2)).expand(*links.shape[:-3], channels, 1)


def of_mean_traces(grad: Tensor, links: Tensor) -> Tensor:
    """The gradient by one matrix M at each site, given that by each lattice's Σ Re Tr M / N."""
    unit = torch.eye(links.shape[-1], dtype=links.dtype, device=links.device)
    return at_every_site(grad, links, 1)[..., None] * (unit / len(unit))
