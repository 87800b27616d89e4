"""Langevin, Metropolis-adjusted Langevin and HMC as programs of `interface.Sweep`, the heatbath, and sector moves."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from lgkernels import backends, philox
from lgkernels.backends import interface, requirements
from lgkernels.backends.eager import EagerRun, Ops, keep
from lgkernels.backends.interface import Batch, Program, Sizes, Sweep, Sweeps, WilsonForce
from lgkernels.chains.own_action import Action, action_force, action_value, fused_loops, linear_loops, wind_tile_by_tile
from lgkernels.chains.sectors import centre_turned, with_flux
from lgkernels.geometry.tiles import winding_stiffness
from lgkernels.layouts import from_anti_hermitian
from lgkernels.ops import checks
from lgkernels.ops.action import staples, wilson_action
from lgkernels.ops.loops import LoopAction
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
    action: LoopAction | None = None  # of which `drift` is a `WilsonForce`, if not of Wilson's


class Trial(NamedTuple):
    """A guided trajectory of each chain."""

    accepted: Tensor
    proposal: Tensor
    action_change: Tensor
    kinetic_drop: Tensor


def sweeps_type(batch: Batch) -> type[Sweeps]:
    """That of the back end which the batch's device selects."""
    return backends.load(backends.select(batch.device)).Sweeps


def chains_type(batch: Batch) -> type["Chains"]:
    """The class that runs `batch`, once it is clear that its back end can start here."""
    sweeps_type(batch)
    if (backends.select(batch.device), batch.device.type) == ("triton", "cuda"):
        requirements.refuse(requirements.gpu_problem(batch.device))
    return Chains


