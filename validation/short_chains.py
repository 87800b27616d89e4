"""How often a short default run misses the true mean by over three of its errors, which should be 1% of the time.

The short runs are pieces of 64 long chains, whose mean stands for the true one.
"""

import itertools
import math

import numpy as np

import lgmodel

THEORIES = [
    {"group": "SU2", "beta": 3.4, "lattice": "32x32x2"},
    {"group": "SU2", "beta": 1.88, "lattice": "8x8x8x2"},
    {"group": "SU2", "beta": 2.4, "lattice": "4x4x4x4", "method": "hmc"},
    {"group": "SU2", "beta": 2, "lattice": "4x4x4x4"},
    {"group": "SU3", "beta": 5.7, "lattice": "4x4x4x4"},
    {"group": "U1", "beta": 0.98, "lattice": "4x4x4x4"},
    {"group": "U1", "beta": 2, "lattice": "8x8x8"},
]
NAMES = ["W1x1", "W2x2", "abs_polyakov"]
CHAINS, DRAWS, MOST_PIECES = 64, 800, 256
# Chains and draws of a short run.
SHAPES = [(1, 5), (1, 20), (1, 50), (1, 200), (2, 10), (2, 50), (4, 10), (8, 10)]


def pulls_of(ensemble: lgmodel.Ensemble, means: np.ndarray, n: int, draws: int) -> np.ndarray:
    """`[pieces, observables]`, without the pieces that are given no error."""
    corners = itertools.product(range(0, DRAWS - draws + 1, max(draws, 25)), range(0, CHAINS, n))
    pulls = []
    for draw, chain in itertools.islice(corners, MOST_PIECES):
        results = ensemble[chain : chain + n, draw : draw + draws].measure(NAMES)
        values, errors = np.array([(results[name].value, results[name].error) for name in NAMES]).T
        if not math.isnan(errors[0]):
            pulls.append((values - means) / errors)
    return np.reshape(pulls, (-1, len(NAMES)))


def main() -> None:
    print("misses in %, as chains × draws:", *(f"{n}×{draws}" for n, draws in SHAPES))
    missed = []
    for seed, theory in enumerate(THEORIES):
        ensemble = lgmodel.sample(**theory, n=CHAINS, draws=DRAWS, seed=seed, progress=False)
        means = np.array([estimate.value for estimate in ensemble.measure(NAMES).values()])
        misses = [abs(pulls_of(ensemble, means, *shape)) > 3 for shape in SHAPES]
        for k, name in enumerate(NAMES):
            shares = (f"{100 * each[:, k].mean():4.1f}" if len(each) else "   -" for each in misses)
            print(*shares, name, *theory.values(), flush=True)
        missed += misses
    print(f"{np.concatenate(missed).mean():.2%} of {np.concatenate(missed).size:,} estimates")


if __name__ == "__main__":
    main()
