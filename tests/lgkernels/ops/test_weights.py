"""Sums of lines and smearing with weights: their definitions, their symmetry, and what they refuse."""

from functools import partial
from itertools import product

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import lgkernels as lg
from lgkernels import layouts
from tests.lgkernels.cases import PATHS, assert_near, normal, value_and_gradients
from tests.lgkernels.ops.test_smearing import assert_has_autograds_jacobian, random_links
from tests.marks import DOUBLE, EVERY_GROUP, SINGLE, in_turn, matrix, quick

REAL = torch.float64


def staple_paths(mu, dims):
    return [[(nu, side), (mu, 1), (nu, -side)] for nu in range(dims) if nu != mu for side in (1, -1)]


def by_hand(links, paths, weights):
    lines = torch.stack([lg.wilson_line(links, path) for path in paths], -3)
    return (torch.atleast_2d(weights)[..., None, None] * lines.unsqueeze(-4)).sum(-3)


def staples_by_hand(links, weights):
    dims = links.shape[-3]
    weights = weights.expand(*weights.shape[:-2], dims, 2 * dims - 2)
    return torch.cat([by_hand(links, staple_paths(mu, dims), weights[..., mu, None, :]) for mu in range(dims)], -3)


def assert_like(function, definition, *inputs):
    found = value_and_gradients(function, *inputs)
    with lg.use_backend("reference"):
        assert_near(found, value_and_gradients(definition, *inputs))


# On the CPU, the first lattice is packed and the second is not.
@pytest.mark.parametrize("lattice", [(4, 6), (3, 5)], ids=str)
@pytest.mark.parametrize("axes", ["", "p", "op", "1p", "o1", "b11op", "yop", "bxyop"])
@quick(backend=["reference", "cpu"])
@quick(axes="b11op", lattice=(3, 5))
def test_a_path_sum_is_its_weighted_lines(axes, lattice, backend):
    extents = {"b": 3, "x": lattice[0], "y": lattice[1], "o": 2, "p": 4, "1": 1}
    weights = normal(*(extents[axis] for axis in axes), dtype=DOUBLE if "o" in axes else REAL)
    paths, links = [*PATHS, [(1, 1), (0, 1)], [(0, -1), (1, 1), (0, 2)]], normal(3, *lattice, 2, 2, 2, seed=1)
    assert_like(lambda u, w: lg.path_sum(u, paths, w), lambda u, w: by_hand(u, paths, w), links, weights)


@given(st.lists(st.permutations([(0, 1), (0, -2), (1, 1), (2, -1), (2, 1)]), min_size=1, max_size=4), st.integers(0, 3))
@settings(max_examples=20)
def test_any_paths_with_one_end_add_up(paths, outputs):
    links, weights = normal(2, 4, 2, 3, 2, 2), normal(outputs, len(paths), seed=1)
    assert_like(lambda u, w: lg.path_sum(u, paths, w), lambda u, w: by_hand(u, paths, w), links, weights)


@quick(backend=["reference", "cpu"])
def test_a_sum_of_loops_may_hold_the_empty_path(backend):
    links, paths = normal(2, 3, 2, 2, 2), [[], [(0, 1), (1, 1), (0, -1), (1, -1)]]
    assert_like(lambda u, w: lg.path_sum(u, paths, w), lambda u, w: by_hand(u, paths, w), links, normal(2))


@pytest.mark.parametrize(
    ("batch", "of_weights"),
    [((), ()), ((2,), ()), ((2,), (2,)), ((), (3,)), ((2, 1), (3,)), ((1, 1), (2, 3)), ((3,), (2, 1)), ((1,), (0,))],
    ids=str,
)
@pytest.mark.parametrize("sites", [(1, 1, 1), (2, 4, 2)], ids=["shared", "at each site"])
@quick(backend=["reference", "cpu"])
@quick(batch=(2, 1), sites=(2, 4, 2))
def test_the_staples_weights_have_their_order_and_broadcast(batch, of_weights, sites, backend):
    links, weights = normal(*batch, 2, 4, 2, 3, 2, 2), normal(*of_weights, *sites, 3, 4, seed=1)
    assert_like(lambda u, w: lg.staples(u, staple_weights=w), staples_by_hand, links, weights)
    assert lg.staples(links, staple_weights=weights).is_contiguous()


@pytest.mark.parametrize("batch", [(), (3,), (2,)], ids=["one lattice", "uneven", "whole lattices"])
@pytest.mark.parametrize("sites", [(1, 1), (64, 96)], ids=["shared", "at each site"])
def test_threads_share_packed_links_and_weights(batch, sites, threads):
    threads(2)
    links, weights = normal(*batch, 64, 96, 2, 2, 2), normal(*batch, *sites, 2, 2, seed=1)
    assert_like(lambda u, w: lg.staples(u, staple_weights=w), staples_by_hand, links, weights)
    assert_like(lg.staples, partial(staples_by_hand, weights=torch.ones(2, 2)), links)


