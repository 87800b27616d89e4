"""`Chains` as a user holds it: what goes in and out, what may change between steps, and what is refused."""

import copy
import gc
import io
import math
import pickle
from contextlib import nullcontext

import pytest
import torch

import lgkernels as lg
from tests.lgkernels.cases import assert_near
from tests.lgkernels.chains.test_couplings import WILSON, hot_chains, uniform
from tests.marks import quick


def some_updates(chains):
    chains.heatbath(2.0)
    chains.hmc(2.0, 0.1, 2)
    return chains.links


@quick(backend=["reference", "cpu"])
def test_nothing_is_shared_with_the_caller(backend):
    def spoil(links):
        force = lg.wilson_force(links, 2.0, "U2")
        links.zero_()
        return reused.copy_(force)

    links, weights = hot_chains("U2", (2, 3), 2).links, uniform(2, 3, 2, low=0.5, high=1)
    chains, twin = (lg.Chains(each, "U2", seed=0, action=WILSON.weighted(weights)) for each in (links, links.clone()))
    reused, given = torch.zeros(2, 2, 3, 2, 4, dtype=torch.float64), links.clone()
    info = chains.metropolis(2.0, 0.05, spoil)
    wanted = twin.metropolis(2.0, 0.05, lambda links: lg.wilson_force(links, 2.0, "U2"))
    assert torch.equal(links, given)
    for tensor in links, weights, chains.links, chains.state_dict()["links"]:
        tensor.zero_()
    assert torch.equal(some_updates(chains), some_updates(twin))
    assert torch.equal(info.log_ratio, wanted.log_ratio) and info.accepted.dtype == torch.bool


def test_assigned_links_meet_new_noise():
    chains = hot_chains("U2", (2, 3), 2)
    start, first = chains.links, some_updates(chains)
    chains.links = start.requires_grad_() * 1
    assert_near(chains.links, start.detach())
    assert (some_updates(chains) - first).abs().mean() > 0.1


def through_a_file(state):
    torch.save(state, file := io.BytesIO())
    return torch.load(io.BytesIO(file.getvalue()), weights_only=True)


@quick(backend=["reference", "cpu"])
def test_a_state_a_copy_and_a_pickle_go_on_bit_for_bit(backend):
    action = WILSON.weighted(uniform(2, 3, 2, low=0.5, high=1))
    chains, other = (hot_chains("U2", (2, 3), 2, action, seed=seed) for seed in (2**64 - 1, None))
    some_updates(chains)
    other.load_state_dict(through_a_file(chains.state_dict()))
    twins = other, copy.copy(chains), copy.deepcopy(chains), pickle.loads(pickle.dumps(chains))
    wanted = some_updates(chains)
    assert all(torch.equal(some_updates(twin), wanted) for twin in twins)


def squared(links, beta):
    return 0.1 * lg.wilson_action(links, beta) ** 2


@quick(backend=["reference", "cpu"])
def test_an_assigned_action_is_the_one_that_new_chains_would_have(backend):
    chains, weights = hot_chains("U2", (3, 4), 2), uniform(3, 4, 2, low=0.5, high=1)
    for action in (
        WILSON.weighted(weights),
        lg.LoopAction.iwasaki(),
        WILSON + squared,
        WILSON.weighted(-weights),
        WILSON,
    ):
        new = hot_chains("U2", (3, 4), 2, action)
        new.load_state_dict(chains.state_dict())
        chains.action = action
        assert_near(chains.value(2.0), action(chains.links, 2.0))
        assert torch.equal(chains.hmc(2.0, 0.05, 2).log_ratio, new.hmc(2.0, 0.05, 2).log_ratio)
        assert torch.equal(chains.links, new.links)


def test_new_couplings_compile_nothing_and_move_no_link(fast_backend, monkeypatch):
    def updates(k):
        chains.action = WILSON.weighted(uniform(2, 3, 2, low=0.5, high=1, seed=k))
        for beta in 1.0 + k / 10, uniform(2, low=1, high=2, seed=k):
            chains.heatbath(beta, 0, uniform(2, 3, low=0, high=1, seed=k) < 0.5)
            chains.hmc(beta, 0.1 + k / 100, 1)
        chains.action = WILSON
        chains.wind(1.0 + k / 10)

    def compiled():
        if fast_backend == "triton":
            return len(chains.packed._runs)
        return sum(len(each.signatures) for each in gc.get_objects() if type(each).__name__ == "CPUDispatcher")

    chains = hot_chains("U2", (2, 3), 2)
    updates(0)
    before, packed = compiled(), chains.packed
    monkeypatch.setattr(packed, "put", None)
    monkeypatch.setattr(packed, "take", None)
    updates(1)
    assert compiled() == before > 0 and chains.packed is packed


