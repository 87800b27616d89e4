"""Chains packed into SIMD lanes."""

import math
from collections.abc import Callable, Hashable
from functools import lru_cache, partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.compiled.arguments import plain
from lgkernels.backends.cpu.layout import cuts, plan
from lgkernels.backends.cpu.ops.elementwise import elementwise
from lgkernels.backends.cpu.runtime.launch import REALS, empty, field_of, static, with_settings
from lgkernels.backends.cpu.runtime.tasks import cut, spread
from lgkernels.backends.cpu.samplers import convert, heatbath, winding
from lgkernels.backends.cpu.samplers.action import with_plaquettes_first
from lgkernels.backends.cpu.samplers.noise import Stream, draw
from lgkernels.backends.cpu.samplers.program import run_program
from lgkernels.backends.cpu.samplers.sharing import Shares, shares_of, spread_blocks
from lgkernels.backends.cpu.samplers.weighted import Sublattices
from lgkernels.backends.cpu.samplers.workspace import Workspaces
from lgkernels.backends.cpu.simd.fields import Field, aligned_zeros, packed_field
from lgkernels.backends.cpu.simd.lanes import lane_count
from lgkernels.backends.cpu.simd.macros import Static
from lgkernels.backends.interface import ActionForce, Batch, Coupling, Drift, Instruction, Program, Sizes
from lgkernels.backends.packed import PackedChains
from lgkernels.formulas.gauge import lines
from lgkernels.formulas.group.maps import haar, unpack
from lgkernels.formulas.numbers.forms import axis_length, link_length, parts_length
from lgkernels.geometry.loops import Loops, loops_from, wilson_loops
from lgkernels.geometry.paths import LoopSet, table_of
from lgkernels.geometry.tiles import tile
from lgkernels.groups import Group
from lgkernels.tracing.records import Formula

# Enough to hide the cost of a call, and few enough that Ctrl-C is heard soon.
_SITES_PER_THREAD = 2**16
# Four random numbers take about as long as this many matrix products.
_PRODUCTS_PER_DRAW = 4


