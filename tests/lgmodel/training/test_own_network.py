"""The user's own network trains, is stored, and samples by every method."""

import sys

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.training import loop
from lgmodel.training.trainer import Trainer
from tests import ROOT
from tests.lgmodel.networks import Changed, Mine
from tests.lgmodel.sampling.run.test_store import torchrun
from tests.marks import slow

THEORY = {"group": "SU2", "beta": 2, "lattice": (4, 4), "progress": False}


def train(network, **options):
    return lgmodel.train(**THEORY | {"network": network, "steps": 3, "seed": 0} | options)


def same_weights(model, other):
    return all(torch.equal(x.cpu(), other.state_dict()[name].cpu()) for name, x in model.state_dict().items())


@pytest.fixture(scope="module")
def model():
    torch.manual_seed(0)
    return train(Mine(), steps=300, recipe=lgmodel.Recipe(objective="weights", learning_rate=0.03))


def test_it_learns(model):
    assert isinstance(model, lgmodel.Model)
    # It begins as a quarter of the force.
    assert model.history[-1]["force_error"] < 0.75 / 2


@pytest.mark.parametrize("method", ["maala", "weighted-sde", "hmc"])
def test_every_exact_method_gives_exact_values(method, model):
    given = {"guide": model, "schedule": lgmodel.HMCSchedule(trajectories=30, steps=4, step_size=0.3, warmup=10)}
    ensemble = lgmodel.sample(**THEORY, n=128, seed=0, method=method, **given if method == "hmc" else {"model": model})
    assert all(abs(estimate.pull) < 4 for estimate in ensemble.measure().values())


def test_chains_that_a_guide_leaves_at_their_hot_start_get_a_warning(model):
    schedule = lgmodel.HMCSchedule(trajectories=30, steps=4, step_size=0.3)
    with pytest.warns(RuntimeWarning, match="accepted no proposal"):
        lgmodel.sample(**THEORY, n=128, seed=0, method="hmc", guide=model, schedule=schedule)


def test_the_reverse_sde_takes_it_in_the_other_precision(model):
    settings = {"method": "reverse-sde", "schedule": lgmodel.ReverseSDESchedule(steps=60, t_max=0.5, t_min=0.01)}
    ensemble = lgmodel.sample(**THEORY, **settings, n=64, seed=0, model=model, dtype=torch.complex128)
    plaquette = ensemble.measure()["W1x1"]
    assert abs(plaquette.value - plaquette.exact) < 0.1


def test_a_file_holds_its_weights_and_no_code(model, tmp_path):
    model.save(path := tmp_path / "mine.safetensors")
    loaded = lgmodel.load_model(path, network=(network := Mine()))
    assert same_weights(loaded, model) and loaded.network is network
    assert (loaded.group, loaded.beta, loaded.history) == ("SU2", 2, model.history)
    assert b"tests.lgmodel" not in path.read_bytes()
    with pytest.raises(ValueError, match=r"only the weights of a Mine.*network=Mine"):
        lgmodel.load_model(path)
    strength = (wider := Mine(channels=4)).strength.item()
    with pytest.raises(ValueError, match=r"first\.weight \(3, 3, 11\) there, and \(4, 3, 11\) here"):
        lgmodel.load_model(path, network=wider)
    assert wider.strength.item() == strength
    with pytest.raises(ValueError, match="built-in network"):
        lgmodel.load_model("su2-small", network=Mine())


@pytest.mark.parametrize("objective", ["denoising", "weights", "force"])
def test_resumed_training_gives_the_same_network(objective, tmp_path, monkeypatch):
    def run(seed, **options):
        torch.manual_seed(seed)
        return train(Mine(), steps=24, recipe=recipe, **options)

    def interrupted(trainer, *batch):
        if trainer.step == 17:
            raise KeyboardInterrupt
        return advance(trainer, *batch)

    recipe = lgmodel.Recipe(objective=objective, batch_size=2, configurations=8 if objective == "force" else None)
    wanted, advance, checkpoint = run(0), Trainer.advance, tmp_path / "checkpoint"
    monkeypatch.setattr(loop, "SECONDS_PER_CHECKPOINT", 0)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Trainer, "advance", interrupted)
        run(0, checkpoint=checkpoint)
    assert same_weights(run(1, checkpoint=checkpoint), wanted)
    with pytest.raises(FileExistsError, match="another training"):
        train(Mine(channels=4), steps=24, recipe=recipe, checkpoint=checkpoint)


