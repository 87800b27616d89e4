"""`sample(defect=…)`: its physics, its promises and its refusals."""

import math
import pickle
import shlex
import subprocess
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgmodel.analysis.observables import freezing
from lgmodel.cli import main
from lgmodel.ensembles.ensemble import stored_in
from lgmodel.sampling.run import store
from tests import ROOT
from tests.lgkernels.cases import unusual_torch
from tests.lgmodel.sampling.run.test_store import forks, torchrun
from tests.marks import quick, slow, slow_case

SHORT = lgmodel.HeatbathSchedule(sweeps=6, overrelaxations=1, winding=False)
HMC = lgmodel.HMCSchedule(trajectories=6, steps=4, step_size=0.15, warmup=2, winding=False)
RUN = {"group": "U2", "beta": 4, "lattice": (4, 5), "n": 5, "seed": 3, "draws": 6, "progress": False}
RUN |= {"defect": 1, "ladder": [0, 0.4, 1], "schedule": SHORT}


def sample(**changes):
    return lgmodel.sample(**RUN | changes)


def assert_same(first, second):
    assert torch.equal(first.links.cpu(), second.links.cpu()) and first.ladder == second.ladder
    assert all(map(torch.equal, stored_in(first).swaps, stored_in(second).swaps))
    assert first.acceptance == second.acceptance


def assert_exact(ensemble, relative_error):
    results = ensemble.measure()
    assert all(abs(estimate.pull) < 4 for estimate in results.values()), results
    assert results["chi_top"].error < relative_error * results["chi_top"].exact


@pytest.mark.parametrize(
    ("group", "beta", "lattice"), [("U2", 30, (8, 8)), slow_case("U1", 12, (16, 16)), slow_case("U2", 40, (16, 16))]
)
def test_tempering_gives_the_exact_susceptibility_where_plain_chains_are_frozen(group, beta, lattice):
    run = {"group": group, "beta": beta, "lattice": lattice, "n": 16, "draws": 150, "thin": 4, "start": "ordered"}
    run["schedule"] = replace(SHORT, sweeps=200)
    plain = sample(**run, defect=None, ladder=None)
    assert not lg.topological_charge(plain.links).any() and "defect=" in str(plain.measure())
    tempered = sample(**run, defect=3, ladder=None)
    assert_exact(tempered, 0.1)
    assert all(0.3 < rate < 0.6 for rate in tempered.swap_rates) and tempered.round_trips > 200


@quick(action="wilson")
@pytest.mark.parametrize("action", ["wilson", "powers"])
def test_tempering_by_hmc_is_exact(action):
    """An action with a power whose coefficient is negligible has Wilson's values, but takes the other code."""
    powers = lg.LoopAction([([(0, 1), (1, 1), (0, -1), (1, -1)], (1, 1e-9))])
    run = {"beta": 12, "lattice": (4, 6), "n": 96, "draws": 200, "ladder": None, "defect": 2}
    ensemble = sample(**run, schedule=replace(HMC, trajectories=100, warmup=10), action={"powers": powers}.get(action))
    results, exact = ensemble.measure(), lgmodel.exact(group="U2", beta=12, lattice=(4, 6))
    assert all(abs(each.value - exact[name]) < 4 * each.error for name, each in results.items()), results
    assert results["chi_top"].error < 0.1 * exact["chi_top"] and 0.5 < ensemble.acceptance < 1


@slow
def test_tempering_with_rectangles_agrees_with_winding():
    run = {"action": "iwasaki", "beta": 8, "lattice": (6, 6), "n": 64, "draws": 300, "ladder": None}
    schedule = replace(SHORT, sweeps=200)
    tempered = sample(**run, defect=2, schedule=schedule).measure()
    wound = sample(**run, defect=None, schedule=replace(schedule, winding=True)).measure()
    for name, estimate in tempered.items():
        assert abs(estimate.value - wound[name].value) < 4 * math.hypot(estimate.error, wound[name].error)


