"""The maps between the algebra, the group and general matrices."""

import math

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts
from tests.lgkernels.cases import assert_near, generators, normal, size_of, unit, value_and_gradients
from tests.marks import SINGLE, quick

pytestmark = pytest.mark.usefixtures("backend")


def through_matrix_exp(x, group):
    x = x.double()
    return torch.linalg.matrix_exp(1j * torch.einsum("...a,aij->...ij", x + 0j, generators(group)))


def algebra(group, dtype, *shape):
    return normal(*shape, len(generators(group)), dtype=dtype.to_real())


@pytest.mark.parametrize("scale", [0, 1e-12, 1e-4, 0.1, 1, 30])
@quick(group=["U2", "SU2"])
@quick(dtype=SINGLE, backend=["reference", "cpu"])
def test_group_exp(scale, group, dtype):
    x = scale * algebra(group, dtype, 20)
    wanted = value_and_gradients(lambda x: through_matrix_exp(x, group).to(dtype), x)
    assert_near(value_and_gradients(lg.group_exp, x), wanted, ulp=20 * (1 + scale))


@pytest.mark.parametrize("scale", [0, 1e-12, 1e-4, 0.1, 1])
@quick(group=["U2", "SU2"])
@quick(dtype=SINGLE, backend=["reference", "cpu"])
def test_group_log_undoes_group_exp_with_its_gradient(scale, group, dtype):
    # The eigenvalues must stay below π.
    x = scale * algebra(group, dtype, 20) * (0.7 if size_of(group) == 3 else 1)
    back, grad = value_and_gradients(lambda x: lg.group_log(lg.group_exp(x), group), x)
    assert_near((back, grad), value_and_gradients(torch.clone, x), ulp=20)


@pytest.mark.parametrize("group", ["U2", "SU2"])
def test_group_exp_undoes_group_log(group, dtype):
    antipode = -lg.group_exp(algebra(group, dtype, 5) * torch.tensor([0, 1e-12, 1e-7, 1e-4, 0.01])[:, None])
    special = [[[1j, 0], [0, -1j]], [[0, 1], [-1, 0]]] + [[[1, 0], [0, -1]], [[0, 1], [1, 0]]] * (group == "U2")
    u = torch.cat(
        (antipode, torch.tensor(special).to(dtype), layouts.random_elements([500], group, seed=0, dtype=dtype))
    )
    assert_near(lg.group_exp(lg.group_log(u, group)), u, ulp=10)


@pytest.mark.parametrize("group", ["U2", "SU2", "U1", "U3"])
@quick(group=["U2", "SU2"])
def test_group_log_is_the_principal_one(group):
    u = layouts.random_elements([200], group, seed=1, dtype=torch.complex128)
    phases = torch.linalg.eigvalsh(layouts.to_hermitian(lg.group_log(u, group)))
    assert phases.abs().max() <= math.pi
    assert_near(phases, torch.linalg.eigvals(u).angle().sort().values)


@pytest.mark.parametrize("scale", [1e-25, 1, 1e25])
@quick(size=2)
@quick(dtype=SINGLE, backend=["reference", "cpu"])
def test_project_onto_u_n_is_the_polar_factor(scale, size, dtype):
    m = normal(50, size, size, dtype=dtype)
    left, _, right = torch.linalg.svd(m.to(torch.complex128))
    assert_near(lg.project(scale * m, f"U{size}"), (left @ right).to(dtype))


def test_project_finds_the_nearest_element(group):
    m = normal(20, size_of(group), size_of(group))
    nearest = lg.project(m, group)
    assert_near(nearest @ nearest.mH, unit(size_of(group)).expand_as(m))
    assert group[0] == "U" or (nearest.det() - 1).abs().max() < 1e-14
    others = layouts.random_elements([2000, 1], group, seed=0, dtype=m.dtype)
    assert (torch.linalg.matrix_norm(m - nearest) <= torch.linalg.matrix_norm(m - others)).all()


@pytest.mark.parametrize("group", ["U2", "SU2"])
def test_project_of_a_singular_matrix_is_in_the_group(group, dtype):
    u = lg.project(torch.tensor([[[0, 0], [0, 0]], [[1, 2], [2, 4]], [[1, 0], [0, -1]]]).to(dtype), group)
    assert_near(u @ u.mH, torch.eye(2).to(u).expand_as(u))


@pytest.mark.parametrize(("left", "right"), [((), ()), ((5,), ()), ((3, 1), (4,)), ((0,), (1,))], ids=str)
@quick(size=2)
@quick(dtype=SINGLE, backend=["reference", "cpu"])
def test_matmul_broadcasts_as_torch_does(left, right, size, dtype):
    a, b = normal(*left, size, size, dtype=dtype), normal(*right, size, size, dtype=dtype, seed=1)
    assert_near(value_and_gradients(lg.matmul, a, b), value_and_gradients(torch.matmul, a, b))


def test_one_by_one_matrices_are_numbers(dtype):
    z = torch.cat((normal(20, 1, 1, dtype=dtype), torch.tensor([-1, 1e-30, 1e30j], dtype=dtype).view(3, 1, 1)))
    torch.testing.assert_close(value_and_gradients(lg.logm, z), value_and_gradients(torch.log, z))
    assert_near(value_and_gradients(lg.expm, z[:-1]), value_and_gradients(torch.exp, z[:-1]), ulp=8)
    assert lg.group_log(z[-3].conj(), "U1").item() == pytest.approx(math.pi)
    assert lg.project(0 * z, "U1").eq(1).all()
