"""Stout smearing, its layers' Jacobian and inverse, the gradient flow, and the clover."""

import math
import weakref
from functools import partial
from itertools import product

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import lgkernels as lg
from lgkernels import layouts
from lgkernels.ops.lines import for_staples
from tests.lgkernels.cases import PATH, assert_near, generators, normal, size_of, unit, value_and_gradients
from tests.marks import DOUBLE, EVERY_GROUP, SINGLE, in_turn, matrix, quick

# Triton's interpreter is slow, so there the groups take turns.
ROUGH_LATTICES = [((2, 4), None), ((2, 2, 2), 0.3), ((2, 2, 2, 2), 1.0)]
JACOBIANS = [
    *product(EVERY_GROUP, ROUGH_LATTICES, [False, True], ["reference", "cpu"]),
    *in_turn(EVERY_GROUP, ROUGH_LATTICES[:2], [False, True], ["triton"]),
]
# ρ as a share of its bound, and the roughness of the links
STRENGTHS = [(0.6, None), (-0.99, None), (0.9, 0.05), (-0.9, 0.05)]
INVERSES = [
    *product(EVERY_GROUP, STRENGTHS, [SINGLE, DOUBLE], ["reference", "cpu"]),
    *in_turn(EVERY_GROUP, STRENGTHS[:3], [SINGLE, DOUBLE], ["triton"]),
]


def random_links(lattice, group, batch=(), roughness=None):
    if roughness is None:
        return layouts.random_links(lattice, group, batch=batch, seed=0, dtype=torch.complex128)
    return lg.group_exp(roughness * normal(*batch, *lattice, len(lattice), len(generators(group)), dtype=torch.float64))


@quick(group="U2")
def test_stout_follows_its_definition(group):
    links, rho, size = random_links((3, 4, 2), group), 0.1 * normal(3, dtype=torch.float64), size_of(group)
    ways = [[[(nu, side), (mu, 1), (nu, -side)] for nu in range(3) if nu != mu for side in (1, -1)] for mu in range(3)]
    staples = torch.stack([sum(lg.wilson_line(links, path) for path in paths) for paths in ways], -3)
    z = (staples @ links.mH - links @ staples.mH) / 2
    z = z - group.startswith("S") * z.diagonal(0, -2, -1).mean(-1)[..., None, None] * unit(size)
    assert_near(lg.staples(links), staples)
    assert_near(lg.stout(links, rho, group), torch.linalg.matrix_exp(rho[:, None, None] * z) @ links)
    assert torch.equal(lg.stout(links, 0.1, group, steps=2), lg.stout(lg.stout(links, 0.1, group), 0.1, group))


@pytest.mark.parametrize("batch", [(), (1,), (2, 1)], ids=str)
@pytest.mark.parametrize("rho", [0.1, [0.1, 0.2], [[0.1], [0.2], [0.3], [0.4]]], ids=["one", "by direction", "by site"])
def test_a_rho_that_broadcasts_gives_what_its_copies_do(rho, batch):
    links, rho = random_links((2, 4), "U2", batch), torch.tensor(rho, dtype=torch.float64)
    assert torch.equal(lg.stout(links, rho, "U2"), lg.stout(links, rho.expand(links.shape[:-2]).clone(), "U2"))


@pytest.mark.parametrize(("direction", "parity"), [(0, 0), (2, 1)])
@quick(backend=["reference", "cpu"])
def test_a_layer_smears_its_own_links_alone(direction, parity, backend):
    links = random_links((2, 6, 4), "U2", (3,))
    rho, is_active = torch.linspace(-0.2, 0.2, 4, dtype=torch.float64), torch.zeros(2, 6, 4, 3, dtype=torch.bool)
    is_active[..., direction] = sum(torch.meshgrid(*map(torch.arange, (2, 6, 4)), indexing="ij")) % 2 == parity
    smeared = lg.stout_layer(links, rho, "U2", direction=direction, parity=parity)[0]
    assert_near(smeared, lg.stout(links, rho[:, None] * is_active, "U2"))
    assert torch.equal(smeared[:, ~is_active], links[:, ~is_active])


@matrix("group shape inverse backend", JACOBIANS)
@quick(group="U2")
@quick(group="SU3", backend="cpu", inverse=False)
def test_log_det_is_that_of_autograds_jacobian(group, shape, inverse, backend):
    lattice, roughness = shape
    assert_has_autograds_jacobian(random_links(lattice, group, (), roughness), group, inverse)


@quick(group=["U2", "SU3"], backend=["reference", "cpu"])
def test_the_links_that_a_layer_leaves_alone_may_have_weights(group, backend):
    links = random_links((2, 4), group, ())
    weights = torch.linspace(-1, 1, 16, dtype=torch.float64).view(2, 4, 2)
    weights[..., 1][(torch.arange(2)[:, None] + torch.arange(4)) % 2 == 0] = 1
    assert_has_autograds_jacobian(links, group, False, weights[..., None, None])


