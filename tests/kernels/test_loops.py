"""The kernels know an action only as a table of loops, so one with rectangles needs no line of its own."""

from functools import partial

import pytest
import torch

import lgkernels as lg
from lgkernels import backends
from lgkernels.chains import Batch, Chains, WilsonForce, action_force, group_named, improved_action
from lgkernels.geometry.loops import improved_loops
from tests.kernels.cases import assert_near, normal, random_score, value_and_gradients

RECTANGLES = -0.331
iwasaki = partial(improved_action, rectangles=RECTANGLES)


@pytest.mark.parametrize("lattice", [(3, 5), (2, 3, 2)], ids=str)
def test_the_action_and_the_force(lattice, fast_backend):
    ops, loops, group = backends.load(fast_backend), improved_loops(len(lattice), RECTANGLES), group_named("U2")
    links = lg.layouts.random_links(lattice, "U2", batch=2, seed=0, dtype=torch.complex128)
    with lg.use_backend("reference"):
        value, grad = value_and_gradients(partial(iwasaki, beta=1.0), links)
        force = action_force(iwasaki, links, 1.0, "U2")
    assert_near(ops.wilson_action(links, loops), value)
    assert_near(ops.wilson_action_backward(normal(2, dtype=torch.float64, seed=99), links, loops)[0], grad)
    assert_near(ops.wilson_force(links, group, loops), force)


def assert_packed_chains_follow_the_function(backend, lattice, size):
    batch, score = Batch(group="U2", lattice=lattice, seed=0, size=size, dtype=torch.complex128), random_score(2, 1)
    step_size = 0.04 / (lattice[0] * lattice[1]) ** (1 / 3)

    def history(chains, force):
        chains.randomize()
        chains.langevin(score, 0.01)
        chains.langevin(force, 0.05, 2)
        return chains.metropolis(force, 1.0, 8 * step_size, 2), chains.hmc(1.0, 0.4, 2), chains.links()

    packed = Chains(batch)
    packed.packed = backends.load(backend).Sweeps(batch, improved_loops(2, RECTANGLES))
    *accepted, links = history(packed, WilsonForce(1.0))
    with lg.use_backend("reference"):
        *wanted, wanted_links = history(Chains(batch, iwasaki), partial(action_force, iwasaki, beta=1.0, group="U2"))
    assert all(map(torch.equal, accepted, wanted))
    assert_near(links, wanted_links, roundings=1000)
    return torch.stack(accepted)


def test_packed_chains(fast_backend):
    accepted = assert_packed_chains_follow_the_function(fast_backend, (3, 4), 10)
    assert 0 < accepted.sum() < 30


def test_rectangles_across_the_lanes_cuts():
    assert assert_packed_chains_follow_the_function("cpu", (32, 34), 2).any()
