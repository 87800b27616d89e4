"""A convolution's weights, folded and in the orders that its kernels take.

Folding them anew by torch would take longer than a small layer. So a table names the four weights behind each number.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.cpu.simd.sheets import as_dots, in_blocks
from lgkernels.backends.folding import fold


class Terms(NamedTuple):
    places: np.ndarray  # [4, ...], among the weights
    signs: np.ndarray

    def of(self, weight: Tensor) -> np.ndarray:
        return (weight.numpy(force=True).take(self.places) * self.signs).sum(0)

    def back(self, grad: np.ndarray, weight: Tensor) -> Tensor:
        """The weights' gradient."""
        terms = self.signs.reshape(4, -1) * grad.ravel()
        return torch.from_numpy(
            np.bincount(self.places.ravel(), terms.ravel()).astype(grad.dtype).reshape(weight.shape)
        )


class Arranged(NamedTuple):
    sums: int  # the rows of either sheet
    near: int
    blocks: Terms
    transposed: Terms
    dots: Terms


@lru_cache(maxsize=16)
def arranged(shape: torch.Size, length: int) -> Arranged:
    """For weights of this shape, and items of this length."""
    outputs, left, right = shape
    numbers = np.arange(1, shape.numel() + 1).reshape(shape)
    is_daggered = [np.arange(size) // (size // 2) == 1 for size in (left, right)]
    blocks = [numbers * np.outer(is_daggered[0] == a, is_daggered[1] == b) for a, b in product((False, True), repeat=2)]
    folded = np.stack([fold(torch.from_numpy(block)).numpy() for block in blocks])
    # To [terms, Hermitian part, output, X and Y of each channel, near]. The unit matrix has no Y.
    rows = folded.reshape(*folded.shape[:-1], 2, 2).transpose(0, 5, 1, 2, 4, 3).reshape(4, 2, outputs, left + 1, -1)
    rows = rows[..., :-1, :].reshape(4, 2, outputs * left, -1)
    orders = in_blocks(rows, length), in_blocks(rows[..., :-1].swapaxes(-1, -2), length), as_dots(rows)
    terms = (Terms(np.maximum(abs(each) - 1, 0).copy(), np.sign(each).astype(np.float32, "C")) for each in orders)
    return Arranged(*rows.shape[2:], *terms)
