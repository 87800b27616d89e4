"""The samplers' updates, and how they scale. In each, a chain first follows the reference."""

import math
from dataclasses import replace
from functools import partial

import pytest
import torch

import lgkernels as lg
import lgmodel
from benchmarks import limits
from lgkernels.chains import GROUPS, Batch, Chains, Network, Score
from tests.lgkernels.cases import assert_near

BETA = 18.0
CHAINS, LATTICE = 256, (16, 16)

# Multiply-adds per site of the networks in folded form, before the kernels use any symmetry of the weights.
NETWORKS = {"u2-paper": 42_000, "u2-small": 4350, "su2-paper": 21_000, "su2-small": 2175}


def sites(device):
    return limits.lattices(device, CHAINS) * math.prod(LATTICE)


def checked(update, group, device, lattice=LATTICE, size=None, steps=1):
    """The call `update(chains, steps)` to time, once the last chain has followed the reference through one step."""
    size = size or limits.lattices(device, CHAINS)
    batch = Batch(group=GROUPS[group], lattice=lattice, seed=0, size=size, device=device)
    chains = Chains.blank(batch)
    with lg.use_backend("reference"):
        alone = Chains.blank(replace(batch, first=size - 1, size=1))
    for each in chains, alone:
        each.randomize()
        update(each, 1)
    assert_near(chains.links[-1:], alone.links, ulp=1000)
    return partial(update, chains, steps)


def score_of(name):
    model = lgmodel.load_model(name).requires_grad_(False)
    return Score(
        Network(model.first.weight, model.second.weight), model._modulation(torch.tensor(0.01)), 1.0
    ), model.group


def langevin(name, device, lattice=LATTICE, size=None, steps=1):
    score, group = score_of(name)
    return checked(lambda chains, n: chains.langevin(0.0, 5e-3, n, drift=score), group, device, lattice, size, steps)


def trajectory(group, device, lattice=LATTICE, size=None, steps=10):
    return checked(lambda chains, n: chains.hmc(2.3, 0.01, n), group, device, lattice, size, steps)


@pytest.mark.parametrize("name", NETWORKS)
def test_langevin(name, stopwatch, device, any_backend):
    call, patient = langevin(name, device), name.startswith("u2")
    stopwatch.time(f"a Langevin step, `{name}`", call, multiply_adds=NETWORKS[name] * sites(device), patient=patient)


def test_metropolis_with_the_network(stopwatch, device, any_backend):
    score, group = score_of("u2-small")
    call = checked(lambda chains, n: chains.adjusted_steps(2.0, 1e-3, n, score), group, device, steps=2)
    # The start needs a score too.
    stopwatch.time("2 adjusted steps, `u2-small`", call, multiply_adds=3 * NETWORKS["u2-small"] * sites(device))


def test_weighted_step(stopwatch, device, any_backend):
    score, group = score_of("su2-weighted")
    call = checked(lambda chains, _: chains.weighted_step(score, 2.2, 1e-3), group, device)
    stopwatch.time("a weighted step, `su2-weighted`", call)


def test_hmc_in_four_dimensions(stopwatch, device, any_backend):
    # Per site, six plaquettes take 288, the force 420, and moving four links 190.
    call = trajectory("SU2", device, (8,) * 4, 4)
    stopwatch.time("10 leapfrog steps, SU(2), 4 chains of 8⁴", call, multiply_adds=10 * 898 * 4 * 8**4)


@pytest.mark.parametrize("way", ["one launch", "a launch for each instruction"])
@pytest.mark.parametrize("size", [64, 8192])
@pytest.mark.parametrize("update", ["Langevin", "leapfrog"])
def test_launches_for_a_small_lattice(update, size, way, stopwatch, device, fast_backend, monkeypatch):
    if fast_backend != "triton":
        pytest.skip("only Triton has launches")
    if way != "one launch":
        monkeypatch.setattr("lgkernels.backends.triton.samplers.small.MOST_SITES", 0)
    make = partial(langevin, "u2-small") if update == "Langevin" else partial(trajectory, "U2")
    stopwatch.time(f"20 {update} steps, {size} chains, {way}", make(device, LATTICE, size, 20))


@pytest.mark.parametrize("width", ["paper", "small"])
def test_su2_against_u2(width, stopwatch, device):
    u2, su2 = (langevin(f"{group}-{width}", device, steps=4) for group in ("u2", "su2"))
    stopwatch.time(f"4 Langevin steps, `su2-{width}`", su2)
    stopwatch.figure(f"the speed of `su2-{width}` over `u2-{width}`", stopwatch.ratio(u2, su2), "{:.2f}×")


@pytest.mark.skipif(torch.get_num_threads() < 2, reason="torch has one thread")
@pytest.mark.parametrize("name", ["u2-paper", "u2-small"])
def test_two_threads_against_one(name, stopwatch, device):
    step, threads = langevin(name, device, steps=4), torch.get_num_threads()

    def on(count):
        torch.set_num_threads(count)
        try:
            step()
        finally:
            torch.set_num_threads(threads)

    stopwatch.time(f"4 Langevin steps, `{name}`, one thread", partial(on, 1))
    ratio = stopwatch.ratio(partial(on, 1), partial(on, 2))
    stopwatch.figure(f"the speed of two threads over one, `{name}`", ratio, "{:.2f}×")


# what: the two batches, each a lattice and its chains
SIZES = {
    "2 chains of 256² over 256 of 16²": (((256, 256), 2), (LATTICE, CHAINS)),
    "32 chains of 16² over 256": ((LATTICE, 32), (LATTICE, CHAINS)),
    "one chain of 256² over 256 of 16²": (((256, 256), 1), (LATTICE, CHAINS)),
    "2 chains of 16⁴ over 256 of 4⁴": (((16,) * 4, 2), ((4,) * 4, 256)),
    "one chain of 16⁴ over 256 of 4⁴": (((16,) * 4, 1), ((4,) * 4, 256)),
}


@pytest.mark.parametrize("update", ["Langevin", "HMC"])
@pytest.mark.parametrize("what", SIZES)
def test_time_per_site(what, update, stopwatch, device):
    def call(lattice, size):
        # As many steps in one call as the default schedules take, or in four dimensions fewer.
        flat = len(lattice) == 2
        if update == "HMC":
            return trajectory("U2" if flat else "SU2", device, lattice, size, 20)
        return langevin("u2-small" if flat else "su2-small-4d", device, lattice, size, 20 if flat else 2)

    calls = [call(*batch) for batch in SIZES[what]]
    volumes = [math.prod(lattice) * size for lattice, size in SIZES[what]]
    stopwatch.time(f"{update}, {what.split(' over ')[0]}", calls[0])
    ratio = stopwatch.ratio(*calls) * volumes[1] / volumes[0]
    stopwatch.figure(f"time per site of {update}, {what}", ratio, "{:.2f}×")
