"""The reverse SDE, stochastic quantization, and chains that keep many draws."""

import math
from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.analysis.observables.choice import built_in
from lgmodel.analysis.observables.series import observe
from lgmodel.models.diffusion import noise_scale, noised
from tests.lgkernels.cases import generators, normal
from tests.marks import quick


@pytest.mark.parametrize("t", [0.01, 0.1, 0.3])
@quick(group=["U2", "SU2"])
@quick(group="SU3", t=0.1)
def test_the_analytic_forward_process(t, group):
    theory = {"group": group, "beta": 6, "lattice": (8, 8)}
    links = lgmodel.sample(**theory, n=64, draws=128, thin=3, seed=0, method="hmc").links.cpu()
    noise = normal(*links.shape[:-2], len(generators(group)), dtype=torch.float32)
    exact = lgmodel.exact(**theory, t=t)
    series = observe([noised(links, noise_scale(torch.full((len(links),), t)), noise)], map(built_in, exact))
    for name, value in exact.items():
        means = (series["Q"] ** 2 / 64 if name == "chi_top" else series[name]).reshape(64, -1).mean(1)
        assert abs(means.mean() - value) < 4 * means.std(ddof=1) / 8, name


def test_the_ends_of_the_forward_process():
    theory = {"group": "U2", "beta": 2, "lattice": (16, 16)}
    start, early, end = (lgmodel.exact(**theory, t=t) for t in (0, 1e-9, 1))
    assert all(early[name] == pytest.approx(start[name], abs=1e-6) for name in early)
    assert (end["W1x1"], end["chi_top"]) == pytest.approx((0, 1 / 12), abs=1e-12)


@pytest.mark.parametrize(
    "name", ["u2-small", "su2-small", "u2-paper", "su2-paper", "u1-small", "su3-small", "u3-small"]
)
@quick(name="su2-small")
def test_the_reverse_sde_follows_the_forward_process(name):
    model, seen = lgmodel.load_model(name), {}
    theory = {"group": model.group, "beta": model.beta, "lattice": (16, 16)}

    def record(step, t, links):
        if step % 20 == 19:
            seen[t] = 1 - lg.wilson_action(links, 1 / 256).mean().item()

    lgmodel.sample(**theory, n=256, batch_size=256, seed=0, method="reverse-sde", model=model, callback=record)
    deviations = {t: abs(plaquette - lgmodel.exact(**theory, t=t)["W1x1"]) for t, plaquette in seen.items()}
    on_the_way, at_the_end = (0.01, 0.008) if model.group == "U2" else (0.03, 0.015)
    assert max(deviations.values()) < on_the_way
    assert deviations[0] < at_the_end


def test_langevin_agrees_with_exact_values(group):
    assert not lgmodel.sample(group=group, beta=6, lattice=(6, 6), n=256, seed=0, method="langevin").measure().warnings


def test_a_coarse_langevin_step_raises_the_alarm():
    schedule = lgmodel.LangevinSchedule(steps=200, step_size=0.1)
    ensemble = lgmodel.sample(group="SU2", beta=6, lattice=(6, 6), n=256, seed=0, method="langevin", schedule=schedule)
    assert "lower the schedule's step_size" in str(ensemble.measure())


@pytest.mark.parametrize(
    ("method", "schedule", "length"),
    [
        ("hmc", lgmodel.HMCSchedule(trajectories=3, steps=4, step_size=0.1), "trajectories"),
        ("heatbath", lgmodel.HeatbathSchedule(sweeps=3), "sweeps"),
        ("langevin", lgmodel.LangevinSchedule(steps=3, step_size=0.01, interval=4, winding=True), "steps"),
    ],
)
def test_a_draw_is_the_end_of_a_longer_chain(method, schedule, length):
    settings = {"group": "U2", "beta": 2, "lattice": (4, 4), "n": 2, "seed": 0, "method": method}
    ensemble = lgmodel.sample(**settings, schedule=schedule, draws=3, thin=5)
    assert ensemble.chain.tolist() == [0, 0, 0, 1, 1, 1]
    for draw in range(3):
        longer = lgmodel.sample(**settings, schedule=replace(schedule, **{length: 3 + 5 * draw}))
        # All but the last slices, which the centre's turn of each draw changes.
        assert torch.equal(ensemble.links[draw::3, :-1, :-1], longer.links[:, :-1, :-1])


@pytest.mark.parametrize(("n", "draws"), [(1, 6000), (4, 1500), (64, 100)])
@quick(n=[4, 64])
def test_correlated_draws_get_larger_errors_and_agree_with_exact_values(n, draws):
    ensemble = lgmodel.sample(group="U2", beta=10, lattice=(8, 8), n=n, draws=draws, seed=0, method="hmc")
    results, squares = ensemble.measure(), lg.topological_charge(ensemble.links).double() ** 2 / 64
    assert not results.warnings
    assert results["chi_top"].error > 1.3 * squares.std() / math.sqrt(len(ensemble))


def test_the_reverse_sde_keeps_one_draw():
    with pytest.raises(ValueError, match="one configuration per chain"):
        lgmodel.sample(group="U2", beta=2, lattice=(4, 4), n=2, draws=2, method="reverse-sde")


@pytest.mark.parametrize("options", [{"beta": 2.5}, {"action": "symanzik"}], ids=["beta", "action"])
def test_the_reverse_sde_samples_only_what_its_model_was_trained_on(options):
    with pytest.raises(ValueError, match=r"trained on, the action wilson at beta 2,.*weighted-sde"):
        lgmodel.sample(**{"group": "U2", "beta": 2, "lattice": (4, 4), "n": 2, "method": "reverse-sde"} | options)


@pytest.mark.parametrize(
    ("lattice", "options", "method"),
    [
        ((2, 2), {}, "maala"),
        ((2, 2, 2), {}, "heatbath"),
        ((2, 2, 2, 2), {}, "heatbath"),
        ((2, 2, 2), {"action": lambda links, beta: lg.wilson_action(links, beta)}, "hmc"),
        ((2, 2, 2), {"model": "su2-small-3d"}, "maala"),
        ((2, 2, 2), {"schedule": lgmodel.Schedule(levels=2, steps_per_level=1)}, "maala"),
        ((2, 2), {"schedule": lgmodel.HeatbathSchedule(sweeps=1)}, "heatbath"),
        ((2, 2), {"guide": "wilson"}, "hmc"),
    ],
)
def test_the_default_method(lattice, options, method):
    assert lgmodel.sample(group="SU2", beta=1, lattice=lattice, n=2, **options).method == method
