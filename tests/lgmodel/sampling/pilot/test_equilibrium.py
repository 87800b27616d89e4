"""A default run is in equilibrium, or is refused. validation/equilibrium.py has many more hard points."""

import math

import h5py
import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.sampling.pilot import equilibrium
from tests.marks import quick, slow

SQUARE = [(0, 1), (1, 1), (0, -1), (1, -1)]


def sample(**options):
    return lgmodel.sample(**{"seed": 0, "method": "hmc", "progress": False} | options)


def assert_near(estimate, value, error=0.0):
    assert abs(estimate.value - value) < 4 * math.hypot(estimate.error, error), estimate


def cold(lattice, size):
    return torch.eye(size, dtype=torch.complex64).expand(*lattice, len(lattice), size, size)


def assert_agree(first, second, observables):
    first, second = first.measure(observables), second.measure(observables)
    assert not first.warnings
    for name, one in first.items():
        assert abs(one.value - second[name].value) < 4 * math.hypot(one.error, second[name].error), name


@pytest.mark.parametrize(
    ("group", "beta", "lattice", "method", "observables"),
    [
        ("U2", 20, (4, 4, 4, 4), "hmc", "W1x1 W2x2"),
        ("U2", 40, (8, 8, 8), "heatbath", "W1x1 W2x2"),
        ("SU2", 12, (24, 24, 2), "maala", "W1x1 abs_polyakov"),
        ("U1", 4, (8, 8, 8), "hmc", "W1x1 W2x2"),
        ("U3", 40, (4, 4, 4, 4), "hmc", "W1x1 W2x2"),
    ],
    ids=["flux in 4D", "flux in 3D", "centre domains", "U(1) flux", "U(3) flux"],
)
@quick(lattice=(8, 8, 8), beta=40)
def test_the_default_start_traps_nothing(group, beta, lattice, method, observables):
    theory = {"group": group, "beta": beta, "lattice": lattice, "n": 16}
    assert_agree(
        sample(**theory, method=method), sample(**theory, seed=1, start=cold(lattice, int(group[-1]))), observables
    )


def test_an_ordered_start_favours_no_sector_of_the_centre(group):
    schedule = lgmodel.HMCSchedule(trajectories=1, steps=1, step_size=1e-3, warmup=1)
    results = sample(group=group, beta=30, lattice=(6, 6, 2), n=200, schedule=schedule).measure("W1x1 polyakov")
    assert results["W1x1"].value == pytest.approx(1, abs=1e-4)
    assert abs(results["polyakov"].value) < 4 * results["polyakov"].error


def test_a_hot_start_that_may_trap_flux_raises_the_alarm():
    theory = {"group": "U2", "beta": 20, "lattice": (3, 3, 3, 3), "n": 2}
    with pytest.warns(RuntimeWarning, match="trap flux"):
        ensemble = sample(**theory, start="hot", method="heatbath", schedule=lgmodel.HeatbathSchedule(sweeps=9))
    assert "trap flux" in str(ensemble.measure())


def test_chains_that_stall_at_an_ordered_start_raise_the_alarm():
    schedule = lgmodel.Schedule(levels=1, steps_per_level=1, metropolis_fraction=1, step_size=0.004, t_max=0.003)
    with pytest.warns(RuntimeWarning, match="accepted no proposal"):
        sample(group="SU2", beta=12, lattice=(6, 6, 2), n=32, method="maala", schedule=schedule)


def test_with_a_given_schedule_two_phases_give_no_mean(tmp_path):
    run = {"method": "heatbath", "schedule": lgmodel.HeatbathSchedule(sweeps=20), "out": tmp_path / "run.h5"}
    with pytest.warns(RuntimeWarning, match="hot and ordered starts gave"):
        sample(group="U2", beta=3.3, lattice=(4, 4, 4, 4), n=16, **run)
    results = lgmodel.load(tmp_path / "run.h5").measure()
    assert "first-order" in str(results) and math.isnan(results["W1x1"].value)


