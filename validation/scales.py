"""t₀ and ⟨Q²⟩ of SU(3) at β=5.96 on 12⁴, against M. Cè et al., arXiv:1506.06052.

Exits with status 1 unless both pulls are under 4.
"""

import argparse
import math
import sys

import lgmodel

LATTICE = (12,) * 4
PUBLISHED = {"t0": (2.7984, 0.0009), "Q^2": (1.617, 0.006)}


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100, help="from each of four chains")
    parser.add_argument("--out", default=".validation/scales.h5", help="the ensemble, of 24 MB for each draw")
    args = parser.parse_args()

    run = {"n": 4, "draws": args.draws, "thin": 40, "seed": 0, "out": args.out}
    ensemble = lgmodel.sample(group="SU3", beta=5.96, lattice=LATTICE, method="heatbath", **run)
    print(ensemble, flow := ensemble.measure_flow(time=3.2, step=0.1), sep="\n")
    pulls = []
    for name, estimate, factor in ("t0", flow.t0, 1), ("Q^2", flow.chi_top, math.prod(LATTICE)):
        (known, known_error), value, error = PUBLISHED[name], factor * estimate.value, factor * estimate.error
        pulls.append((value - known) / math.hypot(error, known_error))
        print(f"{name} = {value:.4f} ± {error:.4f}, published {known} ± {known_error}: {pulls[-1]:+.1f}σ")
    return int(max(map(abs, pulls)) >= 4)


if __name__ == "__main__":
    sys.exit(main())
