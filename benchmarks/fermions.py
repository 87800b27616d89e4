"""What an independent configuration costs with two flavours of Wilson fermions, by plain HMC and with each guide.

The action is that of docs/guided-hmc.md. The cost is the mean time of a trajectory
times 2τ of the slowest loop. The set-up, a pilot run and thermalization, is timed apart.
"""

import argparse
import math
import statistics
import time

import numpy as np

import lgmodel
from benchmarks.report import table
from lgmodel.analysis.autocorrelation import by_chain, error_of_mean
from tests.test_docs import ROOT, examples

LOOPS, CHAINS, PARTS = ["W1x1", "W2x2", "W3x3"], 4, 8
# By extent, each chain's draws without a guide and with one.
DRAWS = {8: (400, 4000), 16: (40, 2000)}
NETWORKS = {"network": {}, "network of 4 layers": {"depth": 4, "hidden": 6}}


def timed(function, **settings):
    start = time.perf_counter()
    return function(**settings, progress=False), time.perf_counter() - start


def two_tau(samples, chain):
    return len(samples) * error_of_mean(samples, chain) ** 2 / samples.var(ddof=1)


def slowest(results):
    """2τ, and its error from leaving out one part of every chain at a time."""
    samples = max((results._series[name] for name in LOOPS), key=lambda each: two_tau(each, results._chain))
    part = np.concatenate([np.arange(len(each)) * PARTS // len(each) for each in by_chain(samples, results._chain)])
    others = [two_tau(samples[part != k], results._chain[part != k]) for k in range(PARTS)]
    return two_tau(samples, results._chain), np.std(others) * math.sqrt(PARTS - 1)


class Method:
    def __init__(self, theory, guide, draws, start=None):
        self._settings, self._ticks = theory | {"guide": guide, "method": "hmc", "n": CHAINS, "seed": 1}, []
        if start is not None:
            fast = lgmodel.HMCSchedule.fast("SU2", start._stored.settings.stiffness, theory["lattice"])
            schedule = lgmodel.HMCSchedule(trajectories=1, steps=fast.steps, step_size=fast.step_size)
            self._settings |= {"schedule": schedule, "start": start.links[:: len(start) // CHAINS]}
        begin = time.perf_counter()
        self.ensemble = lgmodel.sample(**self._settings, draws=draws, callback=self._tick, progress=False)
        self.setup, self.results = self._ticks[-draws] - begin, self.ensemble.measure(LOOPS)
        self.seconds = statistics.fmean(np.diff(self._ticks[-draws:])) / CHAINS

    def _tick(self, *_):
        self._ticks.append(time.perf_counter())


def rows(extent, action):
    theory = {"group": "SU2", "beta": 4, "lattice": (extent, extent), "action": action}
    plain_draws, draws = DRAWS[extent]
    methods, training = {"Wilson": Method(theory, "wilson", draws)}, {}
    for name, sizes in NETWORKS.items():
        model, seconds = timed(lgmodel.train, **theory, **sizes, recipe=lgmodel.Recipe.guide(), seed=0)
        methods[name], training[name] = Method(theory, model, draws), f"{seconds:.0f}"
    plain = Method(theory, None, plain_draws, start=methods["Wilson"].ensemble)
    for name, method in ({"none": plain} | methods).items():
        (tau, error), ms = slowest(method.results), 1000 * method.seconds
        pairs = ((method.results[loop], plain.results[loop]) for loop in LOOPS)
        pull = max(abs(a.value - b.value) / math.hypot(a.error, b.error) for a, b in pairs)
        run = [f"{method.ensemble.acceptance:.0%}", f"{ms:.3g}", f"{tau:.1f} ± {error:.1f}"]
        others = ["", "", ""] if method is plain else [f"{pull:.1f}", f"{method.setup:.0f}", training.get(name, "")]
        yield [f"{extent}×{extent}", name, *run, f"{ms * tau:.3g} ± {ms * error:.2g}", *others]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extents", nargs="+", type=int, choices=DRAWS, default=list(DRAWS))
    exec(examples(ROOT / "docs" / "guided-hmc.md")[0], names := {})
    heading = ["lattice", "guide", "accepted", "ms a trajectory", "2τ", "ms a configuration", "largest pull"]
    lines = [row for extent in parser.parse_args().extents for row in rows(extent, names["two_flavours"])]
    print(table([*heading, "set-up, s", "training, s"], lines))


if __name__ == "__main__":
    main()
