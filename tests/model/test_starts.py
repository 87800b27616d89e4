"""Where a hot start would leave chains trapped, the default is right, or the run says that it is not."""

import math

import pytest
import torch

import lgkernels as lg
import lgmodel


def sample(**options):
    return lgmodel.sample(**{"seed": 0, "method": "hmc", "progress": False} | options)


def cold(lattice, size):
    return torch.eye(size, dtype=torch.complex64).expand(*lattice, len(lattice), size, size)


def assert_agree(first, second, observables):
    first, second = first.measure(observables), second.measure(observables)
    assert not first.warnings
    for name, one in first.items():
        assert abs(one.value - second[name].value) < 4 * math.hypot(one.error, second[name].error), name


@pytest.mark.parametrize(
    ("group", "beta", "lattice", "method", "observables"),
    [
        ("U2", 20, (4, 4, 4, 4), "hmc", "W1x1 W2x2"),
        ("U2", 40, (8, 8, 8), "hmc", "W1x1 W2x2"),
        ("SU2", 12, (24, 24, 2), "maala", "W1x1 abs_polyakov"),
        ("U1", 4, (8, 8, 8), "hmc", "W1x1 W2x2"),
        ("U3", 40, (4, 4, 4, 4), "hmc", "W1x1 W2x2"),
    ],
    ids=["flux in 4D", "flux in 3D", "centre domains", "U(1) flux", "U(3) flux"],
)
def test_the_default_start_traps_nothing(group, beta, lattice, method, observables):
    theory = {"group": group, "beta": beta, "lattice": lattice, "n": 16}
    assert_agree(
        sample(**theory, method=method), sample(**theory, seed=1, start=cold(lattice, int(group[-1]))), observables
    )


def test_an_ordered_start_favours_no_sector_of_the_centre(group):
    schedule = lgmodel.HMCSchedule(trajectories=1, steps=1, step_size=1e-3, warmup=1)
    results = sample(group=group, beta=30, lattice=(6, 6, 2), n=200, schedule=schedule).measure("W1x1 polyakov")
    assert results["W1x1"].value == pytest.approx(1, abs=1e-4)
    assert abs(results["polyakov"].value) < 4 * results["polyakov"].error


def test_a_hot_start_that_may_trap_flux_raises_the_alarm():
    theory = {"group": "U2", "beta": 20, "lattice": (3, 3, 3, 3), "n": 2}
    with pytest.warns(RuntimeWarning, match="trap flux"):
        ensemble = sample(**theory, start=lg.layouts.random_links(theory["lattice"], "U2", seed=0))
    assert "trap flux" in str(ensemble.measure())


def test_chains_that_stall_at_an_ordered_start_raise_the_alarm():
    schedule = lgmodel.Schedule(levels=1, steps_per_level=1, metropolis_fraction=1, step_size=0.004, t_max=0.003)
    with pytest.warns(RuntimeWarning, match="accepted no proposal"):
        sample(group="SU2", beta=12, lattice=(6, 6, 2), n=32, method="maala", schedule=schedule)


def test_a_first_order_transition_raises_the_alarm(tmp_path):
    with pytest.warns(RuntimeWarning, match="hot and ordered starts gave"):
        sample(group="U2", beta=3.28, lattice=(4, 4, 4, 4), n=16, out=tmp_path / "run.h5")
    assert "first-order" in str(lgmodel.load(tmp_path / "run.h5").measure())


@pytest.mark.parametrize("beta", [3, 20], ids=["mixed", "ordered"])
def test_a_chains_start_does_not_depend_on_its_batch(beta):
    schedule = lgmodel.HMCSchedule(trajectories=40, steps=10, step_size=0.05, warmup=20)
    run = {"group": "U2", "beta": beta, "lattice": (2, 2, 2, 2), "n": 4, "schedule": schedule}
    assert torch.equal(sample(**run).links, sample(**run, batch_size=3).links)


def test_the_default_schedule_suffices_on_a_thin_lattice():
    results = sample(group="U2", beta=64, lattice=(64, 3), n=64, method="maala").measure("W1x1 W2x2")
    assert all(abs(estimate.pull) < 4 for estimate in results.values())


def test_links_that_diverge_end_the_run():
    schedule = lgmodel.LangevinSchedule(steps=50, step_size=1e38)
    with pytest.raises(FloatingPointError, match="step_size"):
        sample(group="U2", beta=100, lattice=(4, 4), n=2, method="langevin", schedule=schedule)
