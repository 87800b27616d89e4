"""Actions, models and seeds that differ are told apart, and torch's global modes change nothing."""

from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel
from tests.lgkernels.cases import unusual_torch

THEORY = {"group": "U2", "beta": 2, "lattice": (4, 4), "progress": False}
HMC = {"method": "hmc", "schedule": lgmodel.HMCSchedule(trajectories=3, steps=3, step_size=0.1)}
ORDERED = {"method": "hmc", "beta": 8, "lattice": (2, 2, 2), "schedule": replace(HMC["schedule"], warmup=3)}
MAALA = {"schedule": lgmodel.Schedule(levels=3, steps_per_level=2, metropolis_fraction=0)}


def sample(**options):
    return lgmodel.sample(**THEORY | {"n": 2, "seed": 1} | options)


def train(**options):
    return lgmodel.train(**THEORY | {"hidden": 2, "steps": 2, "seed": 1} | options)


def with_quartic(weight):
    """All have one name, and one curvature at unit links."""

    def action(links, beta):
        deficits = 1 - lg.plaquettes(links).diagonal(dim1=-2, dim2=-1).real.mean(-1).flatten(1)
        return beta * (deficits + weight * deficits**4).sum(1, dtype=torch.float64)

    return action


def test_a_changed_action_is_another_action(tmp_path):
    out, checkpoint = tmp_path / "run.h5", tmp_path / "checkpoint"
    first = sample(**HMC, action=with_quartic(0.01), out=out)
    again = sample(**HMC, action=with_quartic(0.01), out=out, callback=lambda *_: pytest.fail("it ran again"))
    assert torch.equal(again.links, first.links)
    with pytest.raises(FileExistsError, match="the action gives other values"):
        sample(**HMC, action=with_quartic(0.02), out=out)
    with pytest.raises(ValueError, match="different actions"):
        lgmodel.combine([first.measure(), sample(**HMC, action=with_quartic(0.02), seed=2).measure()])
    with pytest.raises(ValueError, match="the action gives other values"):
        train(action=with_quartic(0.02), data=first)
    train(action=with_quartic(0.01), data=first, checkpoint=checkpoint)
    with pytest.raises(FileExistsError, match="the action gives other values"):
        train(action=with_quartic(0.02), data=sample(**HMC, action=with_quartic(0.02)), checkpoint=checkpoint)


@pytest.mark.parametrize(
    "draw",
    [
        lambda seed: lg.layouts.random_links((2, 2), "U2", seed=seed),
        lambda seed: lg.layouts.random_elements((3,), "SU2", seed=seed),
        lambda seed: sample(**HMC, seed=seed).links,
        lambda seed: train(seed=seed).frequencies,
    ],
    ids=["random_links", "random_elements", "sample", "train"],
)
def test_every_bit_of_a_seed_counts(draw):
    first, *others = (draw(5 + more) for more in (0, 0, 2**32, 2**63))
    assert [torch.equal(first, other) for other in others] == [True, False, False]


def halve_by_hook(model):
    model.register_forward_hook(lambda module, inputs, score: score / 2)


def halve_by_layers_hook(model):
    model.second.register_forward_hook(lambda module, inputs, field: field / 2)


def halve_by_subclass(model):
    class Halved(lgmodel.Model):
        def forward(self, links, t):
            return super().forward(links, t) / 2

    model.__class__ = Halved


def halve_by_assignment(model):
    model.forward = lambda links, t: lgmodel.Model.forward(model, links, t) / 2


@pytest.mark.parametrize("halve", [halve_by_hook, halve_by_layers_hook, halve_by_subclass, halve_by_assignment])
def test_a_model_samples_as_the_user_changed_it(halve, tmp_path):
    changed, by_weights = lgmodel.load_model("u2-small"), lgmodel.load_model("u2-small")
    halve(changed)
    by_weights.second.weight.data /= 2
    wanted, plain = sample(**MAALA, model=by_weights).links, sample(**MAALA, out=tmp_path / "run.h5").links
    torch.testing.assert_close(sample(**MAALA, model=changed).links, wanted, rtol=0, atol=1e-4)
    assert (wanted.cpu() - plain).abs().max() > 1e-3
    with pytest.raises(FileExistsError, match="the model gives other values"):
        sample(**MAALA, model=changed, out=tmp_path / "run.h5")
    with pytest.warns(RuntimeWarning, match="not its hooks"):
        changed.save(tmp_path / "model.safetensors")


@pytest.mark.parametrize("run", [MAALA, HMC, HMC | {"action": with_quartic(0.01)}, ORDERED], ids=range(4))
def test_sampling_and_measuring_ignore_torchs_modes(run, tmp_path):
    wanted = sample(**run)
    with unusual_torch():
        ensemble = sample(**run, device=wanted.links.device, out=tmp_path / "run.h5")
        links, results = lgmodel.load(ensemble.save(tmp_path / "links.npy")[0]).links, ensemble.measure()
    assert torch.equal(links, wanted.links.cpu())
    assert results["W1x1"].value == pytest.approx(wanted.measure()["W1x1"].value, abs=1e-6)


@pytest.mark.cpu
def test_training_ignores_torchs_modes(tmp_path):
    links = lg.layouts.random_links((4, 4), "U2", seed=0)
    with unusual_torch():
        train(checkpoint=tmp_path / "checkpoint").save(tmp_path / "model.safetensors")
        score = lgmodel.load_model(tmp_path / "model.safetensors")(links, 0.1)
    assert torch.equal(score, train()(links, 0.1))
