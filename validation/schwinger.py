"""What an independent configuration of the two-flavour Schwinger model costs by each method, and its bias in χ_top.

A Markov chain pays for 2τ updates, where τ is the longest autocorrelation time of the loops and Q². MAALA pays for a
whole chain: its annealing, and the fewest exact trajectories after which a trial run shows no bias, which are doubled
while the larger measured run still shows one. The ensembles and the models stay in a folder,
so a second call only takes the times anew.
"""

import argparse
import json
import math
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import torch

import lgkernels as lg
import lgmodel
from benchmarks.report import table
from lgkernels.chains import GROUPS, ActionForce, Batch
from lgmodel.ensembles.ensemble import stored_in
from lgmodel.models.diffusion import noise_scale
from lgmodel.models.score import RescaledScore
from lgmodel.sampling.methods import maala
from lgmodel.sampling.pilot import guides
from lgmodel.theory.theory import checked_theory

KAPPAS = {2: 0.276, 6: 0.25}
CHAINS, TIMED_UPDATES = 16, 16
# By extent: each Markov chain's draws, and the chains of MAALA's trial run and of its measured one.
DRAWS, TRIAL_CHAINS, MAALA_CHAINS = {16: 600, 32: 200}, {16: 256, 32: 64}, {16: 1024, 32: 192}
MOST_TRAJECTORIES = 32
OBSERVABLES = {"W1x1": "W1x1", "W2x2": "W2x2", "W4x4": "W4x4"} | {
    "Q²": lambda links: lg.topological_charge(links).double() ** 2
}


