"""What second derivatives and the staples' weights cost, on one SU(3) lattice of 8⁴."""

from functools import partial

import pytest
import torch

import lgkernels as lg
from benchmarks.test_ops import in_double, on_reference
from benchmarks.test_su3 import lattices
from lgbench.agreement import assert_agree
from lgkernels.ops.conv import weight_shape
from tests.lgkernels.cases import normal, second_derivatives, with_tensors

SYMANZIK = lg.LoopAction.symanzik()


def layer(links, rho, weights=None):
    return lg.stout_layer(links, rho, "SU3", direction=1, parity=0, staple_weights=weights)


def rho_for(links):
    return torch.full(links.shape[:-3], 0.1, device=links.device)


def for_conv(links):
    field = normal(*links.shape[:-3], 6, 3, 3, dtype=links.dtype)
    return [field.to(links.device), normal(*weight_shape(6, 4, 4, 2), dtype=torch.float32).to(links.device)]


# name: the op, and its other tensors
OPS = {
    "`stout`": (lambda links, rho: lg.stout(links, rho[..., None], "SU3"), lambda links: [rho_for(links)]),
    "`stout_layer`": (layer, lambda links: [rho_for(links)]),
    "the Symanzik action": (partial(SYMANZIK, beta=6.0), lambda _: []),
    "the Symanzik action's force": (partial(SYMANZIK.force, beta=6.0, group="SU3"), lambda _: []),
    "a learned action's force": (
        lambda links, coefficients: with_tensors(coefficients).force(links, 6.0, "SU3"),
        lambda links: [torch.tensor([1.2, -0.3, 0.1, 0.2], device=links.device)],
    ),
    "`bilinear_conv`, 6 → 4 channels": (lg.bilinear_conv, for_conv),
}


def as_tuple(values):
    return values if isinstance(values, tuple) else (values,)


@pytest.mark.parametrize("name", OPS)
def test_double_backward(name, stopwatch, device, fast_backend):
    if not stopwatch.timed:
        pytest.skip("the tests compile these")
    (op, others), links = OPS[name], lattices(device, stopwatch)

    def flat(*tensors):
        return torch.cat([each.flatten() for each in as_tuple(op(*tensors))])

    small = [corner := links[:1, :2, :2, :2, :2], *others(corner)]
    assert_agree(second_derivatives(flat, *small), on_reference(second_derivatives, flat, *in_double(small)))
    inputs = [tensor.requires_grad_() for tensor in (links, *others(links))]
    values = as_tuple(op(*inputs))
    incoming = [torch.randn_like(each).requires_grad_() for each in values]
    grads = torch.autograd.grad(values, inputs, incoming, create_graph=True)
    first = partial(torch.autograd.grad, values, inputs, incoming, retain_graph=True)
    second = partial(torch.autograd.grad, grads, inputs + incoming, [*map(torch.randn_like, grads)], retain_graph=True)
    stopwatch.time(f"{name}, double backward", second)
    stopwatch.figure(f"a double backward over a first one, {name}", stopwatch.ratio(second, first), "{:.1f}×")


def layer_both_ways(*tensors):
    inputs = [tensor.detach().requires_grad_() for tensor in tensors]
    smeared, log_det = layer(*inputs)
    return torch.autograd.grad((smeared, log_det), inputs, (tensors[0], torch.ones_like(log_det)))


@pytest.mark.parametrize("at_each_site", [False, True], ids=["shared", "at each site"])
def test_staple_weights(at_each_site, stopwatch, device, fast_backend):
    links = lattices(device, stopwatch)
    rho = rho_for(links)
    weights = normal(*(rho.shape if at_each_site else [1]), 6, dtype=torch.float32).tanh().to(device)
    last = links[-1:], rho[-1:], weights[-1:]
    assert_agree(layer_both_ways(*last), on_reference(layer_both_ways, *in_double(last)))
    weighted, plain = partial(layer_both_ways, links, rho, weights), partial(layer_both_ways, links, rho)
    work = f"`stout_layer` and its backward, with a weight for each staple{' and site' * at_each_site}"
    stopwatch.time(work, weighted)
    stopwatch.figure(f"{work}, over the plain layer", stopwatch.ratio(weighted, plain), "{:.2f}×")
