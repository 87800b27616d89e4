import pytest
import torch

import lgkernels as lg
from lgkernels import philox
from lgkernels.chains import Integrator
from tests.marks import DOUBLE, matrix, quick

WILSON = lg.LoopAction.wilson()


def chains_of(group, lattice, action=WILSON, n=3):
    links = lg.layouts.random_links(lattice, group, batch=n, seed=0, dtype=DOUBLE)
    return lg.Chains(links, group, seed=1, action=action)


@quick(group="U2")
@matrix(
    "group lattice backend",
    [(*each, backend) for each in [("U2", (4, 4)), ("SU3", (18, 16))] for backend in ("reference", "cpu", "triton")],
)
def test_the_fused_steps_are_omelyans(group, lattice, backend):
    chains, size, share = chains_of(group, lattice, n=1), 0.2, 0.1931833275037836
    links = start = chains.links
    momentum = first = chains.packed.normals(0, philox.KICK, chains.batch.group.dimension)
    info = chains.hmc(2.0, size, 2, integrator="omelyan", adjust=False)
    with lg.use_backend("reference"):
        for kick, move in [(share, 0.5), (1 - 2 * share, 0.5), (share, 0)] * 2:
            momentum = momentum + kick * size * lg.wilson_force(links, 2.0, group)
            links = lg.matmul(lg.group_exp(move * size * momentum), links)
        drop = WILSON(start, 2.0) - WILSON(links, 2.0) + (first.square() - momentum.square()).sum() / 2
    torch.testing.assert_close((chains.links, info.log_ratio), (links, drop))


@pytest.mark.parametrize(("name", "counts"), [("leapfrog", [4, 4, 7, 19]), ("omelyan", [7, 7, 25, 145])])
def test_each_scale_takes_its_forces_and_the_whole_time(name, counts):
    calls = [0] * 4

    def force(k):
        def unit_along_k(links):
            calls[k] += 1
            return torch.eye(4, dtype=torch.float64)[k].expand(1, 2, 2, 2, 4)

        return unit_along_k

    links = chains_of("U2", (2, 2), n=1).links
    _, end = Integrator(name, (2, 3)).integrate(
        links, links.real.new_zeros(1, 2, 2, 2, 4), list(map(force, range(4))), 0.5, 3
    )
    assert calls == counts
    torch.testing.assert_close(end, torch.full_like(end, 1.5))


def test_a_finer_scale_for_the_loops_spares_a_weak_function():
    calls = []

    def weak(links, beta):
        calls.append(1)
        return lg.wilson_action(links, 0.05)

    errors = []
    for substeps in (), (4,):
        calls.clear()
        info = chains_of("U2", (4, 4), WILSON + weak, n=16).hmc(6.0, 0.25, 4, integrator="omelyan", substeps=substeps)
        errors.append((info.log_ratio.norm(), len(calls)))
    assert errors[1][0] < errors[0][0] / 10 and errors[1][1] == errors[0][1]
