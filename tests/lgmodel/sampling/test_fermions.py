"""Dynamical quarks through `sample`, `train`, files and the command line."""

import json
import math
from dataclasses import replace
from functools import cache

import h5py
import pytest
import safetensors
import torch

import lgkernels as lg
import lgmodel
from lgkernels.backends.solver import SolveFailed, Solver
from lgkernels.chains import GROUPS, Batch, Chains
from lgmodel.cli import main
from lgmodel.sampling import starts
from lgmodel.theory.theory import checked_theory
from tests.lgkernels.dense import dense_action, dense_dirac
from tests.marks import slow, slow_case

WILSON, KAPPA, CSW = lg.LoopAction.wilson(), 0.24, 1.2
THEORY = {"group": "U1", "beta": 1.5, "lattice": (4, 4), "action": WILSON + lg.TwoFlavours(KAPPA, CSW)}
SHORT = lgmodel.HMCSchedule(
    trajectories=2, steps=3, step_size=0.3, warmup=1, integrator="omelyan", substeps=[1, 1], shifts=[0.5]
)
OBSERVABLES = ["W1x1", "chi_top", "condensate"]


def sample(**settings):
    return lgmodel.sample(**THEORY | {"seed": 0, "progress": False} | settings)


@cache
def by_reweighting():
    """Each observable's mean and error, from quenched links and dense matrices."""
    quenched = sample(action=WILSON, method="heatbath", n=20_000, seed=9).links.cpu()
    traces = [dense_dirac(part, KAPPA, CSW).inverse().diagonal(dim1=1, dim2=2).sum(1) for part in quenched.split(500)]
    columns = (
        1 - lg.wilson_action(quenched, 1) / 16,
        lg.topological_charge(quenched) ** 2 / 16,
        torch.cat(traces).real / 16,
    )
    values, weights = torch.stack(columns, 1).double(), (-dense_action(quenched, KAPPA, CSW)).softmax(0)[:, None]
    means = (weights * values).sum(0)
    return means, (weights * (values - means)).norm(dim=0), values.mean(0)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"method": "maala"},
        slow_case({"guide": "wilson"}),
        slow_case({"defect": 2, "n": 64}),
        slow_case({"dtype": torch.complex128}),
        slow_case({"action": lg.wilson_action + lg.TwoFlavours(KAPPA, CSW)}),
    ],
    ids=lambda settings: "-".join(settings) or "default",
)
def test_a_default_run_agrees_with_the_dense_determinant(settings):
    ensemble = sample(**{"n": 256, "draws": 40} | settings)
    assert (ensemble.method, ensemble.kappa, ensemble.csw) == (settings.get("method", "hmc"), KAPPA, CSW)
    results = ensemble.measure(OBSERVABLES)
    for name, mean, error, quenched in zip(OBSERVABLES, *by_reweighting(), strict=True):
        both = math.hypot(error, results[name].error)
        assert results[name].exact is None and abs(results[name].value - mean) < 4 * both < abs(quenched - mean)
    if "guide" not in settings:
        assert ensemble.schedule.integrator == "omelyan" and ensemble.acceptance > 0.65


def test_without_a_cheap_determinant_the_centre_moves_by_solves(monkeypatch):
    directions, turn = [], Chains.turn_centre_along
    monkeypatch.setattr(lgmodel.theory.theory, "has_cheap_determinant", lambda *_: False)
    monkeypatch.setattr(Chains, "turn_centre_along", lambda *a, beta, mu: directions.append(mu) or turn(*a, beta, mu))
    sample(n=2, schedule=replace(SHORT, trajectories=15))
    assert directions == [0, 1, 0, 1]


def test_maala_anneals_without_a_solve(monkeypatch):
    solves, solution, seen = [], Solver.solution, {}
    monkeypatch.setattr(Solver, "solution", lambda *arguments: solves.append(1) or solution(*arguments))
    schedule = replace(lgmodel.Schedule.fast("U1", 1.5, (4, 4)), levels=10, metropolis_fraction=0.2)
    # That schedule's step suits the gauge action alone.
    schedule = replace(schedule, metropolis_step_size=schedule.metropolis_step_size / 16)
    sample(n=2, schedule=schedule, callback=lambda step, t, links: seen.update({t: len(solves)}))
    assert seen.pop(0) > 0 and set(seen.values()) == {0} and len(seen) == 8