def assert_has_autograds_jacobian(links, group, inverse, weights=1, **more):
    def layer(links):
        moved, log_det = lg.stout_layer(weights * links, rho, group, direction=1, parity=0, inverse=inverse, **more)
        return moved / weights, log_det

    lattice = links.shape[:-3]
    bound = 1 / (2 * len(lattice) - 2)
    rho = bound * torch.linspace(-0.95, 0.95, math.prod(lattice), dtype=torch.float64).view(lattice)
    moved, log_det = layer(links)
    # Each copy in the batch gives one row, of the whole lattice's Jacobian.
    shape = *links.shape[:-2], len(generators(group))
    rows = torch.eye(math.prod(shape), dtype=torch.float64).view(-1, *shape)
    x = torch.zeros_like(rows, requires_grad=True)
    with lg.use_backend("cpu"):
        change = layouts.from_anti_hermitian(layer(lg.group_exp(x) @ links)[0] @ moved.mH, group)
    sign, wanted = torch.linalg.slogdet(torch.autograd.grad(change, x, rows)[0].flatten(1))
    assert sign == 1 and abs(wanted) > 1e-3
    assert abs(log_det - wanted) < 1e-10


@matrix("group strength dtype backend", INVERSES)
@quick(group="U2", dtype=DOUBLE, backend=["reference", "cpu"])
def test_the_inverse_undoes_the_layer(group, strength, dtype, backend):
    share, roughness = strength
    links = random_links((4, 2, 2), group, (2,), roughness).to(dtype)
    layer = partial(lg.stout_layer, rho=share / 4, group=group, direction=2, parity=1)
    smeared, log_det = layer(links)
    undone, log_det_back = layer(smeared, inverse=True)
    assert_near(undone, links)
    assert_near(log_det_back, -log_det, ulp=1000)


@quick(group=["U2", "SU3"])
def test_the_jacobian_averages_to_one_over_the_haar_measure(group):
    links = layouts.random_links((2, 4), group, batch=20_000, seed=0)
    for inverse in False, True:
        log_det = lg.stout_layer(links, 0.15, group, direction=0, parity=1, inverse=inverse)[1].double()
        error = log_det.exp().std() / len(links) ** 0.5
        assert abs(log_det.exp().mean() - 1) < 4 * error < abs(log_det.mean()) / 2


@quick(group="U2")
def test_all_are_gauge_covariant(group):
    lattice = 2, 4, 2, 2
    links, vectors = random_links(lattice, group), normal(*lattice, 3, size_of(group))
    omega = layouts.random_elements(lattice, group, seed=1, dtype=links.dtype)
    as_links, as_field = (
        partial(each, omega=omega) for each in (layouts.gauge_transform, layouts.gauge_transform_field)
    )
    layer, invariant = partial(lg.stout_layer, rho=0.1, group=group, direction=3, parity=1), torch.clone
    for op, transform in [
        (lg.staples, as_links),
        (partial(lg.stout, rho=0.1, group=group), as_links),
        (lambda u: layer(u)[0], as_links),
        (lambda u: layer(u, inverse=True)[0], as_links),
        (lambda u: layer(u)[1], invariant),
        (partial(lg.gradient_flow, time=0.1, group=group), as_links),
        (partial(lg.field_strength, group=group), as_field),
        (partial(lg.energy_density, group=group), invariant),
        (partial(lg.clover_charge, group=group), invariant),
        (lambda u: lg.trace(lg.plaquettes(u)), invariant),
    ]:
        assert_near(op(as_links(links)), transform(op(links)), ulp=1000)
    carried = lg.transport_vectors(links, vectors, PATH)
    assert_near(lg.transport_vectors(as_links(links), vectors @ omega.mT, PATH), carried @ omega.mT)


@pytest.mark.parametrize("backend", ["reference", "cpu"], indirect=True)
@quick(group="U2")
def test_two_derivatives_at_unit_links(group, backend):
    links = unit(size_of(group)).expand(2, 2, 2, -1, -1).clone().requires_grad_()
    rho = torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    layer = partial(lg.stout_layer, group=group, direction=0, parity=1)
    for op, inputs in [
        (partial(lg.stout, group=group), (links, rho)),
        (layer, (links, rho)),
        (partial(layer, inverse=True), (links, rho)),
        (partial(lg.gradient_flow, time=0.1, group=group, step=0.1), (links,)),
        (lambda u, w: layer(u, 0.2, inverse=True, staple_weights=w), (links, rho.repeat(2))),
        (partial(lg.energy_density, group=group), (links,)),
        (partial(lg.LoopAction.symanzik().force, beta=1.0, group=group), (links,)),
    ]:
        assert torch.autograd.gradcheck(op, inputs, fast_mode=True)
        assert torch.autograd.gradgradcheck(op, inputs, fast_mode=True)


