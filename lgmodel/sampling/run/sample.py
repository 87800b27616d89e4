"""`sample`, which all methods share."""

import os
import warnings
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

import torch

from lgkernels.chains import ActionFunction, Batch
from lgmodel.analysis.results.alarms import of_weights
from lgmodel.ensembles.ensemble import Ensemble, stored_in
from lgmodel.ensembles.measuring import run_warnings
from lgmodel.models.model import Model
from lgmodel.sampling.footprint import Footprint
from lgmodel.sampling.methods.base import AnySchedule
from lgmodel.sampling.pilot.guides import AnyGuide, family_of
from lgmodel.sampling.run import arguments, limits
from lgmodel.sampling.run.given_start import AnyStart, given_start
from lgmodel.sampling.run.jobs import Callback, Job
from lgmodel.sampling.run.outputs import InMemory, OnDisk
from lgmodel.sampling.run.request import Request
from lgmodel.sampling.run.resume import settings_of
from lgmodel.support import checks, memory
from lgmodel.support.ranks import Ranks
from lgmodel.support.torch_modes import evaluating, ordinary_torch
from lgmodel.theory.theory import checked_theory, require_force


@ordinary_torch()
@memory.explained("lower the batch size, or free some. A run that writes a file keeps what it has finished")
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
    action: ActionFunction | str | None = None,
    guide: AnyGuide | None = None,
    defect: int | None = None,
    ladder: Sequence[float] | None = None,
    draws: int = 1,
    thin: int | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.complex64,
    batch_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
    force: bool = False,
    distributed: bool = False,
    start: AnyStart | None = None,
    callback: Callback | None = None,
    progress: bool = True,
) -> Ensemble:
    """Run `n` independent chains, and keep one configuration from each, or `draws` of them.

    Args:
        seed: chain k depends on this and on `start` alone, not on `n`, `batch_size`, threads or ranks. Without one,
            one is drawn.
        method: "maala", "hmc", "heatbath", "langevin", "reverse-sde" or "weighted-sde". The default is the one that
            the schedule, the model or the guide calls for. Without those it is "maala" in two dimensions, and beyond
            them or with a defect "heatbath", or "hmc" for an action that the heatbath cannot serve. With fermions
            it is always "hmc".
        model: a model or what `load_model` takes. The default is the small shipped one for the group and lattice,
            unless for "weighted-sde" one is shipped for this β.
        schedule: the method's own kind. The default is its `fast` one, which for "hmc" takes Omelyan's steps.
            Beyond the Wilson action in two dimensions, a pilot run then finds its length and the start, or refuses a
            theory that has no one equilibrium.
        action: `action(links, beta)`, which returns S `[batch]`, such as an `lgkernels.LoopAction`; or "wilson" (the
            default), "symanzik", "iwasaki" or "dbw2". Add `lgkernels.TwoFlavours` to an action for dynamical quarks.
        guide: for "hmc", a cheap force that steers in place of the action's, which is then evaluated once a trajectory.
            It is "wilson" or a `LoopAction`, whose couplings a pilot run fits; a model; or a function from links to
            algebra.
        defect: the side of a defect in the boundary, for tempering by the heatbath or HMC, which frees a frozen charge.
            Each chain is then a set of replicas, of which only the periodic one is kept.
        ladder: the defect's weight in each replica, from 0 to 1. By default a pilot run finds them.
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
    ranks = Ranks(distributed)
    dtype = checks.dtype(dtype)
    device = checks.device(device)
    n, draws = checks.integer("n", n, highest=limits.MOST_CHAINS), checks.integer("draws", draws)
    thin = None if thin is None else checks.integer("thin", thin)
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}, but must be a function of the step, t and the links")
    theory = checked_theory(group, beta, lattice, action, dtype, device)

    with InMemory(n, ranks) if out is None else OnDisk(n, ranks, Path(out).expanduser(), force) as output:
        chosen = arguments.choose_method(
            method, schedule, model, guide, theory, seed, draws, output.earlier, has_defect=defect is not None
        )
        defect, ladder = arguments.choose_defect(defect, ladder, chosen, guide, theory)
        limits.check_steps((draws - 1) * (thin or 1))
        chosen.check(theory, draws, thin, has_start=start is not None)
        if chosen.needs_force and guide is None:
            require_force(theory, dtype, device)
        model = arguments.choose_model(chosen, model, guide, theory)

        is_guided = guide is not None or chosen.copies_chains(theory)
        footprint = Footprint(0 if out else n * draws, getattr(model, "hidden", 0), is_guided, 1, theory.fermions)
        one = Batch(
            group=theory.group, lattice=theory.lattice, seed=checks.seed(seed), size=1, dtype=dtype, device=device
        )
        batch = arguments.choose_batch(one, n, batch_size, footprint, ranks)

        with nullcontext() if model is None else evaluating(model):
            request = Request(
                theory=theory,
                method=chosen,
                model=model,
                start=None if start is None else given_start(start, n, batch),
                family=None if guide is None else family_of(guide, model, theory, device),
                defect=defect,
                ladder=ladder,
                batch=batch,
                footprint=footprint,
                progress=progress and ranks.rank == 0,
            )
            asked = request.settings(schedule, seed is not None, draws, thin)
            output.check(asked)
            settings = ranks.from_first(lambda: settings_of(request, asked, output.earlier))
            if settings.ladder:
                footprint = replace(footprint, replicas=len(settings.ladder))
                request = replace(request, batch=arguments.choose_batch(one, n, batch_size, footprint, ranks))
            ensemble = output.run(Job(request, settings, callback))

    stored = stored_in(ensemble)
    for warning in run_warnings(stored) + of_weights(stored.log_weights_array):
        warnings.warn(warning, RuntimeWarning, stacklevel=4)
    return ensemble
