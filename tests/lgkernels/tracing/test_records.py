"""Recording a formula, and what the groups give it."""

import pytest
import torch

import lgkernels as lg
from lgkernels.formulas.gauge import lines
from lgkernels.formulas.numbers.matrices import Matrix
from lgkernels.groups import GROUPS, Group
from lgkernels.tracing.reals import Real, sqrt
from lgkernels.tracing.records import FORMULAS, derivative, record
from lgkernels.tracing.vectors import Vector
from tests.lgkernels.cases import assert_near, generators, normal
from tests.marks import EVERY_GROUP, quick


def dense(group):
    matrices = torch.zeros(group.dimension, group.size, group.size, dtype=torch.complex128)
    for matrix, generator in zip(matrices, group.generators, strict=True):
        for place, entry in generator.items():
            matrix[place] = entry
    return matrices


def constant(m):
    """Constants fold, so a formula of these gives its value."""
    return Matrix(*torch.view_as_real(m).flatten().tolist())


def values(vector):
    return torch.tensor([x.constant for x in vector], dtype=torch.float64)


@quick(group=EVERY_GROUP)
def test_the_generators_are_paulis_and_gell_manns(group):
    assert_near(dense(GROUPS[group]), generators(group), ulp=1)


def test_the_structure_constants_of_su3():
    t = dense(Group("SU3", 3, is_special=True))
    assert_near(torch.einsum("aij,bji->ab", t, t), torch.eye(8).to(t) / 2)
    structure = -2j * torch.einsum("aij,bjk,cki->abc", t, t, t)
    structure = (structure - structure.transpose(0, 1)).real
    for (a, b, c), f in {(1, 2, 3): 1, (1, 4, 7): 0.5, (1, 5, 6): -0.5, (4, 5, 8): 0.75**0.5}.items():
        assert structure[a - 1, b - 1, c - 1] == pytest.approx(f)


@pytest.mark.parametrize("size", [1, 2, 3])
def test_a_matrix_of_any_size(size):
    m, group = normal(size, size), Group("any", size, is_special=False)
    assert_near(values(constant(m).determinant), torch.view_as_real(m.det()))
    assert_near(values(constant(m).algebra_part(group)), torch.einsum("aij,ji->a", dense(group), m).imag / group.norm)


def products(function, *lengths):
    return sum(step.op == "mul" for step in record(function, tuple((...,) * n for n in lengths), 32).steps)


def test_zeros_ones_and_unused_results_cost_nothing():
    def times_the_unit(m: Matrix):
        return m @ m.unit

    def trace_of_product(a: Matrix, b: Matrix):
        return (a @ b).mean_trace

    assert [products(lines.matmul, n, n) for n in (4, 6, 8, 18)] == [16, 20, 32, 108]
    assert products(times_the_unit, 18) == 0
    assert products(trace_of_product, 18, 18) == 18 + 1


def test_a_formula_cannot_branch_on_a_value():
    def branching(x: Real):
        return x if x > 0 else -x

    with pytest.raises(TypeError, match="use `where`"):
        record(branching, (...,), 32)


def test_a_derivative_that_lacks_a_slope_is_refused(monkeypatch):
    def length(x: Vector):
        return sqrt(x.dot(x))

    monkeypatch.setattr("lgkernels.tracing.records.FORMULAS", dict(FORMULAS))
    with pytest.raises(TypeError, match=r"sqrt has no derivative.*with_slopes"):
        record(derivative(length), (..., (..., ...)), 32)


def test_a_long_loop_in_one_lane_leaves_the_others_alone(fast_backend):
    batch = 0.1 * normal(20, 3, 3)
    before = [op(batch) for op in (lg.expm, lg.logm)]
    batch[7] *= 300
    for op, wanted in zip((lg.expm, lg.logm), before, strict=True):
        assert (op(batch) != wanted).flatten(1).any(1).nonzero().tolist() == [[7]]
