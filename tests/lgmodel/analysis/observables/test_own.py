"""Own observables and derived ones are treated as the built-in ones are."""

import math
import pickle
import tracemalloc
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel

pytestmark = pytest.mark.cpu


def plaquette(links):
    return lg.trace(lg.plaquettes(links)).real.flatten(1).mean(1) / links.shape[-1]


def assert_alike(first, second):
    for field in "value", "error", "tau_int":
        assert getattr(first, field) == pytest.approx(getattr(second, field), rel=1e-4), field


@pytest.mark.parametrize("kind", ["chains", "weighted"])
def test_an_own_plaquette_is_the_built_in_one(kind, request):
    ensemble = request.getfixturevalue(kind)
    results = ensemble.measure({"P": "w1x1", "digest": plaquette, "Q": lambda u: plaquette(u).numpy()})
    assert list(results) == ["P", "digest", "Q"] and results["P"] == ensemble.measure()["W1x1"]
    assert_alike(results["digest"], results["P"])
    assert results["Q"] == results["digest"]
    assert results["Q"].exact is None and not results.warnings
    assert dict(pickle.loads(pickle.dumps(results))) == dict(results)


def test_the_forms_of_a_choice(chains):
    assert list(chains.measure(["W1x1", plaquette, partial(lg.wilson_action, beta=1)])) == [
        "W1x1",
        "plaquette",
        "wilson_action",
    ]
    assert list(chains.measure(plaquette)) == ["plaquette"]
    assert list(chains.measure(chains.measure())) == list(chains.measure())
    assert chains.measure({"chi": "chi_top"})["chi"] == chains.measure()["chi_top"]


def test_what_an_ordinary_function_may_do(chains):
    links, scale = chains.links.clone(), torch.ones((), requires_grad=True)
    results = chains.measure(
        {
            "spoils": lambda u: plaquette(u.zero_()),
            "learns": lambda u: scale * plaquette(u),
            "squeezes": lambda u: plaquette(u).squeeze(),
            "counts": lambda u: lg.topological_charge(u) == 0,
        }
    )
    assert torch.equal(chains.links, links) and results["learns"] == results["squeezes"]
    assert results["counts"].value == pytest.approx((lg.topological_charge(links) == 0).double().mean())


@pytest.mark.parametrize(
    ("observables", "cause"),
    [
        ({"f": lambda u: u.real.flatten(2)}, r"'f' returns shape \(1, 4, 32\)"),
        ({"f": lambda u: u.real.mean()}, r"'f' returns shape \(\)"),
        ({"f": lambda u: u.real.mean((0, 2, 3, 4, 5))}, r"'f' returns shape \(4,\)"),
        ({"f": lambda u: None}, "'f' returns a NoneType"),
        ({"f": lambda u: u.flatten(1).mean(1)}, "'f' returns complex"),
        ({"f": lambda u: torch.where(torch.arange(len(u)) == 2, math.nan, 0)}, "'f' is NaN for configuration 3"),
        ({"f": lambda u: plaquette(u) / 0}, "'f' is infinite"),
        ({"W1x1": plaquette}, "'W1x1' clashes"),
        ({"chi_top": "W1x1"}, "'chi_top' clashes"),
        ([lambda u: plaquette(u), lambda u: -plaquette(u)], "two observables have the name '<lambda>'"),
        ({"big": "W9x9", "P": "W1x1"}, "'big' is W9x9, which does not fit"),
        ({"P": "plaquette"}, "unknown observable 'plaquette'"),
        ({"P": 3}, "'P' is 3"),
        ({3: plaquette}, "the name 3"),
    ],
)
def test_a_bad_observable_is_named(observables, cause, chains):
    with pytest.raises((ValueError, TypeError), match=cause):
        chains[:4].measure(observables)


def test_a_functions_own_failure_names_it(chains):
    with pytest.raises(ZeroDivisionError, match="while measuring the observable 'f'"):
        chains.measure({"f": lambda u: 1 / 0})


