"""The Dirac operator and the general stencil. `cases.py` holds both to the reference and to torch's conventions."""

import copy
import math
from functools import reduce
from itertools import product

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import lgkernels as lg
from lgkernels.backends import constant_links
from lgkernels.backends.compiled.fermions.operator import PackedDirac
from lgkernels.geometry.even_odd import is_bipartite, rows_of
from tests.lgkernels.cases import assert_near, normal, value_and_gradients
from tests.marks import DOUBLE, EVERY_GROUP, SINGLE, in_turn, matrix, quick

LATTICES = [(4, 6), (3, 5), (2, 4, 6), (3, 2, 3), (2, 4, 2, 4), (2, 3, 2, 3)]
THEORIES = [
    *product(EVERY_GROUP, LATTICES, ["cpu"]),
    *in_turn(EVERY_GROUP * 2, LATTICES, ["reference"]),
    *in_turn(["U2", "SU2", "U1", "SU3", "U3", "SU3"], LATTICES, ["triton"]),
]
every_theory = matrix("group lattice backend", THEORIES)
some_are_quick = quick(group="U2", lattice=(4, 6))


def setting(group, lattice, *batch, dtype=DOUBLE):
    links = lg.layouts.random_links(lattice, group, seed=0, dtype=dtype)
    return links, normal(*batch, *lattice, 4 if len(lattice) == 4 else 2, links.shape[-1], dtype=dtype)


def twists(dims):
    return [np.exp(0.3j * (mu + 1)) for mu in range(dims)]


