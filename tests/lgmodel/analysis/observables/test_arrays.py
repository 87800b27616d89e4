"""Observables that are arrays. Each entry must behave as it would by itself."""

import pickle
from dataclasses import astuple

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel


def by_time(links):
    return 2 + lg.trace(lg.plaquettes(links)).real.double().mean((1, 3))


ALONE = {f"t{t}": lambda links, t=t: by_time(links)[:, t] for t in range(4)}


@pytest.fixture(scope="module", params=["chains", "weights"])
def ensemble(request):
    drawn = lgmodel.sample(group="U2", beta=2, lattice=(4, 4), n=4, draws=40, method="heatbath", seed=0, progress=False)
    if request.param == "chains":
        return drawn
    return lgmodel.Ensemble.from_links(drawn.links, chain=drawn.chain, log_weights=0.2 * by_time(drawn.links)[:, 0])


def assert_entries(array, entries):
    for k in 0, 1, 4:
        np.testing.assert_allclose(astuple(array)[k], [astuple(each)[k] for each in entries], 1e-6)


def test_values_errors_and_times(ensemble):
    results = ensemble.measure({"C": by_time, "W": "W1x1"})
    assert list(results) == ["C", "W"] and results["C"].exact is None
    assert_entries(results["C"], ensemble.measure(ALONE).values())
    assert results["C[2]"].value == results["C"].value[2] and "C[3]" in repr(results)
    assert pickle.loads(pickle.dumps(results)) == results
    halves = ensemble[:80], ensemble[80:]
    combined = [lgmodel.combine(half.measure(each) for half in halves) for each in ({"C": by_time}, ALONE)]
    assert_entries(combined[0]["C"], combined[1].values())


def test_derive_takes_and_gives_arrays(ensemble):
    results, alone = ensemble.measure({"C": by_time}), ensemble.measure(ALONE)
    wanted = [alone.derive(lambda m, t=t: np.log(m[f"t{t}"] / m[f"t{t + 1}"])) for t in range(3)]
    assert_entries(results.derive(lambda m: np.log(m["C"][:-1] / m["C"][1:])), wanted)
    assert results.derive(lambda m: np.log(m["C"][0] / m["C"][1])).error == pytest.approx(wanted[0].error)
    partly = results.derive(lambda m: np.sqrt(m["C"] * [1, -1, 1, 1]))
    assert np.isnan(partly.value).tolist() == np.isinf(partly.error).tolist() == [False, True, False, False]


def test_pandas_pyerrors_and_plots(ensemble):
    results = ensemble.measure({"_C$": by_time, "W": "W1x1"})
    for names in None, "_C$", ["_C$[1]", "W"]:
        (figure := results.plot(names)).savefig("/dev/null", format="png")
    np.testing.assert_allclose(figure.axes[0].lines[0].get_ydata().astype(float), results["_C$"].value)
    pytest.importorskip("pandas")
    assert results.to_pandas()["error"].tolist()[:4] == results["_C$"].error.tolist()
    np.testing.assert_allclose(results.to_pandas(per_configuration=True)["_C$[1]"], by_time(ensemble.links)[:, 1].cpu())
    pyerrors, exported = pytest.importorskip("pyerrors"), results.to_pyerrors()
    assert list(exported) == ["_C$", "W"] and isinstance(exported["_C$"], pyerrors.Corr)
    np.testing.assert_allclose([exported["_C$"][t].value for t in range(4)], results["_C$"].value)


@pytest.mark.parametrize(
    ("observables", "message"),
    [
        ({"C": lambda links: by_time(links).T}, r"returns shape \(4, 1\)"),
        ({"C": lambda links: by_time(links)[..., None]}, r"\[batch, T\]"),
        ({"C": lambda links: by_time(links)[:, :0]}, r"\[batch, T\]"),
        ({"C": lambda links: torch.ones(len(links), len(links))}, "equally many"),
        ({"C": lambda links: by_time(links).cpu() / torch.arange(4)}, "infinite for configuration 0"),
        ({"C": by_time, "C[0]": "W1x1"}, "an entry of 'C'"),
    ],
)
def test_bad_arrays_are_refused(observables, message, ensemble):
    with pytest.raises(ValueError, match=message):
        ensemble.measure(observables)


def test_beside_a_plain_number_any_name_is_free(ensemble):
    assert list(ensemble.measure({"C": ALONE["t1"], "C[0]": ALONE["t0"]})) == ["C", "C[0]"]
