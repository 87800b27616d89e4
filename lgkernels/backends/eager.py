"""A sampler's program as calls of ops. It serves the reference, and any drift or action that is a Python function."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from lgkernels import philox
from lgkernels.backends.interface import BackendChains, Program, Sizes
from lgkernels.geometry.paths import wilson_set
from lgkernels.geometry.sublattices import sublattice_numbers

OfLinks = Callable[[Tensor], Tensor]


class Ops(NamedTuple):
    """The ops that a program needs. They take the same arguments as the reference's functions."""

    matmul: Callable[..., Tensor]
    group_exp: Callable[..., Tensor]
    project: Callable[..., Tensor]
    langevin_step: Callable[..., Tensor]
    log_acceptance: Callable[..., Tensor]
    staples: Callable[..., Tensor]
    algebra_part: Callable[..., Tensor]


class EagerRun:
    """One program on `chains`, with a method for each `Instruction`.

    Without an `action`, the test is that of Wilson's at one β, whose change an op finds site by site.
    """

    def __init__(
        self, chains: BackendChains, ops: Ops, drift: OfLinks, sizes: Sizes, action: OfLinks | None = None
    ) -> None:
        self._chains, self._ops, self._drift, self._sizes, self._action = chains, ops, drift, sizes, action
        self.links, self._step = chains.links(), chains.step
        self._value: Tensor | None = None
        self._accepted: Tensor | None = None

    def run(self, program: Program) -> Tensor | None:
        for instruction in program:
            getattr(self, instruction.name.lower())()
        return self._accepted

    def drift(self) -> None:
        self._here = self._drift(self.links)

    def proposal_drift(self) -> None:
        self._there = self._drift(self._proposal)

    def move(self) -> None:
        self.propose()
        self.links, self._value = self._proposal, None

    def propose(self) -> None:
        self._draw()
        moved = self._ops.langevin_step(self.links, self._here, self._noise, self._sizes.step)
        self._proposal = self._ops.project(moved, self._chains.group)

    def first_leap(self) -> None:
        self._draw()
        self._skew = self._sizes.skew
        self._leap_from(self.links, self._noise + (1 - self._skew) * self._sizes.step / 2 * self._here)

    def leap(self) -> None:
        self._leap_from(self._proposal, self._momentum + (1 + self._skew) * self._sizes.step * self._there)
        self._skew = -self._skew

    def weigh_proposal(self) -> None:
        self._log_ratio = self._log_acceptance(self._sizes.step)

    def weigh_trajectory(self) -> None:
        start, end = self._noise, self._momentum + (1 - self._sizes.skew) * self._sizes.step / 2 * self._there
        kinetic = ((end - start) * (end + start)).flatten(1).sum(1, dtype=torch.float64) / 2
        # A Langevin step of no size would leave the action's change alone in the ratio.
        self._log_ratio = self._log_acceptance(0.0) - kinetic

    def weighted_move(self) -> None:
        self._draw()
        group, step, noise = self._chains.group, self._sizes.step, self._noise
        force, slope = self._force_and_slope()
        rest, self._value, terms = self._here - force, None, torch.zeros_like(slope)
        for number, is_due in enumerate(_sublattices(self._chains.batch.lattice, noise.device)):
            force, slope = self._force_and_slope() if number else (force, slope)
            log_width = (step / 2 * slope).clamp(-0.25, 0.25)
            push = log_width.expm1()[..., None] * noise + (step / 2) ** 0.5 * (rest + force)
            terms = torch.where(is_due, group.dimension * log_width - (push * (noise + push / 2)).sum(-1), terms)
            x = (2 * step) ** 0.5 * (noise + push) * is_due[..., None]
            self.links = self._ops.matmul(self._ops.group_exp(x), self.links)
        self.links = self._ops.project(self.links, group)
        self._chains.log_ratio = terms.flatten(1).sum(1, dtype=torch.float64)

    def decide(self) -> None:
        uniform, allowance = self._chains.noise(self._step, philox.ACCEPT, 1)[:, 0, 0], self._sizes.allowance
        accepted = uniform.log() < (self._log_ratio + allowance if allowance else self._log_ratio)
        self.links, self._chains.log_ratio = keep(accepted, self._proposal, self.links), self._log_ratio
        self._here = keep(accepted, self._there, self._here)
        if self._value is not None:
            self._value = keep(accepted, self._new_value, self._value)
        self._accepted = accepted.long() if self._accepted is None else self._accepted + accepted

    def next_step(self) -> None:
        self._step += 1

    def _draw(self) -> None:
        self._noise = self._chains.normals(self._step, philox.KICK, self._chains.group.dimension)

    def _force_and_slope(self) -> tuple[Tensor, Tensor]:
        group, loops = self._chains.group, self._ops.matmul(self.links, self._ops.staples(self.links).mH)
        factor = -self._sizes.beta * group.norm / group.size
        return factor * self._ops.algebra_part(loops, group), factor * loops.diagonal(dim1=-2, dim2=-1).real.mean(-1)

    def _leap_from(self, links: Tensor, momentum: Tensor) -> None:
        moved = self._ops.matmul(self._ops.group_exp(self._sizes.step * momentum), links)
        self._proposal, self._momentum = self._ops.project(moved, self._chains.group), momentum

    def _log_acceptance(self, step_size: float) -> Tensor:
        fields = self.links, self._proposal, self._here, self._there, self._noise
        if self._action is None:
            return self._ops.log_acceptance(*fields, step_size, self._sizes.beta)
        if self._value is None:
            self._value = self._action(self.links)
        self._new_value = self._action(self._proposal)
        return self._ops.log_acceptance(*fields, step_size, 0.0) - (self._new_value - self._value)


@lru_cache(maxsize=4)
def _sublattices(lattice: tuple[int, ...], device: torch.device) -> list[Tensor]:
    """A mask `[*lattice, D]` of the links of each sublattice."""
    sublattices = sublattice_numbers(wilson_set(len(lattice)).hops, lattice).reshape(*lattice, -1)
    return [torch.from_numpy(sublattices == sublattice).to(device) for sublattice in range(sublattices.max() + 1)]


def keep(accepted: Tensor, new: Tensor, old: Tensor) -> Tensor:
    """Take `new` for the chains that have accepted, and `old` for the others."""
    return torch.where(accepted.view(-1, *[1] * (new.ndim - 1)), new, old)
