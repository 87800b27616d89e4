"""Triton compiles other code for pointers and sizes that are not multiples of 16, and for sizes of 1.

The interpreter knows no such variants, so only a GPU runs them. `test_compilation.py` compiles them.
"""

import pytest
import torch

import lgkernels as lg
from lgkernels.chains import GROUPS, Batch, Chains
from lgkernels.ops.conv import weight_shape
from tests.lgkernels.backends.triton.launches import unaligned
from tests.lgkernels.cases import (
    CASES,
    CASES_OF_EVERY_SIZE,
    LIGHT,
    assert_near,
    case,
    normal,
    random_score,
    value_and_gradients,
)
from tests.marks import EVERY_GROUP, in_turn, matrix, quick

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"

pytestmark = pytest.mark.parametrize("backend", ["triton"], indirect=True)


def assert_right(function, inputs, place):
    """With the inputs and the incoming gradient on the device, and put through `place`."""
    with lg.use_backend("reference"):
        wanted = value_and_gradients(function, *inputs)
    inputs = [place(tensor.to(DEVICE)).requires_grad_() for tensor in inputs]
    value = function(*inputs)
    incoming = place(normal(*value.shape, dtype=value.dtype, seed=99).to(DEVICE))
    gradients = torch.autograd.grad(value, inputs, incoming, materialize_grads=True)
    assert_near([each.detach().cpu() for each in (value, *gradients)], wanted)


VARIANTS = {
    "aligned": (torch.clone, (2,), (4, 4)),
    "unaligned": (unaligned, (1,), (4, 4)),
    "unaligned and odd": (unaligned, (1,), (3, 5)),
}


@matrix("name variant", in_turn(CASES_OF_EVERY_SIZE, VARIANTS))
@quick(name=[name for name in LIGHT if name in CASES or name.endswith(("-U1", "-SU3"))])
def test_ops(name, variant, backend):
    place, batch, lattice = VARIANTS[variant]
    assert_right(*case(name, batch, lattice, torch.complex64), place)


def test_one_matrix_one_hop_and_one_channel(backend):
    links, field = (normal(2, 3, each, 2, 2, dtype=torch.complex64, seed=each) for each in (2, 1))
    assert_right(lg.expm, [links[0, 0, 0]], unaligned)
    assert_right(lambda links: lg.wilson_line(links, [(0, 1)]), [links], unaligned)
    assert_right(lambda *tensors: lg.transport(*tensors, [(1, -1)]), [links, field], unaligned)
    assert_right(lg.bilinear_conv, [links, field, normal(*weight_shape(1, 1, 2, 2), dtype=torch.float32)], unaligned)


@matrix("group lattice", in_turn(EVERY_GROUP, [(3, 5), (4, 4)]))
@quick(group=["U2", "SU2"])
def test_one_chain_from_unaligned_links(lattice, group, backend):
    batch = Batch(group=GROUPS[group], lattice=lattice, seed=1, size=1, first=1, device=torch.device(DEVICE))
    start, score = lg.layouts.random_links(lattice, group, batch=1, seed=0).to(DEVICE), random_score(2, 1)

    def history():
        chains = Chains.blank(batch)
        chains.load(unaligned(start))
        chains.langevin(0.0, 0.01, drift=score)
        chains.adjusted_steps(2.0, 0.01, 1)
        chains.hmc(2.0, 0.1, 1)
        if chains.batch.group.has_charge(len(chains.batch.lattice)):
            chains.wind(2.0)
        rough = chains.links
        chains.load(torch.eye(start.shape[-1]).expand_as(start))
        chains.heatbath(50.0)
        return rough, chains.links

    links = history()
    with lg.use_backend("reference"):
        assert_near(links, history())
