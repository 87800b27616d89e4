"""Exact values against published ones, and against formulas that share no code with them."""

import math
from decimal import Decimal
from functools import cache
from itertools import combinations, combinations_with_replacement

import numpy as np
import pytest

import lgmodel

pytestmark = pytest.mark.cpu
integrate, special = pytest.importorskip("scipy.integrate"), pytest.importorskip("scipy.special")

NAMES = "W1x1", "W2x2", "W3x3", "W4x4", "chi_top"

# Tables I and II of the paper, which hold for all its lattices. A dash is an entry that it does not give.
PAPER = [
    ("U2", 2, "- 0.003835 3.660e-6 2.163e-10 0.071802"),
    ("U2", 10, "- 0.390989 0.120884 0.023370 0.013442"),
    ("U2", 18, "- 0.618647 0.339427 0.146478 0.006399"),
    ("SU2", 2, "0.433127 0.035194 0.000536 1.534e-6 -"),
    ("SU2", 10, "0.854185 0.532364 0.242086 0.080322 -"),
    ("SU2", 18, "0.917894 0.709854 0.462520 0.253909 -"),
]
FINITE_VOLUME = [
    ("U2", 2, 16, "0.248851 0.003835 0.000004 0.000000 0.071802"),
    ("U2", 18, 16, "0.886872 0.618647 0.339427 0.146478 0.006399"),
    ("U2", 18, 8, "0.886883 0.618777 0.339877 0.147553 0.006311"),
    ("U2", 30, 8, "0.932795 0.758090 0.539344 0.340296 0.002795"),
    ("U2", 60, 16, "0.966518 0.872654 0.736041 0.579966 0.001737"),
    ("SU2", 30, 8, "0.950496 0.816924 0.637055 0.455171 -"),
    ("U1", 2, 16, "0.697775 0.237061 - - 0.0193640"),
    ("U1", 7, 16, "0.925532 0.733780 - - 0.00393131"),
    ("SU3", 4, 16, "0.279619 0.006113 - - -"),
    ("SU3", 6, 16, "0.422532 0.031874 - - -"),
    ("SU3", 24, 16, "0.835452 0.487177 - - -"),
    ("SU3", 24, 4, "0.836322 0.496825 - - -"),
]


@pytest.mark.parametrize(
    ("group", "beta", "extent", "row"),
    [(group, beta, extent, row) for group, beta, row in PAPER for extent in (16, 32, 64)] + FINITE_VOLUME,
)
def test_every_printed_digit(group, beta, extent, row):
    values = lgmodel.exact(group=group, beta=beta, lattice=(extent, extent))
    for name, printed in zip(NAMES, row.split(), strict=True):
        if printed != "-":
            assert Decimal(values[name]).quantize(Decimal(printed)) == Decimal(printed), name


@pytest.mark.parametrize("beta", [0.01, 3, 39, 41, 500, 1e5])
def test_su2_against_bessel_functions(beta):
    d = np.arange(1, 3000)
    ratio = special.ive(d, beta) / special.ive(1, beta)
    up, down = ratio[:-1] ** 2 * ratio[1:] ** 4 * d[1:] / d[:-1], ratio[1:] ** 2 * ratio[:-1] ** 4 * d[:-1] / d[1:]
    wanted = (up + down).sum() / (2 * (ratio**6).sum())
    assert lgmodel.exact(group="SU2", beta=beta, lattice=(2, 3))["W2x2"] == pytest.approx(wanted, rel=1e-9)


