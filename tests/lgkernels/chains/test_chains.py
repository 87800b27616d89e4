"""Packed chains against the reference's, and the laws that every update obeys."""

from dataclasses import replace
from itertools import product

import pytest
import torch

import lgkernels as lg
from lgkernels import philox
from lgkernels.backends.cpu import layout
from lgkernels.chains import GROUPS, ActionForce, Batch, Chains
from tests.lgkernels.cases import assert_haar, assert_near, normal, random_score, size_of, unit
from tests.marks import DOUBLE, EVERY_GROUP, SINGLE, in_turn, matrix, quick


def on_both(*cases, dtypes=(SINGLE, DOUBLE)):
    """Every group has every case on the CPU. In Triton's slow interpreter, the groups take turns."""
    return [*product(EVERY_GROUP, dtypes, cases, ["cpu"]), *in_turn(EVERY_GROUP, dtypes, cases, ["triton"])]


def started(batch):
    chains = Chains.blank(batch)
    chains.randomize()
    return chains


def history(batch, hidden=3):
    """The links after each kind of update, and what each one accepted."""
    chains, score = started(batch), random_score(len(batch.lattice), hidden)
    size = 0.3 / chains.links[0].numel()
    updates = [
        lambda: None,
        lambda: chains.langevin(0.0, 0.05, 2, drift=score),
        lambda: chains.langevin(2.0, 0.1, 2),
        lambda: chains.adjusted_steps(2.0, size, 3, score),
        lambda: chains.adjusted_steps(2.0, 0.1, 2),
        lambda: chains.hmc(2.0, 0.5, 3).accepted,
        lambda: chains.hmc(2.0, 0.7, 1, adjust=False).accepted,
        lambda: chains.hmc(2.0, 0.02, 2, drift=score).accepted,
    ] + [lambda: chains.wind(2.0), lambda: chains.wind(9.0)] * batch.group.has_charge(len(batch.lattice))
    steps = [(update(), chains.links) for update in updates]
    return torch.stack([links for _, links in steps], 1), torch.stack([n for n, _ in steps if n is not None], 1)


def assert_same_history(batch, hidden=3):
    links, accepted = history(batch, hidden)
    with lg.use_backend("reference"):
        wanted_links, wanted_accepted = history(batch, hidden)
    assert torch.equal(accepted, wanted_accepted)
    assert_near(links, wanted_links, ulp=300)
    return accepted


