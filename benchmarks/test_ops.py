"""The ops in complex64, on a million matrices or 64 lattices of 16×16. Each first checks its result."""

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts
from tests.kernels.cases import assert_near, normal

MILLION = 1_000_000


def checked(function, *inputs):
    """The call to time, once it has agreed with the reference in double precision."""
    with lg.use_backend("reference"):
        wanted = function(*(t.to(torch.complex128 if t.is_complex() else torch.float64) for t in inputs))
    got = function(*inputs)
    for mine, theirs in [(got, wanted)] if isinstance(got, torch.Tensor) else zip(got, wanted, strict=True):
        assert_near(mine, theirs.to(mine.dtype), roundings=1000)
    return lambda: function(*inputs)


def links(device):
    return layouts.random_links((16, 16), "U2", batch=64, seed=0, device=device)


def field(device):
    return normal(64, 16, 16, 16, 2, 2, dtype=torch.complex64).to(device)


def generators(count, device="cpu"):
    return layouts.to_anti_hermitian(0.5 * normal(count, 4, dtype=torch.float32)).to(device)


def eig_logm(m):
    values, vectors = torch.linalg.eig(m)
    return torch.linalg.solve(vectors, vectors * values.log()[..., None, :], left=False)


def test_expm(measure, device):
    measure(checked(lg.expm, generators(MILLION, device)))


def test_expm_by_torch(measure):
    measure(checked(torch.linalg.matrix_exp, generators(MILLION)))


def test_logm(measure, device):
    measure(checked(lg.logm, lg.expm(generators(MILLION, device))))


def test_logm_by_torch(measure):
    measure(checked(eig_logm, lg.expm(generators(MILLION))))


@pytest.mark.parametrize("op", ["expm", "logm"])
def test_one_matrix(measure, device, op):
    measure(checked(getattr(lg, op), generators(1, device)[0]))


def test_transport(measure, device):
    measure(checked(lambda u, w: lg.transport(u, w, [(0, 1)]), links(device), field(device)))


def test_wilson_force(measure, device):
    measure(checked(lambda u: lg.wilson_force(u, 2.0, "U2"), links(device)))


def test_bilinear_conv_and_its_gradients(measure, device):
    incoming = normal(64, 16, 16, 2, 2, 2, dtype=torch.complex64).to(device)

    def forward_and_backward(*inputs):
        inputs = [tensor.detach().requires_grad_() for tensor in inputs]
        value = lg.bilinear_conv(*inputs)
        return value.detach(), *torch.autograd.grad(value, inputs, incoming.to(value.dtype))

    weight = normal(2, 33, 161, dtype=torch.float32).to(device)
    measure(checked(forward_and_backward, links(device), field(device), weight))
