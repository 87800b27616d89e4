"""Chains packed into SIMD lanes."""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from lgkernels.backends.cpu.lanes import lane_count
from lgkernels.backends.cpu.launch import U1, empty, map_rows, reals
from lgkernels.backends.cpu.memory import aligned_zeros
from lgkernels.backends.cpu.noise import draw
from lgkernels.backends.cpu.packed import convert, updates, winding
from lgkernels.backends.cpu.packed.fields import ALGEBRA, LINK, MATRIX
from lgkernels.backends.cpu.packed.last_layer import arrange
from lgkernels.backends.cpu.packed.layout import cuts, plan
from lgkernels.backends.cpu.packed.noise import Stream
from lgkernels.backends.cpu.packed.score import Layers
from lgkernels.backends.cpu.threads import Team, meet, new_signals, run_team
from lgkernels.backends.folding import fold_network
from lgkernels.backends.interface import Batch, Chains, Drift, Network, WilsonForce, entries_of
from lgkernels.backends.tiling import tile, tile_offset

# Fewer sites than this do not pay for a thread's waiting.
_FEWEST_SITES_PER_MEMBER = 64
# With this many for each thread, one shared block leaves more of the last cache than a block for each would.
_SITES_BEYOND_THE_CACHE = 1024
# Enough to hide the cost of a call, and few enough that Ctrl-C is heard soon.
_SITES_PER_THREAD = 2**16
# Four random numbers take about as long as this many matrix products.
_PRODUCTS_PER_DRAW = 4

# Takes the team, a slice of the blocks, its noise, and which threads' workspaces to share and to own.
Work = Callable[[Team, slice, Stream, tuple[int, int]], None]


