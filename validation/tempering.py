"""Tempering of SU(3) in four dimensions: its swaps beside another code's, and the cost of an independent charge."""

import argparse
import time
import warnings
from typing import Any

import numpy as np
import torch

import lgmodel
from lgkernels.chains import Batch, default_device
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
    """The DBW2 action, with the defect or without. The time is that of the updates after the first draw."""
    clock: dict[int, float] = {}
    run: dict[str, Any] = {"n": args.n, "draws": args.updates // args.thin, "thin": args.thin, "seed": args.seed}
    ensemble = lgmodel.sample(
        group="SU3",
        beta=args.beta,
        lattice=(args.extent,) * 4,
        action="dbw2",
        defect=args.defect,
        schedule=lgmodel.HeatbathSchedule(sweeps=args.warmup, overrelaxations=args.overrelaxations),
        start="ordered" if args.defect else "hot",
        batch_size=args.n,
        device=args.device,
        callback=lambda step, t, links: clock.update({step: time.perf_counter()}),
        **run,
    )
    per_draw = (clock[max(clock)] - clock[args.warmup]) / (len(ensemble) - args.n)
    flow = ensemble.measure_flow(args.time, 0.1, t0_level=args.level, device=args.device)
    print(ensemble, ensemble.ladder, flow, sep="\n")
    assert flow.charge is not None
    charges = np.asarray(flow.charge)[:, -1].round().reshape(args.n, -1)
    print("charges:", dict(zip(*(each.tolist() for each in np.unique(charges, return_counts=True)), strict=True)))
    print(f"{np.count_nonzero(np.diff(charges)):,} changes in {per_draw * (len(ensemble) - args.n):,.0f} s")
    for name, values in ("Q", charges), ("Q²", charges**2):
        found = mean_estimate(values.ravel(), None, ensemble.chain.numpy())
        cost = 2 * found.tau_int * per_draw
        print(f"{name} = {found.value:.3f} ± {found.error:.3f}, τ = {found.tau_int:.1f} draws, {cost:.2f} s for each")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["swaps", "charge"])
    parser.add_argument("-n", type=int, default=1, help="the number of chains")
    parser.add_argument("--updates", type=int, default=2000)
    parser.add_argument("--warmup", type=int, default=200)
    parser.add_argument("--thin", type=int, default=4)
    parser.add_argument("--overrelaxations", type=int, default=1)
    parser.add_argument("--beta", type=float, default=0.97)
    parser.add_argument("--extent", type=int, default=10)
    parser.add_argument("--defect", type=int)
    parser.add_argument("--time", type=float, default=3.5, help="of the flow")
    parser.add_argument("--level", type=float, help="of t²⟨E⟩ at t₀")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--device", type=torch.device, default=default_device())
    args = parser.parse_args()
    # The table repeats them.
    warnings.simplefilter("ignore", RuntimeWarning)
    {"swaps": swaps, "charge": charge}[args.study](args)


if __name__ == "__main__":
    main()
