"""Ensembles agree with exact values, and depend on the seed alone."""

import math
from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.backends.reference import chains as reference_chains
from tests.lgkernels.cases import assert_near
from tests.marks import EVERY_GROUP, matrix, quick, slow

SHORT = {
    "maala": replace(
        lgmodel.Schedule.fast("U2", 6, (8, 8)), levels=8, steps_per_level=3, leapfrog_steps=3, metropolis_fraction=0.5
    ),
    "hmc": lgmodel.HMCSchedule(trajectories=3, steps=4, step_size=0.1, warmup=2),
    "heatbath": lgmodel.HeatbathSchedule(sweeps=4, overrelaxations=2),
}
every_method = pytest.mark.parametrize("method", SHORT)


def short_run(method="maala", **options):
    settings = {"group": "U2", "beta": 6, "lattice": (4, 6), "n": 5, "seed": 1, "schedule": SHORT[method]}
    return lgmodel.sample(method=method, **settings | options)


@every_method
@quick(method=["maala", "hmc"])
def test_defaults_agree_with_exact_values(method):
    """The quick part of validation/grid.py."""
    points = [(beta, (4, 4), 1024) for beta in (0.5, 2, 6, 10, 18, 32, 64)] + [(6, (7, 13), 512), (18, (16, 16), 256)]
    pulls = []
    for seed, (group, (beta, lattice, n)) in enumerate((group, point) for group in ("U2", "SU2") for point in points):
        results = lgmodel.sample(group=group, beta=beta, lattice=lattice, n=n, seed=seed, method=method).measure()
        assert not results.warnings, (group, beta, lattice)
        pulls += [estimate.pull for estimate in results.values()]
    assert np.abs(pulls).max() < 4
    assert 0.7 < math.sqrt(np.mean(np.square(pulls))) < 1.3


@every_method
@quick(method="maala")
def test_the_other_sizes_agree_with_exact_values(method):
    points = [("U1", 0.5, (4, 4)), ("U1", 3, (7, 9)), ("U1", 12, (8, 8)), ("SU3", 2, (3, 5)), ("SU3", 24, (4, 4))]
    points += [("U3", 6, (4, 4)), ("U3", 30, (5, 6)), ("U3", 36, (4, 4)), ("U3", 144, (4, 4))]
    pulls = []
    for seed, (group, beta, lattice) in enumerate(points):
        results = lgmodel.sample(group=group, beta=beta, lattice=lattice, n=1024, seed=seed, method=method).measure()
        assert not results.warnings, (group, beta, lattice)
        pulls += [estimate.pull for estimate in results.values()]
    assert np.abs(pulls).max() < 4


@pytest.mark.parametrize(
    ("group", "beta", "extent", "known", "error"), [("SU3", 5.7, 4, 0.55981, 41e-5), ("U1", 2.0, 8, 0.86479, 5e-5)]
)
@pytest.mark.parametrize("method", ["hmc", "heatbath"])
@quick(group="SU3")
def test_four_dimensions_agree_with_other_codes(group, beta, extent, known, error, method):
    """The quick part of validation/dimensions.py."""
    ensemble = lgmodel.sample(group=group, beta=beta, lattice=[extent] * 4, n=16, draws=40, seed=0, method=method)
    plaquette = ensemble.measure("W1x1")["W1x1"]
    assert abs(plaquette.value - known) < 4 * math.hypot(plaquette.error, error) < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"group": "SU4"}, "unknown group 'SU4'"),
        ({"model": "u3-small"}, "trained for U3, not SU3"),
        ({"start": lg.layouts.random_links((4, 6), "SU2", seed=0)}, "2×2 matrices, which are not those of SU3"),
        ({"start": lg.layouts.random_links((4, 6), "U3", seed=0)}, "away from SU3"),
    ],
    ids=["N = 4", "a model", "a start of another size", "a start of another group"],
)
def test_what_belongs_to_another_group_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        short_run(**{"group": "SU3"} | options)


@pytest.mark.cpu
@pytest.mark.parametrize("proposal_ratio", [True, False])
def test_the_network_as_a_drift_is_exact_with_the_proposal_ratio_alone(proposal_ratio, monkeypatch):
    if not proposal_ratio:
        whole = reference_chains.log_acceptance
        monkeypatch.setattr(reference_chains, "log_acceptance", lambda *args: whole(*args[:5], 0.0, args[6]))
    schedule = lgmodel.Schedule(levels=3, steps_per_level=40, step_size=0.1, metropolis_fraction=1, t_max=0.01)
    with lg.use_backend("cpu" if proposal_ratio else "reference"):
        ensemble = lgmodel.sample(group="SU2", beta=2, lattice=(2, 3), n=400, seed=0, schedule=schedule)
    assert (abs(ensemble.measure()["W1x1"].pull) < 4) == proposal_ratio


@every_method
@pytest.mark.parametrize("lattice", [(4, 6), (32, 32)], ids=str)
@quick(group="U2")
@quick(group="SU2", lattice=(4, 6))
def test_a_chain_depends_on_the_seed_alone(method, lattice, group, threads):
    threads(2)
    whole = short_run(method, group=group, lattice=lattice, n=35).links
    for count, n, batch_size in (1, 35, None), (2, 1, None), (3, 20, 7):
        threads(count)
        assert torch.equal(short_run(method, group=group, lattice=lattice, n=n, batch_size=batch_size).links, whole[:n])
    assert not torch.equal(whole[0], whole[1])
    assert not torch.equal(whole[:1], short_run(method, group=group, lattice=lattice, n=1, seed=2).links)


