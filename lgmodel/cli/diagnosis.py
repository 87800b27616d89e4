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
from lgkernels.chains import Backend, Group, group_named
from lgmodel.sampling.methods.base import AnySchedule
from lgmodel.sampling.methods.heatbath import HeatbathSchedule
from lgmodel.sampling.methods.hmc import HMCSchedule
from lgmodel.sampling.methods.maala import Schedule
from lgmodel.sampling.methods.weighted_sde import WeightedSchedule
from lgmodel.sampling.run.sample import sample

_MOST_ULP, _SOLVED_ULP = 1000, 50
_PATH = (0, 2), (1, -1)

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
    ops = _ops(group_named(group), size, lattice, dtype, backend.device)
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


def _with_gradients(op: Callable[..., Tensor], tensors: list[Tensor], dtype: torch.dtype) -> list[Tensor]:
    inputs = [each.to(dtype if each.is_complex() else dtype.to_real()).detach().requires_grad_() for each in tensors]
    value = op(*inputs)
    if not value.requires_grad:
        return [value]
    # A gradient along the value itself would vanish for `project`.
    return [value.detach(), *torch.autograd.grad(value, inputs, value.detach() + 1)]


def _ops(
    group: Group, size: int, lattice: tuple[int, int], dtype: torch.dtype, device: torch.device
) -> dict[str, Work]:
    generator = torch.Generator().manual_seed(0)

    def normal(*shape: int, real: bool = True) -> Tensor:
        kind = dtype.to_real() if real else dtype
        return 0.3 * torch.randn(shape, dtype=kind, device="cpu", generator=generator).to(device)

    def langevin(u: Tensor, drift: Tensor, noise: Tensor) -> Tensor:
        return lg.langevin_step(u, drift=drift, noise=noise, step_size=0.1)

    def metropolis(u: Tensor, v: Tensor, here: Tensor, there: Tensor) -> Tensor:
        rest = {"drift": here, "proposal_drift": there, "noise": x.to(here), "uniform": x.new_ones(size)}
        return lg.metropolis_step(u, v, **rest, step_size=0.1, beta=2)[2]

    def layer(u: Tensor, rho: Tensor, inverse: bool = False) -> Tensor:
        links, log_det = lg.stout_layer(u, rho, group.name, direction=0, parity=1, inverse=inverse)
        return links + log_det.view(-1, 1, 1, 1, 1, 1) / u[0].numel()

    def dirac(u: Tensor) -> lg.WilsonDirac:
        return lg.WilsonDirac(u, kappa=0.1, csw=1.0)

    def solve(u: Tensor, source: Tensor) -> Tensor:
        return dirac(u).solve(source, _SOLVED_ULP * torch.finfo(u.dtype).eps)

    x, y = (normal(size, *lattice, 2, group.dimension) for _ in range(2))
    field, weight = normal(size, *lattice, 4, group.size, group.size, real=False), normal(2, 9, 41)
    with lg.use_backend("reference"):
        u, v = lg.group_exp(x), lg.group_exp(3 * y)
        in_four_dimensions = lg.group_exp(3 * normal(1, 3, 3, 3, 3, 4, group.dimension))
    rho = 0.2 * x[..., 0].tanh()
    psi, gamma = normal(size, *lattice, 2, group.size, real=False), normal(2, 1, 2, 2, 2, real=False)
    symanzik = lg.LoopAction.symanzik()
    calls: dict[str, tuple] = {
        "expm": (lg.expm, v),
        "logm": (lg.logm, u),
        "group_exp": (lg.group_exp, x),
        "group_log": (partial(lg.group_log, group=group.name), u),
        "matmul": (lg.matmul, u, v),
        "project": (partial(lg.project, group=group.name), 2 * v),
        "wilson_line": (partial(lg.wilson_line, path=_PATH), v),
        "transport": (partial(lg.transport, path=_PATH), v, field),
        "plaquettes": (lg.plaquettes, v),
        "wilson_action": (partial(lg.wilson_action, beta=2), v),
        "wilson_force": (partial(lg.wilson_force, beta=2, group=group.name), v),
        "bilinear_conv": (lg.bilinear_conv, v, field, weight),
        "bilinear_conv, complex": (lg.bilinear_conv, v, field, weight * (0.6 + 0.8j)),
        "path_sum": (lambda u, w: lg.path_sum(u, [_PATH, _PATH[::-1]], w), v, weight[:, 0, :2].mT),
        "langevin_step": (langevin, u, x, y),
        "metropolis_step": (metropolis, u, v, x, y),
        "trace": (lg.trace, v),
        "staples": (lg.staples, v),
        "transport_vectors": (partial(lg.transport_vectors, path=_PATH), v, field[..., 0]),
        "stout": (partial(lg.stout, group=group.name), v, rho),
        "stout, weighted": (lambda u, w: lg.stout(u, 0.1, group.name, steps=2, staple_weights=w), v, weight[:, 0, :2]),
        "stout_layer": (layer, v, rho[..., 0]),
        "stout_layer, inverse": (partial(layer, inverse=True), v, rho[..., 0]),
        "gradient_flow": (partial(lg.gradient_flow, time=0.02, group=group.name), v),
        "field_strength": (partial(lg.field_strength, group=group.name), v),
        "energy_density": (partial(lg.energy_density, group=group.name), v),
        "clover_charge": (partial(lg.clover_charge, group=group.name), in_four_dimensions),
        "LoopAction": (partial(symanzik, beta=2), v),
        "LoopAction.force": (partial(symanzik.force, beta=2, group=group.name), v),
        "WilsonDirac": (lambda u, psi: dirac(u)(psi), v, psi),
        "WilsonDirac.solve": (solve, v, psi),
        "hop": (lambda u, psi, gamma: lg.hop(u, psi, [(), _PATH], gamma), v, psi[..., None, :, :], gamma),
    }
    if group.has_charge(len(lattice)):
        calls["topological_charge"] = lg.topological_charge, v
    return {name: partial(_with_gradients, op, tensors) for name, (op, *tensors) in calls.items()}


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