@pytest.mark.parametrize(
    ("counter", "key", "words"),
    [
        ((0, 0, 0, 0), 0, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((philox.WORD,) * 4, 2**64 - 1, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
            0x299F31D0A4093822,
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_philox_gives_the_known_answers_of_random123(counter, key, words):
    assert philox.philox(key, *counter) == words
    assert tuple(word.item() for word in philox.philox(key, *map(torch.tensor, counter))) == words


@matrix(
    "group dtype fast_backend",
    [
        *product(EVERY_GROUP, [SINGLE, DOUBLE], ["cpu"]),
        *in_turn(EVERY_GROUP, [DOUBLE, SINGLE], ["triton"]),
        ("U1", SINGLE, "triton"),
    ],
)
@quick(group=["U2", "SU2"], fast_backend="cpu")
@quick(group=["U1", "SU3"], dtype=SINGLE)
def test_a_batch_follows_the_reference(group, dtype, fast_backend):
    batch = Batch(group=GROUPS[group], lattice=(2, 5), seed=2**63 + 5, size=19, first=7, dtype=dtype)
    accepted = assert_same_history(batch, hidden=2)
    assert (accepted[:, 0] < 3).any()
    assert (accepted > 0).any(0).all()


@matrix("group dtype shape fast_backend", on_both(((2, 2), 5), ((2, 3, 2), 2), ((2, 2, 3, 2), 1), dtypes=[DOUBLE]))
@quick(group=["U2", "SU2"], shape=((2, 2), 5), fast_backend="cpu")
@quick(group="SU2", shape=((2, 2, 3, 2), 1), fast_backend="cpu")
def test_any_dimension_and_width_follows_the_reference(group, shape, dtype, fast_backend):
    lattice, hidden = shape
    assert_same_history(Batch(group=GROUPS[group], lattice=lattice, seed=2**31 + 1, size=2, dtype=dtype), hidden)


@pytest.mark.parametrize(
    ("lattice", "hidden"), [((32, 34), 16), ((9, 75), 5), ((8, 6, 7), 2), ((4, 6, 4, 4), 2)], ids=str
)
@quick(group=["U2", "SU2"], lattice=(32, 34), dtype=SINGLE)
@quick(group=["U2", "SU2"], lattice=(9, 75), dtype=DOUBLE)
@quick(group="SU2", lattice=(4, 6, 4, 4), dtype=DOUBLE)
@quick(group="SU3", lattice=(4, 6, 4, 4), dtype=SINGLE)
def test_lanes_across_sites_follow_the_reference(lattice, hidden, group, dtype):
    assert_same_history(Batch(group=GROUPS[group], lattice=lattice, seed=1, size=2, dtype=dtype), hidden)


def test_sites_in_columns_follow_the_reference(monkeypatch):
    """No other test has this lattice, so no layout of it is kept from before."""
    monkeypatch.setattr(layout, "_SLICE_REALS", 100)
    batch = Batch(group=GROUPS["SU2"], lattice=(3, 5, 7), seed=1, size=2, dtype=torch.complex128)
    assert layout._in_columns(batch.lattice, 4).tolist() != list(range(105))
    assert_same_history(batch, hidden=2)
    chains = started(batch)
    with lg.use_backend("reference"):
        wanted = started(batch)
    for each in chains, wanted:
        each.heatbath(2.0)
    assert_near(chains.links, wanted.links, ulp=1000)


@pytest.mark.parametrize("backend", ["triton"], indirect=True)
@quick(group=["U2", "SU3"])
def test_a_launch_for_each_instruction_follows_the_reference(group, backend, monkeypatch):
    monkeypatch.setattr("lgkernels.backends.triton.samplers.small.MOST_SITES", 0)
    assert_same_history(Batch(group=GROUPS[group], lattice=(2, 3), seed=1, size=3), hidden=2)


@quick(group=["U2", "SU2"], fast_backend="cpu")
def test_the_papers_width_follows_the_reference(group, fast_backend):
    batch, score = Batch(group=GROUPS[group], lattice=(3, 5), seed=0, size=2), random_score(2, 16)
    chains = started(batch)
    with lg.use_backend("reference"):
        wanted = started(batch)
    for each in chains, wanted:
        each.langevin(0.0, 0.1, drift=score)
    assert_near(chains.links, wanted.links)


@pytest.mark.parametrize(
    ("group", "lattice", "hidden"), [("U2", (3, 5), 16), ("SU2", (2, 3, 2), 19), ("U2", (2, 2, 2, 3), 12)], ids=str
)
@quick(lattice=(3, 5), fast_backend="triton")
def test_a_wide_networks_score_has_single_precision(group, lattice, hidden, fast_backend):
    """The drift is far larger than the noise, so that TF32 would be off by thousands of ulp."""
    batch, score = Batch(group=GROUPS[group], lattice=lattice, seed=0, size=2), random_score(len(lattice), hidden)
    chains = started(batch)
    with lg.use_backend("reference"):
        wanted = started(replace(batch, dtype=torch.complex128))
        wanted.load(chains.links)
    for each in chains, wanted:
        each.langevin(0.0, 1e-16, drift=replace(score, strength=1e16))
    assert_near(chains.links, wanted.links.to(batch.dtype))


@matrix("group fast_backend", [*product(EVERY_GROUP, ["cpu"]), ("U2", "triton"), ("SU3", "triton")])
@quick(group=["U2", "SU2"], fast_backend="cpu")
def test_a_chain_is_the_same_alone(group, fast_backend):
    batch = Batch(group=GROUPS[group], lattice=(2, 3), seed=3, size=5)
    for alone, together in zip(history(replace(batch, first=3, size=1), 1), history(batch, 1), strict=True):
        assert torch.equal(alone, together[3:4])


@pytest.mark.parametrize("lattice", [(4, 5), (16, 16), (32, 32)], ids=str)
def test_a_chain_is_the_same_in_any_company(lattice, group, threads):
    batch = Batch(group=GROUPS[group], lattice=lattice, seed=3, size=37)
    threads(1)
    together = history(batch)
    for count, first, size in (2, 0, 37), (3, 5, 17), (2, 36, 1):
        threads(count)
        for part, whole in zip(history(replace(batch, first=first, size=size)), together, strict=True):
            assert torch.equal(part, whole[first : first + size])


@pytest.mark.parametrize("borrowed", [True, False], ids=["torch's threads", "our own"])
@pytest.mark.parametrize(("lattice", "size"), [((128, 258), 2), ((16, 16), 37)], ids=["shared", "whole and left over"])
def test_threads_change_nothing(lattice, size, borrowed, threads, monkeypatch):
    batch = Batch(group=GROUPS["U2"], lattice=lattice, seed=3, size=size)
    threads(1)
    alone = history(batch)
    threads(2)
    if not borrowed:
        monkeypatch.setattr("lgkernels.backends.cpu.runtime.openmp.is_usable", lambda: False)
    assert all(map(torch.equal, history(batch), alone))


def test_the_threads_may_change_between_steps(threads):
    def links_after(*counts):
        chains, score = started(Batch(group=GROUPS["U2"], lattice=(16, 16), seed=3, size=70)), random_score(2, 4)
        for count in counts:
            threads(count)
            chains.adjusted_steps(2.0, 1e-3, 1, score)
            chains.hmc(2.0, 0.05, 2)
            chains.wind(2.0)
            chains.heatbath(2.0)
        return chains.links

    assert torch.equal(links_after(1, 4, 2), links_after(1, 1, 1))


def test_loaded_links_come_back(group, dtype, backend):
    chains = started(Batch(group=GROUPS[group], lattice=(3, 5), seed=0, size=3, dtype=dtype))
    links = lg.layouts.random_links((3, 5), group, batch=3, seed=0, dtype=dtype)
    chains.load(links)
    assert_near(chains.links, links, ulp=8)


@pytest.mark.parametrize("source", ["reference", "cpu"])
@quick(group=["U2", "SU2"])
@quick(group="SU3", backend="cpu")
def test_a_snapshot_continues_on_any_back_end(source, group, backend):
    batch = Batch(group=GROUPS[group], lattice=(2, 3), seed=0, size=3)
    with lg.use_backend(source):
        original = started(batch)
    chains = Chains.blank(batch)
    chains.restore(original.snapshot())
    assert_near(chains.links, original.links, ulp=8)

    chains.hmc(2.0, 0.1, 1)
    twin = Chains.blank(batch)
    twin.restore(chains.snapshot())
    assert torch.equal(twin.links, chains.links)


@pytest.mark.parametrize("normal", [False, True], ids=["uniform", "normal"])
@pytest.mark.parametrize("places", [1, 37])
def test_the_noise_is_the_references(places, normal, dtype, fast_backend):
    def noise():
        return Chains.blank(batch).packed.noise(2**31 + 3, philox.KICK, places, normal)

    batch = Batch(group=GROUPS["U2"], lattice=(2, 3), seed=2**63 + 5, size=5, first=7, dtype=dtype)
    with lg.use_backend("reference"):
        wanted = noise()
    assert_near(noise(), wanted)


def test_a_links_numbers_are_independent():
    x = (
        started(Batch(group=GROUPS["U3"], lattice=(16, 16), seed=0, size=50))
        .packed.normals(0, philox.KICK, 9)
        .view(-1, 9)
    )
    assert (x.T @ x / len(x) - torch.eye(9)).abs().max() < 4 * (2 / len(x)) ** 0.5


def test_threads_may_part_the_noise_within_a_chain(threads):
    chains = started(Batch(group=GROUPS["U2"], lattice=(2, 3), seed=0, size=3))
    threads(1)
    alone = chains.packed.noise(0, philox.KICK, 10_001, normal=True)
    threads(2)
    assert torch.equal(chains.packed.noise(0, philox.KICK, 10_001, normal=True), alone)


def test_the_start_is_haar(group):
    assert_haar(started(Batch(group=GROUPS[group], lattice=(16, 16), seed=0, size=100)).links, group)


def leapfrog(links, momentum, beta, group, step_size, steps):
    """As in a textbook."""
    for step in range(steps):
        momentum = momentum + (1 if step else 0.5) * step_size * lg.wilson_force(links, beta, group)
        links = lg.group_exp(step_size * momentum) @ links
    return links, momentum + 0.5 * step_size * lg.wilson_force(links, beta, group)


def kick_and_log_uniform(chains):
    normals = chains.packed.normals(chains.step, philox.KICK, chains.batch.group.dimension)
    return normals, chains.packed.noise(chains.step, philox.ACCEPT, 1)[:, 0, 0].log()


def assert_decided(chains, accepted, passes, new, old):
    assert torch.equal(accepted.bool(), passes) and 0 < passes.sum() < len(passes)
    assert_near(chains.links, torch.where(passes.view(-1, 1, 1, 1, 1, 1), new, old), ulp=1000)


@quick(group=["U2", "SU2", "U1"])
def test_the_samplers_are_the_textbooks(group):
    """All back ends run the same programs, so their agreement does not show this."""
    stiff = 4 if group == "U1" else 1
    chains = started(Batch(group=GROUPS[group], lattice=(3, 4), seed=0, size=32, dtype=torch.complex128))
    chains.langevin(3.0, 0.1 / stiff, 30)
    leap, step = 0.6 / stiff**0.5, 0.2 / stiff

    old, (start, log_uniform) = chains.links, kick_and_log_uniform(chains)
    new, end = leapfrog(old, start, 3.0, group, leap, 3)
    drop = lg.wilson_action(old, 3.0) - lg.wilson_action(new, 3.0) + (start**2 - end**2).flatten(1).sum(1) / 2
    assert_decided(chains, chains.hmc(3.0, leap, 3).accepted, log_uniform < drop, new, old)

    old, (noise, log_uniform) = chains.links, kick_and_log_uniform(chains)
    x = step * lg.wilson_force(old, 2.5, group) + (2 * step) ** 0.5 * noise
    new = lg.group_exp(x) @ old
    back = (-x - step * lg.wilson_force(new, 2.5, group)) / (2 * step) ** 0.5
    drop = lg.wilson_action(old, 3.0) - lg.wilson_action(new, 3.0) + (noise**2 - back**2).flatten(1).sum(1) / 2
    assert_decided(chains, chains.adjusted_steps(3.0, step, 1, ActionForce(2.5)), log_uniform < drop, new, old)


def test_a_weighted_step_returns_the_ratio_of_its_two_ways(group):
    chains = started(Batch(group=GROUPS[group], lattice=(4, 6), seed=0, size=3, dtype=torch.complex128))
    links, (noise, _), gauge_group = chains.links, kick_and_log_uniform(chains), chains.batch.group
    drift, log_ratio = lg.wilson_force(links, 1.0, group), 0
    rest, across = drift - lg.wilson_force(links, 3.0, group), (torch.arange(6), torch.arange(4)[:, None])
    for mu, sublattice in product(range(2), range(2)):
        due = ((across[mu] % 2 == sublattice)[..., None] & (torch.arange(2) == mu))[..., None]
        loops = lg.trace(links @ lg.staples(links).mH).real[..., None] / gauge_group.size
        width = torch.exp(-0.03 / 2 * 3.0 * gauge_group.norm / gauge_group.size * loops)
        x = 0.03 * (rest + lg.wilson_force(links, 3.0, group)) + 0.06**0.5 * width * noise
        log_ratio += (due * (noise**2 / 2 + width.log() - x**2 / 0.12)).flatten(1).sum(1)
        links = lg.group_exp(due * x) @ links
    assert_near(chains.weighted_step(lambda links: drift, 3.0, 0.03), log_ratio, ulp=1000)
    assert_near(chains.links, links)


@matrix("group dtype lattice fast_backend", on_both((2, 5), (2, 2, 3), (32, 34)))
@quick(group="SU2", dtype=SINGLE, fast_backend="cpu")
@quick(group="U2", fast_backend="triton")
def test_weighted_steps_follow_the_reference(lattice, group, dtype, fast_backend):
    def steps():
        chains = started(Batch(group=GROUPS[group], lattice=lattice, seed=0, size=3, first=2, dtype=dtype))
        # The second reaches the bounds of the noise's width. Far beyond, each sublattice would magnify the rounding.
        strong = 10 * size_of(group) / chains.batch.group.norm
        ratios = [chains.weighted_step(score, beta, 0.05) for beta in (2.0, strong)]
        return torch.stack(ratios).to(dtype.to_real()), chains.links

    score = random_score(len(lattice), 2)
    with lg.use_backend("reference"):
        wanted = steps()
    assert_near(steps(), wanted, ulp=1000)


def test_leapfrog_is_reversible_and_of_second_order(group):
    links = lg.layouts.random_links((4, 5), group, seed=0, dtype=torch.complex128)
    momentum = normal(*lg.wilson_force(links, 1.0, group).shape, dtype=torch.float64)
    there, end = leapfrog(links, momentum, 3.0, group, 0.1, 10)
    assert (there - links).abs().max() > 0.5
    assert_near(leapfrog(there, -end, 3.0, group, 0.1, 10), (links, -momentum))

    def energy(u, p):
        return lg.wilson_action(u, 3.0) + p.square().sum() / 2

    coarse, fine = (
        energy(*leapfrog(links, momentum, 3.0, group, 1 / n, n)) - energy(links, momentum) for n in (20, 40)
    )
    assert coarse / fine == pytest.approx(4, rel=0.02)


@quick(backend="cpu")
@quick(size=2, backend="reference")
def test_a_winding_move_changes_the_charge_by_one(size, backend):
    chains = started(Batch(group=GROUPS[f"U{size}"], lattice=(7, 9), seed=0, size=64))
    chains.load(unit(size, torch.complex64).expand(chains.batch.shape))
    accepted = chains.wind(9.0 * size)
    charge = lg.topological_charge(chains.links)
    assert set(charge.tolist()) == {-1, 0, 1}
    assert torch.equal(charge.abs(), accepted)


def test_links_stay_unitary_for_200_000_steps(group):
    chains = started(Batch(group=GROUPS[group], lattice=(4, 4), seed=0, size=8))
    for _ in range(2000):
        chains.langevin(6.0, 0.02, 50)
        chains.adjusted_steps(6.0, 0.02, 50)
        if GROUPS[group].has_charge(2):
            chains.wind(6.0)
    links = chains.links
    assert_near(links @ links.mH, unit(size_of(group), links.dtype).expand_as(links), ulp=8)
    assert group[0] == "U" or (links.det() - 1).abs().max() < 1e-6


def test_a_proposal_that_is_not_finite_is_rejected(size, backend):
    chains = started(Batch(group=GROUPS[f"U{size}"], lattice=(3, 3), seed=0, size=2))
    before = chains.links
    assert not chains.metropolis(2.0, 0.1, ActionForce(float("nan"))).accepted.any()
    assert torch.equal(chains.links, before)
