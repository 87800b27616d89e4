"""Which kernels compute a network's score."""

import math
from functools import lru_cache, partial
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.folding import fold_network
from lgkernels.backends.interface import Batch, Network
from lgkernels.backends.triton.fields import Field, new_field
from lgkernels.backends.triton.lattice import table_on
from lgkernels.backends.triton.runtime.graphs import Call
from lgkernels.backends.triton.samplers.state import State
from lgkernels.backends.triton.samplers.tuning import prepare_tuned
from lgkernels.backends.triton.score import wide_layer
from lgkernels.backends.triton.score.network import (
    Layer,
    Net,
    flat,
    hidden_layer,
    output_layer,
    plaquette_field,
    tiled,
)
from lgkernels.backends.triton.score.wide_layer import WIDE, WideLayer, in_tiles, is_wide
from lgkernels.formulas.numbers.forms import parts_length
from lgkernels.geometry.loops import wilson_loops


class ScoreKernels:
    """The kernels that compute one network's score for one batch, and the fields between them."""

    def __init__(self, batch: Batch, network: Network, modulation: Tensor, is_small: bool) -> None:
        group, dims = batch.group, len(batch.lattice)
        self._rows = batch.size * math.prod(batch.lattice)
        # At N = 3, or in double precision, a lean network would spill.
        is_lean = is_small and group.size == 2 and modulation.dtype == torch.float32 and len(network.first) < WIDE
        first, second, is_flat = _layers(network, dims, group.size, modulation.dtype, batch.device, is_lean)
        plaquettes, hidden = (
            new_field(self._rows * channels, parts_length(group), modulation)
            for channels in (math.comb(dims, 2), len(network.first))
        )
        self._wide: tuple[WideLayer, Field] | None = None
        if isinstance(second, WideLayer):
            self._wide = second, wide_layer.new_stencil(self._rows, dims, modulation)
        squares = table_on((wilson_loops(dims).terms,), batch.device)
        flags = tl.constexpr(is_flat), tl.constexpr(is_lean)
        self.net = Net(squares, plaquettes, first, modulation, hidden, None if self._wide else second, *flags)

    def launches(self, state: State, copy: int) -> list[Call]:
        net, common = self.net, (self._rows, state, copy)
        calls: list[Call] = [
            prepare_tuned(plaquette_field, *common, net),
            prepare_tuned(hidden_layer, *common, net, columns=_columns(net.first)),
        ]
        if self._wide:
            return calls + wide_layer.launches(*common, net.hidden, *self._wide)
        return [*calls, prepare_tuned(output_layer, *common, net, columns=_columns(net.second))]


def _columns(layer: Any) -> tuple[int]:
    """The grid's second axis."""
    return (triton.cdiv(layer.outputs.value, layer.tile_outputs.value),)


@lru_cache(maxsize=4)
def _layers(
    network: Network, dims: int, size: int, dtype: torch.dtype, device: torch.device, is_lean: bool
) -> tuple[Layer, WideLayer | Layer, bool]:
    (first, second), is_flat = fold_network(network, dims), dims == 2 and size < 3
    narrow = partial(tiled, size=size, dtype=dtype, device=device, is_lean=is_lean)
    return (
        flat(first, dtype, device) if is_flat else narrow(first),
        in_tiles(second, device) if is_wide(second, size, dtype, device) else narrow(second),
        is_flat,
    )
