"""Running the samplers' programs of `Instruction`s, and the updates that only lgmodel takes."""

import math
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.actions.base import Action
from lgkernels.actions.loops import WILSON
from lgkernels.backends import interface
from lgkernels.backends.eager import EagerRun, Ops, keep
from lgkernels.backends.interface import ActionForce, Coupling, Instruction, Program, Score, Sizes
from lgkernels.chains.sectors import centre_turned, with_flux
from lgkernels.chains.state import ChainState
from lgkernels.chains.winding import wind_tile_by_tile
from lgkernels.geometry.tiles import tile_beta
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops import checks
from lgkernels.ops.action import staples
from lgkernels.ops.matrix import group_exp, matmul, project
from lgkernels.ops.updates import unchecked_langevin_step, unchecked_log_acceptance

Drift = interface.Drift | Callable[[Tensor], Tensor]

_OPS = Ops(
    matmul,
    group_exp,
    lambda m, group: project(m, group.name),
    unchecked_langevin_step,
    unchecked_log_acceptance,
    staples,
    lambda m, group: from_anti_hermitian(m, group.name),
)


class Guide(NamedTuple):
    """A force that steers trajectories, whatever the chains' action."""

    drift: Drift
    action: Action = WILSON  # the action whose force an `ActionForce` drift is


class Trial(NamedTuple):
    """The outcome of one guided trajectory, for each chain."""

    accepted: Tensor
    proposal: Tensor
    action_change: Tensor
    kinetic_drop: Tensor


class _Candidate(NamedTuple):
    snapshot: Tensor
    action: Tensor


