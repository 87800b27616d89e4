"""The layers of an L-CNN, and the flow."""

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts, nn
from tests.lgkernels.cases import assert_near, normal, size_of, unit
from tests.marks import quick

DOUBLE = {"dtype": torch.float64}


def test_linear_gate_and_trace_follow_their_definitions(size):
    field, linear = normal(4, 3, 2, size, size), nn.Linear(2, 5, **DOUBLE)
    terms = torch.cat((field, field.mH, unit(size).expand(4, 3, 1, -1, -1)), -3)
    assert_near(linear(field), (linear.weight[..., None, None] * terms[..., None, :, :, :]).sum(-3))
    traces = field.diagonal(0, -2, -1).mean(-1)
    assert_near(nn.Gate(torch.nn.ReLU())(field), traces.real.relu()[..., None, None] * field)
    assert_near(nn.Trace()(field), torch.view_as_real(traces).reshape(4, 3, 4))


@quick(group="U2")
def test_a_network_of_all_layers_is_equivariant_and_learns(group):
    conv, local = nn.BilinearConv(1, 3, **DOUBLE), torch.nn.Sequential(nn.Gate(), nn.Linear(3, 2, **DOUBLE))
    links = layouts.random_links((3, 4), group, batch=2, seed=0, dtype=torch.complex128)
    omega = layouts.random_elements((2, 3, 4), group, seed=1, dtype=links.dtype)
    field, moved = (local(conv(u, lg.plaquettes(u))) for u in (links, layouts.gauge_transform(links, omega)))
    assert_near(nn.Trace()(moved), nn.Trace()(field))
    score, moved_score = (layouts.to_hermitian(nn.ToAlgebra(group)(each)) for each in (field, moved))
    assert_near(moved_score, layouts.gauge_transform_field(score, omega))
    (score.abs().square().sum() + nn.Trace()(field).sum()).backward()
    assert all(weight.grad.count_nonzero() == weight.numel() for weight in (conv.weight, local[1].weight))


@pytest.mark.parametrize("lattice", [(4, 2), (2, 4, 2)], ids=str)
@quick(group="U2")
def test_a_stout_flow_begins_as_the_identity_and_can_always_be_inverted(lattice, group):
    flow = nn.StoutFlow(group, 1, dims=len(lattice))
    links = layouts.random_links(lattice, group, batch=3, seed=0, dtype=torch.complex128)
    assert_near(flow(links), (links, torch.zeros(3, **DOUBLE)))
    with torch.no_grad():
        flow.weight.copy_(normal(*flow.weight.shape, **DOUBLE))
        flow.weight[0, 0, 0] = 1e6
    moved, log_det = flow(links)
    assert ((moved - links).abs().amax((0, -2, -1)) > 1e-4).all() and moved.shape[-1] == size_of(group)
    assert_near(flow.inverse(moved), (links, -log_det), ulp=10_000)


def test_a_stout_flow_is_its_layers_in_order():
    flow, links = nn.StoutFlow("U2", 2, **DOUBLE), layouts.random_links((4, 4), "U2", seed=0, dtype=torch.complex128)
    torch.nn.init.normal_(flow.weight)
    wanted, total = links, 0
    for sweep, direction, parity in torch.ones(2, 2, 2).nonzero().tolist():
        rho = flow.rho[sweep, direction, parity]
        wanted, log_det = lg.stout_layer(wanted, rho, "U2", direction=direction, parity=parity)
        total = total + log_det
    assert_near(flow(links), (wanted, total))
    assert_near(torch.compile(flow, fullgraph=True, backend="aot_eager")(links), (wanted, total))
