"""Estimates keep their value and their error at extreme scales, cancellations and weights, or are withheld."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import lgkernels as lg
import lgmodel
from lgmodel.analysis.observables import freezing
from lgmodel.cli import main
from lgmodel.sampling.settings import Settings

COUNT = 2000


def measured(columns, **options):
    """Of an ensemble whose configurations have these values."""
    count, rows = len(next(iter(columns.values()))), {name: iter(values) for name, values in columns.items()}
    links = lg.layouts.random_links((2, 2), "SU2", batch=count, seed=0)
    ensemble = lgmodel.Ensemble.from_links(links, **{"chain": range(count)} | options)
    return ensemble.measure({k: lambda links, row=row: np.fromiter(row, float, len(links)) for k, row in rows.items()})


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape or COUNT)


@settings(max_examples=12)
@given(st.integers(-300, 300), st.sampled_from([1, 4, 200]))
def test_an_estimate_scales_with_its_observable(power, chains):
    values, chain, scale = 1 + noise(200), np.arange(200) * chains // 200, 10.0**power
    results = measured({"plain": values, "scaled": scale * values}, chain=chain)
    plain, derived = results["plain"], results.derive(lambda r: r["scaled"] / 2)
    for found, factor in (results["scaled"], scale), (derived, scale / 2):
        assert (found.value / factor, found.error / factor) == pytest.approx((plain.value, plain.error), rel=1e-6)
        assert found.tau_int == pytest.approx(plain.tau_int, rel=1e-6)
    printed = map(float, str(results).splitlines()[2].split()[1:3])
    assert [x / scale for x in printed] == pytest.approx([plain.value, plain.error], abs=0.1 * plain.error)


@pytest.mark.parametrize("size", [1e-2, 1e-4, 1e-5])
def test_a_derived_error_survives_a_cancellation(size):
    """A connected correlator is size² of the means that it is made of."""
    slices = 2 + size * (noise(COUNT, 8) + np.roll(noise(COUNT, 8), 1, 1))
    columns = {"g": slices.mean(1), "C0": (slices**2).mean(1), "C1": (slices * np.roll(slices, 1, 1)).mean(1)}

    def mass(v):
        return -np.log((v["C1"] - v["g"] ** 2) / (v["C0"] - v["g"] ** 2))

    slices = (slices - 2) / size
    exact = {"g": slices.mean(1), "C0": (slices**2).mean(1), "C1": (slices * np.roll(slices, 1, 1)).mean(1)}
    jackknife = mass({name: (values.sum() - values) / (COUNT - 1) for name, values in exact.items()})
    assert measured(columns).derive(mass).error == pytest.approx(jackknife.std() * math.sqrt(COUNT - 1), rel=0.05)


def test_a_function_that_is_flat_at_the_mean_has_the_error_of_its_curvature():
    results = measured({"x": noise() - noise().mean()})
    assert results.derive(lambda r: r["x"] ** 2).error == pytest.approx(math.sqrt(2) * results["x"].error ** 2)


@pytest.mark.parametrize("low", [-math.inf, -1000])
@pytest.mark.parametrize("share", [0.3, 0.03])
def test_weights_of_zero_only_leave_configurations_out(share, low):
    keep = np.random.default_rng(1).random(COUNT) < share
    found, kept = measured({"x": noise()}, log_weights=np.where(keep, 0, low))["x"], noise()[keep]
    assert (found.value, found.error) == pytest.approx((kept.mean(), kept.std() / math.sqrt(len(kept))), rel=0.01)


@pytest.mark.parametrize(
    "log_weights", [4 * noise(), noise(3), np.append(0, np.full(99, -math.inf))], ids=["uneven", "few", "one"]
)
def test_weights_that_cannot_support_a_value_give_none(log_weights):
    results = measured({"x": noise(len(log_weights), seed=1)}, log_weights=log_weights)
    assert math.isnan(results["x"].value) and math.isnan(results.derive(lambda r: math.exp(r["x"])).value)
    assert "withheld" in str(results)


def test_a_slice_without_any_weight_is_refused():
    links = lg.layouts.random_links((2, 2), "SU2", batch=4, seed=0)
    nothing = lgmodel.Ensemble.from_links(links, log_weights=[-math.inf, -math.inf, 0, 0])[:2]
    for measure in nothing.measure, nothing.measure_flow:
        with pytest.raises(ValueError, match="weight zero"):
            measure()


def test_chains_may_have_names():
    links = lg.layouts.random_links((2, 2), "SU2", batch=4, seed=0)
    assert lgmodel.Ensemble.from_links(links, chain=["b", "a", "b", "a"]).chain.tolist() == [0, 0, 1, 1]


def test_repeated_configurations_do_not_shrink_an_error():
    links = lg.layouts.random_links((2, 2), "SU2", batch=200, seed=0)
    once, twice = (
        lgmodel.Ensemble.from_links(x, chain=range(len(x))).measure() for x in (links, links[[*range(200)] * 2])
    )
    assert twice["W1x1"].error == pytest.approx(once["W1x1"].error, rel=0.01)


def test_a_chain_in_single_files_keeps_its_rejected_proposals(tmp_path, capsys):
    schedule = lgmodel.HMCSchedule(trajectories=20, steps=4, step_size=0.4, warmup=20)
    ensemble = lgmodel.sample(group="SU2", beta=6, lattice=(4, 4), n=1, draws=60, schedule=schedule, seed=0)
    files, wanted = list(map(str, ensemble.save(tmp_path / "conf.nersc"))), ensemble.measure("W1x1")
    assert ensemble.acceptance < 0.8 and not wanted.warnings
    for given_files in files, sorted(files * 2):
        assert main(["measure", *given_files, "--observables", "W1x1"]) == 0
        row = next(line for line in capsys.readouterr().out.splitlines() if line.startswith("W1x1"))
        assert list(map(float, row.split()[1:3])) == pytest.approx(
            [wanted["W1x1"].value, wanted["W1x1"].error], abs=2e-6
        )


MOVING, OWN_VALUES = noise(200).round(), np.repeat(noise(20).round(), 10)


@pytest.mark.parametrize(
    ("charges", "chains", "run", "is_given"),
    [
        (MOVING, 1, {}, True),
        (MOVING[:6], 1, {}, True),
        (np.repeat(MOVING[2:6], 50), 1, {}, False),
        (0 * MOVING, 200, {"frozen_charge": False}, False),
        (OWN_VALUES, 20, {"frozen_charge": True}, False),
        (OWN_VALUES + (np.arange(200) % 10 == 0), 20, {"frozen_charge": True}, False),
        (MOVING, 200, {"frozen_charge": False}, True),
        (MOVING, 200, {"frozen_charge": True}, False),
        (MOVING, 200, {"action": "dbw2"}, False),
        (MOVING, 200, {"method": None}, True),
    ],
)
def test_a_susceptibility_needs_a_charge_that_moves(charges, chains, run, is_given):
    run = Settings(**{"group": "SU3", "lattice": (8,) * 4, "dtype": "complex64", "method": "heatbath"} | run)
    chain = np.arange(len(charges)) * chains // len(charges)
    assert (freezing.in_four_dimensions(charges, chain, run, t0=1.0) is None) == is_given
