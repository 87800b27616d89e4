"""The Dirac operator and the parts of its solvers, and beside qcd_ml where that package is installed."""

import math
from functools import partial

import pytest
import torch

import lgkernels as lg
from benchmarks.fermions import KAPPA, hopping_term, iterations, noise_on, point_sources, quenched_links
from benchmarks.test_networks import training_step
from lgbench.agreement import assert_agree
from lgkernels.actions.determinant import exact_action

PRECISIONS = {"single": torch.complex64, "double": torch.complex128}
ONE_HOP = [[], *([(mu, steps)] for steps in (1, -1) for mu in range(4))]

every_precision = pytest.mark.parametrize("precision", PRECISIONS)


@pytest.fixture
def side(device):
    return 8 if device.type == "cpu" else 24


@pytest.fixture
def one_core():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


def in_a_row(call):
    """Ten calls, as a solver or a training loop makes them. A single one would find its data out of the cache."""
    return lambda: [call() is None for _ in range(10)]


def links_of(side, device, precision="double"):
    return quenched_links((side,) * 4, PRECISIONS[precision], device)


@every_precision
def test_the_hopping_term(precision, side, stopwatch, device, fast_backend):
    """`test_a_point_propagator` checks the result."""
    links, sites = links_of(side, device, precision), 100 * side**4 // 2
    work = f"100 hopping terms from the even sites to the odd, {side}⁴, {precision}"
    stopwatch.time(work, hopping_term(links, noise_on(links), 100), multiply_adds=8 * 2 * 36 * sites)


@pytest.mark.parametrize(("method", "csw"), [("cg", 0), ("bicgstab", 0), ("bicgstab", 1)])
def test_iterations(method, csw, side, stopwatch, device, fast_backend):
    links = links_of(side, device, "single")
    work = f"20 iterations of even-odd {'CG' if method == 'cg' else 'BiCGStab'}{' with clover' * csw}, {side}⁴, single"
    stopwatch.time(work, iterations(links, noise_on(links), method, 20, csw), multiply_adds=20 * 2 * 576 * side**4)


def test_a_point_propagator(side, stopwatch, device, fast_backend):
    sources = point_sources(links := links_of(side, device))
    found = stopwatch.time(
        f"a point propagator to 10⁻¹⁰, {side}⁴", lambda: lg.WilsonDirac(links, KAPPA).solve(sources, 1e-10)
    )
    with lg.use_backend("reference"):
        assert (lg.WilsonDirac(links, KAPPA)(found) - sources).norm() < 1e-10 * math.sqrt(12)


@pytest.mark.rival
def test_the_operator_beside_qcd_ml(stopwatch, device, one_core):
    psi = noise_on(links := links_of(8, device))
    theirs = pytest.importorskip("qcd_ml.qcd.dirac").dirac_wilson(links.movedim(4, 0).contiguous(), 0.1)
    ours = lg.WilsonDirac(links, mass=0.1, phases=(1, 1, 1, 1))
    work = "`WilsonDirac` on tensors, 8⁴, double, one core"
    assert_agree([stopwatch.time(work, partial(ours, psi))], [theirs(psi)])
    stopwatch.figure(
        f"{work}, over qcd_ml", stopwatch.ratio(*(in_a_row(partial(each, psi)) for each in (theirs, ours))), "{:.0f}×"
    )


@pytest.mark.rival
@pytest.mark.parametrize("channels", [1, 2, 4])
def test_a_preconditioner_beside_qcd_ml(channels, stopwatch, device, one_core):
    """Its one-hop layer. It names a path from the other end, and has the channels first."""
    links, _ = links_of(8, device), torch.manual_seed(0)
    psi, target = noise_on(links, 2, channels).movedim(1, -3).contiguous()
    layer = pytest.importorskip("qcd_ml.nn.ptc").v_PTC(channels, channels, ONE_HOP, links.movedim(4, 0).contiguous())
    gamma, paths = (
        torch.nn.Parameter(layer.weights.detach().transpose(0, 1).contiguous().clone()),
        [[(mu, -k) for mu, k in each] for each in ONE_HOP],
    )
    networks = {
        gamma: lambda psi: lg.hop(links, psi, paths, gamma, phases=(1, 1, 1, 1)),
        layer.weights: layer,
    }
    data = (psi, target), [each.movedim(-3, 0).contiguous() for each in (psi, target)]
    ours, theirs = (
        partial(training_step, network, torch.optim.Adam([weight], 1e-2), *fields)
        for (weight, network), fields in zip(networks.items(), data, strict=True)
    )
    # The later losses agree only if the gradients do.
    assert_agree(*([torch.stack([step() for _ in range(3)])] for step in (ours, theirs)))
    stopwatch.time(
        work := f"a training step of a one-hop layer of {channels}×{channels} channels, 8⁴, double, one core", ours
    )
    stopwatch.figure(f"{work}, over qcd_ml", stopwatch.ratio(in_a_row(theirs), in_a_row(ours)), "{:.1f}×")


def test_the_exact_determinant(stopwatch, device, fast_backend):
    """At a small κ, the determinant is nearly that of the diagonal."""
    links = lg.layouts.random_links((32, 32), "U1", batch=16, seed=0, device=device)
    found = stopwatch.time(
        "the exact determinant of 16 U(1) lattices, 32²", partial(exact_action, lg.TwoFlavours(0.05), links)
    )
    assert (found + 4 * 32**2 * math.log(10)).abs().max() < 0.05
