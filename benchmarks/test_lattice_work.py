"""The heatbath, the flow and loop actions on SU(3) lattices of 8⁴, and other codes' times for the same work."""

from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import pytest
import torch

import lgkernels as lg
from benchmarks import peers
from benchmarks.test_ops import in_double, on_reference
from benchmarks.test_su3 import PRODUCT, against
from lgbench.agreement import assert_agree
from lgkernels.chains import GROUPS, Batch, Chains
from lgkernels.geometry.paths import path_of
from lgmodel.theory.plaquette import mean_plaquette
from tests.lgkernels.cases import normal

BETA, LINKS = 6.0, 4 * 8**4
SYMANZIK = lg.LoopAction.symanzik()
# Six staples of two products, and their product with the link.
STAPLES = 13 * PRODUCT


def batch_on(device, stopwatch, dtype=torch.complex64):
    size, extent = 1 if device.type == "cpu" else 64, 8 if stopwatch.timed else 4
    return Batch(group=GROUPS["SU3"], lattice=(extent,) * 4, seed=0, size=size, dtype=dtype, device=device)


def thermalized(batch):
    chains = Chains.blank(batch)
    chains.randomize()
    for _ in range(100):
        chains.heatbath(BETA, 1)
    return chains


@contextmanager
def one_thread():
    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)


def test_heatbath(stopwatch, device, fast_backend):
    chains = thermalized(batch_on(device, stopwatch))
    work = "a heatbath sweep and 4 of overrelaxation"
    stopwatch.time(work, partial(chains.heatbath, BETA, 4), multiply_adds=5 * STAPLES * LINKS * chains.batch.size)
    assert abs(mean_plaquette(chains.links).mean() - 0.595) < 0.02


def test_symanzik_hmc(stopwatch, device, fast_backend):
    """The rival is the same action as a torch function of `wilson_line`, whose force comes from autograd."""
    loops, batch = SYMANZIK._loops_in(4), batch_on(device, stopwatch)

    def as_function(links, beta):
        lines = (lg.wilson_line(links, path_of(hops)).diagonal(0, -2, -1).real.mean(-1) for hops in loops.hops)
        deficits = ((1 - traces).flatten(1).sum(1, dtype=torch.float64) for traces in lines)
        return beta * sum(weight * each for weight, each in zip(loops.weights, deficits, strict=True))

    # SU(3)'s kernel is slow to compile.
    batch = batch if stopwatch.timed else replace(batch, group=GROUPS["U1"])
    ours, rival = Chains.blank(batch, SYMANZIK), Chains.blank(batch, as_function)
    for chains in ours, rival:
        chains.randomize()
    call, other = (partial(chains.hmc, 4.0, 0.01, 10, adjust=False) for chains in (ours, rival))
    call(), other()
    assert_agree([ours.links], [rival.links])
    stopwatch.time("10 leapfrog steps, Symanzik action", call)
    against(other, call, "Symanzik HMC, SU(3) on 8⁴, over the same action as a function", stopwatch)


@pytest.mark.parametrize("size", [2, 3])
def test_matmul_of_a_dagger(size, stopwatch, device, fast_backend):
    a, b = (torch.randn(2**16, size, size, dtype=torch.complex64, device=device) for _ in range(2))
    call = partial(lg.matmul, a, b.mH)
    assert_agree([call()], [torch.matmul(*in_double([a, b.mH]))])
    stopwatch.time(f"`matmul(a, b.mH)`, 2¹⁶ {size}×{size} matrices", call, moved=3 * a.nbytes)
    ratio = stopwatch.ratio(call, partial(lg.matmul, a, b))
    stopwatch.figure(f"`matmul(a, b.mH)` over `matmul(a, b)`, {size}×{size}", ratio, "{:.2f}×")


@pytest.mark.rival
@pytest.mark.parametrize("dtype", [torch.complex64, torch.complex128], ids=["single", "double"])
def test_against_yang_mills(dtype, stopwatch, device, tmp_path):
    """That code has double precision alone. Both runs include their start and one measurement."""
    batch, updates = replace(batch_on(device, stopwatch, dtype), lattice=(8,) * 4), 50

    def ours():
        chains = Chains.blank(batch)
        chains.load(torch.eye(3).expand(batch.shape))
        for _ in range(updates):
            chains.heatbath(BETA, 4)
        return mean_plaquette(chains.links).item()

    theirs, precision = peers.yang_mills(updates, 4, tmp_path), "single" if dtype == torch.complex64 else "double"
    with one_thread():
        assert abs(theirs() - ours()) < 0.008
        work = f"{updates} heatbath sweeps, each with 4 of overrelaxation, on one core in {precision} precision"
        against(theirs, ours, f"{work}, over yang-mills", stopwatch)
        stopwatch.time(work, ours)


@pytest.mark.rival
def test_against_milc(stopwatch, device):
    with peers.milc(steps=40, step_size=0.02) as trajectory, one_thread():
        chains = thermalized(replace(batch_on(device, stopwatch), lattice=(8,) * 4))
        call = partial(chains.hmc, BETA, 0.02, 40)
        assert any(call().accepted for _ in range(5))
        against(trajectory, call, "a leapfrog step on one core, over MILC", stopwatch)
        stopwatch.time("40 leapfrog steps on one core", call)


IN_DOUBLE = {
    "`wilson_force`": lambda links: lg.wilson_force(links, BETA, "SU3"),
    "a `stout` step": lambda links: lg.stout(links, 0.1, "SU3"),
    "a step of `gradient_flow`": lambda links: lg.gradient_flow(links, 0.02, "SU3"),
}


@pytest.mark.parametrize("extent", [8, 16])
@pytest.mark.parametrize("name", IN_DOUBLE)
def test_on_one_core_in_double_precision(name, extent, stopwatch):
    """Our side of the comparison with openQCD, which has no program that does this work alone."""
    if not stopwatch.timed:
        pytest.skip("the tests compile these")
    links = lg.group_exp(0.5 * normal(*[extent] * 4, 4, 8, dtype=torch.float64))
    assert_agree([IN_DOUBLE[name](links)], [on_reference(IN_DOUBLE[name], links)])
    with one_thread():
        stopwatch.time(f"{name}, {extent}⁴, on one core in double precision", partial(IN_DOUBLE[name], links))
