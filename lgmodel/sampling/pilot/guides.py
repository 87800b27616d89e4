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
from lgkernels.chains import Action, ActionForce, Batch, Chains, Guide, Trial, is_loop_action, with_numbers
from lgmodel.models.diffusion import FORCE_TIME
from lgmodel.models.model import Model
from lgmodel.models.score import RescaledScore, fingerprint_of_force
from lgmodel.sampling import starts
from lgmodel.sampling.methods import hmc
from lgmodel.sampling.methods.hmc import HMCSchedule
from lgmodel.support import checks
from lgmodel.support.torch_modes import guarded
from lgmodel.theory.own_action import require_own_links
from lgmodel.theory.theory import Theory

AnyGuide = LoopAction | Model | Callable[[Tensor], Tensor] | str | os.PathLike[str]

_PILOT_CHAINS, _PILOT_ROUNDS, _PILOT_TRAJECTORIES, _ROUNDS_PER_FIT = 8, 12, 6, 4
_ACCEPTANCE = 0.45
# Short steps leave the guide's own error as the main cause of rejections.
_SHORTER_STEPS = 0.7
_MOST_SLOWDOWN = 16


class GuideFamily(ABC):
    """Guides that differ in some couplings. `initial` are those before a fit."""

    name: str
    initial: list[float]

    def __init__(self, theory: Theory, device: torch.device) -> None:
        self._theory, self._device = theory, device

    @abstractmethod
    def guide(self, couplings: Sequence[float]) -> Guide:
        """The member of the family with these couplings."""

    @abstractmethod
    def force(self, links: Tensor) -> Tensor:
        """The guide's force with fixed couplings, which no fit changes."""

    def changes(self, before: Tensor, trial: Trial, couplings: Sequence[float]) -> list[Tensor]:
        """For each coupling, what a trajectory adds to the action that it multiplies."""
        return []

    @torch.no_grad()
    def probe(self, dtype: torch.dtype) -> list[float]:
        """Check the guide, and return its values on fixed links, which tell it from another."""
        group, lattice = self._theory.group, self._theory.lattice
        links = layouts.random_links(lattice, group.name, batch=1, seed=0, dtype=dtype, device=self._device)
        force = self.force(links)
        wanted = (links.real.dtype, (*links.shape[:-2], group.dimension))
        if not isinstance(force, Tensor) or (force.dtype, force.shape) != wanted:
            got = f"{force.dtype} of shape {tuple(force.shape)}" if isinstance(force, Tensor) else type(force).__name__
            raise ValueError(f"the guide {self.name} returns {got}, but must return algebra: {wanted[0]}, {wanted[1]}")
        if not force.isfinite().all():
            raise ValueError(f"the guide {self.name} returns NaN or infinity for random links")
        require_own_links(self.force, f"the guide {self.name}", links, group)
        return fingerprint_of_force(force, links, group)


class LoopGuides(GuideFamily):
    """A loop action, each of whose coefficients is a coupling."""

    def __init__(self, action: LoopAction, theory: Theory, device: torch.device) -> None:
        super().__init__(theory, device)
        self._action = action
        self.name = "wilson" if action == LoopAction.wilson() else "LoopAction"
        self._powers = [(path, [0] * k + [1]) for path, weight in action.terms for k in range(len(weight))]
        self._single_terms = [LoopAction([power]) for power in self._powers]
        self.initial = [theory.stiffness * c for _, weight in action.terms for c in weight]

    def guide(self, couplings: Sequence[float]) -> Guide:
        # The CPU compiles a kernel for each set of coefficients, but for no factor of them all.
        if len(couplings) == 1:
            return Guide(ActionForce(couplings[0]), self._single_terms[0])
        terms = ((path, [c * x for x in power]) for (path, power), c in zip(self._powers, couplings, strict=True))
        return Guide(ActionForce(1.0), LoopAction(terms))

    def force(self, links: Tensor) -> Tensor:
        return self._action.force(links, 1.0, self._theory.group.name)

    def changes(self, before: Tensor, trial: Trial, couplings: Sequence[float]) -> list[Tensor]:
        before = before.to(torch.complex128)
        after = trial.proposal.to(torch.complex128)
        return [term(after, 1.0) - term(before, 1.0) for term in self._single_terms]


class ModelGuides(GuideFamily):
    """A model's score at the end of the reverse process, times one coupling."""

    def __init__(self, model: Model, theory: Theory, device: torch.device) -> None:
        super().__init__(theory, device)
        self.name = "model"
        self.initial = [1.0]
        self._score = RescaledScore(model, theory, device)

    def guide(self, couplings: Sequence[float]) -> Guide:
        return Guide(self._score.at(FORCE_TIME, couplings[0]))

    def force(self, links: Tensor) -> Tensor:
        return self._score.function(FORCE_TIME)(links)

    def changes(self, before: Tensor, trial: Trial, couplings: Sequence[float]) -> list[Tensor]:
        """A model has no action, so the work that its force does stands in for the change of one."""
        return [trial.kinetic_drop / couplings[0]]


