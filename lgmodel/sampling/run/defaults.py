"""What a new run chooses for itself: its schedule, its start, its guide's couplings, its ladder and its moves."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

from lgkernels.chains import is_of_loops
from lgmodel.sampling import sectors, tempering
from lgmodel.sampling.methods.base import AnySchedule, Dynamics, MarkovMethod
from lgmodel.sampling.methods.heatbath import suits_heatbath
from lgmodel.sampling.methods.hmc import HMC, HMCSchedule
from lgmodel.sampling.pilot.equilibrium import Equilibrium, Pilot
from lgmodel.sampling.pilot.guides import fitted
from lgmodel.sampling.pilot.ladder import LadderPilot
from lgmodel.sampling.run import limits
from lgmodel.sampling.run.request import Request
from lgmodel.sampling.settings import Settings
from lgmodel.sampling.stages import Stage
from lgmodel.theory.phases import Start
from lgmodel.theory.theory import Theory, require_force

_WITHOUT_END = 2**62


def with_defaults(request: Request, asked: Settings) -> Settings:
    """Complete the settings of a new run, with a pilot run where one is needed."""
    theory, method, given = request.theory, request.method, request.start
    limits.check_precision(theory.stiffness, request.batch.dtype)
    if request.model is not None:
        method.check_model(request.model, theory)

    schedule, couplings = asked.schedule, None
    if request.family is not None:
        assert isinstance(schedule, HMCSchedule | None)
        schedule, couplings = fitted(request.family, theory, schedule, request.batch)
    schedule = schedule or method.tuned_schedule(request.dynamics(theory), request.batch, request.progress)
    settings = replace(
        asked,
        schedule=schedule,
        start=given.name if given else method.start_without_pilot(schedule, theory),
        noise_seed=given.noise_seed(asked.seed or 0) if given else None,
        guide_couplings=couplings or None,
    )
    if not isinstance(method, MarkovMethod):
        return settings

    # The `fast` lengths have been checked against exact values, which exist only for this action in two dimensions.
    is_checked = len(theory.lattice) == 2 and theory.is_wilson
    # Any other theory has slow sectors even if each chain keeps only one draw.
    if not is_checked or asked.draws > 1:
        settings = replace(settings, sector_moves=True)
    if asked.default_schedule and (not is_checked or request.family is not None):
        settings = _after_pilot(request, method, schedule, settings)
    return settings if request.defect is None else _with_ladder(request, method, request.defect, settings)


def _with_ladder(request: Request, method: MarkovMethod, side: int, settings: Settings) -> Settings:
    """The settings of tempering. A default schedule grows until the replicas have had time to change their charge."""
    theory, given, schedule = request.theory, request.start, settings.schedule
    assert schedule is not None
    sweeps = tempering.local_sweeps(theory, side) if suits_heatbath(theory) else 0
    plan = method.plan(method.with_length(schedule, 1), request.dynamics(theory), _WITHOUT_END, None)
    updates = tempering.with_swaps(sectors.with_moves(plan, theory), sweeps).stages
    start = settings.start if given is None or given.links is None else given.links[0]
    pilot = LadderPilot(theory, side, updates, start, request.batch, request.footprint, request.progress)
    ladder = request.ladder or pilot.ladder()
    settings = replace(settings, ladder=ladder, local_sweeps=sweeps)
    if not settings.default_schedule:
        return settings
    length, frozen_charge = pilot.length(ladder)
    schedule = method.with_length(schedule, max(length, getattr(schedule, method.length_field)))
    return replace(settings, schedule=schedule, frozen_charge=frozen_charge)


def _after_pilot(request: Request, method: MarkovMethod, schedule: AnySchedule, settings: Settings) -> Settings:
    """The settings with the length and the start that a pilot run finds."""
    is_guided = request.family is not None
    pilot = _pilot(request, method, schedule, partial(request.dynamics, guide_couplings=settings.guide_couplings))
    if (given := request.start) is None:
        found = pilot.from_both_sides()
        if method.anneals or is_guided:
            _refuse_another_minimum(request, found)
        settings = replace(settings, start=None if found.start == "hot" else found.start)
    else:
        name = given.name or "ordered"
        found = pilot.from_one_side(name if given.links is None else given.links[0], name)

    # Under a guide a rare chain rejects for long, which the pilot's few chains do not show.
    shortest = getattr(schedule, method.length_field) if is_guided else 0
    schedule = method.with_length(method.for_start(schedule, found.start), max(found.length, shortest))
    if settings.draws > 1:
        settings = replace(settings, slowest_time=found.slowest_time / method.updates_per_draw(schedule, settings.thin))
    return replace(settings, schedule=schedule, piloted=True, frozen_charge=found.frozen_charge)


def _refuse_another_minimum(request: Request, found: Equilibrium) -> None:
    """Refuse if the action's own force finds another minimum than the network or the guide leads hot chains to."""
    theory = request.theory
    batch = request.batch
    hmc = HMC()
    # A guide is there to spare a function its derivatives.
    if theory.is_wilson or (request.family and not is_of_loops(theory.action)):
        return
    try:
        require_force(theory, batch.dtype, batch.device)
    except ValueError:
        return
    if _pilot(request, hmc, hmc.fast_schedule(theory), Dynamics).quench_agrees(found):
        return
    by_force = _pilot(request, hmc, hmc.tuned_schedule(Dynamics(theory), batch), Dynamics).from_both_sides()
    if abs(by_force.plaquettes.mean() - found.plaquettes.mean()) > 3 * found.plaquettes.std():
        raise ValueError(
            f"the network or the guide holds the chains at the plaquette {found.plaquettes.mean():.4f}, but "
            f"the action's own force gives {by_force.plaquettes.mean():.4f}: use hmc with no guide"
        )


def _pilot(
    request: Request, method: MarkovMethod, schedule: AnySchedule, dynamics: Callable[[Theory], Dynamics]
) -> Pilot:
    def updates(theory: Theory, start: Start | None) -> Iterator[Stage]:
        shortest = method.with_length(method.for_start(schedule, start), 1)
        return sectors.with_moves(method.plan(shortest, dynamics(theory), _WITHOUT_END, None), theory).stages()

    method.check_schedule(schedule)
    return Pilot(request.theory, updates, request.batch, request.footprint, request.progress, method.anneals)
