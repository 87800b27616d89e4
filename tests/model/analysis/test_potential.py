"""W(r, t) on smeared links, and the static potential."""

import json
import math

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.cli import main


def warm(group, lattice, count=3):
    links = lg.layouts.random_links(lattice, group, batch=count, seed=0)
    return lgmodel.Ensemble.from_links(lg.stout(links, 0.1, group, steps=12), group)


@pytest.mark.parametrize(("group", "lattice"), [("U2", (5, 4, 6)), ("SU3", (3, 4, 3, 5))], ids=["U2", "SU3"])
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
    derived = results.derive(lambda r: math.log(r["W(2,3)"] / r["W(2,4)"]))
    assert (derived.value, derived.error) == pytest.approx((results["V(2)"].value, results["V(2)"].error), rel=1e-3)


@pytest.mark.parametrize("kind", ["chains", "weighted"])
def test_in_two_dimensions_it_is_exact(kind, request):
    results = request.getfixturevalue(kind).measure_potential()
    assert list(results) == ["V(1)", "V(2)", "W(1,1)", "W(1,2)", "W(2,1)", "W(2,2)"]
    assert results["V(1)"].exact == pytest.approx(-math.log(results["W(1,1)"].exact), rel=0.01)
    assert all(abs(each.pull) < 4 for each in results.values())


def test_the_command_combines_files_of_one_smearing(tmp_path, capsys):
    ensemble = warm("U2", (4, 4, 4), count=4)
    files = [str(*ensemble[k].save(tmp_path / f"{k}.h5")) for k in range(4)]
    assert main(["potential", *files, "--steps", "2", "--json", "--plot", str(tmp_path / "v.png")]) == 0
    found, wanted = json.loads(capsys.readouterr().out)["V(2)"], ensemble.measure_potential(steps=2)
    assert (found["value"], found["error"]) == pytest.approx((wanted["V(2)"].value, wanted["V(2)"].error), rel=1e-4)
    with pytest.raises(ValueError, match="different observables"):
        lgmodel.combine([wanted, ensemble.measure_potential(steps=3)])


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
