"""Langevin, its Metropolis-adjusted form and HMC as programs of `Instruction`s; the heatbath; and sector moves."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lgkernels import backends, philox
from lgkernels.actions.functions import Action, action_force, action_value, fused_loops, linear_loops
from lgkernels.actions.loops import LoopAction
from lgkernels.backends import interface, requirements
from lgkernels.backends.eager import EagerRun, Ops, keep
from lgkernels.backends.interface import ActionForce, BackendChains, Batch, Instruction, Program, Sizes
from lgkernels.chains.sectors import centre_turned, with_flux
from lgkernels.chains.winding import wind_tile_by_tile
from lgkernels.geometry.tiles import tile_beta
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops import checks
from lgkernels.ops.action import staples, wilson_action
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
    action: LoopAction | None = None  # the action whose force an `ActionForce` drift is. None means Wilson's.


class Trial(NamedTuple):
    """The outcome of one guided trajectory, for each chain."""

    accepted: Tensor
    proposal: Tensor
    action_change: Tensor
    kinetic_drop: Tensor


class _State(NamedTuple):
    snapshot: Tensor
    action: Tensor


def backend_chains(batch: Batch) -> type[BackendChains]:
    """The class of packed chains in the back end that serves the batch's device."""
    return backends.load(backends.select(batch.device)).BackendChains


def chains_type(batch: Batch) -> type["Chains"]:
    """The class that runs `batch`, once it is clear that its back end can start here."""
    backend_chains(batch)
    if (backends.select(batch.device), batch.device.type) == ("triton", "cuda"):
        requirements.refuse(requirements.gpu_problem(batch.device))
    return Chains


