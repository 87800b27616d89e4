"""How long each method runs, and with which step sizes.

The tuned schedules are formulas in β and the lattice. They never look at a run's own acceptance, which
would make a chain depend on the others in its batch. Beyond the Wilson action in two dimensions, a default run
takes its length from a pilot run, and not from these formulas.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple, Self

from lgkernels.chains import PLAQUETTES_PER_BETA, group_named, tile_beta
from lgmodel import _checks
from lgmodel.diffusion import path_length
from lgmodel.phases import GENTLE_TIME, Start, suitable_start

# Enough for the energy to settle, even in a chain that rejects many.
_TRAJECTORIES = 40
# Levels in two dimensions, where plaquettes are nearly independent and so need no time to order.
_FLAT_ANNEALING = 15
# Annealing from this time on leaves nothing of the start.
MELTING_TIME = 0.3


@dataclass(frozen=True, kw_only=True)
class Schedule:
    """The schedule of MAALA. The fields' defaults are the paper's.

    Attributes:
        levels: diffusion times, spaced logarithmically from `t_max` to `t_min`. The last level is t = 0,
            where the action's force replaces the network. For a function of your own, the network at `t_min` stays.
        steps_per_level: Langevin steps at each.
        step_size: ε of the unadjusted steps.
        metropolis_fraction: the share of the levels, at the end, whose steps are Metropolis-adjusted.
        metropolis_step_size: ε of those steps. None means `step_size`.
        metropolis_drift: their drift. With "force", all adjusted levels lie at t = 0.
        winding: a winding sweep follows each level with t ≤ 0.05. Only U(N) has a charge to change.
        leapfrog_steps: above 1, the adjusted steps are trajectories. Each has between half and all of so many
            leapfrog steps of size √(2ε), and a level has enough of them to cover `steps_per_level`.
    """

    levels: int = 800
    steps_per_level: int = 250
    step_size: float = 5e-3
    metropolis_fraction: float = 0.02
    metropolis_step_size: float | None = None
    metropolis_drift: Literal["network", "force"] = "network"
    winding: bool = False
    t_max: float = 1.0
    t_min: float = 1e-4
    leapfrog_steps: int = 1

    def __post_init__(self) -> None:
        _checks.integer("levels", self.levels)
        _checks.integer("leapfrog_steps", self.leapfrog_steps)
        _checks.integer("steps_per_level", self.steps_per_level)
        _checks.number("step_size", self.step_size, positive=True)
        if self.metropolis_step_size is not None:
            _checks.number("metropolis_step_size", self.metropolis_step_size, positive=True)
        if _checks.number("metropolis_fraction", self.metropolis_fraction) > 1:
            raise ValueError(f"metropolis_fraction is {self.metropolis_fraction}, but must be at most 1")
        if self.metropolis_drift not in ("network", "force"):
            raise ValueError(f"metropolis_drift is {self.metropolis_drift!r}, but must be 'network' or 'force'")
        _check_times(self.t_min, self.t_max)
        _checks.switch("winding", self.winding)

    @classmethod
    def paper(cls) -> Self:
        """200,000 steps at one step size, with nothing added."""
        return cls()

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default: a short annealing, winding sweeps, and trajectories that keep their acceptance."""
        # One trajectory a level, of such a length that slow modes relax further than with these single steps.
        single = cls._by_steps(group, beta, lattice)
        adjusted = round(single.levels * single.metropolis_fraction)
        scales = _scales(group, beta, lattice)
        step_size = 1.4 * scales.leap
        langevin_time = adjusted * single.steps_per_level * (single.metropolis_step_size or single.step_size)
        # For a free field, a trajectory of length τ is worth a Langevin time of τ²/2. Interactions leave less.
        steps = math.ceil(math.sqrt(8 * langevin_time / _TRAJECTORIES) / step_size)
        levels = (_FLAT_ANNEALING if scales.dims == 2 else single.levels - adjusted) + _TRAJECTORIES
        return replace(
            single,
            levels=levels,
            metropolis_fraction=_TRAJECTORIES / levels,
            metropolis_step_size=step_size**2 / 2,
            leapfrog_steps=max(single.steps_per_level, steps),
        )

    @classmethod
    def _by_steps(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The same with single adjusted steps. Stored runs of format 1 have this schedule, so it cannot change."""
        dims, stiffness, curvature, noise_terms, has_charge, flux_length, start = _scales(group, beta, lattice)
        # The largest loops relax last, and more slowly where the volume forces a smaller step. Beyond two
        # dimensions distant plaquettes are correlated, so more levels must make up for all that the step loses.
        growth = (noise_terms / 256) ** (1 / 6) if dims == 2 else (noise_terms / 128) ** (1 / 3)
        annealing, adjusted = 25, math.ceil((30 + stiffness) * (dims - 1) ** 2 * max(1, growth))
        adjusted = max(adjusted, math.ceil(0.055 * flux_length**2 * noise_terms ** (1 / 3)))
        return cls(
            levels=annealing + adjusted,
            steps_per_level=20,
            step_size=0.25 / (curvature + 4),
            metropolis_fraction=adjusted / (annealing + adjusted),
            metropolis_step_size=0.7 * math.sqrt(dims - 1) / ((curvature + 1) * noise_terms ** (1 / 3)),
            metropolis_drift="force",
            winding=has_charge,
            t_max=MELTING_TIME if start == "hot" else GENTLE_TIME,
            t_min=1e-3,
        )


@dataclass(frozen=True, kw_only=True)
class HMCSchedule:
    """The schedule of hybrid Monte Carlo.

    Attributes:
        trajectories: Metropolis-adjusted ones.
        steps: leapfrog steps of the longest trajectory. Each takes between half and all of them at random,
            so that no mode comes back to where it was.
        step_size: of a leapfrog step.
        warmup: trajectories that come first and are always accepted, because a hot start may reject for ever.
        winding: a winding sweep follows each trajectory. Only U(N) has a charge to change.
    """

    trajectories: int
    steps: int
    step_size: float
    warmup: int = 0
    winding: bool = True

    def __post_init__(self) -> None:
        _checks.integer("trajectories", self.trajectories)
        _checks.integer("steps", self.steps)
        _checks.number("step_size", self.step_size, positive=True)
        _checks.integer("warmup", self.warmup, lowest=0)
        _checks.switch("winding", self.winding)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default."""
        dims, _, curvature, _, has_charge, flux_length, _ = scales = _scales(group, beta, lattice)
        frequency, step_size = math.sqrt(curvature + 1), scales.leap
        return cls(
            trajectories=max(80 * (dims - 1), math.ceil(flux_length**2 / (curvature + 1))),
            steps=math.ceil(max(2.0, 6 / frequency) / step_size),
            step_size=step_size,
            warmup=20,
            winding=has_charge,
        )


@dataclass(frozen=True, kw_only=True)
class HeatbathSchedule:
    """The schedule of the heatbath, which has no step size and rejects nothing.

    Attributes:
        sweeps: before the first configuration is kept. Each draws every link anew.
        overrelaxations: sweeps that follow each of those, and move the links far at a constant action.
        winding: a winding sweep follows them. Only U(N) has a charge to change.
    """

    sweeps: int
    overrelaxations: int = 4
    winding: bool = True

    def __post_init__(self) -> None:
        _checks.integer("sweeps", self.sweeps)
        _checks.integer("overrelaxations", self.overrelaxations, lowest=0)
        _checks.switch("winding", self.winding)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default."""
        scales = _scales(group, beta, lattice)
        sweeps = max(80 * (scales.dims - 1), math.ceil(0.2 * scales.flux_length**2))
        return cls(sweeps=sweeps, overrelaxations=1 if scales.dims == 2 else 4, winding=scales.has_charge)


@dataclass(frozen=True, kw_only=True)
class LangevinSchedule:
    """The schedule of stochastic quantization. With no Metropolis test, it has a bias in proportion to `step_size`.

    Attributes:
        steps: before the first configuration is kept.
        step_size: ε.
        interval: the steps between callbacks and winding sweeps, and by default between draws.
        winding: whether there are winding sweeps. Only U(N) has a charge to change.
    """

    steps: int
    step_size: float
    interval: int = 250
    winding: bool = False

    def __post_init__(self) -> None:
        _checks.integer("steps", self.steps)
        _checks.number("step_size", self.step_size, positive=True)
        _checks.integer("interval", self.interval)
        _checks.switch("winding", self.winding)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default, whose plaquette lies about 0.3% of 1 - plaquette too low."""
        scales = _scales(group, beta, lattice)
        steps = 250 * math.ceil(max((30 + scales.stiffness) * (scales.dims - 1), 0.36 * scales.flux_length**2))
        return cls(steps=steps, step_size=0.005 / (scales.curvature + 1), winding=scales.has_charge)


@dataclass(frozen=True, kw_only=True)
class ReverseSDESchedule:
    """The schedule of the reverse process: `steps` times spaced logarithmically from `t_max` to `t_min`, then 0."""

    steps: int = 799
    t_max: float = 1.0
    t_min: float = 1e-4

    def __post_init__(self) -> None:
        _checks.integer("steps", self.steps)
        _check_times(self.t_min, self.t_max)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default, which is the paper's grid of times."""
        return cls()


@dataclass(frozen=True, kw_only=True)
class WeightedSchedule:
    """The schedule of the reverse process with exact weights.

    Attributes:
        steps: from the Haar measure to t = 0. Fewer leave the results exact, and lower the effective sample size.
    """

    steps: int

    def __post_init__(self) -> None:
        _checks.integer("steps", self.steps)

    @classmethod
    def fast(cls, group: str, beta: float, lattice: Sequence[int] | str) -> Self:
        """The default, whose steps add about 0.05 to the variance of log w, unless that would take over 10,000."""
        scales = _scales(group, beta, lattice)
        steps = 10 * scales.noise_terms * (scales.dims - 1) * path_length(group, beta) ** 2
        return cls(steps=50 * min(max(1, math.ceil(steps / 50)), 200))


AnySchedule = Schedule | HMCSchedule | HeatbathSchedule | LangevinSchedule | ReverseSDESchedule | WeightedSchedule

SCHEDULES: dict[str, type[AnySchedule]] = {
    "maala": Schedule,
    "hmc": HMCSchedule,
    "heatbath": HeatbathSchedule,
    "langevin": LangevinSchedule,
    "reverse-sde": ReverseSDESchedule,
    "weighted-sde": WeightedSchedule,
}


def schedule_type(method: str) -> type[AnySchedule]:
    if not isinstance(method, str) or method not in SCHEDULES:
        raise ValueError(f"unknown method {method!r}: choose from {', '.join(SCHEDULES)}")
    return SCHEDULES[method]


class _Scales(NamedTuple):
    dims: int
    stiffness: float  # the β of N = 2 whose plaquettes fluctuate as much along a generator
    curvature: float  # of the action along one link's stiffest direction, up to a factor
    noise_terms: float  # how many add up in a Metropolis test, up to a factor
    has_charge: bool
    flux_length: float  # of a winding tile on a thin lattice, within which U(1) flux must even out by diffusion
    start: Start

    @property
    def leap(self) -> float:
        """The size of a leapfrog step."""
        return 1.0 / (math.sqrt(self.curvature + 1) * self.noise_terms**0.25)


def _scales(group: str, beta: float, lattice: Sequence[int] | str) -> _Scales:
    gauge_group, beta, lattice = group_named(group), _checks.number("beta", beta), _checks.lattice(lattice)
    dims, has_charge = len(lattice), gauge_group.has_charge(len(lattice))
    tiles = max(1, round(math.prod(lattice) / max(4, PLAQUETTES_PER_BETA * tile_beta(beta, gauge_group.size))))
    noise_terms, flux_length = math.prod(lattice) * dims * gauge_group.dimension / 8, has_charge * max(lattice) / tiles
    stiffness, start = 4 * gauge_group.norm / gauge_group.size * beta, suitable_start(gauge_group.name, beta, lattice)
    return _Scales(dims, stiffness, (dims - 1) * stiffness, noise_terms, has_charge, flux_length, start)


def _check_times(t_min: float, t_max: float) -> None:
    if not 0 < _checks.number("t_min", t_min) <= _checks.number("t_max", t_max) <= 1:
        raise ValueError(f"t_min is {t_min} and t_max {t_max}, but they need 0 < t_min ≤ t_max ≤ 1")
