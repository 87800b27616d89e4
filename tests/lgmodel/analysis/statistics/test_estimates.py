"""Errors and pulls mean what they say, and the alarms ring when they should."""

import dataclasses
import functools
import math

import numpy as np
import pytest
import torch

import lgmodel
from lgmodel.analysis.statistics.estimates import mean_estimate
from lgmodel.analysis.statistics.random_effects import dersimonian_laird
from lgmodel.analysis.statistics.susceptibility import susceptibility_estimate

pytestmark = pytest.mark.cpu


def test_mean_error_and_pull():
    estimate = mean_estimate(np.array([1.0, 2.0, 6.0]), exact=4.0)
    # With two degrees of freedom, 99% of Student's distribution lie within 9.925.
    error = 9.925 / 3 * math.sqrt(7 / 3)
    assert dataclasses.astuple(estimate) == pytest.approx((3, error, 4, -1 / error, 0.5), rel=1e-3)
    many = np.arange(15.0) ** 2
    assert mean_estimate(many, None).error == pytest.approx(many.std(ddof=1) / math.sqrt(15))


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


def test_a_frozen_charge_gives_no_susceptibility():
    schedule = dataclasses.replace(lgmodel.Schedule.fast("U2", 30, (8, 8)), winding=False)
    results = sample(beta=30, schedule=schedule).measure()
    assert math.isnan(results["chi_top"].value) and math.isfinite(results["W1x1"].value)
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


@pytest.mark.parametrize(("chains", "draws"), [(1, 4000), (8, 500), (40, 100)])
def test_pulls_of_correlated_draws_are_standard_normal(chains, draws):
    noise = np.random.default_rng(0).normal(size=(400, chains, 100 + draws))
    samples = pytest.importorskip("scipy.signal").lfilter([1], [1, -0.8], noise)[..., 100:].reshape(400, -1)
    pulls = np.array([mean_estimate(each, 0.0, np.arange(chains).repeat(draws)).pull for each in samples])
    assert abs(pulls.std() - 1) < 4 / math.sqrt(800)


@pytest.mark.parametrize(("chains", "draws"), [(3, 1), (8, 1), (1, 100), (2, 50), (4, 5), (4, 20)])
def test_errors_from_a_few_independent_draws_cover_the_truth(chains, draws):
    """With an autocorrelation time of 10. Without Student's factor, up to 7% lie beyond three errors."""
    values, rho = np.random.default_rng(0).normal(size=(draws, 1000, chains)), 19 / 21
    for k in range(1, draws):
        values[k] = rho * values[k - 1] + math.sqrt(1 - rho**2) * values[k]
    chain = np.repeat(np.arange(chains), draws)
    pulls = [mean_estimate(each.ravel(), 0.0, chain).pull for each in values.transpose(1, 2, 0)]
    assert np.mean(np.abs(pulls) > 3) < 0.01 + 4 * math.sqrt(0.01 / 1000)


def test_dersimonian_laird_gives_the_example_of_lipsey_and_wilson():
    """As in the tests of the R package metafor."""
    values = np.array([-0.33, 0.32, 0.39, 0.31, 0.17, 0.64, -0.33, 0.15, -0.02, 0.00])
    variances = np.array([0.084, 0.035, 0.017, 0.034, 0.072, 0.117, 0.102, 0.093, 0.012, 0.067])
    assert dersimonian_laird(values, variances) == pytest.approx((0.153436, 0.085752, 0.025955, 14.7640), rel=2e-5)
    assert dersimonian_laird(values / 10, variances).tau_squared == 0


def test_combined_errors_shrink_with_agreement_and_grow_with_scatter():
    parts = [sample(beta=2, n=100, seed=seed).measure() for seed in range(4)]
    together = lgmodel.combine(parts)
    assert not together.warnings
    for name, estimate in together.items():
        values, errors = np.array([(part[name].value, part[name].error) for part in parts]).T
        # For equal parts, the error is the larger of those from within them and from their scatter.
        wanted = max(np.sqrt(np.mean(errors**2)), values.std(ddof=1)) / 2
        assert (estimate.value, estimate.error) == pytest.approx((values.mean(), wanted))
    unconverged = sample(beta=2, n=100, seed=4, schedule=lgmodel.Schedule(levels=2, steps_per_level=1)).measure()
    assert lgmodel.combine([*parts, unconverged])["W1x1"].error > 10 * together["W1x1"].error
    assert lgmodel.combine([parts[0], parts[0]])["W1x1"] == parts[0]["W1x1"]
    alike = lgmodel.combine([parts[0], sample(beta=2, n=100, seed=0, model="u2-paper").measure()])
    assert "share a seed" in str(alike) and alike["W1x1"].error > 0.9 * parts[0]["W1x1"].error
    with pytest.raises(ValueError, match="differ in their beta"):
        lgmodel.combine([parts[0], sample(n=2).measure()])


@pytest.mark.parametrize(("n", "draws"), [(500, 1), (200, 3), (2, 1000)])
def test_pyerrors_finds_the_same_values_and_errors(n, draws):
    results = sample(beta=6, n=n, draws=draws, method="hmc").measure()
    for name, observable in results.to_pyerrors().items():
        observable.gamma_method()
        assert observable.value == pytest.approx(results[name].value)
        assert abs(observable.dvalue - results[name].error) < 4 * observable.ddvalue


def test_rectangles_creutz_ratios_and_the_polyakov_loop(group):
    ensemble = sample(group=group, beta=10, lattice=(4, 6), n=2000, method="hmc")
    results = ensemble.measure("W1x2, w2x5, W5x5, creutz1x1, creutz2x3, polyakov, abs_polyakov")
    assert list(results) == ["W1x2", "W2x5", "creutz1x1", "creutz2x3", "polyakov", "abs_polyakov"]
    assert not results.warnings
    assert results["creutz1x1"].value == pytest.approx(-math.log(ensemble.measure()["W1x1"].value))
    line = functools.reduce(torch.matmul, ensemble.links[..., 1, :, :].unbind(2))
    traces = line.diagonal(dim1=-2, dim2=-1).mean((1, 2))
    assert results["polyakov"].value == pytest.approx(traces.real.mean().item(), abs=1e-6)
    assert results["abs_polyakov"].value == pytest.approx(traces.abs().mean().item(), abs=1e-6)
    with pytest.raises(ValueError, match="unknown observable 'wilson'"):
        ensemble.measure(["wilson"])
