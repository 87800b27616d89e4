"""A batch as configurations, each with the sources that share it."""

import math
from collections.abc import Sequence

import numpy as np
from torch import Tensor

from lgkernels.backends.compiled.arguments import plain


class Sharing:
    """Tensors have all batch axes, with the extent 1 where they broadcast. Kernels take the shared axes last."""

    def __init__(
        self, axes: int, operator: Sequence[Tensor], fields: Sequence[Tensor], by_strides: bool = True
    ) -> None:
        """`by_strides` also counts an axis as shared if the `operator` is only expanded along it."""

        def extent(axis: int, tensors: Sequence[Tensor]) -> int:
            return next((each.shape[axis] for each in tensors if each.shape[axis] != 1), 1)

        def varies(axis: int) -> bool:
            return any(each.shape[axis] != 1 and (each.stride(axis) or not by_strides) for each in operator)

        self.batch = tuple(extent(axis, (*operator, *fields)) for axis in range(axes))
        self.of_operator = tuple(self.batch[axis] if varies(axis) else 1 for axis in range(axes))
        self._order = sorted(range(axes), key=lambda axis: self.of_operator[axis] == 1)
        self.systems, self.configurations = math.prod(self.batch), math.prod(self.of_operator)
        self.sources = self.systems // max(1, self.configurations)

    def by_configuration(self, tensor: Tensor) -> Tensor:
        """A part of the operator, with one batch axis."""
        inner = tensor.shape[len(self.batch) :]
        distinct = tensor[tuple(map(slice, self.of_operator))].expand((*self.of_operator, *inner))
        return plain(distinct).view(self.configurations, *inner)

    def by_system(self, field: Tensor) -> Tensor:
        """A field, with one batch axis."""
        axes, inner = len(self.batch), field.shape[len(self.batch) :]
        if field.shape[:axes] != self.batch or self._order != sorted(self._order):
            field = field.expand(*self.batch, *inner).permute(*self._order, *range(axes, field.ndim))
        return plain(field).view(self.systems, *inner)

    def as_batch(self, systems: Tensor) -> Tensor:
        """The reverse of `by_system`."""
        field = systems.view(*(self.batch[axis] for axis in self._order), *systems.shape[1:])
        if self._order == sorted(self._order):
            return field
        return field.movedim(list(range(len(self._order))), self._order).contiguous()

    def places(self) -> np.ndarray:
        """Each system's index in the batch."""
        return np.argwhere(np.ones([self.batch[axis] for axis in self._order]))[:, np.argsort(self._order).astype(int)]
