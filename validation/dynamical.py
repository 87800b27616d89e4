"""Default runs with two dynamical flavours, beside other codes' values."""

import argparse
import math
import time

import lgkernels as lg
import lgmodel
from benchmarks.report import table
from lgmodel.support.checks import lattice_name

# The theory, the chains and their draws, the observable, and the published value with its error and its source.
CASES = [
    ("SU3", (4,) * 4, 1.0, 0.1, 0.0, 8, 500, "W1x1", 0.060765, 0.000028, "openQCD"),
    ("SU3", (4,) * 4, 5.6, 0.138, 1.76, 8, 200, "W1x1", 0.5905, 0.0003, "tmLQCD"),
    ("SU3", (8,) * 4, 5.6, 0.153, 0.0, 2, 500, "W1x1", 0.5661, 0.0005, "openQCD"),
    ("U1", (16, 16), 2.0, 0.276, 0.0, 32, 400, "chi_top", 0.003875, 0.000004, "Albergo et al."),
]


def row(group, lattice, beta, kappa, csw, n, draws, name, value, error, source):
    action, start = lg.LoopAction.wilson() + lg.TwoFlavours(kappa, csw), time.perf_counter()
    ensemble = lgmodel.sample(group=group, beta=beta, lattice=lattice, action=action, n=n, draws=draws, seed=1)
    seconds, found = time.perf_counter() - start, ensemble.measure(name)[name]
    pull = (found.value - value) / math.hypot(found.error, error)
    theory = [group, lattice_name(lattice), f"{beta:g}", f"{kappa:g}", f"{csw:g}", name]
    values = [f"{found.value:.6f} ± {found.error:.6f}", f"{value:g} ± {error:f}".rstrip("0"), source, f"{pull:+.1f}"]
    return [*theory, *values, f"{ensemble.acceptance:.0%}", f"{seconds:.0f}"]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", type=int, choices=range(len(CASES)), default=range(len(CASES)))
    heading = ["group", "lattice", "β", "κ", "c_sw", "", "here", "there", "source", "pull", "accepted", "seconds"]
    print(table(heading, [row(*CASES[k]) for k in parser.parse_args().cases]))


if __name__ == "__main__":
    main()
