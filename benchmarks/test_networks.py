"""A training step of lattice_ml's two networks, as they are and with our ops swapped in. It needs that package."""

from copy import deepcopy
from functools import partial

import pytest
import torch

import lgkernels as lg
from lgbench.agreement import assert_agree

pytestmark = pytest.mark.rival

DIMS, LATTICE, BATCH = 4, (4, 4, 4, 4), 16


def swapped_link_conv(layer, t, links):
    """`GaugeLinkConv.forward`. The links have a channel axis after the batch, and its staples are our daggers."""
    weights = layer.wilson_staple_linear.weight_fn(t).unflatten(2, (layer.in_channels, -1)).transpose(1, 2)
    sums = lg.staples(links.unsqueeze(2), staple_weights=weights[..., *[None] * (DIMS + 1), :])
    a, b, c, d = (sums.sum(1) if layer.in_channels > 1 else sums.squeeze(1)).chunk(4, 1)
    u = links.mean(1, keepdim=True)
    k = 1 + (lg.trace(lg.matmul(u, c.mH)) - lg.trace(lg.matmul(d, u.mH)))[..., None, None] / 3
    u = a + k * (u + -k * lg.matmul(lg.matmul(u, b.mH), u))
    sizes = (torch.view_as_real(u).square().sum((-3, -2, -1)) / 3).sqrt().mean(1, keepdim=True)
    return u * sizes.clamp(min=1e-12).reciprocal()[..., None, None]


def link_networks(tools, device):
    """The network with which lattice_ml checks that layer."""
    theirs = torch.nn.ModuleList([tools.GaugeLinkConv(None, 5, DIMS), tools.GaugeLinkConv(5, None, DIMS)]).to(device)
    ours, t = deepcopy(theirs), torch.rand(BATCH, device=device)
    return [
        (theirs, lambda links: theirs[1](t, theirs[0](t, links))),
        (ours, lambda links: swapped_link_conv(ours[1], t, swapped_link_conv(ours[0], t, links[:, None]))[:, 0]),
    ]


def as_ours(conv):
    layer = lg.nn.Conv(conv.in_channels, conv.out_channels, dims=DIMS, dtype=torch.complex64)
    sides = torch.stack((conv.weight_minus, conv.weight_plus), -1).flatten(-2)
    layer.weight.data = torch.cat((conv.weight_0[..., None], sides), -1).mT.detach().contiguous()
    return layer


def lcnns(tools, device):
    """The network with which lattice_ml checks those layers."""
    layers = tools.gauge_equivariant_layers
    theirs = torch.nn.ModuleList([layers.Conv(12, 12, DIMS), layers.Conv(12, 16, DIMS), layers.Bilinear(12, 16, 4)])
    ours = torch.nn.ModuleList([*map(as_ours, theirs[:2]), lg.nn.Bilinear(12, 16, 4, dtype=torch.complex64)])
    ours[2].load_state_dict(theirs[2].state_dict())
    start = layers.StateInitializer()

    def original(links):
        state = theirs[0](start(links))
        return theirs[2](state, theirs[1](state))[1]

    def swapped(links):
        field = ours[0](links, start(links)[1].movedim(1, -3))
        return ours[2](field, ours[1](links, field)).movedim(-3, 1)

    return [(theirs.to(device), original), (ours.to(device), swapped)]


def training_step(network, optimizer, links, target):
    optimizer.zero_grad()
    loss = torch.view_as_real(network(links) - target).square().mean()
    loss.backward()
    optimizer.step()
    return loss.detach()


@pytest.mark.parametrize(("name", "networks"), [("GaugeLinkConv", link_networks), ("L-CNN", lcnns)])
def test_a_training_step(name, networks, stopwatch, device, fast_backend):
    torch.manual_seed(0)
    pairs = networks(pytest.importorskip("lattice_ml.gauge_tools"), device)
    links = lg.layouts.random_links(LATTICE, "SU3", batch=BATCH, seed=0, device=device)
    with torch.no_grad():
        wanted, found = (network(links) for _, network in pairs)
    assert_agree([found], [wanted.to(torch.complex128)])
    target = torch.randn_like(wanted)
    theirs, ours = (
        partial(training_step, network, torch.optim.Adam(module.parameters(), 1e-3), links, target)
        for module, network in pairs
    )
    # The later losses agree only if the gradients do.
    losses = [torch.stack([step() for _ in range(3)]) for step in (ours, theirs)]
    assert losses[1][2] < 0.999 * losses[1][0]
    assert_agree(losses[:1], [losses[1].double()])
    work = f"a training step of lattice_ml's {name}, {BATCH} SU(3) lattices of 4⁴"
    stopwatch.time(work, ours)
    stopwatch.figure(f"{work}, over the original", stopwatch.ratio(theirs, ours), "{:.1f}×")