class Chains:
    """A batch of Markov chains. Every update draws its noise at `step`, and advances it.

    The action is Wilson's unless one is given. Unless that has `fused_loops`, no `Score` may face a test.
    """

    def __init__(self, batch: Batch, action: Action | None = None) -> None:
        loops = fused_loops(action, len(batch.lattice))
        self.batch, self._action, self.packed = batch, action, sweeps_type(batch)(batch, loops)
        self._unfused = None if loops else action
        self._scouts: dict[LoopAction | None, Chains] = {}
        # The action of the links as they were at this step and β.
        self._values: dict[tuple[int, float], Tensor] = {}
        self.has_charge = batch.gauge_group.has_charge(len(batch.lattice))

    @staticmethod
    def memory(batch: Batch, hidden: int) -> int:
        return sweeps_type(batch).memory(batch, hidden)

    @staticmethod
    def best_size(batch: Batch) -> int:
        return sweeps_type(batch).best_size(batch)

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
        """With `step`, the whole state. Any back end can `restore` it, and the same one continues bit for bit."""
        return self.packed.snapshot().cpu()

    def restore(self, snapshot: Tensor) -> None:
        if snapshot.shape[:-1] != self.batch.shape[:-2]:
            raise ValueError(f"a snapshot of shape {tuple(snapshot.shape)} does not fit links of {self.batch.shape}")
        self.packed.restore(snapshot)
        self._values.clear()

    def langevin(self, drift: Drift, step_size: float, steps: int = 1) -> None:
        self._run((Sweep.DRIFT, Sweep.MOVE, Sweep.TICK) * steps, drift, Sizes(step_size))

    def metropolis(self, drift: Drift, beta: float, step_size: float, steps: int = 1) -> Tensor:
        """Langevin steps, each with a Metropolis test. Returns how many each chain accepted."""
        step = Sweep.PROPOSE, Sweep.PROPOSAL_DRIFT, Sweep.WEIGH_PROPOSAL, Sweep.DECIDE, Sweep.TICK
        return self._run((Sweep.DRIFT, *step * steps), drift, Sizes(step_size, beta))

    def weighted_step(self, drift: Drift, beta: float, step_size: float) -> Tensor:
        """A Langevin step along a drift like the Wilson force at `beta`. Returns the log ratio of `WEIGHTED_MOVE`."""
        self._run((Sweep.DRIFT, Sweep.WEIGHTED_MOVE, Sweep.TICK), drift, Sizes(step_size, beta))
        return self.packed.log_ratio.to(torch.float64, copy=True)

    def hmc(self, beta: float, step_size: float, steps: int, adjust: bool = True, drift: Drift | None = None) -> Tensor:
        """One leapfrog trajectory. Returns 1 for each chain that accepted it: all, without `adjust`."""
        leaps = Sweep.DRIFT, Sweep.FIRST_LEAP, *(Sweep.PROPOSAL_DRIFT, Sweep.LEAP) * (steps - 1)
        test = Sweep.PROPOSAL_DRIFT, Sweep.WEIGH_TRAJECTORY, Sweep.DECIDE, Sweep.TICK
        sizes = Sizes(step_size, beta, allowance=0.0 if adjust else math.inf)
        return self._run(leaps + test, WilsonForce(beta) if drift is None else drift, sizes)

    def drift_along(self, guide: Guide, step_size: float, steps: int) -> None:
        """A guided trajectory with no test, and so with no look at the action."""
        self.packed.restore(self._scouted(guide, step_size, steps).packed.snapshot())
        self.step += 1

    @torch.no_grad()
    def guided_hmc(self, guide: Guide, beta: float, step_size: float, steps: int) -> Trial:
        """Leapfrog along any force is reversible and keeps volume, so one value of the action makes it exact."""
        before, scout = self._value(beta), self._scouted(guide, step_size, steps)
        after, kinetic_drop = self._value_of(proposal := scout.links(), beta), scout.packed.log_ratio.clone()
        accepted = self.packed.noise(self.step, philox.ACCEPT, 1)[:, 0, 0].log() < kinetic_drop - (after - before)
        self.packed.restore(keep(accepted, scout.packed.snapshot(), self.packed.snapshot()))
        self.step += 1
        self._values = {(self.step, beta): keep(accepted, after, before)}
        return Trial(accepted.long(), proposal, after - before, kinetic_drop)

    def _scouted(self, guide: Guide, step_size: float, steps: int) -> "Chains":
        """Copies of the chains at the end of a trajectory. At β = 0, their log ratio is the kinetic energy's drop."""
        if guide.action not in self._scouts:
            self._scouts = {guide.action: Chains(self.batch, guide.action)}
        scout = self._scouts[guide.action]
        scout.packed.restore(self.packed.snapshot())
        scout.step = self.step
        scout.hmc(0.0, step_size, steps, adjust=False, drift=guide.drift)
        return scout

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
        stiffness = winding_stiffness(beta if stiffness is None else stiffness, self.packed.group.size)
        if self._action is None:
            accepted = self.packed.wind(float(beta), stiffness)
        else:
            accepted = wind_tile_by_tile(self.packed, self._action, beta, stiffness)[:, None]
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
        """The Metropolis test of a proposal that is as likely as its reverse."""
        before, unchanged = self._value(beta), self.packed.snapshot()
        self.packed.load(proposal)
        after = self._value_of(self.links(), beta)
        accepted = self.packed.noise(self.step, philox.ACCEPT, 1)[:, 0, 0].log() < before - after
        self.packed.restore(keep(accepted, self.packed.snapshot(), unchanged))
        self.step += 1
        self._values = {(self.step, beta): keep(accepted, after, before)}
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
        if isinstance(drift, WilsonForce) and self._unfused is not None:
            drift = partial(action_force, self._unfused, beta=drift.strength, group=self.batch.group)
        if callable(drift):
            value = None if action is None else partial(action_value, action, beta=sizes.beta)
            run = EagerRun(self.packed, _OPS, partial(self._checked, drift), sizes, value)
            accepted = run.run(program)
            self.packed.load(run.links)
        else:
            assert self._unfused is None or Sweep.DECIDE not in program
            accepted = self.packed.run(program, drift, sizes)
        self.step += program.count(Sweep.TICK)
        return accepted

    def _checked(self, drift: Callable[[Tensor], Tensor], links: Tensor) -> Tensor:
        checks.reals("drift", value := drift(links), links, (*links.shape[:-2], self.packed.group.dimension))
        return value
