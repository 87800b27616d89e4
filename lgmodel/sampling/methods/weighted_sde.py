"""The reverse process with importance weights, which are exact whatever the network.

Steps without a drift leave the Haar measure as it is. So the chance of the way back by such steps, over that of the
way taken, times exp(-S) at its end, has the mean Z.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Self

import torch
from torch import Tensor

from lgkernels.chains import Chains, group_named
from lgmodel.models.diffusion import fading_rate, path_length, time_of, variance_along_path
from lgmodel.models.files import shipped_model
from lgmodel.models.model import Model
from lgmodel.models.score import RescaledScore
from lgmodel.sampling.methods.base import Dynamics, Method
from lgmodel.sampling.scales import scales_of
from lgmodel.sampling.stages import Plan, Stage, pause
from lgmodel.support import checks
from lgmodel.theory.theory import Theory

# The end of the path lies at infinite variance, so the first step begins this share of a step short of it.
_SHORT_OF_THE_END = 0.2


@dataclass(frozen=True, kw_only=True)
class WeightedSchedule:
    """The schedule of the reverse process with exact weights.

    Attributes:
        steps: how many lead from the Haar measure to t = 0. Fewer leave the results exact, and lower the effective
            sample size.
    """

    steps: int

    def __post_init__(self) -> None:
        checks.integer("steps", self.steps)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default schedule for this theory. Its steps, at most 10,000, add about 0.05 to the variance of log w."""
        scales = scales_of(group, beta, lattice)
        steps = 10 * scales.noise_terms * (scales.dims - 1) * path_length(group_named(group), beta) ** 2
        return cls(steps=50 * min(max(1, math.ceil(steps / 50)), 200))


class WeightedSDE(Method[WeightedSchedule]):
    name = "weighted-sde"
    schedule_type = WeightedSchedule
    limits: ClassVar = {"steps": 10**6}
    remedy = "The weights may have a long tail: raise n or the schedule's steps, or train a better model."
    uses_model = has_weights = True

    def plan(self, schedule: WeightedSchedule, dynamics: Dynamics, draws: int, thin: int | None) -> Plan:
        assert dynamics.score is not None
        return Plan(partial(stages, dynamics.theory, schedule, dynamics.score), schedule.steps)

    def check(self, theory: Theory, draws: int, thin: int | None, has_start: bool) -> None:
        super().check(theory, draws, thin, has_start)
        if has_start:
            raise ValueError("the weights of weighted-sde are exact only from the Haar measure: leave out `start`")

    def default_model(self, theory: Theory) -> Model | None:
        """Prefer a model that was trained for weights at this very coupling."""
        model = shipped_model(theory.group, "weighted", len(theory.lattice))
        return model if model and model.beta == theory.stiffness else super().default_model(theory)


def stages(theory: Theory, schedule: WeightedSchedule, score: RescaledScore) -> Iterator[Stage]:
    noise_base = score.noise_base
    places = torch.arange(schedule.steps, -1, -1, dtype=torch.float64, device="cpu")
    variances = variance_along_path(places / (schedule.steps + _SHORT_OF_THE_END), theory.group, theory.stiffness)
    middles = (variances[:-1] + variances[1:]) / 2
    couplings = theory.stiffness * torch.exp(-fading_rate(theory.group) * middles)
    columns = -variances.diff(), couplings, time_of(middles, noise_base), time_of(variances[1:], noise_base)
    for step, (drop, beta, t, end) in enumerate(torch.stack(columns, 1).tolist(), 1):
        # Δσ²·score + √(Δσ²)·η is a Langevin step of half that size along twice the score.
        update = partial(Chains.weighted_step, drift=score.at(t, 2.0), beta=2 * beta, step_size=drop / 2)
        yield Stage(update, weighs=True)
        if step == schedule.steps:
            yield Stage(partial(_minus_action, theory), weighs=True)
        yield pause(step, end, keeps=step == schedule.steps)


@torch.no_grad()
def _minus_action(theory: Theory, chains: Chains) -> Tensor:
    return -chains.value(theory.beta)