class Study:
    def __init__(self, extent, beta, folder):
        action = lg.LoopAction.wilson() + lg.TwoFlavours(KAPPAS[beta])
        self.theory = {"group": "U1", "beta": beta, "lattice": (extent, extent), "action": action}
        self.extent, self.beta, self.folder = extent, beta, folder
        self.winding = self.kept("winding", n=CHAINS, draws=DRAWS[extent], seed=1)
        self.reference = self.winding.measure(OBSERVABLES)

    def sample(self, **settings):
        return lgmodel.sample(**self.theory, **settings, progress=False)

    def kept(self, name, **settings):
        return self.sample(**settings, out=self.folder / f"{self.extent}-{self.beta}-{name}.h5")

    def model(self, name, recipe, **options):
        """A model from the configurations of 16×16 at this β, and the seconds that its training took."""
        if not (path := self.folder / f"{self.beta}-{name}.safetensors").exists():
            small = self if self.extent == 16 else Study(16, self.beta, self.folder)
            start, data = time.process_time(), small.winding[:, ::5]
            lgmodel.train(**small.theory, data=data, recipe=recipe, seed=0, progress=False, **options).save(path)
            path.with_suffix(".json").write_text(json.dumps(time.process_time() - start))
        return lgmodel.load_model(path), json.loads(path.with_suffix(".json").read_text())

    def markov(self, ensemble, **settings):
        """The acceptance, the seconds of an update, the updates for a configuration, and the results."""
        ticks, schedule = [], replace(ensemble.schedule, warmup=0, trajectories=1 + TIMED_UPDATES)
        settings |= {"callback": lambda *_: ticks.append(time.perf_counter()), "batch_size": CHAINS}
        self.sample(n=CHAINS, seed=0, start=ensemble, schedule=schedule, **settings)
        results, charges = ensemble.measure(OBSERVABLES), lg.topological_charge(ensemble.links).view(CHAINS, -1)
        is_frozen = charges.diff().count_nonzero() < 2 * CHAINS
        updates = math.inf if is_frozen else 2 * max(each.tau_int for each in results.values())
        return ensemble.acceptance, (ticks[-1] - ticks[0]) / TIMED_UPDATES / CHAINS, updates, results

    def plain(self):
        schedule = replace(self.winding.schedule, winding=False)
        return self.markov(
            self.kept("plain", n=CHAINS, draws=DRAWS[self.extent], seed=2, schedule=schedule, start="hot")
        )

    def guided(self, name, guide):
        """The guide's own pilot run sets the trajectories. The chains start in equilibrium, which spares the other."""
        theory = checked_theory(*self.theory.values(), torch.complex64, device := torch.device("cpu"))
        family = guides.family_of(guide, None if guide == "wilson" else guide, theory, device)
        schedule, _ = guides.fitted(
            family, theory, None, Batch(group=GROUPS["U1"], lattice=theory.lattice, seed=0, size=1)
        )
        settings = {"start": self.winding, "guide": guide, "schedule": replace(schedule, warmup=0, trajectories=1)}
        ensemble = self.kept(name, n=CHAINS, draws=2 * DRAWS[self.extent], seed=3, **settings)
        return self.markov(ensemble, guide=guide), stored_in(ensemble).settings.guide_couplings

    def maala(self, name, model, coupling=None):
        """With a `coupling`, the Wilson force at that one takes the network's place."""

        def annealed_force(score, t):
            # To leading order, the forward process damps a plaquette's weight like this.
            return ActionForce(coupling * math.exp(-2 * noise_scale(torch.tensor(t)).item() ** 2))

        whole = maala.ending_on(self.winding.schedule, lgmodel.Schedule.fast("U1", self.beta, self.theory["lattice"]))
        with mock.patch.object(RescaledScore, "at", annealed_force) if coupling else nullcontext():
            settings = {"model": model, "schedule": maala.MAALA().with_length(whole, 1)}
            trial = self.kept(f"{name}-trial", n=TRIAL_CHAINS[self.extent], draws=MOST_TRAJECTORIES, seed=4, **settings)
            count = self.trajectories_needed(trial)
            for suffix in "", "-twice", "-four-times":
                count *= 2 if suffix else 1
                settings["schedule"] = maala.MAALA().with_length(whole, count)
                results = (
                    ensemble := self.kept(name + suffix, n=MAALA_CHAINS[self.extent], seed=5, **settings)
                ).measure(OBSERVABLES)
                if self.largest_pull(results) < 3:
                    break
            ticks = []
            self.sample(
                n=CHAINS, seed=0, batch_size=CHAINS, callback=lambda *_: ticks.append(time.perf_counter()), **settings
            )
        return ensemble.acceptance, (ticks[-1] - ticks[0]) / CHAINS / count, count, results

    def trajectories_needed(self, trial):
        """The first count at which every observable is within two errors of the reference, and at the next too."""
        fits = [self.largest_pull(trial[:, k].measure(OBSERVABLES)) < 2 for k in range(MOST_TRAJECTORIES)]
        return next((k + 1 for k in range(len(fits) - 1) if fits[k] and fits[k + 1]), MOST_TRAJECTORIES)

    def largest_pull(self, results, names=OBSERVABLES):
        pairs = ((results[name], self.reference[name]) for name in names)
        return max(abs(a.value - b.value) / math.hypot(a.error, b.error) for a, b in pairs)

    def rows(self):
        guide, for_guide = self.model("guide", lgmodel.Recipe.guide())
        score, for_score = self.model("score", lgmodel.Recipe(), hidden=4)
        by_wilson, (coupling,) = self.guided("wilson", "wilson")
        methods = {
            "HMC": self.plain(),
            "HMC with winding": self.markov(self.winding),
            "guided by the Wilson force": by_wilson,
            "guided by a network": self.guided("network", guide)[0],
            "MAALA": self.maala("maala", score),
            "MAALA with the Wilson force": self.maala("force", score, coupling),
        }
        training, exact = {"guided by a network": for_guide, "MAALA": for_score}, self.reference["Q²"]
        for name, (acceptance, seconds, updates, results) in methods.items():
            ratio = results["Q²"].value / exact.value
            error = np.hypot(results["Q²"].error, ratio * exact.error) / exact.value
            checks = [f"{ratio - 1:+.0%} ± {error:.0%}", f"{self.largest_pull(results, list(OBSERVABLES)[:-1]):.1f}"]
            if name == "HMC with winding":
                checks = [f"χ_top = {exact.value / self.extent**2:.5f} ± {exact.error / exact.value:.0%}", ""]
            cost = [f"{updates:.3g}", f"{seconds * updates:#.2g}"] if updates < math.inf else ["frozen", ""]
            trained = f"{training[name]:.0f}" if name in training else ""
            yield [
                f"{self.extent}²",
                f"{self.beta}",
                name,
                f"{acceptance:.0%}",
                f"{1000 * seconds:.1f}",
                *cost,
                *checks,
                trained,
            ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--extents", nargs="+", type=int, choices=DRAWS, default=list(DRAWS))
    parser.add_argument("--betas", nargs="+", type=int, choices=KAPPAS, default=list(KAPPAS))
    parser.add_argument("--folder", type=Path, default=Path("build/schwinger"))
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    heading = ["lattice", "β", "method", "accepted", "ms an update", "updates", "s a configuration", "bias of χ_top"]
    lines = [row for extent in args.extents for beta in args.betas for row in Study(extent, beta, args.folder).rows()]
    print(table([*heading, "largest pull of a loop", "training, s"], lines))


if __name__ == "__main__":
    main()
