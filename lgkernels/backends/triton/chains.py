"""Chains on a GPU. An update only queues kernels: nothing in it waits for the device."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from lgkernels.backends.interface import Batch, Chains, Drift, Network, WilsonForce, entries_of
from lgkernels.backends.tiling import tile_count
from lgkernels.backends.triton.graphs import Call, Run
from lgkernels.backends.triton.lattice import lattice_on
from lgkernels.backends.triton.launch import launch
from lgkernels.backends.triton.packed import noise, state, updates
from lgkernels.backends.triton.packed.queues import Queues, stretches
from lgkernels.backends.triton.packed.sizes import Sizes


class TritonChains(Chains):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        dims, copies, u1 = len(batch.lattice), state.COPIES.value, batch.group == "U2"
        self._links = batch.size * math.prod(batch.lattice) * dims
        self._state = state.State(
            lattice=lattice_on(batch.lattice, batch.device),
            current=torch.zeros(batch.size, dtype=torch.int32, device=batch.device),
            quaternions=self._empty(copies * self._links, 4),
            phases=self._empty(copies * self._links * u1, 2),
            u1=tl.constexpr(u1),
        )
        # The device's own copy of `step`, and what it will read once all that is queued has run.
        self._clock, self._clock_reads = torch.zeros(1, dtype=torch.int64, device=batch.device), 0
        self._queues = Queues(batch, self._state, self._clock)
        self._runs: dict[tuple[Any, ...], Run] = {}

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        dims = len(batch.lattice)
        numbers_per_site = 38 * dims + 4 * dims * (dims - 1) + 8 * hidden + 2
        return math.prod(batch.lattice) * (batch.size * numbers_per_site * batch.dtype.itemsize // 2 + 8 * dims)

    def randomize(self) -> None:
        launch(updates.randomize, self._links, self._state, self.batch.seed, self.batch.first)

    def load(self, links: Tensor) -> None:
        self._check_shape(links)
        launch(state.pack, self._links, self._state, links.to(self.batch.device, self.batch.dtype))

    def links(self) -> Tensor:
        links = torch.empty(self._shape, dtype=self.batch.dtype, device=self.batch.device)
        launch(state.unpack, self._links, self._state, links)
        return links

    def snapshot(self) -> Tensor:
        current = torch.arange(self.batch.size, device=self.batch.device), self._state.current
        return torch.cat([part[current] for part in self._parts()], -1).cpu()

    def restore(self, snapshot: Tensor) -> None:
        if snapshot.shape[-1] == 8:
            self.load(entries_of(snapshot))
            return
        self._state.current.zero_()
        for part, numbers in zip(self._parts(), snapshot.split(4, -1), strict=True):
            part[:, 0] = numbers

    def _parts(self) -> list[Tensor]:
        """The quaternions and any phases, `[chains, copies, *lattice, D, 4 or 2]`."""
        shape = self.batch.size, state.COPIES.value, *self._shape[1:-2], -1
        return [part.view(shape) for part in (self._state.quaternions, self._state.phases) if len(part)]

    def noise(self, purpose: int, places: int, normal: bool = False) -> Tensor:
        out, stream = self._empty(self.batch.size, places, 4), (self.batch.seed, self.step, self.batch.first)
        launch(noise.draw, self.batch.size * places, self._state, *stream, purpose, places, out, normal)
        return out

    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        network = self._set_drift(drift, step_size, beta=0.0)
        for stretch in stretches(steps):
            self._run(self._queues.langevin, network, stretch, ticks=stretch.steps)

    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        network = self._set_drift(drift, step_size, beta)
        for stretch in stretches(steps):
            self._run(self._queues.metropolis, network, stretch, ticks=stretch.steps)
        return self._queues.accepted().sum(1)

    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True) -> Tensor:
        sizes = Sizes(step_size, 0.0, 0.0, beta * step_size, beta, allowance=0.0 if adjust else math.inf)
        self._queues.sizes(None).set(sizes, [])
        for stretch in stretches(steps):
            self._run(self._queues.hmc, stretch, ticks=int(stretch.is_last))
        return self._queues.accepted().sum(1)

    def wind(self, beta: float, stiffness: float | None = None) -> Tensor:
        self._check_charge()
        stiffness = beta if stiffness is None else stiffness
        tiles = tile_count(self.batch.lattice, stiffness)
        self._run(self._queues.wind, float(beta), stiffness, tiles, ticks=1)
        return self._queues.accepted(tiles).sum(1)

    def _set_drift(self, drift: Drift, step_size: float, beta: float) -> Network | None:
        network, strength, shift = (
            (None, drift.beta, [])
            if isinstance(drift, WilsonForce)
            else (drift.network, drift.scale, drift.shift.tolist())
        )
        sizes = Sizes(step_size, math.sqrt(2 * step_size), math.sqrt(step_size / 2), strength, beta, allowance=0.0)
        self._queues.sizes(network).set(sizes, shift)
        return network

    def _run(self, queue: Callable[..., list[Call]], *arguments: Any, ticks: int) -> None:
        """Run `queue(*arguments)`, which is built once, and advance the step by `ticks`."""
        if (key := (queue, *arguments)) not in self._runs:
            self._runs[key] = Run([*queue(*arguments), partial(self._clock.add_, ticks)], self.batch.device)
        if self._clock_reads != self.step:
            self._clock.fill_(self.step)
        self._runs[key]()
        self.step = self._clock_reads = self.step + ticks

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.batch.dtype.to_real(), device=self.batch.device)