@quick(group="U2")
def test_the_flows_error_falls_as_the_cube_of_the_step(group):
    flow = partial(lg.gradient_flow, random_links((3, 4, 3), group, (), 0.7), 0.4, group)
    exact = flow(step=0.001)
    coarse, middle, fine = ((flow(step=step) - exact).norm() for step in (0.04, 0.02, 0.01))
    assert 7.5 < coarse / middle < 9.5 and 7.5 < middle / fine < 8.8


@quick(backend=["reference", "cpu"])
def test_a_small_wave_decays_as_under_the_heat_equation(backend):
    angles = torch.zeros(8, 2, 2, dtype=torch.float64)
    angles[..., 1] = 1e-4 * torch.sin(torch.arange(8.0).double()[:, None] * torch.pi / 4)
    flowed = lg.gradient_flow(layouts.from_angles(angles), 0.25, "U1", step=0.06)
    decay = math.exp(-0.25 * 4 * math.sin(math.pi / 8) ** 2)
    torch.testing.assert_close(layouts.to_angles(flowed), decay * angles, rtol=1e-6, atol=1e-14)
    assert torch.equal(lg.gradient_flow(flowed, 0, "U1"), flowed)


@matrix("group backend", [*product(EVERY_GROUP, ["reference", "cpu"]), ("U1", "triton")])
@quick(group="U2")
def test_constant_flux_has_its_known_charge_and_stays(group, backend):
    """With m and n turns through two planes, each colour of charge q gives q²mn, but for the sines of the fluxes."""
    lattice, (m, n) = (4, 6, 5, 4), (1, -2)
    colours = torch.tensor([1, -1, 0][: size_of(group)] if group.startswith("S") else [1] * size_of(group))
    x, angles = torch.meshgrid(*map(torch.arange, lattice), indexing="ij"), torch.zeros(*lattice, 4).double()
    fluxes = [2 * math.pi * turns / (lattice[mu] * lattice[mu + 1]) for mu, turns in ((0, m), (2, n))]
    for mu, flux in zip((0, 2), fluxes, strict=True):
        angles[..., mu + 1] = flux * x[mu].double()
        angles[..., mu] = -flux * lattice[mu] * (x[mu + 1] * (x[mu] == lattice[mu] - 1)).double()
    links, squares = torch.diag_embed(torch.exp(1j * angles[..., None] * colours)), colours.square().sum().item()
    sines = [math.sin(flux) for flux in fluxes]
    charge = squares * m * n * math.prod(sines) / math.prod(fluxes)
    assert lg.clover_charge(links, group).item() == pytest.approx(charge, rel=1e-12)
    assert lg.energy_density(links, group).item() == pytest.approx(squares * sum(s**2 for s in sines), rel=1e-12)
    assert_near(lg.gradient_flow(links, 0.02, group), links)


class Census(TorchDispatchMode):
    """The most bytes that new tensors hold at one time."""

    def __init__(self):
        super().__init__()
        self.live, self.peak = weakref.WeakSet(), 0

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if isinstance(result := operator(*args, **(kwargs or {})), torch.Tensor):
            self.live.add(result.untyped_storage())
            self.peak = max(self.peak, sum(storage.nbytes() for storage in self.live))
        return result


def test_a_long_flows_backward_pass_keeps_few_fields():
    links, saved = random_links((6, 6), "U2", (), 0.5), []
    flow = partial(lg.gradient_flow, time=2.56, group="U2", step=0.02)
    with torch.autograd.graph.saved_tensors_hooks(lambda tensor: saved.append(tensor) or tensor, lambda tensor: tensor):
        ours = value_and_gradients(flow, links)
    with lg.use_backend("reference"):
        assert_near(ours, value_and_gradients(flow, links), ulp=1000)
    # Within an operator, the mode would see nothing.
    with Census() as census:
        lg.backends.load("cpu").gradient_flow_backward(
            links, links, for_staples(None, links), 0.02, 128, lg.groups.GROUPS["U2"]
        )
    assert sum(each.nbytes for each in saved) == links.nbytes
    assert 7 < census.peak / links.nbytes < 20, "of 384 stages"


@pytest.mark.parametrize("lattice", [(8, 8), (7, 9)], ids=["packed", "not packed"])
def test_a_flow_needs_less_than_four_times_its_links(lattice, group):
    links = random_links(lattice, group, (64,), 0.5)
    with Census() as census:
        lg.backends.load("cpu").gradient_flow(links, for_staples(None, links), 0.02, 2, lg.groups.GROUPS[group])
    assert 3 < (links.nbytes + census.peak) / links.nbytes < 4


@quick(backend=["reference", "cpu"])
def test_an_inverse_layer_ends_on_a_link_that_has_blown_up(backend):
    """Its iteration would run four million times. The other lattice keeps its result."""
    links = lg.layouts.random_links((4, 2), "U2", batch=2, seed=0, dtype=torch.complex128)
    wanted = lg.stout_layer(links, 0.2, "U2", direction=0, parity=0, inverse=True)[0]
    links[0, 1, 1, 0] = 1e200
    assert torch.equal(lg.stout_layer(links, 0.2, "U2", direction=0, parity=0, inverse=True)[0][1], wanted[1])
