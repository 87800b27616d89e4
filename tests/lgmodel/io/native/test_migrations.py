"""Pickles that the releases of formats 1 and 2 wrote open whole. Like their other files, they are never made again.

Each holds ensembles, models, results and settings. Under "seen" it has what that release read from them.
"""

import pickle
import subprocess
import sys
from dataclasses import asdict

import pytest
import torch

import lgkernels as lg
import lgmodel
from tests import FILES, ROOT


@pytest.fixture(params=[1, 2])
def file(request):
    return FILES / f"objects-v{request.param}.pickle"


@pytest.fixture(params=["as stored", "pickled again"])
def objects(request, file):
    found = pickle.loads(file.read_bytes())
    return found if request.param == "as stored" else pickle.loads(pickle.dumps(found))


def test_ensembles_have_their_links_and_settings_and_can_be_saved(objects, tmp_path):
    for name, facts in objects["seen"]["ensembles"].items():
        ensemble, schedule = objects["ensembles"][name], objects["seen"]["schedules"][name]
        for each in ensemble, ensemble[:], lgmodel.load(*ensemble.save(tmp_path / f"{name}.h5")):
            for key, wanted in facts.items():
                found = getattr(each, key)
                assert torch.equal(found, wanted) if isinstance(wanted, torch.Tensor) else found == wanted, (name, key)
            assert each.schedule is None if schedule is None else asdict(each.schedule).items() >= schedule.items()
            assert "W1x1" in each.measure() and each.group in repr(each)


def test_models_give_their_scores_and_sample(objects, tmp_path):
    links = lg.group_exp(torch.arange(36.0).sin().view(2, 3, 2, 3))
    schedule = lgmodel.Schedule(levels=3, steps_per_level=2)
    for name, (score, history) in objects["seen"]["models"].items():
        model = objects["models"][name]
        model.save(tmp_path / name)
        for each in model, lgmodel.load_model(tmp_path / name, network=getattr(model, "network", None)):
            torch.testing.assert_close(each(links, 0.3), score)
            assert each.history == history
        assert len(lgmodel.sample(group="SU2", beta=2, lattice=(2, 3), n=2, model=model, schedule=schedule)) == 2


def test_results_have_their_values(objects):
    for name, estimates in objects["seen"]["results"].items():
        results = objects["results"][name]
        assert list(results) == list(estimates) and all(key in str(results) for key in estimates)
        for key, (value, error, exact) in estimates.items():
            assert (results[key].value, results[key].exact) == pytest.approx((value, exact))
            # Errors from so few draws are now widened.
            assert 0.999 * error < results[key].error < 1.5 * error
    for name, (energy, t0) in objects["seen"]["flows"].items():
        flow = objects["flows"][name]
        assert torch.equal(flow.energy, energy) and flow.t0.value == pytest.approx(t0) and "t0" in str(flow)


def test_settings_are_what_they_were(objects):
    today = {"recipe": lgmodel.Recipe.paper(), "schedule": lgmodel.Schedule.paper(), "action": lg.LoopAction.symanzik()}
    assert objects["others"] == {name: today[name] for name in objects["others"]}


def test_a_pickle_opens_before_anything_is_imported(file):
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer)['ensembles']['hmc'])"
    run = subprocess.run([sys.executable, "-c", script], input=file.read_bytes(), capture_output=True, cwd=ROOT)
    assert run.stdout.startswith(b"Ensemble(U2, beta 1.5"), run.stderr
