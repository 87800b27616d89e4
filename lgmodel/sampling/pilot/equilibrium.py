"""The pilot run that finds a default schedule's length and start. docs/equilibrium.md has the method.

It is the same for every seed and every n, so that a chain still depends on its seed and its start alone.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from torch import Tensor

from lgkernels.chains import Batch, Chains
from lgmodel.sampling import starts
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.pilot.convergence import (
    WELL_MIXED,
    Window,
    are_stuck,
    distance,
    has_joined,
    slowest_time,
    unmet,
    unmixed,
)
from lgmodel.sampling.pilot.slow_modes import (
    FLUX,
    FLUX_SECTOR,
    PLAQUETTE,
    flux_matters,
    keeps_charge,
    rounded_charge,
    slow_modes,
    watches_charge,
)
from lgmodel.sampling.stages import Stage
from lgmodel.support import checks
from lgmodel.support.progress import show_progress
from lgmodel.theory.phases import Start, coupling_scale
from lgmodel.theory.plaquette import mean_plaquette
from lgmodel.theory.theory import Theory

# The lengths of the rounds, in updates: the method's sweeps, trajectories or intervals.
_LENGTHS = [2**k for k in range(5, 15)]
# The pilot's few chains cannot see an offset of some tenths of the spread, which this much more time removes.
MARGIN = 1.5
# From these lengths on, one start may be called trapped, chains are cooled slowly, and two phases may be refused.
_FIRST_TRAP, _FIRST_COOLING, _FIRST_REFUSAL = 128, 256, 512
# The pilot waits until these lengths for chains that are stuck, and for a charge that moves slowly.
_WAIT_FOR_TRAPS, _WAIT_FOR_CHARGE = 2048, 1024
_OBSERVATIONS, _COOLING_LEVELS = 16, 32
_CHAINS, _CHAINS_IF_LARGE, _LARGE_VOLUME = 8, 4, 2**17

# A method's stages without end, with a draw after each update. They lead from a start, or with None simply go on.
Updates = Callable[[Theory, Start | None], Iterator[Stage]]


class Equilibrium(NamedTuple):
    length: int
    start: Start
    frozen_charge: bool | None  # None where the charge is not watched
    plaquettes: np.ndarray  # the window of the chains from that start
    slowest_time: float  # the longest autocorrelation time that those chains showed, in updates


class _Walk:
    """Chains from one start, with their slow modes over the second half of their history."""

    def __init__(self, chains: Chains, stages: Iterator[Stage], theory: Theory) -> None:
        self._chains = chains
        self._stages = stages
        self._theory = theory
        self._length = 0
        self.window: Window = {}
        self.earlier: Window = {}
        self.mixed_since: int | None = None  # the length from which they have been well mixed among themselves
        self.charges: list[np.ndarray] = []  # at the two ends of the window

    def extend(self, length: int, advance: Callable[[int], object]) -> None:
        if self._length < length // 2:
            self._go_to(length // 2, advance)
            self._note_charge()
        seen = []
        for stop in np.linspace(length // 2, length, _OBSERVATIONS + 1)[1:]:
            self._go_to(int(stop), advance)
            seen.append(slow_modes(self._chains.links, self._theory))
        self._note_charge()
        self.earlier = self.window
        self.window = {name: np.stack([x[name] for x in seen], 1) for name in seen[0]}
        if not np.isfinite(self.window[PLAQUETTE]).all():
            raise FloatingPointError("the pilot run's links have become NaN or infinite: give a smaller step_size")
        # A rare flux may stay trapped. That shows in the action, and is no reason to wait.
        if not flux_matters(self._theory, self.window[PLAQUETTE].mean()):
            self.window |= {name: np.zeros_like(self.window[PLAQUETTE]) for name in (FLUX, FLUX_SECTOR)}
        self.mixed_since = None if unmixed(self.window, WELL_MIXED) else self.mixed_since or length

    def equilibrium(self, needed: int, start: Start, frozen_charge: bool | None) -> Equilibrium:
        time = slowest_time(self.window, self._length / 2)
        return Equilibrium(round(MARGIN * needed), start, frozen_charge, self.window[PLAQUETTE], time)

    def _go_to(self, length: int, advance: Callable[[int], object]) -> None:
        for _ in range(length - self._length):
            update_once(self._chains, self._stages)
            advance(1)
        self._length = length

    def _note_charge(self) -> None:
        if watches_charge(self._theory):
            self.charges = [*self.charges[-1:], rounded_charge(self._chains.links, self._theory.group)]


@dataclass(frozen=True)
class Pilot:
    theory: Theory
    updates: Updates
    batch: Batch
    footprint: Footprint
    progress: bool
    anneals: bool  # whether the method leads hot chains along a network's score

    def from_both_sides(self) -> Equilibrium:
        """Run hot and ordered chains until they meet. They come from opposite sides, so that bounds the time needed."""
        self._require_memory(sets=3)
        hot, ordered = self._walk("hot", "hot", number=0), self._walk("ordered", "ordered", number=1)
        for length in _LENGTHS:
            self._extend(length, hot, ordered)
            apart = unmet(hot.window, ordered.window)
            start = self._one_that_is_free(hot, ordered, apart, length) if apart else self._first_there(hot, ordered)
            if start and not _waits_for_charge(length, hot, ordered):
                walk = hot if start == "hot" else ordered
                is_frozen = _is_frozen(hot, ordered)
                # The wait for the trapped chains is no part of the others' way, unless their charge has needed it.
                needed = max(walk.mixed_since or length, _FIRST_TRAP) if apart and is_frozen is not False else length
                return walk.equilibrium(needed, start, is_frozen)
        raise ValueError(
            f"hot and ordered chains of {self._name} are not in equilibrium after {length:,} updates, as {apart[0]} "
            f"shows, with {_plaquettes(hot, ordered)}. A transition may be near: use the heatbath if the action allows "
            "it, give a longer schedule, or ask for one phase with start='hot' or start='ordered'"
        )

    def from_one_side(self, start: Tensor | Start, name: Start) -> Equilibrium:
        """Run chains from the user's start until they are mixed. `name` says how gently the method must treat it."""
        self._require_memory(sets=1)
        walk = self._walk(start, name, number=0)
        for length in _LENGTHS:
            self._extend(length, walk)
            if walk.mixed_since and not _waits_for_charge(length, walk):
                return walk.equilibrium(length, name, _is_frozen(walk))
            if length >= _WAIT_FOR_TRAPS and are_stuck(walk.window):
                break
        slow = unmixed(walk.window, WELL_MIXED)
        raise ValueError(
            f"chains of {self._name} from this start are not in equilibrium after {length:,} updates, as {slow[0]} "
            "shows. They may be trapped, or leave their phase: leave out `start`, choose another, or give a schedule"
        )

    def quench_agrees(self, found: Equilibrium) -> bool:
        """Whether a few hot chains come near the found plaquette in one update.

        Then they have met no second minimum.
        """
        chains = Chains.blank(replace(self.batch, seed=0, first=0, size=_CHAINS_IF_LARGE), self.theory.action)
        starts.begin(chains, "hot")
        update_once(chains, self.updates(self.theory, "hot"))
        gap = abs(mean_plaquette(chains.links).mean().item() - found.plaquettes.mean())
        return bool(gap < 0.05 * (1 - found.plaquettes.mean()) + 2 * found.plaquettes.std())

    def _first_there(self, hot: _Walk, ordered: _Walk) -> Start:
        """The start that reached equilibrium sooner.

        A tie goes to the ordered one, since a few hot chains can miss a rare trap. Annealing in two dimensions meets
        none.
        """
        usual: Start = self.theory.start if self.anneals and len(self.theory.lattice) == 2 else "ordered"
        if not hot.earlier:
            return usual
        off: dict[Start, float] = {"hot": distance(hot.earlier, hot.window)}
        off["ordered"] = distance(ordered.earlier, ordered.window)
        return usual if off[usual] < 1 else min(off, key=off.__getitem__)

    def _one_that_is_free(self, hot: _Walk, ordered: _Walk, apart: list[str], length: int) -> Start | None:
        """The start that is in equilibrium, if the other is merely trapped. None means that it is too soon to tell."""
        if length < _FIRST_TRAP:
            return None
        hot_is_mixed, ordered_is_mixed = bool(hot.mixed_since), bool(ordered.mixed_since)
        if FLUX in apart or FLUX_SECTOR in apart:
            if length >= _FIRST_REFUSAL and _has_frozen_flux(hot, ordered):
                raise ValueError(
                    f"a unit of U(1) flux costs little for {self._name}, but the chains cannot change it. Use a "
                    "lattice with a smaller plane or a longer short side, or ask for no such flux with start='ordered'"
                )
            if length < _FIRST_REFUSAL or not (hot_is_mixed and ordered_is_mixed):
                return None
        if ordered_is_mixed and has_joined(hot.window, ordered.window):
            return "ordered"
        if hot_is_mixed and has_joined(ordered.window, hot.window):
            return "hot"
        if ordered_is_mixed and length >= _FIRST_COOLING and has_joined(self._cooled(length), ordered.window):
            return "ordered"
        are_phases = length >= _FIRST_REFUSAL and ordered_is_mixed and hot_is_mixed
        if are_phases or (length >= _WAIT_FOR_TRAPS and are_stuck(hot.window, ordered.window)):
            raise ValueError(
                f"{self._name} has two stable phases, as at a first-order transition, so no mean is right: hot and "
                f"ordered chains keep {_plaquettes(hot, ordered)}. "
                "Ask for one phase with start='hot' or start='ordered'"
            )
        return None

    def _cooled(self, length: int) -> Window:
        """Cool hot chains slowly, which leaves few defects. If the hot phase is stable too, they stay in it."""
        theory, chains = self.theory, self._chains(number=2)
        starts.begin(chains, "hot")
        disordered = 2 * coupling_scale(theory.group) / (len(theory.lattice) - 1)
        with show_progress("pilot run, cooling", length + length // 4, self.progress) as advance:
            for share in np.geomspace(min(0.5, disordered / theory.stiffness), 1, _COOLING_LEVELS).tolist():
                hotter = replace(theory, beta=share * theory.beta, stiffness=share * theory.stiffness)
                stages = self.updates(hotter, None)
                for _ in range(length // _COOLING_LEVELS):
                    update_once(chains, stages)
                    advance(1)
            (walk := _Walk(chains, self.updates(theory, None), theory)).extend(length // 4, advance)
        return walk.window

    def _extend(self, length: int, *walks: _Walk) -> None:
        count = length if length == _LENGTHS[0] else length // 2
        with show_progress(f"pilot run, to {length} updates", count * len(walks), self.progress) as advance:
            for walk in walks:
                walk.extend(length, advance)

    def _walk(self, start: Tensor | Start, name: Start, number: int) -> _Walk:
        chains = self._chains(number)
        starts.begin(chains, start.expand(chains.batch.shape) if isinstance(start, Tensor) else start)
        return _Walk(chains, self.updates(self.theory, name), self.theory)

    def _chains(self, number: int) -> Chains:
        return Chains.blank(replace(self.batch, seed=0, first=number * self._size, size=self._size), self.theory.action)

    def _require_memory(self, sets: int) -> None:
        batch = replace(self.batch, size=sets * self._size)
        replace(self.footprint, kept=0).require(batch, "a pilot run with ", "give a schedule, which needs none")

    @property
    def _size(self) -> int:
        return _CHAINS if math.prod(self.theory.lattice) <= _LARGE_VOLUME else _CHAINS_IF_LARGE

    @property
    def _name(self) -> str:
        return f"{self.theory.group} at beta {self.theory.beta:g} on {checks.lattice_name(self.theory.lattice)}"


def update_once(chains: Chains, stages: Iterator[Stage]) -> None:
    """Take the stages up to the next draw."""
    while not (stage := next(stages)).keeps:
        stage.update(chains)


def _plaquettes(*walks: _Walk) -> str:
    return "the plaquettes " + " and ".join(f"{walk.window[PLAQUETTE].mean():.4f}" for walk in walks)


def _has_frozen_flux(*walks: _Walk) -> bool:
    sectors = np.concatenate([walk.window[FLUX_SECTOR] for walk in walks])
    return bool(np.ptp(sectors)) and not np.ptp(sectors, 1).any()


def _is_frozen(*walks: _Walk) -> bool | None:
    """Whether the chains keep their charge across the window. None means that it is not watched."""
    if not walks[0].charges:
        return None
    return keeps_charge(*np.hstack([walk.charges for walk in walks]))


def _waits_for_charge(length: int, *walks: _Walk) -> bool:
    """Whether to run on for the charge. One that moves slowly is worth a longer run, and a frozen one is not."""
    if length >= _WAIT_FOR_CHARGE or not _is_frozen(*walks):
        return False
    return bool(np.count_nonzero(np.diff(np.hstack([walk.charges for walk in walks]), axis=0)) >= 2)
