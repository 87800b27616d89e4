"""The reverse process with importance weights: exact at any quality of network, and used by all that follows."""

import json
import math
import pickle
import shutil
from dataclasses import replace

import h5py
import numpy as np
import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.chains import GROUPS, Batch, Chains, group_named
from lgmodel.analysis.exact.expansion import Expansion
from lgmodel.cli import main
from lgmodel.io.native import migrations
from lgmodel.models.fading import FadingModel
from lgmodel.models.score import RescaledScore
from lgmodel.sampling.run import store
from lgmodel.theory.theory import Theory
from tests import FILES
from tests.lgkernels.cases import assert_near
from tests.marks import quick, slow

BETAS = {"U1": 1, "SU2": 2.2, "U2": 2, "SU3": 4, "U3": 4}
FEW_DRAWS = pytest.mark.filterwarnings("ignore:the effective sample size")


def sample(group="U2", steps=None, **options):
    settings = {"beta": BETAS[group], "lattice": (3, 4), "n": 256, "seed": 0, "progress": False} | options
    schedule = steps and lgmodel.WeightedSchedule(steps=steps)
    return lgmodel.sample(group=group, **settings, method="weighted-sde", schedule=schedule)


def untrained(group, dims=2, hidden=None, **options):
    facts = {"group": group, "beta": BETAS[group], "dims": dims, "recipe": {}, "frequencies": 3}
    hidden = hidden or math.comb(dims, 2) + 1
    return FadingModel(**facts, hidden=hidden, **options, generator=torch.Generator().manual_seed(0))


def scrambled(group, size=0.02):
    model = untrained(group)
    for weight in model.requires_grad_(False).parameters():
        weight += size * torch.randn_like(weight)
    return model


@pytest.mark.parametrize(
    ("group", "beta", "log_z"), [("U1", 2, -301.057653), ("SU2", 2.2, -421.392752), ("SU3", 4, -888.340888)]
)
def test_the_exact_log_z(group, beta, log_z):
    assert Expansion(group_named(group), beta, 256).log_z() == pytest.approx(log_z, abs=1e-6)


@pytest.mark.parametrize("beta", [0.5, 30, 200])
def test_the_slope_of_the_exact_log_z_is_the_action(beta, group):
    below, at, above = (Expansion(group_named(group), beta + shift, 12) for shift in (-1e-3, 0, 1e-3))
    assert (below.log_z() - above.log_z()) / 2e-3 == pytest.approx(12 * (1 - at.loop(1)), rel=1e-5)
    assert Expansion(group_named(group), 0, 12).log_z() == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("network", ["trained", "untrained"])
def test_log_z_and_the_loops_are_exact(network, group):
    if network == "trained":
        recipe = replace(lgmodel.Recipe.weighted(), steps=150, batch_size=16)
        theory = {"group": group, "beta": BETAS[group], "lattice": (4, 4), "progress": False}
        ensemble = sample(group, n=2000, lattice=(4, 4), model=lgmodel.train(**theory, recipe=recipe, hidden=2, seed=0))
    else:
        ensemble = sample(group, steps=12, n=20_000, lattice=(2, 3), model=scrambled(group))
    results = ensemble.measure()
    assert results["log_z"].error < 0.03 and not results.warnings
    assert all(abs(estimate.pull) < 4 for estimate in results.values())


@quick(group="U2")
def test_over_100_seeds_the_pulls_have_unit_variance(group):
    runs = (sample(group, steps=12, n=400, lattice=(2, 3), seed=seed).measure(["log_z", "W1x1"]) for seed in range(100))
    pulls = np.array([[estimate.pull for estimate in results.values()] for results in runs])
    assert (np.abs(pulls.mean(0)) < 4 / 100**0.5).all()
    assert (np.abs(pulls.var(0) - 1) < 4 * (2 / 100) ** 0.5).all()