def test_chains_do_not_depend_on_the_batch_or_on_a_stop(tmp_path, monkeypatch):
    settings = {"n": 5, "draws": 3, "schedule": SHORT}
    whole = sample(**settings)

    def stop(step, t, links):
        if step == 4:
            raise KeyboardInterrupt

    monkeypatch.setattr(lgmodel.sampling.run.store, "SECONDS_PER_PIECE", 0)
    with pytest.raises(KeyboardInterrupt):
        sample(**settings, out=tmp_path / "a.h5", batch_size=2, callback=stop)
    stored = sample(**settings, out=tmp_path / "a.h5", batch_size=2)
    assert torch.equal(stored.links, whole.links.cpu()) and stored.schedule == SHORT and stored.action == whole.action
    assert stored.measure("condensate")["condensate"].value == pytest.approx(
        whole.measure("condensate")["condensate"].value
    )


@pytest.mark.parametrize(("tempering", "chain"), [({}, 2), ({"defect": 1, "ladder": [0.5, 1]}, 1)])
def test_a_failed_solve_stops_the_run_and_the_draws_so_far_can_be_read(tmp_path, monkeypatch, tempering, chain):
    settings, path = {"n": 3, "draws": 6, "schedule": SHORT} | tempering, tmp_path / "a.h5"

    def fail(*arguments):
        raise SolveFailed((2,), "stalled")

    def spoil(step, t, links):
        if step == 6:
            monkeypatch.setattr(Solver, "solution", fail)

    with pytest.raises(FloatingPointError, match=f"in chain {chain}, a solve stalled"):
        sample(**settings, out=path, callback=spoil)
    monkeypatch.undo()
    whole, kept = sample(**settings), lgmodel.load(f"{path}.unfinished")
    assert torch.equal(kept.links, whole[:, :4].links.cpu()) and kept.kappa == KAPPA
    assert kept.measure("W1x1")["W1x1"].value == whole[:, :4].measure("W1x1")["W1x1"].value
    assert torch.equal(sample(**settings, out=path).links, whole.links.cpu())


@pytest.mark.parametrize("other", [lg.TwoFlavours(KAPPA + 1e-9, CSW), lg.TwoFlavours(KAPPA, 1.0), None], ids=str)
def test_other_quarks_neither_continue_nor_combine_nor_train(tmp_path, other):
    plain = replace(SHORT, substeps=(), shifts=())
    ensemble = sample(n=4, schedule=plain, out=tmp_path / "a.h5")
    action = WILSON + other if other else WILSON
    with pytest.raises(FileExistsError, match=r"kappa=0\.24, csw=1\.2"):
        sample(n=8, schedule=plain, out=tmp_path / "a.h5", action=action)
    with pytest.raises(ValueError, match="cannot be combined"):
        lgmodel.combine([ensemble.measure("W1x1"), sample(n=4, schedule=plain, action=action).measure("W1x1")])
    with pytest.raises(ValueError, match="another theory"):
        lgmodel.train(**THEORY | {"action": action}, data=ensemble, steps=1)


def test_files_take_format_4_only_for_fermions_or_omelyans_steps(tmp_path):
    leapfrog = lgmodel.HMCSchedule(trajectories=1, steps=2, step_size=0.1)
    cases = [
        (THEORY["action"], leapfrog, 4),
        (WILSON, leapfrog, 1),
        (WILSON, replace(leapfrog, integrator="omelyan"), 4),
    ]
    for action, schedule, version in cases:
        assert sample(n=1, action=action, schedule=schedule, out=tmp_path / "a.h5", force=True).schedule == schedule
        with h5py.File(tmp_path / "a.h5") as file:
            assert file.attrs["format_version"] == version
            assert ("integrator" in json.loads(file.attrs["schedule"])) == (schedule != leapfrog)


