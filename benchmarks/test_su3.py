"""SU(3) and U(1) in complex64."""

from functools import partial

import pytest
import torch

import lgkernels as lg
import lgmodel
from benchmarks.test_ops import in_double, on_reference
from benchmarks.test_steps import CHAINS, checked, langevin, sites
from lgbench.agreement import assert_agree
from lgkernels.chains import GROUPS, Batch, Chains
from tests.lgkernels.cases import normal

PRODUCT = 108  # the multiply-adds of a 3×3 complex product
# Per link in four dimensions: 4.5 products for the plaquettes, 3 sandwiches of a Hermitian matrix that cost one each,
# 135 for the exponential, 72 for two rows of its product with the link, and 74 to make them unitary and add the third.
LEAP = round(7.5 * PRODUCT) + 135 + 72 + 74


def algebra(device, *shape):
    return normal(*shape, 8, dtype=torch.float32).to(device)


def lattices(device, stopwatch):
    """Of 8⁴."""
    return lg.group_exp(0.7 * algebra(device, 1 if device.type == "cpu" else 64, *[8 if stopwatch.timed else 4] * 4, 4))


def against(rival, ours, what, stopwatch):
    if stopwatch.device.type == "cpu":
        stopwatch.figure(what, stopwatch.ratio(rival, ours), "{:.0f}×")


@pytest.mark.parametrize(("dims", "channels", "outputs"), [(2, 16, 2), (4, 6, 4)], ids=["2D", "4D"])
def test_convolution(dims, channels, outputs, stopwatch, device, any_backend):
    links = lattices(device, stopwatch)
    links = links if dims == 4 else links[..., :2, :, :].reshape(-1, 16, 16, 2, 3, 3)
    field = normal(*links.shape[:-3], channels, 3, 3, dtype=links.dtype).to(device)
    near = channels * (2 * dims + 1)
    weight = normal(outputs, 2 * channels + 1, 2 * near + 1, dtype=torch.float32).to(device)

    def both_ways(*inputs):
        inputs = [tensor.detach().requires_grad_() for tensor in inputs]
        value = lg.bilinear_conv(*inputs)
        return value.detach(), *torch.autograd.grad(value, inputs, value.detach())

    assert_agree(
        both_ways(links[-1:], field[-1:], weight), on_reference(both_ways, *in_double([links[-1:], field[-1:], weight]))
    )
    per_site = 36 * outputs * (channels + 1) * near + 2 * PRODUCT * (near - channels) + 180 * outputs * channels
    call, work = (
        partial(both_ways, links, field, weight),
        f"`bilinear_conv` and its backward, {channels} → {outputs} channels",
    )
    work += ", 16×16" if dims == 2 else ", 8⁴"
    stopwatch.time(work, call, multiply_adds=3 * per_site * links.shape[:-3].numel())


def leapfrog(device, extent, chains, steps):
    return checked(lambda each, n: each.hmc(6.0, 0.01, n), "SU3", device, (extent,) * 4, chains, steps)


def test_leapfrog_in_the_cache(stopwatch, device, fast_backend):
    """A whole trajectory, about as long as the default one. Its noise and its test are timed, but not counted."""
    chains = 64 if device.type == "cpu" else 1024
    work, count = f"40 leapfrog steps, SU(3), {chains} chains of 4⁴", 40 * LEAP * chains * 4 * 4**4
    stopwatch.time(work, leapfrog(device, 4, chains, 40), multiply_adds=count, patient=True)


@pytest.mark.parametrize("update", ["HMC", "the heatbath"])
def test_a_lattice_beyond_the_cache(update, stopwatch, device):
    def call(chains):
        return chains.hmc(6.0, 0.01, 10, adjust=False) if update == "HMC" else chains.heatbath(6.0, 4)

    extents = (24, 8) if stopwatch.timed else (4, 2)
    both = [Chains.blank(Batch(group=GROUPS["SU3"], lattice=(extent,) * 4, seed=0, size=1)) for extent in extents]
    for chains in both:
        chains.randomize()
    (large, small), hot = (partial(call, chains) for chains in both), lg.wilson_action(both[0].links, 6.0)
    stopwatch.time(f"{update} on 24⁴", large, once=True)
    assert lg.wilson_action(both[0].links, 6.0) < hot
    # As many links for each, so that the small lattice is timed while it is in the cache.
    ratio = stopwatch.ratio(large, lambda: [small() for _ in range((extents[0] // extents[1]) ** 4)])
    stopwatch.figure(f"time per link of {update}, SU(3), 24⁴ over 8⁴", ratio, "{:.2f}×")


# Per site: the sums of 8 rows with 5 channels and 10 rows with 20, then 12 products, and 20 channels to carry.
NETWORKS = {"su3-small": 36 * 240 + 180 * 12 + 2 * PRODUCT * 20, "u1-small": 4 * 240 + 4 * 12}


@pytest.mark.parametrize("name", NETWORKS)
def test_langevin(name, stopwatch, device, any_backend):
    work = f"a Langevin step, `{name}`, {CHAINS} chains of 16×16"
    stopwatch.time(
        work, langevin(name, device), multiply_adds=NETWORKS[name] * sites(device), patient=name == "su3-small"
    )


@pytest.mark.long
@pytest.mark.parametrize(("group", "beta"), [("SU3", 24), ("U1", 7)])
def test_a_thousand_configurations(group, beta, stopwatch, device, fast_backend):
    sample = partial(lgmodel.sample, group=group, beta=beta, lattice=(16, 16), seed=0, device=device, progress=False)
    sample(n=1)
    what = f"1,000 {group} configurations of 16×16 at β={beta}"
    ensemble = stopwatch.time(what, partial(sample, n=1000 if stopwatch.timed else 48), once=True)
    assert not ensemble.measure().warnings
