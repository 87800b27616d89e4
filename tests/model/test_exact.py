"""Exact values against published ones, and against formulas that share no code with them."""

import math
from decimal import Decimal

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
def test_the_charge_has_a_distribution(beta, lattice):
    p = lgmodel.exact(group="U2", beta=beta, lattice=lattice)["P(Q)"]
    assert sum(p.values()) == pytest.approx(1, abs=1e-9)
    assert all(p[q] == p[-q] > 0 for q in p)


def test_a_nearly_frozen_charge():
    assert 16 * lgmodel.exact(group="U2", beta=64, lattice=(4, 4))["chi_top"] == pytest.approx(3e-9, rel=0.2)


def test_loops_that_do_not_fit_are_left_out():
    assert list(lgmodel.exact(group="su(2)", beta=1, lattice="2x9")) == ["W1x1", "W2x2"]
