"""Meson correlators against dense propagators, and masses against correlators that are made up."""

import json
import math
from functools import reduce

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.observables.mesons import MesonMass, PcacMass, Quarks
from lgmodel.analysis.results.measurements import evaluation_of
from lgmodel.cli import main
from tests.marks import DOUBLE, matrix, quick, slow


def random_ensemble(group, lattice, n=3, seed=0):
    return lgmodel.Ensemble.from_links(lg.layouts.random_links(lattice, group, batch=n, seed=seed, dtype=DOUBLE))


@pytest.fixture(scope="module")
def schwinger():
    return lgmodel.sample(group="U1", beta=4, lattice=(8, 24), n=200, method="heatbath", seed=0, progress=False)


@matrix("group lattice", [("U2", (4, 6)), ("U2", (3, 5)), ("U1", (2, 3, 4)), ("SU2", (2, 2, 2, 4))])
@quick(lattice=[(4, 6), (2, 3, 4)])
def test_the_correlators_are_those_of_the_dense_inverse(group, lattice):
    """With the propagator back from the sink, so without γ₅-hermiticity."""
    ensemble, gammas = random_ensemble(group, lattice, n=1), lg.gamma_matrices(len(lattice))
    results, spins, colours = ensemble.measure_mesons(0.12, 0.8), gammas.shape[-1], int(group[-1])
    unit = torch.eye(math.prod(lattice) * spins * colours, dtype=DOUBLE)
    with lg.use_backend("reference"):
        columns = lg.WilsonDirac(ensemble.links[0].cpu(), 0.12, 0.8)(unit.view(-1, *lattice, spins, colours))
    s = columns.flatten(1).T.inverse().view(*[math.prod(lattice[:-1]), lattice[-1], spins, colours] * 2)
    if len(lattice) == 3:
        assert list(results) == ["m_pion", "pion"]
        np.testing.assert_allclose(results["pion"].value, s[..., 0, 0, :, :].abs().square().sum((0, 2, 3, 4, 5)), 1e-8)
        return

    def correlator(sink, source):
        return torch.einsum("ij,xtjakb,kl,lbxtia->t", sink, s[..., 0, 0, :, :], source, s[0, 0]).real

    gamma5 = reduce(torch.matmul, gammas) * (1j if spins == 2 else 1)
    np.testing.assert_allclose(results["pion"].value, correlator(gamma5, gamma5), 1e-8)
    rho = sum(correlator(gamma, gamma) for gamma in gammas[:-1]) / (len(lattice) - 1)
    np.testing.assert_allclose(results["rho"].value, rho, 1e-7)
    axial = evaluation_of(results).draws.series["axial"][0]
    np.testing.assert_allclose(axial, -correlator(gammas[-1] @ gamma5, gamma5), atol=1e-9)
    assert math.isnan(results["m_pion"].value) and "one configuration" in results.warnings[0]


def test_heavy_quarks_are_right_far_beyond_the_tolerance():
    """Free quarks at rest have the energy ln(1 + m), and any other momentum of this lattice has more."""
    free, mass = lgmodel.Ensemble.from_links(torch.ones(1, 2, 80, 2, 1, 1, dtype=DOUBLE), "U1"), 3.0
    pion, t = free.measure_mesons(0.5 / (mass + 2))["pion"].value, np.arange(1, 39)
    wanted = sum((1 + m) ** (-2.0 * (s + 1)) for m in (mass, mass + 2) for s in (t, 80 - t)) / 2
    assert wanted[-1] < 1e-45
    np.testing.assert_allclose(pion[t], wanted, 1e-6)


def made_up(extent, n, excited, seed):
    """A ground state of mass 0.5 and quark mass 0.1, with noise that is correlated in time and grows."""
    t, chance = np.arange(extent), np.random.default_rng(seed)
    even, odd = ([np.exp(-m * t) + sign * np.exp(-m * (extent - t)) for m in (0.5, 1.3)] for sign in (1, -1))
    noise = 1 + 0.05 * chance.normal(size=(2, n, extent)).cumsum(-1)
    series = {
        "pion": (even[0] + excited * even[1]) * noise[0],
        "axial": (0.2 / math.sinh(0.5) * odd[0] + excited * odd[1]) * noise[1],
    }
    settings = evaluation_of(random_ensemble("U1", (2, extent)).measure("W1x1")).draws.settings
    return Draws(series, np.arange(n), settings)


