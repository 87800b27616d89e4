"""Chains with a β for each, with link weights and with regions: against the reference, and against exact values."""

from itertools import product

import numpy as np
import pytest
import torch

import lgkernels as lg
from tests.lgkernels.cases import POLYNOMIAL, assert_near, random_score, size_of
from tests.marks import DOUBLE, EVERY_GROUP, SINGLE, in_turn, matrix, quick

WILSON, IWASAKI = lg.LoopAction.wilson(), lg.LoopAction.iwasaki()


def uniform(*shape, low, high, seed=0):
    return low + (high - low) * torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def hot_chains(group, lattice, n, action=None, dtype=DOUBLE, **settings):
    links = lg.layouts.random_links(lattice, group, batch=n, seed=1, dtype=dtype)
    return lg.Chains(links, group, **{"seed": 3, "action": action} | settings)


def assert_follows_the_reference(group, lattice, n, loops, dtype, with_score=False):
    """Update by update, since a weak staple magnifies every rounding."""
    weights = uniform(n, *lattice, len(lattice), low=-0.3, high=1.5)
    beta, region = uniform(n, low=1, high=3), uniform(n, *lattice, low=0, high=1, seed=1) < 0.4
    updates = [
        lambda chains: chains.langevin(beta, 0.02, 2),
        lambda chains: chains.metropolis(beta, 0.02).log_ratio,
        lambda chains: chains.hmc(beta, 0.1, 2).log_ratio,
    ]
    if with_score:
        score = random_score(len(lattice), 2)
        updates += [lambda chains: chains.hmc(beta, 0.01, 2, score).log_ratio]
    if loops is not POLYNOMIAL:
        updates += [lambda chains: chains.heatbath(beta, 1), lambda chains: chains.heatbath(2.0, 0, region)]
    ours = hot_chains(group, lattice, n, loops.weighted(weights), dtype)
    with lg.use_backend("reference"):
        reference = hot_chains(group, lattice, n, loops.weighted(weights), dtype)
    tolerance = 1e-7 if dtype == DOUBLE else 2e-3
    for update in updates:
        reference.links = ours.links
        torch.testing.assert_close(update(ours), update(reference), rtol=0, atol=tolerance)
        torch.testing.assert_close(ours.links, reference.links, rtol=0, atol=tolerance)


@matrix(
    "group dtype fast_backend",
    [
        *product(EVERY_GROUP, [DOUBLE], ["cpu"]),
        ("SU3", SINGLE, "cpu"),
        *in_turn(EVERY_GROUP, [DOUBLE, SINGLE], ["triton"]),
    ],
)
@quick(group="U2")
def test_every_update_follows_the_reference(group, dtype, fast_backend):
    assert_follows_the_reference(group, (2, 3), 3 if fast_backend == "triton" else 19, WILSON, dtype, group == "U2")


@pytest.mark.parametrize(
    ("lattice", "loops"),
    [((32, 34), WILSON), ((9, 75), IWASAKI), ((32, 34), POLYNOMIAL), ((4, 6, 4, 4), WILSON)],
    ids=["2D", "rectangles", "powers", "4D"],
)
@quick(lattice=(32, 34), loops=WILSON)
def test_weights_and_regions_across_the_lanes_cuts(lattice, loops):
    assert_follows_the_reference("U2", lattice, 2, loops, DOUBLE)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@pytest.mark.parametrize("loops", [IWASAKI, POLYNOMIAL], ids=["rectangles", "powers"])
@quick(loops=IWASAKI)
def test_a_launch_for_each_instruction(loops, backend, monkeypatch):
    monkeypatch.setattr("lgkernels.backends.triton.samplers.small.MOST_SITES", 0)
    assert_follows_the_reference("U1", (3, 4), 2, loops, DOUBLE)


@quick(backend=["reference", "cpu"])
def test_a_chain_with_its_own_beta_is_the_one_that_runs_alone(backend):
    def history(chains, beta):
        chains.heatbath(beta, 1)
        chains.langevin(beta, 0.05)
        ratios = chains.metropolis(beta, 0.05).log_ratio, chains.hmc(beta, 0.2, 2).log_ratio, chains.value(beta)
        return torch.stack(ratios, 1), chains.links

    together = hot_chains("U2", (2, 3), 3)
    start, betas = together.links, [0.0, 2.0, 5.0]
    ratios, links = history(together, torch.tensor(betas))
    for k, beta in enumerate(betas):
        alone = history(lg.Chains(start[k : k + 1], "U2", seed=3, first_chain=k), beta)
        torch.testing.assert_close(alone, (ratios[k : k + 1], links[k : k + 1]))


@quick(backend=["reference", "cpu"])
def test_only_the_region_changes(backend):
    chains, region = hot_chains("U2", (3, 4), 2), torch.arange(12).view(3, 4) % 5 == 0
    before = chains.links
    chains.heatbath(2.0, 1, region)
    has_changed = (chains.links - before).abs().amax((-1, -2)) > 1e-9
    assert torch.equal(has_changed, region[..., None].expand(2, 3, 4, 2))


