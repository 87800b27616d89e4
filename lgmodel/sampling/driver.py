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

import lgkernels
from lgkernels.chains import Action, Batch, chains_type, linear_loops
from lgmodel import _checks, _memory
from lgmodel._modes import evaluating, ordinary_torch
from lgmodel._progress import show_progress
from lgmodel._ranks import Ranks
from lgmodel.analysis.alarms import of_weights
from lgmodel.ensemble import Ensemble, load, run_alarms
from lgmodel.io.stored import Stored
from lgmodel.io.tensor_file import checksum
from lgmodel.model import Model, fingerprint
from lgmodel.plaquette import mean_plaquette
from lgmodel.sampling import guides, methods, store
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.guides import AnyGuide
from lgmodel.sampling.jobs import Job
from lgmodel.sampling.score import on_device, probe
from lgmodel.sampling.settling import settled
from lgmodel.schedules import AnySchedule, schedule_type
from lgmodel.settings import Settings, as_dict
from lgmodel.theory import checked_theory

_HOT_PLAQUETTE = 0.3


@ordinary_torch()
@_memory.explained("lower the batch size, or free some. A run that writes a file keeps what it has finished")
def sample(
    *,
    group: str,
    beta: float,
    lattice: Sequence[int] | str,
    n: int,
    seed: int | None = None,
    method: str = "maala",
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
    start: Tensor | None = None,
    callback: Callable[[int, float, Tensor], object] | None = None,
    progress: bool = True,
) -> Ensemble:
    """Run `n` independent chains, and keep one configuration from each, or `draws` of them.

    Args:
        seed: chain k depends on this alone, not on `n`, `batch_size`, threads or ranks. Without one, one is drawn.
        method: "maala", "hmc", "heatbath", "langevin", "reverse-sde" or "weighted-sde".
        model: a model or what `load_model` takes. The default is the small shipped one for the group and lattice,
            unless for "weighted-sde" one is shipped for this β.
        schedule: the method's own kind. The default is its `fast` one.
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
        start: links to begin from, one configuration or `n`. The default is the Haar measure, except where that
            could trap the chains.
        callback: called as `callback(step, t, links)` for each batch, after every level, trajectory, sweep or interval.
    """
    ranks = Ranks(distributed)
    n, dtype, device = _checks.integer("n", n), _checks.dtype(dtype), _checks.device(device)
    methods.check_schedule(method, schedule)
    draws, thin = _checked_draws(method, draws, thin)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}, but must be a function of the step, t and the links")
    needs_force = method in ("hmc", "langevin") and guide is None
    theory = checked_theory(group, beta, lattice, action, dtype, device, needs_force=needs_force)
    if method == "heatbath":
        linear_loops(theory.action, theory.lattice)
    model = methods.choose_model(method, model, guide, theory)
    batch = Batch(
        group=theory.group, lattice=theory.lattice, seed=_checks.seed(seed), size=1, dtype=dtype, device=device
    )
    size = chains_type(batch).best_size(batch) if batch_size is None else _checks.integer("batch_size", batch_size)
    batch, kept = replace(batch, size=min(size, math.ceil(n / ranks.size))), 0 if out else n * draws
    is_guided = guide is not None or (method == "maala" and not theory.is_fused)
    footprint = Footprint(kept, getattr(model, "hidden", 0), is_guided)
    if batch_size is None:
        batch = replace(batch, size=min(ranks.gather(footprint.size_that_fits(batch))))
    footprint.require(batch)
    if start is not None and method == "weighted-sde":
        raise ValueError("the weights of weighted-sde are exact only from the Haar measure: leave out `start`")
    start_sha256 = None if start is None else _check_start(start, n, batch)

    with ExitStack() as stack:
        if model is not None:
            stack.enter_context(evaluating(model))
            on_device(device, model)._try_on(theory.lattice, device)
        family = None if guide is None else guides.family_of(guide, model, theory, device)
        guide_probe = None if family is None else family.probe(dtype)
        disk = None if out is None else store.Store(Path(out).expanduser())
        if disk is not None:
            stack.callback(disk.unlock)
            ranks.from_first(disk.lock)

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
            start="hot" if start is not None and _is_hot(start, batch) else None,
            start_sha256=start_sha256,
            draws=draws,
            thin=thin,
            guide=None if family is None else family.name,
            guide_probe=guide_probe,
        )
        settings = ranks.from_first(
            lambda: settled(asked, disk.earlier(force) if disk else None, theory, model, family, batch)
        )
        batch = replace(batch, seed=_checks.seed(settings.seed))
        fitted = None if family is None else family.guide(settings.guide_couplings or [])
        plan = methods.plan(theory, schedule_type(method)(**settings.schedule or {}), model, fitted, batch, draws, thin)
        work, proposals = sum(stage.work for stage in plan()), sum(stage.proposals for stage in plan())
        if disk is None:
            batches: list[range] | None = [range(i, min(i + batch.size, n)) for i in range(0, n, batch.size)]
        else:
            batches = ranks.from_first(lambda: disk.begin(settings, n, batch.size, proposals, force))
        own = (batches or [])[ranks.rank :: ranks.size]
        with show_progress("sampling", work * sum(map(len, own)), progress and ranks.rank == 0) as advance:
            starts = (
                settings.start if start is None else start.detach().expand(n, *start.shape[-len(theory.lattice) - 3 :])
            )
            job = Job(theory, plan, batch, draws, starts, callback, advance)
            if disk is None:
                ensemble = _in_memory(job, own, ranks, settings, n, proposals)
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


