"""Chains on a GPU. An update only queues kernels: nothing in it waits for the device."""

import math
from functools import lru_cache

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.folding import fold_network
from lgkernels.backends.interface import Batch, Chains, Drift, Network, Score, WilsonForce, entries_of
from lgkernels.backends.tiling import tile_offset
from lgkernels.backends.triton.lattice import lattice_on
from lgkernels.backends.triton.launch import launch
from lgkernels.backends.triton.packed import score, state, updates, wilson, winding

_TERMS_PER_DECISION = 1024


class TritonChains(Chains):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        volume, dims, copies = math.prod(batch.lattice), len(batch.lattice), state.COPIES.value
        self._sites, self._links, u1 = batch.size * volume, batch.size * volume * dims, batch.group == "U2"
        self._state = state.State(
            lattice=lattice_on(batch.lattice, batch.device),
            current=torch.zeros(batch.size, dtype=torch.int32, device=batch.device),
            quaternions=self._empty(copies * self._links, 4),
            phases=self._empty(copies * self._links * u1, 2),
            u1=tl.constexpr(u1),
        )
        self._drifts, self._log_ratios = self._empty(copies * self._links, 4), self._empty(self._sites)
        self._noise, self._momenta = self._empty(self._links, 4), self._empty(self._links, 4)

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        dims = len(batch.lattice)
        numbers_per_site = 38 * dims + 4 * dims * (dims - 1) + 8 * hidden + 1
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

    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        drift = self._on_device(drift)
        for _ in range(steps):
            self._evaluate(drift, copy=0)
            self._propose(step_size, copy=0)
            self.step += 1

    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        drift, accepted = self._on_device(drift), self._counters()
        self._evaluate(drift, copy=0)
        by_force, force_beta = (True, drift.beta) if isinstance(drift, WilsonForce) else (False, 0)
        numbers = math.sqrt(step_size / 2), float(beta), float(force_beta)
        for _ in range(steps):
            self._propose(step_size, copy=1)
            if not by_force:
                self._evaluate(drift, copy=1)
            arguments = self._state, self._drifts, self._noise, *numbers, self._log_ratios, by_force
            launch(updates.weigh_proposal, self._sites, *arguments)
            self._decide(accepted, copy=1)
        return accepted

    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True) -> Tensor:
        beta, step_size, accepted, fields = (
            float(beta),
            float(step_size),
            self._counters(),
            (self._noise, self._momenta),
        )
        impulse, copy = beta * step_size, 0
        for step in range(steps):
            source, copy = copy, 1 + step % 2
            sizes = impulse if step else impulse / 2, step_size
            launch(
                updates.leapfrog, self._links, self._state, *self._stream(), source, copy, *sizes, *fields, step == 0
            )
        launch(updates.weigh_trajectory, self._sites, self._state, copy, impulse / 2, beta, *fields, self._log_ratios)
        self._decide(accepted, copy, allowance=0.0 if adjust else math.inf)
        return accepted

    def wind(self, beta: float) -> Tensor:
        self._check_charge()
        batch, total = self.batch, self._counters()
        offset = tile_offset(batch.lattice, batch.seed, self.step)
        for snake in winding.snakes_on(batch.lattice, beta, batch.device):
            tiles, plaquettes = len(snake.numbers), len(snake.exits)
            accepted = total.new_empty((batch.size, tiles))
            arguments = snake, tiles, plaquettes, *batch.lattice, *offset, float(beta), 1 / plaquettes, accepted
            launch(winding.wind, accepted.numel(), self._state, *self._stream(), *arguments)
            total += accepted.sum(1)
        self.step += 1
        return total

    def _evaluate(self, drift: Drift, copy: int) -> None:
        if isinstance(drift, WilsonForce):
            launch(wilson.force_drift, self._links, self._state, float(drift.beta), self._drifts)
            return
        first, second = _layers(drift.network, len(self.batch.lattice), self._drifts.dtype, self.batch.device)
        components = 8 if self.batch.group == "U2" else 4
        plaquettes, hidden = (self._empty(layer.channels.value, self._sites, components) for layer in (first, second))
        launch(score.plaquette_field, self._sites, self._state, copy, plaquettes)
        for kernel, field, layer, *rest in (
            (score.hidden_layer, plaquettes, first, drift.shift, hidden),
            (score.output_layer, hidden, second, float(drift.scale), self._drifts),
        ):
            launch(kernel, self._sites, self._state, copy, field, layer, *rest, columns=(len(layer.weights),))

    def _propose(self, step_size: float, copy: int) -> None:
        sizes = float(step_size), math.sqrt(2 * step_size)
        launch(updates.propose, self._links, self._state, *self._stream(), self._drifts, *sizes, self._noise, copy)

    def _decide(self, accepted: Tensor, copy: int, allowance: float = 0.0) -> None:
        # The shape of a program, and so the order of its sum, follows from the lattice alone.
        sites = min(max(32, triton.next_power_of_2(self._state.lattice.volume)), _TERMS_PER_DECISION)
        chains = _TERMS_PER_DECISION // sites
        arguments = self._state, *self._stream(), self._log_ratios, allowance, copy, accepted, chains, sites
        launch(updates.decide, self.batch.size, *arguments, block=chains)
        self.step += 1

    def _on_device(self, drift: Drift) -> Drift:
        if isinstance(drift, WilsonForce):
            return drift
        shift = drift.shift.to(self._drifts.dtype).to(self.batch.device, non_blocking=self.batch.device.type != "cpu")
        return Score(drift.network, shift, drift.scale)

    def _stream(self) -> tuple[int, int, int]:
        """The fields of a `noise.Stream`. As a tuple, their values would recompile the kernels."""
        return self.batch.seed, self.step, self.batch.first

    def _counters(self) -> Tensor:
        return torch.zeros(self.batch.size, dtype=torch.int64, device=self.batch.device)

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.batch.dtype.to_real(), device=self.batch.device)


@lru_cache(maxsize=4)
def _layers(network: Network, dims: int, dtype: torch.dtype, device: torch.device) -> list[score.Layer]:
    return [score.tiled(weights, dtype, device) for weights in fold_network(network, dims)]