@slow
def test_another_action_in_three_dimensions_agrees_with_the_heatbath():
    theory = {"group": "SU2", "beta": 0.5, "lattice": (3, 3, 3), "action": "symanzik", "n": 2000, "progress": False}
    ours = sample(**theory, model=untrained("SU2", 3)).measure(["W1x1", "W1x2"])
    schedule = lgmodel.HeatbathSchedule(sweeps=10, overrelaxations=0)
    for name, other in lgmodel.sample(**theory, method="heatbath", schedule=schedule).measure(list(ours)).items():
        assert abs(ours[name].value - other.value) < 4 * math.hypot(ours[name].error, other.error) < 0.03


@pytest.mark.parametrize("options", [{}, {"dims": 4}, {"dims": 3, "depth": 3, "kernel_size": 3}], ids=str)
def test_the_network_begins_as_the_force(options):
    model = untrained("U2", **options)
    links = lg.layouts.random_links((3,) * model.dims, "U2", batch=2, seed=0)
    assert_near(model(links, 0.0), lg.wilson_force(links, 2, "U2"))


@quick(group="SU2")
@quick(group="U2", fast_backend="cpu")
def test_the_fused_network_is_the_module(group, fast_backend):
    batch, model = Batch(group=GROUPS[group], lattice=(2, 3), seed=0, size=2), scrambled(group, 0.3)
    score, chains = (
        RescaledScore(model, Theory(group, 3, (2, 3), lg.LoopAction.wilson(), "wilson", 3), batch.device),
        [],
    )
    assert not callable(score.at(0.1))
    for drift in score.at(0.1), score.function(0.1):
        chains.append(Chains.blank(batch))
        chains[-1].randomize()
        chains[-1].langevin(0.0, 0.1, drift=drift)
    assert_near(*(each.links for each in chains))


@FEW_DRAWS
def test_the_shipped_model_earns_its_sample_size():
    trained, force_alone = (sample("SU2", lattice=(8, 8), model=model) for model in (None, untrained("SU2")))
    assert trained.ess > 0.85 and force_alone.ess < 0.2


def test_every_estimate_is_reweighted():
    ensemble = sample(n=4000, steps=8)
    weights, links = ensemble.log_weights.softmax(0), ensemble.links.cpu()
    assert ensemble.log_weights.dtype == torch.float64
    assert ensemble.ess == pytest.approx(1 / (4000 * weights.square().sum().item()))
    results = ensemble.measure(["W1x1", "creutz1x1", "chi_top", "polyakov", "log_z"])
    plaquettes = 1 - lg.wilson_action(links, 1 / 12).double()
    mean = (weights @ plaquettes).item()
    assert abs(plaquettes.mean() - mean) > 4 * results["W1x1"].error
    assert results["W1x1"].value == pytest.approx(mean, abs=1e-6)
    assert results["W1x1"].error == pytest.approx((weights * (plaquettes - mean)).norm().item(), rel=1e-3)
    assert results["creutz1x1"].value == pytest.approx(-math.log(mean), abs=1e-5)
    assert results["chi_top"].value == pytest.approx((weights @ lg.topological_charge(links).double() ** 2).item() / 12)
    line = lg.trace(lg.wilson_line(links, [(1, 4)])).real.flatten(1).mean(1).double() / 2
    assert results["polyakov"].value == pytest.approx((weights @ line).item(), abs=1e-6)
    assert results["log_z"].value == pytest.approx(ensemble.log_weights.logsumexp(0).item() - math.log(4000))
    flow = ensemble.measure_flow(0.2, 0.1, progress=False)
    assert flow._evaluation.curves()["t0"][-1].value == pytest.approx(0.04 * (weights @ flow.energy[:, -1]).item())
    pytest.importorskip("pyerrors")
    for name, obs in results.to_pyerrors().items():
        obs.gamma_method(S=0)
        assert (obs.value, obs.dvalue) == pytest.approx((results[name].value, results[name].error))


