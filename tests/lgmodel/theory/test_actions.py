"""Other actions than Wilson's, and more dimensions than two."""

import math
from dataclasses import replace

import pytest
import torch

import lgkernels as lg
import lgmodel
from lgkernels.chains import GROUPS, ActionForce, Batch, Chains
from lgmodel.sampling.methods import maala
from lgmodel.sampling.scales import scales_of
from lgmodel.theory.theory import BUILT_IN
from tests.lgkernels.cases import assert_near
from tests.marks import quick, slow


def wilson(links, beta):
    return lg.wilson_action(links, beta)


def with_adjoint_term(links, beta):
    half_traces = lg.plaquettes(links).diagonal(dim1=-2, dim2=-1).real.mean(-1).flatten(1)
    return beta * (1.5 - half_traces - 0.5 * half_traces**2).sum(1, dtype=torch.float64)


ADJOINT_LOOPS = lg.LoopAction([([(0, 1), (1, 1), (0, -1), (1, -1)], (2, -0.5))])


@quick(backend=["reference", "cpu"])
def test_the_winding_sweep_with_any_action_is_the_fused_one(backend):
    """On tiles of four shapes."""
    batch = Batch(group=GROUPS["U2"], lattice=(7, 9), seed=0, size=8, dtype=torch.complex128)
    fused, general = Chains.blank(batch), Chains.blank(batch, wilson)
    for chains in fused, general:
        chains.packed.randomize()
    for _ in range(2):
        assert torch.equal(general.wind(3.0), fused.wind(3.0))
    assert_near(general.links, fused.links)


def test_wilsons_action_as_a_function_gives_the_fused_chains(group):
    batch = Batch(group=GROUPS[group], lattice=(6, 7), seed=0, size=16, dtype=torch.complex128)

    def force(links):
        return lg.wilson_force(links, 3.0, group)

    histories = []
    for chains, drift in (
        (Chains.blank(batch), ActionForce(3.0)),
        (Chains.blank(batch, wilson), force),
        (Chains.blank(batch), force),
    ):
        chains.packed.randomize()
        chains.langevin(0.0, 0.05, 20, drift=drift)
        accepted = [chains.adjusted_steps(3.0, 0.08, 4, drift), chains.hmc(3.0, 0.4, 3).accepted]
        accepted += [chains.wind(3.0)] if group == "U2" else []
        assert all(len(each.unique()) > 1 for each in accepted)
        histories.append((torch.stack(accepted), chains.links))
    for accepted, links in histories[1:]:
        assert torch.equal(accepted, histories[0][0])
        assert_near(links, histories[0][1], ulp=1000)


@pytest.mark.parametrize("method", ["maala", "hmc"])
@pytest.mark.parametrize(
    ("action", "name"), [(with_adjoint_term, "with_adjoint_term"), (ADJOINT_LOOPS, "LoopAction")], ids=["own", "loops"]
)
@quick(method="hmc")
@quick(name="LoopAction")
def test_an_adjoint_term_gives_its_own_exact_plaquette(method, action, name):
    def moment(power):
        # The integrand is smooth and periodic, so a plain mean is exact to rounding.
        cos = torch.cos(torch.arange(64, dtype=torch.float64) * math.pi / 32)
        return (cos**power * (1 - cos**2) * torch.exp(2 * (cos + 0.5 * cos**2))).mean().item()

    theory = {"group": "SU2", "beta": 2, "lattice": (6, 6), "action": action}
    ensemble = lgmodel.sample(**theory, n=256, seed=0, method=method)
    results = ensemble.measure()
    plaquette = results["W1x1"]
    assert abs(plaquette.value - moment(1) / moment(0)) < 4 * plaquette.error < 0.02
    assert (ensemble.action, plaquette.exact) == (name, None)
    assert "exact" not in str(results) and "drift" in str(results)