ON_TWO_RANKS = """
import os, sys, torch
sys.path.insert(0, sys.argv[2])
import lgmodel
from tests.lgmodel.networks import Mine
torch.manual_seed(rank := int(os.environ["RANK"]))
settings = dict(group="SU2", beta=2, lattice=(4, 4), seed=0, device="cpu", distributed=True)
model = lgmodel.train(**settings, network=Mine(), steps=3)
model.save(f"{sys.argv[1]}/{rank}")
lgmodel.sample(**settings, n=5, method="weighted-sde", model="su2-small").save(f"{sys.argv[1]}/{rank}.h5")
"""


@pytest.mark.cpu
@pytest.mark.skipif(sys.platform != "linux", reason="torchrun")
@pytest.mark.filterwarnings("ignore:the effective sample size")
@slow
def test_two_ranks_share_the_first_ones_weights_and_their_draws(tmp_path):
    (tmp_path / "script.py").write_text(ON_TWO_RANKS)
    run = torchrun(tmp_path / "script.py", tmp_path, ROOT)
    assert run.returncode == 0, run.stderr
    first, second = (lgmodel.load_model(tmp_path / rank, network=Mine()) for rank in "01")
    assert same_weights(first, second)
    torch.manual_seed(0)
    links = lg.layouts.random_links((4, 4), "SU2", seed=0)
    torch.testing.assert_close(first(links, 0.1), train(Mine())(links, 0.1), rtol=0, atol=1e-4)
    alone = lgmodel.sample(**THEORY, n=5, seed=0, method="weighted-sde", model="su2-small")
    assert torch.equal(lgmodel.load(tmp_path / "1.h5").log_weights, alone.log_weights)


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda score, _: score[..., :2], r"shape \(3, 4, 4, 2, 2\).*\(3, 4, 4, 2, 3\)"),
        (lambda score, _: score + 0j, "complex64"),
        (lambda score, _: (score,), "returns tuple"),
        (lambda score, _: score * float("nan"), "NaN"),
    ],
    ids=["shape", "complex", "tuple", "nan"],
)
def test_a_wrong_output_is_refused_before_the_run(change, named, tmp_path):
    with pytest.raises(ValueError, match=named):
        train(Changed(change))
    model = train(Changed(lambda score, _: score))
    model.network.change = change
    with pytest.raises(ValueError, match=named):
        lgmodel.sample(**THEORY, n=1, model=model, out=tmp_path / "run.h5")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("network", "options", "named"),
    [(Mine, {}, "instance"), (torch.nn.Identity(), {}, "no parameter"), (Mine(), {"hidden": 4}, "built-in")],
    ids=["class", "empty", "hidden"],
)
def test_bad_input(network, options, named):
    with pytest.raises((TypeError, ValueError), match=named):
        train(network, **options)


def test_one_that_is_not_equivariant_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="Changed is not gauge equivariant"):
        train(Changed(lambda score, links: score + links[..., 0, :1].real))


@pytest.mark.parametrize("method", ["weighted-sde", "hmc"])
def test_nan_within_a_run_leaves_the_results_exact(method):
    def failing(score, links):
        is_smooth = lg.wilson_action(links, 1 / 8) < 0.5
        failures.append(is_smooth.sum().item())
        return score * torch.where(is_smooth, float("nan"), 1).view(-1, 1, 1, 1, 1)

    model, failures = train(Changed(lambda score, _: score)), []
    model.network.change = failing
    given = {"guide": model, "schedule": lgmodel.HMCSchedule(trajectories=60, steps=2, step_size=0.25)}
    settings = (
        THEORY | {"beta": 1.2, "lattice": (2, 4), "method": method} | (given if method == "hmc" else {"model": model})
    )
    with pytest.warns(RuntimeWarning, match="count as no drift"):
        results = lgmodel.sample(**settings, n=256 if method == "hmc" else 4000, seed=0).measure()
    assert sum(failures) > 100
    assert all(abs(estimate.pull) < 4 for estimate in results.values())


def test_dropout_is_off_while_it_samples():
    model = train(Changed(lambda score, _: score))
    model.network.change = lambda score, _: torch.nn.functional.dropout(score, training=model.network.training)
    settings = {"n": 2, "seed": 0, "model": model.train(), "method": "reverse-sde"}
    first, again = (lgmodel.sample(**THEORY, **settings, schedule=lgmodel.ReverseSDESchedule(steps=3)) for _ in "ab")
    assert torch.equal(first.links, again.links) and model.network.training
