"""The settings of a run, from those that were asked for and those of the run that it continues."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

from lgkernels.chains import Batch, Guide, has_loops
from lgmodel.model import Model
from lgmodel.phases import Start
from lgmodel.sampling import guides, limits, methods, reverse_sde, sectors
from lgmodel.sampling.equilibrium import Equilibrium, Pilot
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.guides import Family
from lgmodel.sampling.score import RescaledScore
from lgmodel.sampling.stage import Plan, Stage
from lgmodel.sampling.starts import Given
from lgmodel.schedules import AnySchedule, HMCSchedule, Schedule, schedule_type
from lgmodel.settings import Settings, as_dict
from lgmodel.theory import Theory, require_force

_WITHOUT_END = 2**62


@dataclass(frozen=True)
class Request:
    """The arguments of `sample` that are more than a file can record."""

    theory: Theory
    model: Model | None
    family: Family | None
    start: Given | None
    batch: Batch
    footprint: Footprint
    progress: bool

    def settled(self, asked: Settings, earlier: Settings | None) -> Settings:
        """What the caller has left open is taken from the run that this one continues, or else chosen."""
        if asked.seed is None:
            asked = replace(asked, seed=self.batch.seed if earlier is None or earlier.seed is None else earlier.seed)
        if earlier is None or not _continues(asked, earlier, self.theory):
            settings = self._chosen(asked)
            if earlier is None or earlier.differences(settings):
                return settings
        if asked.action_probe and not earlier.action_probe:
            doubt = f"the earlier run recorded only its action's name, {earlier.action}: it is taken to be this one"
            warnings.warn(doubt, RuntimeWarning, stacklevel=2)
        return earlier

    def plan(self, settings: Settings) -> Plan:
        schedule = schedule_type(str(settings.method))(**settings.schedule or {})
        guide = self._guide(settings.guide_couplings)
        plan = methods.plan(self.theory, schedule, self._score(self.theory), guide, settings.draws, settings.thin)
        limits.check_schedule(schedule)
        limits.check_steps(plan.steps)
        return sectors.with_moves(plan, self.theory) if settings.sector_moves else plan

    def _chosen(self, asked: Settings) -> Settings:
        theory, method, couplings = self.theory, str(asked.method), None
        limits.check_precision(theory.stiffness, self.batch.dtype)
        if method == "reverse-sde" and self.model:
            reverse_sde.check_model(self.model, theory)
        schedule: Any = schedule_type(method)(**asked.schedule) if asked.schedule else None
        if self.family is not None:
            schedule, couplings = guides.piloted(self.family, theory, schedule, self.batch)
        schedule = schedule or methods.tuned_schedule(method, theory, self._score(theory), self.batch)
        # Beyond the Wilson action in two dimensions, chains have slow sectors even if they keep only one draw.
        is_beyond = not method.endswith("-sde") and (len(theory.lattice) > 2 or theory.action is not None)
        settings = replace(
            asked,
            schedule=as_dict(schedule),
            start=self.start.name if self.start else methods.start_without_pilot(theory, schedule),
            noise_seed=self.start.noise_seed(asked.seed or 0) if self.start else None,
            guide_couplings=couplings or None,
            sector_moves=is_beyond or asked.draws > 1 or None,
        )
        # The formulas' lengths have been checked against exact values, which exist only for that action, unguided.
        needs_pilot = asked.default_schedule and (is_beyond or self.family is not None)
        return self._piloted(settings, schedule) if needs_pilot else settings

    def _piloted(self, settings: Settings, schedule: AnySchedule) -> Settings:
        pilot = self._pilot(schedule, guide := self._guide(settings.guide_couplings))
        if (given := self.start) is None:
            found = pilot.from_both_sides()
            if isinstance(schedule, Schedule) or guide:
                self._check_other_minima(found)
            settings = replace(settings, start=None if found.start == "hot" else found.start)
        elif given.links is None and given.name:
            found = pilot.from_one_side(given.name, given.name)
        else:
            assert given.links is not None
            found = pilot.from_one_side(given.links[0], given.name or "ordered")
        # Under a guide a rare chain rejects for long, which the pilot's few chains do not show.
        shortest = schedule.trajectories if guide and isinstance(schedule, HMCSchedule) else 0
        schedule = methods.with_length(methods.for_start(schedule, found.start), max(found.length, shortest))
        if settings.draws > 1:
            slowest_time = found.slowest_time / methods.updates_per_draw(schedule, settings.thin)
            settings = replace(settings, slowest_time=slowest_time)
        return replace(settings, schedule=as_dict(schedule), piloted=True, frozen_charge=found.frozen_charge)

    def _check_other_minima(self, found: Equilibrium) -> None:
        """A network or a guide leads hot chains to its own minimum, so only the action's force can find another."""
        theory = self.theory
        # A guide is there to spare a function its derivatives.
        if theory.action is None or (self.family and not has_loops(theory.action)):
            return
        try:
            require_force(theory, self.batch.dtype, self.batch.device)
        except ValueError:
            return
        fast = methods.fast_schedule("hmc", theory)
        if not self._pilot(fast, None).quench_agrees(found):
            by_force = self._pilot(methods.tuned_schedule("hmc", theory, None, self.batch), None).from_both_sides()
            if abs(by_force.plaquettes.mean() - found.plaquettes.mean()) > 3 * found.plaquettes.std():
                raise ValueError(
                    f"the network or the guide holds the chains at the plaquette {found.plaquettes.mean():.4f}, but "
                    f"the action's own force gives {by_force.plaquettes.mean():.4f}: use hmc with no guide"
                )

    def _pilot(self, schedule: AnySchedule, guide: Guide | None) -> Pilot:
        def updates(theory: Theory, start: Start | None) -> Iterator[Stage]:
            shortest = methods.with_length(methods.for_start(schedule, start), 1)
            plan = methods.plan(theory, shortest, self._score(theory), guide, _WITHOUT_END, None)
            return sectors.with_moves(plan, theory).stages()

        limits.check_schedule(schedule)
        return Pilot(self.theory, updates, self.batch, self.footprint, self.progress, isinstance(schedule, Schedule))

    def _score(self, theory: Theory) -> RescaledScore | None:
        """A model that guides is no method's drift."""
        return None if self.model is None or self.family else RescaledScore(self.model, theory, self.batch.device)

    def _guide(self, couplings: list[float] | None) -> Guide | None:
        return None if self.family is None else self.family.guide(couplings or [])


def _continues(asked: Settings, earlier: Settings, theory: Theory) -> bool:
    if asked.schedule is None:
        schedules = [earlier.schedule] * earlier.default_schedule
    elif asked.method == "maala":
        schedules = [asked.schedule, _before_trajectories(asked.schedule, theory)]
    else:
        schedules = [asked.schedule]
    return any(not earlier.differences(replace(asked, schedule=each)) for each in schedules)


def _before_trajectories(schedule: dict[str, Any], theory: Theory) -> dict[str, Any]:
    """What changes to `Schedule.fast` gave when it had single steps. Stored runs have such schedules."""
    physics = theory.group, theory.stiffness, theory.lattice
    now, then = as_dict(Schedule.fast(*physics)), as_dict(Schedule._by_steps(*physics))
    if schedule.get("leapfrog_steps") != now.get("leapfrog_steps"):
        return schedule
    return {name: then[name] if schedule[name] == now[name] else schedule[name] for name in then}
