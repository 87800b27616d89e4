"""Which kernels compute a network's score."""

import math
from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.folding import fold_network
from lgkernels.backends.interface import Batch, Network
from lgkernels.backends.triton.fields import field_of, new_field
from lgkernels.backends.triton.lattice import table_on
from lgkernels.backends.triton.launch import prepare
from lgkernels.backends.triton.runtime.graphs import Call
from lgkernels.backends.triton.score import wide_layer
from lgkernels.backends.triton.score.network import (
    Flat,
    Layer,
    flat_hidden_layer,
    hidden_layer,
    output_layer,
    plaquette_field,
    tiled,
)
from lgkernels.backends.triton.score.wide_layer import WideLayer, in_tiles, is_wide
from lgkernels.backends.triton.sweeps.state import State
from lgkernels.formulas.forms import parts_length
from lgkernels.geometry.loops import wilson_loops


class ScoreKernels:
    """For one batch and one network, with the fields that they pass on."""

    def __init__(self, batch: Batch, network: Network, like: Tensor) -> None:
        group, dims = batch.gauge_group, len(batch.lattice)
        self._rows = batch.size * math.prod(batch.lattice)
        self._layers = _layers(network, dims, group.size, like.dtype, batch.device)
        self._squares = table_on((wilson_loops(dims).terms,), batch.device)
        self._plaquettes, self._hidden = (
            new_field(self._rows * channels, parts_length(group), like)
            for channels in (math.comb(dims, 2), len(network.first))
        )
        if isinstance(self._layers[1], WideLayer):
            self._stencil = wide_layer.new_stencil(self._rows, dims, like)

    def launches(self, state: State, modulation: Tensor, copy: int) -> list[Call]:
        (first, second), common = self._layers, (self._rows, state, copy)
        calls: list[Call] = [prepare(plaquette_field, *common, self._squares, self._plaquettes)]
        arguments = *common, self._plaquettes, first, modulation, self._hidden
        if isinstance(first, Flat):
            calls.append(prepare(flat_hidden_layer, *arguments))
        else:
            calls.append(prepare(hidden_layer, *arguments, columns=_columns(first)))
        if isinstance(second, WideLayer):
            return calls + wide_layer.launches(*common, self._hidden, second, self._stencil)
        return [*calls, prepare(output_layer, *common, self._hidden, second, columns=_columns(second))]


def _columns(layer: Layer) -> tuple[int]:
    """The grid's second axis."""
    return (triton.cdiv(layer.outputs.value, layer.tile_outputs.value),)


@lru_cache(maxsize=4)
def _layers(
    network: Network, dims: int, size: int, dtype: torch.dtype, device: torch.device
) -> tuple[Flat | Layer, WideLayer | Layer]:
    first, second = fold_network(network, dims)
    return (
        Flat(field_of(first.to(device, dtype)), tl.constexpr(len(first)))
        if dims == 2 and size < 3
        else tiled(first, size, dtype, device),
        in_tiles(second, device) if is_wide(second, size, dtype) else tiled(second, size, dtype, device),
    )
