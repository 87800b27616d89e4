"""Work that launches every kernel, and a record of those launches."""

import math
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import pytest
import torch

from lgkernels import LoopAction, backends, use_backend
from lgkernels.backends.compiled.fermions.solvers import KrylovSolver, Stage
from lgkernels.backends.triton import lattice, launch
from lgkernels.backends.triton.ops import elementwise
from lgkernels.backends.triton.samplers import heatbath, small, winding
from lgkernels.chains import GROUPS, Batch, Chains
from lgkernels.ops.conv import weight_shape
from lgkernels.ops.lines import for_staples
from lgkernels.spin import spins_in
from tests.lgkernels.cases import POLYNOMIAL, random_score


class Launch(NamedTuple):
    kernel: Any
    grid: tuple
    arguments: tuple

    @property
    def name(self):
        formula = dict(zip(self.kernel.arg_names, self.arguments, strict=True)).get("formula")
        return self.kernel.fn.__name__.lstrip("_") + (f" {formula}" if formula else "")

    @property
    def programs(self):
        return math.prod(self.grid)


@contextmanager
def recorded():
    """Collects launches in place of running them."""
    launches = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_start", lambda *call: launches.append(Launch(*call)))
        # The tables keep their values.
        for module in lattice, winding, heatbath, elementwise, small:
            patch.setattr(module, "on_device", lambda values, device, send=lattice.on_device: send(values, "cpu"))
        yield launches


def unaligned(tensor):
    """A contiguous copy that begins one entry into its memory."""
    return tensor.new_empty(tensor.numel() + 1)[1:].view(tensor.shape).copy_(tensor)


def run_ops(batch, channels=16, place=torch.clone):
    """Every op, forward and backward, on tensors that are put through `place`."""
    triton, group = backends.load("triton"), batch.group
    sites, dims, real = (batch.size, *batch.lattice), len(batch.lattice), batch.dtype.to_real()
    u = torch.ones(*sites, dims, group.size, group.size, dtype=batch.dtype, device=batch.device)
    w, x = u.new_ones(*sites, channels, *u.shape[-2:]), u.new_ones(*sites, dims, group.dimension, dtype=real)
    weight = x.new_ones(weight_shape(channels, dims, dims, 2))
    rho, loops = x[..., 0].contiguous(), POLYNOMIAL._loops_in(dims)
    none, staples = for_staples(None, u), for_staples(x.new_ones(*sites, dims, 2 * dims - 2), u)
    smearing = [
        ("stout", u, rho, none, 1, group),
        ("stout", u, rho, staples, 2, group),
        ("gradient_flow", u, none, 0.01, 1, group),
        ("stout_layer", u, rho[..., 0].contiguous(), none, group, 1, 0),
        ("stout_layer", u, rho[..., 0].contiguous(), staples[..., :1, :, :].contiguous(), group, 1, 0),
        ("unsmear", u, rho[..., 0].contiguous(), none, group, 1, 0),
    ]
    for name, *arguments in [
        ("expm", u),
        ("logm", u),
        ("matmul", u, u),
        ("group_exp", x),
        ("group_log", u, group),
        ("project", u, group),
        ("wilson_line", u, [(0, 1), (1, -1)]),
        ("transport", u, w, [(0, 1)]),
        ("wilson_action", u),
        ("wilson_force", u, 2.0, group),
        ("langevin_step", u, x, x, 0.1),
        ("log_acceptance", u, u, x, x, x, 0.1, 2.0),
        ("bilinear_conv", u, w, w, weight, 2),
        ("bilinear_conv", u, u, w, u.new_ones(2, dims + 1, 2 * channels + 1), 1),
        ("weighted_lines", u, u.new_ones(batch.size, *[1] * dims, 3, 2, 1), [(1, 3), (3, 1)], 1, False),
        *smearing[: 3 if any(extent % 2 for extent in batch.lattice) else None],
        *[("clover_charge", u, group)] * (dims == 4),
        ("trace", u),
        ("algebra_matrix", x, True),
        ("algebra_part", u, True, group),
        ("transport_columns", u, w[..., :1].contiguous(), [(0, 1)]),
        ("loop_action", u, *loops),
        ("loop_force", u, *loops, group),
        ("field_strength", u, group),
        ("energy_density", u, group),
    ]:
        arguments = [place(each) if isinstance(each, torch.Tensor) else each for each in arguments]
        results = getattr(triton, name)(*arguments)
        getattr(triton, f"{name}_backward")(*map(place, results if name == "stout_layer" else [results]), *arguments)
    triton.matmul(place(u).mH, place(u)[..., :1, :, :].expand_as(u))
    if dims == 2:
        triton.topological_charge(place(u))


def run_second_derivatives(batch, _):
    triton, group = backends.load("triton"), batch.group
    u = torch.ones(batch.shape, dtype=batch.dtype, device=batch.device)
    x = u.real.new_ones(*u.shape[:-2], group.dimension)
    dims, rho, none = u.shape[-3], x[..., 0], for_staples(None, u)
    weight, staples = x.new_ones(weight_shape(dims, dims, dims, 2)), for_staples(x.new_ones(()), u)
    triton.expm_second([u], u, u)
    triton.logm_second([u], u, u)
    triton.group_exp_second([x], u, x)
    triton.group_log_second([u], x, u, group)
    triton.project_second([u], u, u, group)
    triton.langevin_step_second([u, x, x], u, u, x, x, 0.1)
    triton.bilinear_conv_second([u, u, u, weight], u, u, u, u, weight, 2)
    triton.stout_second([u, rho, staples], u, u, rho, staples, 1, group)
    layer = u, rho[..., 0], none
    triton.stout_layer_second(layer, u, x.new_ones(len(u)), *layer, group, 1, 0)
    triton.loop_action_second([u], x.new_ones(len(u)), u, *POLYNOMIAL._loops_in(dims))
    triton.wilson_force_second([u], x, u, 2.0, group)


