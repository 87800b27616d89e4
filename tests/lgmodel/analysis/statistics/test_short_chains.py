"""A chain that is too short to show its slowest mode gets its error from what the pilot run saw, or gets none."""

import math
from dataclasses import replace

import numpy as np
import pytest

import lgmodel
from lgmodel.analysis.statistics import short_chains
from lgmodel.analysis.statistics.autocorrelation import error_of_mean

CRITICAL = {"group": "SU2", "beta": 3.4, "lattice": (32, 32, 2), "seed": 0, "progress": False}


@pytest.fixture(scope="module")
def critical():
    """At deconfinement, where long chains give |L| an autocorrelation time of 16 sweeps."""
    return lgmodel.sample(**CRITICAL, n=1, draws=120)


def unaware(ensemble):
    stored = ensemble._stored
    return lgmodel.Ensemble(stored._replace(settings=replace(stored.settings, slowest_time=None)))


def error_of(ensemble):
    return ensemble.measure(["abs_polyakov"])["abs_polyakov"].error


@pytest.mark.parametrize(("n", "draws"), [(1, 30), (1, 100), (2, 10), (2, 50)])
def test_three_errors_cover_a_slow_mode_beneath_fast_noise(n, draws):
    runs, time, rng = 600, 15, np.random.default_rng(0)
    slow, kept = rng.normal(size=(draws, runs, n)), math.exp(-1 / time)
    for k in range(1, draws):
        slow[k] = kept * slow[k - 1] + math.sqrt(1 - kept**2) * slow[k]
    series = (slow + 0.3 * rng.normal(size=slow.shape)).transpose(1, 2, 0).reshape(runs, -1)
    chain = np.repeat(np.arange(n), draws)
    pulls = abs(series.mean(1)) / [error_of_mean(each, chain) for each in series]
    # The pilot run's time is generous by about this much.
    factor, _ = short_chains.widening(chain, 1.5 * time)
    # 1% of the runs, and four of its standard errors.
    allowed = 0.01 * runs + 4 * math.sqrt(0.01 * runs)
    assert np.sum(pulls / factor > 3) <= allowed
    if draws <= 2 * time:
        assert np.sum(pulls > 3) > allowed, "the chain alone would have done"


@pytest.mark.parametrize(("n", "draws"), [(1, 20_000), (16, 10), (32, 2), (3, 1)])
def test_long_or_many_chains_keep_their_errors(n, draws):
    factor, notes = short_chains.widening(np.repeat(np.arange(n), draws), 20)
    assert 1 <= factor < 1.02 and not notes


def test_the_pilots_time_widens_every_estimate_and_stays_in_the_file(critical, tmp_path):
    assert 8 < critical._stored.settings.slowest_time < 48
    critical.save(tmp_path / "critical.h5")
    results, plain = lgmodel.load(tmp_path / "critical.h5").measure(), unaware(critical).measure()
    factor = results["W1x1"].error / plain["W1x1"].error
    assert factor > 1.4 and f"errors are widened {factor:.2f} times" in str(results) and not results.warnings
    ratios = [each.derive(lambda r: r["W2x2"] / r["W1x1"]).error for each in (results, plain)]
    flows = [each.measure_flow(0.1, t0_level=0.001) for each in (critical, unaware(critical))]
    scales, bands = [each.t0.error for each in flows], [each._evaluation.curves()["t0"][-1].error for each in flows]
    assert [wide / narrow for wide, narrow in (ratios, scales, bands)] == pytest.approx([factor] * 3)


def test_a_chain_shorter_than_that_time_has_no_error(critical):
    results = critical[:5].measure()
    assert math.isnan(results["W1x1"].error) and results["W1x1"].value == unaware(critical[:5]).measure()["W1x1"].value
    assert "the errors are unknown" in str(results) and "raise n, draws or thin" in str(results)
    with pytest.raises(ValueError, match="too small: the errors are unknown"):
        results.to_pyerrors()
    assert results.plot().axes and critical[:5].measure_flow(0.1, t0_level=0.001).plot().axes


def test_draws_that_lie_further_apart_count_for_more(critical):
    thinned, sliced = lgmodel.sample(**CRITICAL, n=1, draws=8, thin=15), critical[::15]
    assert error_of(thinned) == pytest.approx(error_of(sliced))

    def widening(draws, time):
        return short_chains.widening(np.zeros(draws, int), time)[0]

    # The pilot run's time is a matter of chance, and only a long one is as well hidden from the fewer draws.
    time = critical._stored.settings.slowest_time
    assert error_of(sliced) / error_of(unaware(sliced)) == pytest.approx(widening(8, time / 15))
    assert widening(8, 32 / 15) == pytest.approx(widening(120, 32), rel=0.05)
