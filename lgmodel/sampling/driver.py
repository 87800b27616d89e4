"""`sample`: the checks, batches and progress that all methods share."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import torch
from torch import Tensor

from lgkernels.chains import Action, Batch, chains_type, group_named, linear_loops
from lgmodel import _checks, _memory
from lgmodel._modes import evaluating, ordinary_torch
from lgmodel._progress import show_progress
from lgmodel._ranks import Ranks
from lgmodel.analysis.alarms import of_weights
from lgmodel.ensemble import Ensemble, load, run_alarms
from lgmodel.io.stored import Stored
from lgmodel.model import Model, fingerprint
from lgmodel.sampling import guides, limits, methods, starts, store
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.guides import AnyGuide
from lgmodel.sampling.jobs import Job
from lgmodel.sampling.score import on_device, probe
from lgmodel.sampling.settling import Request
from lgmodel.sampling.starts import AnyStart
from lgmodel.schedules import AnySchedule
from lgmodel.settings import Settings, as_dict
from lgmodel.theory import Theory, checked_theory, require_force


@ordinary_torch()
@_memory.explained("lower the batch size, or free some. A run that writes a file keeps what it has finished")
def sample(
    *,
    group: str,
    beta: float,
    lattice: Sequence[int] | str,
    n: int,
    seed: int | None = None,
    method: str | None = None,
    model: Model | str | os.PathLike[str] | None = None,
    schedule: AnySchedule | None = None,
    action: Action | str | None = None,
    guide: AnyGuide | None = None,
    draws: int = 1,
    thin: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.complex64,
    batch_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    distributed: bool = False,
    start: AnyStart | None = None,
    callback: Callable[[int, float, Tensor], object] | None = None,
    progress: bool = True,
) -> Ensemble:
    """Run `n` independent chains, and keep one configuration from each, or `draws` of them.

    Args:
        seed: chain k depends on this and on `start` alone, not on `n`, `batch_size`, threads or ranks. Without one,
            one is drawn.
        method: "maala", "hmc", "heatbath", "langevin", "reverse-sde" or "weighted-sde". The default is the one that
            the schedule, the model or the guide calls for. Without those it is "maala" in two dimensions, and beyond
            them "heatbath", or "hmc" for an action that the heatbath cannot serve.
        model: a model or what `load_model` takes. The default is the small shipped one for the group and lattice,
            unless for "weighted-sde" one is shipped for this β.
        schedule: the method's own kind. The default is its `fast` one. Beyond the Wilson action in two dimensions, a
            pilot run then finds its length and the start, or refuses a theory that has no one equilibrium.
        action: `action(links, beta)`, which returns S `[batch]`, such as an `lgkernels.LoopAction`; or "wilson" (the
            default), "symanzik", "iwasaki" or "dbw2".
        guide: for "hmc", a cheap force that steers in place of the action's, which is then evaluated once a trajectory.
            It is "wilson" or a `LoopAction`, whose couplings a pilot run fits; a model; or a function from links to
            algebra.
        draws, thin: MAALA, HMC, the heatbath and Langevin can keep `draws` configurations per chain, `thin` levels,
            trajectories, sweeps or steps apart.
        device: the default is a GPU if there is one.
        batch_size: how many chains run at once. The default suits the device and its free memory.
        out: an HDF5 file. The same call continues a run that was stopped, and a larger `n` extends it.
        force: replace what `out` holds. An unfinished run with the same settings is still continued.
        distributed: share the chains among the ranks of `torchrun` or `srun`, all of which must make this call.
        start: "hot" or "ordered"; links, one configuration or `n`; or an ensemble, whose chains then go on from
            their last draws with fresh noise.
        callback: called as `callback(step, t, links)` for each batch, after every level, trajectory, sweep or interval.
    """
    ranks, dtype, device = Ranks(distributed), _checks.dtype(dtype), _checks.device(device)
    n, draws = _checks.integer("n", n, highest=limits.MOST_CHAINS), _checks.integer("draws", draws)
    thin = None if thin is None else _checks.integer("thin", thin)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}, but must be a function of the step, t and the links")
    theory = checked_theory(group, beta, lattice, action, dtype, device)
    disk = None if out is None else store.Store(Path(out).expanduser())

    with ExitStack() as stack:
        earlier = None
        if disk is not None:
            stack.callback(disk.unlock)
            ranks.from_first(disk.lock)
            earlier = ranks.from_first(lambda: disk.earlier(force))
        if method is None:
            method = methods.implied_method(schedule, model, guide) or _left_open(theory, seed, draws, earlier)
        _check_method(method, schedule, theory, draws, thin, start)
        if method in ("hmc", "langevin") and guide is None:
            require_force(theory, dtype, device)
        model = methods.choose_model(method, model, guide, theory)
        batch = Batch(
            group=group_named(theory.group),
            lattice=theory.lattice,
            seed=_checks.seed(seed),
            size=1,
            dtype=dtype,
            device=device,
        )
        is_guided = guide is not None or (method == "maala" and not theory.is_fused)
        footprint = Footprint(0 if out else n * draws, getattr(model, "hidden", 0), is_guided)
        batch = _sized(batch, n, batch_size, footprint, ranks)
        given = None if start is None else starts.given(start, n, batch)
        if model is not None:
            stack.enter_context(evaluating(model))
            on_device(device, model)._try_on(theory.lattice, device)
        family = None if guide is None else guides.family_of(guide, model, theory, device)

        asked = Settings(
            group=theory.group,
            lattice=theory.lattice,
            dtype=str(dtype).removeprefix("torch."),
            beta=theory.beta,
            action=theory.action_name,
            stiffness=theory.stiffness if theory.action else None,
            action_probe=theory.probe,
            seed=None if seed is None else batch.seed,
            method=method,
            schedule=None if schedule is None else as_dict(schedule),
            default_schedule=schedule is None,
            model_sha256=None if model is None else fingerprint(model),
            model_probe=None if model is None else probe(model, theory, device),
            start_sha256=None if given is None else given.sha256,
            draws=draws,
            thin=thin,
            guide=None if family is None else family.name,
            guide_probe=None if family is None else family.probe(dtype),
        )
        if disk is not None:
            ranks.from_first(lambda: disk.check(asked, earlier, n, force))
        request = Request(theory, model, family, given, batch, footprint, progress and ranks.rank == 0)
        settings = ranks.from_first(lambda: request.settled(asked, earlier))
        batch, plan = replace(batch, seed=_checks.seed(settings.seed_of_noise)), request.plan(settings)
        if disk is None:
            batches: list[range] | None = [range(i, min(i + batch.size, n)) for i in range(0, n, batch.size)]
        else:
            batches = ranks.from_first(lambda: disk.begin(settings, n, batch.size, plan.proposals, force))
        own = (batches or [])[ranks.rank :: ranks.size]
        with show_progress("sampling", plan.steps * sum(map(len, own)), request.progress) as advance:
            first = settings.start if given is None or given.links is None else given.links
            turns_centre = bool(settings.sector_moves) and theory.has_centre_symmetry
            job = Job(theory, plan, batch, draws, first, callback, advance, turns_centre)
            if disk is None:
                ensemble = _in_memory(job, own, ranks, settings, n)
            else:
                _to_disk(job, own, disk)
        if disk is not None:
            ranks.gather(None)
            if batches is not None:
                ranks.from_first(lambda: disk.finish(n))
            ensemble = load(disk.path)
    for alarm in run_alarms(ensemble) + of_weights(ensemble._log_weights):
        warnings.warn(alarm, RuntimeWarning, stacklevel=4)
    return ensemble


def _in_memory(job: Job, batches: list[range], ranks: Ranks, settings: Settings, n: int) -> Ensemble:
    batch = job.batch
    links = torch.zeros((n, job.draws, *batch.shape[1:]), dtype=batch.dtype, device=batch.device)
    accepted, change, log_weights = torch.zeros((3, n), dtype=torch.float64, device=batch.device)
    for chains in batches:
        rows = slice(chains.start, chains.stop)
        for piece in job.run(chains):
            links[rows, piece.drawn - piece.draws.shape[1] : piece.drawn] = piece.draws
            accepted[rows], change[rows] = piece.accepted, piece.plaquette_change
            log_weights[rows] = 0 if piece.log_weights is None else piece.log_weights
    # Each rank has zeros in the others' places.
    ranks.add_up([links])
    ranks.add_up([accepted, change, log_weights])
    chain = store.chain_numbers(n, settings)
    stored = Stored(links.flatten(0, 1), settings, chain, accepted.cpu() / job.plan.proposals, change.cpu())
    return Ensemble(stored._replace(log_weights=log_weights.cpu()) if settings.has_weights else stored)


def _to_disk(job: Job, batches: list[range], disk: store.Store) -> None:
    for chains in batches:
        before = disk.last_piece(chains)
        for piece in job.run(chains, before, store.SECONDS_PER_PIECE):
            disk.save(piece, before)
            before = piece


def _check_method(
    method: str, schedule: AnySchedule | None, theory: Theory, draws: int, thin: int | None, start: object
) -> None:
    methods.check_schedule(method, schedule)
    if schedule is not None:
        limits.check_schedule(schedule)
    limits.check_steps((draws - 1) * (thin or 1))
    if method.endswith("-sde") and (draws > 1 or thin is not None):
        raise ValueError(f"the method {method} keeps one configuration per chain: raise n, or choose another method")
    if method == "weighted-sde" and start is not None:
        raise ValueError("the weights of weighted-sde are exact only from the Haar measure: leave out `start`")
    if method == "heatbath":
        linear_loops(theory.action, theory.lattice)


def _sized(batch: Batch, n: int, batch_size: int | None, footprint: Footprint, ranks: Ranks) -> Batch:
    size = chains_type(batch).best_size(batch) if batch_size is None else _checks.integer("batch_size", batch_size)
    batch = replace(batch, size=min(size, math.ceil(n / ranks.size)))
    if batch_size is None:
        batch = replace(batch, size=min(ranks.gather(footprint.size_that_fits(batch))))
    footprint.require(batch)
    limits.check_batches(n, batch.size)
    return batch


def _left_open(theory: Theory, seed: int | None, draws: int, earlier: Settings | None) -> str:
    """The method of a call that names none. A stored run may have begun under another default."""
    if earlier and earlier.method == "maala" and earlier.default_schedule and seed in (None, earlier.seed):
        same = earlier.group, earlier.lattice, earlier.beta, earlier.action, earlier.draws
        if same == (theory.group, theory.lattice, theory.beta, theory.action_name, draws):
            return "maala"
    return methods.default_method(theory)
