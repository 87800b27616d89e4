"""`sample`: the checks, batches and progress that all methods share."""

import math
import os
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import Batch, Chains, canonical_group, chains_type
from lgmodel import _checks, _memory
from lgmodel._progress import show_progress
from lgmodel.analysis.report import acceptance_alarms
from lgmodel.ensemble import Ensemble
from lgmodel.model import Model, load_model
from lgmodel.sampling import hmc, maala
from lgmodel.sampling.schedules import HMCSchedule, Schedule
from lgmodel.sampling.stage import Stage

# Enough sites to hide the cost of a call, and few enough that Ctrl-C is heard soon.
_SITES_PER_THREAD = 2**16
_SITES_PER_GPU = 2**21


class _Method(NamedTuple):
    run: Callable[[Chains], Iterator[Stage]]
    schedule: Schedule | HMCSchedule
    work: int
    hidden: int


def sample(
    *,
    group: str,
    beta: float,
    lattice: Sequence[int] | str,
    n: int,
    seed: int | None = None,
    method: str = "maala",
    model: Model | str | os.PathLike[str] | None = None,
    schedule: Schedule | HMCSchedule | None = None,
    device: torch.device | str | None = None,
    dtype: torch.dtype = torch.complex64,
    batch_size: int | None = None,
    start: Tensor | None = None,
    callback: Callable[[int, float, Tensor], object] | None = None,
    progress: bool = True,
) -> Ensemble:
    """Run `n` independent chains for the Wilson action at `beta`, and keep one configuration from each.

    Args:
        seed: chain k depends on this alone, not on `n`, `batch_size` or the threads. Without one, one is drawn.
        method: "maala" or "hmc".
        model: for MAALA, a model or what `load_model` takes. The default is the group's small shipped model.
        schedule: a `Schedule` for MAALA, an `HMCSchedule` for HMC. The default is its `fast` one.
        batch_size: how many chains run at once.
        start: links to begin from, one configuration or `n`. The default is the Haar measure.
        callback: called as `callback(step, t, links)` for each batch, after every level or trajectory.
    """
    group, beta, lattice = canonical_group(group), _checks.number("beta", beta), _checks.lattice(lattice)
    n, seed, dtype, device = (_checks.integer("n", n), _checks.seed(seed), _checks.dtype(dtype), _checks.device(device))
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}, but must be a function of the step, t and the links")
    chosen = _choose_method(method, model, schedule, group, beta, lattice)
    size = _default_batch_size(lattice, device) if batch_size is None else _checks.integer("batch_size", batch_size)
    batch = Batch(group=group, lattice=lattice, seed=seed, size=min(size, n), dtype=dtype, device=device)
    shape = (n, *lattice, len(lattice), 2, 2)
    _require_memory(batch, shape, chosen.hidden)
    start = None if start is None else _checked_start(start, shape, batch)

    links = torch.empty(shape, dtype=dtype, device=device)
    accepted, proposed = torch.zeros(n, device=device), 0
    with show_progress("sampling", n * chosen.work, progress) as advance:
        for first in range(0, n, batch.size):
            part = slice(first, min(first + batch.size, n))
            chains = chains_type(batch)(replace(batch, first=first, size=part.stop - first))
            if start is None:
                chains.randomize()
            else:
                chains.load(start[part].to(device, dtype))
            proposed = 0
            for stage in chosen.run(chains):
                accepted[part] += stage.accepted
                proposed += stage.proposed
                if callback is not None:
                    callback(stage.steps, stage.t, chains.links())
                advance(stage.work * chains.batch.size)
            links[part] = chains.links()

    acceptance = accepted.double().mean().item() / proposed if proposed else None
    ensemble = Ensemble(
        links, group=group, beta=beta, seed=seed, method=method, schedule=chosen.schedule, acceptance=acceptance
    )
    for alarm in acceptance_alarms(acceptance, method):
        warnings.warn(alarm, RuntimeWarning, stacklevel=2)
    return ensemble


def _choose_method(
    method: str,
    model: Model | str | os.PathLike[str] | None,
    schedule: Schedule | HMCSchedule | None,
    group: str,
    beta: float,
    lattice: tuple[int, ...],
) -> _Method:
    if method == "maala":
        schedule = Schedule.fast(group, beta, lattice) if schedule is None else schedule
        if not isinstance(schedule, Schedule):
            raise TypeError(f"schedule is {schedule!r}, but MAALA needs an lgmodel.Schedule, such as Schedule.paper()")
        if not isinstance(model, Model):
            model = load_model(f"{group}-small" if model is None else model)
        if model.group != group:
            raise ValueError(
                f"the model was trained for {model.group}, not {group}: use {group.lower()}-small, or train one"
            )
        levels = maala.plan(model, beta, schedule)
        run = partial(maala.run, beta=beta, schedule=schedule, levels=levels)
        return _Method(run, schedule, sum(level.work for level in levels), model.hidden)
    if method == "hmc":
        schedule = HMCSchedule.fast(group, beta, lattice) if schedule is None else schedule
        if not isinstance(schedule, HMCSchedule):
            raise TypeError(f"schedule is {schedule!r}, but HMC needs an lgmodel.HMCSchedule")
        if model is not None:
            raise ValueError("HMC uses no model: leave it out, or choose the method maala")
        return _Method(
            partial(hmc.run, beta=beta, schedule=schedule), schedule, schedule.warmup + schedule.trajectories, 0
        )
    raise ValueError(f"unknown method {method!r}: choose maala or hmc")


def _default_batch_size(lattice: tuple[int, ...], device: torch.device) -> int:
    if device.type != "cpu":
        return max(1, _SITES_PER_GPU // math.prod(lattice))
    # A multiple of 16 fills the SIMD lanes on any lattice.
    return torch.get_num_threads() * 16 * max(1, _SITES_PER_THREAD // (16 * math.prod(lattice)))


def _require_memory(batch: Batch, shape: tuple[int, ...], hidden: int) -> None:
    needed = (shape[0] + batch.size) * math.prod(shape[1:]) * batch.dtype.itemsize
    needed += chains_type(batch).memory(batch, hidden)
    what = f"{shape[0]:,} configurations of {'x'.join(map(str, batch.lattice))}"
    _memory.require(needed, batch.device, what, "lower n, the batch size or the lattice")


def _checked_start(start: Tensor, shape: tuple[int, ...], batch: Batch) -> Tensor:
    if not isinstance(start, Tensor) or start.dtype not in (torch.complex64, torch.complex128):
        raise TypeError("start must be a complex64 or complex128 tensor of links")
    if start.shape not in (shape, shape[1:], (1, *shape[1:])):
        raise ValueError(f"start has shape {tuple(start.shape)}, but needs {shape}, or {shape[1:]} for all chains")
    start = start.detach()
    for part in start.reshape(-1, *shape[1:]).split(batch.size):
        distance = (lgkernels.project(part, batch.group) - part).abs().max()
        if not distance < 1e-3:
            raise ValueError(f"start has links {distance:.2g} away from {batch.group}: use lgkernels.project on them")
    return start.expand(shape)
