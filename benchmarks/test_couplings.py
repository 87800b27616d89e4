"""What `Chains`, a β for each chain and link weights add to the kernels' time."""

import pytest
import torch

import lgkernels as lg
from lgkernels.backends.interface import ActionForce, Instruction, Sizes
from tests.lgkernels.cases import assert_near

# name: the group, β, the lattice and the chains
BATCHES = {"U(2), 256 chains of 16²": ("U2", 18.0, (16, 16), 256), "SU(3), 2 chains of 8⁴": ("SU3", 6.0, (8,) * 4, 2)}
STEP = 0.002
_TEST = Instruction.DECIDE, Instruction.NEXT_STEP
_LEAPS = Instruction.DRIFT, Instruction.FIRST_LEAP, *(Instruction.PROPOSAL_DRIFT, Instruction.LEAP) * 9
PROGRAMS = {
    "10 leapfrog steps": (*_LEAPS, Instruction.PROPOSAL_DRIFT, Instruction.WEIGH_TRAJECTORY, *_TEST),
    "a Langevin step": (Instruction.DRIFT, Instruction.MOVE, Instruction.NEXT_STEP),
}
UPDATES = {
    "10 leapfrog steps": lambda chains, beta: chains.hmc(beta, STEP, 10),
    "a Langevin step": lambda chains, beta: chains.langevin(beta, STEP),
    "a heatbath sweep": lambda chains, beta: chains.heatbath(beta),
}


def bare_kernel(update, packed, beta):
    if update in PROGRAMS:
        packed.run(PROGRAMS[update], ActionForce(beta), Sizes(STEP, beta))
    else:
        packed.heatbath(packed.action, beta, 0, None)
    packed.step += 1


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("name", BATCHES)
def test_couplings(name, update, stopwatch, device, fast_backend):
    group, beta, lattice, n = BATCHES[name]
    if group == "SU3" and not stopwatch.timed:
        # Its kernels are slow to compile.
        group, lattice = "U2", (4, 4)
    x = torch.randn(n, *lattice, len(lattice), 8 if group == "SU3" else 4, generator=torch.Generator().manual_seed(0))
    links, step = lg.group_exp(0.2 * x.to(device)), UPDATES[update]
    betas, ones = torch.full((n,), beta, device=device), torch.ones(links.shape[:-2], device=device)
    bare, plain, each, weighted = all_chains = [lg.Chains(links, group, seed=0) for _ in range(4)]
    weighted.action = weighted.action.weighted(ones)
    calls = [
        lambda: bare_kernel(update, bare.packed, beta),
        lambda: step(plain, beta),
        lambda: step(each, betas),
        lambda: step(weighted, beta),
    ]
    for call, chains in zip(calls, all_chains, strict=True):
        call()
        # Rounding tips a rare draw of the heatbath the other way.
        assert_near((chains.links - bare.links).abs().median() + 1, torch.ones((), device=device))
    assert (bare.links - links).abs().median() > 1e-3
    stopwatch.time(f"{update}, {name}, with link weights", calls[3])
    for what, slow, fast in ("`Chains` over its kernel", 1, 0), ("a β for each chain", 2, 1), ("link weights", 3, 1):
        stopwatch.figure(f"time of {update}, {name}: {what}", stopwatch.ratio(calls[slow], calls[fast]), "{:.2f}×")
