"""An estimate mixes no unlike things, and counts nothing twice."""

import math

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.analysis.statistics.estimates import mean_estimate

pytestmark = pytest.mark.cpu


def sample(**options):
    theory = {"group": "U2", "beta": 6, "lattice": (6, 6)}
    return lgmodel.sample(**theory | {"n": 16, "seed": 0, "method": "hmc", "progress": False} | options)


def loop(links, *planes):
    """Each plane is a direction and a length for each side."""
    lines = [lg.wilson_line(links, [(mu, a), (nu, b), (mu, -a), (nu, -b)]) for mu, a, nu, b in planes]
    return torch.stack(lines).diagonal(dim1=-2, dim2=-1).real.double().mean().item()


def test_a_creutz_ratio_takes_its_loops_from_the_same_planes():
    ensemble = sample(group="SU2", beta=8, lattice=(6, 3, 2), n=4)
    w = {(a, b): loop(ensemble.links, (0, a, 1, b)) for a in (2, 3) for b in (1, 2)}
    results = ensemble.measure("W1x1 W2x2 creutz3x2")
    assert results["creutz3x2"].value == pytest.approx(-math.log(w[3, 2] * w[2, 1] / (w[2, 2] * w[3, 1])), abs=1e-5)
    assert results["W2x2"].value == pytest.approx(w[2, 2], abs=1e-6)


@pytest.mark.parametrize("lattice", [(7, 4), (5, 4, 6), (4, 7, 3, 5)], ids=str)
def test_slabs_measure_as_the_whole_lattice(lattice, monkeypatch):
    def values():
        ensemble = sample(lattice=lattice, n=2, beta=1)
        return [each.value for each in ensemble.measure("W1x1 W2x3 polyakov abs_polyakov").values()]

    whole = values()
    monkeypatch.setattr("lgmodel.analysis.observables.configurations._ENTRIES_AT_ONCE", 64)
    assert values() == pytest.approx(whole, abs=1e-7)


def test_the_abelian_loop_round_a_whole_plane_is_left_out():
    ensemble = lgmodel.sample(group="U1", beta=1, lattice=(3, 4), n=64, seed=0, method="hmc")
    results = ensemble.measure(["W3x3", "W3x4", "W4x3", "W2x4"])
    assert list(results) == ["W3x3", "W2x4"] and not results.warnings
    assert "W3x3" not in lgmodel.sample(group="U1", beta=1, lattice=(3, 3), n=8, seed=0, method="hmc").measure()


def test_a_loop_that_wraps_is_given_only_by_name():
    ensemble = sample(group="SU2", lattice=(3, 3, 3), n=4)
    assert list(ensemble.measure()) == ["W1x1", "W2x2"]
    assert ensemble.measure()["W3x3"] == ensemble.measure("W3x3")["W3x3"]
    assert "spans the lattice" in str(ensemble.measure("W3x3"))
    with pytest.raises(ValueError, match="none of W8x8 fits"):
        ensemble.measure("W8x8")


def test_many_short_files_give_an_unbiased_susceptibility(load_array):
    links = sample(beta=10, n=1200).links
    parts = [load_array(part, beta=10).measure("chi_top") for part in links.split(6)]
    combined = lgmodel.combine(parts)["chi_top"]
    assert combined.value == pytest.approx(lg.topological_charge(links).double().square().mean().item() / 36)
    assert abs(combined.value - combined.exact) < 4 * combined.error


def test_what_is_given_twice_counts_once(load_array):
    whole = sample(n=24)
    wanted = whole.measure()["W1x1"]
    for again in whole, sample(n=8), load_array(whole.links.to(torch.complex128), beta=6):
        results = lgmodel.combine([whole.measure(), again.measure()])
        assert (results["W1x1"].value, results["W1x1"].error) == pytest.approx((wanted.value, wanted.error))
        assert "count once" in str(results)
    assert "occur again" in str(load_array(torch.cat([whole.links] * 2)).measure())


def test_a_frozen_charge_raises_the_alarm_without_an_exact_value(load_array):
    schedule = lgmodel.HMCSchedule(trajectories=20, steps=20, step_size=0.05, warmup=20)
    links = sample(beta=40, n=8, draws=20, schedule=schedule).links
    assert lg.topological_charge(links).square().unique().numel() > 1
    for part in links[:20], links[19:21].repeat_interleave(60, 0), links:
        assert "frozen" in str(load_array(part).measure("chi_top")), len(part)
    assert not load_array(sample(n=160).links).measure("chi_top").warnings


@pytest.mark.parametrize("fast", [0, -0.9], ids=["white", "alternating"])
def test_a_fast_mode_hides_no_slow_one(fast):
    count, rates, sizes = 8000, np.array([0.95, fast]), np.array([0.2, 1])
    noise, modes, series = np.random.default_rng(0).normal(size=(count, 60, 2)), np.zeros((60, 2)), []
    for kick in noise:
        modes = rates * modes + kick
        series.append(modes @ sizes)
    errors = [mean_estimate(each, 0.0, np.zeros(count)).error for each in np.transpose(series)]
    # The window's own bias is a few percent.
    assert np.mean(errors) == pytest.approx(math.sqrt(((sizes / (1 - rates)) ** 2).sum() / count), rel=0.1)


def test_pyerrors_tells_runs_apart_and_takes_unequal_chains():
    pytest.importorskip("pyerrors")
    first, again, other = (sample(seed=seed).measure().to_pyerrors()["W1x1"] for seed in (0, 0, 1))
    same, different = first - again, first - other
    for observable in first, other, same, different:
        observable.gamma_method(S=0)
    assert (same.dvalue, different.dvalue) == pytest.approx((0, math.hypot(first.dvalue, other.dvalue)))

    parts = [sample(n=1, draws=200), sample(n=2, draws=2, seed=1)]
    observable = lgmodel.combine([part.measure() for part in parts]).to_pyerrors()["W1x1"]
    assert observable.value == pytest.approx(loop(torch.cat([part.links for part in parts]), (0, 1, 1, 1)), abs=1e-6)
