"""SU(2) in three and four dimensions: plaquettes against other codes', and MAALA's loops against HMC's.

Exits with status 1 unless every pull is under 4.
"""

import math
import sys
import time

import lgmodel

LOOPS = "W1x1", "W1x2", "W2x2", "W2x3", "W3x3"

# Lattice, β, chains, and any known plaquette with its error. These are from runs of C. Bonati's yang-mills.
POINTS = [
    ("8x8x8", 6.0, 1024, (0.824844, 31e-6)),
    ("4x4x4x4", 2.3, 1024, (0.60942, 14e-5)),
    ("6x6x12", 10.0, 512, None),
    ("8x8x8x8", 2.5, 256, None),
]
# As quoted from A. Athenodorou and M. Teper, JHEP 12 (2021) 082.
PUBLISHED = "14x14x14x16", 2.3714, (0.6226998, 36e-7)


def measured(lattice, beta, **options):
    start = time.perf_counter()
    ensemble = lgmodel.sample(group="SU2", beta=beta, lattice=lattice, progress=False, **options)
    seconds, results = time.perf_counter() - start, ensemble.measure(LOOPS)
    plaquette = results["W1x1"]
    print(f"{ensemble}: {seconds:.0f} s, plaquette {plaquette.value:.6f} ± {plaquette.error:.6f}", flush=True)
    for warning in results.warnings:
        print(f"    {warning}")
    return results


def pull(name, estimate, value, error):
    result = (estimate.value - value) / math.hypot(estimate.error, error)
    print(f"    {name}: {result:+.1f}σ", flush=True)
    return result


def main():
    pulls = []
    for lattice, beta, n, known in POINTS:
        maala = measured(lattice, beta, n=n, seed=0)
        hmc = measured(lattice, beta, n=32, draws=n // 8, thin=2, seed=1, method="hmc")
        if known:
            pulls += [pull("MAALA - known", maala["W1x1"], *known), pull("HMC - known", hmc["W1x1"], *known)]
        pulls += [pull(f"MAALA - HMC, {name}", maala[name], hmc[name].value, hmc[name].error) for name in LOOPS]
    lattice, beta, known = PUBLISHED
    pulls.append(
        pull("HMC - published", measured(lattice, beta, n=2, draws=100, thin=4, seed=2, method="hmc")["W1x1"], *known)
    )
    return int(max(map(abs, pulls)) >= 4)


if __name__ == "__main__":
    sys.exit(main())