def single_plaquette(group, betas):
    """⟨Re Tr P / N⟩ with the weight exp(β Re Tr P / N), by Weyl's integral over the eigenvalues."""
    size, is_special = size_of(group), group[0] == "S"
    angles = np.meshgrid(*[np.arange(32) * np.pi / 16] * (size - is_special))
    eigenvalues = np.exp(1j * np.stack([*angles, -sum(angles)][:size]).reshape(size, -1))
    measure = np.prod([abs(eigenvalues[i] - eigenvalues[j]) ** 2 for i in range(size) for j in range(i)], 0)
    trace = eigenvalues.real.mean(0)
    distinct, which = betas.unique(return_inverse=True)
    density = measure * np.exp(distinct.numpy()[:, None] * trace)
    return torch.from_numpy(density @ trace / density.sum(-1))[which]


def plaquette_weights(weights):
    along_x, along_t = weights.unbind(-1)
    return along_x * along_t.roll(-1, -2) * along_x.roll(-1, -1) * along_t


def assert_exact(chains, group, betas):
    """Each plaquette, and then their mean. `betas` are the plaquettes' couplings, `[chains or 1, *lattice]`."""
    seen = lg.trace(lg.plaquettes(chains.links)).real[..., 0].double() / size_of(group)
    deviations = (seen - single_plaquette(group, betas)).flatten(1)
    for samples, most in (deviations, 4.5), (deviations.mean(1), 4):
        assert (samples.mean(0).abs() < most * samples.std(0) / len(samples) ** 0.5).all()


def without_weights(links):
    """A poor drift, which the Metropolis test must correct."""
    return lg.wilson_force(links, 1.0, {1: "U1", 2: "U2"}[links.shape[-1]])


UPDATES = {
    "heatbath": (10, lambda chains, beta: chains.heatbath(beta, 1)),
    "hmc": (60, lambda chains, beta: chains.hmc(beta, 0.15, 5)),
    "metropolis": (800, lambda chains, beta: chains.metropolis(beta, 0.03)),
    # Its bias is a tenth of the error.
    "langevin": (1, lambda chains, beta: chains.langevin(beta, 0.001, 6000)),
    "drift": (150, lambda chains, beta: chains.hmc(beta, 0.05, 3, without_weights)),
}


@pytest.mark.cpu
@matrix("group update", [*product(EVERY_GROUP, ["heatbath", "hmc", "metropolis", "langevin"]), ("U1", "drift")])
@pytest.mark.parametrize("boundary", ["random", "open"])
@quick(group="U2", update=["heatbath", "hmc"])
def test_every_update_gives_the_exact_values(group, update, boundary):
    """Plaquettes are independent on this torus to 10⁻⁴, and with an open boundary even on the smallest lattice."""
    if boundary == "random":
        lattice, beta = (4, 5), 0.8
        weights = uniform(*lattice, 2, low=0.6, high=1.3)
    else:
        lattice, beta = (2, 2), 2.0
        weights = torch.ones(*lattice, 2, dtype=torch.float64)
        weights[:, -1, 1] = 0
    betas = beta * size_of(group) ** 2 * torch.tensor([1.0, 0.7], dtype=torch.float64).repeat(1000)
    chains = hot_chains(group, lattice, len(betas), WILSON.weighted(weights), SINGLE)
    count, step = UPDATES[update]
    for _ in range(count):
        step(chains, betas)
    assert_exact(chains, group, betas[:, None, None] * plaquette_weights(weights))


@pytest.mark.cpu
def test_winding_with_weights_and_a_beta_for_each_keeps_the_exact_values():
    weights, betas = uniform(4, 5, 2, low=0.6, high=1.3), torch.tensor([3.0, 2.0], dtype=torch.float64).repeat(1000)
    chains = hot_chains("U2", (4, 5), len(betas), WILSON.weighted(weights), SINGLE)
    for _ in range(10):
        chains.heatbath(betas, 1)
    assert sum(chains.wind(betas) for _ in range(10)).double().mean() > 2
    assert_exact(chains, "U2", betas[:, None, None] * plaquette_weights(weights))


@quick(backend=["reference", "cpu"])
def test_a_weighted_test_is_that_of_the_ops(backend):
    """A sum is not fused, so its trajectory takes force and value from the ops."""
    weights, beta = uniform(2, 3, 2, low=0, high=1.5), torch.tensor([1.0, 2.0])
    half = lg.LoopAction([(path, 0.5) for path, _ in WILSON.terms]).weighted(weights)
    fused, by_ops = (hot_chains("U2", (2, 3), 2, action) for action in (WILSON.weighted(weights), half + half))
    assert_near(fused.hmc(beta, 0.3, 3).log_ratio, by_ops.hmc(beta, 0.3, 3).log_ratio, ulp=10_000)
    assert_near(fused.links, by_ops.links)