@pytest.mark.parametrize("action", [WILSON.weighted(torch.tensor([1.0, 0.5])), squared], ids=["weighted", "function"])
@pytest.mark.parametrize("first", [torch.inference_mode, torch.no_grad], ids=["inference_mode", "no_grad"])
@quick(backend=["reference", "cpu"])
def test_torchs_modes_change_nothing(first, action, backend):
    def links_after(mode):
        with mode():
            chains = hot_chains("U2", (2, 3), 2, action)
            chains.hmc(torch.tensor([1.0, 2.0]), 0.05, 1)
        chains.hmc(torch.tensor([2.0, 1.0], requires_grad=True), 0.05, 1)
        return chains.links

    assert torch.equal(links_after(first), links_after(nullcontext))


def test_a_few_links_are_those_of_all(backend):
    for lattice, n in ((2, 3), 19), ((32, 34), 2):
        chains = hot_chains("U2", lattice, n)
        places = torch.randint(2 * math.prod(lattice), (n, 7))
        assert_near(chains.links_at(places), chains.links.flatten(1, 3)[torch.arange(n)[:, None], places])


def state_of(group="U2", lattice=(2, 3), n=2, **settings):
    return hot_chains(group, lattice, n, **settings).state_dict()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: c.heatbath(torch.ones(3)), r"beta .* shape \(3,\).* \(2,\)"),
        (lambda c: c.hmc(torch.ones(2, 1), 0.1), r"beta .* shape \(2, 1\)"),
        (lambda c: c.hmc(torch.tensor([1, math.nan]), 0.1), "beta is nan"),
        (lambda c: c.langevin(math.inf, 0.1), "beta is inf"),
        (lambda c: c.wind(torch.tensor([1, math.inf])), "beta is inf"),
        (lambda c: c.heatbath(torch.tensor([1.0, -1.0])), "beta is -1"),
        (lambda c: c.heatbath(1.0, -1), "overrelaxations is -1"),
        (lambda c: c.heatbath(1.0, region=torch.ones(3, 2, dtype=torch.bool)), r"region has shape \(3, 2\)"),
        (lambda c: c.heatbath(1.0, region=torch.ones(2, 3)), "region has dtype"),
        (lambda c: c.hmc(1.0, -0.1), "step_size is -0.1"),
        (lambda c: c.hmc(1.0, 0.1, 0), "steps is 0"),
        (lambda c: c.metropolis(1.0, 0.1, "force"), "drift is 'force'"),
        (lambda c: c.metropolis(1.0, 0.1, lambda links: links.real), "drift has shape"),
        (lambda c: setattr(c, "action", WILSON.weighted(torch.ones(3, 2, 2))), r"weights has shape \(3, 2, 2\)"),
        (lambda c: setattr(c, "action", WILSON.weighted(torch.ones(3, 2, 3, 2)) + squared), "weights has shape"),
        (lambda c: setattr(c, "action", "wilson"), "action is 'wilson'"),
        (lambda c: setattr(c, "links", c.links[:1]), "links has shape"),
        (lambda c: setattr(c, "links", 1.1 * c.links), "away from U2"),
        (lambda c: setattr(c, "links", math.nan * c.links), "nan away from U2"),
        (lambda c: c.load_state_dict(state_of(group="SU2")), "other chains, with group SU2, not U2"),
        (lambda c: c.load_state_dict(state_of(lattice=(3, 2))), r"other chains, with lattice \[3, 2\]"),
        (lambda c: c.load_state_dict(state_of(n=3)), "other chains, with n 3"),
        (lambda c: c.load_state_dict(state_of(first_chain=2)), "other chains, with first_chain 2"),
        (lambda c: c.load_state_dict(state_of(dtype=torch.complex64)), "other chains, with dtype complex64"),
        (lambda c: c.load_state_dict({"weight": 1}), "not one that Chains.state_dict"),
        (lambda c: lg.Chains(c.links, "SU2"), "away from SU2"),
        (lambda c: lg.Chains(c.links[0], "U2"), r"needs \[n, \*lattice"),
        (lambda c: lg.Chains(c.links, "U2", seed=-1), "seed is -1"),
        (lambda c: lg.Chains(c.links, "U2", first_chain=2**32 - 1), "first_chain is"),
        (lambda c: lg.Chains(c.links, "U2", action=lambda links, beta: links.real.sum()).value(1.0), r"shape \(\)"),
        (lambda c: lg.Chains(c.links, "U2", action=WILSON + squared).heatbath(1.0), "cannot tell that of a function"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(call, message):
    chains, twin = (hot_chains("U2", (2, 3), 2) for _ in range(2))
    with pytest.raises((TypeError, ValueError), match=message):
        call(chains)
    assert torch.equal(some_updates(chains), some_updates(twin))
