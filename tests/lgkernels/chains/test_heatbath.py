"""The heatbath and overrelaxation, and the sublattices that order them."""

from itertools import product

import numpy as np
import pytest
import torch

import lgkernels as lg
from lgkernels.chains import GROUPS, Batch, Chains
from lgkernels.geometry.sublattices import by_sublattice
from tests.lgkernels.cases import assert_near
from tests.marks import SINGLE, quick

WILSON, IWASAKI = lg.LoopAction.wilson(), lg.LoopAction.iwasaki()


def chains_of(group, lattice, size, action=WILSON, dtype=torch.complex128, first=0):
    chains = Chains.blank(
        Batch(group=GROUPS[group], lattice=lattice, seed=2**63 + 5, size=size, first=first, dtype=dtype), action
    )
    chains.randomize()
    return chains


def assert_follows_the_reference(group, lattice, size, action=WILSON):
    """Update by update, since a weak staple magnifies every rounding."""
    ours = chains_of(group, lattice, size, action, first=3)
    with lg.use_backend("reference"):
        reference = chains_of(group, lattice, size, action, first=3)
    for beta, overrelaxations in (1.0, 0), (8.0, 1):
        reference.load(ours.links)
        for chains in ours, reference:
            chains.heatbath(beta, overrelaxations)
        torch.testing.assert_close(ours.links, reference.links, rtol=0, atol=1e-7)


@quick(group=["U2", "SU3"])
@quick(group="SU2", fast_backend="cpu")
def test_heatbath_sweeps_follow_the_reference(group, fast_backend):
    assert_follows_the_reference(group, (2, 3), 3)


@pytest.mark.parametrize(
    ("lattice", "action"), [((32, 34), WILSON), ((9, 75), IWASAKI), ((4, 6, 4, 4), WILSON), ((3, 4, 5), IWASAKI)]
)
def test_heatbath_across_the_lanes_cuts(lattice, action):
    assert_follows_the_reference("U2", lattice, 2, action)


@quick(backend="cpu")
def test_overrelaxation_keeps_an_action_with_rectangles(backend):
    plain, relaxed = (chains_of("U2", (3, 4), 4, IWASAKI) for _ in range(2))
    plain.heatbath(1.0, 0)
    relaxed.heatbath(1.0, 1)
    assert (relaxed.links - plain.links).abs().mean() > 0.1
    assert_near(IWASAKI(relaxed.links, 1.0), IWASAKI(plain.links, 1.0))


def test_overrelaxation_keeps_the_action(group, dtype):
    plain, relaxed = (chains_of(group, (3, 4, 2), 8, dtype=dtype) for _ in range(2))
    plain.heatbath(3.0, 0)
    relaxed.heatbath(3.0, 5)
    assert (relaxed.links - plain.links).abs().mean() > 0.1
    assert_near(lg.wilson_action(relaxed.links, 1.0), lg.wilson_action(plain.links, 1.0))
    assert_near(lg.project(relaxed.links, group), relaxed.links)


@pytest.mark.parametrize("beta", [0.0, 0.1, 1.4, 1.6, 10.0, 1e4])
@pytest.mark.parametrize(("name", "power"), [("U1", 0), ("SU2", 2)])
@quick(name="SU2")
@quick(dtype=SINGLE)
def test_one_draw_has_the_exact_distribution(name, power, beta, dtype):
    """From unit links, the first link of the first sublattice has the weight exp(2β cos θ)."""
    chains = chains_of(name, (2, 2), 50_000, dtype=dtype)
    chains.load(torch.eye(int(name[-1])).expand(chains.batch.shape))
    chains.heatbath(beta)
    u = chains.links[:, 0, 0, 0].to(torch.complex128)
    x = lg.group_log(u, name)
    angles = (x.norm(dim=-1) / (2 if power else 1)).sort()[0].numpy()
    grid = np.linspace(0, np.pi, 200_001)
    cumulative = np.cumsum(np.sin(grid) ** power * np.exp(2 * beta * (np.cos(grid) - 1)))
    distance = np.abs(np.interp(angles, grid, cumulative / cumulative[-1]) - np.linspace(0, 1, len(angles))).max()
    # Kolmogorov's statistic exceeds this as rarely as a normal number does 4σ.
    assert distance * len(angles) ** 0.5 < 2.28
    axes = x / x.norm(dim=-1, keepdim=True).clamp(min=1e-30)
    for samples in (axes, axes**2 - 1 / 3) if power else (axes,):
        assert (samples.mean(0).abs() < 4 * samples.std(0) / len(samples) ** 0.5).all()


def test_a_heatbath_chain_depends_on_its_number_alone(threads):
    def links(size, first):
        chains = chains_of("U2", (26, 30), size, dtype=torch.complex64, first=first)
        chains.heatbath(3.0, 2)
        return chains.links

    threads(1)
    together = links(9, 0)
    threads(2)
    assert torch.equal(links(1, 6), together[6:7]) and torch.equal(links(9, 0), together)


@pytest.mark.parametrize("lattice", [(2, 2), (3, 7), (4, 5, 6), (3, 4, 3, 5)], ids=str)
def test_no_link_feels_another_of_its_sublattice(lattice):
    links = lg.layouts.random_links(lattice, "U1", seed=0, dtype=torch.complex128)
    for action in (WILSON, IWASAKI)[: min(lattice) - 1]:
        sublattices = by_sublattice(action._loops_in(len(lattice)).hops, lattice)
        assert sorted((mu, site) for mu, sites in sublattices for site in sites) == list(
            product(range(len(lattice)), range(np.prod(lattice)))
        )
        for mu, sites in sublattices:
            changed = links.clone()
            changed.flatten(0, -4)[sites, mu] *= 1j
            grads = (torch.func.grad(action)(u, 1.0).flatten(0, -4)[sites, mu] for u in (links, changed))
            assert_near(*grads)


def test_even_extents_need_two_sublattices_a_direction():
    assert len(by_sublattice(WILSON._loops_in(4).hops, (4, 6, 2, 8))) == 8
