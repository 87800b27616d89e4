"""On chains whose autocorrelation is known, the errors of own and derived observables mean what they say."""

import math

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from tests.marks import quick

pytestmark = pytest.mark.cpu
signal = pytest.importorskip("scipy.signal")

REPEATS, COVERAGE, SCALE = 400, math.erf(0.5**0.5), 0.01
# Below 0.5, successive draws are anticorrelated.
TIMES = [0.03, 1 / 6, 0.5, 5, 50]
OBSERVABLES = {
    "x": lambda links: links[:, 0, 0, 0, 0, 0].angle() / SCALE,
    "y": lambda links: links[:, 1, 0, 0, 0, 0].angle() / SCALE,
}


def synthetic(tau, generator, chains=1, tilt=0.0):
    """Two correlated series with the means 3 and 2, held by two links. With `tilt`, only the weights restore those."""
    draws, rate = int(max(2000, 500 * tau)) // chains, (2 * tau - 1) / (2 * tau + 1)
    noise = generator.normal(size=(2, chains, draws))
    noise[..., 1:] *= math.sqrt(1 - rate**2)
    a, b = signal.lfilter([1], [1, -rate], noise).reshape(2, -1)
    a, angles = a + tilt, np.zeros((len(a), 2, 2, 2))
    angles[:, 0, 0, 0], angles[:, 1, 0, 0] = 3 + a, 2 + 0.8 * a + 0.6 * b
    links, chain = lg.layouts.from_angles(SCALE * torch.from_numpy(angles)), np.arange(chains).repeat(draws)
    return lgmodel.Ensemble.from_links(links, "U1", chain=chain, log_weights=-tilt * a if tilt else None)


def ratio(r):
    return r["x"] / r["y"]


def pulls_and_times(tau, **options):
    generator, rows = np.random.default_rng(0), []
    for _ in range(REPEATS):
        results = synthetic(tau, generator, **options).measure(OBSERVABLES)
        truths = (results["x"], 3), (results.derive(ratio), 1.5)
        rows.append([((each.value - truth) / each.error, each.tau_int) for each, truth in truths])
    return np.transpose(rows, (2, 1, 0))


def assert_covered(pulls):
    assert abs((abs(pulls) < 1).mean(1) - COVERAGE).max() < 4 * math.sqrt(COVERAGE * (1 - COVERAGE) / REPEATS)
    assert abs(pulls.std(1) - 1).max() < 4 / math.sqrt(2 * REPEATS)


@pytest.mark.parametrize("tau", TIMES)
@quick(tau=[0.03, 5])
def test_errors_cover_the_truth(tau):
    pulls, times = pulls_and_times(tau)
    assert_covered(pulls)
    # One chain's τ_int is uncertain by its scatter, beside which any bias must be small.
    assert (abs(times.mean(1) - tau) < times.std(1)).all()


@pytest.mark.parametrize(("chains", "tilt"), [(5, 0), (40, 0), (5, 0.4)])
@quick(tilt=0.4)
def test_errors_cover_the_truth_with_several_chains_and_weights(chains, tilt):
    assert_covered(pulls_and_times(3, chains=chains, tilt=tilt)[0])


@pytest.mark.parametrize("tau", TIMES)
def test_pyerrors_agrees(tau):
    pyerrors = pytest.importorskip("pyerrors")
    results = synthetic(tau, np.random.default_rng(1)).measure(OBSERVABLES)
    # pyerrors takes no τ_int below 0.5, so anticorrelated draws reach it in long bins.
    size, columns = 100 if tau < 0.5 else 1, results.to_pandas(per_configuration=True)
    theirs = {name: pyerrors.Obs([columns[name].to_numpy().reshape(-1, size).mean(1)], ["run"]) for name in results}
    for ours, other in (results["x"], theirs["x"]), (results.derive(ratio), ratio(theirs)):
        other.gamma_method()
        assert ours.value == pytest.approx(other.value)
        assert abs(ours.error - other.dvalue) < 4 * other.ddvalue
        assert tau < 0.5 or abs(ours.tau_int - other.e_tauint["run"]) <= max(4 * other.e_dtauint["run"], 0.01)