@pytest.mark.parametrize("n", [2, 20, 500])
def test_too_low_a_sample_size_gives_a_warning_and_no_error_bar(n):
    with pytest.warns(RuntimeWarning, match="effective sample size is too low"):
        ensemble = sample(n=n, beta=12, lattice=(12, 12), steps=5)
    results = ensemble.measure()
    assert all(estimate.error == math.inf and math.isnan(estimate.pull) for estimate in results.values())
    assert "effective sample size" in results.warnings[0]
    assert "effective sample size" in ensemble.measure_flow(0.1, 0.1, progress=False).warnings[0]


def test_weights_are_stored_continued_extended_and_merged(tmp_path, monkeypatch):
    def stop(step, *_):
        steps.append(step)
        if len(steps) == 70:
            raise KeyboardInterrupt

    monkeypatch.setattr(store, "SECONDS_PER_PIECE", 0)
    whole, out, steps = sample(n=48), tmp_path / "run.h5", []
    with pytest.raises(KeyboardInterrupt):
        sample(n=32, batch_size=16, out=out, callback=stop)
    assert torch.equal(lgmodel.load(f"{out}.unfinished").log_weights, whole.log_weights[:16])
    sample(n=32, out=out, callback=stop)
    assert len(steps) == 2 * whole.schedule.steps + 1
    extended = sample(n=48, out=out)
    for each in extended, lgmodel.load(extended.save(tmp_path / "copy.h5")[0]), pickle.loads(pickle.dumps(extended)):
        assert torch.equal(each.log_weights, whole.log_weights) and torch.equal(each.links.cpu(), whole.links.cpu())
    with h5py.File(out) as file:
        assert file.attrs["format_version"] == 2

    other = sample(n=100, seed=1)
    merged, both = lgmodel.combine([extended.measure(), other.measure()]), (whole.log_weights, other.log_weights)
    assert merged["log_z"].value == pytest.approx(torch.cat(both).logsumexp(0).item() - math.log(148))
    plain = lgmodel.sample(group="U2", beta=2, lattice=(3, 4), n=4, method="heatbath", progress=False)
    assert plain.log_weights is None and plain.ess is None
    with pytest.raises(ValueError, match="with weights cannot be combined"):
        lgmodel.combine([plain.measure("W1x1"), other.measure("W1x1")])
    with pytest.raises(ValueError, match="log_z needs an ensemble with weights"):
        plain.measure("log_z")


def test_what_would_lose_the_weights_is_refused(tmp_path):
    ensemble = sample("SU2", n=16)
    for suffix in "npy", "nersc", "ildg", "milc":
        with pytest.raises(ValueError, match=r"holds no weights.*Use \.h5"):
            ensemble.save(tmp_path / f"links.{suffix}")
    assert not list(tmp_path.iterdir())
    with pytest.raises(ValueError, match="have weights"):
        lgmodel.train(group="SU2", beta=2.2, lattice=(3, 4), data=ensemble)
    with pytest.raises(ValueError, match="leave out `start`"):
        sample("SU2", start=ensemble.links[0])
    with pytest.raises(ValueError, match="one configuration per chain"):
        sample(draws=2)


def test_the_users_own_additions_to_format_1_are_no_weights(tmp_path):
    with h5py.File(path := shutil.copy(FILES / "ensemble-v1.h5", tmp_path), "r+") as file:
        file["log_weights"], file.attrs["guide"] = np.arange(6.0), "mine"
    ensemble = lgmodel.load(path)
    assert ensemble.log_weights is None and migrations.in_oldest_format(ensemble._stored.settings)[0] == 1


def test_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    theory = ["--group", "U2", "--beta", "2", "--lattice", "3x4", "--seed", "0"]
    assert main(["train", *theory, "--recipe", "weighted", "--hidden", "2", "--steps", "30", "--out", "mine"]) == 0
    assert main(["sample", *theory, "-n", "2000", "--method", "weighted-sde", "--model", "mine", "--out", "a.h5"]) == 0
    assert "ESS" in capsys.readouterr().out
    assert main(["measure", "a.h5", "--json", "--plot", "a.png"]) == 0
    assert abs(json.loads(capsys.readouterr().out)["log_z"]["pull"]) < 4
    assert main(["convert", "a.h5", "a.npy"]) == 2