class CpuChains(PackedChains):
    def __init__(self, batch: Batch, action: LoopSet) -> None:
        super().__init__(batch, action)
        self._dtype, self._action = np.dtype(REALS[batch.dtype]), with_plaquettes_first(self.loops)
        self._lanes, self._per_block = lane_count(self._dtype), _chains_per_block(batch)
        self._packing = batch.lattice, self._lanes, self.link_length, self._dtype.itemsize
        self._layout = plan(*self._packing)
        self._sites, self._dims = len(self._layout.hops), len(batch.lattice)
        self._blocks = self._zeros(-(-batch.size // self._per_block), self._sites, self._dims, self.link_length)
        self._workspaces = lru_cache(1)(partial(Workspaces, self.group, self._action, self._sites, self._dtype))
        self._link_weights: np.ndarray | None = None
        # The chain in each lane of each block. Lanes without one repeat the last.
        first_chains = np.arange(len(self._blocks))[:, None] * self._per_block
        self._chains_in_lanes = (first_chains + self._layout.chains).clip(max=batch.size - 1)

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        dims, volume, per_block = len(batch.lattice), math.prod(batch.lattice), _chains_per_block(batch)
        blocks, group = -(-batch.size // per_block), batch.group
        link, algebra, planes = link_length(group), 4 * philox.draws_for(group.dimension), math.comb(dims, 2)
        workspace = (link + 4 * algebra) * dims + algebra * planes + parts_length(group) * (planes + hidden)
        per_site = link * dims * blocks + workspace * min(blocks, torch.get_num_threads())
        tables = 8 * (3 * per_block + 2 * dims)
        return volume * (per_block * per_site * batch.dtype.to_real().itemsize + tables)

    @staticmethod
    def best_size(batch: Batch) -> int:
        per_block = _chains_per_block(batch)
        return torch.get_num_threads() * per_block * max(1, _SITES_PER_THREAD // (per_block * math.prod(batch.lattice)))

    def randomize(self) -> None:
        places = math.prod(self.batch.shape[1:-2])
        normals = self.normals(0, philox.START, philox.start_normals(self.group.size))
        self._fill(haar, [normals, self.noise(0, philox.START_PHASE, places)], self.group)

    def put(self, formula: Formula, tensor: Tensor, *settings: Group) -> None:
        self._fill(formula, [plain(tensor.cpu())], *settings)

    def take(self, formula: Formula, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
        out = empty(shape, dtype)
        self._convert(convert.take, with_settings(formula, ())[0], self._blocks, field_of(out, self._dims))
        return out

    def links_at(self, places: Tensor) -> Tensor:
        sites, mu = np.divmod(places.numpy(), self._dims)
        site, domain = np.divmod(self._layout.homes[sites], self._lanes)
        block, chain = np.divmod(np.arange(self.batch.size)[:, None], self._per_block)
        packed = torch.from_numpy(self._blocks[block, site, mu, :, chain * self._layout.domains + domain])
        out = empty((*places.shape, *self.batch.shape[-2:]), self.batch.dtype)
        elementwise(unpack, [packed], [out])
        return out

    def set_link_weights(self, weights: Tensor | None) -> None:
        self._link_weights = None if weights is None else self._in_blocks(weights)

    def _in_blocks(self, numbers: Tensor) -> np.ndarray:
        """Pack numbers `[size, *lattice, channels]` as the links are packed."""
        numbers, channels = plain(numbers)[..., None], numbers.shape[-1]
        blocks = self._zeros(len(self._blocks), self._sites, channels, 1)
        self._convert(convert.put, with_settings(lines.itself, ())[0], blocks, (field_of(numbers, channels),))
        return blocks

    def _in_lanes(self, beta: Coupling) -> np.ndarray:
        if isinstance(beta, Tensor):
            return beta.numpy()[self._chains_in_lanes]
        return np.full(self._chains_in_lanes.shape, beta, self._dtype)

    def _fill(self, formula: Formula, inputs: list[Tensor], *settings: Group) -> None:
        fields = tuple(field_of(tensor, self._dims) for tensor in inputs)
        self._convert(convert.put, with_settings(formula, settings)[0], self._blocks, fields)

    def _convert(self, kernel: Callable[..., None], formula: Static, blocks: np.ndarray, other: Any) -> None:
        arguments = formula, self._layout, packed_field(blocks), self.batch.size, other
        spread(kernel, cut(len(self._blocks) * self._sites, self._dims * self._lanes), *arguments)

    def noise(self, step: int, purpose: int, places: int, normal: bool = False) -> Tensor:
        out, stream = empty((self.batch.size, places, 4), self.batch.dtype.to_real()), self._stream(step)
        spread(draw, cut(self.batch.size * places, _PRODUCTS_PER_DRAW), field_of(out), stream, purpose, places, normal)
        return out

    def run(self, program: Program, drift: Drift, sizes: Sizes) -> Tensor | None:
        (counts, ratios), instructions = self._zeros(2, len(self._blocks), 1), np.array(program, np.int64)
        shares = self._shares()
        spaces, action = self._workspaces(shares.tasks, shares.threads), static(self._action)
        weights = None if isinstance(drift, ActionForce) else spaces.weights(drift)
        pulls, layers = (None, spaces.layers(*weights)) if weights else (spaces.pulls, None)
        sublattices = self._by_sublattice(wilson_loops(self._dims)) if Instruction.WEIGHTED_MOVE in program else None
        kind = self.group.name, self._dtype, action, weights is None, sublattices is None, self._link_weights is None
        fields = packed_field(counts), packed_field(ratios), spaces.fields, pulls, layers
        couplings = _field_if_any(self._link_weights), self._in_lanes(sizes.beta), self._in_lanes(drift.strength)
        numbers = *couplings, sizes.step, sizes.allowance, sizes.skew
        self._spread(run_program, shares, *fields, sublattices, action, *numbers, instructions, kind=kind)
        first_lanes = np.s_[..., : self._per_block * self._layout.domains : self._layout.domains]
        self.log_ratio = self._per_chain(ratios[first_lanes], np.float64)
        return self._per_chain(counts[first_lanes])

    def wind(self, beta: float, tile_beta: float) -> Tensor:
        lattice, shares, by_job = self.batch.lattice, self._shares(), []
        offset = philox.shared_site(lattice, self.batch.seed, self.step)
        for tiles in tile(lattice, tile_beta):
            jobs = winding.assign(tiles, lattice, offset, self._layout)
            counts = self._zeros(len(self._blocks), len(jobs.tiles), 1)
            axes = self._zeros(shares.threads, len(tiles.edges), axis_length(self.group))
            arguments = packed_field(counts), packed_field(axes), lattice, tiles, jobs, beta
            self._spread(winding.wind, shares, *arguments, kind=(self.group.name, self._dtype))
            by_job.append(counts.reshape(len(counts), -1)[:, : len(tiles.numbers) * self._per_block])
        return self._per_chain(np.hstack(by_job).reshape(len(self._blocks), -1, self._per_block).sum(1))[:, None]

    def heatbath(self, action: LoopSet, beta: Coupling, overrelaxations: int, region: Tensor | None) -> None:
        tables = self._by_sublattice(loops_from(self._dims, *action))
        sites = None if region is None else self._in_blocks(region[..., None].to(self.batch.dtype.to_real()))
        couplings = _field_if_any(self._link_weights), _field_if_any(sites), self._in_lanes(beta)
        kind = self.group.name, self._dtype, self._link_weights is None, sites is None
        arguments = *tables, *couplings, overrelaxations
        self._spread(heatbath.sweep, self._shares(), *arguments, kind=kind)

    def _by_sublattice(self, loops: Loops) -> Sublattices:
        order = heatbath.visits(loops.hops, *self._packing)
        return Sublattices(table_of(loops.staples), order, static(self.group.name))

    def _shares(self) -> Shares:
        return shares_of(len(self._blocks), self._sites)

    def _spread(self, kernel: Callable[..., None], shares: Shares, *arguments: Any, kind: Hashable = None) -> None:
        state = self._layout, self._stream(self.step), packed_field(self._blocks)
        spread_blocks(kernel, shares, *state, *arguments, kind=kind)

    def _stream(self, step: int) -> Stream:
        return Stream(philox.signed(self.batch.seed), step, self.batch.first)

    def _per_chain(self, values: np.ndarray, dtype: type = np.int64) -> Tensor:
        return torch.from_numpy(values.ravel()[: self.batch.size].astype(dtype))

    def _zeros(self, *shape: int) -> np.ndarray:
        return aligned_zeros((*shape, self._lanes), self._dtype)


def _field_if_any(blocks: np.ndarray | None) -> Field | None:
    return None if blocks is None else packed_field(blocks)


def _chains_per_block(batch: Batch) -> int:
    lanes = lane_count(REALS[batch.dtype])
    return lanes // math.prod(cuts(batch.lattice, lanes, link_length(batch.group)))
