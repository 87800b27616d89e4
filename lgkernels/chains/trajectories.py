"""HMC's trajectories: fused for one force, and in plain Python over the terms for nested scales or fermions."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import product

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.actions.sampling import separate_terms
from lgkernels.backends.eager import keep
from lgkernels.backends.interface import Coupling, Instruction
from lgkernels.chains.integrators import LEAPFROG, Force, Integrator
from lgkernels.chains.programs import Drift, Programs
from lgkernels.ops import checks


class Trajectories(Programs):
    def trajectory(
        self,
        beta: float | Tensor,
        step_size: float,
        steps: int,
        drift: Drift | None = None,
        adjust: bool = True,
        integrator: Integrator = LEAPFROG,
    ) -> Tensor:
        """One trajectory. Returns 1 for each chain that accepted it: all, without `adjust`."""
        step_size = checks.number("step_size", step_size, lowest=0)
        if integrator.substeps or integrator.shifts or self._fermions:
            return self._over_terms(self._coupling(beta), step_size, steps, drift, adjust, integrator)
        later = (Instruction.PROPOSAL_DRIFT, Instruction.LEAP) * (steps * integrator.moves - 1)
        test = Instruction.PROPOSAL_DRIFT, Instruction.WEIGH_TRAJECTORY, Instruction.DECIDE, Instruction.NEXT_STEP
        program = Instruction.DRIFT, Instruction.FIRST_LEAP, *later, *test
        return self._run(
            program, beta, step_size / integrator.moves, drift, 0.0 if adjust else math.inf, integrator.skew
        )

    def adjusted_steps(self, beta: float | Tensor, step_size: float, steps: int, drift: Drift | None = None) -> Tensor:
        """Langevin steps, each with a Metropolis test. Returns how many each chain accepted."""
        if self._fermions:
            # That is a trajectory of one leapfrog step.
            leap = math.sqrt(2 * checks.number("step_size", step_size, lowest=0))
            return torch.stack([self.trajectory(beta, leap, 1, drift) for _ in range(steps)]).sum(0)
        step = (
            Instruction.PROPOSE,
            Instruction.PROPOSAL_DRIFT,
            Instruction.WEIGH_PROPOSAL,
            Instruction.DECIDE,
            Instruction.NEXT_STEP,
        )
        return self._run((Instruction.DRIFT, *step * steps), beta, step_size, drift)

    def mean_force(self, beta: float, draws: int, shifts: Sequence[float]) -> Tensor:
        """The action's force, in which that of the quarks' determinant is a mean over so many pseudofermions."""
        links = self.links
        with self._solving():
            total = self._gauge.force(links, beta, self.batch.group.name)
            for _, each in product(range(draws), self._fermions):
                each.refresh(links, self.packed, shifts)
                total = total + sum(force(links) for force in each.forces()) / draws
                self.step += 1
        return total

    def _over_terms(
        self, beta: Coupling, step_size: float, steps: int, drift: Drift | None, adjust: bool, integrator: Integrator
    ) -> Tensor:
        packed, name = self.packed, self.batch.group.name
        forces: list[Force] = [partial(term.force, beta=beta, group=name) for term in separate_terms(self._gauge)]
        forces = forces if drift is None else [self._as_function(drift)]
        factors = len(self._fermions) * (1 + len(integrator.shifts)) if drift is None else 0
        integrator.check(factors + len(forces), bool(self._fermions))
        old, links = packed.snapshot(), self.links
        with self._solving():
            before = self._gauge_value(links, beta)
            before += sum(each.refresh(links, packed, integrator.shifts) for each in self._fermions)
            if drift is None:
                by_factor = zip(*(each.forces() for each in self._fermions), strict=True)
                forces = [force for of_terms in by_factor for force in of_terms] + forces
            start = packed.normals(self.step, philox.KICK, self.batch.group.dimension)
            links, end = integrator.integrate(links, start, forces, step_size, steps)
            # The test is on the links as they would be kept, after their rounding.
            packed.load(links)
            new, links = packed.snapshot(), self.links
            packed.restore(old)
            after = self._gauge_value(links, beta) + sum(each.value(links) for each in self._fermions)
        packed.log_ratio = before - after - ((end - start) * (end + start)).flatten(1).sum(1, dtype=torch.float64) / 2
        accepted = self._passes(packed.log_ratio if adjust else packed.log_ratio + math.inf)
        packed.restore(keep(accepted, new, old))
        self.step += 1
        return accepted.long()

    def _passes(self, log_ratio: Tensor) -> Tensor:
        return self.packed.noise(self.step, philox.ACCEPT, 1)[:, 0, 0].log() < log_ratio