class FunctionGuide(GuideFamily):
    """The user's function, which has no coupling to fit."""

    def __init__(self, function: Callable[[Tensor], Tensor], theory: Theory, device: torch.device) -> None:
        super().__init__(theory, device)
        self._function, self.initial = guarded(function), []
        self.name = checks.function_name(function)

    def guide(self, couplings: Sequence[float]) -> Guide:
        return Guide(self.force)

    @torch.enable_grad()
    def force(self, links: Tensor) -> Tensor:
        """Gradients are on, since the function may find its force by autograd."""
        force = self._function(links)
        return force.detach() if isinstance(force, Tensor) else force


def family_of(guide: AnyGuide, model: Model | None, theory: Theory, device: torch.device) -> GuideFamily:
    """The family of the user's `guide`. `model` is the one that `guide` is or names, if any."""
    if model is not None:
        return ModelGuides(model, theory, device)
    if isinstance(guide, str):
        return LoopGuides(LoopAction.wilson(), theory, device)
    if is_loop_action(guide := with_numbers(guide)):
        return LoopGuides(guide, theory, device)
    if isinstance(guide, Action):
        return FunctionGuide(partial(guide.force, beta=theory.beta, group=theory.group.name), theory, device)
    if not callable(guide):
        raise TypeError(f'guide is {guide!r}, but must be "wilson", a LoopAction, a model or a function of the links')
    return FunctionGuide(guide, theory, device)


def is_model(guide: AnyGuide | None) -> bool:
    return isinstance(guide, Model | os.PathLike) or (isinstance(guide, str) and guide.lower() != "wilson")


def fitted(
    family: GuideFamily, theory: Theory, given: HMCSchedule | None, batch: Batch
) -> tuple[HMCSchedule, list[float]]:
    """The couplings that leave the least error in the energy, and the longest trajectories that are often accepted.

    The pilot run is the same for every seed, so that chains still depend on their seed alone.
    """
    fast = hmc.HMC().fast_schedule(theory)
    schedule = longest = given or replace(fast, step_size=_SHORTER_STEPS * fast.step_size)
    if given and not family.initial:
        return given, []
    chains = Chains.blank(replace(batch, seed=0, first=0, size=_PILOT_CHAINS), theory.action)
    starts.begin(chains, theory.start)
    couplings = family.initial
    guide = family.guide(family.initial)._replace(integrator=(integrator := hmc.integrator_of(schedule)))
    share = 1.0
    for _ in range(max(20, schedule.warmup)):
        chains.drift_along(guide, schedule.step_size, hmc.leapfrog_steps(chains, schedule.steps))
    rows: list[Tensor] = []
    for number in range(1, _PILOT_ROUNDS + 1):
        accepted = 0.0
        for _ in range(_PILOT_TRAJECTORIES):
            before = chains.links
            steps = hmc.leapfrog_steps(chains, schedule.steps)
            trial = chains.guided_hmc(guide, theory.beta, schedule.step_size, steps)
            rows.append(torch.stack([*family.changes(before, trial, couplings), trial.action_change], 1).cpu())
            accepted += trial.accepted.double().mean().item() / _PILOT_TRAJECTORIES
        # An early fit saves the later rounds from tuning the trajectory to a poor guess.
        if couplings and (number == 1 or number % _ROUNDS_PER_FIT == 0):
            couplings = _least_squares(torch.cat(rows[len(rows) // 4 :]).numpy()) or couplings
            guide = family.guide(couplings)._replace(integrator=integrator)
        if given is None:
            share = min(1.0, share * math.exp(min(1.5, 6 / number) * (accepted - _ACCEPTANCE)))
            schedule = _shortened(longest, share)
    return schedule, couplings


def _shortened(longest: HMCSchedule, share: float) -> HMCSchedule:
    """Shorten the trajectories to this share. Short ones are a random walk, so more of them must thermalize."""
    steps = math.ceil(share * longest.steps)
    slowdown = min(max(1, 0.5 / share**2), _MOST_SLOWDOWN)
    step_size = longest.step_size * share * longest.steps / steps
    return replace(longest, steps=steps, step_size=step_size, trajectories=math.ceil(slowdown * longest.trajectories))


def _least_squares(rows: np.ndarray) -> list[float]:
    """Fit the last column by the others, or return nothing. Rounding to four digits hides differences of machines."""
    rows = rows[np.isfinite(rows).all(1)]
    solution = np.linalg.lstsq(rows[:, :-1], rows[:, -1])[0]
    return [float(f"{c:.4g}") for c in solution] if solution.any() else []
