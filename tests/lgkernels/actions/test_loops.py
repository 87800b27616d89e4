"""`LoopAction`, as an op and in the packed samplers."""

import pickle

import pytest
import torch

import lgkernels as lg
from lgkernels.chains import GROUPS, Batch, Chains, as_action, fused_loops
from tests.lgkernels.cases import POLYNOMIAL, assert_near, random_score

SQUARE, OBLONG = [(0, 1), (1, 1), (0, -1), (1, -1)], [(0, 2), (1, 1), (0, -2), (1, -1)]
CHAIR = [(0, 1), (1, 1), (2, 1), (1, -1), (0, -1), (2, -1)]
TWISTED = [(0, 1), (1, 1), (2, 1), (0, -1), (1, -1), (2, -1)]


def random_links(lattice, group):
    return lg.layouts.random_links(lattice, group, batch=2, seed=0, dtype=torch.complex128)


def deficits(links, path):
    return (1 - lg.trace(lg.wilson_line(links, path)).real / links.shape[-1]).flatten(1)


@pytest.mark.parametrize(
    ("path", "counts"), [(SQUARE, (1, 3, 6)), (OBLONG, (2, 6, 12)), (CHAIR, (0, 12, 48)), (TWISTED, (0, 4, 16))]
)
def test_each_image_counts_once(path, counts):
    """On links that are all zero, every loop adds 1."""
    for dims, count in enumerate(counts, 2):
        if count:
            links = torch.zeros((2,) * dims + (dims, 2, 2), dtype=torch.complex128)
            assert lg.LoopAction([(path, 1)])(links, 1.0) == count * 2**dims


def test_the_polynomial_is_that_of_its_definition(backend):
    links = random_links((3, 5), "U2")
    d, turned = deficits(links, SQUARE), [(1 - mu, steps) for mu, steps in OBLONG]
    wanted = 1.2 * d - 0.3 * d**2 + 0.1 * d**3 + 0.2 * (deficits(links, OBLONG) + deficits(links, turned))
    assert_near(POLYNOMIAL(links, 2.0), 2 * wanted.sum(1))


@pytest.mark.parametrize("action", [POLYNOMIAL, lg.LoopAction([(CHAIR, 0.3), (TWISTED, -1)])], ids=["powers", "bent"])
def test_the_force_is_the_gradient_and_both_are_symmetric(action, group):
    links = random_links((3, 3, 3), group)
    assert_near(action.force(links, 2.0, group), as_action(lambda *both: action(*both)).force(links, 2.0, group))
    omega = lg.layouts.random_elements((2, 3, 3, 3), group, seed=1, dtype=links.dtype)
    rotated = links.permute(0, 2, 3, 1, 4, 5, 6)[..., [1, 2, 0], :, :]
    mirrored = links.flip(1)
    mirrored[..., 0, :, :] = links[..., 0, :, :].flip(1).roll(-1, 1).mH
    for same in lg.layouts.gauge_transform(links, omega), rotated, mirrored:
        assert_near(action(same, 2.0), action(links, 2.0))


def test_the_ready_made_ones_have_wilsons_continuum_limit():
    links, wilson = random_links((3, 4, 2), "SU2"), lg.LoopAction.wilson()
    assert_near(wilson(links, 2.0), lg.wilson_action(links, 2.0))
    assert_near(wilson.force(links, 2.0, "SU2"), lg.wilson_force(links, 2.0, "SU2"))
    angles = torch.zeros(64, 4, 2, dtype=torch.float64)
    angles[..., 1] = 0.01 * torch.sin(torch.arange(64)[:, None] * 2 * torch.pi / 64)
    smooth = lg.layouts.from_angles(angles)
    for action in lg.LoopAction.symanzik(), lg.LoopAction.iwasaki(), lg.LoopAction.dbw2():
        # A wave of number k has the relative correction -c·k², where c is the rectangles' coefficient.
        correction = -action.terms[1][1][0] * (2 * torch.pi / 64) ** 2
        assert (action(smooth, 1.0) / wilson(smooth, 1.0) - 1).item() == pytest.approx(correction, rel=0.01)


def test_the_spelling_of_a_loop_does_not_matter():
    backwards_with_a_tail = [(3, 1), (2, -1), (1, 1), (2, 1), (1, -1), (3, -1)]
    links = random_links((2, 3, 2, 2), "U2")
    spelled = lg.LoopAction([(backwards_with_a_tail, [0.25, 0]), (SQUARE, 0.75)])
    assert_near(spelled(links, 1.0), lg.wilson_action(links, 1.0))
    assert lg.LoopAction([(SQUARE[::-1], (1, 0))]) == lg.LoopAction.wilson() != lg.LoopAction.symanzik()
    assert pickle.loads(pickle.dumps(POLYNOMIAL)) == lg.LoopAction(POLYNOMIAL.terms) == POLYNOMIAL


def assert_chains_follow_the_function(action, lattice, size):
    batch, score = (
        Batch(group=GROUPS["U2"], lattice=lattice, seed=0, size=size, dtype=torch.complex128),
        random_score(2, 1),
    )
    step_size = 0.32 / (lattice[0] * lattice[1]) ** (1 / 3)

    def history(chains):
        chains.randomize()
        chains.langevin(0.0, 0.01, drift=score)
        chains.langevin(1.0, 0.05, 2)
        return chains.adjusted_steps(1.0, step_size, 2), chains.hmc(1.0, 0.5, 2).accepted, chains.links

    *accepted, links = history(Chains.blank(batch, action))
    with lg.use_backend("reference"):
        *wanted, wanted_links = history(Chains.blank(batch, lambda *both: action(*both)))
    assert all(map(torch.equal, accepted, wanted))
    assert_near(links, wanted_links, ulp=1000)
    return torch.stack(accepted)


def test_packed_chains(backend):
    assert 0 < assert_chains_follow_the_function(POLYNOMIAL, (3, 4), 10).sum() < 30


def test_rectangles_across_the_lanes_cuts():
    assert assert_chains_follow_the_function(POLYNOMIAL, (32, 34), 2).any()


def test_an_action_of_very_many_loops_runs_through_its_ops():
    many = lg.LoopAction([([(0, a), (1, b), (0, -a), (1, -b)], 0.02) for a in range(1, 6) for b in range(1, a + 1)])
    assert fused_loops(POLYNOMIAL, 4) and not fused_loops(many, 2)
    assert assert_chains_follow_the_function(many, (6, 7), 4).any()
