"""The computations behind the paper's results. Each leaves a file in `work/`, and is skipped if that is there."""

import hashlib
import json
import math
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import GROUPS
from lgmodel.analysis.observables.choice import choose
from lgmodel.analysis.observables.draws import Draws
from lgmodel.analysis.observables.loops import WilsonLoop
from lgmodel.analysis.observables.series import observe
from lgmodel.analysis.observables.topology import TopologicalSusceptibility
from lgmodel.analysis.results.evaluation import Evaluation
from lgmodel.analysis.results.measurements import Measurements, combine
from lgmodel.models.files import load_model
from lgmodel.models.model import Model
from lgmodel.sampling.methods.langevin import LangevinSchedule
from lgmodel.sampling.methods.maala import MAALA, Schedule
from lgmodel.sampling.run.sample import sample
from lgmodel.sampling.settings import Settings
from lgmodel.support import tensor_file
from lgmodel.support.atomic import replacing
from lgmodel.support.comparison import differences
from lgmodel.support.progress import say
from lgmodel.training.loop import train

TRAINING_BETA, TRAINING_EXTENT, FREEZING_BETA = 2, 16, 14

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True, kw_only=True)
class Scope:
    """The size of a study. The defaults are those of the full run."""

    seed: int = 0
    hidden: int = 4
    schedule: str = "fast"
    models: int = 10
    training_steps: int | None = None
    training_configurations: int = 20_000
    betas: tuple[int, ...] = (2, 4, 6, 8, 10, 12, 14, 16, 18)
    configurations: tuple[tuple[int, int], ...] = ((16, 10_000), (32, 1000), (64, 1000))  # by extent, over all models
    reverse_chains: int = 4096
    acceptance_sites: int = 2**15
    steps_per_level: int = 250  # in the charge's history


QUICK = Scope(
    models=2,
    training_steps=2000,
    training_configurations=2000,
    betas=(2, 6, 10, 14, 18),
    configurations=((16, 512), (32, 64), (64, 32)),
    reverse_chains=256,
    acceptance_sites=2**14,
    steps_per_level=25,
)


