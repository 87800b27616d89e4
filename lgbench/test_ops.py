"""Every op, forward and backward."""

from functools import partial

import pytest
import torch

import lgkernels as lg
from lgbench.agreement import LAST, assert_agree
from lgbench.stopwatch import Stopwatch
from lgkernels.chains import Batch
from lgmodel.support.op_calls import OP_CALLS, OpCall, RandomFields, exists


def call_of(name: str, batch: Batch) -> OpCall:
    if not exists(name, batch):
        pytest.skip("it is not defined for this group and lattice")
    return OP_CALLS[name](RandomFields(batch))


@pytest.mark.parametrize("name", OP_CALLS)
def test_forward(name: str, batch: Batch, backend: str, stopwatch: Stopwatch) -> None:
    call = call_of(name, batch)
    forward = partial(call.values, call.inputs(batch.dtype))
    with lg.use_backend("reference"):
        wanted = call.values(call.inputs(torch.complex128, LAST))
    assert_agree([value[LAST] for value in forward()], wanted)
    stopwatch.time(name, forward)


@pytest.mark.parametrize("name", [name for name in OP_CALLS if name != "topological_charge"])
def test_backward(name: str, batch: Batch, backend: str, stopwatch: Stopwatch) -> None:
    call = call_of(name, batch)
    inputs = [each.requires_grad_() for each in call.inputs(batch.dtype)]
    values = call.values(inputs)
    backward = partial(torch.autograd.grad, values, inputs, retain_graph=True)
    # A gradient along the value itself would vanish for `project`.
    incoming = [value.detach() + 1 for value in values]
    # With the other lattices' gradients set to zero, that of shared weights can be checked too.
    found = backward([torch.cat((torch.zeros_like(each[:-1]), each[LAST])) for each in incoming])
    with lg.use_backend("reference"):
        alone = [each.requires_grad_() for each in call.inputs(torch.complex128, LAST)]
        wanted = torch.autograd.grad(exact := call.values(alone), alone, [each.detach() + 1 for each in exact])
    count = len(call.fields)
    assert_agree([*(each[LAST] for each in found[:count]), *found[count:]], wanted)
    stopwatch.time(f"{name}, backward", partial(backward, incoming))