@pytest.mark.parametrize("kind", ["chains", "weighted"])
def test_a_derived_creutz_ratio_is_the_built_in_one(kind, request):
    results = request.getfixturevalue(kind).measure("W1x1 W1x2 W2x2 creutz2x2")
    derived, wanted = results.derive(lambda r: -math.log(r["W2x2"] * r["W1x1"] / r["W1x2"] ** 2)), results["creutz2x2"]
    assert_alike(derived, wanted)
    assert (derived.exact, derived.pull) == pytest.approx((wanted.exact, wanted.pull), rel=1e-4)
    assert results.derive(lambda r: sum(r.values()) - sum(r.values())).error == 0


@pytest.mark.parametrize("kind", ["chains", "weighted"])
def test_the_polyakov_susceptibility_is_a_variance(kind, request):
    def square(links):
        return (lg.trace(lg.wilson_line(links, [(1, 4)])).flatten(1).mean(1) / 2).abs() ** 2

    results = request.getfixturevalue(kind).measure(["abs_polyakov", "chi_polyakov", square])
    derived = results.derive(lambda r: 4 * (r["square"] - r["abs_polyakov"] ** 2))
    assert_alike(derived, results["chi_polyakov"])
    assert derived.exact is None


def test_a_combination_derives_with_its_own_errors(chains):
    other = lgmodel.Ensemble.from_links(lg.stout(chains.links, 0.05, "U2"), "U2", 6, chains.chain)
    parts = [each.measure({"P": "W1x1", "mine": plaquette}) for each in (chains, other)]
    results = lgmodel.combine(parts)
    assert results["mine"].error > 2 * parts[0]["mine"].error
    assert_alike(results.derive(lambda r: r["mine"]), results["P"])
    with pytest.raises(ValueError, match="different observables"):
        lgmodel.combine([parts[0], other.measure({"P": "W2x2", "mine": plaquette})])


def test_a_derived_value_keeps_an_error_that_the_draws_do_not_show(chains):
    results = chains[lg.topological_charge(chains.links) == 0].measure()
    assert results.derive(lambda r: 16 * r["chi_top"]).error == pytest.approx(16 * results["chi_top"].error)
    assert math.isnan(chains[0].measure().derive(lambda r: 2 * r["W1x1"]).error)
    lopsided = lgmodel.Ensemble.from_links(chains.links, log_weights=np.arange(200.0))
    assert lopsided.measure().derive(lambda r: 2 * r["W1x1"]).error == math.inf


@pytest.mark.parametrize(
    ("function", "cause"),
    [
        (lambda r: r["P"], "'P' was not measured"),
        (lambda r: [[r["W1x1"], r["W2x2"]]], r"shape \(1, 2\)"),
        (lambda r: 1j * r["W1x1"], "complex"),
        (lambda r: (-r["W1x1"]) ** 0.5, "NaN or infinite at or near W1x1"),
        (lambda r: torch.tensor(2.0) * r["W1x1"], "is float32"),
        (lambda r: None, "is None"),
        ("W1x1", "takes a function"),
    ],
)
def test_a_bad_derivation_is_named(function, cause, chains):
    with pytest.raises((ValueError, TypeError, KeyError), match=cause):
        chains.measure().derive(function)


def test_an_estimate_keeps_its_four_fields(chains):
    estimate = chains.measure()["W1x1"]
    assert lgmodel.Estimate(estimate.value, estimate.error, estimate.exact, estimate.pull) == replace(estimate)
    assert estimate.tau_int > 0.5 == pytest.approx(chains[:, -1].measure()["W1x1"].tau_int)


def test_a_longer_file_takes_no_more_memory_than_its_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr("lgmodel.io.stored._LINKS_PER_READ", 2**14)
    links, peaks = lg.layouts.random_links((16, 16), "U2", batch=1000, seed=0), []
    for count in 100, 100, 1000:
        lgmodel.Ensemble.from_links(links[:count]).save(tmp_path / "run.h5", force=True)
        tracemalloc.start()
        lgmodel.load(tmp_path / "run.h5")[1:].measure({"P": "W1x1", "mine": plaquette})
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.02 * links.nbytes
