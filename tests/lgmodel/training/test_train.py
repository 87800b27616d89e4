"""Training learns the score, from the seed alone."""

import json
import shutil
import subprocess
import sys
from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.training import loop
from lgmodel.training.trainer import Trainer
from tests import FILES, ROOT
from tests.marks import quick


def train(**options):
    return lgmodel.train(**{"group": "U2", "beta": 2, "lattice": (8, 8), "hidden": 4, "steps": 5, "seed": 0} | options)


def same_weights(model, other):
    return all(map(torch.equal, model.state_dict().values(), other.state_dict().values()))


@quick(group="U2")
def test_a_short_run_learns_most_of_the_force(group):
    model = train(group=group, steps=600)
    links = lgmodel.sample(group=group, beta=2, lattice=(6, 6), n=64, seed=1, method="hmc").links
    force = lg.wilson_force(links, 2, group)
    assert (model(links, 1e-3) - force).norm() < 0.25 * force.norm()


def test_the_seed_fixes_the_model_and_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    first, again, other = (train(seed=seed).second.weight for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "error"),
    [({"beta": 0}, ValueError), ({"hidden": 0}, ValueError), ({"steps": -1}, ValueError), ({"hidden": 1.5}, TypeError)],
)
def test_bad_input(options, error):
    with pytest.raises(error, match=next(iter(options))):
        train(**options)


def test_a_network_too_large_for_memory():
    with pytest.raises(MemoryError, match="GB of memory"):
        train(hidden=10_000)


def test_training_reports_its_progress(capsys):
    history = train(steps=200).history
    assert [report["step"] for report in history] == list(range(10, 201, 10))
    assert history[-1]["validation_loss"] < history[0]["validation_loss"]
    assert history[-1]["force_error"] < history[0]["force_error"] / 2
    assert f"{history[-1]['force_error']:.1%} from the force" in capsys.readouterr().err


@pytest.fixture(scope="module")
def ensemble():
    return lgmodel.sample(group="U2", beta=2, lattice=(8, 8), n=500, seed=0, method="hmc", device="cpu")


def test_own_data_in_memory_or_in_files(ensemble, tmp_path):
    model = train(data=ensemble, steps=600)
    assert model.history[-1]["force_error"] < 0.25
    for name in "links.h5", "links.npy":
        assert same_weights(train(data=ensemble.save(tmp_path / name)), train(data=ensemble))
    with pytest.raises(ValueError, match=r"beta 2\.0 there, and 3\.0 here"):
        train(data=ensemble, beta=3)


def test_data_from_the_device_and_from_a_file(ensemble, tmp_path):
    here, (file,) = lgmodel.sample(group="U2", beta=2, lattice=(8, 8), n=8, seed=1), ensemble.save(tmp_path / "0.h5")
    assert same_weights(train(data=[here, file]), train(data=[*here.save(tmp_path / "1.h5"), file]))


@pytest.mark.cpu
def test_data_from_two_devices_without_a_gpu():
    test = f"{__file__}::test_data_from_the_device_and_from_a_file"
    command = [sys.executable, "-m", "pytest", "-p", "tests.other_device", "-p", "no:benchmark", test]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


def test_every_setting_of_the_papers_recipe_matters():
    paper = replace(lgmodel.Recipe.paper(), configurations=80, batch_size=8)
    changes = {"batch_size": 4, "learning_rate": 1e-4, "decay": 1, "configurations": None, "t_min": 1e-2}
    changes |= {"time_points": 3, "loss_weight": 2, "paired_noise": True, "averaging": True}
    changes |= {"frequencies": 4, "noise_base": 5, "objective": "weights"}
    assert {"steps", *changes} == set(vars(paper))
    plain = train(recipe=paper, steps=24)
    for name, value in changes.items():
        assert not torch.equal(
            train(recipe=replace(paper, **{name: value}), steps=24).second.weight, plain.second.weight
        )


@pytest.mark.parametrize("network", [{"depth": 3}, {"kernel_size": 3}], ids=str)
@quick(network={"kernel_size": 3})
def test_deeper_and_wider_networks_learn_and_sample(network, tmp_path):
    train(**network, steps=1000).save(tmp_path / "model")
    model = lgmodel.load_model(tmp_path / "model")
    assert model.history[-1]["force_error"] < 0.25
    schedule = lgmodel.Schedule(levels=10, steps_per_level=20, step_size=0.05, metropolis_fraction=0.5, t_max=0.05)
    ensemble = lgmodel.sample(group="U2", beta=2, lattice=(4, 4), n=128, seed=0, model=model, schedule=schedule)
    assert not ensemble.measure().warnings
    sde = lgmodel.sample(group="U2", beta=2, lattice=(4, 4), n=64, seed=0, model=model, method="reverse-sde")
    assert abs(sde.measure()["W1x1"].value - 0.249) < 0.06


@pytest.mark.parametrize("own_data", [False, True])
@quick(own_data=True)
def test_resumed_training_gives_the_same_model(own_data, ensemble, tmp_path, monkeypatch):
    settings = {"steps": 50, "data": ensemble if own_data else None}
    wanted, advance, stops = train(**settings), Trainer.advance, [1, 16, 17, 41]

    def interrupted(trainer, links):
        if stops and trainer.step == stops[0]:
            raise KeyboardInterrupt(stops.pop(0))
        return advance(trainer, links)

    monkeypatch.setattr(loop, "SECONDS_PER_CHECKPOINT", 0)
    monkeypatch.setattr(Trainer, "advance", interrupted)
    while stops:
        with pytest.raises(KeyboardInterrupt):
            train(**settings, checkpoint=tmp_path / "checkpoint")
    resumed = train(**settings, checkpoint=tmp_path / "checkpoint", seed=None)
    assert same_weights(resumed, wanted)
    assert resumed.history == wanted.history
    with pytest.raises(FileExistsError, match="hidden 4 there, and 2 here"):
        train(**settings, hidden=2, checkpoint=tmp_path / "checkpoint")


def test_a_checkpoint_of_format_version_1_continues(tmp_path):
    """To where the code that wrote it got undisturbed. A new run would not do: its HMC magnifies any new rounding."""
    files = FILES
    checkpoint = shutil.copy(files / "training-v1.checkpoint", tmp_path)
    settings = {"group": "SU2", "lattice": (2, 3), "hidden": 1, "recipe": lgmodel.Recipe(batch_size=1, frequencies=2)}
    resumed = train(**settings, steps=20, seed=None, checkpoint=checkpoint)
    score = resumed(lg.layouts.random_links((2, 2), "SU2", seed=0), 0.1)
    wanted = torch.tensor(json.loads((files / "training-v1-score.json").read_text()))
    torch.testing.assert_close(score.flatten(), wanted, rtol=0, atol=1e-4)


def test_divergence_stops_and_keeps_finite_weights():
    with pytest.raises(lgmodel.TrainingDiverged, match="not finite at step") as stop:
        train(recipe=lgmodel.Recipe(learning_rate=1e12), steps=100)
    assert stop.value.model(lg.layouts.random_links((4, 4), "U2", seed=0), 0.1).isfinite().all()