@quick(group="U2", backend=["reference", "cpu"])
def test_weighted_smearing_follows_its_definition(group, backend):
    links, weights = random_links((2, 4, 2), group), normal(2, 4, 2, 3, 4, dtype=REAL).tanh()
    z = layouts.from_anti_hermitian(staples_by_hand(links, weights) @ links.mH, group)
    stout = partial(lg.stout, rho=0.1, group=group, staple_weights=weights)
    assert_near(stout(links), lg.group_exp(0.1 * z) @ links)
    assert torch.equal(stout(links, steps=3), stout(stout(stout(links))))
    layer = lg.stout_layer(links, 0.1, group, direction=2, parity=0, staple_weights=weights[..., 2, :])[0]
    assert_near(layer[0, ::2, 0, 2], stout(links)[0, ::2, 0, 2])
    # To first order in the time, the flow is a stout step.
    flow = partial(lg.gradient_flow, links, group=group, staple_weights=weights)
    assert (flow(1e-6) - stout(links, rho=1e-6)).abs().max() < 1e-11
    assert_near(flow(0.1, step=0.1, staple_weights=torch.tensor(0.5)), flow(0.05, step=0.05, staple_weights=None))


def test_spatial_smearing_is_that_of_each_time_slice():
    links, weights = random_links((4, 2, 6), "U2"), torch.tensor([[1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]])
    smeared = lg.stout(links, 0.1, "U2", steps=2, staple_weights=weights)
    assert_near(smeared[..., :2, :, :], lg.stout(links[..., :2, :, :].movedim(2, 0), 0.1, "U2", steps=2).movedim(0, 2))
    assert torch.equal(smeared[..., 2, :, :], links[..., 2, :, :])


KINDS = list(product([False, True], [False, True]))


@matrix(
    "group is_complex inverse backend",
    [
        *((group, *kind, name) for group, kind, name in product(EVERY_GROUP, KINDS, ["reference", "cpu"])),
        *((group, *kind, "triton") for group, kind in in_turn(EVERY_GROUP, KINDS)),
    ],
)
@quick(group="U2", backend=["reference", "cpu"])
@quick(group="SU3", backend="cpu", inverse=False, is_complex=False)
def test_a_weighted_layers_log_det_is_that_of_autograds_jacobian(group, is_complex, inverse, backend):
    weights = normal(2, 2, 2, 4, dtype=DOUBLE if is_complex else REAL)
    # With the largest ρ of that test, |ρ|·Σ|w| reaches 0.95.
    weights = 4 * weights / weights.abs().sum(-1, keepdim=True)
    assert_has_autograds_jacobian(random_links((2, 2, 2), group), group, inverse, staple_weights=weights)


@pytest.mark.parametrize("size", [1e-3, 1.0, 50.0])
@quick(group="U2", backend=["reference", "cpu"])
def test_the_inverse_undoes_a_layer_with_weights_of_any_size(size, group, backend):
    links, weights = random_links((4, 2, 2), group, (2,), 0.1), size * normal(4, 2, 2, 4, dtype=REAL).abs()
    rho = -0.9 / weights.sum(-1)
    weights[0, 0] = 0
    layer = partial(lg.stout_layer, rho=rho, group=group, direction=2, parity=1, staple_weights=weights)
    smeared, log_det = layer(links)
    assert_near(layer(smeared, inverse=True), (links, -log_det), ulp=1000)


@quick(group="U2")
def test_all_are_gauge_covariant(group):
    lattice = 2, 4, 2
    links, omega = random_links(lattice, group), layouts.random_elements(lattice, group, seed=1, dtype=DOUBLE)
    weights, turned = 0.3 * normal(*lattice, 3, 4), partial(layouts.gauge_transform, omega=omega)
    layer = partial(lg.stout_layer, rho=0.1, group=group, direction=1, parity=1, staple_weights=weights[..., 0, :])
    for op, transform in [
        (partial(lg.path_sum, paths=PATHS, weights=weights[..., :2]), lambda m: _between(omega, m)),
        (partial(lg.staples, staple_weights=weights), turned),
        (partial(lg.stout, rho=0.1, group=group, staple_weights=weights), turned),
        (partial(lg.gradient_flow, time=0.04, group=group, staple_weights=weights), turned),
        (lambda u: layer(u)[0], turned),
        (lambda u: layer(u, inverse=True)[0], turned),
        (lambda u: layer(u)[1], torch.clone),
    ]:
        assert_near(op(turned(links)), transform(op(links)), ulp=1000)


