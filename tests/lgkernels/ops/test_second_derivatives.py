"""The kernels of second derivatives against the reference's, in double precision."""

from functools import partial
from itertools import product
from unittest.mock import patch

import pytest
import torch

import lgkernels as lg
from lgkernels.ops.conv import weight_shape
from tests.lgkernels.cases import (
    CASES_OF_EVERY_SIZE,
    ONE_GROUP_OF_EACH_SIZE,
    ONE_OF_EACH_KIND,
    assert_near,
    case,
    normal,
    second_derivatives,
)
from tests.marks import DOUBLE, SINGLE, in_turn, matrix, quick

WITH_KERNELS = (
    "expm logm group_exp group_log project langevin_step matmul wilson_line plaquettes staples wilson_action "
    "wilson_force transport transport_vectors metropolis_step bilinear_conv nn path_sum trace LoopAction stout "
    "stout_layer gradient_flow field_strength energy_density clover_charge"
)


NAMES = [name for name in CASES_OF_EVERY_SIZE if name.partition("-")[0] in WITH_KERNELS.split()]
ON_TRITON = in_turn([name for name in NAMES if name in ONE_GROUP_OF_EACH_SIZE], [DOUBLE, SINGLE], ["triton"])


def assert_like_the_reference(function, inputs, ulp):
    # The binding would differentiate the reference by this.
    with patch("torch.func.vjp", side_effect=AssertionError("no kernel gave this second derivative")):
        found = second_derivatives(function, *inputs)
    with lg.use_backend("reference"):
        wanted = second_derivatives(function, *(x.to(torch.promote_types(x.dtype, torch.float64)) for x in inputs))
    assert_near(found, [theirs.to(ours.dtype) for ours, theirs in zip(found, wanted, strict=True)], ulp)


@matrix("name dtype fast_backend", [*product(NAMES, [SINGLE, DOUBLE], ["cpu"]), *ON_TRITON])
@quick(fast_backend="cpu", dtype=DOUBLE, name=[*ONE_OF_EACH_KIND[2:], "matmul", "wilson_line", "wilson_force-U2"])
@quick(fast_backend="cpu", dtype=SINGLE, name=["logm-N3", "group_log-SU3", "langevin_step-SU3"])
@quick(fast_backend="cpu", dtype=DOUBLE, name=["stout-weighted-U2", "stout_layer-inverse-U2", "LoopAction-force-U2"])
@quick(fast_backend="triton", name=["wilson_force-U2", "group_exp-U2", "path_sum", "stout_layer-weighted-U2"])
def test_second_derivatives_match_the_reference(name, dtype, fast_backend):
    assert_like_the_reference(*case(name, (2,), (3, 2), dtype), ulp=1000)


@pytest.mark.parametrize(("outputs", "kernel_size"), [(3, 1), (1, 3), (0, 2)])
@quick(fast_backend="cpu")
@quick(kernel_size=1)
def test_second_derivatives_of_any_convolution(outputs, kernel_size, fast_backend):
    weight = normal(*weight_shape(2, outputs, 1, kernel_size), dtype=torch.float64)
    inputs = [normal(3, 1, 2, 2), normal(3, 2, 2, 2, seed=1), weight]
    # Kernel size 1 does not use the links.
    assert_like_the_reference(lambda u, *rest: lg.bilinear_conv(u, *rest, kernel_size) * u.sum(), inputs, 100)


@quick(fast_backend="cpu")
def test_second_derivatives_of_a_long_line(fast_backend):
    links = lg.layouts.random_links((2, 3), "U2", seed=0, dtype=torch.complex128)
    assert_like_the_reference(partial(lg.wilson_line, path=[(0, 20), (1, -21)]), [links], ulp=1000)


SIZES = torch.tensor([0, 1e-20, 1e-9, 1e-4, 0.01, 0.2, 0.49, 0.51, 0.99, 1.01, 1.9, 2.1, 2.8, 2.9], dtype=torch.float64)
# Each takes algebra elements of all those lengths, which lie on both sides of every series' end.
NEAR_THE_UNIT = {
    "expm": (lambda m, _: lg.expm(m), lg.layouts.to_anti_hermitian),
    "logm": (lambda m, _: lg.logm(m), lg.group_exp),
    "group_exp": (lambda x, _: lg.group_exp(x), torch.clone),
    "group_log": (lg.group_log, lg.group_exp),
    "project": (lg.project, lg.group_exp),
}


@pytest.mark.parametrize("name", NEAR_THE_UNIT)
@pytest.mark.parametrize(("group", "length"), [("U2", 4), ("SU3", 8)])
@quick(fast_backend="cpu", group="U2", dtype=DOUBLE)
@quick(fast_backend="cpu", group="SU3", dtype=SINGLE)
def test_second_derivatives_hold_at_equal_eigenvalues(name, group, length, dtype, fast_backend):
    (function, make), x = NEAR_THE_UNIT[name], normal(3, 1, length, dtype=torch.float64)
    x = SIZES[:, None] * x / x[..., :3].norm(dim=-1, keepdim=True).clamp(min=x[..., 3:].norm(dim=-1, keepdim=True))
    assert_like_the_reference(lambda m: function(m, group), [make(x.to(dtype.to_real()))], ulp=100)


@quick(fast_backend="cpu")
def test_third_derivatives_follow(fast_backend):
    def gradient(x):
        return torch.autograd.grad(lg.wilson_action(lg.group_exp(x), 2.0), x, create_graph=True)[0]

    x = normal(2, 2, 2, 4, dtype=torch.float64).requires_grad_()
    assert torch.autograd.gradgradcheck(gradient, x, fast_mode=True)
