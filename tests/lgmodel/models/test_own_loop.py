"""What a user's own training loop needs: `diffuse`, `Model.from_network` and `train`'s callback."""

import math

import pytest
import torch

import lgkernels as lg
import lgmodel
from tests.lgkernels.cases import assert_near


class ScaledForce(torch.nn.Module):
    def __init__(self, strength=2.0):
        super().__init__()
        self.strength = torch.nn.Parameter(torch.tensor(strength))

    def forward(self, links, t):
        return lg.wilson_force(links, self.strength / (1 + t), "U2")


def test_diffuse_gives_the_exact_loops_and_the_noise_that_it_used():
    links = lgmodel.sample(group="U2", beta=4, lattice=(6, 6), n=2000, method="heatbath", progress=False).links
    noisy, noise = lgmodel.diffuse(links, 0.1, "U2")
    assert_near(noisy, lg.group_exp(math.sqrt((25**0.2 - 1) / (2 * math.log(25))) * noise) @ links)
    found = lgmodel.Ensemble.from_links(noisy, chain=range(2000)).measure("W1x1,W2x2")
    exact = lgmodel.exact(group="U2", beta=4, lattice=(6, 6), t=0.1)
    assert all(abs(each.value - exact[name]) < 4 * each.error for name, each in found.items())


def test_diffuse_takes_a_time_for_each_lattice_and_a_generator():
    links, t = lg.layouts.random_links((2, 2), "SU2", batch=4, seed=0).unflatten(0, (2, 2)), torch.rand(2, 2)
    (noisy, noise), again = (lgmodel.diffuse(links, t, "SU2", generator=torch.Generator().manual_seed(1)) for _ in "ab")
    assert_near(noisy, lg.group_exp(lgmodel.noise_scale(t).view(2, 2, 1, 1, 1, 1) * noise) @ links)
    assert torch.equal(noisy, again[0]) and torch.equal(lgmodel.diffuse(links, 0, "SU2")[0], links)


@pytest.mark.parametrize(
    ("t", "group", "message"),
    [
        (1.5, "U2", "from 0 to 1"),
        (math.nan, "U2", "from 0 to 1"),
        (torch.ones(3), "U2", "t has shape"),
        (0.1, "SU3", "SU3"),
    ],
)
def test_diffuse_names_bad_input(t, group, message):
    with pytest.raises(ValueError, match=message):
        lgmodel.diffuse(lg.layouts.random_links((2, 2), "U2", batch=2, seed=0), t, group)


def test_a_model_from_a_network_samples_saves_and_follows_its_weights(tmp_path):
    network = ScaledForce(0.0)
    model = lgmodel.Model.from_network(network, group="U(2)", beta=2, dims=2)
    network.strength.data.fill_(2)
    model.save(tmp_path / "own.safetensors")
    loaded = lgmodel.load_model(tmp_path / "own.safetensors", network=ScaledForce(0.0))
    assert (loaded.group, loaded.beta, loaded.dims, loaded.network.strength.item()) == ("U2", 2, 2, 2)
    ensemble = lgmodel.sample(group="U2", beta=4, lattice=(4, 4), n=256, model=loaded, progress=False)
    assert all(abs(estimate.pull) < 4 for estimate in ensemble.measure().values())


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"network": ScaledForce}, "instance of torch.nn.Module"), ({"beta": 0}, "beta is 0"), ({"dims": 1}, "dims is 1")],
)
def test_from_network_names_bad_input(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lgmodel.Model.from_network(**{"network": ScaledForce(), "group": "U2", "beta": 2, "dims": 2} | changes)


def test_the_callback_hears_each_report_and_changes_nothing():
    def log(step, report):
        heard.append((step, dict(report)))
        report.clear()
        torch.rand(3)

    run, heard = (
        {"group": "U2", "beta": 2, "lattice": (4, 4), "hidden": 2, "steps": 6, "seed": 0, "progress": False},
        [],
    )
    model = lgmodel.train(**run, callback=log)
    assert heard == [(report["step"], report) for report in lgmodel.train(**run).history] and len(heard) == 6
    assert model.history == [report for _, report in heard]
    with pytest.raises(TypeError, match="callback is 1"):
        lgmodel.train(**run, callback=1)
