"""A cheap force that steers HMC's trajectories, and the pilot run that fits it to the action."""

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from lgkernels import LoopAction, layouts
from lgkernels.chains import ActionForce, Batch, Chains, Guide, Trial, group_named, has_loops
from lgmodel import _checks
from lgmodel._modes import guarded
from lgmodel.diffusion import FORCE_TIME
from lgmodel.model import Model
from lgmodel.sampling import hmc, starts
from lgmodel.sampling.score import RescaledScore, fingerprint_of_force
from lgmodel.schedules import HMCSchedule
from lgmodel.theory import Theory, require_own_links

AnyGuide = LoopAction | Model | Callable[[Tensor], Tensor] | str | os.PathLike[str]

_PILOT_CHAINS, _PILOT_ROUNDS, _PILOT_TRAJECTORIES, _ROUNDS_PER_FIT = 8, 12, 6, 4
_ACCEPTANCE = 0.45
# Short steps leave the guide's own error as the main cause of rejections.
_SHORTER_STEPS = 0.7
_MOST_SLOWDOWN = 16


class Family(ABC):
    """Guides that differ in some couplings. `initial` are those before a fit."""

    name: str
    initial: list[float]

    def __init__(self, theory: Theory, device: torch.device) -> None:
        self._theory, self._device = theory, device

    @abstractmethod
    def guide(self, couplings: Sequence[float]) -> Guide: ...

    @abstractmethod
    def force(self, links: Tensor) -> Tensor:
        """In a form that no fit changes."""

    def changes(self, before: Tensor, trial: Trial, couplings: Sequence[float]) -> list[Tensor]:
        """For each coupling, what a trajectory adds to the action that it multiplies."""
        return []

    @torch.no_grad()
    def probe(self, dtype: torch.dtype) -> list[float]:
        """Numbers that tell it from another."""
        group, lattice = self._theory.group, self._theory.lattice
        links = layouts.random_links(lattice, group, batch=1, seed=0, dtype=dtype, device=self._device)
        force, wanted = self.force(links), (links.real.dtype, (*links.shape[:-2], group_named(group).dimension))
        if not isinstance(force, Tensor) or (force.dtype, force.shape) != wanted:
            got = f"{force.dtype} of shape {tuple(force.shape)}" if isinstance(force, Tensor) else type(force).__name__
            raise ValueError(f"the guide {self.name} returns {got}, but must return algebra: {wanted[0]}, {wanted[1]}")
        if not force.isfinite().all():
            raise ValueError(f"the guide {self.name} returns NaN or infinity for random links")
        require_own_links(self.force, f"the guide {self.name}", links, group)
        return fingerprint_of_force(force, links, group)


class Loops(Family):
    """Each coefficient is a coupling."""

    def __init__(self, action: LoopAction, theory: Theory, device: torch.device) -> None:
        super().__init__(theory, device)
        self._action, self.name = action, "wilson" if action == LoopAction.wilson() else "LoopAction"
        self._powers = [(path, [0] * k + [1]) for path, weight in action.terms for k in range(len(weight))]
        self._parts = [LoopAction([power]) for power in self._powers]
        self.initial = [theory.stiffness * c for _, weight in action.terms for c in weight]

    def guide(self, couplings: Sequence[float]) -> Guide:
        # The CPU compiles a kernel for each set of coefficients, but for no factor of them all.
        if len(couplings) == 1:
            return Guide(ActionForce(couplings[0]), None if self.name == "wilson" else self._parts[0])
        terms = ((path, [c * x for x in power]) for (path, power), c in zip(self._powers, couplings, strict=True))
        return Guide(ActionForce(1.0), LoopAction(terms))

    def force(self, links: Tensor) -> Tensor:
        return self._action.force(links, 1.0, self._theory.group)

    def changes(self, before: Tensor, trial: Trial, couplings: Sequence[float]) -> list[Tensor]:
        before, after = before.to(torch.complex128), trial.proposal.to(torch.complex128)
        return [part(after, 1.0) - part(before, 1.0) for part in self._parts]


class Learned(Family):
    """A model's score at the end of the reverse process, times one coupling."""

    def __init__(self, model: Model, theory: Theory, device: torch.device) -> None:
        super().__init__(theory, device)
        self.name, self.initial, self._score = "model", [1.0], RescaledScore(model, theory, device)

    def guide(self, couplings: Sequence[float]) -> Guide:
        return Guide(self._score.at(FORCE_TIME, couplings[0]))

    def force(self, links: Tensor) -> Tensor:
        return self._score.function(FORCE_TIME)(links)

    def changes(self, before: Tensor, trial: Trial, couplings: Sequence[float]) -> list[Tensor]:
        """It has no action, so the work that it does stands in for one."""
        return [trial.kinetic_drop / couplings[0]]


