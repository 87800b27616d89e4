"""How often a healthy run with the default schedule, start and observables is refused or warned of.

A pilot run is the same for every seed, so the second list has many theories with a few seeds each.
"""

import argparse
import warnings

import lgmodel

RUNS = [
    {"group": "U2", "beta": 18, "lattice": "16x16", "n": 32},
    {"group": "U2", "beta": 6, "lattice": "8x8", "n": 128},
    {"group": "SU2", "beta": 6, "lattice": "8x8", "n": 2},
    {"group": "U2", "beta": 2, "lattice": "8x8", "n": 5},
    {"group": "U2", "beta": 40, "lattice": "8x8", "n": 256, "method": "hmc"},
    {"group": "U2", "beta": 6, "lattice": "8x8", "n": 4, "draws": 250, "method": "hmc"},
]

# By group and dimension, from strong to weak coupling. None is near a first-order transition, or has frozen flux.
BETAS = {
    "U1": {2: (1, 4), 3: (0.5, 1.5, 3, 8), 4: (0.5, 0.9, 1.2, 3)},
    "SU2": {2: (2, 10), 3: (2, 5, 10, 20), 4: (1.5, 2.3, 2.6, 4)},
    "U2": {2: (3, 12), 3: (2, 4, 20, 40), 4: (1.5, 2.7, 4, 10)},
    "SU3": {2: (5, 20), 3: (5, 12, 25, 50), 4: (4, 5.7, 6.2, 9)},
    "U3": {2: (6, 20), 3: (4, 8, 50, 100), 4: (3, 5.5, 8.5, 20)},
}
LATTICES = {2: ("6x6", "8x12"), 3: ("4x4x4", "6x6x8"), 4: ("4x4x4x4", "3x4x4x6")}
SIZES = [{"n": 32}, {"n": 3}, {"n": 2, "draws": 40}]
PILOTED = [
    {"group": group, "beta": beta, "lattice": lattice} | ({"action": "symanzik", "method": "hmc"} if dims == 2 else {})
    for group, by_dims in BETAS.items()
    for dims, betas in by_dims.items()
    for beta in betas
    for lattice in LATTICES[dims]
]


def warnings_of(run: dict, seed: int) -> list[str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            results = lgmodel.sample(**run, seed=seed, progress=False).measure()
        except ValueError as error:
            return [f"refused: {error}"]
    return [*(str(each.message) for each in caught), *results.warnings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=100, help="for each run of the first list")
    seeds, total = parser.parse_args().seeds, 0
    for run in RUNS:
        warned = {seed: found for seed in range(seeds) if (found := warnings_of(run, seed))}
        print(f"{len(warned)} of {seeds}: {run}", flush=True)
        for seed, found in warned.items():
            print(f"    seed {seed}: {found[0]}")
        total += len(warned)
    print(f"{total} of {seeds * len(RUNS)} runs without a pilot got a warning")
    runs = [theory | size for theory in PILOTED for size in SIZES]
    warned = {seed: found for seed, run in enumerate(runs) if (found := warnings_of(run, seed))}
    for seed, found in warned.items():
        print(f"    {runs[seed]}: {found[0]}")
    print(f"{len(warned)} of {len(runs)} runs with a pilot were refused or got a warning")


if __name__ == "__main__":
    main()