def _between(omega, lines):
    """The transformation of lines that end where `PATHS` do."""
    return omega.unsqueeze(-3) @ lines @ omega.roll((-1, -1), (0, 1)).unsqueeze(-3).mH


WITH_A_NETWORKS_WEIGHTS = {
    "path_sum": lambda u, w: lg.path_sum(u, PATHS, w[:4].view(2, 2)),
    "staples": lambda u, w: lg.staples(u, staple_weights=w[:2]),
    "stout": lambda u, w: lg.stout(u, w[2], "U2", staple_weights=w[:2]),
    "stout_layer": lambda u, w: lg.stout_layer(u, w[2], "U2", direction=0, parity=0, staple_weights=w[:2])[0],
    "gradient_flow": lambda u, w: lg.gradient_flow(u, 0.02, "U2", staple_weights=w[:2]),
    "bilinear_conv": lambda u, w: lg.bilinear_conv(u, lg.plaquettes(u), w.view(1, 3, 11)),
    "LoopAction": lambda u, w: lg.LoopAction([([(0, 1), (1, 1), (0, -1), (1, -1)], w[:2])]).force(u, 1.0, "U2"),
}


@pytest.mark.parametrize("name", WITH_A_NETWORKS_WEIGHTS)
@quick(backend=["reference", "cpu"])
def test_weights_from_a_network_under_autocast_are_accepted(name, backend):
    op, links, network = WITH_A_NETWORKS_WEIGHTS[name], random_links((4, 4), "U2").to(SINGLE), torch.nn.Linear(4, 33)
    with torch.autocast("cpu"):
        weights = 0.3 * network(torch.ones(4)).tanh()
        value = op(links, weights)
    (grad,) = torch.autograd.grad(value.real.sum(), weights)
    exact = weights.detach().float().requires_grad_()
    wanted = op(links, exact)
    assert weights.dtype == torch.bfloat16 and torch.equal(value, wanted)
    assert torch.equal(grad, torch.autograd.grad(wanted.real.sum(), exact)[0].bfloat16())


U, ONES = random_links((4, 2), "U2", (3,)), torch.ones(2)
LAYER = partial(lg.stout_layer, U, group="U2", direction=0, parity=0)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lg.path_sum(U, [[(0, 1)], [(1, 1)]], ONES), r"different ends: path 0 leads to \(1, 0\), but path 1"),
        (lambda: lg.path_sum(U, [[], [(0, 4)]], ONES), "different ends"),
        (lambda: lg.path_sum(U, [], ONES), "paths is empty"),
        (lambda: lg.path_sum(U, [(0, 1), (1, 1)], ONES), "needs pairs of integers"),
        (lambda: lg.path_sum(U, PATHS, [1.0, 2.0]), "weights is a list"),
        (lambda: lg.path_sum(U, PATHS, torch.ones(5, 3)), r"weights has shape \(5, 3\), but must broadcast to .*paths"),
        (lambda: lg.path_sum(U, PATHS, torch.ones(3, 1, 2)), r"which is \(3, 4, 2, 1, 2\)"),
        (lambda: lg.path_sum(U, PATHS, ONES.to("meta")), "weights is on meta"),
        (lambda: lg.staples(U, staple_weights=torch.ones(3)), r"staple_weights has shape \(3,\).*D, 2\(D - 1\)\]"),
        (lambda: lg.staples(U, staple_weights=torch.ones(2, 1, 1, 2, 2)), "staple_weights has shape"),
        (lambda: lg.stout(U, 0.1, "U2", staple_weights=torch.ones(5, 3, 1, 1, 2, 2)), "staple_weights has shape"),
        (lambda: LAYER(0.1, staple_weights=torch.ones(4, 2, 2, 2)), r"\[\*batch, \*lattice, 2\(D - 1\)\]"),
        (lambda: LAYER(0.1, staple_weights=torch.tensor([6, -4])), r"\|rho\|·Σ\|w\| = 1, but a stout_layer can be inv"),
        (lambda: LAYER(0.1, staple_weights=torch.tensor(5j), inverse=True), r"Σ\|w\| = 1,"),
        (lambda: LAYER(0.1, staple_weights=torch.tensor([0, torch.nan])), r"Σ\|w\| = nan"),
        (lambda: lg.gradient_flow(U, 1, "U2", step=0.25, staple_weights=2 * ONES), "step is 1.6 times the largest"),
    ],
)
def test_bad_weights_and_paths_are_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_small_weights_allow_a_larger_rho_and_step():
    assert_near(LAYER(2.0, staple_weights=0.125 * ONES), LAYER(0.25))
    flow = partial(lg.gradient_flow, U, group="U2")
    assert_near(flow(1.25, step=1.25, staple_weights=0.25 * ONES), flow(0.3125, step=0.3125))
