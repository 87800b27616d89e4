"""The maps between the algebra, the group and general matrices."""

import math

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts
from tests.kernels.cases import GENERATORS, assert_near, normal, value_and_gradients

pytestmark = pytest.mark.usefixtures("backend")


def through_matrix_exp(x):
    x = x.double()
    return torch.linalg.matrix_exp(1j * torch.einsum("...a,aij->...ij", x + 0j, GENERATORS[: x.shape[-1]]))


def algebra(group, dtype, *shape):
    return normal(*shape, 4 if group == "U2" else 3, dtype=dtype.to_real())


@pytest.mark.parametrize("size", [0, 1e-12, 1e-4, 0.1, 1, 30])
def test_group_exp(size, group, dtype):
    x = size * algebra(group, dtype, 20)
    wanted = value_and_gradients(lambda x: through_matrix_exp(x).to(dtype), x)
    assert_near(value_and_gradients(lg.group_exp, x), wanted, roundings=20 * (1 + size))


@pytest.mark.parametrize("size", [0, 1e-12, 1e-4, 0.1, 1])
def test_group_log_undoes_group_exp_with_its_gradient(size, group, dtype):
    x = size * algebra(group, dtype, 20)
    back, grad = value_and_gradients(lambda x: lg.group_log(lg.group_exp(x), group), x)
    assert_near((back, grad), value_and_gradients(torch.clone, x), roundings=20)


def test_group_exp_undoes_group_log(group, dtype):
    antipode = -lg.group_exp(algebra(group, dtype, 5) * torch.tensor([0, 1e-12, 1e-7, 1e-4, 0.01])[:, None])
    special = [[[1j, 0], [0, -1j]], [[0, 1], [-1, 0]]] + [[[1, 0], [0, -1]], [[0, 1], [1, 0]]] * (group == "U2")
    u = torch.cat(
        (antipode, torch.tensor(special).to(dtype), layouts.random_elements([500], group, seed=0, dtype=dtype))
    )
    assert_near(lg.group_exp(lg.group_log(u, group)), u, roundings=10)


def test_group_log_is_the_principal_one(group):
    u = layouts.random_elements([200], group, seed=1, dtype=torch.complex128)
    phases = torch.linalg.eigvalsh(layouts.to_hermitian(lg.group_log(u, group)))
    assert phases.abs().max() <= math.pi
    assert_near(phases, torch.linalg.eigvals(u).angle().sort().values)


@pytest.mark.parametrize("size", [1e-25, 1, 1e25])
def test_project_onto_u2_is_the_polar_factor(size, dtype):
    m = normal(50, 2, 2, dtype=dtype)
    left, _, right = torch.linalg.svd(m.to(torch.complex128))
    assert_near(lg.project(size * m, "U2"), (left @ right).to(dtype))


def test_project_finds_the_nearest_element(group):
    m = normal(20, 2, 2)
    nearest = lg.project(m, group)
    assert_near(nearest @ nearest.mH, torch.eye(2).to(m).expand_as(m))
    assert group == "U2" or (nearest.det() - 1).abs().max() < 1e-14
    others = layouts.random_elements([2000, 1], group, seed=0, dtype=m.dtype)
    assert (torch.linalg.matrix_norm(m - nearest) <= torch.linalg.matrix_norm(m - others)).all()


def test_project_of_a_singular_matrix_is_in_the_group(group, dtype):
    u = lg.project(torch.tensor([[[0, 0], [0, 0]], [[1, 2], [2, 4]], [[1, 0], [0, -1]]]).to(dtype), group)
    assert_near(u @ u.mH, torch.eye(2).to(u).expand_as(u))


@pytest.mark.parametrize(("left", "right"), [((), ()), ((5,), ()), ((3, 1), (4,)), ((0,), (1,))], ids=str)
def test_matmul_broadcasts_as_torch_does(left, right, dtype):
    a, b = normal(*left, 2, 2, dtype=dtype), normal(*right, 2, 2, dtype=dtype, seed=1)
    assert_near(value_and_gradients(lg.matmul, a, b), value_and_gradients(torch.matmul, a, b))
