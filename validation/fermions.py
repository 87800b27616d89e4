"""What an independent configuration costs with two flavours of Wilson fermions, by plain HMC and with each guide.

The action is that of docs/guided-hmc.md. The cost is the time of a trajectory, taken in turns with the others,
times 2τ of the slowest loop. The set-up, a pilot run and thermalization, is timed apart.
"""

import argparse
import math
import time
from dataclasses import replace

import numpy as np

import lgmodel
from benchmarks.report import table
from lgkernels.chains import GROUPS, Batch, Chains
from lgmodel.analysis.results.measurements import evaluation_of
from lgmodel.analysis.statistics.autocorrelation import by_chain, error_of_mean, integrated_time
from lgmodel.ensembles.ensemble import stored_in
from lgmodel.sampling.methods import hmc
from lgmodel.sampling.pilot import guides
from lgmodel.theory.theory import checked_theory
from tests.test_docs import ROOT, examples

LOOPS, CHAINS, PARTS, ROUNDS = ["W1x1", "W2x2", "W3x3"], 4, 8, 6
# By extent, each chain's draws without a guide and with one.
DRAWS = {8: (400, 4000), 16: (150, 6400)}
NETWORKS = {"network": {}, "network of 4 layers": {"depth": 4, "hidden": 6}}


def two_tau(samples, chain):
    return 2 * integrated_time(samples, error_of_mean(samples, chain))


def slowest(results):
    """2τ, and its error from leaving out one part of every chain at a time."""
    series, chain, _ = evaluation_of(results).draws
    samples = max((series[name] for name in LOOPS), key=lambda each: two_tau(each, chain))
    part = np.concatenate([np.arange(len(each)) * PARTS // len(each) for each in by_chain(samples, chain)])
    others = [two_tau(samples[part != k], chain[part != k]) for k in range(PARTS)]
    return two_tau(samples, chain), np.std(others) * math.sqrt(PARTS - 1)


class Method:
    def __init__(self, theory, guide, draws, **options):
        ticks = [time.perf_counter()]
        options |= {"method": "hmc", "n": CHAINS, "seed": 1, "callback": lambda *_: ticks.append(time.perf_counter())}
        self.ensemble = lgmodel.sample(**theory, guide=guide, draws=draws, progress=False, **options)
        self.setup, self.results = ticks[-draws] - ticks[0], self.ensemble.measure(LOOPS)

        batch = Batch(group=GROUPS[theory["group"]], lattice=theory["lattice"], seed=2, size=CHAINS)
        physics = checked_theory(
            theory["group"], theory["beta"], batch.lattice, theory["action"], batch.dtype, batch.device
        )
        if guide is not None:
            family = guides.family_of(guide, None if guide == "wilson" else guide, physics, batch.device)
            guide = family.guide(stored_in(self.ensemble).settings.guide_couplings)
        self._trajectory = next(hmc.stages(physics, replace(self.ensemble.schedule, warmup=0), guide=guide)).update
        self._chains = Chains.blank(batch, physics.action)
        self._chains.load(self.ensemble.links[::draws].cpu())

    def seconds(self):
        """The time of one more trajectory of one chain. All methods draw the same shares of their longest ones."""
        start = time.perf_counter()
        self._trajectory(self._chains)
        return (time.perf_counter() - start) / CHAINS


def seconds_in_turns(methods):
    rounds = [[method.seconds() for method in methods] for _ in range(ROUNDS + 1)]
    return np.mean(rounds[1:], 0)


def rows(extent, action):
    theory = {"group": "SU2", "beta": 4, "lattice": (extent, extent), "action": action}
    plain_draws, draws = DRAWS[extent]
    guided, training = {"Wilson": Method(theory, "wilson", draws)}, {}
    for name, sizes in NETWORKS.items():
        start = time.perf_counter()
        model = lgmodel.train(**theory, **sizes, recipe=lgmodel.Recipe.guide(), seed=0, progress=False)
        training[name], guided[name] = f"{time.perf_counter() - start:.0f}", Method(theory, model, draws)
    # Plain HMC would take most of the time to thermalize, so it starts from the guided chains' last links.
    wilson = guided["Wilson"].ensemble
    fast = lgmodel.HMCSchedule.fast("SU2", stored_in(wilson).settings.stiffness, theory["lattice"])
    given = {"schedule": replace(fast, warmup=0, trajectories=1), "start": wilson.links[draws - 1 :: draws]}
    methods = {"none": (plain := Method(theory, None, plain_draws, **given))} | guided
    for (name, method), ms in zip(methods.items(), 1000 * seconds_in_turns(methods.values()), strict=True):
        tau, error = slowest(method.results)
        pairs = ((method.results[loop], plain.results[loop]) for loop in LOOPS)
        pull = max(abs(a.value - b.value) / math.hypot(a.error, b.error) for a, b in pairs)
        run = [f"{method.ensemble.acceptance:.0%}", f"{ms:.1f}", f"{tau:.1f} ± {error:.1f}"]
        others = ["", "", ""] if method is plain else [f"{pull:.1f}", f"{method.setup:.0f}", training.get(name, "")]
        yield [f"{extent}×{extent}", name, *run, f"{ms * tau:.1f} ± {ms * error:.1f}", *others]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extents", nargs="+", type=int, choices=DRAWS, default=list(DRAWS))
    exec(examples(ROOT / "docs" / "guided-hmc.md")[0], names := {})
    heading = ["lattice", "guide", "accepted", "ms a trajectory", "2τ", "ms a configuration", "largest pull"]
    lines = [row for extent in parser.parse_args().extents for row in rows(extent, names["two_flavours"])]
    print(table([*heading, "set-up, s", "training, s"], lines))


if __name__ == "__main__":
    main()
