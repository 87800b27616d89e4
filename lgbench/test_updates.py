"""The samplers' updates, on chains in equilibrium."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pytest
import torch

import lgkernels as lg
from lgbench.agreement import LAST, assert_agree
from lgbench.setting import thermalized, usual_beta
from lgbench.stopwatch import Stopwatch
from lgbench.test_solver import usual_kappa
from lgbench.test_training import theory_of, untrained_model
from lgkernels.chains import Action, Batch
from lgmodel.models.score import RescaledScore

WILSON = lg.LoopAction.wilson()


class Update(NamedTuple):
    work: str
    take: Callable[[lg.Chains, float], object]  # from the chains and β
    action: Action = WILSON
    floor: float = 0.0
    outliers: float = 0.0


UPDATES = {
    "langevin": Update("10 Langevin steps", lambda chains, beta: chains.langevin(beta, 1e-3, 10)),
    "metropolis": Update("an adjusted Langevin step", lambda chains, beta: chains.metropolis(beta, 1e-3)),
    "leapfrog": Update("10 leapfrog steps", lambda chains, beta: chains.hmc(beta, 0.005, 10)),
    "omelyan": Update("5 Omelyan steps", lambda chains, beta: chains.hmc(beta, 0.01, 5, integrator="omelyan")),
    "symanzik": Update(
        "10 leapfrog steps, Symanzik action", lambda chains, beta: chains.hmc(beta, 0.005, 10), lg.LoopAction.symanzik()
    ),
    # Rounding tips a rare draw the other way, and its neighbours follow.
    "heatbath": Update("a heatbath sweep", lambda chains, beta: chains.heatbath(beta), outliers=0.1),
    "winding": Update("a winding sweep", lambda chains, beta: chains.wind(beta)),
}


def checked_chains(update: Update, batch: Batch) -> lg.Chains:
    """Chains whose last one has followed the reference through the update."""
    links, group = thermalized(batch), batch.group.name
    update.take(chains := lg.Chains(links, group, seed=0, action=update.action), usual_beta(batch))
    with lg.use_backend("reference"):
        alone = lg.Chains(
            links[LAST].to(torch.complex128), group, seed=0, action=update.action, first_chain=len(links) - 1
        )
        update.take(alone, usual_beta(batch))
    assert_agree([chains.links[LAST]], [alone.links], update.floor, update.outliers)
    return chains


def time_update(update: Update, batch: Batch, stopwatch: Stopwatch) -> None:
    stopwatch.time(update.work, partial(update.take, checked_chains(update, batch), usual_beta(batch)))


@pytest.mark.parametrize("name", UPDATES)
def test_update(name: str, batch: Batch, backend: str, stopwatch: Stopwatch) -> None:
    if name == "winding" and not batch.group.has_charge(len(batch.lattice)):
        pytest.skip("only U(N) in two dimensions has a winding move")
    time_update(UPDATES[name], batch, stopwatch)


@pytest.mark.parametrize("channels", [4, 16])
def test_annealing(channels: int, batch: Batch, backend: str, stopwatch: Stopwatch) -> None:
    """The shipped models have 4 channels, and the paper's has 16."""
    score = RescaledScore(untrained_model(batch, channels), theory_of(batch), batch.device).at(0.01)
    work = f"a Langevin step, {channels} channels"
    time_update(Update(work, lambda chains, beta: chains.langevin(beta, 0.01, drift=score)), batch, stopwatch)


def test_two_flavours(batch: Batch, backend: str, stopwatch: Stopwatch) -> None:
    def take(chains: lg.Chains, beta: float) -> None:
        chains.hmc(beta, 0.02, 1, integrator="omelyan", substeps=[2])

    # Even in double precision, the solves for the force stop at 10⁻¹⁰.
    update = Update("an Omelyan step with two flavours", take, WILSON + lg.TwoFlavours(usual_kappa(batch)), 1e-10)
    chains = checked_chains(update, batch)
    start = chains.state_dict()

    def again() -> None:
        """Other links would take another number of iterations."""
        chains.load_state_dict(start)
        take(chains, usual_beta(batch))

    stopwatch.time(update.work, again)