def test_two_stable_phases_are_refused_and_each_can_be_asked_for(tmp_path):
    theory = {"group": "U2", "beta": 3.3, "lattice": (6,) * 4, "n": 2, "method": None, "out": tmp_path / "run.h5"}
    hot = sample(**theory, start="hot")
    with pytest.raises(ValueError, match=r"two stable phases.*start='hot' or start='ordered'"):
        sample(**theory, force=True)
    assert list(tmp_path.iterdir()) == [theory["out"]] and torch.equal(lgmodel.load(theory["out"]).links, hot.links)
    ordered = sample(**theory | {"out": None}, start="ordered")
    assert hot.measure()["W1x1"].value < 0.52 < 0.58 < ordered.measure()["W1x1"].value


def test_a_slow_mode_lengthens_the_run():
    """Near deconfinement, where the Polyakov loop remembers its start long after the plaquette."""
    theory = {"group": "SU2", "beta": 3.33, "lattice": (32, 32, 2), "method": "heatbath"}
    ensemble, easy = sample(**theory, n=64), sample(**theory | {"beta": 1}, n=1)
    long = sample(**theory, n=2, seed=1, draws=400, thin=4, schedule=lgmodel.HeatbathSchedule(sweeps=500))
    assert_agree(ensemble, long, "W1x1 W4x4 abs_polyakov")
    assert ensemble.schedule.sweeps > 2 * easy.schedule.sweeps


@pytest.mark.parametrize("method", ["hmc", "maala"])
@quick(method="maala")
def test_a_second_minimum_traps_nothing_unless_it_is_as_deep(method):
    """In two dimensions, one plaquette's integral is the answer."""
    x, theory = np.cos(np.linspace(0, np.pi, 20001)), {"group": "SU2", "beta": 12, "lattice": (8, 8), "method": method}
    weights = (1 - x * x) * np.exp(-12 * ((1 - x) + 2 * (1 - x * x)))
    results = sample(**theory, n=64, action=lg.LoopAction([(SQUARE, (5, -2))])).measure("W1x1")
    assert_near(results["W1x1"], np.average(x, weights=weights))
    # Here 8% of the plaquettes belong near -1, and none can get there or back.
    with pytest.raises(ValueError, match="two stable phases"):
        sample(**theory, n=1, action=lg.LoopAction([(SQUARE, (4.1, -2))]))


def flux_of(links):
    return lg.topological_charge(links[:, :, :, 0, :2]).double()


def test_a_wide_slab_has_its_flux():
    """For a free field with the stiffness β·plaquette, its weight is exp(-2π²β·plaquette·m²·T/L²)."""
    ensemble = sample(group="U1", beta=8, lattice=(24, 24, 2), n=256, method="heatbath")
    results, m = ensemble.measure({"P": "W1x1", "m²": lambda links: flux_of(links) ** 2}), np.arange(-9, 10)
    weights = np.exp(-2 * math.pi**2 * 8 * results["P"].value * 2 / 24**2 * m**2)
    assert_near(results["m²"], np.average(m**2, weights=weights))


def test_flux_that_matters_and_cannot_move_is_refused():
    theory = {"group": "U2", "beta": 12, "lattice": (16, 16, 2), "n": 32, "method": "heatbath"}
    with pytest.raises(ValueError, match=r"flux costs little.*start='ordered'"):
        sample(**theory)
    assert set(flux_of(sample(**theory | {"lattice": (24, 24, 2)}, start="ordered").links).abs().tolist()) >= {0, 2}


@pytest.mark.parametrize("lattice", [(6, 6, 2), (8, 2)], ids=str)
@quick(group=["U2", "SU2", "U1", "SU3"])
def test_every_draw_has_any_sector_of_the_centre(lattice, group):
    schedule = lgmodel.HeatbathSchedule(sweeps=9, overrelaxations=0)
    run = {"method": "heatbath", "schedule": schedule, "start": "ordered", "n": 1, "draws": 300}
    results = sample(group=group, beta=500, lattice=lattice, **run).measure("polyakov abs_polyakov")
    assert_near(results["polyakov"], 0)
    assert results["polyakov"].error < 0.1 < results["abs_polyakov"].value and not results.warnings


def test_an_action_that_prefers_a_sector_of_the_centre_gets_its_weights():
    """Deep in the deconfined phase the two sectors have L = ±|L|, so a term -h·L gives ⟨L⟩ = |L| tanh(h|L|)."""

    def action(links, beta):
        return lg.wilson_action(links, beta) - 0.5 * lg.trace(lg.wilson_line(links, [(2, 2)])).real.mean((1, 2, 3)) / 2

    results = sample(group="SU2", beta=20, lattice=(4, 4, 2), n=256, action=action).measure("polyakov abs_polyakov")
    size = results["abs_polyakov"].value
    assert_near(results["polyakov"], size * math.tanh(0.5 * size))
    assert results["polyakov"].value > 4 * results["polyakov"].error


