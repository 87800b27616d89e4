"""The launches that make up each update, with their arguments prepared."""

import math
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, NamedTuple

import torch
import triton
from torch import Tensor

from lgkernels.backends.folding import fold_network
from lgkernels.backends.interface import Batch, Network
from lgkernels.backends.triton.graphs import Call
from lgkernels.backends.triton.launch import prepare
from lgkernels.backends.triton.packed import score, updates, wilson, winding
from lgkernels.backends.triton.packed.sizes import SizesOnDevice
from lgkernels.backends.triton.packed.state import COPIES, State

_TERMS_PER_DECISION = 1024
# This bounds the size of a graph, and the number of different ones. It is even, as leapfrog alternates two copies.
_STEPS_PER_STRETCH = 64


class Stretch(NamedTuple):
    """Some of an update's steps."""

    steps: int
    is_first: bool
    is_last: bool


def stretches(steps: int) -> list[Stretch]:
    return [
        Stretch(min(_STEPS_PER_STRETCH, steps - done), done == 0, done + _STEPS_PER_STRETCH >= steps)
        for done in range(0, max(steps, 1), _STEPS_PER_STRETCH)
    ]


class Queues:
    """The work space of a batch. Without a `network`, the drift is the Wilson force.

    A kernel draws its noise some `ticks` after the step in `clock`, which no queue changes.
    """

    def __init__(self, batch: Batch, state: State, clock: Tensor) -> None:
        self._batch, self._state, self._stream = batch, state, (batch.seed, clock, batch.first)
        self._sites = batch.size * math.prod(batch.lattice)
        self._links = self._sites * len(batch.lattice)
        self._drifts, self._log_ratios = self._empty(COPIES.value * self._links, 4), self._empty(self._sites)
        self._noise, self._momenta = self._empty(self._links, 4), self._empty(self._links, 4)
        # A tile has four sites or more.
        self._counts = torch.empty(self._sites // 4, dtype=torch.int64, device=batch.device)
        self._sizes: dict[Network | None, SizesOnDevice] = {}
        self._fields: dict[Network, list[Tensor]] = {}

    def sizes(self, network: Network | None) -> SizesOnDevice:
        if network not in self._sizes:
            hidden = 0 if network is None else len(network.first)
            self._sizes[network] = SizesOnDevice(hidden, self._drifts.dtype, self._batch.device)
        return self._sizes[network]

    def accepted(self, places: int = 1) -> Tensor:
        """`[chains, places]`: what the last update accepted, in each chain or in each of its tiles."""
        return self._counts[: self._batch.size * places].view(-1, places)

    def langevin(self, network: Network | None, stretch: Stretch) -> list[Call]:
        evaluate, propose = self._evaluate(network, copy=0), self._propose(network, copy=0)
        calls: list[Call] = []
        for ticks in range(stretch.steps):
            calls += [*evaluate, partial(propose, ticks)]
        return calls

    def metropolis(self, network: Network | None, stretch: Stretch) -> list[Call]:
        sizes, by_force = self.sizes(network).numbers, network is None
        propose, decide = self._propose(network, copy=1), self._decide(sizes, copy=1)
        evaluate = [] if by_force else self._evaluate(network, copy=1)
        weigh = self._per_site(updates.weigh_proposal, self._drifts, self._noise, sizes, self._log_ratios, by_force)
        calls = [self.accepted().zero_, *self._evaluate(network, copy=0)] if stretch.is_first else []
        for ticks in range(stretch.steps):
            calls += [partial(propose, ticks), *evaluate, weigh, partial(decide, ticks)]
        return calls

    def hmc(self, stretch: Stretch) -> list[Call]:
        sizes, fields = self.sizes(None).numbers, (self._noise, self._momenta)
        start, leap = (self._per_link(updates.leapfrog, *self._stream, sizes, *fields, new) for new in (True, False))
        calls: list[Call] = [partial(leap, 2 - step % 2, 1 + step % 2) for step in range(stretch.steps)]
        if stretch.is_first:
            calls[0] = partial(start, 0, 1)
        if stretch.is_last:
            copy = 2 - stretch.steps % 2
            weigh = self._per_site(updates.weigh_trajectory, copy, sizes, *fields, self._log_ratios)
            calls += [weigh, self.accepted().zero_, partial(self._decide(sizes, copy), 0)]
        return calls

    def wind(self, beta: float, stiffness: float, all_tiles: int) -> list[Call]:
        batch = self._batch
        calls: list[Call] = []
        for snake in winding.snakes_on(batch.lattice, stiffness, batch.device):
            tiles, plaquettes = len(snake.numbers), len(snake.exits)
            arguments = (
                snake,
                tiles,
                all_tiles,
                plaquettes,
                *batch.lattice,
                beta,
                1 / plaquettes,
                self.accepted(all_tiles),
            )
            calls.append(prepare(winding.wind, batch.size * tiles, self._state, *self._stream, *arguments))
        return calls

    def _evaluate(self, network: Network | None, copy: int) -> list[Call]:
        batch, sizes = self._batch, self.sizes(network)
        if network is None:
            return [self._per_link(wilson.force_drift, sizes.numbers, self._drifts)]
        first, second = layers = _layers(network, len(batch.lattice), self._drifts.dtype, batch.device)
        if network not in self._fields:
            components = 8 if batch.group == "U2" else 4
            self._fields[network] = [self._empty(layer.channels.value, self._sites, components) for layer in layers]
        plaquettes, hidden = self._fields[network]
        return [self._per_site(score.plaquette_field, copy, plaquettes)] + [
            self._per_site(kernel, copy, field, layer, *rest, columns=(len(layer.weights),))
            for kernel, field, layer, *rest in (
                (score.hidden_layer, plaquettes, first, sizes.shift, hidden),
                (score.output_layer, hidden, second, sizes.numbers, self._drifts),
            )
        ]

    def _propose(self, network: Network | None, copy: int) -> Callable[[int], None]:
        sizes = self.sizes(network).numbers
        return self._per_link(updates.propose, *self._stream, self._drifts, sizes, self._noise, copy)

    def _decide(self, sizes: Tensor, copy: int) -> Callable[[int], None]:
        # The shape of a program, and so the order of its sum, follows from the lattice alone.
        sites = min(max(32, triton.next_power_of_2(self._state.lattice.volume)), _TERMS_PER_DECISION)
        chains = _TERMS_PER_DECISION // sites
        arguments = self._state, *self._stream, self._log_ratios, sizes, copy, self.accepted(), chains, sites
        return prepare(updates.decide, self._batch.size, *arguments, block=chains)

    def _per_site(self, kernel: Any, *arguments: Any, columns: tuple[int, ...] = ()) -> Callable[..., None]:
        return prepare(kernel, self._sites, self._state, *arguments, columns=columns)

    def _per_link(self, kernel: Any, *arguments: Any) -> Callable[..., None]:
        return prepare(kernel, self._links, self._state, *arguments)

    def _empty(self, *shape: int) -> Tensor:
        return self._state.quaternions.new_empty(shape)


@lru_cache(maxsize=4)
def _layers(network: Network, dims: int, dtype: torch.dtype, device: torch.device) -> list[score.Layer]:
    return [score.tiled(weights, dtype, device) for weights in fold_network(network, dims)]
