"""The layers of an L-CNN, and the flow."""

import pytest
import torch

import lgkernels as lg
from lgkernels import layouts, nn
from tests.lgkernels.cases import assert_near, normal, size_of, unit, value_and_gradients, with_weight
from tests.marks import quick

DOUBLE = {"dtype": torch.float64}


REAL_OR_COMPLEX = pytest.mark.parametrize("kind", [torch.float64, torch.complex128], ids=["real", "complex"])


@REAL_OR_COMPLEX
def test_linear_gate_and_trace_follow_their_definitions(size, kind):
    field, linear = normal(4, 3, 2, size, size), nn.Linear(2, 5, dtype=kind)
    terms = torch.cat((field, field.mH, unit(size).expand(4, 3, 1, -1, -1)), -3)
    assert_near(linear(field), (linear.weight[..., None, None] * terms[..., None, :, :, :]).sum(-3))
    traces = field.diagonal(0, -2, -1).mean(-1)
    assert_near(nn.Gate(torch.nn.ReLU())(field), traces.real.relu()[..., None, None] * field)
    assert_near(nn.Trace()(field), torch.view_as_real(traces).reshape(4, 3, 4))


def assert_follows(layer, definition, *inputs):
    """In its value, and in the gradients by the inputs and by the weight."""
    found = value_and_gradients(with_weight(layer), *inputs, layer.weight)
    with lg.use_backend("reference"):
        assert_near(found, value_and_gradients(definition, *inputs, layer.weight))


def transported(links, field, kernel_size):
    """`[..., positions, channels, N, N]`"""
    paths = [[(mu, side * reach)] for mu in range(2) for side in (-1, 1) for reach in range(1, kernel_size)]
    return torch.stack([lg.transport(links, field, path) for path in [[], *paths]], -4)


@REAL_OR_COMPLEX
@pytest.mark.parametrize("kernel_size", [1, 2, 3])
@quick(size=2, backend=["reference", "cpu"])
@quick(size=2, kernel_size=3, kind=torch.complex128)
def test_conv_follows_its_definition(kernel_size, kind, size, backend):
    def definition(links, field, weight):
        return torch.einsum("opc,...pcij->...oij", weight + 0j, transported(links, field, kernel_size))

    inputs = normal(3, 4, 2, size, size), normal(2, 3, 4, 3, size, size, seed=1)
    assert_follows(nn.Conv(3, 5, kernel_size, dtype=kind), definition, *inputs)


@REAL_OR_COMPLEX
@pytest.mark.parametrize("channels", [(1, 1, 1), (3, 2, 5), (18, 9, 2)], ids=str)
@quick(size=2, backend=["reference", "cpu"])
@quick(size=2, channels=(3, 2, 5))
def test_bilinear_follows_its_definition(channels, kind, size, backend):
    def definition(left, right, weight):
        return torch.einsum("omn,...mij,...njk->...oik", weight + 0j, left, right)

    inputs = normal(7, channels[0], size, size), normal(3, 1, channels[1], size, size, seed=1)
    assert_follows(nn.Bilinear(*channels, dtype=kind), definition, *inputs)


@quick(size=2)
def test_a_complex_bilinear_conv_follows_its_definition(size, backend):
    def extended(field):
        return torch.cat((field, field.mH, unit(size).expand(*field.shape[:-3], 1, -1, -1)), -3)

    def definition(links, field, weight):
        near = transported(links, field, 2).flatten(-4, -3)
        return torch.einsum("omn,...mij,...njk->...oik", weight, extended(field), extended(near))

    inputs = normal(3, 4, 2, size, size), normal(3, 4, 2, size, size, seed=1)
    assert_follows(nn.BilinearConv(2, 3, dtype=torch.complex128), definition, *inputs)


@quick(group="U2")
def test_a_complex_lcnn_is_equivariant_and_keeps_its_size(group):
    kind = {"dtype": torch.complex128}
    first, conv, bilinear = nn.BilinearConv(1, 8, **kind), nn.Conv(8, 6, **kind), nn.Bilinear(8, 6, 7, **kind)

    def network(links):
        field = first(links, lg.plaquettes(links))
        return bilinear(field, conv(links, field))

    links = layouts.random_links((3, 4), group, batch=2, seed=0, **kind)
    omega = layouts.random_elements((2, 3, 4), group, seed=1, **kind)
    assert_near(network(layouts.gauge_transform(links, omega)), layouts.gauge_transform_field(network(links), omega))
    assert 0.3 < network(links).abs().square().mean() * size_of(group) < 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda u: nn.Conv(3, 1, **DOUBLE)(u, u), r"field has shape .*, but needs \[..., 3, N, N\]"),
        (lambda u: nn.Conv(2, 1, dims=3, **DOUBLE)(u, u), "links has 2 dimensions, but the layer is for 3"),
        (lambda u: nn.Conv(2, 1)(u, u), "the layer's weight has dtype torch.float32, but needs torch.float64 or"),
        (lambda u: nn.Bilinear(2, 3, 1, **DOUBLE)(u, u), r"right has shape .*, but needs \[..., 3, N, N\]"),
        (lambda u: nn.Bilinear(2, 2, 1, **DOUBLE)(u, u[:, :2]), "their batch axes must broadcast"),
        (lambda u: nn.Bilinear(2, 0, 1), "right_channels is 0"),
    ],
)
def test_the_halves_refuse_what_does_not_fit(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(normal(3, 4, 2, 2, 2))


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