def test_the_default_run_is_the_heatbath_with_a_ladder_and_a_length_from_the_pilot():
    ensemble = sample(schedule=None, ladder=None, n=400, draws=1, beta=8, defect=2)
    assert (ensemble.method, ensemble.defect, ensemble.ladder[0], ensemble.ladder[-1]) == ("heatbath", 2, 0, 1)
    assert_exact(ensemble, 0.15)
    assert f"{len(ensemble.ladder)} replicas" in repr(ensemble) and f"{ensemble.round_trips} round" in repr(ensemble)


@slow
def test_the_pilot_follows_the_charge_in_four_dimensions():
    run = {"group": "SU2", "beta": 2.0, "lattice": (4, 4, 4, 4), "n": 2, "draws": 1, "schedule": None, "ladder": None}
    ensemble = sample(**run)
    assert ensemble.round_trips >= 2 * len(ensemble.ladder) and stored_in(ensemble).settings.frozen_charge is not None


@pytest.mark.parametrize("changes", [{}, {"schedule": HMC}, {"ladder": None}], ids=["heatbath", "hmc", "pilot"])
def test_a_chain_depends_on_its_seed_alone(changes):
    whole = sample(**changes)
    assert_same(sample(**changes, batch_size=2), whole)
    assert_same(sample(**changes, n=2), whole[:2, :])
    assert not torch.equal(sample(**changes, seed=4).links, whole.links)


@pytest.mark.parametrize("schedule", [SHORT, HMC], ids=["heatbath", "hmc"])
@pytest.mark.parametrize("stop", [2, 10, 16])
def test_a_run_on_disk_continues_and_extends(schedule, stop, tmp_path, monkeypatch):
    def interrupt(*_):
        if next(calls) == stop:
            raise KeyboardInterrupt

    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 0)
    run, calls = {"schedule": schedule, "ladder": None, "out": tmp_path / "run.h5"}, iter(range(100))
    with pytest.raises(KeyboardInterrupt):
        sample(**run, n=3, batch_size=2, callback=interrupt)
    whole = sample(**run | {"out": None})
    if stop == 16:
        assert_same(lgmodel.load(tmp_path / "run.h5.unfinished"), whole[:2, :])
    assert_same(sample(**run, n=3), whole[:3, :])
    assert_same(sample(**run), whole)


def test_torchs_defaults_and_modes_change_nothing(tmp_path):
    wanted = sample(ladder=None, schedule=None)
    with unusual_torch():
        in_memory, on_disk = (sample(ladder=None, schedule=None, out=out) for out in (None, tmp_path / "run.h5"))
    assert_same(in_memory, wanted)
    assert_same(on_disk, wanted)


def test_files_and_pickles_keep_the_record(tmp_path):
    ensemble = sample(out=tmp_path / "run.h5")
    assert_same(pickle.loads(pickle.dumps(ensemble)), ensemble)
    ensemble[1:4, 2:].save(tmp_path / "part.h5")
    assert_same(lgmodel.load(tmp_path / "part.h5"), ensemble[1:4, 2:])
    with h5py.File(tmp_path / "run.h5") as file:
        assert (file.attrs["format_version"], file.attrs["ladder"].tolist()) == (3, [0, 0.4, 1])
    for changes in {"defect": 2}, {"ladder": [0, 0.5, 1]}, {"ladder": None}, {"defect": None, "ladder": None}:
        with pytest.raises(FileExistsError, match=r"defect|ladder"):
            sample(out=tmp_path / "run.h5", **changes)


def test_the_callback_and_a_start_have_one_configuration_for_each_chain():
    seen, first = [], sample()
    later = sample(start=first, callback=lambda step, t, links: seen.append(links))
    assert seen[-1].shape == (5, 4, 5, 2, 2, 2)
    torch.testing.assert_close(lg.plaquettes(seen[-1]), lg.plaquettes(later[:, -1].links))