def test_a_chain_depends_on_the_seed_alone_with_a_pilot_run_and_sector_moves(threads):
    theory = {"group": "U2", "beta": 3, "lattice": (6, 6, 2), "method": "heatbath", "draws": 2}
    threads(2)
    whole = sample(**theory, n=21)
    threads(1)
    assert torch.equal(sample(**theory, n=5, batch_size=2).links, whole.links[:10])


def test_a_file_records_what_the_pilot_found(tmp_path, monkeypatch):
    theory = {"group": "SU2", "beta": 2.2, "lattice": (4,) * 4, "method": None}
    wanted = sample(**theory, n=3)
    sample(**theory, n=2, out=tmp_path / "run.h5")
    monkeypatch.delattr(equilibrium.Pilot, "from_both_sides")
    assert torch.equal(sample(**theory, n=3, out=tmp_path / "run.h5").links, wanted.links.cpu())
    with pytest.raises(FileExistsError, match="beta"):
        sample(**theory | {"beta": 2.3}, n=3, out=tmp_path / "run.h5")
    with h5py.File(tmp_path / "run.h5") as file:
        assert file.attrs["format_version"] == 3 and file.attrs["piloted"] and "frozen_charge" in file.attrs


@pytest.mark.parametrize(
    "form", [lambda ensemble: ensemble, lambda ensemble: ensemble.links], ids=["ensemble", "links"]
)
def test_chains_that_go_on_with_one_seed_get_fresh_noise(form):
    """With the same momenta each time, the plaquette would be far off."""
    theory = {"group": "SU2", "beta": 4, "lattice": (4, 4), "n": 256}
    ensemble = sample(**theory)
    for _ in range(30):
        ensemble = sample(
            **theory, schedule=lgmodel.HMCSchedule(trajectories=1, steps=8, step_size=0.1), start=form(ensemble)
        )
    assert abs(ensemble.measure()["W1x1"].pull) < 4


@pytest.mark.filterwarnings("ignore:only 0.0%")
def test_an_ensemble_goes_on_from_its_last_draws_even_after_a_rejection():
    theory = {"group": "SU2", "beta": 4, "lattice": (4, 4)}
    first, rough = sample(**theory, n=3, draws=2), lgmodel.HMCSchedule(trajectories=1, steps=4, step_size=0.55)
    both = (sample(**theory, n=n, schedule=rough, start=first[:n, :]).links for n in (3, 2))
    assert torch.equal(next(both)[:2], next(both))
    ensemble, accepted = first[0, :], []
    for _ in range(40):
        start, ensemble = ensemble.links[-1], sample(**theory, n=1, schedule=rough, start=ensemble)
        accepted.append(int(ensemble.acceptance))
        assert torch.allclose(ensemble.links[0], start, atol=1e-5) != accepted[-1]
    assert "01" in "".join(map(str, accepted))
    with pytest.raises(ValueError, match="start has 3 chains, and n is 2"):
        sample(**theory, n=2, start=first)


@pytest.mark.parametrize("beta", [3, 20], ids=["mixed", "ordered"])
def test_a_chains_start_does_not_depend_on_its_batch(beta):
    schedule = lgmodel.HMCSchedule(trajectories=40, steps=10, step_size=0.05, warmup=20)
    run = {"group": "U2", "beta": beta, "lattice": (2, 2, 2, 2), "n": 4, "schedule": schedule}
    assert torch.equal(sample(**run).links, sample(**run, batch_size=3).links)


@slow
def test_the_default_schedule_suffices_on_a_thin_lattice():
    results = sample(group="U2", beta=64, lattice=(64, 3), n=64, method="maala").measure("W1x1 W2x2")
    assert all(abs(estimate.pull) < 4 for estimate in results.values())


def test_links_that_diverge_end_the_run():
    schedule = lgmodel.LangevinSchedule(steps=50, step_size=1e38)
    with pytest.raises(FloatingPointError, match="step_size"):
        sample(group="U2", beta=100, lattice=(4, 4), n=2, method="langevin", schedule=schedule)