def run_layer_backward(batch, _):
    u = torch.ones(batch.shape, dtype=batch.dtype, device=batch.device)
    rho = u.real.new_ones(u.shape[:-3])
    backends.load("triton").stout_layer_backward(
        u, rho.new_ones(len(u)), u, rho, for_staples(None, u), batch.group, 1, 0
    )


def _dirac(batch, has_clover):
    """An operator with two sources, on the CPU: a solver's constructor reads its source."""
    u = torch.ones(1, *batch.shape[1:], dtype=batch.dtype)
    psi, one = u.new_ones(2, *batch.lattice, spins_in(len(batch.lattice)), u.shape[-1]), u.real.new_ones(1)
    return backends.load("triton")._packed_dirac(u, one, one, psi, [1, 0] * len(batch.lattice), has_clover), u, psi


def run_dirac(batch, has_clover=True):
    """The operator and a solver's first and last stage."""
    dirac, _, psi = _dirac(batch, has_clover)
    dirac.apply(psi, False)
    # No launch runs, so this keeps the links from seeming far from their group.
    if batch.group.is_special:
        dirac._lie_in_su_n = lambda *_: True
    solver = KrylovSolver(dirac, psi, False)
    solver.find_residuals()
    for stage in Stage("bicgstab", torch.float32, True), Stage("cg", batch.dtype.to_real(), True):
        correction = solver.correction(stage)
        for step in correction.begin, dirac.kernels.program(correction.systems, correction.passes), correction.end:
            step()


def run_pseudofermions(batch, csw=1.0):
    """All that chains ask of their operator beside its solver."""
    dirac = backends.load("triton").even_odd_dirac(replace(batch, device=torch.device("cpu")), 0.1, csw)
    dirac.load(torch.ones(batch.shape, dtype=batch.dtype))
    psi = torch.ones(*batch.shape[:-3], spins_in(len(batch.lattice)), batch.group.size, dtype=batch.dtype)
    dirac.force(dirac.times(psi, 0.5), psi, with_odd_action=True)
    dirac.odd_action()


def run_hop(batch, channels=2):
    _, u, psi = _dirac(batch, False)
    psi = torch.stack([psi] * channels, -3)
    arguments = u, psi, u.new_ones(channels, channels, 2, *[psi.shape[-2]] * 2), [(), (1, 2)], [1, 0] * u.shape[-3]
    backends.load("triton").hop_backward(backends.load("triton").hop(*arguments), *arguments)


run_unaligned_ops = partial(run_ops, place=unaligned)


def triton_chains(batch):
    with use_backend("triton"):
        return Chains.blank(batch)


@contextmanager
def launch_by_launch():
    """As for lattices that do not fit one program."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(small, "MOST_SITES", 0)
        yield


def run_small_sampler(batch, hidden=4):
    """The updates that can be one launch."""
    _run_programs(triton_chains(batch), random_score(len(batch.lattice), hidden))


def run_main_job(batch, hidden=4):
    chains = triton_chains(batch)
    chains.langevin(0.0, 0.01, drift=random_score(len(batch.lattice), hidden))
    chains.hmc(2.0, 0.1, 2)


def _run_programs(chains, score):
    chains.langevin(0.0, 0.01, drift=score)
    chains.adjusted_steps(2.0, 0.01, 1, score)
    chains.adjusted_steps(2.0, 0.01, 1)
    chains.hmc(2.0, 0.1, 2)
    chains.hmc(2.0, 0.1, 2, drift=score)


@launch_by_launch()
def run_sampler(batch, hidden=16):
    """Every update."""
    chains, score = triton_chains(batch), random_score(len(batch.lattice), hidden)
    chains.randomize()
    chains.load(chains.links)
    chains.packed.restore(chains.packed.snapshot())
    chains.packed.noise(0, 0, 1)
    chains.packed.noise(0, 0, 1, normal=True)
    _run_programs(chains, score)
    chains.weighted_step(score, 2.0, 0.01)
    chains.heatbath(2.0, 1)
    if batch.group.has_charge(len(batch.lattice)):
        chains.wind(18.0)


@launch_by_launch()
def run_weighted_sampler(batch, _):
    """The updates that read link weights."""
    chains, like = triton_chains(batch), {"dtype": batch.dtype.to_real(), "device": batch.device}
    chains.action = LoopAction.wilson().weighted(torch.ones(batch.shape[:-2], **like))
    chains.hmc(2.0, 0.1, 2)
    chains.heatbath(2.0, 0, torch.ones(batch.lattice, dtype=torch.bool, device=batch.device))


def launches_of(work, *settings, **batch):
    """What `work` launches, on tensors that have no data."""
    batch = {"group": "U2", "lattice": (16, 16), "size": 256, "seed": 0, "device": torch.device("meta")} | batch
    with recorded() as launches:
        work(Batch(**batch | {"group": GROUPS[batch["group"]]}), *settings)
    return launches