def test_maala_needs_the_actions_value_alone_and_only_at_the_end():
    calls, seen = [], {}

    def without_gradient(links, beta):
        calls.append(beta)
        return wilson(links.detach(), beta)

    schedule = lgmodel.Schedule(levels=4, steps_per_level=5, metropolis_fraction=0.25)
    theory = {"group": "SU2", "beta": 2, "lattice": (4, 4), "action": without_gradient, "n": 2}
    lgmodel.sample(**theory, schedule=schedule, callback=lambda step, *_: seen.update({step: len(calls)}))
    assert seen[5] == seen[15] == seen[20] - 6
    with pytest.raises(ValueError, match="needs a gradient"):
        lgmodel.sample(**theory, method="hmc")


@pytest.mark.parametrize(("name", "rectangles"), [("symanzik", -1 / 12), ("iwasaki", -0.331), ("dbw2", -1.4088)])
def test_improved_actions(name, rectangles):
    ensemble = lgmodel.sample(group="SU2", beta=3, lattice=(3, 4, 3), n=1, seed=0, method="hmc", dtype=torch.complex128)
    loops = ensemble.measure("W1x1,W1x2")
    wanted = 108 * ((1 - 8 * rectangles) * (1 - loops["W1x1"].value) + 2 * rectangles * (1 - loops["W1x2"].value))
    assert BUILT_IN[name](ensemble.links, 2.0).item() == pytest.approx(2 * wanted)


@slow
def test_an_improved_action_in_five_dimensions():
    schedule = lgmodel.HMCSchedule(trajectories=2, steps=2, step_size=0.01)
    run = {"n": 1, "seed": 0, "method": "hmc", "schedule": schedule, "dtype": torch.complex128}
    ensemble = lgmodel.sample(group="U1", beta=0.1, lattice=(3,) * 5, action="symanzik", **run)
    loops = ensemble.measure("W1x1,W1x2")
    wanted = 10 * 3**5 * (5 / 3 * (1 - loops["W1x1"].value) - (1 - loops["W1x2"].value) / 6)
    assert BUILT_IN["symanzik"](ensemble.links, 1.0).item() == pytest.approx(wanted)


def test_a_ready_made_action_is_its_name(tmp_path):
    def dbw2(links, beta):
        return wilson(links, beta)

    run = {"group": "U2", "beta": 1, "lattice": (4, 4), "n": 2, "seed": 0, "method": "hmc"}
    run["schedule"] = lgmodel.HMCSchedule(trajectories=2, steps=2, step_size=0.01)
    for name in "wilson", "symanzik":
        by_name, by_terms = (lgmodel.sample(**run, action=each) for each in (name, getattr(lg.LoopAction, name)()))
        assert by_terms.action == name and torch.equal(by_name.links, by_terms.links)
    # A stored run may have a function of this name.
    assert lgmodel.sample(**run, action=dbw2, out=tmp_path / "run.h5").action == "dbw2"
    with pytest.raises(FileExistsError, match="the action gives other values"):
        lgmodel.sample(**run, action="dbw2", out=tmp_path / "run.h5")


def test_a_model_remembers_its_action_and_a_file_its_name(tmp_path):
    theory = {"group": "SU2", "beta": 1, "lattice": (4, 4), "action": "Iwasaki"}
    lgmodel.train(**theory, hidden=1, steps=2, recipe=lgmodel.Recipe(batch_size=1)).save(tmp_path / "model")
    model = lgmodel.load_model(tmp_path / "model")
    assert (model.action, model.stiffness) == ("iwasaki", pytest.approx(2.655, rel=0.1))
    # A lone proposal is often rejected, which would raise an alarm.
    schedule = lgmodel.Schedule(levels=2, steps_per_level=1, step_size=1e-5, metropolis_fraction=0)
    lgmodel.sample(**theory | {"action": wilson}, n=1, model=model, schedule=schedule, out=tmp_path / "links.h5")
    assert lgmodel.load(tmp_path / "links.h5").action == "own wilson"


