"""The samplers' steps, by default on 256 chains of 16×16, and a whole run. Each first checks its result."""

from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.chains import Batch, Network, Score, WilsonForce, chains_type
from tests.kernels.cases import assert_near

BETA = 18.0


def checked(update, group, device, lattice=(16, 16), size=256):
    """The update to time, once its first chain has followed the reference."""
    batch = Batch(group=group, lattice=lattice, seed=0, size=size, device=device)
    chains = chains_type(batch)(batch)
    with lg.use_backend("reference"):
        few = chains_type(batch)(replace(batch, size=1))
    for each in chains, few:
        each.randomize()
        update(each)
    assert_near(chains.links()[:1], few.links(), roundings=1000)
    return lambda: update(chains)


@pytest.mark.parametrize("name", ["u2-paper", "u2-small", "su2-paper", "su2-small"])
def test_langevin_step(measure, device, name):
    model = lgmodel.load_model(name).requires_grad_(False)
    score = Score(Network(model.first.weight, model.second.weight), model.embed(torch.tensor(0.01)), BETA / model.beta)
    measure(checked(lambda chains: chains.langevin(score, 5e-3), model.group, device))


def test_twenty_metropolis_steps(measure, device):
    measure(checked(lambda chains: chains.metropolis(WilsonForce(BETA), BETA, 1e-4, 20), "U2", device))


def test_twenty_leapfrog_steps(measure, device):
    measure(checked(lambda chains: chains.hmc(BETA, 0.02, 20), "U2", device))


def test_winding_sweep(measure, device):
    measure(checked(lambda chains: chains.wind(BETA), "U2", device))


def test_ten_thousand_configurations(benchmark):
    settings = {"group": "U2", "beta": BETA, "lattice": (16, 16), "seed": 0}
    lgmodel.sample(**settings, n=1)
    ensemble = benchmark.pedantic(lgmodel.sample, kwargs=settings | {"n": 10_000})
    assert not ensemble.measure().warnings


def test_trajectory_in_four_dimensions(measure, device):
    measure(checked(lambda chains: chains.hmc(2.3, 0.02, 10), "SU2", device, (8, 8, 8, 8), 4))


@pytest.mark.parametrize("update", ["hmc", "langevin"])
@pytest.mark.parametrize("extent", [4, 8, 16])
def test_the_same_sites_in_four_dimensions(benchmark, update, extent):
    model = lgmodel.load_model("su2-small-4d").requires_grad_(False)
    score = Score(Network(model.first.weight, model.second.weight), model.embed(torch.tensor(0.01)), 1.0)
    work = {"hmc": lambda chains: chains.hmc(2.3, 0.01, 4), "langevin": lambda chains: chains.langevin(score, 0.01)}
    benchmark.group = f"{update} on 131,072 sites"
    benchmark(checked(work[update], "SU2", torch.device("cpu"), (extent,) * 4, 2 * (16 // extent) ** 4))
