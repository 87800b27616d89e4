"""Dynamical quarks in `Chains`: their action against dense matrices, their force, and their trajectories."""

import copy
import gc
import math
import weakref

import pytest
import torch

import lgkernels as lg
from lgkernels.backends import solver
from lgkernels.chains import Integrator
from lgkernels.geometry.even_odd import even_sites
from tests.conftest import HAS_GPU
from tests.lgkernels.dense import dense_action, dense_dirac
from tests.marks import DOUBLE, EVERY_GROUP, SINGLE, matrix, quick, slow

WILSON = lg.LoopAction.wilson()
SCHWINGER = WILSON + lg.TwoFlavours(0.24)
NESTED = {"integrator": "omelyan", "substeps": (1, 2), "shifts": (0.4,)}
THEORIES = [
    *[(group, (4, 2), csw) for group in EVERY_GROUP for csw in (0, 1.2)],
    *[("U1", (3, 4), 1.2), ("SU2", (2, 2, 4), 0), ("U2", (2, 2, 2), 1.2), ("SU2", (2, 3, 2), 0)],
    *[("SU3", (2, 2, 2, 2), 0), ("SU3", (2, 2, 2, 2), 1.2), ("U1", (2, 4, 2, 2), 1.2)],
]


def chains_of(group, lattice, action, n=2, dtype=DOUBLE, **options):
    links = lg.layouts.random_links(lattice, group, batch=n, seed=0, dtype=dtype)
    return lg.Chains(links, group, **{"seed": 1, "action": action} | options)


def drawn(group, lattice, csw, backend, shifts=(0.3, 1.1)):
    """Links, their fresh pseudofermions and the action of those. Triton's interpreter needs few iterations."""
    is_slow = backend == "triton" and not HAS_GPU
    quarks = lg.TwoFlavours((0.02 if is_slow else 0.4) / len(lattice), csw)
    chains = chains_of(group, lattice, WILSON + quarks)
    (fermions,), links = chains._fermions, chains.links
    return links, fermions, fermions.refresh(links, chains.packed, shifts[:1] if is_slow else shifts)


