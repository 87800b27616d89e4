"""`train`: its checks, reports and checkpoints."""

import math
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import lgkernels
from lgkernels.chains import ActionFunction, Batch, seeded_generator
from lgmodel.io.native import migrations
from lgmodel.models.model import Model, format_version
from lgmodel.models.own import as_trained
from lgmodel.sampling.methods.heatbath import suits_heatbath
from lgmodel.support import checks, memory, tensor_file
from lgmodel.support.atomic import check_writable
from lgmodel.support.comparison import as_dict, differences
from lgmodel.support.progress import say, show_progress
from lgmodel.support.ranks import Ranks
from lgmodel.support.torch_modes import ordinary_torch
from lgmodel.theory.theory import Theory, checked_theory, require_force
from lgmodel.training.data import Fixed, Fresh
from lgmodel.training.ensembles import Data, drawn, read_data
from lgmodel.training.networks import architecture_of, built_in_model, own_model
from lgmodel.training.recipe import Recipe
from lgmodel.training.trainer import Trainer

Callback = Callable[[int, dict[str, float]], object]

SECONDS_PER_CHECKPOINT = 15.0
_SITES_PER_STEP = 1024
_REPORTS = 20


class TrainingDiverged(FloatingPointError):
    """The loss became NaN or infinite. `model` has the last weights that were seen to give a finite one."""

    model: Model


