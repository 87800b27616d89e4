"""The score network's symmetries, and what the shipped models have learned."""

import copy
from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels import layouts
from lgmodel.models.diffusion import noise_scale, noised
from tests.lgkernels.cases import assert_near, normal
from tests.marks import quick, slow_case

SHIPPED = "u2-small", "su2-small", "u2-paper", "su2-paper", "u1-small", "su3-small", "u3-small"


@pytest.fixture(params=[slow_case(name) if name in ("u1-small", "u3-small") else name for name in SHIPPED])
def model(request):
    return lgmodel.load_model(request.param).requires_grad_(False)


def random_links(model):
    return layouts.random_links((4, 5), model.group, batch=3, seed=0, dtype=torch.complex128)


@pytest.mark.parametrize("group", ["U2", "SU2"])
def test_the_papers_parameter_count(group):
    assert sum(p.numel() for p in lgmodel.load_model(f"{group}-paper").parameters()) == 15_266


def test_gauge_equivariance(model):
    links, omega = random_links(model), layouts.random_elements((3, 4, 5), model.group, seed=1, dtype=torch.complex128)
    score, turned = (layouts.to_hermitian(model(u, 0.1)) for u in (links, layouts.gauge_transform(links, omega)))
    assert_near(turned, layouts.gauge_transform_field(score, omega), ulp=1000)


def test_translation_invariance(model):
    links = random_links(model)
    assert_near(model(links.roll((1, -2), (1, 2)), 0.1), model(links, 0.1).roll((1, -2), (1, 2)))


def test_each_lattice_has_its_own_time(model):
    links, times = random_links(model), torch.tensor([0.01, 0.2, 0.9], dtype=torch.float64)
    assert_near(model(links, times), torch.stack(list(map(model, links, times))), ulp=1000)


def test_the_sampler_moves_along_the_rescaled_score(model):
    """Two runs that differ in β alone share their noise, so their first steps differ by the drift."""
    start, step = random_links(model), 1e-3
    schedule = lgmodel.Schedule(levels=2, steps_per_level=1, step_size=step, metropolis_fraction=0, t_max=0.2)

    def first_move(beta):
        seen = []
        settings = {"group": model.group, "lattice": (4, 5), "n": 3, "seed": 0, "dtype": start.dtype, "start": start}
        lgmodel.sample(**settings, beta=beta, model=model, schedule=schedule, callback=lambda *now: seen.append(now[2]))
        return lg.group_log(seen[0].cpu() @ start.mH, model.group)

    torch.testing.assert_close((first_move(6) - first_move(0)) / step, 6 / model.beta * model(start, 0.2))


@pytest.mark.parametrize("group", ["U2", "SU2"])
def test_the_forward_process_follows_its_closed_form(group):
    t = torch.tensor([0.2] * 400, dtype=torch.float64)
    links = torch.eye(2, dtype=torch.complex128).expand(400, 8, 8, 2, 2, 2)
    noise = normal(400, 8, 8, 2, 4 if group == "U2" else 3, dtype=torch.float64)
    plaquette, variance = 1 - lg.wilson_action(noised(links, noise_scale(t), noise), 1 / 64), noise_scale(t[0]) ** 2
    exact = ((1 - variance / 4) * torch.exp(-variance / (4 if group == "U2" else 8))) ** 4
    assert abs(plaquette.mean() - exact) < 4 * plaquette.std() / 20


def distance_from_the_force(model):
    links = lgmodel.sample(group=model.group, beta=model.beta, lattice=(16, 16), n=32, seed=1, method="hmc").links
    force = lg.wilson_force(links, model.beta, model.group)
    return (model(links, 1e-3) - force).norm() / force.norm()


def annealing_error(model, beta):
    """The plaquette before the first Metropolis step, less the exact one."""
    # The default's shorter annealing lags behind the network, whose own error is wanted here.
    fast = replace(lgmodel.Schedule.fast(model.group, beta, (16, 16)), steps_per_level=20)
    annealing = round(fast.levels * (1 - fast.metropolis_fraction))
    schedule = replace(fast, levels=annealing + 1, metropolis_fraction=0)
    plaquettes = []

    def record(step, t, links):
        if step == annealing * fast.steps_per_level:
            assert t > 0
            plaquettes.append(1 - lg.wilson_action(links, 1 / 256))

    theory = {"group": model.group, "beta": beta, "lattice": (16, 16)}
    # U(3) ends 0.028 off, and 32 chains would know that only to 0.002.
    n = 512 if model.group == "U3" else 32
    lgmodel.sample(**theory, n=n, seed=2, model=model, schedule=schedule, callback=record)
    return torch.cat(plaquettes).mean() - lgmodel.exact(**theory)["W1x1"]


MARGIN = 0.03


def test_the_score_ends_as_the_wilson_force(model):
    assert distance_from_the_force(model) < 0.03


@pytest.mark.parametrize("factor", [1, 9])
@quick(model=["u2-small", "su2-small", "su3-small"])
def test_the_network_alone_comes_near_the_exact_plaquette(model, factor):
    assert abs(annealing_error(model, factor * model.beta)) < MARGIN


def test_zero_weights_fail_both_tests(group):
    model = lgmodel.load_model(f"{group}-small").requires_grad_(False)
    model.second.weight.zero_()
    assert distance_from_the_force(model) > 0.9
    assert all(abs(annealing_error(model, factor * model.beta)) > 4 * MARGIN for factor in (1, 9))


def test_a_dropped_rescaling_fails(group):
    model = copy.copy(lgmodel.load_model(f"{group}-small"))
    model.stiffness *= 9
    assert abs(annealing_error(model, model.stiffness)) > 4 * MARGIN


def test_the_four_dimensional_su3_model_knows_the_force():
    model = lgmodel.load_model("su3-small-4d")
    links = lgmodel.sample(group="SU3", beta=model.beta, lattice=(4, 4, 4, 4), n=4, seed=1, method="hmc").links
    force = lg.wilson_force(links, model.beta, "SU3")
    assert (model(links, 1e-3) - force).norm() < 0.06 * force.norm()


def test_links_of_another_size_are_refused():
    with pytest.raises(ValueError, match=r"links has shape .*, but the model is for SU3"):
        lgmodel.load_model("su3-small")(layouts.random_links((4, 4), "SU2", seed=0), 0.1)
