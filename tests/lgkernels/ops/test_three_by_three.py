"""exp, log and the projection of 3×3 matrices against mpmath, wherever a closed form would fail."""

import cmath
import math
from itertools import permutations

import pytest
import torch
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import lgkernels as lg
from lgkernels import layouts
from tests.lgkernels import precise
from tests.lgkernels.cases import any_matrix, assert_near, normal, unit, value_and_gradients
from tests.marks import DOUBLE, SINGLE, quick

pytestmark = [
    pytest.mark.usefixtures("backend"),
    quick(backend="cpu", dtype=SINGLE),
    quick(backend="reference", dtype=DOUBLE),
]
properties = settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
both_groups = pytest.mark.parametrize("group", ["SU3", "U3"])

ULP = 16
UNIT, OMEGA = unit(3), cmath.exp(2j * math.pi / 3)
CENTRE = torch.stack([UNIT, OMEGA * UNIT, OMEGA.conjugate() * UNIT])
ROTATION = torch.linalg.qr(normal(3, 3, seed=3)).Q
GAPS = 0, 1e-3, 1e-6, 1e-9, 1e-12
NORMS = torch.tensor([1e-12, 1e-8, 1e-4, 0.1, 0.99, 1.3, 3, 10, 100], dtype=torch.float64)[:, None, None]
NILPOTENT = torch.tensor(
    [
        [[0, 1, 0], [0, 0, 1], [0, 0, 0]],
        [[0, 0, 0], [50j, 0, 0], [3, -2, 0]],
        [[5, -3, 2], [15, -9, 6], [10, -6, 4]],
        [[2, 2, -2], [5, 1, -3], [1, 5, -3]],
    ],
    dtype=torch.complex128,
)
PERMUTATIONS = torch.stack([UNIT[list(order)] for order in permutations(range(3))])


def assert_precise(name, batch, dtype, group=None):
    precise.assert_precise(name, batch, dtype, group, ULP)


def with_eigenvalues(*triples):
    return ROTATION @ torch.diag_embed(torch.tensor(triples, dtype=torch.complex128)) @ ROTATION.mH


def with_angles(*pairs):
    """In SU(3)."""
    return with_eigenvalues(*([cmath.exp(1j * angle) for angle in (a, b, -a - b)] for a, b in pairs))


def close_eigenvalues(centre):
    """Two and three of them, in a normal matrix and in a triangular one."""
    triples = [triple for g in GAPS for triple in ((centre, centre + g, 2j), (centre, centre + 1j * g, centre - g))]
    triangular = torch.diag_embed(torch.tensor(triples, dtype=torch.complex128)) + normal(3, 3).triu(1)
    return torch.cat((with_eigenvalues(*triples), triangular))


def of_every_norm(shapes):
    return NORMS * shapes / torch.linalg.matrix_norm(shapes, keepdim=True)


def test_exp_of_special_matrices(dtype):
    assert_precise("exp", torch.cat((0 * UNIT[None], CENTRE, NILPOTENT, NILPOTENT + UNIT, PERMUTATIONS)), dtype)
    assert torch.equal(lg.expm(0 * UNIT.to(dtype)), UNIT.to(dtype))


@pytest.mark.parametrize("centre", [0, 1 - 5j])
def test_exp_at_close_eigenvalues(centre, dtype):
    assert_precise("exp", close_eigenvalues(centre), dtype)


def test_exp_far_left_of_zero(dtype):
    centres = torch.tensor([-2.9, -5, -11, -48]).view(-1, 1, 1)
    assert_precise("exp", torch.cat((centres * UNIT, centres * UNIT + 0.1 * normal(4, 3, 3))), dtype)


def test_exp_over_all_norms_in_one_batch(dtype):
    general = normal(len(NORMS), 3, 3)
    assert_precise("exp", torch.cat((of_every_norm(general), of_every_norm(general - general.mH))), dtype)


def test_exp_of_a_lopsided_matrix_keeps_its_diagonal(dtype, backend):
    if backend == "reference":
        pytest.skip("torch.linalg.matrix_exp scales by the norm")
    m = torch.tensor([[1, 1e9, 0], [0, -1, 1e9], [0, 0, 0.5j]], dtype=dtype)
    torch.testing.assert_close(
        lg.expm(m), precise.value(precise.exp, m).to(dtype), rtol=16 * torch.finfo(dtype).eps, atol=0
    )