def _in_memory(job: Job, batches: list[range], ranks: Ranks, settings: Settings, n: int, proposals: int) -> Ensemble:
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
    stored = Stored(links.flatten(0, 1), settings, chain, accepted.cpu() / proposals, change.cpu())
    return Ensemble(stored._replace(log_weights=log_weights.cpu()) if settings.has_weights else stored)


def _to_disk(job: Job, batches: list[range], disk: store.Store) -> None:
    for chains in batches:
        before = disk.last_piece(chains)
        for piece in job.run(chains, before, store.SECONDS_PER_PIECE):
            disk.save(piece, before)
            before = piece


def _checked_draws(method: str, draws: int, thin: int | None) -> tuple[int, int | None]:
    draws, thin = _checks.integer("draws", draws), None if thin is None else _checks.integer("thin", thin)
    if method.endswith("-sde") and (draws > 1 or thin is not None):
        raise ValueError(f"the method {method} keeps one configuration per chain: raise n, or choose another method")
    return draws, thin


def _is_hot(start: Tensor, batch: Batch) -> bool:
    first = start.detach().reshape(-1, *start.shape[-len(batch.lattice) - 3 :])[:1]
    return mean_plaquette(first).item() < _HOT_PLAQUETTE


def _check_start(start: Tensor, n: int, batch: Batch) -> str:
    """Returns its hash."""
    if not isinstance(start, Tensor) or start.dtype not in (torch.complex64, torch.complex128):
        raise TypeError("start must be a complex64 or complex128 tensor of links")
    shape = batch.shape[1:]
    if start.ndim > 1 and start.shape[-1] == start.shape[-2] != shape[-1]:
        raise ValueError(
            f"start has {start.shape[-1]}×{start.shape[-1]} matrices, which are not those of {batch.group}"
        )
    if start.shape not in (shape, (1, *shape), (n, *shape)):
        raise ValueError(f"start has shape {tuple(start.shape)}, but needs {(n, *shape)}, or {shape} for all chains")
    start = start.detach().resolve_conj()
    for part in start.reshape(-1, *shape).split(batch.size):
        distance = (lgkernels.project(part, batch.group) - part).abs().max()
        if not distance < 1e-3:
            raise ValueError(f"start has links {distance:.2g} away from {batch.group}: use lgkernels.project on them")
    return checksum({}, {"start": start.contiguous()})