class Function(Family):
    """It is taken as it is."""

    def __init__(self, function: Callable[[Tensor], Tensor], theory: Theory, device: torch.device) -> None:
        super().__init__(theory, device)
        self._function, self.initial = guarded(function), []
        self.name = _checks.function_name(function)

    def guide(self, couplings: Sequence[float]) -> Guide:
        return Guide(self.force)

    @torch.enable_grad()
    def force(self, links: Tensor) -> Tensor:
        """The function may take it by autograd."""
        force = self._function(links)
        return force.detach() if isinstance(force, Tensor) else force


def family_of(guide: AnyGuide, model: Model | None, theory: Theory, device: torch.device) -> Family:
    """`model` is the one that `guide` is or names, if any."""
    if model is not None:
        return Learned(model, theory, device)
    if isinstance(guide, str):
        return Loops(LoopAction.wilson(), theory, device)
    if has_loops(guide):
        return Loops(guide, theory, device)
    if isinstance(guide, LoopAction):
        return Function(partial(guide.force, beta=theory.beta, group=theory.group), theory, device)
    if not callable(guide):
        raise TypeError(f'guide is {guide!r}, but must be "wilson", a LoopAction, a model or a function of the links')
    return Function(guide, theory, device)


def is_model(guide: AnyGuide | None) -> bool:
    return isinstance(guide, Model | os.PathLike) or (isinstance(guide, str) and guide.lower() != "wilson")


def piloted(family: Family, theory: Theory, given: HMCSchedule | None, batch: Batch) -> tuple[HMCSchedule, list[float]]:
    """The couplings that leave the least error in the energy, and the longest trajectories that are often accepted.

    The pilot run is the same for every seed, so that chains still depend on their seed alone.
    """
    fast = HMCSchedule.fast(theory.group, theory.stiffness, theory.lattice)
    schedule = longest = given or replace(fast, step_size=_SHORTER_STEPS * fast.step_size)
    if given and not family.initial:
        return given, []
    chains = Chains(replace(batch, seed=0, first=0, size=_PILOT_CHAINS), theory.action)
    starts.begin(chains, theory.start)
    couplings, guide, share = family.initial, family.guide(family.initial), 1.0
    for _ in range(max(20, schedule.warmup)):
        chains.drift_along(guide, schedule.step_size, hmc.leapfrog_steps(chains, schedule.steps))
    rows: list[Tensor] = []
    for number in range(1, _PILOT_ROUNDS + 1):
        accepted = 0.0
        for _ in range(_PILOT_TRAJECTORIES):
            before, steps = chains.links(), hmc.leapfrog_steps(chains, schedule.steps)
            trial = chains.guided_hmc(guide, theory.beta, schedule.step_size, steps)
            rows.append(torch.stack([*family.changes(before, trial, couplings), trial.action_change], 1).cpu())
            accepted += trial.accepted.double().mean().item() / _PILOT_TRAJECTORIES
        # An early fit saves the later rounds from tuning the trajectory to a poor guess.
        if couplings and (number == 1 or number % _ROUNDS_PER_FIT == 0):
            couplings = _fitted(torch.cat(rows[len(rows) // 4 :]).numpy()) or couplings
            guide = family.guide(couplings)
        if given is None:
            share = min(1.0, share * math.exp(min(1.5, 6 / number) * (accepted - _ACCEPTANCE)))
            schedule = _shortened(longest, share)
    return schedule, couplings


def _shortened(longest: HMCSchedule, share: float) -> HMCSchedule:
    """Short trajectories are a random walk, so it takes more of them to thermalize."""
    steps, slowdown = math.ceil(share * longest.steps), min(max(1, 0.5 / share**2), _MOST_SLOWDOWN)
    step_size = longest.step_size * share * longest.steps / steps
    return replace(longest, steps=steps, step_size=step_size, trajectories=math.ceil(slowdown * longest.trajectories))


def _fitted(rows: np.ndarray) -> list[float]:
    """By least squares for the last column, or none. Few digits hide differences between machines."""
    rows = rows[np.isfinite(rows).all(1)]
    solution = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return [float(f"{c:.4g}") for c in solution] if solution.any() else []
