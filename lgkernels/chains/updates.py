"""The updates that only lgmodel takes: weighted steps, guided trajectories, and moves between sectors."""

import math
from functools import cached_property, partial
from typing import NamedTuple, Self

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.actions.base import Action
from lgkernels.actions.loops import WILSON
from lgkernels.backends.eager import keep
from lgkernels.backends.interface import Coupling, Instruction
from lgkernels.chains.integrators import LEAPFROG, Integrator
from lgkernels.chains.programs import Drift
from lgkernels.chains.sectors import centre_turned, with_flux
from lgkernels.chains.trajectories import Trajectories
from lgkernels.chains.twists import twist_cost
from lgkernels.chains.winding import wind_tile_by_tile
from lgkernels.geometry.tiles import tile_beta


class Guide(NamedTuple):
    """A force that steers trajectories, whatever the chains' action."""

    drift: Drift
    action: Action = WILSON  # the action whose force an `ActionForce` drift is
    integrator: Integrator = LEAPFROG


class Trial(NamedTuple):
    """The outcome of one guided trajectory, for each chain."""

    accepted: Tensor
    proposal: Tensor
    action_change: Tensor
    kinetic_drop: Tensor


class _Candidate(NamedTuple):
    snapshot: Tensor
    action: Tensor


class Updates(Trajectories):
    """The part of `Chains` that is not public."""

    def weighted_step(self, drift: Drift, beta: float, step_size: float) -> Tensor:
        """A Langevin step along a drift like the Wilson force at `beta`. Returns the log ratio of `WEIGHTED_MOVE`."""
        self._run((Instruction.DRIFT, Instruction.WEIGHTED_MOVE, Instruction.NEXT_STEP), beta, step_size, drift)
        return self.log_ratio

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
    def wind_tiles(self, beta: Coupling, stiffness: float, is_quenched: bool = False) -> Tensor:
        """A winding sweep, whose tiles suit the Wilson action at `stiffness`. A chain's row adds up to its count.

        If it `is_quenched`, its test leaves out any fermions. That is not exact, but serves annealing.
        """
        if not self.batch.group.has_charge(len(self.batch.lattice)):
            raise ValueError("the winding move needs U1, U2 or U3 in two dimensions")
        if self._fermions and not is_quenched:
            return self._wind_one_tile(beta).long()[:, None]
        for_tiles = tile_beta(stiffness, self.batch.group.size)
        if self._gauge == WILSON and not isinstance(beta, Tensor):
            accepted = self.packed.wind(float(beta), for_tiles)
        else:
            accepted = wind_tile_by_tile(self.packed, partial(self._gauge_value, beta=beta), for_tiles)[:, None]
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
    def turn_centre_along(self, beta: float, mu: int) -> Tensor:
        """The same in one direction, for fermions. It takes two solves in place of their exact determinant."""
        group, links, state = self.packed.group, self.links, self.packed.snapshot()
        turns = torch.zeros_like(drawn := self.packed.noise(self.step, philox.SECTOR, len(self.batch.lattice))[..., 0])
        turns[:, mu] = drawn[:, mu]
        self.packed.load(centre_turned(links, group, turns))
        proposal, turned = self.links, self.packed.snapshot()
        self.packed.restore(state)
        with self._solving():
            costs = (
                twist_cost(each.quarks, k, self.packed, links, proposal, mu) for k, each in enumerate(self._fermions)
            )
            accepted = self._passes(self._gauge_value(links, beta) - self._gauge_value(proposal, beta) - sum(costs))
        self.packed.restore(keep(accepted, turned, state))
        self.step += 1
        return accepted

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
        copy.trajectory(0.0, step_size, steps, guide.drift, False, guide.integrator)
        return copy, copy.log_ratio

    def _wind_one_tile(self, beta: Coupling) -> Tensor:
        """Each tile takes a determinant, so with fermions the whole lattice is one."""
        old = _Candidate(self.packed.snapshot(), self._known_value(beta))
        # At β = 0 every tile turns.
        self.packed.wind(0.0, math.prod(self.batch.lattice))
        return self._metropolis_test(old, _Candidate(self.packed.snapshot(), self._value_of(self.links, beta)), beta)

    def _offer(self, proposal: Tensor, beta: float) -> Tensor:
        """Accept or reject a proposal that is as likely as its reverse."""
        old = _Candidate(self.packed.snapshot(), self._known_value(beta))
        self.packed.load(proposal)
        return self._metropolis_test(old, _Candidate(self.packed.snapshot(), self._value_of(self.links, beta)), beta)

    def _metropolis_test(
        self, old: _Candidate, new: _Candidate, beta: Coupling, kinetic_drop: Tensor | float = 0.0
    ) -> Tensor:
        """Leave each chain in its old or its new state, and return which took the new one."""
        log_ratio = kinetic_drop - (new.action - old.action)
        accepted = self._passes(log_ratio)
        self.packed.restore(keep(accepted, new.snapshot, old.snapshot))
        self.step += 1
        self._values = {} if isinstance(beta, Tensor) else {(self.step, beta): keep(accepted, new.action, old.action)}
        return accepted

    def _known_value(self, beta: Coupling) -> Tensor:
        known = None if isinstance(beta, Tensor) else self._values.get((self.step, beta))
        return self._value_of(self.links, beta) if known is None else known