@pytest.mark.parametrize("dims", [2, 3, 4])
def test_the_gamma_matrices_are_hermitian_and_anticommute(dims):
    gammas = lg.gamma_matrices(dims)
    products = gammas[:, None] @ gammas
    assert torch.equal(gammas, gammas.mH)
    assert torch.equal(products + products.transpose(0, 1), 2 * torch.eye(dims)[..., None, None] * products[0, 0])
    assert torch.equal(products[0, 0], torch.eye(2 ** (dims // 2), dtype=DOUBLE))


def test_the_basis_is_degrand_and_rossis():
    corners = [[[0, 1j], [1j, 0]], [[0, -1], [1, 0]], [[1j, 0], [0, -1j]], [[1, 0], [0, 1]]]
    assert lg.gamma_matrices(4)[:, :2, 2:].tolist() == corners


@every_theory
@some_are_quick
def test_the_adjoint_and_gamma5_hermiticity(group, lattice, backend):
    links, (phi, psi) = setting(group, lattice, 2)
    dirac = lg.WilsonDirac(links, 0.13, 1.1, twists(len(lattice)))
    adjoint = dirac.adjoint(phi)
    assert_near((adjoint.conj() * psi).sum(), (phi.conj() * dirac(psi)).sum(), ulp=1000)
    if len(lattice) % 2 == 0:
        gamma5 = reduce(torch.matmul, lg.gamma_matrices(len(lattice)))
        assert_near(gamma5.mH @ dirac(gamma5 @ phi), adjoint)


@every_theory
@some_are_quick
def test_gauge_covariance(group, lattice, backend):
    (links, psi), dims = setting(group, lattice), len(lattice)
    omega = lg.layouts.random_links(lattice, group, seed=1, dtype=DOUBLE)[..., 0, :, :]
    turned = torch.stack([omega @ links[..., mu, :, :] @ omega.roll(-1, mu).mH for mu in range(dims)], -3)
    gamma = normal(1, 1, 2, *[psi.shape[-2]] * 2)

    def both(links, psi):
        stencil = lg.hop(links, psi.unsqueeze(-3), [[(0, 2), (1, -1)], []], gamma).squeeze(-3)
        return torch.stack([lg.WilsonDirac(links, 0.13, 1.1)(psi), stencil])

    assert_near(both(turned, psi @ omega.mT), both(links, psi) @ omega.mT)


@every_theory
@some_are_quick
def test_the_operator_is_the_stencil_of_its_definition(group, lattice, backend):
    (links, psi), dims = setting(group, lattice), len(lattice)
    gammas, kappa, csw, phases = lg.gamma_matrices(dims), 0.13, 1.1, twists(dims)
    unit = gammas[0] @ gammas[0]
    terms = [([], unit / (2 * kappa))]
    for mu, sign in product(range(dims), (1, -1)):
        terms.append(([(mu, sign)], -(unit - sign * gammas[mu]) / 2))
    for mu, nu, corner in product(range(dims), range(dims), range(4)):
        sides = [(mu, 1), (nu, 1), (mu, -1), (nu, -1)]
        terms += [(sides[corner:] + sides[:corner], -csw / 16 * gammas[mu] @ gammas[nu])] * (mu != nu)
    paths, matrices = zip(*terms, strict=True)
    stencil = lg.hop(links, psi.unsqueeze(-3), paths, torch.stack(matrices)[None, None], phases)
    assert_near(lg.WilsonDirac(links, kappa, csw, phases)(psi), stencil.squeeze(-3))
    assert_near(lg.WilsonDirac(links, None, csw, phases, mass=0.5 / kappa - dims)(psi), stencil.squeeze(-3))


def test_a_hop_takes_the_phase_of_each_boundary_that_it_crosses(backend):
    links, psi = torch.ones(2, 3, 2, 1, 1, dtype=DOUBLE), normal(2, 3, 1, 2, 1)
    gamma = torch.eye(2).view(1, 1, 1, 2, 2)
    assert_near(lg.hop(links, psi, [[(1, 1)]], gamma)[:, -1], -psi[:, 0])
    assert_near(lg.hop(links, psi, [[(0, 4), (1, -3)]], gamma, (2j, 3j)), (2j) ** 2 * -3j * psi)


@pytest.mark.parametrize(
    ("of_links", "of_kappa", "of_field"),
    [((), (), (3,)), ((2,), (), (3, 1)), ((2, 1), (), (3,)), ((2,), (2,), ()), ((1, 2), (3, 1), (2, 1, 1))],
    ids=str,
)
@quick(fast_backend="cpu")
@quick(fast_backend="triton", of_links=[(2,)], of_kappa=[()])
def test_batches_broadcast(of_links, of_kappa, of_field, fast_backend):
    links, psi = normal(*of_links, 2, 4, 2, 2, 2), normal(*of_field, 2, 4, 2, 2, seed=1)
    kappa = 0.2 + 0.01 * normal(*of_kappa, dtype=torch.float64)

    def work(links, psi, kappa):
        first = lg.WilsonDirac(links, kappa, 5 * kappa)(psi).unsqueeze(-3)
        return first + lg.hop(links, first + psi.unsqueeze(-3), [[(0, -1)], [(1, 1)]], normal(2, 1, 2, 2, 2))

    found = value_and_gradients(work, links, psi, kappa)
    with lg.use_backend("reference"):
        assert_near(found, value_and_gradients(work, links, psi, kappa))


def test_an_operator_packs_its_links_once_for_all_sources(monkeypatch):
    sizes, pack = [], PackedDirac._phased

    def counted(*arguments):
        sizes.append(len((field := pack(*arguments)).data))
        return field

    monkeypatch.setattr(PackedDirac, "_phased", counted)
    links, psi = setting("U2", (4, 6), 12)
    dirac, others = lg.WilsonDirac(links, 0.1), len(constant_links._packed)
    dirac(psi[0])
    dirac.adjoint(psi.requires_grad_()).abs().sum().backward()
    torch.vmap(dirac)(psi)
    torch.compile(lambda x, dirac=dirac: dirac(x), fullgraph=True, backend="aot_eager")(psi)
    assert sizes == [1]
    lg.WilsonDirac(links, 0.1)(psi.detach())
    assert len(constant_links._packed) == others


def test_an_operator_keeps_what_it_was_built_from(backend):
    links, psi = setting("U2", (4, 6))
    kappa = torch.tensor(0.1, dtype=torch.float64)
    dirac, wanted = lg.WilsonDirac(links, kappa, 1.0), lg.WilsonDirac(links, kappa, 1.0)(psi)
    links.zero_(), kappa.fill_(7)
    assert torch.equal(dirac(psi), wanted)
    assert torch.equal(copy.deepcopy(dirac)(psi), wanted)


def test_an_operator_serves_several_backward_passes():
    links, psi = setting("U2", (4, 6))
    kappa = torch.tensor(0.1, requires_grad=True)
    dirac = lg.WilsonDirac(links.requires_grad_(), kappa, kappa)
    first, second = (torch.autograd.grad(dirac(psi).abs().sum(), [links, kappa]) for _ in range(2))
    assert_near(first, second)


@given(st.lists(st.sampled_from([2, 3, 4, 5, 6, 10]), min_size=2, max_size=4).map(tuple), st.sampled_from([1, 4, 16]))
def test_packed_rows_hold_each_site_once_and_find_its_neighbours(lattice, lanes):
    rows, places = rows_of(lattice, lanes), np.arange(math.prod(lattice)).reshape(lattice)
    assert sorted(rows.sites[:, : len(rows.orders)].ravel()) == list(places.ravel())
    for hop in range(2 * len(lattice)):
        found = np.take_along_axis(rows.sites[rows.neighbours[:, hop]], rows.orders[rows.shifts[:, hop]], 1)
        assert (found == np.roll(places, -1 if hop & 1 else 1, hop >> 1).ravel()[rows.sites]).all()
    if is_bipartite(lattice):
        assert (np.repeat([0, 1], len(rows.sites) // 2) == sum(np.unravel_index(rows.sites, lattice)).T % 2).all()


def test_usual_lattices_fill_the_lanes():
    assert {len(rows_of(each, 16).orders) for each in [(8, 8), (4, 4, 4, 4), (6, 6, 6, 12), (12, 12, 12)]} == {16}


LINKS, PSI = setting("SU3", (2, 2, 2, 2), dtype=SINGLE)
DIRAC, GAMMA = lg.WilsonDirac(LINKS, 0.1), torch.ones(1, 1, 1, 4, 4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lg.WilsonDirac(LINKS, 0.1, mass=0.1), "either kappa or mass"),
        (lambda: lg.WilsonDirac(LINKS), "either kappa or mass"),
        (lambda: lg.WilsonDirac(LINKS, 0), "kappa is 0"),
        (lambda: lg.WilsonDirac(LINKS, torch.tensor([0.1, 0.0])), "kappa .* 0"),
        (lambda: lg.WilsonDirac(LINKS, math.nan), "kappa is nan"),
        (lambda: lg.WilsonDirac(LINKS, 0.1, torch.tensor(math.inf)), "csw has NaN or infinite"),
        (lambda: lg.WilsonDirac(LINKS, mass=torch.tensor(1j)), "mass has dtype"),
        (lambda: lg.WilsonDirac(LINKS, 0.1, phases=(1, -1)), "each of the 4 directions"),
        (lambda: lg.WilsonDirac(LINKS, 0.1, phases=-1), "list of complex numbers"),
        (lambda: lg.WilsonDirac(LINKS, 0.1, phases=torch.ones(4, requires_grad=True)), "no gradient"),
        (lambda: lg.WilsonDirac(LINKS[0, 0, 0, :, :1], 0.1), "need 2, 3 or 4"),
        (lambda: lg.WilsonDirac(LINKS, torch.ones(3))(PSI.expand(2, *PSI.shape)), "must broadcast"),
        (lambda: DIRAC(PSI.mT), "4 spins and 3 colours"),
        (lambda: DIRAC.adjoint(PSI[..., :2, :]), "4 spins and 3 colours"),
        (lambda: DIRAC.solve(PSI[..., :2]), "source has shape .* 3 colours"),
        (lambda: DIRAC(PSI[:1]), "the lattice"),
        (lambda: DIRAC(PSI.to(DOUBLE)), "psi has dtype"),
        (lambda: DIRAC.solve(PSI, 1e-8), "allows none below"),
        (lambda: lg.WilsonDirac(LINKS.to(DOUBLE), 0.1).solve(PSI.to(DOUBLE), 1e-17), "allows none below"),
        (lambda: lg.hop(LINKS, PSI, [[]], GAMMA), "channels, spin"),
        (lambda: lg.hop(LINKS, PSI[..., None, :, :], [[], []], GAMMA), r"\[out, 1, 2, 4, 4\]"),
        (lambda: lg.hop(LINKS, PSI[..., None, :, :], [], GAMMA), "at least one path"),
        (lambda: lg.gamma_matrices(5), "2, 3 or 4"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
