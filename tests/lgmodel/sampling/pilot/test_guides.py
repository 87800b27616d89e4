"""Guided HMC is exact whatever the guide, and spares the action. MAALA ends with such trajectories."""

import math
from dataclasses import replace

import h5py
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.chains import GROUPS, Batch, Chains
from lgmodel.io.native import migrations
from lgmodel.sampling.run import defaults, store
from lgmodel.theory.theory import checked_theory
from tests.lgmodel.sampling.run.test_store import assert_same, stopped

THEORY = {"group": "SU2", "beta": 3, "lattice": (4, 4), "progress": False}
SQUARE, RECTANGLE = ([(0, length), (1, 1), (0, -length), (1, -1)] for length in (1, 2))


def sample(**options):
    return lgmodel.sample(**THEORY | {"n": 16, "seed": 0, "method": "hmc"} | options)


def opaque(links, beta):
    """Wilson's action, without a gradient."""
    assert not links.requires_grad
    return torch.from_numpy(lg.wilson_action(links, beta).numpy(force=True)).to(links.device)


def assert_exact(ensemble):
    exact = lgmodel.exact(group=ensemble.group, beta=ensemble.beta, lattice=ensemble.lattice)
    for name, estimate in ensemble.measure().items():
        assert abs(estimate.value - exact[name]) < 4 * estimate.error < 0.05


def force_at(beta):
    return lambda links: lg.wilson_force(links, beta, "SU2")


@pytest.mark.parametrize("guide", ["wilson", "su2-small", force_at(3)], ids=["wilson", "model", "function"])
def test_an_action_without_a_gradient_is_sampled_exactly(guide):
    ensemble = sample(action=opaque, guide=guide, n=64, draws=40)
    assert ensemble.acceptance > 0.7
    assert_exact(ensemble)


def test_a_wrong_guide_lowers_the_acceptance_and_leaves_the_values_right():
    settings = {"n": 64, "draws": 150, "schedule": lgmodel.HMCSchedule(trajectories=80, steps=4, step_size=0.2)}
    right, wrong = (sample(guide=force_at(beta), **settings) for beta in (3, 1.5))
    assert wrong.acceptance < 0.6 * right.acceptance
    assert_exact(wrong)


def test_the_pilot_shortens_the_trajectories_of_a_poor_guide():
    ensemble, fast = sample(guide=lambda links: 0 * force_at(1)(links)), lgmodel.HMCSchedule.fast("SU2", 3, (4, 4))
    assert ensemble.schedule.steps * ensemble.schedule.step_size < 0.3 * fast.steps * fast.step_size
    assert 0.3 < ensemble.acceptance < 0.6 and ensemble.schedule.trajectories > fast.trajectories


def test_the_charge_is_right_with_a_guide():
    assert_exact(sample(group="U2", beta=6, guide="wilson", n=64, draws=40))


def test_the_action_is_evaluated_once_a_trajectory():
    def counted(links, beta):
        calls.append(len(links))
        return opaque(links, beta)

    calls = []
    sample(action=counted, guide="wilson", n=5, schedule=lgmodel.HMCSchedule(trajectories=9, steps=7, step_size=0.1))
    # Every eighth is followed by a move of the centre.
    assert calls.count(5) == 1 + 9 + 1


def test_the_pilot_finds_an_actions_own_coefficients():
    action = lg.LoopAction([(SQUARE, (1.0, 0.2)), (RECTANGLE, -0.1)])
    ensemble = sample(action=lambda *x: action(*x), guide=lg.LoopAction([(SQUARE, (1, 1e-9)), (RECTANGLE, 0)]))
    assert ensemble._stored.settings.guide_couplings == pytest.approx([3, 0.6, -0.3], abs=2e-3)
    assert ensemble.acceptance > 0.85


@pytest.mark.filterwarnings("ignore:.* chains accepted no proposal")
def test_a_guide_fitted_to_the_forces_beats_wilsons():
    def action(links, beta):
        differentiated.append(len(links) * links.requires_grad)
        return lg.LoopAction([(SQUARE, 1.0), (RECTANGLE, 0.25)])(links, beta)

    differentiated, theory = [], {"beta": 2, "lattice": (8, 8), "action": action}
    recipe = replace(lgmodel.Recipe.guide(), configurations=40, steps=400, batch_size=4, learning_rate=0.02)
    model = lgmodel.train(**THEORY | theory, recipe=recipe, hidden=4, seed=0)
    assert sum(differentiated) < 50 and model.history[-1]["force_error"] < 0.05
    schedule = lgmodel.HMCSchedule(trajectories=20, steps=20, step_size=0.08, warmup=20)
    learned, wilson = (sample(**theory, guide=guide, schedule=schedule).acceptance for guide in (model, "wilson"))
    assert learned > wilson + 0.2