@pytest.mark.parametrize(("kind", "wanted"), [(MesonMass, 0.5), (PcacMass, 0.1)])
@pytest.mark.parametrize(("extent", "excited"), [(32, 0), (32, 2), (25, 2)])
def test_the_errors_of_masses_cover(kind, wanted, extent, excited):
    pulls = []
    for seed in range(60):
        draws = made_up(extent, 100, excited, seed)
        estimate = kind("pion", Quarks(0.1, 0)).fitted_to(draws).estimate(draws)
        pulls.append((estimate.value - wanted) / estimate.error)
    assert np.isnan(pulls).sum() <= 2
    # What is left of the excited state may take up part of an error.
    assert abs(np.nanmean(pulls)) < (1 if excited else 4 / math.sqrt(60))
    assert 0.6 < np.sqrt(np.nanmean(np.square(pulls))) < 1.6


def test_a_mass_without_a_plateau_is_withheld():
    draws, mass = made_up(12, 4000, 5, 0), MesonMass("pion", Quarks(0.1, 0))
    assert "no plateau" in mass.fitted_to(draws).why_no_plateau
    noise = np.random.default_rng(0).normal(size=(4000, 12)) * 15
    assert (
        "lost in noise" in mass.fitted_to(draws._replace(series={"pion": draws.series["pion"] + noise})).why_no_plateau
    )
    results = random_ensemble("U2", (4, 4)).measure_mesons(0.1)
    assert math.isnan(results["m_rho"].value) and any("m_rho is withheld" in each for each in results.warnings)
    results.plot().savefig("/dev/null", format="png")


def test_masses_combine_derive_and_export(schwinger):
    light, heavy = (schwinger.measure_mesons(kappa) for kappa in (0.23, 0.21))
    for name in "m_pion", "m_pcac":
        assert 0 < 10 * light[name].error < light[name].value < heavy[name].value
    assert "the plateaus start at" in repr(light)
    assert light.derive(lambda m: 2 * m["m_pion"]).error == pytest.approx(2 * light["m_pion"].error)
    halves = [schwinger[k : k + 100].measure_mesons(0.23) for k in (0, 100)]
    assert abs(lgmodel.combine(halves)["m_pion"].value - light["m_pion"].value) < 2 * light["m_pion"].error
    with pytest.raises(ValueError, match="different observables"):
        lgmodel.combine([halves[0], heavy])

    pytest.importorskip("pyerrors")
    theirs = light.to_pyerrors()["pion"].symmetric().m_eff("cosh")[8]
    ours = evaluation_of(light).observables["m_pion"].effective(draws := evaluation_of(light).draws)[8]
    theirs.gamma_method(S=0)
    assert (theirs.value, theirs.dvalue) == pytest.approx((ours.mean(), draws.mean(ours).error), rel=1e-4)


def test_the_command(schwinger, tmp_path, capsys):
    schwinger[:40].save(path := tmp_path / "links.h5")
    assert main(["mesons", str(path), "--kappa", "0.2", "--csw", "1", "--json", "--plot", str(tmp_path / "m.png")]) == 0
    printed, wanted = json.loads(capsys.readouterr().out), schwinger[:40].measure_mesons(0.2, 1)
    assert printed["pion"]["error"] == pytest.approx(wanted["pion"].error)
    assert printed["m_pion"]["value"] == pytest.approx(wanted["m_pion"].value)
    assert (tmp_path / "m.png").stat().st_size


def test_a_failed_solve_names_its_configuration(monkeypatch, tmp_path, capsys):
    links = lg.layouts.random_links((4, 6), "U2", batch=4, seed=0, dtype=DOUBLE)
    # These links undo the antiperiodic boundary, so that massless quarks have a zero mode.
    links[3] = torch.eye(2)
    links[3, :, -1, 1] *= -1
    lgmodel.Ensemble.from_links(links).save(path := tmp_path / "links.h5")
    for name in "_SITES_ON_A_CPU", "_SITES_ON_A_GPU":
        monkeypatch.setattr(lgmodel.ensembles.measuring, name, 48)
    assert main(["mesons", str(path), "--kappa", "0.25"]) == 2
    assert "links.h5: on configuration 3, the solve stalled" in capsys.readouterr().err


@pytest.mark.parametrize(("lattice", "kappa", "message"), [((2,) * 5, 0.1, "2, 3 or 4"), ((4, 4), -1, "positive")])
def test_bad_input_is_refused(lattice, kappa, message):
    with pytest.raises(ValueError, match=message):
        random_ensemble("U1", lattice).measure_mesons(kappa)


@slow
def test_quenched_su3_has_the_known_masses():
    ensemble = lgmodel.sample(group="SU3", beta=5.7, lattice=(8, 8, 8, 16), n=200, method="heatbath", seed=1)
    results = ensemble.measure_mesons(kappa=0.16)
    for name, value in ("m_pion", 0.685), ("m_rho", 0.800):
        assert results[name].error < 0.016
        assert abs(results[name].value - value) < 3 * math.hypot(results[name].error, 0.008)
