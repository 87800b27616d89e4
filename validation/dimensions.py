"""Three and four dimensions: plaquettes against other codes', and MAALA's loops against HMC's.

Exits with status 1 unless every pull is under 4.
"""

import argparse
import math
import sys
import time

import lgmodel

LOOPS = "W1x1", "W1x2", "W2x2", "W2x3", "W3x3"

# Lattice, β, MAALA's chains, HMC's draws, and any known plaquette with its error. docs/validation.md has the sources.
POINTS = {
    "SU2": [
        ("8x8x8", 6.0, 1024, 128, (0.824844, 31e-6)),
        ("4x4x4x4", 2.3, 1024, 128, (0.60942, 14e-5)),
        ("6x6x12", 10.0, 512, 64, None),
        ("8x8x8x8", 2.5, 256, 32, None),
    ],
    "SU3": [("4x4x4x4", 5.7, 256, 128, (0.55981, 41e-5))],
    "U1": [],
}
# Lattice, β, chains, draws and the plaquette.
FOR_HMC_ALONE = {
    "SU2": [("14x14x14x16", 2.3714, 2, 100, (0.6226998, 36e-7))],
    "SU3": [
        ("4x4x4x4", 6.0, 32, 100, (0.59662, 26e-5)),
        ("8x8x8x8", 6.0, 4, 150, (0.59426, 17e-5)),
        ("16x16x16x16", 6.0, 1, 100, (0.593678, 24e-6)),
    ],
    "U1": [("8x8x8x8", 0.9, 16, 200, (0.46944, 28e-5)), ("8x8x8x8", 2.0, 16, 200, (0.86479, 5e-5))],
}


def measured(group, lattice, beta, **options):
    start = time.perf_counter()
    ensemble = lgmodel.sample(group=group, beta=beta, lattice=lattice, progress=False, **options)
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


def pulls_of(group):
    for lattice, beta, n, draws, known in POINTS[group]:
        maala = measured(group, lattice, beta, n=n, seed=0, method="maala")
        hmc = measured(group, lattice, beta, n=32, draws=draws, thin=2, seed=1, method="hmc")
        if known:
            yield from (pull("MAALA - known", maala["W1x1"], *known), pull("HMC - known", hmc["W1x1"], *known))
        yield from (pull(f"MAALA - HMC, {name}", maala[name], hmc[name].value, hmc[name].error) for name in LOOPS)
    for lattice, beta, n, draws, known in FOR_HMC_ALONE[group]:
        hmc = measured(group, lattice, beta, n=n, draws=draws, thin=4, seed=2, method="hmc")
        yield pull("HMC - known", hmc["W1x1"], *known)


def heatbath_pulls_of(group):
    known_points = [(lattice, beta, 32, draws, known) for lattice, beta, _, draws, known in POINTS[group] if known]
    for lattice, beta, n, draws, known in known_points + FOR_HMC_ALONE[group]:
        heatbath = measured(group, lattice, beta, n=n, draws=2 * draws, thin=2, seed=3, method="heatbath")
        yield pull("heatbath - known", heatbath["W1x1"], *known)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--heatbath", action="store_true", help="compare that method with the known plaquettes")
    parser.add_argument("--groups", nargs="+", choices=POINTS, default=list(POINTS))
    args = parser.parse_args()
    pulls = heatbath_pulls_of if args.heatbath else pulls_of
    return int(max(abs(each) for group in args.groups for each in pulls(group)) >= 4)


if __name__ == "__main__":
    sys.exit(main())
