"""`measure_flow` and `lgmodel flow`."""

import json
import math

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.groups import GROUPS
from lgmodel.analysis.observables.flow import Histories, Levels, usual_level
from lgmodel.analysis.results.flow import Flow
from lgmodel.analysis.results.flow_evaluation import FlowEvaluation
from lgmodel.cli import main
from lgmodel.sampling.settings import Settings


@pytest.fixture(scope="module")
def ensemble():
    schedule = lgmodel.HeatbathSchedule(sweeps=20)
    return lgmodel.sample(group="SU2", beta=2, lattice=(4, 4, 4, 6), n=6, seed=0, method="heatbath", schedule=schedule)


def synthetic(amplitudes, time=3.0, chain=None):
    """t²E = a·t², so that t₀ = √(0.3/a) and w₀² = √(0.15/a). The charge is k·t."""
    t, n = np.linspace(0, time, 31), len(amplitudes)
    chain = np.arange(n) if chain is None else chain
    histories = Histories(t, amplitudes[:, None] * np.ones(31), np.arange(n)[:, None] % 3 * t, chain)
    settings = Settings(group=GROUPS["SU3"], lattice=(10,) * 4, dtype=torch.complex64)
    return Flow(FlowEvaluation(histories, settings, Levels(0.3, 0.3)))


def test_the_scales_of_a_known_curve_and_their_errors():
    amplitudes = 0.1 + 0.01 * np.random.default_rng(0).standard_normal(300)
    flow, mean = synthetic(amplitudes), amplitudes.mean()
    spread, t0, w0 = amplitudes.std(ddof=1) / 300**0.5 / mean, math.sqrt(0.3 / mean), (0.15 / mean) ** 0.25
    assert (flow.t0.value, flow.t0.error) == pytest.approx((t0, t0 * spread / 2))
    assert (flow.w0.value, flow.w0.error) == pytest.approx((w0, w0 * spread / 4))
    assert flow.chi_top.value == pytest.approx(5 / 3 * t0**2 / 10**4)
    assert not flow.warnings


def test_the_errors_know_of_autocorrelation():
    amplitudes = 0.1 + 0.01 * np.random.default_rng(0).standard_normal(100)
    alone, repeated = synthetic(amplitudes), synthetic(amplitudes.repeat(4), chain=np.arange(100).repeat(4))
    assert repeated.t0.error == pytest.approx(alone.t0.error)


def test_nothing_is_extrapolated():
    flow = synthetic(np.array([0.1, 0.1]), time=1.73)
    assert flow.t0 is None and flow.chi_top is None and flow.w0.value == pytest.approx(1.5**0.25)
    assert "t0 is not reached by t = 1.73" in str(flow)
    assert synthetic(np.array([0.1, 0.1]), time=1.733).t0.value == pytest.approx(3**0.5)


def test_the_histories_are_those_of_the_ops(ensemble, tmp_path, monkeypatch):
    monkeypatch.setattr(lgmodel.ensembles.measuring, "_SITES_ON_A_CPU", 1600)
    flow = lgmodel.load(*ensemble.save(tmp_path / "links.h5")).measure_flow(0.5, 0.06, t0_level=0.05)
    assert flow.t.tolist() == pytest.approx([k / 18 for k in range(10)]) and flow.energy.shape == (6, 10)
    end = lg.gradient_flow(ensemble.links, 0.5, "SU2", step=0.06)
    for series, op in (flow.energy, lg.energy_density), (flow.charge, lg.clover_charge):
        torch.testing.assert_close(series[:, -1].float(), op(end, "SU2").cpu())
    t0 = flow.t0.value
    there = lg.energy_density(lg.gradient_flow(ensemble.links, t0, "SU2"), "SU2").mean().item()
    assert t0**2 * there == pytest.approx(0.05, rel=2e-3)
    assert len(flow.plot().axes) == 2


def test_a_flow_outside_four_dimensions_and_of_no_time(load_array):
    few = load_array(lg.layouts.random_links((4, 5), "U2", batch=1, seed=0).numpy())
    flow = few.measure_flow(0.2, 0.1, t0_level=0.01)
    assert flow.charge is None and flow.chi_top is None and math.isnan(flow.t0.error) and len(flow.plot().axes) == 1
    assert few.measure_flow(0).energy.shape == (1, 1) and few.measure_flow(0).plot()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"time": -1}, "time is -1"),
        ({"step": 0}, "step is 0"),
        ({"step": 0.5}, "stable"),
        ({"w0_level": 0}, "w0_level"),
    ],
)
def test_a_bad_flow_is_refused(ensemble, options, cause):
    with pytest.raises(ValueError, match=cause):
        ensemble.measure_flow(**options)


def test_the_command_pools_files_of_one_configuration_each(ensemble, tmp_path, capsys):
    files = list(map(str, ensemble.save(tmp_path / "links.nersc")))
    command = ["flow", "--time", "0.3", "--t0-level", "0.05", "--plot", str(tmp_path / "flow.svg")]
    assert main([*command, *files, "--json"]) == 0
    found, wanted = json.loads(capsys.readouterr().out), ensemble.measure_flow(0.3, t0_level=0.05)
    assert found["t0"]["value"] == pytest.approx(wanted.t0.value, rel=1e-5) and found["t0"]["error"] > 0
    assert found["w0"] is None and np.shape(found["charge"]) == (6, 7) and (tmp_path / "flow.svg").stat().st_size
    assert main([*command, *files]) == 2 and "exists" in capsys.readouterr().err
    assert main([*command, *files, *files, "--force", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["t0"] == found["t0"]


@pytest.mark.parametrize(
    ("group", "dims", "level"), [("SU3", 4, 0.3), ("SU2", 4, 0.16875), ("U2", 4, None), ("SU2", 3, None)]
)
def test_the_usual_level_follows_the_group(group, dims, level):
    assert usual_level(GROUPS[group], dims) == pytest.approx(level)


def test_a_scale_needs_its_level_and_a_lattice_that_holds_it():
    ensemble = lgmodel.sample(group="SU2", beta=2.2, lattice=(6,) * 4, n=2, draws=8, thin=4, seed=0, progress=False)
    flow = ensemble.measure_flow(1.5, progress=False)
    curve = flow.t**2 * flow.energy.mean(0)
    assert curve[flow.t < flow.t0.value].max() < 0.16875 < curve[flow.t > flow.t0.value].min()
    late = ensemble.measure_flow(1.5, t0_level=curve[-2].item(), progress=False)
    assert np.isnan(late.t0.value) and "t0 is withheld: the flow then smooths over 3.4 sites" in str(late)
    flat = lgmodel.Ensemble.from_links(ensemble.links[:, 0, ..., 1:, :, :]).measure_flow(1.5, progress=False)
    assert flat.t0 is None and "give t0_level" in str(flat)
    flat.plot(), late.plot()
