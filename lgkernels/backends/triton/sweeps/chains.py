"""Chains on a GPU. An update only queues kernels: nothing in it waits for the device."""

import math
from functools import partial
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.interface import Batch, Drift, Program, Score, Sizes, Sweep
from lgkernels.backends.packed import PackedSweeps
from lgkernels.backends.triton.fields import field_of, new_field
from lgkernels.backends.triton.lattice import lattice_on, table_on
from lgkernels.backends.triton.launch import OPTIONS, launch
from lgkernels.backends.triton.runtime.graphs import Call, Run
from lgkernels.backends.triton.score.wide_layer import WIDE
from lgkernels.backends.triton.sweeps import noise, state
from lgkernels.backends.triton.sweeps.queues import Queues
from lgkernels.backends.triton.sweeps.sizes import Numbers
from lgkernels.formulas.forms import link_length, parts_length
from lgkernels.formulas.records import Formula
from lgkernels.geometry.paths import LoopSet
from lgkernels.geometry.tiles import tile_count
from lgkernels.groups import Group

# Every sampler repeats itself after so many, so programs of different lengths share all graphs but their last.
_SWEEPS_PER_GRAPH = 30


class TritonSweeps(PackedSweeps):
    def __init__(self, batch: Batch, action: LoopSet | None = None) -> None:
        super().__init__(batch, action)
        self._links, like = math.prod(batch.shape[:-2]), self._empty(1)
        counters = torch.tensor([philox.signed(batch.seed), batch.first, 0], device="cpu").to(batch.device)
        sites = batch.size * math.prod(batch.lattice)
        # Sorting by direction takes a few instructions, and pays where a walk is mostly loads.
        is_sorted = self.group.size == 3
        field = partial(new_field, like=like, channels=len(batch.lattice), is_sorted=is_sorted)
        self._state = state.State(
            lattice=lattice_on(batch.lattice, batch.device, is_sorted=is_sorted),
            current=torch.zeros(batch.size, dtype=torch.int32, device=batch.device),
            links=field(state.COPIES.value * sites, self.link_length, has_two_rows=self.group.name == "SU3"),
            drifts=field(state.COPIES.value * sites, self.group.dimension),
            noise=field(sites, self.group.dimension),
            momenta=field(sites, self.group.dimension),
            log_ratios=self._empty(sites),
            numbers=like,  # each drift brings its own
            counters=counters,
            loops=table_on((self.loops.terms,), batch.device),
            through_links=table_on(self.loops.through_links, batch.device),
            takes_any_registers=tl.constexpr(self.group.size != 2),
            warps=tl.constexpr(OPTIONS["num_warps"]),
            dims=tl.constexpr(len(batch.lattice)),
        )
        # The device's own copy of `step`, and what it will read once all that is queued has run.
        self._clock, self._clock_reads = counters[2:], 0
        self._queues = Queues(batch, self._state)
        self._runs: dict[tuple[Any, ...], Run] = {}
        self._copy_after: dict[tuple[Any, ...], int] = {}

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        dims, group, copies = len(batch.lattice), batch.gauge_group, state.COPIES.value
        per_link = copies * link_length(group) + (copies + 2) * group.dimension
        numbers_per_site = per_link * dims + parts_length(group) * (math.comb(dims, 2) + hidden) + 2
        # A wide network's stencil.
        numbers_per_site += 12 * (dims + 1) * (hidden >= WIDE)
        return math.prod(batch.lattice) * (batch.size * numbers_per_site * batch.dtype.itemsize // 2 + 8 * dims)

    def randomize(self) -> None:
        draws = philox.draws_for(philox.start_normals(self.group.size))
        launch(noise.randomize, self._links, self._state, self.group.name, draws)

    def put(self, formula: Formula, tensor: Tensor, *settings: Group) -> None:
        group = settings[0].name if settings else None
        launch(state.put, self._links, formula.__name__, group, self._state, field_of(tensor.to(self.batch.device)))

    def take(self, formula: Formula, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        out = torch.empty(shape, dtype=dtype, device=self.batch.device)
        launch(state.take, self._links, formula.__name__, self._state, field_of(out))
        return out

    def noise(self, step: int, purpose: int, places: int, normal: bool = False) -> Tensor:
        out = self._empty(self.batch.size, places, 4)
        launch(noise.draw, self.batch.size * places, self._state, step, purpose, places, field_of(out), normal)
        return out

    def run(self, program: Program, drift: Drift, sizes: Sizes) -> Tensor | None:
        network, modulation = (
            (drift.network, drift.modulation.flatten().tolist()) if isinstance(drift, Score) else (None, [])
        )
        self._queues.sizes(network).set(Numbers(*sizes, drift.strength), modulation)
        step, copy, decides = self.step, 0, Sweep.DECIDE in program
        length = len(program) if self._queues.is_one_launch(program, network) else _SWEEPS_PER_GRAPH
        for first in range(0, len(program), max(length, 1)):
            stretch, resets = program[first : first + length], decides and not first
            ticks = stretch.count(Sweep.TICK)
            if (key := (stretch, network, copy, resets)) not in self._runs:
                calls, self._copy_after[key] = self._queues.sweeps(stretch, network, copy)
                self._prepare(key, [self._queues.accepted().zero_] * resets + calls, ticks)
            self._replay(key, step, ticks)
            step, copy = step + ticks, self._copy_after[key]
        self.log_ratio = self._queues.log_ratio
        return self._queues.accepted().sum(1) if decides else None

    def wind(self, beta: float, stiffness: float) -> Tensor:
        tiles = tile_count(self.batch.lattice, stiffness)
        if (key := (beta, stiffness)) not in self._runs:
            self._prepare(key, self._queues.wind(beta, stiffness, tiles), ticks=1)
        self._replay(key, self.step, ticks=1)
        return self._queues.accepted(tiles)

    def heatbath(self, action: LoopSet, beta: float, overrelaxations: int) -> None:
        if (key := (action, beta, overrelaxations)) not in self._runs:
            first, other = (self._queues.colours(action, beta, is_heatbath) for is_heatbath in (True, False))
            self._prepare(key, first + other * overrelaxations, ticks=1)
        self._replay(key, self.step, ticks=1)

    def _prepare(self, key: tuple[Any, ...], calls: list[Call], ticks: int) -> None:
        self._runs[key] = Run([*calls, partial(self._clock.add_, ticks)], self.batch.device)

    def _replay(self, key: tuple[Any, ...], step: int, ticks: int) -> None:
        if self._clock_reads != step:
            self._clock.fill_(step)
        self._runs[key]()
        self._clock_reads = step + ticks

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.batch.dtype.to_real(), device=self.batch.device)