@pytest.mark.parametrize("factor", [2.0**-40, 2.0**10, 2.0**40])
def test_the_gradient_of_exp_is_as_precise_at_any_size(factor, dtype):
    m = normal(4, 3, 3, dtype=dtype)
    assert_near(value_and_gradients(lambda m: factor * lg.expm(m), m)[1] / factor, value_and_gradients(lg.expm, m)[1])


def test_exp_does_not_overflow_on_the_way(dtype):
    top = math.log(torch.finfo(dtype).max)
    m = with_eigenvalues((0, -2 * top, -3 * top))[0].to(dtype)
    assert_near(lg.expm(m), precise.value(precise.exp, m).to(dtype), ulp=12 * top)


def test_log_of_special_matrices(dtype):
    cycles = PERMUTATIONS[[3, 4]]
    assert_precise("log", torch.cat((CENTRE, NILPOTENT + UNIT, NILPOTENT[[0, 2, 3]] + 3j * UNIT, cycles)), dtype)
    assert not lg.logm(UNIT.to(dtype)).any()


@pytest.mark.parametrize("centre", [1, -1 + 0.5j])
def test_log_at_close_eigenvalues(centre, dtype):
    assert_precise("log", close_eigenvalues(centre), dtype)


def test_log_over_all_norms_in_one_batch(dtype):
    general = of_every_norm(normal(len(NORMS), 3, 3))
    assert_precise("log", torch.cat((general, UNIT + general)), dtype)
    graded = torch.tensor([1e-12, 1j, -100], dtype=dtype)
    assert_near(lg.logm(graded.diag()), graded.log().diag(), ulp=ULP)


def test_log_on_both_sides_of_the_cut(dtype):
    above, below = -1 + 1e-3j, -1 - 1e-3j
    assert_precise("log", with_eigenvalues((above, above, 1), (below, below, below), (above, below, 2j)), dtype)


def test_log_of_a_unitary_matrix_on_the_cut(dtype):
    triples = (-1, 1, 1j), (-1, -1, 1), (-1, -1, -1)
    wanted = with_eigenvalues(*([cmath.log(z) for z in triple] for triple in triples))
    assert_near(lg.logm(with_eigenvalues(*triples).to(dtype)), wanted.to(dtype), ulp=ULP)


def test_a_singular_matrix_spoils_itself_alone(dtype):
    batch = normal(20, 3, 3, dtype=dtype)
    clean = lg.logm(batch)
    batch[3:10] = torch.cat((0 * UNIT[None], NILPOTENT, with_eigenvalues((0, 1, 2j), (1, 0, 0)))).to(dtype)
    result = lg.logm(batch)
    finite = result.isfinite().flatten(1).all(1)
    assert (~finite).nonzero().flatten().tolist() == list(range(3, 10))
    assert torch.equal(result[finite], clean[finite])


@both_groups
@quick(group="SU3", backend="cpu", dtype=SINGLE)
def test_project(group, dtype):
    sigmas = [triple for g in GAPS for triple in ((2, 2 + g, 0.5), (3, 3 + g, 3 - g))]
    stretched = cmath.exp(0.7j) * with_angles((0.3, 2)) @ ROTATION @ with_eigenvalues(*sigmas)
    nearly = with_angles((0.3, 2)) + NORMS[:4] * normal(3, 3)
    batch = torch.cat((CENTRE, stretched, nearly, of_every_norm(normal(len(NORMS), 3, 3)), NILPOTENT[:1] + UNIT))
    assert_precise("project", batch, dtype, group)