class Updates(ChainState):
    """The part of `Chains` that is not public. A drift may also be an `ActionForce` or a `Score`, which run fused."""

    def trajectory(
        self, beta: float | Tensor, step_size: float, steps: int, drift: Drift | None = None, adjust: bool = True
    ) -> Tensor:
        """One leapfrog trajectory. Returns 1 for each chain that accepted it: all, without `adjust`."""
        leaps = Instruction.DRIFT, Instruction.FIRST_LEAP, *(Instruction.PROPOSAL_DRIFT, Instruction.LEAP) * (steps - 1)
        test = Instruction.PROPOSAL_DRIFT, Instruction.WEIGH_TRAJECTORY, Instruction.DECIDE, Instruction.NEXT_STEP
        return self._run(leaps + test, beta, step_size, drift, allowance=0.0 if adjust else math.inf)

    def adjusted_steps(self, beta: float | Tensor, step_size: float, steps: int, drift: Drift | None = None) -> Tensor:
        """Langevin steps, each with a Metropolis test. Returns how many each chain accepted."""
        step = (
            Instruction.PROPOSE,
            Instruction.PROPOSAL_DRIFT,
            Instruction.WEIGH_PROPOSAL,
            Instruction.DECIDE,
            Instruction.NEXT_STEP,
        )
        return self._run((Instruction.DRIFT, *step * steps), beta, step_size, drift)

    def weighted_step(self, drift: Drift, beta: float, step_size: float) -> Tensor:
        """A Langevin step along a drift like the Wilson force at `beta`. Returns the log ratio of `WEIGHTED_MOVE`."""
        self._run((Instruction.DRIFT, Instruction.WEIGHTED_MOVE, Instruction.NEXT_STEP), beta, step_size, drift)
        return self.packed.log_ratio.to(torch.float64, copy=True)

    def drift_along(self, guide: Guide, step_size: float, steps: int) -> None:
        """A guided trajectory with no test, and so with no look at the action."""
        self.packed.restore(self._guided_copy(guide, step_size, steps)[0].packed.snapshot())
        self.step += 1

    @torch.no_grad()
    def guided_hmc(self, guide: Guide, beta: float, step_size: float, steps: int) -> Trial:
        """Leapfrog along any force is reversible and keeps volume, so one value of the action makes it exact."""
        before = self._known_value(beta)
        copy, kinetic_drop = self._guided_copy(guide, step_size, steps)
        after = self._value_of(proposal := copy.links, beta)
        old, new = _Candidate(self.packed.snapshot(), before), _Candidate(copy.packed.snapshot(), after)
        return Trial(self._metropolis_test(old, new, beta, kinetic_drop), proposal, after - before, kinetic_drop)

    @torch.no_grad()
    def wind_tiles(self, beta: Coupling, stiffness: float) -> Tensor:
        """A winding sweep, whose tiles suit the Wilson action at `stiffness`. A chain's row adds up to its count."""
        if not self.batch.group.has_charge(len(self.batch.lattice)):
            raise ValueError("the winding move needs U1, U2 or U3 in two dimensions")
        for_tiles = tile_beta(stiffness, self.batch.group.size)
        if self._action == WILSON and not isinstance(beta, Tensor):
            accepted = self.packed.wind(float(beta), for_tiles)
        else:
            accepted = wind_tile_by_tile(self.packed, partial(self._value_of, beta=beta), for_tiles)[:, None]
        self.step += 1
        return accepted

    @torch.no_grad()
    def links_in_any_centre_sector(self, rows: Tensor | slice = slice(None)) -> Tensor:
        """A copy of some chains' links, turned by a random element of the centre. That is a symmetry of every loop."""
        turns = self.packed.noise(self.step, philox.CENTRE, len(self.batch.lattice))[..., 0]
        return centre_turned(self.links[rows], self.packed.group, turns[rows])

    @torch.no_grad()
    def turn_centre(self, beta: float) -> Tensor:
        """Offer each chain another sector of the centre, for an action that may prefer one. Returns which accepted."""
        turns, coins, *_ = self.packed.noise(self.step, philox.SECTOR, len(self.batch.lattice)).unbind(-1)
        # If U(N) turned in all directions at once, one that the action pins would hold back the others.
        turns = turns if self.packed.group.is_special else turns * (coins < 0.5)
        return self._offer(centre_turned(self.links, self.packed.group, turns), beta)

    @torch.no_grad()
    def add_flux(self, beta: float, plane: tuple[int, int], most: int = 1) -> Tensor:
        """Offer each chain up to so many units of U(1) flux through the plane, either way. Returns which accepted."""
        size, sense, *_ = self.packed.noise(self.step, philox.SECTOR, 1)[:, 0].unbind(-1)
        units = (most * size).ceil() * torch.where(sense < 0.5, 1, -1)
        return self._offer(with_flux(self.links, plane, units), beta)

    @cached_property
    def _guided_copies(self) -> dict[Action, Self]:
        return {}

    def _guided_copy(self, guide: Guide, step_size: float, steps: int) -> tuple[Self, Tensor]:
        """Run a guided trajectory on a copy of the chains. At β = 0, its log ratio is the drop in kinetic energy."""
        if guide.action not in self._guided_copies or self._guided_copies[guide.action].batch != self.batch:
            self._guided_copies.clear()
            self._guided_copies[guide.action] = self.blank(self.batch, guide.action)
        copy = self._guided_copies[guide.action]
        copy.packed.restore(self.packed.snapshot())
        copy.step = self.step
        copy.trajectory(0.0, step_size, steps, guide.drift, adjust=False)
        return copy, copy.packed.log_ratio.clone()

    def _offer(self, proposal: Tensor, beta: float) -> Tensor:
        """Accept or reject a proposal that is as likely as its reverse."""
        old = _Candidate(self.packed.snapshot(), self._known_value(beta))
        self.packed.load(proposal)
        return self._metropolis_test(old, _Candidate(self.packed.snapshot(), self._value_of(self.links, beta)), beta)

    def _metropolis_test(
        self, old: _Candidate, new: _Candidate, beta: float, kinetic_drop: Tensor | float = 0.0
    ) -> Tensor:
        """Leave each chain in its old or its new state, and return which took the new one."""
        log_ratio = kinetic_drop - (new.action - old.action)
        accepted = self.packed.noise(self.step, philox.ACCEPT, 1)[:, 0, 0].log() < log_ratio
        self.packed.restore(keep(accepted, new.snapshot, old.snapshot))
        self.step += 1
        self._values = {(self.step, beta): keep(accepted, new.action, old.action)}
        return accepted

    def _known_value(self, beta: float) -> Tensor:
        known = self._values.get((self.step, beta))
        return self._value_of(self.links, beta) if known is None else known

    @torch.no_grad()
    def _run(
        self, program: Program, beta: float | Tensor, step_size: float, drift: Drift | None, allowance: float = 0.0
    ) -> Any:
        """Run a program. If it has a test, return how many proposals each chain accepted."""
        sizes = Sizes(checks.number("step_size", step_size, lowest=0), self._coupling(beta), allowance)
        drift = ActionForce(sizes.beta) if drift is None else drift
        if isinstance(drift, ActionForce) and not self._is_fused:
            drift = partial(self._action.force, beta=drift.strength, group=self.batch.group.name)
        if isinstance(drift, ActionForce | Score):
            assert self._is_fused or Instruction.DECIDE not in program
            accepted = self.packed.run(program, drift, sizes)
        elif callable(drift):
            is_plain = self._action == WILSON and not isinstance(sizes.beta, Tensor)
            value = None if is_plain else partial(self._value_of, beta=sizes.beta)
            run = EagerRun(self.packed, _OPS, partial(self._checked, drift), sizes, value)
            accepted = run.run(program)
            self.packed.load(run.links)
        else:
            raise TypeError(f"drift is {drift!r}, but must be a function from links to algebra")
        self.step += program.count(Instruction.NEXT_STEP)
        return accepted

    def _checked(self, drift: Callable[[Tensor], Tensor], links: Tensor) -> Tensor:
        """The drift's value. The function may write into its argument, or reuse its result."""
        checks.reals("drift", value := drift(links.clone()), links, (*links.shape[:-2], self.batch.group.dimension))
        return value.clone()
