"""How often a healthy run with the default schedule, start and observables gets a warning."""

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
    {"group": "SU2", "beta": 12, "lattice": "6x6x2", "n": 16},
    {"group": "U2", "beta": 10, "lattice": "4x4x4", "n": 16, "method": "hmc"},
    {"group": "SU2", "beta": 2.3, "lattice": "4x4x4x4", "n": 8, "method": "hmc"},
]


def warnings_of(run: dict, seed: int) -> list[str]:
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = lgmodel.sample(**run, seed=seed, progress=False).measure()
    return [*(str(each.message) for each in caught), *results.warnings]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=300, help="for each run")
    seeds, total = parser.parse_args().seeds, 0
    for run in RUNS:
        warned = {seed: found for seed in range(seeds) if (found := warnings_of(run, seed))}
        print(f"{len(warned)} of {seeds}: {run}", flush=True)
        for seed, found in warned.items():
            print(f"    seed {seed}: {found[0]}")
        total += len(warned)
    print(f"{total} of {seeds * len(RUNS)} runs got a warning")


if __name__ == "__main__":
    main()
