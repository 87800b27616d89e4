"""The integrator that a default run of HMC takes."""

import math
from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel

THEORY = {"group": "U2", "beta": 6, "lattice": (24, 24)}


def sample(**settings):
    return lgmodel.sample(**THEORY | {"method": "hmc", "seed": 0, "progress": False} | settings)


def test_the_default_takes_fewer_forces_than_leapfrog_and_is_accepted_as_often():
    fast = lgmodel.HMCSchedule.fast(**THEORY)
    default, leapfrog = sample(n=32), sample(n=32, schedule=fast)
    assert (fast.integrator, default.schedule.integrator) == ("leapfrog", "omelyan")
    assert 2 * default.schedule.steps < 0.6 * fast.steps and default.acceptance > leapfrog.acceptance - 0.03
    assert default.schedule.steps * default.schedule.step_size >= fast.steps * fast.step_size


def test_the_loops_of_a_sum_get_a_finer_scale_than_a_weak_function():
    def weak(links, beta):
        return lg.wilson_action(links, 0.2).double()

    ensemble = sample(n=256, lattice=(4, 4), action=lg.LoopAction.wilson() + weak)
    alone = lgmodel.HMCSchedule.fast("U2", 6.2, (4, 4))
    assert ensemble.schedule.substeps and ensemble.schedule.step_size > 4 * alone.step_size
    found, exact = ensemble.measure("W1x1")["W1x1"], lgmodel.exact(group="U2", beta=6.2, lattice=(4, 4))["W1x1"]
    assert abs(found.value - exact) < 4 * found.error


def test_a_guide_follows_the_schedules_integrator():
    def force(links):
        return lg.wilson_force(links, 6, "U2")

    schedule = lgmodel.HMCSchedule(trajectories=2, steps=2, step_size=0.1, warmup=1, integrator="omelyan")
    guided, plain = (sample(n=2, schedule=schedule, dtype=torch.complex128, **how) for how in ({"guide": force}, {}))
    torch.testing.assert_close(guided.links, plain.links)


@pytest.mark.parametrize("changes", [{"integrator": "verlet"}, {"substeps": [0]}, {"shifts": [math.nan]}], ids=str)
@pytest.mark.parametrize("kind", [lgmodel.HMCSchedule, lgmodel.Schedule])
def test_a_schedule_refuses_a_bad_integrator(kind, changes):
    with pytest.raises(ValueError, match=r"verlet|at least 1|nan"):
        replace(kind.fast(**THEORY), **changes)
