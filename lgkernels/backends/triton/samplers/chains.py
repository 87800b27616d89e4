"""Chains on a GPU. An update only queues kernels: nothing in it waits for the device."""

import math
from functools import cached_property, partial
from typing import Any

import torch
import triton.language as tl
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.interface import Batch, Coupling, Drift, Instruction, Program, Score, Sizes
from lgkernels.backends.packed import PackedChains
from lgkernels.backends.triton.fields import field_of, new_field
from lgkernels.backends.triton.lattice import lattice_on, table_on
from lgkernels.backends.triton.launch import OPTIONS, launch
from lgkernels.backends.triton.runtime.graphs import Call, Run
from lgkernels.backends.triton.samplers import noise, state
from lgkernels.backends.triton.samplers.queues import Queues
from lgkernels.backends.triton.samplers.sizes import Numbers, PerChain
from lgkernels.backends.triton.score.wide_layer import WIDE
from lgkernels.formulas.numbers.forms import link_length, parts_length
from lgkernels.geometry.paths import LoopSet
from lgkernels.geometry.tiles import tile, tile_count
from lgkernels.groups import Group
from lgkernels.tracing.records import Formula

# Every sampler repeats itself after so many, so programs of different lengths share all graphs but their last.
_INSTRUCTIONS_PER_GRAPH = 30


class TritonChains(PackedChains):
    def __init__(self, batch: Batch, action: LoopSet) -> None:
        super().__init__(batch, action)
        self._links, like = math.prod(batch.shape[:-2]), self._empty(1)
        counters = torch.tensor([philox.signed(batch.seed), batch.first, 0], device="cpu").to(batch.device)
        sites = batch.size * math.prod(batch.lattice)
        # Sorting by direction takes a few instructions, and pays where a walk is mostly loads.
        is_sorted = self.group.size == 3
        field = partial(new_field, like=like, channels=len(batch.lattice), is_sorted=is_sorted)
        self._betas, self._strengths = PerChain(self._empty(batch.size)), PerChain(self._empty(batch.size))
        self._state = state.State(
            lattice=lattice_on(batch.lattice, batch.device, is_sorted=is_sorted),
            current=torch.zeros(batch.size, dtype=torch.int32, device=batch.device),
            links=field(state.COPIES.value * sites, self.link_length, has_two_rows=self.group.name == "SU3"),
            drifts=field(state.COPIES.value * sites, self.group.dimension),
            noise=field(sites, self.group.dimension),
            momenta=field(sites, self.group.dimension),
            log_ratios=self._empty(sites),
            numbers=like,  # each drift brings its own
            betas=self._betas.values,
            strengths=self._strengths.values,
            link_weights=None,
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
        dims, group, copies = len(batch.lattice), batch.group, state.COPIES.value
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

    def set_link_weights(self, weights: Tensor | None) -> None:
        if weights is not None:
            self._link_weights.copy_(weights.movedim(-1, 1))
        self._queues.state = self._state._replace(link_weights=None if weights is None else self._link_weights)

    def noise(self, step: int, purpose: int, places: int, normal: bool = False) -> Tensor:
        out = self._empty(self.batch.size, places, 4)
        launch(noise.draw, self.batch.size * places, self._state, step, purpose, places, field_of(out), normal)
        return out

    def run(self, program: Program, drift: Drift, sizes: Sizes) -> Tensor | None:
        if isinstance(drift, Score):
            network, strength, modulation = drift.network, drift.strength, drift.modulation.flatten().tolist()
        else:
            network, strength, modulation = None, 0.0, []
            self._strengths.set(drift.strength)
        pushes = (1 - sizes.skew) / 2, 1 + sizes.skew, 1 - sizes.skew
        self._queues.sizes(network).set(Numbers(sizes.step, sizes.allowance, strength, *pushes), modulation)
        self._betas.set(sizes.beta)
        step, copy, decides = self.step, 0, Instruction.DECIDE in program
        length = len(program) if self._queues.is_one_launch(program, network) else _INSTRUCTIONS_PER_GRAPH
        for first in range(0, len(program), max(length, 1)):
            stretch, resets = program[first : first + length], decides and not first
            steps = stretch.count(Instruction.NEXT_STEP)
            if (key := (stretch, network, copy, resets, self._has_weights)) not in self._runs:
                calls, self._copy_after[key] = self._queues.launches(stretch, network, copy)
                self._prepare(key, [self._queues.accepted().zero_] * resets + calls, steps)
            self._replay(key, step, steps)
            step, copy = step + steps, self._copy_after[key]
        self.log_ratio = self._queues.log_ratio
        return self._queues.accepted().sum(1) if decides else None

    def wind(self, beta: float, tile_beta: float) -> Tensor:
        tiles = tile_count(self.batch.lattice, tile_beta)
        self._betas.set(beta)
        # Many values of β share one tiling.
        if (key := tuple(each.corners.tobytes() for each in tile(self.batch.lattice, tile_beta))) not in self._runs:
            self._prepare(key, self._queues.wind(tile_beta, tiles), steps=1)
        self._replay(key, self.step, steps=1)
        return self._queues.accepted(tiles)

    def heatbath(self, action: LoopSet, beta: Coupling, overrelaxations: int, region: Tensor | None) -> None:
        self._betas.set(beta)
        mask = None if region is None else self._region.copy_(region)
        if (key := (action, overrelaxations, self._has_weights, region is None)) not in self._runs:
            calls = self._queues.sublattices(action, True, mask)
            calls += self._queues.sublattices(action, False, mask) * overrelaxations if overrelaxations else []
            self._prepare(key, calls, steps=1)
        self._replay(key, self.step, steps=1)

    @property
    def _has_weights(self) -> bool:
        return self._queues.state.link_weights is not None

    # Graphs hold the addresses of these two, so new values are copied into them.

    @cached_property
    @torch.inference_mode(False)
    def _link_weights(self) -> Tensor:
        return self._empty(self.batch.size, len(self.batch.lattice), *self.batch.lattice)

    @cached_property
    @torch.inference_mode(False)
    def _region(self) -> Tensor:
        return torch.empty(self.batch.shape[:-3], dtype=torch.int8, device=self.batch.device)

    def _prepare(self, key: tuple[Any, ...], calls: list[Call], steps: int) -> None:
        self._runs[key] = Run([*calls, partial(self._clock.add_, steps)], self.batch.device)

    def _replay(self, key: tuple[Any, ...], step: int, steps: int) -> None:
        if self._clock_reads != step:
            self._clock.fill_(step)
        self._runs[key]()
        self._clock_reads = step + steps

    def _empty(self, *shape: int) -> Tensor:
        return torch.empty(shape, dtype=self.batch.dtype.to_real(), device=self.batch.device)
