"""The lattice ops against their definitions, written out site by site."""

import math
from itertools import combinations, product

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts
from tests.lgkernels.cases import assert_near, normal, size_of, unit, value_and_gradients
from tests.marks import quick

pytestmark = pytest.mark.usefixtures("backend")
DOUBLE = torch.complex128


def walk(links, site, path):
    site, line = list(site), unit(links.shape[-1])
    for mu, steps in path:
        for _ in range(abs(steps)):
            start = tuple(site)
            site[mu] = (site[mu] + (1 if steps > 0 else -1)) % links.shape[mu]
            line = line @ (links[start][mu] if steps > 0 else links[tuple(site)][mu].mH)
    return line, tuple(site)


def at_every_site(links, function):
    lattice = links.shape[:-3]
    return torch.stack([function(site) for site in product(*map(range, lattice))]).unflatten(0, lattice)


def plain_transport(links, field, path):
    def moved(site):
        line, end = walk(links, site, path)
        return line @ field[end] @ line.mH

    return at_every_site(links, moved)


def random_links(lattice, group, **options):
    return layouts.random_links(lattice, group, seed=0, dtype=DOUBLE, **options)


@pytest.mark.parametrize("lattice", [(3, 5), (2, 2), (2, 3, 2)], ids=str)
@pytest.mark.parametrize("path", [[(0, 1)], [(1, -1)], [(0, 7), (1, -11)], [(1, 2), (0, 0), (0, -1), (1, -1)]], ids=str)
@quick(size=2, backend=["reference", "cpu"])
@quick(size=2, lattice=(3, 5))
def test_lines_and_transport(lattice, path, size):
    links, field = 0.7 * normal(*lattice, len(lattice), size, size), normal(*lattice, 3, size, size, seed=1)
    wanted = value_and_gradients(lambda u: at_every_site(u, lambda site: walk(u, site, path)[0]), links)
    assert_near(value_and_gradients(lambda u: lg.wilson_line(u, path), links), wanted)
    wanted = value_and_gradients(lambda u, w: plain_transport(u, w, path), links, field)
    assert_near(value_and_gradients(lambda u, w: lg.transport(u, w, path), links, field), wanted)


def test_the_empty_path():
    links, field = normal(3, 2, 2, 2, 2), normal(3, 2, 1, 2, 2)
    assert_near(lg.wilson_line(links, []), torch.eye(2).to(links).expand(3, 2, 2, 2))
    assert_near(lg.transport(links, field, []), field)


def test_one_link_on_three_by_five():
    g = layouts.random_elements([], "U2", seed=0, dtype=DOUBLE)
    links = torch.eye(2).to(g).repeat(3, 5, 2, 1, 1)
    links[2, 0, 0] = g
    wanted = torch.eye(2).to(g).repeat(3, 5, 1, 1, 1)
    wanted[2, 0], wanted[2, 4] = g, g.mH
    assert_near(lg.plaquettes(links), wanted)
    assert_near(lg.wilson_action(links, 3.0), 3 * (2 - g.trace().real))
    wanted = torch.eye(2).to(g).repeat(3, 5, 1, 1)
    wanted[:, 0] = g @ g
    assert_near(lg.wilson_line(links, [(0, 6)]), wanted)


def test_plaquettes_and_action_in_four_dimensions(size):
    links = normal(2, 3, 2, 2, 4, size, size)
    squares = [[(mu, 1), (nu, 1), (mu, -1), (nu, -1)] for mu, nu in combinations(range(4), 2)]
    wanted = at_every_site(links, lambda site: torch.stack([walk(links, site, path)[0] for path in squares]))
    assert_near(lg.plaquettes(links), wanted)
    assert_near(lg.wilson_action(links, 2.5), 2.5 * (1 - wanted.diagonal(0, -2, -1).real.mean(-1)).sum())


@pytest.mark.parametrize("lattice", [(3, 5), (2, 2), (2, 3, 2, 2)], ids=str)
def test_force_is_minus_the_derivative_of_the_action(lattice, group):
    links = random_links(lattice, group)
    force = lg.wilson_force(links, 2.5, group)
    x = torch.zeros_like(force, requires_grad=True)
    action = lg.wilson_action(torch.linalg.matrix_exp(layouts.to_anti_hermitian(x)) @ links, 2.5)
    assert_near(force, -torch.autograd.grad(action, x)[0])


def test_beta_may_have_a_gradient():
    links, beta = random_links((3, 3), "U2"), torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    assert_near(torch.autograd.grad(lg.wilson_action(links, beta), beta)[0], lg.wilson_action(links, 1.0))