class Study:
    def __init__(self, folder: Path, scope: Scope, device: torch.device) -> None:
        self.scope = scope
        self._work = folder / "work"
        self._device = device
        self._work.mkdir(parents=True, exist_ok=True)
        record = self._work / "scope.json"
        wanted = json.loads(json.dumps(asdict(scope)))
        if not record.exists():
            with replacing(record) as file:
                file.write(json.dumps(wanted, indent=2).encode())
        elif found := list(differences(json.loads(record.read_bytes()), wanted)):
            raise FileExistsError(f"{folder} holds another study ({'; '.join(found[:3])}): choose another folder")

    def model(self, group: str, number: int) -> Model:
        path = self._work / f"{group}-model-{number}.safetensors"
        scope = self.scope
        if not path.exists():
            say(f"training {group} model {number + 1} of {scope.models}")
            theory: dict[str, Any] = {"group": group, "beta": TRAINING_BETA, "lattice": (TRAINING_EXTENT,) * 2}
            theory |= {"device": self._device}
            file = self._work / f"{group}-hmc.h5"
            checkpoint = path.with_suffix(".checkpoint")
            data = sample(**theory, n=scope.training_configurations, method="hmc", seed=self._seed(file.stem), out=file)
            size: dict[str, Any] = {"hidden": scope.hidden, "steps": scope.training_steps}
            quiet = scope.hidden <= 4
            train(
                **theory, **size, data=data, seed=self._seed(path.stem), checkpoint=checkpoint, progress=not quiet
            ).save(path)
            checkpoint.unlink()
        return load_model(path)

    def measurements(self, group: str, beta: int, extent: int) -> Measurements:
        """The default observables at one point, combined over the models."""
        lattice, scope = (extent, extent), self.scope
        settings = Settings(group=GROUPS[group], lattice=lattice, dtype=torch.complex64, beta=beta, method=MAALA())
        observables = choose(None, settings.group, lattice, has_weights=False)
        n = math.ceil(dict(scope.configurations)[extent] / scope.models)

        def parts() -> Iterator[Measurements]:
            for number in range(scope.models):
                name = f"{group}-beta{beta}-L{extent}-model-{number}"

                def compute(name: str = name, number: int = number) -> Arrays:
                    file = self._work / f"{name}.h5"
                    schedule = Schedule.paper() if scope.schedule == "paper" else None
                    ensemble = self._sample(name, group, beta, extent, n, number, schedule=schedule, out=file)
                    return observe(ensemble.batches(max(1, 2**17 // extent**2)), observables.values())

                yield Measurements(Evaluation(observables, Draws(self._cached(name, compute), np.arange(n), settings)))
                (self._work / f"{name}.h5").unlink(missing_ok=True)

        return combine(parts())

    def reverse_process(self) -> Arrays:
        """Each chain's plaquette and charge at a number of times `t`."""

        def compute() -> Arrays:
            seen: dict[float, list[Arrays]] = {}

            def watch(step: int, t: float, links: Tensor) -> None:
                if step == 799 or step in {round(799 * x**1.7) + 1 for x in np.linspace(0, 0.95, 28)}:
                    seen.setdefault(t, []).append(observe([links], [WilsonLoop(1, 1), TopologicalSusceptibility()]))

            chains = self.scope.reverse_chains
            self._sample("reverse", "U2", TRAINING_BETA, TRAINING_EXTENT, chains, method="reverse-sde", callback=watch)
            series = {
                key: np.array([np.concatenate([b[key] for b in at]) for at in seen.values()]) for key in ("W1x1", "Q")
            }
            return series | {"t": np.array(list(seen))}

        return self._cached("reverse", compute)

    def acceptance(self, beta: int, extent: int) -> tuple[float, float]:
        """The acceptance of the paper's adjusted levels from an equilibrated start, and that of our default."""
        name = f"acceptance-beta{beta}-L{extent}"
        paper = Schedule.paper()
        n = max(1, self.scope.acceptance_sites // extent**2)

        def compute() -> Arrays:
            ours = self._sample(name, "U2", beta, extent, n)
            levels = round(paper.levels * paper.metropolis_fraction)
            t_max = float(np.geomspace(paper.t_max, paper.t_min, paper.levels - 1)[1 - levels])
            schedule = replace(paper, levels=levels, steps_per_level=15, metropolis_fraction=1, t_max=t_max)
            theirs = self._sample(f"{name}-paper", "U2", beta, extent, n, schedule=schedule, start=ours.links)
            return {"acceptance": np.array([theirs.acceptance, ours.acceptance])}

        return tuple(self._cached(name, compute)["acceptance"].tolist())

    def charge_history(self, method: str) -> Arrays:
        """One chain's `Q` by `step` and `t`, for "maala" and "langevin" with the paper's steps, and for "ours"."""
        paper = replace(Schedule.paper(), steps_per_level=self.scope.steps_per_level)
        steps = paper.levels * paper.steps_per_level
        langevin = LangevinSchedule(steps=steps, step_size=paper.step_size, interval=paper.steps_per_level)
        options: dict[str, Any] = {
            "maala": {"schedule": paper},
            "langevin": {"schedule": langevin, "method": "langevin", "number": None},
            "ours": {},
        }

        def compute() -> Arrays:
            rows = []

            def watch(step: int, t: float, links: Tensor) -> None:
                rows.append((step, t, lgkernels.topological_charge(links).item()))

            self._sample(
                f"history-{method}", "U2", FREEZING_BETA, TRAINING_EXTENT, 1, callback=watch, **options[method]
            )
            return dict(zip(("step", "t", "Q"), np.array(rows).T, strict=True))

        return self._cached(f"history-{method}", compute)

    def _sample(
        self, name: str, group: str, beta: int, extent: int, n: int, number: int | None = 0, **options: Any
    ) -> Any:
        options |= {"model": None if number is None else self.model(group, number), "device": self._device}
        return sample(group=group, beta=beta, lattice=(extent, extent), n=n, seed=self._seed(name), **options)

    def _seed(self, name: str) -> int:
        return int.from_bytes(hashlib.sha256(f"{self.scope.seed} {name}".encode()).digest()[:6])

    def _cached(self, name: str, compute: Callable[[], Arrays]) -> Arrays:
        path = self._work / f"{name}.safetensors"
        if not path.exists():
            say(f"computing {name}")
            tensor_file.write(path, {}, {key: torch.tensor(values, device="cpu") for key, values in compute().items()})
        return {key: values.numpy() for key, values in tensor_file.read(path, "result")[1].items()}