def test_a_guided_run_continues_without_a_second_pilot(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 0)
    settings = THEORY | {"action": opaque, "guide": "wilson", "method": "hmc", "draws": 3, "n": 5, "seed": 1}
    wanted, out = sample(**settings), tmp_path / "run.h5"
    stopped(30, **settings, out=out, batch_size=3)
    with monkeypatch.context() as patch:
        patch.delattr(defaults, "fitted")
        assert_same(sample(**settings, out=out), wanted)
    with h5py.File(out) as file:
        assert (file.attrs["format_version"], file.attrs["guide"]) == (3, "wilson")
    with pytest.raises(FileExistsError, match="guide wilson there"):
        sample(**settings | {"guide": force_at(3)}, out=out)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"guide": "wilson", "method": "maala"}, "takes no guide"),
        ({"guide": 3}, "guide is 3"),
        ({"guide": "wilsen"}, "no model file wilsen"),
        ({"guide": "u2-small"}, "trained for U2"),
        ({"guide": lambda links: links}, "must return algebra"),
        ({"guide": force_at(float("1e39"))}, "NaN or infinity"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input(options, named):
    with pytest.raises((ValueError, TypeError, FileNotFoundError), match=named):
        sample(**options)


@pytest.mark.parametrize("drift", ["force", "network"])
def test_maala_with_trajectories_and_draws_is_exact(drift):
    changes = {"metropolis_drift": drift, "leapfrog_steps": 6, "metropolis_step_size": 0.03, "steps_per_level": 10}
    schedule = replace(lgmodel.Schedule.fast("SU2", 3, (4, 4)), **changes)
    ensemble = sample(method="maala", schedule=schedule, n=64, draws=30, thin=2)
    assert ensemble.chain.tolist() == [k for k in range(64) for _ in range(30)]
    assert_exact(ensemble)


def test_maalas_first_draw_is_that_of_a_run_without_more():
    steps = []
    one, three = sample(method="maala"), sample(method="maala", draws=3, thin=2, callback=lambda k, *_: steps.append(k))
    # Several draws are each turned by the centre, which for SU(2) is a sign.
    assert torch.equal(lg.plaquettes(three.links[::3]), lg.plaquettes(one.links))
    assert len(steps) == one.schedule.levels + 4


def test_one_leapfrog_step_is_the_adjusted_langevin_step():
    first, second = (Chains.blank(Batch(group=GROUPS["SU2"], lattice=(4, 4), seed=0, size=32)) for _ in range(2))
    first.randomize(), second.randomize()
    assert torch.equal(first.metropolis(3, 0.2).accepted, second.hmc(3, math.sqrt(0.4), 1).accepted)
    torch.testing.assert_close(first.links, second.links)


@pytest.mark.parametrize("lattice", [(4, 4), (2, 2, 2)], ids=str)
def test_a_stored_run_with_single_steps_continues_under_the_same_changes_to_fast(lattice, tmp_path):
    physics, out = ("SU2", 2, lattice), tmp_path / "run.h5"
    theory = checked_theory(*physics, None, torch.complex64, torch.device("cpu"))
    then = replace(migrations.fast_schedule_of_format_1(theory), t_min=0.01)
    now = replace(lgmodel.Schedule.fast(*physics), t_min=0.01)
    settings = {"beta": 2, "lattice": lattice, "method": "maala", "out": out}
    sample(**settings, schedule=then, n=2)
    with h5py.File(out) as file:
        assert (
            file.attrs["format_version"] == (1 if len(lattice) == 2 else 3) and "leapfrog" not in file.attrs["schedule"]
        )
    assert now.leapfrog_steps > 1 and sample(**settings, schedule=now, n=3).schedule == then
    with pytest.raises(FileExistsError, match="leapfrog_steps"):
        sample(**settings, schedule=replace(then, leapfrog_steps=2), n=3)
    assert lgmodel.Schedule.paper().leapfrog_steps == 1
