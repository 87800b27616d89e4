"""exp and log of general 2×2 matrices: values and gradients, to a few ulp times the problem's condition."""

import cmath
import math

import pytest
import torch
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import lgkernels as lg
from tests.lgkernels import precise
from tests.lgkernels.cases import any_matrix, assert_near, normal
from tests.lgkernels.precise import assert_precise
from tests.marks import DOUBLE, SINGLE, quick

pytestmark = pytest.mark.usefixtures("backend")
properties = settings(max_examples=15, suppress_health_check=[HealthCheck.function_scoped_fixture])

UNIT = torch.eye(2, dtype=torch.complex128)
ROTATION = torch.linalg.qr(normal(2, 2, seed=3)).Q


def matrices(*rows):
    return torch.tensor(rows, dtype=torch.complex128).view(-1, 2, 2)


def with_eigenvalues(*pairs):
    return ROTATION @ torch.diag_embed(torch.tensor(pairs, dtype=torch.complex128)) @ ROTATION.mH


def test_the_precise_formula_against_scipy():
    linalg = pytest.importorskip("scipy.linalg")
    for m, grad in (*normal(3, 2, 2, 2), *normal(3, 2, 3, 3)):
        assert_near(precise.value(precise.exp, m), torch.from_numpy(linalg.expm(m.numpy())))
        assert_near(precise.value(precise.log, m), torch.from_numpy(linalg.logm(m.numpy())))
        frechet = linalg.expm_frechet(m.mH.resolve_conj().numpy(), grad.numpy())[1]
        assert_near(precise.value_and_gradient(precise.exp, m, grad)[1][0], torch.from_numpy(frechet))


def test_exp_of_special_matrices(dtype):
    units = torch.stack([factor * UNIT for factor in (0, 1, -3, 2j, 1e-9, 20 - 7j)])
    nilpotent = matrices([0, 1, 0, 0], [0, 0, 50j, 0], [2, 4, -1, -2], [1j, 1, 1, -1j])
    assert_precise("exp", torch.cat((units, nilpotent, nilpotent + UNIT)), dtype)
    assert torch.equal(lg.expm(0 * UNIT.to(dtype)), UNIT.to(dtype))


def test_exp_over_all_norms_in_one_batch(dtype):
    norms = torch.tensor([1e-12, 1e-8, 1e-4, 0.01, 0.3, 0.99, 1.01, 3, 10, 100])
    general = normal(10, 2, 2)
    for shapes in general, general - general.mH:
        assert_precise("exp", shapes * (norms / torch.linalg.matrix_norm(shapes))[:, None, None], dtype)


def test_exp_at_the_end_of_its_series(dtype):
    """With eigenvalues ±√z, all round the border in z."""
    sizes = [(1, 0), (1, 1.5), (2, 1.6), (2, 2.4), (2, math.pi)]
    roots = [cmath.rect(size * side, angle) ** 0.5 for size, angle in sizes for side in (0.999, 1.001)]
    assert_precise("exp", with_eigenvalues(*((root, -root) for root in roots)), dtype)


def test_exp_does_not_overflow_on_the_way(dtype):
    top = math.log(torch.finfo(dtype).max)
    # cosh of half the gap overflows in the first two, and the larger eigenvalue's exponential in the third.
    batch = matrices([0, 1, 0, -3 * top], [-top, top, top, -top], [top / 2 + 0.2] * 4).to(dtype)
    for m, got in zip(batch, lg.expm(batch), strict=True):
        wanted = precise.value(precise.exp, m)
        assert_near(got, wanted.to(dtype), ulp=4 * top)


def test_exp_of_minus_a_is_the_inverse(dtype):
    a = normal(100, 2, 2, dtype=dtype)
    assert_near(lg.matmul(lg.expm(a), lg.expm(-a)), UNIT.to(dtype).expand(100, 2, 2), ulp=200)


def test_log_of_special_matrices(dtype):
    units = torch.stack([cmath.exp(1j * phase) * UNIT for phase in (0, 1e-8, 1, -2, 3.1)] + [1e-15 * UNIT, 1e15 * UNIT])
    jordan = matrices([1, 1, 0, 1], [2j, 0, 5, 2j], [-1 + 0.1j, 1, 0, -1 + 0.1j], [3, 4, -1, -1])
    assert_precise("log", torch.cat((units, jordan)), dtype)
    assert not lg.logm(UNIT.to(dtype)).any()