def by_determinants(group, beta, volume, area):
    """A loop from Weyl's formula in the eigenphases. SU(N) sums over a shift of the weights."""
    size, reach = int(group[-1]), 14
    nodes, weights = np.polynomial.legendre.leggauss(300)
    phi, orders = math.pi * nodes, np.arange(-80, 81)
    weight = weights * np.exp(beta / size * (np.cos(phi) - 1))
    bessel = dict(zip(orders, np.cos(np.outer(orders, phi)) @ weight, strict=True))

    @cache
    def c_and_d(labels):
        shifts = range(-45, 46) if group[0] == "S" else [0]
        c = sum(
            np.linalg.det([[bessel[n - j + i + k] for j, n in enumerate(labels)] for i in range(size)]) for k in shifts
        )
        return c, math.prod((labels[i] - labels[j] + j - i) / (j - i) for i, j in combinations(range(size), 2))

    def term(labels, power):
        c, d = c_and_d(labels)
        return (c / d / c_and_d((0,) * size)[0]) ** power

    z = loop = 0
    for labels in combinations_with_replacement(range(reach, -reach - 1, -1), size):
        if group[0] == "U" or labels[-1] == 0:
            z += term(labels, volume)
            raised = (tuple(n + (i == k) for i, n in enumerate(labels)) for k in range(size))
            for other in (each for each in raised if list(each) == sorted(each, reverse=True)):
                loop += c_and_d(other)[1] / c_and_d(labels)[1] * term(labels, volume - area) * term(other, area) / size
    return loop / z


@pytest.mark.parametrize("beta", [0.3, 9, 79, 81])
def test_loops_against_determinants_of_bessel_functions(group, beta):
    wanted = by_determinants(group, beta, 36, 4)
    assert lgmodel.exact(group=group, beta=beta, lattice=(4, 9))["W2x2"] == pytest.approx(wanted, rel=1e-8)


@pytest.mark.parametrize("beta", [0.5, 12])
def test_the_susceptibility_of_u3_against_one_plaquette(beta):
    """On a large lattice the plaquettes are independent. The angles are a, b and arg det P."""
    nodes, weights = np.polynomial.legendre.leggauss(60)
    a, b, flux = np.meshgrid(*[np.linspace(0, 2 * math.pi, 60, endpoint=False)] * 2, math.pi * nodes)
    angles = a, b, flux - a - b
    measure = math.prod(np.sin((x - y) / 2) ** 2 for x, y in combinations(angles, 2))
    weight = weights * measure * np.exp(beta / 3 * sum(map(np.cos, angles)))
    wanted = np.average(flux**2, weights=weight) / (2 * math.pi) ** 2
    assert lgmodel.exact(group="U3", beta=beta, lattice=(40, 40))["chi_top"] == pytest.approx(wanted, rel=1e-7)


def test_a_coupling_beyond_the_exact_values_is_still_measured():
    theory = {"group": "SU3", "beta": 300, "lattice": (2, 2)}
    with pytest.raises(ValueError, match="only up to 200"):
        lgmodel.exact(**theory)
    assert lgmodel.sample(**theory, n=4, seed=0, method="hmc").measure()["W1x1"].exact is None


@pytest.mark.parametrize("beta", [0, 0.5, 7, 45])
def test_large_u2_lattices_against_one_plaquette(beta):
    def mean(f):
        return integrate.dblquad(
            lambda a, b: f(a, b) * math.sin((a - b) / 2) ** 2 * math.exp(beta * ((math.cos(a) + math.cos(b)) / 2 - 1)),
            *(-math.pi, math.pi) * 2,
        )[0]

    values = lgmodel.exact(group="U2", beta=beta, lattice=(100, 100))
    assert values["W1x1"] == pytest.approx(mean(lambda a, b: math.cos(a)) / mean(lambda a, b: 1), abs=1e-7)
    assert beta > 0 or values["chi_top"] == pytest.approx(1 / 12)


@pytest.mark.parametrize(("beta", "lattice"), [(0, (2, 2)), (2, (4, 4)), (18, (16, 16)), (0.5, (64, 64))])
def test_the_charge_has_a_distribution(beta, lattice, size):
    p = lgmodel.exact(group=f"U{size}", beta=beta, lattice=lattice)["P(Q)"]
    assert sum(p.values()) == pytest.approx(1, abs=1e-9)
    assert all(p[q] == p[-q] > 0 for q in p)


def test_a_nearly_frozen_charge():
    assert 16 * lgmodel.exact(group="U2", beta=64, lattice=(4, 4))["chi_top"] == pytest.approx(3e-9, rel=0.2)


def test_loops_that_do_not_fit_are_left_out():
    assert list(lgmodel.exact(group="su(2)", beta=1, lattice="2x9")) == ["W1x1", "W2x2"]
