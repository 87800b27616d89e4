"""Files of format 2 keep their meaning. Like those of format 1, they are never made again."""

import json
import shutil

import pytest
import torch

import lgkernels as lg
import lgmodel
from tests import FILES
from tests.lgkernels.cases import assert_near

THEORY = {"group": "SU2", "beta": 1.5, "lattice": (2, 3), "seed": 1, "progress": False}
TRAINING = THEORY | {
    "hidden": 2,
    "steps": 20,
    "recipe": lgmodel.Recipe(objective="weights", batch_size=2, frequencies=3),
}
RUNS = {
    "weighted": {"method": "weighted-sde", "model": FILES / "model-v2.safetensors"},
    "guided": {"method": "hmc", "guide": "wilson", "action": "symanzik", "draws": 2},
    "trajectories": {"model": FILES / "model-v2.safetensors", "draws": 2},
}
SCHEDULES = {
    "weighted": lgmodel.WeightedSchedule(steps=6),
    "guided": lgmodel.HMCSchedule(trajectories=4, steps=3, step_size=0.1, warmup=1),
    "trajectories": lgmodel.Schedule(levels=5, steps_per_level=4, metropolis_fraction=0.6, leapfrog_steps=3),
}


class Scaled(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.beta = torch.nn.Parameter(torch.tensor(1.0))

    def forward(self, links, t):
        return self.beta * lg.wilson_force(links, 1, "SU2")


def sample(name, **options):
    return lgmodel.sample(**THEORY, **RUNS[name], schedule=SCHEDULES[name], n=2, **options)


def score_of(model):
    return model.cpu()(lg.group_exp(torch.arange(36.0).sin().view(2, 3, 2, 3)), 0.1).flatten()


def wanted(name):
    return torch.tensor(json.loads((FILES / "values-v2.json").read_text())[name])


@pytest.mark.parametrize("name", ["model", "own"])
def test_a_model(name):
    model = lgmodel.load_model(FILES / f"{name}-v2.safetensors", network=Scaled() if name == "own" else None)
    torch.testing.assert_close(score_of(model), wanted(name))


@pytest.mark.cpu
def test_a_checkpoint_continues(tmp_path):
    model = lgmodel.train(**TRAINING, checkpoint=shutil.copy(FILES / "training-v2.checkpoint", tmp_path))
    torch.testing.assert_close(score_of(model), wanted("model"), rtol=0, atol=1e-4)


def test_an_ensemble_with_weights():
    ensemble = lgmodel.load(FILES / "weighted-v2.h5")
    assert (ensemble.method, ensemble.schedule) == ("weighted-sde", SCHEDULES["weighted"])
    torch.testing.assert_close(ensemble.log_weights.float(), wanted("log_weights"))


@pytest.mark.parametrize("name", RUNS)
@pytest.mark.filterwarnings("ignore:the effective sample size is too low")
def test_an_unfinished_run_continues(name, tmp_path):
    shutil.copytree(FILES / f"{name}-v2.h5.unfinished", tmp_path / "run.h5.unfinished")
    steps, finished = [], lgmodel.load(FILES / f"{name}-v2.h5")
    ensemble = sample(name, out=tmp_path / "run.h5", callback=lambda step, *_: steps.append(step))
    assert len(steps) == 3 and (ensemble.schedule, ensemble.acceptance) == (finished.schedule, finished.acceptance)
    assert_near(ensemble.links, finished.links, ulp=300)
    torch.testing.assert_close(ensemble.log_weights, finished.log_weights, rtol=0, atol=1e-4)
