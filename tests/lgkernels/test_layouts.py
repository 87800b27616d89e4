import pytest
import torch

from lgkernels import layouts
from tests.lgkernels.cases import assert_haar, assert_near, generators, normal
from tests.marks import EVERY_GROUP, quick

LINKS = normal(6, 3, 4, 5, 3, 2, 2)


def test_a_compiled_function_takes_the_algebras_matrices():
    m = layouts.to_anti_hermitian(normal(5, 4, dtype=torch.float32))
    assert torch.equal(torch.compile(lambda a: 2 * a, fullgraph=True, backend="eager")(m), 2 * m)


def test_direction_first():
    other = layouts.to_direction_first(LINKS)
    assert other.shape == (6, 3, 3, 4, 5, 2, 2)
    assert torch.equal(other[5, 1, 2, 3, 4], LINKS[5, 2, 3, 4, 1])
    assert torch.equal(layouts.from_direction_first(other), LINKS)


def test_an_ambiguous_direction_axis_needs_dims():
    other = normal(3, 2, 4, 4, 2, 2)
    with pytest.raises(ValueError, match="give dims"):
        layouts.from_direction_first(other)
    assert layouts.from_direction_first(other, dims=2).shape == (3, 4, 4, 2, 2, 2)
    assert layouts.from_direction_first(other, dims=3).shape == (2, 4, 4, 3, 2, 2)


@pytest.mark.parametrize(("order", "number"), [("C", (1 * 4 + 2) * 5 + 3), ("F", 1 + 3 * (2 + 4 * 3))])
def test_flat_sites(order, number):
    flat = layouts.to_flat_sites(LINKS, order)
    assert torch.equal(flat[:, number], LINKS[:, 1, 2, 3])
    assert torch.equal(layouts.from_flat_sites(flat, (3, 4, 5), order), LINKS)


def test_real_pairs():
    pairs = layouts.to_real_pairs(LINKS.conj())
    assert torch.equal(pairs, torch.view_as_real(LINKS.conj().resolve_conj()))
    assert torch.equal(layouts.from_real_pairs(pairs), LINKS.conj())


def test_real_pairs_of_any_size(size):
    m = normal(5, size, size)
    assert torch.equal(layouts.from_real_pairs(layouts.to_real_pairs(m)), m)


def test_angles():
    angles = normal(3, 4, 5, 2, dtype=torch.float64).clamp(-3, 3)
    links = layouts.from_angles(angles)
    assert_near(links, torch.exp(1j * angles).view(3, 4, 5, 2, 1, 1))
    assert_near(layouts.to_angles(links), angles)


def test_quaternions():
    q = normal(5, 4, dtype=torch.float64)
    u = q[:, 0, None, None] * torch.eye(2) + 2j * torch.einsum("na,aij->nij", q[:, 1:] + 0j, generators("SU2"))
    assert_near(layouts.from_quaternions(q), u)
    assert_near(layouts.to_quaternions(u), q)


@quick(group=EVERY_GROUP)
def test_algebra_and_matrices(group):
    x = normal(5, len(generators(group)), dtype=torch.float64)
    h = torch.einsum("na,aij->nij", x + 0j, generators(group))
    assert_near((layouts.to_hermitian(x), layouts.to_anti_hermitian(x)), (h, 1j * h))
    assert_near((layouts.from_hermitian(h, group), layouts.from_anti_hermitian(1j * h, group)), (x, x))


def test_gauge_transform():
    omega = normal(3, 4, 5, 2, 2, seed=1)
    wanted = omega[2, 3, 0] @ LINKS[:, 2, 3, 0, 1] @ omega[2, 0, 0].mH
    assert_near(layouts.gauge_transform(LINKS, omega)[:, 2, 3, 0, 1], wanted)


@quick(group=EVERY_GROUP)
def test_random_links_are_haar(group):
    assert_haar(layouts.random_links((100, 100), group, batch=2, seed=0, dtype=torch.complex128), group)


def test_random_links_leave_the_global_generator_alone():
    before = torch.get_rng_state()
    first, second, fresh = (layouts.random_links((2, 2), "U2", seed=seed) for seed in (1, 1, None))
    assert torch.equal(first, second)
    assert not torch.equal(first, fresh)
    assert torch.equal(torch.get_rng_state(), before)
