"""Sample the whole validation grid with the default schedule, and compare with the exact values.

Exits with status 1 unless every pull is under 4 and their rms lies between 0.7 and 1.3.
"""

import argparse
import math
import sys
import time

import lgmodel

NAMES = "W1x1", "W2x2", "W3x3", "W4x4", "chi_top"
BETAS = 0.5, 2, 6, 10, 18, 32, 64
POINTS = [(lattice, beta, 4096) for lattice in ("4x4", "7x13", "16x16") for beta in BETAS]
POINTS += [("64x64", beta, 256) for beta in (2, 18, 64)]
# What multiplies β for about the same plaquette as at N = 2, and what divides the number of configurations.
SCALES = {"U2": (1, 1), "SU2": (1, 1), "U1": (0.25, 1), "SU3": (2.25, 8), "U3": (2.25, 8)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--method", default="maala")
    parser.add_argument("--seed", type=int, default=0, help="of the first point; the others count on from it")
    parser.add_argument("--groups", nargs="+", choices=SCALES, default=list(SCALES))
    args = parser.parse_args()

    print(f"{'':18}{'accepted':>9}{'seconds':>9}" + "".join(f"{name:>9}" for name in NAMES))
    pulls = []
    grid = [(group, *point) for point in POINTS for group in args.groups]
    for seed, (group, lattice, beta, n) in enumerate(grid, args.seed):
        beta, n = beta * SCALES[group][0], n // SCALES[group][1]
        start = time.perf_counter()
        ensemble = lgmodel.sample(
            group=group, beta=beta, lattice=lattice, n=n, seed=seed, method=args.method, progress=False
        )
        row = [estimate.pull for estimate in ensemble.measure().values()]
        label = f"{group:4}{lattice:6}β={beta:<6g}{ensemble.acceptance or 1:9.0%}{time.perf_counter() - start:9.1f}"
        print(label + "".join(f"{pull:+9.1f}" for pull in row), flush=True)
        pulls += row

    largest, rms = max(map(abs, pulls)), math.sqrt(sum(pull**2 for pull in pulls) / len(pulls))
    print(f"{len(pulls)} pulls: largest {largest:.2f}, rms {rms:.2f}, mean {sum(pulls) / len(pulls):+.2f}")
    return 0 if largest < 4 and 0.7 < rms < 1.3 else 1


if __name__ == "__main__":
    sys.exit(main())