@both_groups
def test_project_where_several_elements_are_nearest(group, dtype):
    batch = torch.cat((0 * UNIT[None], -UNIT[None], NILPOTENT, PERMUTATIONS, with_eigenvalues((-2, 1, 1), (-1, 2, 2))))
    u, grad = value_and_gradients(lambda m: lg.project(m, group), batch.to(dtype))
    assert_near(u @ u.mH, UNIT.to(dtype).expand_as(u), ulp=ULP)
    assert group == "U3" or (u.det() - 1).abs().max() < ULP * torch.finfo(dtype).eps
    assert grad.isfinite().all()
    others = layouts.random_elements([20_000, 1], group, seed=0, dtype=batch.dtype)
    assert (torch.linalg.matrix_norm(batch - u) <= torch.linalg.matrix_norm(batch - others) + 1e-5).all()


@both_groups
@quick(group="SU3", backend="cpu", dtype=SINGLE)
def test_group_log(group, dtype):
    close = [pair for g in GAPS for pair in ((g, 0), (1, 1 + g), (2.5, 2.5 + g))]
    batch = torch.cat((UNIT[None], with_angles(*close, (3, -1), (2.9, 2)), PERMUTATIONS[[3, 4]]))
    # At the centre the logarithm of SU(3) jumps, and that of U(3) does not.
    near_centre = OMEGA * with_angles(*((g, 2 * g) for g in (GAPS if group == "U3" else [1e-3])))
    assert_precise("group_log", torch.cat((batch, near_centre)), dtype, group)


@both_groups
def test_group_exp_undoes_group_log_on_the_whole_group(group, dtype):
    walls = [(math.pi + g, side * math.pi - 2 * g) for g in (*GAPS, 1e-7, 1e-15) for side in (0, 0.3, 1)]
    centres = [CENTRE[k] @ with_angles(*((g, h) for g in (*GAPS, 1e-7, 1e-15) for h in (g, -g, 0))) for k in range(3)]
    signed = PERMUTATIONS * PERMUTATIONS.det()[:, None, None]
    u = torch.cat(
        (CENTRE, signed, with_angles(*walls), *centres, layouts.random_elements([500], group, seed=0, dtype=UNIT.dtype))
    )
    x, grad = value_and_gradients(lambda u: lg.group_log(u, group), u.to(dtype))
    assert_near(lg.group_exp(x), u.to(dtype), ulp=2 * ULP)
    assert grad.isfinite().all()
    # No logarithm is shorter than one whose eigenvalues lie within a turn of each other.
    angles = torch.linalg.eigvalsh(layouts.to_hermitian(x))
    assert (angles[:, 2] - angles[:, 0]).max() < 2 * math.pi + 1e-5


@properties
@given(any_matrix(3), st.floats(-12, 1.3), st.complex_numbers(max_magnitude=10))
def test_exp_anywhere(dtype, shape, exponent, mean):
    assert_precise("exp", (mean * UNIT + 10**exponent * shape)[None], dtype)


@properties
@given(any_matrix(3), st.floats(-12, 1), st.floats(-3.1, 3.1), st.floats(-8, 8))
def test_log_anywhere(dtype, shape, exponent, phase, magnitude):
    m = 10**magnitude * (cmath.exp(1j * phase) * UNIT + 10**exponent * shape)
    assume(torch.linalg.eigvals(m).angle().abs().max() < 3.13 and torch.linalg.cond(m) < 1e3)
    assert_precise("log", m[None], dtype)


@properties
@given(any_matrix(3), st.floats(-12, 0.5), st.sampled_from(["SU3", "U3"]), st.integers(0, 1000))
@quick(backend="cpu", dtype=SINGLE)
def test_project_and_group_log_anywhere(dtype, shape, exponent, group, seed):
    m = layouts.random_elements([1], group, seed=seed, dtype=shape.dtype) + 10**exponent * shape
    assume(torch.linalg.cond(m) < 1e3)
    assert_precise("project", m, dtype, group)
    assert_precise("group_log", m, dtype, group)


@pytest.mark.parametrize("backend", ["reference"], indirect=True)
def test_the_reference_projects_a_large_batch_with_little_workspace(monkeypatch):
    """On a GPU, one `eigh` of a million matrices asks for some 280 GB."""
    counts, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda m: counts.append(m[..., 0, 0].numel()) or eigh(m))
    links = lg.layouts.random_links((50, 50), "SU3", seed=0)
    assert_near(lg.project(2 * links, "SU3"), links)
    assert sum(counts) >= 5000 > max(counts)