@pytest.mark.parametrize("charge", [-3, 0, 2])
def test_charge_of_a_uniform_field(charge, dtype):
    x, y = torch.meshgrid(torch.arange(5.0), torch.arange(4.0), indexing="ij")
    angles = 2 * math.pi * charge * torch.stack((-y * (x == 4) / 4, x / 20), -1)
    links = torch.diag_embed(torch.stack((torch.exp(1j * angles), torch.ones(5, 4, 2)), -1)).to(dtype)
    omega = layouts.random_elements((5, 4), "U2", seed=0, dtype=dtype)
    result = lg.topological_charge(layouts.gauge_transform(links, omega))
    assert result.dtype == torch.int64
    assert result == charge


def test_charge_is_an_integer_before_rounding(size):
    links = random_links((6, 7), f"U{size}", batch=(4, 5))
    flux = lg.plaquettes(links).det().angle().sum((-3, -2, -1)) / (2 * math.pi)
    assert flux.std() > 1
    assert_near(lg.topological_charge(links).double(), flux)


@pytest.mark.parametrize(
    ("lattice", "channels", "outputs", "kernel_size"),
    [
        ((3, 5), 1, 3, 2),
        ((3, 2), 2, 1, 3),
        ((2, 2), 3, 2, 1),
        ((4,), 2, 2, 2),
        ((2, 3, 2), 2, 2, 2),
        ((2, 3), 17, 5, 2),
    ],
    ids=str,
)
@quick(size=2, backend=["reference", "cpu"])
@quick(size=2, lattice=[(3, 2), (4,)])
def test_bilinear_conv(lattice, channels, outputs, kernel_size, size):
    dims = len(lattice)
    paths = [[(mu, side * reach)] for mu in range(dims) for side in (-1, 1) for reach in range(1, kernel_size)]

    def plain(links, field, weight):
        one = unit(size).expand(*lattice, 1, size, size)
        near = torch.cat([field] + [plain_transport(links, field, path) for path in paths], -3)
        left, right = (torch.cat((w, w.mH, one), -3) for w in (field, near))
        return torch.einsum("lmn,...mij,...njk->...lik", weight + 0j, left, right)

    def ours(links, field, weight):
        return lg.bilinear_conv(links, field, weight, kernel_size)

    links, field = normal(*lattice, dims, size, size), normal(*lattice, channels, size, size, seed=1)
    weight = normal(outputs, 2 * channels + 1, 2 * channels * (len(paths) + 1) + 1, dtype=torch.float64)
    assert_near(value_and_gradients(ours, links, field, weight), value_and_gradients(plain, links, field, weight))


def test_a_bad_weight_spoils_its_own_output_alone():
    links, field = normal(3, 1, 2, 2), normal(3, 1, 2, 2, seed=1)
    weight = normal(2, 3, 7, dtype=torch.float64)
    wanted = lg.bilinear_conv(links, field, weight)
    weight[0, 0, 0] = torch.nan
    found = lg.bilinear_conv(links, field, weight)
    assert found[:, 0].isnan().any()
    assert torch.equal(found[:, 1], wanted[:, 1])


def test_plaquettes_are_told_from_other_paths_of_four_hops(backend):
    links = normal(3, 4, 2, 2, 2)
    ends = [(mu, steps) for mu in range(2) for steps in (1, -1)]
    for first, second in product(ends, ends) if backend == "cpu" else [((0, 1), (1, 1))]:
        for rest in (first, second), (second, first):
            path = [first, second, *((mu, -steps) for mu, steps in rest)]
            assert_near(lg.wilson_line(links, path)[2, 3], walk(links, (2, 3), path)[0])


def test_gauge_symmetry(group):
    links, field = random_links((3, 4, 2), group, batch=2), normal(2, 3, 4, 2, 2, *[size_of(group)] * 2)
    omega = layouts.random_elements((2, 3, 4, 2), group, seed=1, dtype=DOUBLE)
    turned = layouts.gauge_transform(links, omega), layouts.gauge_transform_field(field, omega)
    layer = lg.nn.BilinearConv(2, 3, 3, dims=3, dtype=torch.float64, generator=torch.Generator())
    for function in (
        layer,
        lambda u, w: lg.transport(u, w, [(2, 1), (0, -2)]),
        lambda u, w: lg.plaquettes(u),
        lambda u, w: layouts.to_hermitian(lg.wilson_force(u, 1.0, group)),
    ):
        assert_near(function(*turned), layouts.gauge_transform_field(function(links, field), omega))
    assert_near(lg.wilson_action(turned[0], 1.0), lg.wilson_action(links, 1.0))


def test_links_and_field_broadcast():
    links, field = normal(2, 1, 3, 2, 2, 2, 2), normal(4, 3, 2, 1, 2, 2, seed=1)
    moved = lg.transport(links, field, [(0, 1)])
    assert moved.shape == (2, 4, 3, 2, 1, 2, 2)
    assert_near(moved[1, 2], plain_transport(links[1, 0], field[2], [(0, 1)]))
