"""Default runs at hard points, against long chains: on the plaquette, the largest loop and |Polyakov loop|."""

import argparse
import math
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from multiprocessing import get_context

import numpy as np
import torch

import lgkernels as lg
import lgmodel

SQUARE = [(0, 1), (1, 1), (0, -1), (1, -1)]
REFERENCE_CHAINS, REFERENCE_DRAWS = 4, 500


def with_adjoint(links: torch.Tensor, beta: float) -> torch.Tensor:
    traces = lg.trace(lg.plaquettes(links)).flatten(1) / links.shape[-1]
    return beta * (1 - traces.real + 0.3 * (1 - traces.abs() ** 2)).sum(1, dtype=torch.float64)


ACTIONS = {
    "two minima": lg.LoopAction([(SQUARE, (5, -2))]),
    "adjoint": lg.LoopAction([(SQUARE, (1.6, -0.3))]),
    "a function": with_adjoint,
}

# The group, β, the lattice, the action and the method, and why it is hard.
POINTS = [
    ("SU2", 12, "16x16", "two minima", "hmc", "a second minimum"),
    ("U1", 5, "12x12", "two minima", "hmc", "a second minimum"),
    ("U2", 18, "16x16", "symanzik", None, "a slow charge"),
    ("U1", 8, "48x4", "symanzik", "hmc", "thin"),
    ("SU3", 3, "12x12", "dbw2", "heatbath", "stiff"),
    ("U3", 30, "8x8", "iwasaki", "heatbath", "a slow charge"),
    ("U2", 8, "8x8", "a function", None, "no force"),
    ("SU2", 3.33, "64x64x2", "wilson", None, "critical"),
    ("SU2", 3.5, "32x32x2", "wilson", None, "critical"),
    ("SU2", 3.4, "16x16x2", "wilson", "hmc", "critical"),
    ("SU2", 3.4, "16x16x2", "wilson", "maala", "critical"),
    ("SU2", 6.5, "24x24x4", "wilson", None, "critical"),
    ("SU2", 5, "64x64x2", "wilson", None, "domains"),
    ("SU2", 20, "16x16x16", "wilson", None, "fine"),
    ("SU3", 8.15, "24x24x2", "wilson", None, "critical"),
    ("SU3", 12, "32x32x2", "wilson", None, "domains"),
    ("SU3", 30, "10x10x10", "symanzik", None, "fine"),
    ("U1", 4, "16x16x2", "wilson", None, "flux"),
    ("U1", 2, "32x32x4", "wilson", None, "flux and vortices"),
    ("U1", 2.2, "16x16x16", "wilson", None, "rare monopoles"),
    ("U2", 6, "12x12x12", "wilson", None, "rare monopoles"),
    ("U2", 40, "8x8x8", "wilson", None, "trapped flux"),
    ("U2", 12, "16x16x2", "wilson", None, "frozen flux"),
    ("U3", 60, "6x6x6", "wilson", None, "trapped flux"),
    ("SU2", 2.3, "8x8x8x4", "wilson", None, "critical"),
    ("SU2", 3, "8x8x8x8", "wilson", None, "fine"),
    ("SU2", 0.7, "6x6x6x6", "dbw2", None, "a frozen charge"),
    ("SU2", 1.6, "4x4x4x4", "adjoint", None, "a crossover"),
    ("SU3", 5.69, "8x8x8x4", "wilson", None, "weakly of first order"),
    ("SU3", 5.3, "8x8x8x2", "wilson", None, "domains"),
    ("SU3", 6.4, "8x8x8x8", "wilson", None, "fine"),
    ("SU3", 2.6, "4x4x4x4", "iwasaki", None, "a frozen charge"),
    ("U1", 1.0, "6x6x6x6", "wilson", None, "weakly of first order"),
    ("U1", 1.05, "8x8x8x8", "wilson", None, "trapped flux"),
    ("U1", 1.5, "12x12x2x2", "wilson", None, "flux"),
    ("U2", 2.9, "6x6x6x6", "wilson", None, "near first order"),
    ("U2", 3.3, "6x6x6x6", "wilson", None, "first order"),
    ("U2", 3.7, "6x6x6x6", "wilson", None, "near first order"),
    ("U2", 20, "4x4x4x4", "wilson", "hmc", "trapped flux"),
    ("U3", 6.9, "4x4x4x4", "wilson", None, "first order"),
    ("U3", 10, "4x4x4x4", "wilson", None, "trapped flux"),
]


def length_of(schedule: object) -> int:
    if isinstance(schedule, lgmodel.Schedule):
        return round(schedule.levels * schedule.metropolis_fraction)
    return getattr(schedule, "sweeps", None) or schedule.trajectories


def reference(theory: dict, length: int, seed: int) -> lgmodel.Ensemble:
    """From an ordered start, with no pilot run. It thermalizes 4 times as long as the default, and runs 20 times."""
    run = {"n": REFERENCE_CHAINS, "draws": REFERENCE_DRAWS, "thin": max(4, 20 * length // REFERENCE_DRAWS)}
    run |= {"seed": seed, "start": "ordered", "progress": False}
    if isinstance(theory["action"], str):
        return lgmodel.sample(**theory, **run, schedule=lgmodel.HeatbathSchedule(sweeps=max(500, 4 * length)))
    # The curvature of these actions is at most 5β.
    fast = lgmodel.HMCSchedule.fast(theory["group"], 5 * theory["beta"], theory["lattice"])
    return lgmodel.sample(**theory, **run, schedule=replace(fast, trajectories=max(500, 4 * length)))


def compare(number: int, seed: int) -> tuple[str, list[float]]:
    """A row of the table, and its pulls."""
    torch.set_num_threads(1)
    group, beta, lattice, action, method, why = POINTS[number]
    theory = {"group": group, "beta": beta, "lattice": lattice, "action": ACTIONS.get(action, action)}
    extents, began = sorted(map(int, lattice.split("x"))), time.perf_counter()
    side, n = min(extents[-2] // 2, 6), 256 if math.prod(extents) <= 1024 else 64
    names, row = ["W1x1", f"W{side}x{side}", "abs_polyakov"], f"| {group} | {beta:g} | {lattice} | {action} | {why} |"
    try:
        ensemble = lgmodel.sample(**theory, method=method, n=n, seed=seed + 2 * number, progress=False)
    except ValueError as error:
        return f"{row} refused: {error} |", []
    seconds, length = time.perf_counter() - began, length_of(ensemble.schedule)
    ours, long = ensemble.measure(names), reference(theory, length, seed + 2 * number + 1).measure(names)
    pulls = [(ours[x].value - long[x].value) / math.hypot(ours[x].error, long[x].error) for x in names]
    cells = [ensemble.method, length, n, f"{seconds:.0f}", ", ".join(f"{pull:+.1f}" for pull in pulls)]
    return f"{row} {' | '.join(map(str, cells))} | {' '.join(ours.warnings)}", pulls


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--points", type=int, nargs="+", default=range(len(POINTS)), help="by number (default: all)")
    parser.add_argument("--seed", type=int, default=0)
    args, pulls = parser.parse_args(), []
    print("| group | β | lattice | action | what is hard | method | length | n | seconds | pulls |")
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for row, found in pool.map(partial(compare, seed=args.seed), args.points):
            print(row, flush=True)
            pulls += found
    print(f"{len(pulls)} pulls: rms {math.sqrt(np.mean(np.square(pulls))):.2f}, largest {np.abs(pulls).max():.1f}")


if __name__ == "__main__":
    main()
