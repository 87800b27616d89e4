"""A step of training the paper's network: the noise, the loss, its gradient and the optimizer."""

import torch
from torch import Tensor

import lgkernels as lg
from lgbench.agreement import LAST, assert_agree
from lgbench.setting import thermalized, usual_beta
from lgbench.stopwatch import Stopwatch
from lgkernels.chains import Batch
from lgmodel import Model, Recipe
from lgmodel.support.ranks import Ranks
from lgmodel.theory.theory import Theory, checked_theory
from lgmodel.training.objectives import Denoising
from lgmodel.training.trainer import Trainer


def theory_of(batch: Batch) -> Theory:
    return checked_theory(batch.group.name, usual_beta(batch), batch.lattice, None, batch.dtype, batch.device)


def untrained_model(batch: Batch, channels: int) -> Model:
    facts = {"group": batch.group.name, "beta": usual_beta(batch), "dims": len(batch.lattice), "recipe": {}}
    model = Model(**facts, hidden=channels, generator=torch.Generator().manual_seed(0))  # type: ignore[arg-type]
    return model.to(batch.device, batch.dtype.to_real())


def test_training_step(batch: Batch, backend: str, stopwatch: Stopwatch) -> None:
    model, links, generator = untrained_model(batch, 4), thermalized(batch), torch.Generator().manual_seed(0)
    # So small a rate keeps the weights in place, however many steps are timed.
    recipe = Recipe(learning_rate=1e-6)
    objective = Denoising(recipe, theory_of(batch))
    t, noise = (each.to(batch.dtype.to_real()) for each in objective.draw(links, generator))

    def gradient(*problem: Tensor) -> tuple[Tensor, ...]:
        return torch.autograd.grad(objective.losses(model, *problem)[-1], list(model.parameters()))

    with lg.use_backend("reference"):
        wanted = gradient(links[LAST].to(torch.complex128), t[LAST].double(), noise[LAST].double())
    assert_agree(gradient(links, t, noise), wanted)
    trainer = Trainer(model, recipe, theory_of(batch), 10**9, generator, Ranks(False))
    assert stopwatch.time("a training step", lambda: trainer.advance(links))