@quick(group="U1", lattice=[(4, 2)], csw=1.2, backend=["reference", "cpu"])
@quick(group="SU3", lattice=[(2, 2, 2, 2)], backend="reference")
@matrix(
    "group lattice csw backend", [(*each, backend) for each in THEORIES for backend in ("reference", "cpu", "triton")]
)
def test_the_action_is_that_of_the_dense_matrix_and_the_force_is_its_slope(group, lattice, csw, backend):
    links, fermions, first = drawn(group, lattice, csw, backend)
    direction = torch.randn(*links.shape[:-2], lg.chains.GROUPS[group].dimension, dtype=torch.float64)

    def moved(size):
        with lg.use_backend("reference"):
            return lg.matmul(lg.group_exp(size * direction), links)

    def by_dense_matrices(links):
        d = dense_dirac(links, fermions.quarks.kappa, csw)
        even = torch.from_numpy(even_sites(lattice)).flatten().repeat_interleave(d.shape[-1] // math.prod(lattice))
        of_odd = d[:, ~even][..., ~even]
        m = d[:, even][..., even] - d[:, even][..., ~even] @ torch.linalg.solve(of_odd, d[:, ~even][..., even])
        total, unit = -2 * torch.linalg.slogdet(of_odd).logabsdet, torch.eye(m.shape[-1], dtype=DOUBLE)
        for shift, gap, field in fermions._factors:
            x = torch.linalg.solve(m + shift * unit, field.flatten(1)[:, even, None])
            total += (x if gap is None else (m + (shift + gap) * unit) @ x).abs().square().sum((1, 2))
        return total

    change = by_dense_matrices(moved(0.3)) - by_dense_matrices(links)
    torch.testing.assert_close(fermions.value(moved(0.3)) - first, change, rtol=0, atol=1e-7)
    slope = (by_dense_matrices(moved(1e-5)) - by_dense_matrices(moved(-1e-5))) / 2e-5
    force = sum(each(links) for each in fermions.forces())
    torch.testing.assert_close(-(force * direction).flatten(1).sum(1), slope, rtol=1e-6, atol=1e-7)


@quick(group="U1", csw=1.2)
@pytest.mark.parametrize("csw", [0, 1.2])
@pytest.mark.parametrize("group", EVERY_GROUP)
def test_hmc_samples_the_dense_determinant(group, csw):
    """Quenched links, weighted by the determinant, know nothing of pseudofermions."""
    lattice, kappa, beta = (2, 4), 0.22, 0.6 * lg.chains.GROUPS[group].size ** 2

    def observed(links):
        return torch.stack([lg.wilson_action(links, 1).double(), dense_action(links, kappa, csw)], 1)

    quenched = chains_of(group, lattice, WILSON, n=20_000, dtype=SINGLE)
    for _ in range(15):
        quenched.heatbath(beta, 1)
    values = observed(quenched.links)
    weights = (-values[:, 1:]).softmax(0)
    exact = (weights * values).sum(0)
    chains = chains_of(group, lattice, WILSON + lg.TwoFlavours(kappa, csw), n=2000, dtype=SINGLE, seed=2)
    for number in range(60):
        info = chains.hmc(beta, 0.4, 3 + number % 3, **NESTED)
    found = observed(chains.links)
    error = ((weights * (values - exact)).square().sum(0) + found.var(0) / len(found)).sqrt()
    assert ((found.mean(0) - exact).abs() < 4 * error).all()
    assert (values.mean(0) - exact)[1].abs() > 12 * error[1]
    ratios = info.log_ratio.exp()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / len(ratios) ** 0.5


@quick(group="U1")
@matrix("group lattice dtype bound", [("U1", (4, 4), SINGLE, 1e-4), ("SU3", (2, 2, 2, 4), DOUBLE, 1e-9)])
def test_a_trajectory_reverses(group, lattice, dtype, bound):
    chains = chains_of(group, lattice, WILSON + lg.TwoFlavours(0.4 / len(lattice), 1.2), dtype=dtype)
    (fermions,), links = chains._fermions, chains.links
    fermions.refresh(links, chains.packed, (0.4,))
    forces = [*fermions.forces(), lambda u: WILSON.force(u, 2.0, group)]
    start, integrator = torch.randn_like(forces[-1](links)), Integrator("omelyan", (1, 2))
    there, end = integrator.integrate(links, start, forces, 0.25, 4)
    back, momentum = integrator.integrate(there, -end, forces, 0.25, 4)
    assert (there - links).abs().max() > 0.5
    assert (back - links).abs().max() < bound and (momentum + start).abs().max() < bound


@pytest.mark.parametrize("options", [{}, {"integrator": "omelyan", "substeps": [2]}, NESTED], ids=str)
def test_the_error_of_the_energy_is_of_second_order(options):
    action = WILSON + lg.TwoFlavours(0.2, 1.2)
    errors = [
        chains_of("U1", (4, 4), action, n=8, dtype=SINGLE).hmc(2.0, 0.8 / k, k, **options).log_ratio for k in (3, 6)
    ]
    assert 3.3 < errors[0].norm() / errors[1].norm() < 5.5


def test_a_chain_is_the_same_in_any_batch_and_after_a_copy():
    def run(chains):
        chains.hmc(2.0, 0.3, 3, **NESTED)
        chains.wind(2.0)
        chains.metropolis(2.0, 0.01)
        return chains

    action = WILSON + lg.TwoFlavours(0.24, 1.2)
    many = chains_of("U1", (4, 4), action, n=19, dtype=SINGLE)
    one = lg.Chains(many.links[17:18], "U1", seed=1, action=action, first_chain=17)
    many.links = many.links
    assert torch.equal(run(many).links[17:18], run(one).links)
    with torch.inference_mode():
        twin = run(copy.deepcopy(one))
    assert torch.equal(run(twin).links, run(run(one)).links)


@slow
def test_single_precision_follows_the_reference():
    found = []
    for backend in "cpu", "reference":
        with lg.use_backend(backend):
            chains = chains_of("SU3", (2, 2, 2, 4), WILSON + lg.TwoFlavours(0.12, 1.0), dtype=SINGLE)
            found.append((chains.hmc(5.0, 0.2, 2, adjust=False, **NESTED).log_ratio, chains.links))
    torch.testing.assert_close(*found, rtol=0, atol=2e-3)


def test_two_terms_are_four_flavours():
    """Each term has noise of its own. With the same noise, the mean of e^(-ΔH) would not be 1."""
    chains = chains_of("U1", (2, 2), WILSON + lg.TwoFlavours(0.2, 1.2) + lg.TwoFlavours(0.2, 1.2), 4000, SINGLE)
    for _ in range(40):
        chains.hmc(0.0, 0.4, 4, integrator="omelyan")
    haar = dense_action(lg.layouts.random_links((2, 2), "U1", batch=40_000, seed=3), 0.2, 1.2)
    weights, found = (-2 * haar).softmax(0), dense_action(chains.links, 0.2, 1.2)
    exact = (weights * haar).sum()
    assert abs(found.mean() - exact) < 4 * ((weights * (haar - exact)).square().sum() + found.var() / 4000).sqrt()


@quick(group="U1")
@pytest.mark.parametrize(("group", "beta"), [("U1", 1.5), ("U2", 6.0), ("U3", 13.0)])
def test_winding_keeps_the_distribution_of_the_charge(group, beta):
    lattice, action = (4, 4), WILSON + lg.TwoFlavours(0.24, 1.2)
    quenched = chains_of(group, lattice, WILSON, n=20_000, dtype=SINGLE)
    for _ in range(20):
        quenched.heatbath(beta, 1)
        quenched.wind(beta)
    weights = (-dense_action(quenched.links, 0.24, 1.2)).softmax(0)
    squares = lg.topological_charge(quenched.links).double() ** 2
    exact = (weights * squares).sum()
    chains = lg.Chains(quenched.links[weights.multinomial(4000, True)], group, seed=2, action=action)
    assert sum(chains.wind(beta) for _ in range(10)).sum() > 1000
    found = lg.topological_charge(chains.links).double() ** 2
    error = ((weights * (squares - exact)).square().sum() + found.var() / len(found)).sqrt()
    assert abs(found.mean() - exact) < 4 * error < abs(squares.mean() - exact) / 3


@quick(group="U1")
@pytest.mark.parametrize("group", ["U1", "SU3"])
def test_a_centre_move_by_solves_finds_the_weights_of_the_sectors(group):
    """All chains share their links up to the centre, so the dense determinant of each sector gives its weight."""
    links = lg.group_exp(0.3 * torch.randn(1, 4, 4, 2, lg.chains.GROUPS[group].dimension))
    chains = lg.Chains(links.repeat(2000, 1, 1, 1, 1, 1), group, seed=1, action=WILSON + lg.TwoFlavours(0.2, 1.2))
    for _ in range(30):
        chains.turn_centre_along(2.0, 1)
    count = 64 if group == "U1" else 3
    phases = torch.exp(2j * math.pi * torch.arange(count) / count)
    sectors = links.repeat(count, 1, 1, 1, 1, 1)
    sectors[:, :, -1, 1] *= phases.view(-1, 1, 1, 1)
    exact = ((-dense_action(sectors, 0.2, 1.2)).softmax(0) * phases.real).sum()
    found = lg.trace(chains.links[:, 0, -1, 1] @ links[:, 0, -1, 1].mH).real / links.shape[-1]
    assert abs(found.mean() - exact) < 4 * found.std() / len(found) ** 0.5 < min(exact, 1 - exact) / 2


def test_weights_and_beta_reach_the_gauge_term_alone():
    action = WILSON + lg.TwoFlavours(0.2, 1.2)
    whole, halved = (
        chains_of("U1", (4, 4), each, dtype=SINGLE) for each in (action, action.weighted(torch.tensor(0.5)))
    )
    torch.testing.assert_close(halved.value(16.0), whole.value(1.0))
    torch.testing.assert_close(whole.value(3.0) - whole.value(0.0), WILSON(whole.links, 3.0).double())
    betas = torch.tensor([16.0, 16.0])
    torch.testing.assert_close(halved.hmc(betas, 0.2, 3).log_ratio, whole.hmc(1.0, 0.2, 3).log_ratio, rtol=0, atol=1e-3)


def test_a_failed_solve_names_its_chain_and_changes_nothing(monkeypatch):
    chains = chains_of("U1", (4, 4), WILSON + lg.TwoFlavours(0.2, 1.2), dtype=SINGLE, first_chain=5)
    before, solution, calls = chains.state_dict(), solver.Solver.solution, []

    def spoiled(self, *arguments):
        calls.append(1)
        self.source[1] *= math.nan if len(calls) == 4 else 1
        return solution(self, *arguments)

    monkeypatch.setattr(solver.Solver, "solution", spoiled)
    with pytest.raises(FloatingPointError, match="in chain 6, a solve reached the residual NaN"):
        chains.hmc(2.0, 0.2, 3)
    assert torch.equal(chains.state_dict()["links"], before["links"]) and chains.step == before["step"]
    assert chains.hmc(2.0, 0.05, 3).log_ratio.abs().max() < 0.2


def test_chains_free_their_fields_at_once():
    chains = chains_of("U1", (4, 4), WILSON + lg.TwoFlavours(0.2, 1.2), dtype=SINGLE)
    chains.hmc(2.0, 0.2, 1, **NESTED)
    links = weakref.ref(chains._fermions[0]._diracs[SINGLE]._dirac.links)
    gc.disable()
    try:
        del chains
        assert links() is None
    finally:
        gc.enable()


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda c: SCHWINGER(c.links, 2.0), TypeError, "only within lgkernels.Chains"),
        (lambda c: SCHWINGER.force(c.links, 2.0, "U1"), TypeError, "only within lgkernels.Chains"),
        (lambda c: c.heatbath(2.0), ValueError, "cannot serve fermions.*use hmc"),
        (lambda c: c.langevin(2.0, 0.01), ValueError, "use hmc"),
        (lambda c: c.hmc(2.0, 0.1, shifts=[0.5, 0.2]), ValueError, "rising positive"),
        (lambda c: c.hmc(2.0, 0.1, shifts=0.5), TypeError, "list of numbers"),
        (lambda c: c.hmc(2.0, 0.1, substeps=[1, 1]), ValueError, "only 2 separate forces"),
        (lambda c: c.hmc(2.0, 0.1, substeps=[0]), ValueError, "at least 1"),
        (lambda c: c.hmc(2.0, 0.1, integrator="euler"), ValueError, "'leapfrog' or 'omelyan'"),
        (lambda c: lg.Chains(c.links, "U1").hmc(2.0, 0.1, shifts=[0.5]), ValueError, "no pseudofermions"),
        (lambda c: setattr(c, "action", lg.TwoFlavours(0.2)), ValueError, "add a gauge term"),
        (lambda c: chains_of("U1", (2,) * 5, SCHWINGER), ValueError, "fermions need 2, 3 or 4"),
        (lambda c: lg.TwoFlavours(0), ValueError, "must be positive"),
        (lambda c: lg.TwoFlavours(0.1, math.nan), ValueError, "csw is nan"),
        (lambda c: lg.TwoFlavours(torch.tensor(0.1)), TypeError, "real number"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(chains_of("U1", (4, 4), SCHWINGER, dtype=SINGLE))
