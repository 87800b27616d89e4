"""Errors and pulls mean what they say, and the alarms ring when they should."""

import dataclasses
import math

import numpy as np
import pytest

import lgmodel
from lgmodel.analysis.statistics import mean_estimate, susceptibility_estimate


def test_mean_error_and_pull():
    estimate = mean_estimate(np.array([1.0, 2.0, 6.0]), exact=4.0)
    assert dataclasses.astuple(estimate) == pytest.approx((3, math.sqrt(7 / 3), 4, -math.sqrt(3 / 7)))


def test_pulls_of_exact_charges_are_standard_normal():
    p = lgmodel.exact(group="U2", beta=18, lattice=(16, 16))["P(Q)"]
    draws = np.random.default_rng(0).choice(list(p), (400, 500), p=list(p.values()))
    pulls = np.array([susceptibility_estimate(charges, 256, p, 1e-14).pull for charges in draws])
    assert abs(pulls.mean()) < 4 / math.sqrt(400)
    assert abs(pulls.std() - 1) < 4 / math.sqrt(800)


@pytest.mark.parametrize(
    ("expected", "seen", "alarm"), [(1e-5, 0, False), (0.1, 1, False), (1e-5, 2, True), (20, 0, True)]
)
def test_rare_charges_take_the_poisson_test(expected, seen, alarm):
    rate = expected / 4096
    charges = np.repeat([1, 0], [seen, 4096 - seen])
    estimate = susceptibility_estimate(charges, 16, {-1: rate / 2, 0: 1 - rate, 1: rate / 2}, 1e-14)
    assert estimate.error > 0
    assert (abs(estimate.pull) > 4) == alarm


def sample(**options):
    return lgmodel.sample(**{"group": "U2", "beta": 18, "lattice": (8, 8), "n": 256, "seed": 0} | options)


def test_a_frozen_charge_raises_the_alarm():
    schedule = dataclasses.replace(lgmodel.Schedule.fast("U2", 30, (8, 8)), winding=False)
    results = sample(beta=30, schedule=schedule).measure()
    assert results["chi_top"].pull > 4
    assert "winding=True" in str(results)


def test_a_short_schedule_raises_the_alarm():
    results = sample(schedule=lgmodel.Schedule(levels=3, steps_per_level=2)).measure()
    assert any("W1x1" in warning and "levels" in warning for warning in results.warnings)


@pytest.mark.parametrize(
    ("method", "schedule", "remedy"),
    [
        ("maala", lgmodel.Schedule(levels=20, steps_per_level=20, metropolis_step_size=0.3), "metropolis_step_size"),
        ("hmc", lgmodel.HMCSchedule(trajectories=5, steps=4, step_size=0.9), "step_size"),
    ],
)
def test_collapsed_acceptance_raises_the_alarm(method, schedule, remedy):
    with pytest.warns(RuntimeWarning, match=remedy):
        ensemble = sample(method=method, schedule=schedule, n=16)
    assert "accepted" in str(ensemble.measure())


def test_one_configuration_has_no_error_and_no_alarm():
    results = sample(n=1).measure()
    assert math.isnan(results["W1x1"].error)
    assert not results.warnings
    assert "nan" not in str(results)
