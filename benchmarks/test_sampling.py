"""The samplers' steps on 256 chains of 16×16, and a whole run. Each first checks its result."""

from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.chains import Batch, Network, Score, WilsonForce, chains_type
from tests.kernels.cases import assert_near

BETA = 18.0


def checked(update, group, device):
    """The update to time, once its first chains have followed the reference."""
    batch = Batch(group=group, lattice=(16, 16), seed=0, size=256, device=device)
    chains = chains_type(batch)(batch)
    with lg.use_backend("reference"):
        few = chains_type(batch)(replace(batch, size=2))
    for each in chains, few:
        each.randomize()
        update(each)
    assert_near(chains.links()[:2], few.links(), roundings=1000)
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
