"""The launches that make up a program of instructions, with their arguments prepared."""

import math
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import torch
import triton
import triton.language as tl
from torch import Tensor

from lgkernels.backends.interface import Batch, Instruction, Network, Program
from lgkernels.backends.triton.lattice import table_on
from lgkernels.backends.triton.launch import prepare
from lgkernels.backends.triton.runtime.graphs import Call
from lgkernels.backends.triton.samplers import heatbath, small, updates, weighted, winding
from lgkernels.backends.triton.samplers.passes import passes
from lgkernels.backends.triton.samplers.sizes import SizesOnDevice
from lgkernels.backends.triton.samplers.state import State
from lgkernels.backends.triton.samplers.tuning import prepare_tuned
from lgkernels.backends.triton.score.launches import ScoreKernels
from lgkernels.geometry.loops import loops_from, wilson_loops
from lgkernels.geometry.paths import LoopSet

_TERMS_PER_DECISION, _FEWEST_THREADS = 1024, 128


class Queues:
    """The launches for one batch. Where no `network` is given, the drift is the force.

    A kernel draws its noise some steps `ahead` of the state's step, which no launch changes.
    """

    def __init__(self, batch: Batch, state: State) -> None:
        self._batch, self.state, self._sites = batch, state, batch.size * math.prod(batch.lattice)
        self._is_small = state.lattice.volume <= small.MOST_SITES
        # A tile has four sites or more.
        self._counts = torch.empty(self._sites // 4, dtype=torch.int64, device=batch.device)
        self.log_ratio = torch.empty(batch.size, dtype=torch.float64, device=batch.device)
        self._sizes: dict[Network | None, SizesOnDevice] = {}
        self._scores: dict[Network, ScoreKernels] = {}

    def sizes(self, network: Network | None) -> SizesOnDevice:
        if network not in self._sizes:
            hidden = 0 if network is None else len(network.first)
            self._sizes[network] = SizesOnDevice(hidden, self.state.log_ratios.dtype, self._batch.device)
        return self._sizes[network]

    def accepted(self, places: int = 1) -> Tensor:
        """`[chains, places]`: what the last update accepted, in each chain or in each of its tiles."""
        return self._counts[: self._batch.size * places].view(-1, places)

    def is_one_launch(self, program: Program, network: Network | None) -> bool:
        fits = self._is_small and Instruction.WEIGHTED_MOVE not in program
        return fits and (network is None or self._score(network).net.second is not None)

    def launches(self, program: Program, network: Network | None, copy: int) -> tuple[list[Call], int]:
        """The program's launches, and the copy in which the proposal ends. It begins in `copy`."""
        state, by_force = self.state._replace(numbers=self.sizes(network).numbers), network is None
        found, copy = passes(program, by_force, copy)
        if self.is_one_launch(program, network):
            # Without a stated limit, ptxas spills registers in SU(2)'s one-launch kernels. U(2)'s need none.
            state = state._replace(takes_any_registers=tl.constexpr(self._batch.group.name != "U2"))
            net, out = (
                None if network is None else self._score(network).net,
                self._decisions(_FEWEST_THREADS, small.MOST_SITES),
            )
            script = small.script_of(found, out, self._batch.device)
            return [
                prepare(small.run_script, self._batch.size, state, net, out, script, len(found), block=out.chains.value)
            ], copy

        @cache
        def ready(kernel: Any, count: int, *constants: Any) -> Callable[..., None]:
            return prepare_tuned(kernel, count, state, *constants)

        @cache
        def drift_of(source: int) -> list[Call]:
            return (
                [ready(updates.force_drift, self._sites)]
                if network is None
                else self._score(network).launches(state, source)
            )

        decide, calls = cache(partial(self._decide, state)), []
        for instruction, source, target, ahead in found:
            match instruction:
                case Instruction.DRIFT:
                    calls += drift_of(source)
                case Instruction.MOVE | Instruction.PROPOSE:
                    calls.append(partial(ready(updates.propose, self._sites * len(self._batch.lattice), target), ahead))
                case Instruction.FIRST_LEAP | Instruction.LEAP:
                    calls.append(partial(ready(updates.leap, self._sites, by_force, not source), source, target, ahead))
                case Instruction.WEIGH_PROPOSAL | Instruction.WEIGH_TRAJECTORY:
                    calls.append(
                        partial(
                            ready(updates.weigh, self._sites, by_force, instruction == Instruction.WEIGH_TRAJECTORY),
                            target,
                        )
                    )
                case Instruction.WEIGHTED_MOVE:
                    # For copy 0, a decision only sums the log ratio.
                    calls += [*self._weighted_move(state, ahead), partial(decide(), 0, ahead)]
                case Instruction.DECIDE:
                    calls.append(partial(decide(), target, ahead))
        return calls, copy

    def wind(self, tile_beta: float, all_tiles: int) -> list[Call]:
        batch, state = self._batch, self.state._replace(link_weights=None)
        calls: list[Call] = []
        for tiles in winding.tiles_on(batch.lattice, tile_beta, batch.device):
            sizes = len(tiles.numbers), len(tiles.exits), all_tiles, *batch.lattice
            calls.append(prepare(winding.wind, batch.size * sizes[0], state, tiles, *sizes, self.accepted(all_tiles)))
        return calls

    def sublattices(self, action: LoopSet, is_heatbath: bool, region: Tensor | None) -> list[Call]:
        """The launches of one heatbath or overrelaxation sweep, one for each sublattice."""
        batch = self._batch
        staples = table_on(loops_from(len(batch.lattice), *action).staples, batch.device)
        common = self.state, staples, batch.group.name, is_heatbath, region
        return [
            prepare_tuned(heatbath.update, batch.size * len(places), *common, places, len(places), mu)
            for mu, places in heatbath.sublattices_on(action.hops, batch.lattice, batch.device)
        ]

    def _weighted_move(self, state: State, ahead: int) -> list[Call]:
        batch, wilson = self._batch, wilson_loops(len(self._batch.lattice))
        # Without a stated limit, ptxas spills a register for SU(2) in two dimensions.
        unweighted = state._replace(link_weights=None, takes_any_registers=tl.constexpr(True))
        common = unweighted, table_on(wilson.staples, batch.device)
        return [prepare(weighted.take_force, self._sites, *common)] + [
            prepare(weighted.move_sublattice, batch.size * len(places), *common, places, len(places), mu, ahead)
            for mu, places in heatbath.sublattices_on(wilson.hops, batch.lattice, batch.device)
        ]

    def _score(self, network: Network) -> ScoreKernels:
        if network not in self._scores:
            self._scores[network] = ScoreKernels(self._batch, network, self.sizes(network).modulation, self._is_small)
        return self._scores[network]

    def _decisions(self, fewest_terms: int, most_terms: int) -> updates.Decisions:
        sites = min(max(32, triton.next_power_of_2(self.state.lattice.volume)), most_terms)
        return updates.Decisions(
            self.accepted(), self.log_ratio, *map(tl.constexpr, (max(1, fewest_terms // sites), sites))
        )

    def _decide(self, state: State) -> Callable[..., None]:
        out = self._decisions(_TERMS_PER_DECISION, _TERMS_PER_DECISION)
        return prepare(updates.decide, self._batch.size, state, out, block=out.chains.value)