@pytest.mark.parametrize(
    ("action", "cause"),
    [
        (lambda u, beta: wilson(u, beta).sum(), r"shape \(\)"),
        (lambda u, beta: wilson(u, beta)[:, None], r"shape \(3, 1\)"),
        (lambda u, beta: 1.0, "a float"),
        (lambda u, beta: wilson(u, beta) + 0j, "complex"),
        (lambda u, beta: wilson(u, beta) * math.nan, "NaN"),
        (lambda u, beta: wilson(u, beta) + 0.01 * u.real.flatten(1).sum(1), "not gauge invariant"),
        ("luscher", "symanzik"),
    ],
)
def test_a_bad_action_is_refused(action, cause):
    for start in lambda **theory: lgmodel.sample(**theory, n=1), lgmodel.train:
        with pytest.raises(ValueError, match=cause):
            start(group="U2", beta=2, lattice=(8, 8), action=action)


@pytest.mark.parametrize("method", ["maala", "hmc"])
@pytest.mark.parametrize(
    ("lattice", "beta", "value", "error"), [((8, 8, 8), 6.0, 0.824844, 31e-6), ((4, 4, 4, 4), 2.3, 0.60942, 14e-5)]
)
@quick(lattice=(4, 4, 4, 4), method="hmc")
def test_the_plaquette_in_three_and_four_dimensions(lattice, beta, value, error, method):
    """The values are from runs of C. Bonati's yang-mills."""
    results = lgmodel.sample(group="SU2", beta=beta, lattice=lattice, n=64, seed=0, method=method).measure()
    assert abs(results["W1x1"].value - value) < 4 * math.hypot(error, results["W1x1"].error)
    assert not results.warnings


@pytest.mark.parametrize("dims", [3, 4])
def test_a_larger_lattice_gets_no_less_langevin_time(dims):
    """With less than on 4⁴, the loops of 8⁴ at β=2.5 are far too small."""

    def langevin_time(extent):
        return maala.relaxation_time(scales_of("SU2", 2.5, (extent,) * dims))

    def trajectories_time(extent):
        fast = lgmodel.Schedule.fast("SU2", 2.5, (extent,) * dims)
        return fast.levels * fast.metropolis_fraction * fast.leapfrog_steps**2 * fast.metropolis_step_size

    assert langevin_time(8) == pytest.approx(langevin_time(32), rel=0.01)
    assert all(trajectories_time(extent) >= 4 * langevin_time(extent) for extent in (4, 8, 16, 32))
    # A trajectory has a whole number of steps, and at least 20.
    assert trajectories_time(32) > trajectories_time(16) * (19 / 20) ** 2


def test_too_few_adjusted_levels_raise_the_alarm():
    theory = {"group": "SU2", "beta": 2.5, "lattice": (4, 4, 4, 4)}
    schedule = replace(
        lgmodel.Schedule.fast(**theory), levels=12, steps_per_level=5, leapfrog_steps=2, metropolis_fraction=0.5
    )
    with pytest.warns(RuntimeWarning, match="still drifting.*levels"):
        lgmodel.sample(**theory, n=32, seed=0, schedule=schedule)


def test_a_plaquette_that_still_drifts_raises_the_alarm():
    schedule = replace(lgmodel.HMCSchedule.fast("U2", 6, (4, 4, 4)), warmup=0, trajectories=2, steps=3)
    with pytest.warns(RuntimeWarning, match="still drifting"):
        ensemble = lgmodel.sample(group="U2", beta=6, lattice=(4, 4, 4), n=32, seed=0, method="hmc", schedule=schedule)
    assert "Raise the schedule's trajectories" in str(ensemble.measure())


@pytest.mark.parametrize(("group", "model"), [("U2", None), ("SU2", "su2-small")])
def test_a_missing_model_gives_the_command_to_train_one(group, model):
    with pytest.raises(ValueError, match=f"lgmodel train --group {group} .* --lattice 4x4x4 "):
        lgmodel.sample(group=group, beta=2, lattice=(4, 4, 6), n=1, model=model, method="maala")
