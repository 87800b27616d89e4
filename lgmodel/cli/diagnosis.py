"""The checks of `lgmodel doctor`: each op with its gradients, and short chains, against the reference."""

import time
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple, cast

import torch
from torch import Tensor

import lgkernels as lg
from lgkernels.chains import Backend, Batch, group_named
from lgmodel.sampling.methods.base import AnySchedule
from lgmodel.sampling.methods.heatbath import HeatbathSchedule
from lgmodel.sampling.methods.hmc import HMCSchedule
from lgmodel.sampling.methods.maala import Schedule
from lgmodel.sampling.methods.weighted_sde import WeightedSchedule
from lgmodel.sampling.run.sample import sample
from lgmodel.support.op_calls import OP_CALLS, OpCall, RandomFields, exists

_MOST_ULP, _SOLVED_ULP = 1000, 50

# A computation to check, which takes the precision to work in.
Work = Callable[[torch.dtype], list[Tensor]]


class Finding(NamedTuple):
    name: str
    ulp: float | None = None  # the largest error, in units of rounding of the largest entry
    milliseconds: float | None = None
    reference_milliseconds: float | None = None
    problem: str = ""


def examine(backend: Backend, dtype: torch.dtype, group: str) -> Iterator[Finding]:
    assert backend.device is not None
    size, lattice = (2, (2, 4)) if backend.interpreted else (64, (16, 16))
    ops = _ops(Batch(group=group_named(group), lattice=lattice, seed=0, size=size, dtype=dtype, device=backend.device))
    for name, work in (ops | _chains(group, lattice, dtype, backend.device)).items():
        # Whatever goes wrong belongs in the report, and the other checks may still tell something.
        try:
            yield _compare(name, work, backend, dtype)
        except Exception as error:
            yield Finding(name, problem=f"FAILED: {type(error).__name__}: {error}")


def _compare(name: str, work: Work, backend: Backend, dtype: torch.dtype) -> Finding:
    with lg.use_backend(backend.name):
        results = work(dtype)
    # In single precision the reference's matrix products may be TF32, which a site's settings can force.
    with lg.use_backend("reference"):
        wanted = work(torch.complex128)
    errors = [(a - b).abs().max() / b.abs().max().clamp(min=1e-30) for a, b in zip(results, wanted, strict=True)]
    ulp = torch.stack(errors).max().item() / torch.finfo(dtype).eps
    problem = "" if ulp < _MOST_ULP else "FAILED: it differs from the reference"
    if backend.interpreted:
        return Finding(name, ulp, problem=problem)
    ours, reference = (_milliseconds(work, each, dtype) for each in (backend.name, "reference"))
    return Finding(name, ulp, ours, reference, problem)


def _milliseconds(work: Work, backend: str, dtype: torch.dtype) -> float:
    times = []
    with lg.use_backend(backend):
        for _ in range(3):
            start = time.perf_counter()
            # Reading a number waits for the device.
            work(dtype)[-1].flatten()[0].item()
            times.append(time.perf_counter() - start)
    return 1000 * min(times)


def _with_gradients(call: OpCall, dtype: torch.dtype) -> list[Tensor]:
    inputs = [each.requires_grad_() for each in call.inputs(dtype)]
    values = call.values(inputs)
    found = [value.detach() for value in values]
    # A gradient along the value itself would vanish for `project`.
    grads = torch.autograd.grad(values, inputs, [each + 1 for each in found]) if values[0].requires_grad else ()
    return [*found, *grads]


def _solve(links: Tensor, source: Tensor) -> Tensor:
    return lg.WilsonDirac(links, kappa=0.1, csw=1.0).solve(source, _SOLVED_ULP * torch.finfo(links.dtype).eps)


def _ops(batch: Batch) -> dict[str, Work]:
    fields, in_four_dimensions = RandomFields(batch), RandomFields(replace(batch, lattice=(3,) * 4, size=1))
    with lg.use_backend("reference"):
        calls = {name: make(fields) for name, make in OP_CALLS.items() if exists(name, batch)}
        calls["clover_charge"] = OP_CALLS["clover_charge"](in_four_dimensions)
        calls["WilsonDirac.solve"] = OpCall(_solve, [fields.links(), fields.spinors()])
    return {name: partial(_with_gradients, call) for name, call in calls.items()}


def _chains(group: str, lattice: tuple[int, int], checked: torch.dtype, device: torch.device) -> dict[str, Work]:
    draw = partial(sample, group=group, lattice=lattice, n=4, seed=0, device=device, progress=False)

    def adjusted(schedule: AnySchedule, dtype: torch.dtype) -> list[Tensor]:
        return [draw(beta=2, schedule=schedule, dtype=dtype).links]

    def two_flavours(dtype: torch.dtype) -> list[Tensor]:
        start = lg.layouts.random_links(lattice, group, batch=2, seed=0, dtype=torch.complex128, device=device)
        action = lg.LoopAction.wilson() + lg.TwoFlavours(kappa=0.05, csw=1.0)
        chains = lg.Chains(start.to(dtype), group, seed=0, action=action)
        # The tolerance of the force lies far above double precision, so there a short step must hide it.
        chains.hmc(2, 0.2 if checked == torch.complex64 else 0.005, 1, adjust=False)
        return [chains.links]

    def heatbath(dtype: torch.dtype) -> list[Tensor]:
        # The weak staples of a hot start would magnify the rounding.
        start = lg.group_exp(torch.zeros(*lattice, 2, group_named(group).dimension, device=device))
        schedule = HeatbathSchedule(sweeps=1, overrelaxations=1)
        return [draw(beta=20, method="heatbath", schedule=schedule, start=start, dtype=dtype).links]

    def weighted(dtype: torch.dtype) -> list[Tensor]:
        # So few steps leave no sample size to speak of.
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
            ensemble = draw(beta=2, method="weighted-sde", schedule=WeightedSchedule(steps=2), dtype=dtype)
        return [ensemble.links, cast(Tensor, ensemble.log_weights).to(device)]

    # MAALA takes single steps here, since HMC checks the trajectories.
    maala = replace(Schedule.fast(group, 2, lattice), levels=4, steps_per_level=2, leapfrog_steps=1)
    maala = replace(maala, metropolis_fraction=0.5, metropolis_step_size=0.01)
    hmc = HMCSchedule(trajectories=2, steps=3, step_size=0.05)
    with_tests: dict[str, Work] = {"maala": partial(adjusted, maala), "hmc": partial(adjusted, hmc)}
    return with_tests | {"TwoFlavours": two_flavours, "heatbath": heatbath, "weighted-sde": weighted}
