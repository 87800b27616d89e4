"""W(r, t) on smeared links, and the static potential."""

import json
import math

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.cli import main
from tests.marks import quick


def warm(group, lattice, count=3):
    links = lg.layouts.random_links(lattice, group, batch=count, seed=0)
    return lgmodel.Ensemble.from_links(lg.stout(links, 0.1, group, steps=12), group)


@pytest.mark.parametrize(("group", "lattice"), [("U2", (5, 4, 6)), ("SU3", (3, 4, 3, 5))], ids=["U2", "SU3"])
@quick(group="U2")
def test_the_loops_are_lines_on_links_smeared_slice_by_slice(group, lattice):
    ensemble, time = warm(group, lattice), len(lattice) - 1
    results, links = ensemble.measure_potential(2, 4, time=3, rho=0.12, steps=3), ensemble.links.clone()
    with lg.use_backend("reference"):
        for part in links.unbind(1 + time):
            part[..., :-1, :, :] = lg.stout(part[..., :-1, :, :], 0.12, group, steps=3)
        for r, t in (1, 1), (2, 1), (1, 4), (2, 3):
            lines = [lg.wilson_line(links, [(mu, r), (time, t), (mu, -r), (time, -t)]) for mu in range(time)]
            wanted = torch.stack(lines).diagonal(dim1=-2, dim2=-1).real.mean().item()
            assert results[f"W({r},{t})"].value == pytest.approx(wanted, abs=2e-6)


def test_at_a_given_time_it_is_the_ratio_of_two_loops():
    results = warm("U2", (5, 4, 6), count=32).measure_potential(2, 4, time=2, steps=3)
    derived = results.derive(lambda r: math.log(r["W(2,2)"] / r["W(2,3)"]))
    assert (derived.value, derived.error) == pytest.approx((results["V(2)"].value, results["V(2)"].error), rel=1e-3)


@pytest.mark.parametrize("kind", ["chains", "weighted"])
def test_in_two_dimensions_it_is_exact(kind, request):
    results = request.getfixturevalue(kind).measure_potential()
    assert list(results) == ["V(1)", "V(2)", "W(1,1)", "W(1,2)", "W(2,1)", "W(2,2)"]
    assert results["V(1)"].exact == pytest.approx(-math.log(results["W(1,1)"].exact), rel=0.01)
    assert all(abs(each.pull) < 4 for each in results.values())


def test_the_command_combines_files_of_one_smearing(tmp_path, capsys):
    ensemble = warm("U2", (4, 4, 4), count=16)
    files = [str(*ensemble[k].save(tmp_path / f"{k}.h5")) for k in range(16)]
    assert main(["potential", *files, "--steps", "2", "--time", "1", "--json", "--plot", str(tmp_path / "v.png")]) == 0
    found, wanted = json.loads(capsys.readouterr().out)["V(2)"], ensemble.measure_potential(steps=2, time=1)
    assert (found["value"], found["error"]) == pytest.approx((wanted["V(2)"].value, wanted["V(2)"].error), rel=1e-4)
    with pytest.raises(ValueError, match="different observables"):
        lgmodel.combine([wanted, ensemble.measure_potential(steps=3, time=1)])


@pytest.mark.parametrize(
    ("lattice", "options", "cause"),
    [
        ((4, 2), {}, "too short in time"),
        ((4, 6), {"r_max": 4}, "r_max is 4"),
        ((4, 6), {"t_max": 6}, "t_max is 6"),
        ((4, 6), {"t_max": 3, "time": 3}, "needs 4"),
        ((4, 6), {"rho": -1}, "rho is -1"),
    ],
)
def test_bad_sizes_are_named(lattice, options, cause):
    with pytest.raises(ValueError, match=cause):
        warm("U2", lattice).measure_potential(**options)


@pytest.fixture(scope="module")
def fine():
    return lgmodel.sample(group="SU2", beta=12, lattice=(24,) * 3, n=1, draws=60, thin=3, seed=0, progress=False)


def test_by_default_it_is_read_on_its_plateau(fine):
    """The known value is level from t = 1 to 7. With 10 steps of smearing, t = 2 gives 0.247(2)."""
    results = fine.measure_potential(progress=False)
    assert abs(results["V(8)"].value - 0.2274) < 4 * math.hypot(results["V(8)"].error, 0.002) < 0.016
    halves = lgmodel.combine(part.measure_potential(progress=False) for part in (fine[:2], fine[2:]))
    assert halves["V(8)"].value == pytest.approx(results["V(8)"].value, abs=2 * results["V(8)"].error)


def test_without_a_plateau_it_is_withheld(fine):
    results = fine.measure_potential(t_max=3, steps=0, progress=False)
    assert math.isnan(results["V(8)"].value) and "V(8) is withheld: it has no plateau" in str(results)
    assert math.isnan(results.derive(lambda r: r["V(8)"] - r["V(7)"]).value)
    assert math.isfinite(results["W(8,2)"].value)
    pytest.importorskip("pyerrors")
    assert "V(8)" not in results.to_pyerrors()