@pytest.mark.parametrize("method", ["maala", "hmc"])
@matrix("group fast_backend", [*product(EVERY_GROUP, ["cpu"]), ("U2", "triton"), ("SU3", "triton")])
@quick(group=["U2", "SU2"], fast_backend="cpu")
def test_back_ends_draw_the_same_ensemble(method, group, fast_backend):
    """The heatbath magnifies any rounding within a few sweeps, so test_heatbath.py compares one at a time."""
    ensemble = short_run(method, group=group, dtype=torch.complex128)
    with lg.use_backend("reference"):
        wanted = short_run(method, group=group, dtype=torch.complex128)
    assert_near(ensemble.links.cpu(), wanted.links.cpu(), ulp=10_000)
    assert ensemble.acceptance == wanted.acceptance


def test_a_drawn_seed_is_recorded_and_global_generators_are_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    first, second = short_run(seed=None), short_run(seed=None)
    assert first.seed != second.seed
    assert torch.equal(short_run(seed=first.seed).links, first.links)
    assert torch.equal(before[0], torch.get_rng_state())
    assert np.array_equal(before[1], np.random.get_state()[1])


def test_the_ensemble():
    ensemble = short_run(group="u(2)", lattice="3x6")
    assert (ensemble.group, ensemble.beta, ensemble.lattice, len(ensemble)) == ("U2", 6, (3, 6), 5)
    assert ensemble.links.shape == (5, 3, 6, 2, 2, 2)
    assert ensemble.chain.tolist() == [0, 1, 2, 3, 4]
    assert [len(batch) for batch in ensemble.batches(2)] == [2, 2, 1]
    assert list(ensemble.measure()) == ["W1x1", "W2x2", "W3x3", "chi_top"]


def test_start_and_callback():
    cold, seen = torch.eye(2, dtype=torch.complex64).expand(4, 6, 2, 2, 2), []
    schedule = lgmodel.Schedule(levels=3, steps_per_level=2, step_size=1e-9)
    ensemble = short_run(start=cold, schedule=schedule, callback=lambda *now: seen.append(now))
    assert [(step, t) for step, t, _ in seen] == [(2, 1), (4, 1e-4), (6, 0)]
    assert torch.equal(seen[-1][2], ensemble.links)
    assert 0 < (ensemble.links.cpu() - cold).abs().max() < 1e-3


@slow
def test_the_papers_schedule():
    paper = lgmodel.Schedule.paper()
    assert (paper.levels, paper.steps_per_level, paper.step_size, paper.metropolis_fraction) == (800, 250, 5e-3, 0.02)
    assert not paper.winding
    results = lgmodel.sample(group="SU2", beta=4, lattice=(3, 3), n=64, seed=0, schedule=paper).measure()
    assert not results.warnings


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"beta": -1}, ValueError, "beta is -1"),
        ({"beta": math.nan}, ValueError, "beta is nan"),
        ({"beta": "six"}, TypeError, "beta is 'six'"),
        ({"n": 0}, ValueError, "n is 0"),
        ({"n": 2.5}, TypeError, "n is 2.5"),
        ({"group": "SU4"}, ValueError, "unknown group 'SU4'"),
        ({"lattice": "16by16"}, ValueError, "lattice is '16by16'"),
        ({"lattice": (16, 1)}, ValueError, "at least 2"),
        ({"lattice": 16}, ValueError, "lattice is 16"),
        ({"seed": -1}, ValueError, "seed is -1"),
        ({"batch_size": 0}, ValueError, "batch_size is 0"),
        ({"dtype": torch.int32}, ValueError, "dtype"),
        ({"device": "abacus"}, ValueError, "device 'abacus'"),
        ({"model": "su2-small"}, ValueError, "trained for SU2, not U2"),
        ({"model": "absent.safetensors"}, FileNotFoundError, "absent.safetensors"),
        ({"schedule": SHORT["hmc"]}, TypeError, "needs an lgmodel.Schedule"),
        ({"n": 10**8, "lattice": (64, 64)}, MemoryError, "GB of memory"),
        ({"lattice": (40_000, 40_000)}, MemoryError, "GB of memory"),
        ({"start": torch.ones(4, 6, 2, 2, 2, dtype=torch.complex64)}, ValueError, "away from U2"),
        ({"start": torch.ones(3, 4, 6, 2, 2, 2, dtype=torch.complex64)}, ValueError, "start has shape"),
    ],
)
def test_bad_input(options, error, message):
    with pytest.raises(error, match=message):
        short_run(**options)


@pytest.mark.parametrize(
    "field", [{"levels": 0}, {"step_size": 0}, {"metropolis_fraction": 2}, {"t_min": 2}, {"metropolis_drift": "none"}]
)
def test_a_bad_schedule(field):
    with pytest.raises(ValueError, match=next(iter(field))):
        lgmodel.Schedule(**field)
