"""Tempering of SU(3) in four dimensions: its swaps beside another code's, and the cost of an independent charge."""

import argparse
import time
import warnings

import numpy as np
import torch

import lgmodel
from lgkernels.chains import Batch, default_device
from lgmodel.analysis.statistics.autocorrelation import error_of_mean
from lgmodel.analysis.statistics.estimates import mean_estimate
from lgmodel.sampling import starts
from lgmodel.sampling.tempering import Replicas
from lgmodel.theory.theory import checked_theory


def swaps(args: argparse.Namespace) -> None:
    """The Wilson action on 8⁴ at β = 6, with a defect of side 2 and 8 evenly spaced replicas."""
    theory = checked_theory("SU3", 6.0, (8,) * 4, None, torch.complex64, args.device)
    batch = Batch(group=theory.group, lattice=theory.lattice, seed=args.seed, size=args.n, device=args.device)
    replicas = Replicas.on_ladder(batch, theory, 2, np.linspace(0, 1, 8).tolist())
    starts.begin(replicas, "ordered", 8)
    rates, works = [], []
    for update in range(-100, args.updates):
        replicas.heatbath(theory.beta, 4)
        replicas.forget_swaps()
        work = replicas.swap()
        if update >= 0:
            rates.append(replicas.swap_rates.mean(1))
            works.append(work.mean(1))
    for name, values in ("swap rate", rates), ("mean work", works):
        samples = torch.stack(values, 1).flatten().numpy(force=True)
        estimate = mean_estimate(samples, None, np.arange(args.n).repeat(args.updates))
        print(f"{name}: {estimate.value:.4f} ± {estimate.error:.4f}")


def charge(args: argparse.Namespace) -> None:
    """The DBW2 action, with the defect or without, from an ordered start."""
    clock: list[float] = []
    ensemble = lgmodel.sample(
        group="SU3",
        beta=args.beta,
        lattice=(args.extent,) * 4,
        action="dbw2",
        defect=args.defect,
        schedule=lgmodel.HeatbathSchedule(sweeps=args.warmup, overrelaxations=1),
        start="ordered",
        n=args.n,
        batch_size=args.n,
        draws=args.updates // args.thin,
        thin=args.thin,
        seed=args.seed,
        device=args.device,
        out=args.out,
        callback=lambda step, t, links: clock.append(time.perf_counter()),
    )
    # Over ten updates, since the host may run ahead of a GPU.
    per_update = np.median(np.diff(clock[::10])) / 10 / args.n
    print(f"{ensemble}\n{1000 * per_update:.3g} ms for an update of a chain")
    flow = ensemble.measure_flow(args.time, 0.125, t0_level=args.level, device=args.device)
    print(flow)
    _, _, charges, chain, _, descent = flow._evaluation.histories
    assert charges is not None
    charges = charges[:, -1].round().astype(int)
    print("charges:", dict(zip(*(each.tolist() for each in np.unique(charges, return_counts=True)), strict=True)))
    # Swaps change a chain's charge even if no replica's does.
    in_order, history = descent.by_replica(charges, chain) if descent else (charges, chain)
    changes = np.count_nonzero(np.diff(in_order)[np.diff(history) == 0])
    print(f"{changes} changes in {args.n * args.updates:,} updates")
    # Chains that stay near their common start agree with each other, which would pass for a small error.
    if changes < 10:
        print("too few for a mean or a cost")
        return
    for name, values in ("Q", charges), ("Q²", charges**2):
        error = error_of_mean(values, chain) * (descent.widening(values, chain) if descent else 1)
        updates = args.n * args.updates * error**2 / values.var()
        cost = f"{updates:.0f} updates or {updates * per_update:.3g} s"
        print(f"⟨{name}⟩ = {values.mean():.3f} ± {error:.3f}, and an independent one takes {cost}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["swaps", "charge"])
    parser.add_argument("-n", type=int, default=1, help="the number of chains")
    parser.add_argument("--updates", type=int, default=2000)
    parser.add_argument("--warmup", type=int, default=800)
    parser.add_argument("--thin", type=int, default=10)
    parser.add_argument("--beta", type=float, default=1.04)
    parser.add_argument("--extent", type=int, default=10)
    parser.add_argument("--defect", type=int)
    parser.add_argument("--time", type=float, default=2.25, help="of the flow")
    parser.add_argument("--level", type=float, default=0.15, help="of t²⟨E⟩, where χ_top is taken")
    parser.add_argument("--out", help="a file for the ensemble, from which a stopped run goes on")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", type=torch.device, default=default_device())
    args = parser.parse_args()
    # The table repeats them.
    warnings.simplefilter("ignore", RuntimeWarning)
    {"swaps": swaps, "charge": charge}[args.study](args)


if __name__ == "__main__":
    main()
