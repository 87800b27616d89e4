"""The Langevin proposal and its Metropolis test, against the paper's formulas."""

import math

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts
from tests.lgkernels.cases import assert_near, normal
from tests.marks import quick

pytestmark = pytest.mark.usefixtures("backend")
BETA, STEP = 3.0, 0.05


@pytest.fixture
def step(group):
    links = layouts.random_links((3, 4), group, batch=6, seed=0, dtype=torch.complex128)
    drift = lg.wilson_force(links, BETA, group)
    noise = normal(*drift.shape, dtype=torch.float64)
    proposal = lg.langevin_step(links, drift=drift, noise=noise, step_size=STEP)
    return {
        "links": links,
        "proposal": proposal,
        "drift": drift,
        "proposal_drift": lg.wilson_force(proposal, BETA, group),
        "noise": noise,
        "uniform": torch.full((6,), 0.5, dtype=torch.float64),
        "step_size": STEP,
    }


def action_change(step):
    return lg.wilson_action(step["proposal"], BETA) - lg.wilson_action(step["links"], BETA)


def test_proposal(step):
    x = STEP * step["drift"] + math.sqrt(2 * STEP) * step["noise"]
    assert_near(step["proposal"], torch.linalg.matrix_exp(layouts.to_anti_hermitian(x)) @ step["links"])


def test_ratio_equals_that_from_the_logarithm(step, group):
    back = lg.group_log(step["links"] @ step["proposal"].mH, group)
    reverse_noise = (back - STEP * step["proposal_drift"]) / math.sqrt(2 * STEP)
    wanted = (step["noise"] ** 2 - reverse_noise**2).flatten(1).sum(1) / 2 - action_change(step)
    tensors = {"beta": torch.tensor(BETA), "step_size": torch.tensor(STEP, dtype=torch.float64)}
    for action in {"beta": BETA}, {"action_change": action_change(step)}, tensors:
        torch.testing.assert_close(lg.metropolis_step(**step | action)[2], wanted, rtol=0, atol=1e-12)


def test_each_lattice_chooses_for_itself(step):
    ratio = lg.metropolis_step(**step, beta=BETA)[2]
    # This leaves a ratio of 1/2 everywhere, and NaN for the last lattice.
    change = action_change(step) + ratio + math.log(2) + torch.tensor([0, 0, 0, 0, 0, math.nan])
    step["uniform"] = torch.tensor([0.49, 0.51, 0, 0.99, 0.2, 0])
    links, accepted, _ = lg.metropolis_step(**step, action_change=change)
    assert accepted.tolist() == [True, False, True, False, True, False]
    assert torch.equal(links[accepted], step["proposal"][accepted])
    assert torch.equal(links[~accepted], step["links"][~accepted])


@quick(backend=["reference", "cpu"])
def test_single_precision_survives_a_large_action():
    links = layouts.random_links((64, 64), "U2", seed=0)
    drift, noise = lg.wilson_force(links, 64, "U2"), normal(64, 64, 2, 4, dtype=torch.float32)
    proposal = lg.langevin_step(links, drift=drift, noise=noise, step_size=1e-5)
    single = [links, proposal, drift, lg.wilson_force(proposal, 64, "U2"), noise]

    def ratio(u, v, here, there, eta):
        rest = {"uniform": torch.tensor(0.5), "step_size": 1e-5, "beta": 64}
        return lg.metropolis_step(u, v, drift=here, proposal_drift=there, noise=eta, **rest)[2]

    double = [t.to(torch.complex128 if t.is_complex() else torch.float64) for t in single]
    # S is 260,000, whose own rounding is 0.03.
    assert abs(ratio(*single) - ratio(*double)) < 2e-3