@ordinary_torch()
@memory.explained("use a smaller lattice, batch or network, or free some. A checkpoint keeps the steps so far")
def train(
    *,
    group: str,
    beta: float,
    lattice: Sequence[int] | str,
    network: torch.nn.Module | None = None,
    hidden: int | None = None,
    depth: int = 2,
    kernel_size: int = 2,
    steps: int | None = None,
    recipe: Recipe | None = None,
    data: Data | Sequence[Data] | None = None,
    action: ActionFunction | str | None = None,
    seed: int | None = None,
    device: torch.device | str | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    distributed: bool = False,
    callback: Callback | None = None,
    progress: bool = True,
) -> Model:
    """Train a network to give the score.

    Args:
        network: your own, in place of the built-in one. Its `forward(links, t)` takes `[batch, *lattice, D, N, N]`
            and `[batch]`, and returns algebra. It is trained in place. A model, such as a shipped one, is fine-tuned.
        hidden, depth, kernel_size: the hidden channels, the layers and their reach. The paper has 16, 2 and 2.
            For `Recipe.weighted()` and `Recipe.guide()`, there are 7 channels and one for each plane.
        steps: the optimizer's steps, in place of the recipe's.
        data: ensembles or files drawn at `beta`. Without them, the heatbath or HMC supplies the configurations.
        action: as for `sample`. It needs a gradient. With fermions and no `data`, HMC first draws 256 configurations.
        seed: without one, one is drawn and recorded in the model's file.
        checkpoint: a file that is kept up to date, and from which the same call continues.
        distributed: share each batch among the ranks of `torchrun` or `srun`, all of which must make this call.
        callback: called on every rank as `callback(step, report)`, with a copy of each new entry of `Model.history`.
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}, but must be a function of the step and the report")
    ranks = Ranks(distributed)
    device = checks.device(device)
    checks.number("beta", beta, positive=True)
    theory = checked_theory(group, beta, lattice, action, torch.complex64, device)
    require_force(theory, torch.complex64, device)
    if not isinstance(recipe := recipe or Recipe(), Recipe):
        raise TypeError(f"recipe is {recipe!r}, but must be an lgmodel.Recipe")
    if theory.fermions:
        recipe = _for_fermions(recipe, has_data=data is not None)
    architecture = architecture_of(network, hidden, depth, kernel_size, recipe, len(theory.lattice))
    recipe, steps, size = _completed(recipe, steps, architecture.get("hidden", 4), theory, ranks)
    batch = Batch(group=theory.group, lattice=theory.lattice, seed=checks.seed(seed), size=size, device=device)
    links = None if data is None else read_data(data, theory)

    path = None if checkpoint is None else Path(checkpoint).expanduser().absolute()
    recorded, state = ranks.from_first(lambda: _read_checkpoint(path))
    seed = ranks.from_first(lambda: recorded["run"]["seed"] if recorded and seed is None else batch.seed)
    physics = {
        "group": theory.group.name,
        "beta": theory.beta,
        "action": theory.action_name,
        "stiffness": theory.stiffness,
    }
    provenance = migrations.recipe_record(as_dict(recipe)) | {"lattice": list(theory.lattice), "seed": seed}
    provenance["data_sha256"] = None if links is None else tensor_file.checksum({}, {"links": links})
    is_fresh = links is None and not recipe.configurations
    if is_fresh and suits_heatbath(theory) and not migrations.trains_on_hmc(recorded):
        provenance["data_method"] = "heatbath"
    run = physics | architecture | provenance | {"action_probe": theory.probe}
    if recorded and (found := list(differences(recorded["run"], run))):
        raise FileExistsError(f"{path} belongs to another training ({'; '.join(found)}): delete it to start anew")

    generator = seeded_generator(seed)
    facts: dict[str, Any] = physics | {"dims": len(theory.lattice), "noise_base": recipe.noise_base}
    facts["recipe"] = provenance | {"version": lgkernels.__version__}
    if network is None:
        model = built_in_model(architecture, recipe, batch, generator, facts)
    else:
        model = own_model(network, theory, device, ranks, facts)
    trainer = Trainer(model, recipe, theory, steps, generator, ranks)
    progress = progress and ranks.rank == 0
    if links is None and recipe.configurations:
        common = {"action": action, "seed": seed, "device": device, "distributed": distributed, "progress": progress}
        links = drawn(theory, recipe.configurations, recipe.objective == "force", common)
    source: Fixed | Fresh
    if links is None:
        source = Fresh(theory, replace(batch, seed=seed), by_heatbath="data_method" in provenance)
    elif recipe.objective == "force":
        source = Fixed(links, size, seed, torch.cat([theory.force(part.to(device)) for part in links.split(size)]))
    else:
        source = Fixed(links, size, seed)
    if recorded:
        trainer.restore(state)
        source.restore({name.removeprefix("data/"): value for name, value in state.items() if "data/" in name})
        model.history = recorded["history"]
    _run(trainer, source, steps, device, path if ranks.rank == 0 else None, run, callback, progress)
    return model.train() if network is None else as_trained(model).eval()


def _run(
    trainer: Trainer,
    source: Fixed | Fresh,
    steps: int,
    device: torch.device,
    checkpoint: Path | None,
    run: dict[str, Any],
    callback: Callback | None,
    progress: bool,
) -> None:
    model = trainer.model
    batches = source.batches(trainer.step)
    due = time.monotonic() + SECONDS_PER_CHECKPOINT
    with show_progress("training", steps, progress) as advance:
        advance(trainer.step)
        while trainer.step < steps:
            reports = len(model.history)
            finite = trainer.advance(*(each.to(device) for each in next(batches)))
            if finite and (steps - trainer.step) % math.ceil(steps / _REPORTS) == 0:
                report = trainer.validate(*(each.to(device) for each in source.validation))
                if finite := math.isfinite(report["validation_loss"]):
                    model.history.append(report)
                    line = "step {step}: validation loss {validation_loss:.4f}, {force_error:.1%} from the force"
                    say(line.format(**report), progress)
            if not finite:
                model.load_state_dict(trainer.last_good)
                error = TrainingDiverged(f"the loss is not finite at step {trainer.step}: lower the learning_rate")
                error.model = as_trained(model)
                raise error
            if checkpoint and (time.monotonic() >= due or trainer.step == steps):
                state = trainer.state() | {f"data/{name}": value for name, value in source.state().items()}
                tensor_file.write(checkpoint, {"run": run, "history": model.history}, state, format_version(model))
                due = time.monotonic() + SECONDS_PER_CHECKPOINT
            if callback is not None and len(model.history) > reports:
                callback(trainer.step, dict(model.history[-1]))
            advance(1)


def _for_fermions(recipe: Recipe, has_data: bool) -> Recipe:
    """Their configurations cost far more than a step, so a fixed ensemble is drawn."""
    if recipe.objective == "weights":
        raise ValueError("weighted-sde cannot serve fermions: train with the default recipe, or with Recipe.guide()")
    if has_data or recipe.configurations:
        return recipe
    return replace(recipe, configurations=Recipe.guide().configurations)


def _completed(recipe: Recipe, steps: int | None, hidden: int, theory: Theory, ranks: Ranks) -> tuple[Recipe, int, int]:
    """The recipe with its steps and its batch size filled in, and those two."""
    steps = (recipe.steps or round(3000 * math.sqrt(hidden))) if steps is None else checks.integer("steps", steps)
    if recipe.objective == "force" and not recipe.configurations:
        recipe = replace(recipe, configurations=Recipe.guide().configurations)
    size = recipe.batch_size or max(ranks.size, _SITES_PER_STEP // math.prod(theory.lattice))
    if size < ranks.size:
        raise ValueError(f"the recipe's batch_size is {size}, but each of the {ranks.size} ranks needs a lattice")
    return replace(recipe, steps=steps, batch_size=size), steps, size


def _read_checkpoint(path: Path | None) -> tuple[dict[str, Any], dict[str, Tensor]]:
    if path is not None:
        check_writable(path)
    recorded, state = tensor_file.read(path, "checkpoint") if path and path.exists() else ({}, {})
    if state and "run" not in recorded:
        raise ValueError(f"{path} is not a checkpoint of training: choose another name")
    return recorded, state
