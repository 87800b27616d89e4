"""A convolution's weights, folded and in the orders that its kernels take.

Folding them anew by torch would take longer than a small layer. So a table names the four weights behind each number.
"""

from functools import lru_cache
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.cpu.runtime.jit import kernel
from lgkernels.backends.cpu.runtime.launch import REALS
from lgkernels.backends.cpu.simd.fields import at
from lgkernels.backends.cpu.simd.panels import as_dots, dot_from, in_blocks
from lgkernels.backends.folding import fold, with_left_daggers


@kernel
def _gather(weight: np.ndarray, places: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(out)):
        total = at(signs, k, 0) * at(weight, at(places, k, 0))
        for term in range(1, 4):
            total += at(signs, k, term) * at(weight, at(places, k, term))
        out[k] = total


@kernel
def _scatter(shares: np.ndarray, places: np.ndarray, signs: np.ndarray, out: np.ndarray) -> None:
    for k in range(len(places)):
        total = dot_from(shares, k)
        for term in range(4):
            out[at(places, k, term)] += at(signs, k, term) * total


class Terms(NamedTuple):
    places: np.ndarray  # [numbers, 4], among a zero and then the weights
    signs: np.ndarray
    shape: tuple[int, ...]  # of the numbers

    def of(self, weight: Tensor, is_needed: bool = True) -> np.ndarray:
        out = np.empty(self.shape, REALS[weight.dtype])
        if is_needed:
            _gather(np.append(out.dtype.type(0), weight.numpy(force=True)), self.places, self.signs, out.ravel())
        return out

    def back(self, shares: np.ndarray, weight: Tensor) -> Tensor:
        """The weights' gradient, from each task's result of `add_dots`."""
        out = np.zeros(1 + weight.numel(), shares.dtype)
        _scatter(shares.reshape(len(shares), -1, shares.shape[-1]), self.places, self.signs, out)
        return torch.from_numpy(out[1:].reshape(weight.shape).copy())


def _terms(numbers: np.ndarray) -> Terms:
    """Build the table from `[4, ...]` numbers, each of which is a weight's place plus one, with its sign."""
    flat = numbers.reshape(4, -1).T
    return Terms(abs(flat).astype(np.int32, "C"), np.sign(flat).astype(np.int8, "C"), numbers.shape[1:])


class Arranged(NamedTuple):
    sums: int  # the rows of either panel
    near: int
    blocks: Terms
    transposed: Terms
    dots: Terms


@lru_cache(maxsize=16)
def arranged(shape: torch.Size, channels: int, length: int) -> Arranged:
    """The tables for weights of this shape, for so many left factors, and for matrices of `length` reals."""
    numbers = with_left_daggers(torch.from_numpy(np.arange(1, shape.numel() + 1).reshape(shape)), channels).numpy()
    outputs, left, right = numbers.shape
    is_daggered = [np.arange(size) // max(1, size // 2) == 1 for size in (left, right)]
    blocks = [numbers * np.outer(is_daggered[0] == a, is_daggered[1] == b) for a, b in product((False, True), repeat=2)]
    folded = np.stack([fold(torch.from_numpy(block)).numpy() for block in blocks])
    # To [terms, Hermitian part, output, X and Y of each channel, near]. The unit matrix has no Y.
    rows = folded.reshape(*folded.shape[:-1], 2, 2).transpose(0, 5, 1, 2, 4, 3).reshape(4, 2, outputs, left + 1, -1)
    rows = rows[..., : -1 : 1 if left == shape[1] else 2, :].reshape(4, 2, outputs * shape[1], -1)
    orders = in_blocks(rows, length), in_blocks(rows[..., :-1].swapaxes(-1, -2), length), as_dots(rows)
    return Arranged(*rows.shape[2:], *map(_terms, orders))