def test_a_ladder_that_no_replica_crosses_gives_no_susceptibility():
    """Winding moves the charge here, so the value would even be right."""
    run = {"beta": 40, "lattice": (8, 8), "defect": 8, "ladder": [0, 1], "n": 16, "draws": 20}
    ensemble = sample(**run, schedule=replace(SHORT, sweeps=40, winding=True))
    results = ensemble.measure()
    assert (ensemble.round_trips, ensemble.swap_rates) == (0, [0])
    plain = sample(**run | {"defect": None, "ladder": None, "seed": 9}).measure()
    for each in results, lgmodel.combine([plain, results]):
        assert math.isnan(each["chi_top"].value) and "crossed the ladder" in str(each)
    assert math.isfinite(results["W1x1"].value)


def test_swaps_among_frozen_replicas_are_not_taken_for_a_moving_charge():
    settings, replica = stored_in(sample()).settings, np.random.default_rng(0).integers(8, size=2000)
    charges, chain = np.array([0, 1, -1, 2, 0, -2, 1, 0.0])[replica], np.zeros(2000, int)
    descent = freezing.Descent(replica, np.full(2000, 100))
    assert freezing.in_four_dimensions(charges, chain, settings, 5.0, None) is None
    assert "a larger defect" in freezing.in_four_dimensions(charges, chain, settings, 5.0, descent)
    assert descent.widening(charges**2, chain) > 5
    assert "defect=" in freezing.in_four_dimensions(0 * charges + 1, chain, settings, 5.0, None)


COMMAND = shlex.split("sample --group U2 --beta 4 --lattice 4x5 -n 5 --seed 3 --defect 1 --device cpu")


def test_the_command_line(capsys):
    assert main([*COMMAND, "--ladder", "0,0.4,1"]) == 0
    assert "defect 1, 3 replicas, swap rates" in capsys.readouterr().out


ON_TWO_RANKS = """
import os, sys, lgmodel
run = dict(group="U2", beta=4, lattice=(4, 5), n=5, seed=3, draws=6, defect=1, device="cpu", distributed=True)
lgmodel.sample(**run).save(f"{sys.argv[1]}/{os.environ['RANK']}.h5")
lgmodel.sample(**run, out=f"{sys.argv[1]}/both.h5")
"""


@forks
@slow
@pytest.mark.cpu
def test_two_ranks_give_the_chains_of_one(tmp_path):
    (script := tmp_path / "script.py").write_text(ON_TWO_RANKS)
    run = torchrun(script, tmp_path)
    assert run.returncode == 0, run.stderr
    wanted = sample(schedule=None, ladder=None)
    for name in "0", "1", "both":
        assert_same(lgmodel.load(tmp_path / f"{name}.h5"), wanted)


@slow
@pytest.mark.cpu
def test_on_another_device_without_a_gpu():
    chosen = "10-hmc or seed_alone and pilot or callback"
    command = [sys.executable, "-m", "pytest", "-p", "tests.other_device", "-p", "no:benchmark", __file__, "-k", chosen]
    run = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"defect": 5}, "defect is 5, which is larger than the lattice 4x5"),
        ({"defect": 0}, "defect is 0"),
        ({"defect": 1.5}, "defect is 1.5"),
        ({"defect": None}, "give its side as `defect`"),
        ({"ladder": [0, 0.5]}, "1 is the largest"),
        ({"ladder": [1]}, "needs 2 to"),
        ({"ladder": [0, 0, 1]}, "different weights"),
        ({"ladder": [0, math.nan, 1]}, "a weight of the ladder is nan"),
        ({"ladder": [-0.1, 1]}, "a weight of the ladder is -0.1"),
        ({"ladder": 8}, "must list the replicas' weights"),
        ({"schedule": None, "method": "maala"}, "maala takes no defect"),
        ({"schedule": HMC, "guide": "wilson"}, "a guided run takes no defect"),
        (
            {"schedule": HMC, "action": lambda links, beta: lg.wilson_action(links, beta)},
            "needs an lgkernels.LoopAction",
        ),
    ],
)
def test_bad_input_is_named(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        sample(**changes)