def test_mesons_take_the_ensembles_own_quarks():
    ensemble = sample(n=3, schedule=SHORT)
    own, named, valence = (ensemble.measure_mesons(*given)["pion"].value for given in [(), (KAPPA, CSW), (0.2,)])
    assert (own == named).all() and (valence == ensemble.measure_mesons(0.2, CSW)["pion"].value).all()
    quenched = lgmodel.Ensemble.from_links(ensemble.links)
    with pytest.raises(ValueError, match="give their kappa"):
        quenched.measure_mesons()
    with pytest.raises(ValueError, match="needs an ensemble with dynamical quarks"):
        quenched.measure("condensate")
    assert quenched.measure({"condensate": lambda links: links.real.flatten(1).mean(1)})["condensate"].error > 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        *[({"method": name}, "cannot serve fermions: use hmc") for name in ("heatbath", "langevin", "weighted-sde")],
        ({"method": "reverse-sde"}, "only what its model was trained on"),
        ({"lattice": (8, 8, 8, 8), "guide": "wilson"}, "use hmc without a guide"),
        ({"action": lg.TwoFlavours(0.1)}, "add a gauge term"),
        ({"action": WILSON, "schedule": SHORT}, "no pseudofermions"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ValueError, match=message):
        sample(n=1, **settings)


@pytest.mark.parametrize("group", ["U1", "SU2", "SU3"])
def test_an_ordered_start_lies_in_a_sector_that_the_quarks_favour(group):
    batch, actions = Batch(group=GROUPS[group], lattice=(2, 2, 2), seed=0, size=40), []
    with lg.use_backend("reference"):
        for action in WILSON + lg.TwoFlavours(0.15), WILSON:
            starts.begin(chains := Chains.blank(batch, action), "ordered")
            actions.append(dense_action(chains.links, 0.15, 0))
    assert actions[0].max() < actions[1].min() + 1e-3 < actions[1].max()


def test_training_on_an_ensemble_records_the_theory(tmp_path):
    model = lgmodel.train(**THEORY, data=sample(n=40, schedule=SHORT), hidden=2, steps=4, seed=0, progress=False)
    model.save(path := tmp_path / "model.safetensors")
    assert lgmodel.load_model(path).action == "wilson + TwoFlavours(kappa=0.24, csw=1.2)"
    with safetensors.safe_open(path, "pt") as file:
        assert json.loads(file.metadata()["lgmodel"])["format_version"] == 4
    assert len(sample(n=2, method="reverse-sde", model=path)) == 2
    with pytest.raises(ValueError, match="cannot serve fermions"):
        lgmodel.train(**THEORY, recipe=lgmodel.Recipe.weighted())


def exact_force(links):
    angles = torch.zeros(*links.shape[:-2], 1, dtype=torch.float64, requires_grad=True)
    moved = lg.matmul(lg.group_exp(angles), links.to(torch.complex128).cpu())
    return -torch.autograd.grad((WILSON(moved, 1.5) + dense_action(moved, KAPPA, CSW)).sum(), angles)[0]


def test_the_force_that_training_sees_has_the_mean_of_the_exact_one():
    links = sample(n=1, schedule=SHORT).links
    theory = checked_theory(*THEORY.values(), links.dtype, links.device)
    forces, exact = theory.force(links.repeat(400, 1, 1, 1, 1, 1)).cpu(), exact_force(links)
    errors = forces.std(0) / 20
    assert ((forces.mean(0) - exact).abs() < 4.5 * errors).all()
    assert ((WILSON.force(links, 1.5, "U1").cpu() - exact).abs() > 20 * errors).any()


@slow
def test_a_guide_comes_nearer_to_the_exact_force_than_the_gauge_term_does():
    model = lgmodel.train(**THEORY, recipe=replace(lgmodel.Recipe.guide(), steps=400), seed=0, progress=False)
    exact = exact_force(links := sample(n=64, seed=1).links.cpu())
    assert (model.cpu()(links, 1e-3) - exact).norm() < (WILSON.force(links, 1.5, "U1") - exact).norm()


def test_the_command_line(tmp_path, capsys):
    (toml := tmp_path / "short.toml").write_text('trajectories = 2\nintegrator = "Omelyan"\nshifts = [0.5]\n')
    theory, path = ["--group", "U1", "--beta", "1.5", "--lattice", "4x4", "--csw", "1.2"], str(tmp_path / "a.h5")
    main(
        [
            "sample",
            *theory,
            "--kappa",
            "0.24",
            "-n",
            "4",
            "--schedule",
            str(toml),
            "--out",
            path,
            "--observables",
            "condensate",
        ]
    )
    assert "TwoFlavours(kappa=0.24, csw=1.2)" in (printed := capsys.readouterr().out) and "condensate" in printed
    assert lgmodel.load(path).schedule.shifts == (0.5,)
    main(["mesons", path])
    assert "m_pion" in capsys.readouterr().out
    assert main(["sample", *theory, "-n", "1"]) and "give their --kappa" in capsys.readouterr().err