@pytest.mark.parametrize("centre", [1, 0.3 - 2j, -1 + 0.5j])
@quick(centre=1, backend="cpu", dtype=SINGLE)
@quick(centre=1, backend="reference", dtype=DOUBLE)
def test_log_at_close_eigenvalues(centre, dtype):
    gaps = [10.0**-k for k in (1, 3, 5, 7, 9, 12)]
    triangular = matrices(*([centre, 1, 0, centre + gap] for gap in gaps))
    assert_precise("log", torch.cat((with_eigenvalues(*((centre, centre + 1j * g) for g in gaps)), triangular)), dtype)


def test_log_on_both_sides_of_the_cut(dtype):
    above, below = -1 + 1e-3j, -1 - 1e-3j
    pairs = (above, above), (below, below), (above, below), (above, 2), (below, 2), (2 * above, below)
    assert_precise("log", with_eigenvalues(*pairs), dtype)


def test_log_on_the_cut(dtype):
    half_turn = 1j * math.pi
    m = matrices([-1, 0, 0, -1], [1, 0, 0, -1], [-1, 0, 0, 1], [-1, 1, 0, -1]).to(dtype)
    wanted = matrices(
        [half_turn, 0, 0, half_turn], [0, 0, 0, half_turn], [half_turn, 0, 0, 0], [half_turn, -1, 0, half_turn]
    )
    for signed_zeros in m, m.conj():
        assert_near(lg.logm(signed_zeros), wanted.to(dtype), ulp=4)


def test_exp_undoes_log_everywhere(dtype):
    on_cut = with_eigenvalues((1, -1), (-1, 1j), (-2, -3))
    swaps = matrices([0, 1, 1, 0], [0, 1j, -1j, 0], [-1, 0, 0, -1], [1, 0, 0, -1])
    m = torch.cat((on_cut[:2], swaps, lg.layouts.random_elements([500], "U2", seed=0, dtype=torch.complex128)))
    assert_near(lg.expm(lg.logm(m.to(dtype))), m.to(dtype), ulp=30)
    assert_near(lg.expm(lg.logm(on_cut[2].to(dtype))), on_cut[2].to(dtype), ulp=100)


def test_a_singular_matrix_spoils_itself_alone(dtype):
    batch = normal(20, 2, 2, dtype=dtype)
    clean = lg.logm(batch)
    batch[[3, 7, 8, 9]] = matrices([0, 0, 0, 0], [1, 2, 2, 4], [1, 0, 0, 0], [0, 1, 0, 0]).to(dtype)
    result = lg.logm(batch)
    finite = result.isfinite().flatten(1).all(1)
    assert (~finite).nonzero().flatten().tolist() == [3, 7, 8, 9]
    assert torch.equal(result[finite], clean[finite])


def test_the_logs_gradient_is_as_precise_at_any_scale(dtype):
    m = matrices([0.495 + 0.697j, 0.001 + 0.345j, 0.477, 1.001 - 0.001j])
    assert_precise("log", torch.cat([scale * m for scale in (1e-12, 1e-6, 1, 1e2, 1e6, 1e12)]), dtype)


@properties
@given(any_matrix(2), st.floats(-12, 1.3), st.complex_numbers(max_magnitude=10))
def test_exp_anywhere(dtype, shape, exponent, mean):
    assert_precise("exp", (mean * UNIT + 10**exponent * shape)[None], dtype)


@properties
@given(any_matrix(2), st.floats(-12, 1), st.floats(-3.1, 3.1), st.floats(-8, 8))
def test_log_anywhere(dtype, shape, exponent, phase, magnitude):
    m = 10**magnitude * (cmath.exp(1j * phase) * UNIT + 10**exponent * shape)
    eigenvalues = torch.linalg.eigvals(m)
    assume(eigenvalues.angle().abs().max() < 3.13 and eigenvalues.abs().min() > 1e-3 * 10**magnitude)
    assert_precise("log", m[None], dtype)


@pytest.mark.parametrize("power", [0.2, 0.53, 0.9])
@quick(size=2)
@quick(backend="cpu", dtype=SINGLE)
def test_an_exponential_that_overflows_is_not_finite(power, backend, dtype, size):
    m = torch.zeros(size, size, dtype=dtype)
    m[0, 0] = torch.finfo(dtype).max ** power
    assert not lg.expm(m).isfinite().all()
