"""What one independent U(2) configuration costs with each method, and how far each is from exact.

MAALA pays for a whole chain per configuration. HMC pays once for thermalization, which is left out, and then
for 2τ trajectories, where τ is the longest integrated autocorrelation time of the loops and Q².
"""

import argparse
import math
import time
from dataclasses import replace
from functools import partial
from unittest import mock

import torch

import lgkernels
import lgmodel
from lgkernels.chains import ActionForce
from lgmodel.models.diffusion import noise_scale
from lgmodel.models.score import RescaledScore

CHAINS = {16: 1024, 64: 64}
HMC_CHAINS, HMC_DRAWS = 32, {16: 1000, 64: 150}


def timed(**settings):
    start = time.perf_counter()
    ensemble = lgmodel.sample(**settings, progress=False)
    return ensemble, time.perf_counter() - start


def measured(ensemble):
    """A frozen charge gives no χ_top, but here its bias is the point."""

    def squared_charge(links):
        return lgkernels.topological_charge(links).double() ** 2 / math.prod(ensemble.lattice)

    return ensemble.measure({f"W{k}x{k}": f"W{k}x{k}" for k in range(1, 5)} | {"Q²/V": squared_charge})


def maala(theory, n, winding=True):
    ensemble, seconds = timed(**theory, n=n, seed=1, schedule=replace(lgmodel.Schedule.fast(**theory), winding=winding))
    return measured(ensemble), f"{seconds / n:.2g}"


def maala_by_force(theory, n):
    def annealed_force(score, t):
        # To leading order, the forward process damps a plaquette's weight like this.
        return ActionForce(theory["beta"] * math.exp(-2 * noise_scale(torch.tensor(t)).item() ** 2))

    with mock.patch.object(RescaledScore, "at", annealed_force):
        return maala(theory, n)


def hmc(theory, n, winding=True):
    schedule, draws = replace(lgmodel.HMCSchedule.fast(**theory), winding=winding), HMC_DRAWS[theory["lattice"][0]]
    ensemble, seconds = timed(**theory, n=HMC_CHAINS, draws=draws, seed=2, method="hmc", schedule=schedule)
    results = measured(ensemble)
    charges = lgkernels.topological_charge(ensemble.links).view(HMC_CHAINS, draws)
    if (charges[:, 1:] != charges[:, :-1]).sum() < HMC_CHAINS:
        return results, "frozen"
    two_tau = 2 * max(each.tau_int for each in results.values())
    trajectories = HMC_CHAINS * (schedule.warmup + schedule.trajectories + draws - 1)
    return results, f"{seconds / trajectories * max(1, two_tau):.2g}"


METHODS = {
    "MAALA": maala,
    "MAALA, no winding": partial(maala, winding=False),
    "MAALA, force for network": maala_by_force,
    "HMC": hmc,
    "HMC, no winding": partial(hmc, winding=False),
}


def show(theory, method, results, seconds):
    loop, chi = max((e for name, e in results.items() if name[0] == "W"), key=lambda e: abs(e.pull)), results["Q²/V"]
    exact = lgmodel.exact(**theory)["chi_top"]
    bias = f"{chi.value / exact - 1:+.0%} ± {chi.error / exact:.0%}"
    print(
        f"| {theory['lattice'][0]} | {theory['beta']} | {method} | {seconds} | {loop.pull:+.1f}σ | {bias} |", flush=True
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--paper", type=int, default=0, metavar="N", help="add N configurations with the paper's schedule"
    )
    args = parser.parse_args()
    for method in "maala", "hmc":
        timed(group="U2", beta=2, lattice=(4, 4), n=1, method=method)
    print("| L | β | method | seconds | worst loop | χ_top bias |\n| --- | --- | --- | --- | --- | --- |")
    for extent, n in CHAINS.items():
        for beta in 2, 18, 64:
            theory = {"group": "U2", "beta": beta, "lattice": (extent, extent)}
            for name, method in METHODS.items():
                show(theory, name, *method(theory, n))
    if args.paper:
        theory = {"group": "U2", "beta": 18, "lattice": (16, 16)}
        ensemble, seconds = timed(**theory, n=args.paper, seed=0, schedule=lgmodel.Schedule.paper())
        show(theory, "MAALA, the paper's schedule", measured(ensemble), f"{seconds / args.paper:.2g}")


if __name__ == "__main__":
    main()
