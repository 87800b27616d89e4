"""Training learns the score, from the seed alone."""

import pytest
import torch

import lgkernels as lg
import lgmodel


def train(**options):
    return lgmodel.train(**{"group": "U2", "beta": 2, "lattice": (8, 8), "hidden": 4, "steps": 5, "seed": 0} | options)


def test_a_short_run_learns_most_of_the_force(group):
    model = train(group=group, steps=600)
    links = lgmodel.sample(group=group, beta=2, lattice=(6, 6), n=64, seed=1, method="hmc").links
    force = lg.wilson_force(links, 2, group)
    assert (model(links, 1e-3) - force).norm() < 0.25 * force.norm()


def test_the_seed_fixes_the_model_and_the_global_generator_is_left_alone():
    before = torch.get_rng_state()
    first, again, other = (train(seed=seed).second.weight for seed in (0, 0, 1))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(before, torch.get_rng_state())


@pytest.mark.parametrize(
    ("options", "error"),
    [({"beta": 0}, ValueError), ({"hidden": 0}, ValueError), ({"steps": -1}, ValueError), ({"hidden": 1.5}, TypeError)],
)
def test_bad_input(options, error):
    with pytest.raises(error, match=next(iter(options))):
        train(**options)


def test_a_network_too_large_for_memory():
    with pytest.raises(MemoryError, match="GB of memory"):
        train(hidden=100_000)