class Chains:
    """A batch of Markov chains. Every update draws its noise at `step`, and advances it.

    The action is Wilson's unless one is given. Unless that has `fused_loops`, no `Score` may face a test.
    """

    def __init__(self, batch: Batch, action: Action | None = None) -> None:
        loops = fused_loops(action, len(batch.lattice))
        self.batch, self._action, self.packed = batch, action, backend_chains(batch)(batch, loops)
        self._unfused = None if loops else action
        self._guided_copies: dict[LoopAction | None, Chains] = {}
        # The action of the links as they were at this step and β.
        self._values: dict[tuple[int, float], Tensor] = {}
        self.has_charge = batch.group.has_charge(len(batch.lattice))

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        return backend_chains(batch).memory(batch, hidden)

    @staticmethod
    def best_size(batch: Batch) -> int:
        return backend_chains(batch).best_size(batch)

    @property
    def step(self) -> int:
        return self.packed.step

    @step.setter
    def step(self, step: int) -> None:
        self.packed.step = step

    def randomize(self) -> None:
        self.packed.randomize()
        self._values.clear()

    def load(self, links: Tensor) -> None:
        if links.shape != self.batch.shape:
            raise ValueError(f"links has shape {tuple(links.shape)}, but these chains need {self.batch.shape}")
        self.packed.load(links.to(self.batch.device, self.batch.dtype))
        self._values.clear()

    def links(self) -> Tensor:
        return self.packed.links()

    def snapshot(self) -> Tensor:
        """The links bit for bit. With `step` that is the whole state, which any back end can `restore`."""
        return self.packed.snapshot().cpu()

    def restore(self, snapshot: Tensor) -> None:
        if snapshot.shape[:-1] != self.batch.shape[:-2]:
            raise ValueError(f"a snapshot of shape {tuple(snapshot.shape)} does not fit links of {self.batch.shape}")
        self.packed.restore(snapshot)
        self._values.clear()

    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        self._run((Instruction.DRIFT, Instruction.MOVE, Instruction.NEXT_STEP) * steps, drift, Sizes(step_size))

    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        """Langevin steps, each with a Metropolis test. Returns how many each chain accepted."""
        step = (
            Instruction.PROPOSE,
            Instruction.PROPOSAL_DRIFT,
            Instruction.WEIGH_PROPOSAL,
            Instruction.DECIDE,
            Instruction.NEXT_STEP,
        )
        return self._run((Instruction.DRIFT, *step * steps), drift, Sizes(step_size, beta))

    def weighted_step(self, drift: Drift, beta: float, step_size: float) -> Tensor:
        """A Langevin step along a drift like the Wilson force at `beta`. Returns the log ratio of `WEIGHTED_MOVE`."""
        self._run((Instruction.DRIFT, Instruction.WEIGHTED_MOVE, Instruction.NEXT_STEP), drift, Sizes(step_size, beta))
        return self.packed.log_ratio.to(torch.float64, copy=True)

    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True, drift: Drift | None = None) -> Tensor:
        """One leapfrog trajectory. Returns 1 for each chain that accepted it: all, without `adjust`."""
        leaps = Instruction.DRIFT, Instruction.FIRST_LEAP, *(Instruction.PROPOSAL_DRIFT, Instruction.LEAP) * (steps - 1)
        test = Instruction.PROPOSAL_DRIFT, Instruction.WEIGH_TRAJECTORY, Instruction.DECIDE, Instruction.NEXT_STEP
        sizes = Sizes(step_size, beta, allowance=0.0 if adjust else math.inf)
        return self._run(leaps + test, ActionForce(beta) if drift is None else drift, sizes)

    def drift_along(self, guide: Guide, step_size: float, steps: int) -> None:
        """A guided trajectory with no test, and so with no look at the action."""
        self.packed.restore(self._guided_copy(guide, step_size, steps).packed.snapshot())
        self.step += 1

    @torch.no_grad()
    def guided_hmc(self, guide: Guide, beta: float, step_size: float, steps: int) -> Trial:
        """Leapfrog along any force is reversible and keeps volume, so one value of the action makes it exact."""
        before, copy = self._value(beta), self._guided_copy(guide, step_size, steps)
        after, kinetic_drop = self._value_of(proposal := copy.links(), beta), copy.packed.log_ratio.clone()
        old, new = _State(self.packed.snapshot(), before), _State(copy.packed.snapshot(), after)
        accepted = self._metropolis_test(old, new, beta, kinetic_drop)
        return Trial(accepted.long(), proposal, after - before, kinetic_drop)

    def _guided_copy(self, guide: Guide, step_size: float, steps: int) -> "Chains":
        """Run a guided trajectory on a copy of the chains. At β = 0, its log ratio is the drop in kinetic energy."""
        if guide.action not in self._guided_copies:
            self._guided_copies = {guide.action: Chains(self.batch, guide.action)}
        copy = self._guided_copies[guide.action]
        copy.packed.restore(self.packed.snapshot())
        copy.step = self.step
        copy.hmc(0.0, step_size, steps, adjust=False, drift=guide.drift)
        return copy

    @torch.no_grad()
    def heatbath(self, beta: float, overrelaxations: int = 0) -> None:
        """Draw every link anew, and then reflect every link so many times."""
        self.packed.heatbath(linear_loops(self._action, self.batch.lattice), float(beta), int(overrelaxations))
        self.step += 1

    @torch.no_grad()
    def wind(self, beta: float, stiffness: float | None = None, *, counted: bool = True) -> Tensor | None:
        """Offer each tile a unit of charge. If `counted`, which takes a launch, returns how many each chain accepted.

        `stiffness` is the Wilson coupling that the action resembles, and sizes the tiles.
        """
        if not self.has_charge:
            raise ValueError("the winding move needs U1, U2 or U3 in two dimensions")
        for_tiles = tile_beta(beta if stiffness is None else stiffness, self.batch.group.size)
        if self._action is None:
            accepted = self.packed.wind(float(beta), for_tiles)
        else:
            accepted = wind_tile_by_tile(self.packed, self._action, beta, for_tiles)[:, None]
        self.step += 1
        return accepted.sum(1) if counted else None

    @torch.no_grad()
    def links_in_any_centre_sector(self) -> Tensor:
        """A copy of the links, turned by a random element of the centre. That is a symmetry of every loop action."""
        turns = self.packed.noise(self.step, philox.CENTRE, len(self.batch.lattice))[..., 0]
        return centre_turned(self.links(), self.packed.group, turns)

    @torch.no_grad()
    def turn_centre(self, beta: float) -> Tensor:
        """Offer each chain another sector of the centre, for an action that may prefer one. Returns which accepted."""
        turns, coins, *_ = self.packed.noise(self.step, philox.SECTOR, len(self.batch.lattice)).unbind(-1)
        # If U(N) turned in all directions at once, one that the action pins would hold back the others.
        turns = turns if self.packed.group.is_special else turns * (coins < 0.5)
        return self._offer(centre_turned(self.links(), self.packed.group, turns), beta)

    @torch.no_grad()
    def add_flux(self, beta: float, plane: tuple[int, int], most: int = 1) -> Tensor:
        """Offer each chain up to so many units of U(1) flux through the plane, either way. Returns which accepted."""
        size, sense, *_ = self.packed.noise(self.step, philox.SECTOR, 1)[:, 0].unbind(-1)
        units = (most * size).ceil() * torch.where(sense < 0.5, 1, -1)
        return self._offer(with_flux(self.links(), plane, units), beta)

    def _offer(self, proposal: Tensor, beta: float) -> Tensor:
        """Accept or reject a proposal that is as likely as its reverse."""
        old = _State(self.packed.snapshot(), self._value(beta))
        self.packed.load(proposal)
        return self._metropolis_test(old, _State(self.packed.snapshot(), self._value_of(self.links(), beta)), beta)

    def _metropolis_test(self, old: _State, new: _State, beta: float, kinetic_drop: Tensor | float = 0.0) -> Tensor:
        """Leave each chain in its old or its new state, and return which took the new one."""
        log_ratio = kinetic_drop - (new.action - old.action)
        accepted = self.packed.noise(self.step, philox.ACCEPT, 1)[:, 0, 0].log() < log_ratio
        self.packed.restore(keep(accepted, new.snapshot, old.snapshot))
        self.step += 1
        self._values = {(self.step, beta): keep(accepted, new.action, old.action)}
        return accepted

    def _value(self, beta: float) -> Tensor:
        known = self._values.get((self.step, beta))
        return self._value_of(self.links(), beta) if known is None else known

    def _value_of(self, links: Tensor, beta: float) -> Tensor:
        if self._action is None:
            return wilson_action(links.to(torch.complex128), beta)
        return action_value(self._action, links, beta).double()

    @torch.no_grad()
    def _run(self, program: Program, drift: Drift, sizes: Sizes) -> Any:
        sizes, action = Sizes(*map(float, sizes)), self._action
        if isinstance(drift, ActionForce) and self._unfused is not None:
            drift = partial(action_force, self._unfused, beta=drift.strength, group=self.batch.group)
        if callable(drift):
            value = None if action is None else partial(action_value, action, beta=sizes.beta)
            run = EagerRun(self.packed, _OPS, partial(self._checked, drift), sizes, value)
            accepted = run.run(program)
            self.packed.load(run.links)
        else:
            assert self._unfused is None or Instruction.DECIDE not in program
            accepted = self.packed.run(program, drift, sizes)
        self.step += program.count(Instruction.NEXT_STEP)
        return accepted

    def _checked(self, drift: Callable[[Tensor], Tensor], links: Tensor) -> Tensor:
        checks.reals("drift", value := drift(links), links, (*links.shape[:-2], self.packed.group.dimension))
        return value