class PackedChains(Chains):
    def __init__(self, batch: Batch) -> None:
        super().__init__(batch)
        self._dtype = _real_dtype(batch)
        self._lanes, self._u1 = lane_count(self._dtype), U1[batch.group]
        self._layout = plan(batch.lattice, self._lanes, LINK[batch.group], self._dtype.itemsize)
        self._per_block = self._lanes // self._layout.parts
        self._sites, self._dims = len(self._layout.hops), len(batch.lattice)
        self._blocks = self._zeros(-(-batch.size // self._per_block), self._sites, self._dims, LINK[batch.group])
        self._workspaces: dict[tuple[int, int], updates.Workspace] = {}

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        real, dims, volume = _real_dtype(batch), len(batch.lattice), math.prod(batch.lattice)
        per_block = _chains_per_block(batch)
        blocks = -(-batch.size // per_block)
        workspace = 18 * dims + 4 * dims * (dims - 1) + 8 * hidden
        per_site = 6 * dims * blocks + workspace * min(blocks, torch.get_num_threads())
        tables = 8 * (3 * per_block + 2 * dims)
        return volume * (per_block * per_site * real.itemsize + tables)

    @staticmethod
    def best_size(batch: Batch) -> int:
        per_block = _chains_per_block(batch)
        return torch.get_num_threads() * per_block * max(1, _SITES_PER_THREAD // (per_block * math.prod(batch.lattice)))

    def randomize(self) -> None:
        def work(team: Team, blocks: slice, stream: Stream, _: object) -> None:
            convert.randomize(team, self._layout, stream._replace(step=0), self._blocks[blocks], self._u1)

        self._spread(work)

    def load(self, links: Tensor) -> None:
        self._check_shape(links)
        self._convert(convert.pack, links.to(self.batch.dtype))

    def links(self) -> Tensor:
        rows = self.batch.size * math.prod(self.batch.lattice)
        links = torch.empty((rows + 1, self._dims, 2, 2), dtype=self.batch.dtype, device="cpu")
        self._convert(convert.unpack, links)
        return links[:rows].view(self._shape)

    def snapshot(self) -> Tensor:
        return torch.from_numpy(self._blocks[self._homes()]).view(*self._shape[:-2], -1)

    def restore(self, snapshot: Tensor) -> None:
        if snapshot.shape[-1] == 8:
            self.load(entries_of(snapshot))
        else:
            self._blocks[self._homes()] = snapshot.flatten(1, -3).numpy()

    def _homes(self) -> tuple[Any, ...]:
        """The index into the blocks that gives `[chains, volume, D, components]`."""
        block, chain = np.divmod(np.arange(self.batch.size)[:, None], self._per_block)
        site, part = np.divmod(self._layout.homes, self._blocks[0, 0].size)
        return block, site, slice(None), slice(None), chain * self._layout.parts + part

    def noise(self, purpose: int, places: int, normal: bool = False) -> Tensor:
        out, batch = empty((self.batch.size, places, 4), self.batch.dtype.to_real()), self.batch
        map_rows(
            draw, _PRODUCTS_PER_DRAW, [], [out], _signed(batch.seed), self.step, batch.first, purpose, places, normal
        )
        return out

    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        layers, coupling = self._kernel_drift(drift)
        self._update(updates.langevin, layers, layers, coupling, float(step_size), steps)
        self.step += steps

    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        layers, coupling = self._kernel_drift(drift)
        accepted = self._update(updates.metropolis, layers, layers, coupling, float(beta), float(step_size), steps)
        self.step += steps
        return accepted

    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True) -> Tensor:
        accepted = self._update(updates.hmc, None, float(beta), float(step_size), steps, adjust)
        self.step += 1
        return accepted

    def wind(self, beta: float, stiffness: float | None = None) -> Tensor:
        lattice, stiffness = self.batch.lattice, beta if stiffness is None else stiffness
        self._check_charge()
        offset = tile_offset(lattice, self.batch.seed, self.step)
        shapes = [(tiles, winding.assign(tiles, lattice, offset, self._layout)) for tiles in tile(lattice, stiffness)]
        counts = [self._zeros(len(self._blocks), len(jobs.tiles)) for _, jobs in shapes]

        def work(team: Team, blocks: slice, stream: Stream, _: object) -> None:
            for (tiles, jobs), count in zip(shapes, counts, strict=True):
                axes = self._zeros(len(tiles.edges), 1, 3)
                state = team, self._layout, stream, self._blocks[blocks], count[blocks]
                winding.wind(*state, axes, lattice, tiles, jobs, float(beta))

        self._spread(work)
        self.step += 1
        accepted = sum(
            count[:, jobs.active > 0].reshape(len(count), -1, self._per_block).sum(1)
            for (_, jobs), count in zip(shapes, counts, strict=True)
        )
        return self._by_chain(np.asarray(accepted))

    def _update(self, kernel: Callable[..., None], layers: Layers | None, *arguments: Any) -> Tensor:
        counts = self._zeros(len(self._blocks))
        hidden = 0 if layers is None else len(layers.first)

        def work(team: Team, blocks: slice, stream: Stream, ranks: tuple[int, int]) -> None:
            shared, own = (self._workspace(rank, hidden) for rank in ranks)
            space = shared._replace(near=own.near)
            kernel(team, self._layout, stream, self._blocks[blocks], counts[blocks], space, *arguments, self._u1)

        self._spread(work, claims=True)
        return self._by_chain(counts[:, : self._per_block * self._layout.parts : self._layout.parts])

    def _spread(self, work: Work, claims: bool = False) -> None:
        """Give each thread whole blocks, or let its kernel claim them. The team shares those left over by sites."""
        count, threads = len(self._blocks), torch.get_num_threads()
        if self._sites < threads * _FEWEST_SITES_PER_MEMBER:
            threads, whole = min(count, threads), count
        elif self._sites < threads * _SITES_BEYOND_THE_CACHE:
            whole = count - count % threads
        else:
            whole = 0
        claimed = new_signals()

        def member(team: Team) -> None:
            own = slice(whole * team.rank // team.size, whole * (team.rank + 1) // team.size)
            alone = Team(0, 1, claimed), slice(0, whole) if claims else own, team.rank
            for crew, blocks, owner in alone, (team, slice(whole, count), 0):
                if blocks.stop > blocks.start:
                    first = self.batch.first + blocks.start * self._per_block
                    # The first thread may still be using the workspace that the team is about to share.
                    meet(crew)
                    work(crew, blocks, Stream(_signed(self.batch.seed), self.step, first), (owner, team.rank))

        run_team(member, threads)

    def _workspace(self, rank: int, hidden: int) -> updates.Workspace:
        if (rank, hidden) not in self._workspaces:
            group, sites, dims = self.batch.group, self._sites, self._dims
            planes, positions = dims * (dims - 1) // 2, 2 * dims + 1
            space = updates.Workspace(
                proposal=self._zeros(sites, dims, LINK[group]),
                plaquettes=self._zeros(sites, planes, MATRIX[group]),
                hidden=self._zeros(sites, hidden, MATRIX[group]),
                near=(self._zeros(1, positions * planes, MATRIX[group]), self._zeros(1, positions * hidden, 4)),
                noise=self._zeros(sites, dims, 4),
                drift=self._zeros(sites, dims, ALGEBRA[group]),
                proposal_drift=self._zeros(sites, dims, ALGEBRA[group]),
                traces=self._zeros(sites),
                proposal_traces=self._zeros(sites),
                log_ratios=self._zeros(sites),
            )
            # Two members of a team may get here at once, and must end with the same arrays.
            self._workspaces.setdefault((rank, hidden), space)
        return self._workspaces[rank, hidden]

    def _kernel_drift(self, drift: Drift) -> tuple[Layers | None, float]:
        """The kernels' form of a drift: a network's weights and its factor, or the Wilson force's coupling."""
        if isinstance(drift, WilsonForce):
            return None, float(drift.beta)
        first, second = _layers(drift.network, self._dims, self._dtype)
        first = first.copy()
        first[:, -1, -1, 0] += drift.shift.numpy(force=True)
        return Layers(first, second), float(drift.scale)

    def _convert(self, kernel: Callable[..., None], links: Tensor) -> None:
        array = reals(links, channels=True)
        threads = min(len(self._blocks), torch.get_num_threads())
        run_team(lambda team: kernel(team, self._layout, self._blocks, array, self._u1), threads)

    def _by_chain(self, counts: np.ndarray) -> Tensor:
        return torch.from_numpy(counts.ravel()[: self.batch.size].astype(np.int64))

    def _zeros(self, *shape: int) -> np.ndarray:
        return aligned_zeros((*shape, self._lanes), self._dtype)


@lru_cache(maxsize=4)
def _layers(network: Network, dims: int, dtype: np.dtype) -> Layers:
    first, second = (weights.numpy() for weights in fold_network(network, dims))
    # The coefficients of T = σ/2 are twice the Pauli components.
    return Layers(first.astype(dtype), arrange(2 * second, dtype))


def _chains_per_block(batch: Batch) -> int:
    lanes = lane_count(_real_dtype(batch))
    return lanes // math.prod(cuts(batch.lattice, lanes))


def _real_dtype(batch: Batch) -> np.dtype:
    return np.dtype(np.float32 if batch.dtype == torch.complex64 else np.float64)


def _signed(seed: int) -> int:
    return seed - 2**64 if seed >= 2**63 else seed
